"""Each group's prior: what is kept of it, and how it is fitted to the group's histogram."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, dot, offsets_of, ragged, sums_by
from polars_neb._core.threads import MOST_THREADS, arithmetic, in_parallel
from polars_neb._methods import METHODS, constant, require_unequal_sizes
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._mixtures import smooth
from polars_neb._mixtures.histograms import Histograms, rescaled
from polars_neb._mixtures.prior import MixturePrior, PriorStore, rate_moments, retained_share
from polars_neb._mixtures.smooth import by_moments
from polars_neb._stages.base import Kind, Lists, Rows, Saved, Use
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.pooling import LatentClasses, Pooling

# --------------------------------------------------------------------------------------------------
# What the prior stage learned: a prior for each group and, for equal sizes, a table by count.

_CELLS = ("count", "size", "units", "estimate")
_STORES: dict[Use, tuple[str, str, str]] = {
    "estimates": ("prior_weight", "prior_a", "prior_b"),
    "intervals": ("interval_weight", "interval_a", "interval_b"),
}
_NUMBERS = (
    "scale",
    "table_size",
    "prior_mean",
    "bandwidth",
    "single_trials",
    "borrowed",
    "least_left_out",
)


@dataclass(frozen=True)
class Priors:
    """Arrays have an entry per group."""

    COLUMNS: ClassVar[dict[str, Kind]] = {
        "method": "text",
        "status": "text",
        **dict.fromkeys(_NUMBERS, "number"),
        **dict.fromkeys((*_CELLS, *_STORES["estimates"], *_STORES["intervals"]), "numbers"),
        **dict.fromkeys(("totals", "latent_class", "responsibility"), "numbers"),
    }

    spec: RuleSpec
    #: The units that were fitted, at the baseline.
    cells: Histograms
    #: For each cell: the method's estimate, with any Stein correction.
    estimate: Floats
    #: What a prior's sizes are divided by, so that no fit depends on exposure's units.
    scale: Floats
    #: The size that the cells' estimates serve as a table; NaN if units differ in size.
    table_size: Floats
    #: What a row of size zero gets; NaN for a group with no information.
    prior_mean: Floats
    stores: dict[Use, PriorStore]
    #: Takes the place of the stores in the groups that it holds.
    pooling: Pooling | None
    #: Whether its units are single trials, which cannot show that they differ.
    single_trials: Mask
    #: Groups by events and size, with each unit weighted by what it says of the group's level, and
    #: by the variance that those weights assume.
    totals: Floats
    #: A unit with more than this share of those totals' size is left out of its own prior.
    least_left_out: Floats
    method: NDArray[np.object_]
    bandwidth: Floats
    status: NDArray[np.object_]

    @property
    def n_groups(self) -> int:
        return len(self.scale)

    @property
    def has_data(self) -> Mask:
        return np.asarray(self.status != "no data")

    @property
    def has_unequal_sizes(self) -> Mask:
        return np.isnan(self.table_size) & self.has_data

    def for_scoring(self) -> "Priors":
        """Without the cells that are no table."""
        kept = ~np.isnan(self.table_size)[self.cells.group]
        return replace(self, cells=self.cells.only(kept), estimate=self.estimate[kept])

    def write(self) -> Saved:
        cells, pooling = self.cells, self.pooling
        flat = (cells.count, cells.size, cells.units, self.estimate)
        groups: dict[str, object] = {
            "method": self.method,
            "status": self.status,
            "bandwidth": self.bandwidth,
            "scale": self.scale,
            "table_size": self.table_size,
            "prior_mean": self.prior_mean,
            "single_trials": self.single_trials * 1.0,
            "totals": Lists.of(self.totals),
            "least_left_out": self.least_left_out,
            **{name: Lists(cells.lengths, each) for name, each in zip(_CELLS, flat, strict=True)},
        }
        for use, names in _STORES.items():
            if store := self.stores.get(use):
                parts = (Lists(store.lengths, each) for each in (store.weight, store.a, store.b))
                groups |= dict(zip(names, parts, strict=True))
        if pooling:
            lengths = np.diff(pooling.offsets)
            groups |= {
                "latent_class": Lists(lengths, as_floats(pooling.latent_class)),
                "responsibility": Lists(lengths, pooling.responsibility),
            }
            groups["borrowed"] = pooling.borrowed
        return Saved(groups, pooling and pooling.classes.write())

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Priors":
        groups, pooling = saved.groups, None
        count, size, units, estimate = (groups[name].values for name in _CELLS)
        stores = {}
        for use, names in _STORES.items():
            if use == "estimates" or names[0] in groups:
                weight, a, b = (groups[name] for name in names)
                stores[use] = PriorStore(
                    offsets_of(weight.lengths), weight.values, a.values, b.values
                )
        if saved.shared:
            responsibility = groups["responsibility"]
            latent_class = groups["latent_class"].values.astype(np.int16)
            pooling = Pooling(
                LatentClasses.read(saved.shared),
                offsets_of(responsibility.lengths),
                latent_class,
                responsibility.values,
                groups["borrowed"],
            )
        return Priors(
            spec=spec,
            cells=Histograms(offsets_of(groups["count"].lengths), count, size, units),
            estimate=estimate,
            scale=groups["scale"],
            table_size=groups["table_size"],
            prior_mean=groups["prior_mean"],
            stores=stores,
            pooling=pooling,
            single_trials=groups["single_trials"] > 0,
            totals=groups["totals"].table(3),
            least_left_out=groups["least_left_out"],
            method=groups["method"],
            bandwidth=groups["bandwidth"],
            status=groups["status"],
        )


# --------------------------------------------------------------------------------------------------
# Units that are gross errors. A prior is fitted without their cells, and then lists them again.

# The other methods are kept as they were published.
_SMOOTH_METHODS = ("auto", "neb", "mixture")


def without_gross_cells(spec: RuleSpec, cells: Histograms, pool: bool) -> tuple[Histograms, Mask]:
    """The other cells, and which were left out."""
    if spec.method not in _SMOOTH_METHODS or "borrowing" not in spec.family.offers:
        return cells, np.zeros(len(cells.count), dtype=bool)
    is_gross = gross_errors(spec.family.borrowing, Rows.from_cells(cells), pool)
    return cells.only(~is_gross) if is_gross.any() else cells, is_gross


def with_gross_cells(priors: Priors, cells: Histograms, is_gross: Mask) -> Priors:
    """With all these cells. In a table, a gross error has its raw value.

    A gross size makes its group's sizes unequal, so that the group has no table or correction.
    """
    if not is_gross.any():
        return priors
    spec = priors.spec
    estimate = np.clip(spec.family.raw(cells.count, cells.size), *spec.bounds)
    estimate[~is_gross] = priors.estimate
    has_table = priors.table_size == cells.common_size
    return replace(
        priors,
        cells=cells,
        estimate=np.where(has_table[cells.group], estimate, np.nan),
        table_size=np.where(has_table, priors.table_size, np.nan),
        bandwidth=np.where(has_table, priors.bandwidth, np.nan),
        method=np.where(~has_table & (priors.method == "neb"), "mixture", priors.method),
        status=np.where(~priors.has_data & (cells.lengths > 0), "ok", priors.status),
    )


# --------------------------------------------------------------------------------------------------
# Pooled groups whose own prior explains them only a little better. They get some of each:
#
#     prior = share × its own + (1 - share) × its latent classes'
#
# The share grows with the evidence, so that one more event cannot swap one prior for the other.

# The log likelihood beyond its bar from which a group has only its own prior.
_CLEAR_MARGIN = 4.0


def partly_pooled(priors: Priors, pooling: Pooling, margin: Floats) -> Priors:
    """`pooling` still holds all groups. `margin` is infinite for one that was not compared."""
    share = np.minimum(margin / _CLEAR_MARGIN, 1)
    is_mixed = (share > 0) & (share < 1)
    groups = np.flatnonzero(is_mixed)
    if not len(groups):
        return priors
    classes = pooling.classes
    weight = _weights_of_components(pooling, groups) * (1 - share[groups, None])
    scale = (priors.scale[groups] / classes.scale)[:, None]
    stores = {}
    for use, own in priors.stores.items():
        a, b = (each[:, :, 0] for each in classes.components(use != "estimates"))
        borrowed = PriorStore.gather(
            priors.n_groups, [(groups, MixturePrior.of(weight, a, b / scale))]
        )
        stores[use] = own.weighted(np.where(is_mixed, share, 1)).beside(borrowed)

    of_classes = pooling.prior_means(priors.spec.family) / classes.scale
    mean = of_classes + share * (priors.prior_mean - of_classes)
    # A table was that of the group's own prior.
    return replace(
        priors,
        stores=stores,
        prior_mean=np.where(is_mixed, mean, priors.prior_mean),
        estimate=np.where(is_mixed[priors.cells.group], np.nan, priors.estimate),
        table_size=np.where(is_mixed, np.nan, priors.table_size),
        bandwidth=np.where(is_mixed, np.nan, priors.bandwidth),
        method=np.where(is_mixed, "mixture", priors.method),
    )


def _weights_of_components(pooling: Pooling, groups: Ints) -> Floats:
    """Groups by components."""
    row, entry = ragged(pooling.offsets, groups)
    responsibilities = np.zeros((len(groups), len(pooling.classes.class_weight)))
    responsibilities[row, pooling.latent_class[entry]] = pooling.responsibility[entry]
    return responsibilities @ pooling.classes.priors.T


# --------------------------------------------------------------------------------------------------
# The prior stage's fit: from histograms to priors, a batch of groups at a time.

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
        self.priors: dict[Use, list[tuple[Ints, MixturePrior]]] = {
            use: [] for use in ("estimates", *uses)
        }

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
        mean[at], of_rate = rate_moments(family, prior)
        variance[at] = of_rate / family.variance_function(mean[at]) ** 2
    if priors.pooling:
        held = priors.pooling.holds(np.arange(priors.n_groups))
        mean[held] = family.to_mean(priors.prior_mean * priors.scale)[held]
        variance[held] = priors.pooling.classes.link_variances(family)[1]
    variance = np.clip(np.nan_to_num(variance), 0, _MOST_VARIANCE) * ~priors.single_trials

    cells = priors.cells
    size = rescaled(cells.size, priors.scale[cells.group])
    kept = retained_share(family, size, mean[cells.group], variance[cells.group])
    events, exposure = (cells.sum(cells.units * kept * each) for each in (cells.count, size))
    return replace(priors, totals=np.column_stack([events, exposure, variance]))


def _classify(
    cells: Histograms, spec: RuleSpec, classes: LatentClasses | None, whole: bool
) -> tuple[Pooling | None, Floats]:
    """Each group's responsibilities, and the evidence that its own fit must beat."""
    if classes is None:
        return None, np.full(cells.n_groups, -np.inf)
    from polars_neb._stages.pooling_em import classify_groups  # needs SciPy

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
        if members.any()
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


# --------------------------------------------------------------------------------------------------
# Each group's prior as the mean and strength of the gamma or beta that has its moments.


def means_and_strengths(priors: Priors) -> tuple[Floats, Floats]:
    """At baseline, in the user's units. A family that takes no `MixturePrior` has no strength.

    strength = variance function at the mean / variance,  less 1 for a beta
    """
    if "borrowing" not in priors.spec.family.offers:
        return priors.prior_mean, np.full(priors.n_groups, np.nan)
    family = priors.spec.family.borrowing
    with arithmetic():
        mean = family.to_mean(priors.prior_mean) * priors.scale
        variance = np.full(priors.n_groups, np.nan)
        for at, prior in priors.stores["estimates"].per_row(np.arange(priors.n_groups)):
            mean[at], variance[at] = rate_moments(family, prior)
        if pooling := priors.pooling:
            classes = pooling.classes
            held = pooling.holds(np.arange(priors.n_groups))
            of_class = rate_moments(
                family, MixturePrior(classes.priors[None], *classes.components(False))
            )
            centre, spread = (each[pooling.latent_class] for each in of_class)
            group = np.repeat(np.arange(priors.n_groups), np.diff(pooling.offsets))
            mean[held] = sums_by(group, pooling.responsibility * centre, priors.n_groups)[held]
            squares = pooling.responsibility * (spread + (centre - mean[group]) ** 2)
            variance[held] = sums_by(group, squares, priors.n_groups)[held]
        strength = np.maximum(
            family.variance_function(mean) / variance + family.variance_quadratic, 0
        )
    return mean / priors.scale, strength * priors.scale
