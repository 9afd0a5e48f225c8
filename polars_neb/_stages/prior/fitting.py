"""The prior stage's fit: from histograms to priors, a batch of groups at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, dot
from polars_neb._core.threads import in_parallel
from polars_neb._methods import METHODS, constant, require_unequal_sizes
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._priors import moves, smooth
from polars_neb._priors.ascent import by_moments
from polars_neb._priors.histograms import Histograms, rescaled
from polars_neb._priors.prior import Prior
from polars_neb._priors.store import PriorStore
from polars_neb._stages.pooling.classes import LatentClasses, Pooling
from polars_neb._stages.prior.state import Priors, Use

# A pooled group is fitted alone too if it is this near its bar by moments, or has this many units.
_NEAR, _LARGE = 0.5, 300
# On the link scale: the most variance that a group's totals are weighted for.
_MOST_VARIANCE = 3
_TEMPERINGS: dict[Use, smooth.Tempering] = {
    "risks": smooth.risk_prior,
    "intervals": smooth.cautious_prior,
}


class _Task(NamedTuple):
    method: str
    groups: Ints
    cells: Ints


def fit_priors(
    cells: Histograms,
    spec: RuleSpec,
    alike: Mask,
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
    n_groups, scale = cells.n_groups, cells.scale(spec.family)
    estimate = np.full(len(cells.count), np.nan)
    prior_mean, bandwidth = np.full((2, n_groups), np.nan)
    status = np.where(cells.lengths > 0, "ok", "no data").astype(object)
    method = np.full(n_groups, None)
    pieces: dict[Use, list[tuple[Ints, Prior]]] = {use: [] for use in ("estimates", *uses)}
    pooling, bar = _classify(cells, spec, classes, all_classes)
    if misfit is not None:
        bar = bar + misfit * cells.sum(cells.units) / 2
    alone = (bar < np.inf) & (cells.lengths > 0)

    def run(task: _Task) -> None:
        groups = task.groups
        # Estimates for cells of unequal sizes are never looked up.
        tabled = not cells.has_unequal_sizes[groups].all()
        batch = cells.batch(task.cells, scale[groups])
        batch = replace(batch, misfit=None if misfit is None else misfit[groups])
        given = BatchToFit(spec, batch, scale[groups], tabled)
        try:
            if pooling:
                alone[groups] = _fits_better(given, bar[groups])
                if not alone[groups].any():
                    return
                task = task._replace(groups=groups[alone[groups]], cells=task.cells[alone[groups]])
                given, groups = given.part(np.flatnonzero(alone[groups])), task.groups
            fit, sound = _fit_safely(task.method, given), True
        except np.linalg.LinAlgError:
            if len(groups) > 1:  # halve the batch until the group at fault is alone
                for half in np.array_split(np.arange(len(groups)), 2):
                    run(task._replace(groups=groups[half], cells=task.cells[half]))
                return
            fit, sound = BatchEstimates(_raw(given), failures={0: "linear algebra failed"}), False
        real = (given.batch.units > 0) & ~cells.has_unequal_sizes[groups, None]
        estimate[task.cells[real]] = np.clip(fit.estimate / given.scale[:, None], *spec.bounds)[
            real
        ]
        prior_mean[groups] = _prior_mean(given, fit, task.method) / given.scale
        method[groups] = task.method
        if fit.bandwidth is not None:
            bandwidth[groups] = fit.bandwidth
        for row, reason in fit.failures.items():
            status[groups[row]], bandwidth[groups[row]] = f"fallback: {reason}", np.nan
        # A power series has no other size to serve, and its atoms stop at the counts seen.
        if fit.prior and "conjugate prior" in spec.family.offers:
            pieces["estimates"].append((groups, fit.prior))
        for use in uses if sound else ():
            pieces[use].append((groups, given.prior(_TEMPERINGS[use])))

    on_progress(int((~alone).sum()))
    in_parallel(run, _plan(cells, spec, alone), lambda task: on_progress(len(task.groups)))
    stores = {use: PriorStore.gather(n_groups, each) for use, each in pieces.items()}
    if pooling:
        pooling = pooling.without(alone)
        held = pooling.holds(np.arange(n_groups))
        method[held], scale[held] = "pooled", pooling.classes.scale
        prior_mean[held] = pooling.prior_means(spec.family)[held] / pooling.classes.scale
    table_size = np.where(method == "pooled", np.nan, cells.common_size)
    priors = Priors(
        spec,
        cells,
        estimate,
        scale,
        table_size,
        prior_mean,
        stores,
        pooling,
        alike,
        np.empty(0),
        method,
        bandwidth,
        status,
    )
    return with_totals(priors)


def with_totals(priors: Priors) -> Priors:
    """With each group's events and size, weighted as its prior says."""
    cells, store, totals = priors.cells, priors.stores["estimates"], np.zeros((priors.n_groups, 3))
    if "borrowing" in priors.spec.family.offers:
        family = priors.spec.family.borrowing
        mean, variance = np.ones(priors.n_groups), totals[:, 2]
        for at, prior in store.per_row(np.arange(priors.n_groups)):
            mean[at], spread = moves.moments(family, prior)
            variance[at] = np.clip(
                np.nan_to_num(spread / family.variance_function(mean[at]) ** 2), 0, _MOST_VARIANCE
            )
        variance[priors.alike] = 0
        size = rescaled(cells.size, priors.scale[cells.group])
        units = cells.units * moves.retained_share(
            family, size, mean[cells.group], variance[cells.group]
        )
        totals[:, 0], totals[:, 1] = cells.sum(units * cells.count), cells.sum(units * size)
    return replace(priors, totals=totals)


def _classify(
    cells: Histograms, spec: RuleSpec, classes: LatentClasses | None, whole: bool
) -> tuple[Pooling | None, Floats]:
    """Each group's responsibilities, and the evidence that its own fit must beat."""
    if classes is None:
        return None, np.full(cells.n_groups, -np.inf)
    from polars_neb._stages.pooling.responsibilities import classify_groups  # needs SciPy

    return classify_groups(spec.family.borrowing, classes, cells, whole)


def _fits_better(given: BatchToFit, bar: Floats) -> Mask:
    """Whether each group's own prior beats its bar. A small one must come near it by moments."""
    family, batch = given.family.conjugate, given.batch
    _, location, concentration = by_moments(family, batch, batch.units[:, None])
    logs = family.log_marginal(batch.count, batch.size, *family.shapes(location, concentration))
    better = ~(dot(logs, batch.units) < bar - _NEAR) | (batch.total >= _LARGE)
    if better.any():
        better[better] = given.part(np.flatnonzero(better)).evidence() > bar[better]
    return np.asarray(better)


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


def _fit_safely(method: str, given: BatchToFit) -> BatchEstimates:
    """Replace failed rows by the smooth prior's rule, or by raw values if that fails too."""
    fit = constant.fit(given) if method == "constant" else METHODS[method].load()(given)
    for row in np.flatnonzero(~np.isfinite(fit.estimate).all(axis=1)):
        fit.failures.setdefault(int(row), "no finite estimate")
    if fit.failures:
        rows = np.array(list(fit.failures))
        part = given.part(rows)
        safe = part.under(part.prior()).estimate
        fit.estimate[rows] = np.where(
            np.isfinite(safe).all(axis=1, keepdims=True), safe, _raw(part)
        )
    return fit


def _raw(given: BatchToFit) -> Floats:
    return given.family.raw(given.batch.count, given.batch.size)


def _prior_mean(given: BatchToFit, fit: BatchEstimates, method: str) -> Floats:
    batch = given.batch
    if method == "constant":
        return fit.estimate[:, -1]
    if fit.prior is not None:
        return fit.prior.mean(given.family, batch.size[:, 0])
    return dot(_raw(given), batch.units) / batch.total
