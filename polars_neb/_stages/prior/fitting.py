"""The prior stage's fit: from histograms to priors, a batch of groups at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, dot
from polars_neb._core.threads import MOST_THREADS, in_parallel
from polars_neb._methods import METHODS, constant, require_unequal_sizes
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._mixtures import moves, smooth
from polars_neb._mixtures.ascent import by_moments
from polars_neb._mixtures.histograms import Histograms, rescaled
from polars_neb._mixtures.prior import Prior
from polars_neb._mixtures.store import PriorStore
from polars_neb._stages.pooling.classes import LatentClasses, Pooling
from polars_neb._stages.prior.gross_cells import with_gross_cells, without_gross_cells
from polars_neb._stages.prior.partly_pooled import partly_pooled
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.stage import Use

# A pooled group is fitted alone too if it is this near its bar by moments, or has this many units.
_NEAR = 0.5
_LARGE = 300
# On the link scale: the most variance that a group's totals are weighted for.
_MOST_VARIANCE = 3
# A unit with a smaller share of its group hardly moves the prior. Leaving it out would change only
# a rate's last digits, from which a tree model could read the unit's count.
_LEAST_LEFT_OUT = 1e-3
_TEMPERINGS: dict[Use, smooth.Tempering] = {
    "risks": smooth.risk_prior,
    "intervals": smooth.interval_prior,
}


class _Task(NamedTuple):
    """A batch: its groups, and groups by the cells that fill their rows."""

    method: str
    groups: Ints
    cells: Ints

    def part(self, rows: Mask | slice) -> "_Task":
        return _Task(self.method, self.groups[rows], self.cells[rows])


def fit_priors(
    cells: Histograms,
    spec: RuleSpec,
    single_trials: Mask,
    classes: LatentClasses | None,
    uses: Sequence[Use],
    *,
    misfit: Floats | None = None,
    all_classes: bool = False,
    on_progress: Callable[[int], object] = lambda groups: None,
) -> Priors:
    """Fit every group. One that fails gets a safe rule and a status, and harms no other.

    With `classes`, a group is pooled unless its own fit explains it better. `uses` are those beyond
    estimates. `all_classes` keeps even the unlikely classes, to leave a unit out exactly.
    """
    all_cells = cells
    cells, is_gross = without_gross_cells(spec, all_cells, pool=classes is not None)
    pooling, bar = _classify(cells, spec, classes, all_classes)
    tried = (bar < np.inf) & (cells.lengths > 0)
    own = _OwnFits(cells, spec, uses, misfit, bar if pooling else None)
    on_progress(int((~tried).sum()))
    threads = MOST_THREADS if METHODS[spec.method].batched else 1
    tasks = _plan(cells, spec, tried)
    in_parallel(own.fit, tasks, lambda task: on_progress(len(task.groups)), threads)

    method, scale, prior_mean = own.method, own.scale, own.prior_mean
    of_all_groups = pooling
    if pooling:
        pooling = pooling.without(own.is_fitted)
        held = pooling.holds(np.arange(cells.n_groups))
        method[held] = "pooled"
        if not pooling.classes.converged:
            own.status[held & (own.status == "ok")] = "not converged: pooling"
        scale[held] = pooling.classes.scale
        prior_mean[held] = pooling.prior_means(spec.family)[held] / pooling.classes.scale
    priors = Priors(
        spec=spec,
        cells=cells,
        estimate=own.estimate,
        scale=scale,
        table_size=np.where(method == "pooled", np.nan, cells.common_size),
        prior_mean=prior_mean,
        stores={use: PriorStore.gather(cells.n_groups, each) for use, each in own.priors.items()},
        pooling=pooling,
        single_trials=single_trials,
        totals=np.empty(0),
        least_left_out=np.full(cells.n_groups, _LEAST_LEFT_OUT),
        method=method,
        bandwidth=own.bandwidth,
        status=own.status,
    )
    if of_all_groups:
        priors = partly_pooled(priors, of_all_groups, own.margin)
    return with_gross_cells(with_totals(priors), all_cells, is_gross)


class _OwnFits:
    """The results of groups that are fitted alone, which batches fill in. See `Priors`."""

    def __init__(
        self,
        cells: Histograms,
        spec: RuleSpec,
        uses: Sequence[Use],
        misfit: Floats | None,
        bar: Floats | None,
    ) -> None:
        """With `pool`, `bar` is the evidence that each group's own fit must beat to be kept."""
        self._cells = cells
        self._spec = spec
        self._uses = uses
        self._misfit = misfit
        self._bar = bar
        self.scale = cells.scale(spec.family)
        self.is_fitted = np.zeros(cells.n_groups, dtype=bool)
        #: By how much each group's evidence beat its bar.
        self.margin = np.full(cells.n_groups, np.inf)
        self.estimate = np.full(len(cells.count), np.nan)
        self.prior_mean = np.full(cells.n_groups, np.nan)
        self.bandwidth = np.full(cells.n_groups, np.nan)
        self.status = np.where(cells.lengths > 0, "ok", "no data").astype(object)
        self.method = np.full(cells.n_groups, None)
        self.priors: dict[Use, list[tuple[Ints, Prior]]] = {use: [] for use in ("estimates", *uses)}

    def fit(self, task: _Task) -> None:
        given = self._given(task)
        try:
            if self._bar is not None:
                self.margin[task.groups] = _margins(given, self._bar[task.groups])
                better = self.margin[task.groups] > 0
                if not better.any():
                    return
                task = task.part(better)
                given = given.part(np.flatnonzero(better))
            estimator = constant.fit if task.method == "constant" else METHODS[task.method].load()
            fit = estimator(given)
            _replace_failures(fit, given)
            wider = {use: given.prior(_TEMPERINGS[use]) for use in self._uses}
        except np.linalg.LinAlgError:
            if half := len(task.groups) // 2:  # until the group at fault is alone
                self.fit(task.part(slice(half)))
                self.fit(task.part(slice(half, None)))
                return
            fit = BatchEstimates(_raw(given), failures={0: "linear algebra failed"})
            wider = {}
        self._record(task, given, fit)
        for use, prior in wider.items():
            self.priors[use].append((task.groups, prior))

    def _given(self, task: _Task) -> BatchToFit:
        scale = self.scale[task.groups]
        batch = self._cells.batch(task.cells, scale)
        if self._misfit is not None:
            batch = replace(batch, misfit=self._misfit[task.groups])
        # Estimates for cells of unequal sizes are never looked up.
        tabled = not self._cells.has_unequal_sizes[task.groups].all()
        return BatchToFit(self._spec, batch, scale, tabled)

    def _record(self, task: _Task, given: BatchToFit, fit: BatchEstimates) -> None:
        groups = task.groups
        in_table = (given.batch.units > 0) & ~self._cells.has_unequal_sizes[groups, None]
        estimate = (fit.estimate / given.scale[:, None])[in_table]
        self.estimate[task.cells[in_table]] = np.clip(estimate, *self._spec.bounds)
        self.prior_mean[groups] = _prior_mean(given, fit, task.method) / given.scale
        self.method[groups] = task.method
        self.is_fitted[groups] = True
        if fit.bandwidth is not None:
            self.bandwidth[groups] = fit.bandwidth
        self.status[groups[np.broadcast_to(fit.is_far, len(groups))]] = "not converged: prior"
        for row, reason in fit.failures.items():
            self.status[groups[row]] = f"fallback: {reason}"
            self.bandwidth[groups[row]] = np.nan
        # A power series has no other size to serve, and its atoms stop at the counts seen.
        if fit.prior and "conjugate prior" in self._spec.family.offers:
            self.priors["estimates"].append((groups, fit.prior))


def with_totals(priors: Priors) -> Priors:
    """With each group's events and size, weighted as its prior says."""
    if "borrowing" not in priors.spec.family.offers:
        return replace(priors, totals=np.zeros((priors.n_groups, 3)))
    family = priors.spec.family.borrowing
    mean = np.ones(priors.n_groups)
    variance = np.zeros(priors.n_groups)
    for at, prior in priors.stores["estimates"].per_row(np.arange(priors.n_groups)):
        mean[at], of_rate = moves.moments(family, prior)
        variance[at] = of_rate / family.variance_function(mean[at]) ** 2
    if priors.pooling:
        held = priors.pooling.holds(np.arange(priors.n_groups))
        mean[held] = family.to_mean(priors.prior_mean * priors.scale)[held]
        variance[held] = priors.pooling.classes.link_variances(family)[1]
    variance = np.clip(np.nan_to_num(variance), 0, _MOST_VARIANCE) * ~priors.single_trials

    cells = priors.cells
    size = rescaled(cells.size, priors.scale[cells.group])
    kept = moves.retained_share(family, size, mean[cells.group], variance[cells.group])
    events, exposure = (cells.sum(cells.units * kept * each) for each in (cells.count, size))
    return replace(priors, totals=np.column_stack([events, exposure, variance]))


def _classify(
    cells: Histograms, spec: RuleSpec, classes: LatentClasses | None, whole: bool
) -> tuple[Pooling | None, Floats]:
    """Each group's responsibilities, and the evidence that its own fit must beat."""
    if classes is None:
        return None, np.full(cells.n_groups, -np.inf)
    from polars_neb._stages.pooling.responsibilities import classify_groups  # needs SciPy

    return classify_groups(spec.family.borrowing, classes, cells, whole)


def _margins(given: BatchToFit, bar: Floats) -> Floats:
    """How far each group's own prior beats its bar. A small one must come near it by moments."""
    family, batch = given.family.conjugate, given.batch
    _, location, concentration = by_moments(family, batch, batch.units[:, None])
    logs = family.log_marginal(batch.count, batch.size, *family.shapes(location, concentration))
    is_near = ~(dot(logs, batch.units) < bar - _NEAR) | (batch.total >= _LARGE)
    margin = np.full(len(bar), -np.inf)
    if is_near.any():
        margin[is_near] = given.part(np.flatnonzero(is_near)).evidence() - bar[is_near]
    return margin


def _plan(histograms: Histograms, spec: RuleSpec, wanted: Mask) -> list[_Task]:
    """Choose each group's method, and batch the groups that share one."""
    size, lengths = histograms.common_size, histograms.lengths
    unequal = histograms.has_unequal_sizes
    if unequal.any():
        require_unequal_sizes(spec)
    single_trials = (size == 1) & spec.family.sizing.caps_count
    plain = (lengths == 1) | single_trials
    equal_method = "neb" if spec.method == "auto" else spec.method
    shares = [
        ("constant", plain),
        (equal_method, ~plain & ~unequal),
        ("mixture" if equal_method == "neb" else spec.method, ~plain & unequal),
    ]
    return [
        _Task(name, groups, cells)
        for name, members in shares
        for groups, cells in histograms.batches(np.flatnonzero(members & wanted))
    ]


def _replace_failures(fit: BatchEstimates, given: BatchToFit) -> None:
    """Replace failed rows by the smooth prior's rule, or by raw values if that fails too."""
    for row in np.flatnonzero(~np.isfinite(fit.estimate).all(axis=1)):
        fit.failures.setdefault(int(row), "no finite estimate")
    if fit.failures:
        rows = np.array(list(fit.failures))
        part = given.part(rows)
        safe = part.under(part.prior()).estimate
        is_finite = np.isfinite(safe).all(axis=1, keepdims=True)
        fit.estimate[rows] = np.where(is_finite, safe, _raw(part))


def _raw(given: BatchToFit) -> Floats:
    return given.family.raw(given.batch.count, given.batch.size)


def _prior_mean(given: BatchToFit, fit: BatchEstimates, method: str) -> Floats:
    batch = given.batch
    if method == "constant":
        return fit.estimate[:, -1]
    if fit.prior is not None:
        return fit.prior.mean(given.family, batch.size[:, 0])
    return dot(_raw(given), batch.units) / batch.total
