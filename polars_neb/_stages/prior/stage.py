"""The prior stage: learns each group's prior from its units, and hands each row its own.

a row's prior = its group's at the baseline, widened and shifted by the row's linear predictor
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, as_floats, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._mixtures.histograms import Histograms, rescaled
from polars_neb._mixtures.prior import MixturePrior, shift_prior, tilt_prior, widen_prior
from polars_neb._stages.base import (
    Effective,
    Kind,
    Plan,
    Rows,
    Saved,
    SharedError,
    Stage,
    Use,
    find,
)
from polars_neb._stages.overdispersion import working_prior
from polars_neb._stages.pooling import LatentClasses
from polars_neb._stages.prior.by_row import (
    NullUnits,
    are_far,
    are_set_apart,
    baseline_priors,
    in_the_fit,
    seen_at_baseline,
    seen_by_row,
    with_own_traces,
)
from polars_neb._stages.prior.fit import (
    Priors,
    fit_priors,
    means_and_strengths,
    without_gross_cells,
)

# The most log likelihood that a unit may owe to the shape of its overdispersion.
_MISFIT = 0.15
# A table with no event still says as much of its mean level as half of one would.
_LEAST_PRECISION = 0.5


class PriorAndData(NamedTuple):
    """Some rows' priors and evidence, with sizes divided by `scale`."""

    at: Ints
    prior: MixturePrior
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    scale: Floats


@dataclass(frozen=True)
class LearnedPrior(Stage):
    NAME: ClassVar[str] = "priors"
    COLUMNS: ClassVar[dict[str, Kind]] = Priors.COLUMNS | {"null_units": "numbers"}
    #: Whether a row with no effects has its group's prior, so that the group's rule serves it.
    SERVES_BY_GROUP: ClassVar[bool] = True

    priors: Priors
    #: Absent if no group has any.
    null_units: NullUnits | None = field(default=None, kw_only=True)
    #: For the prior that stands for any unseen group: the link variances of groups' levels, and of
    #: their mean.
    among_groups: float = field(default=0.0, kw_only=True)
    of_all_groups: float = field(default=0.0, kw_only=True)

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return not rows.given

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "LearnedPrior":
        units = rows.pick_typical_rows()
        seen = in_the_fit(plan.family, units)
        is_apart = are_set_apart(units, seen)
        cells = plan.count_cells(units.group, *seen, units.weight * ~is_apart, rows.n_groups)
        named = LearnedPrior.from_cells(plan, cells, rows)
        if not is_apart.any():
            return named
        null_units = NullUnits.fit(plan.family, units.at(is_apart), seen.at(is_apart), named.priors)
        return replace(named, null_units=null_units)

    @staticmethod
    @arithmetic()
    def from_cells(plan: Plan, cells: Histograms, rows: Rows) -> "LearnedPrior":
        """From each group's distinct counts and sizes, which are those of `rows`."""
        single_trials = _single_trial_groups(plan, rows)
        misfit = misfit_of(plan.earlier)
        classes = _latent_classes(plan, cells, single_trials, misfit)
        priors = fit_priors(
            cells,
            plan.spec,
            np.full(cells.n_groups, classes.single_trials) if classes else single_trials,
            classes,
            plan.uses,
            misfit=misfit,
            all_classes=plan.leaves_out,
            on_progress=plan.on_progress,
        )
        if plan.pool and not classes:
            status = np.where(priors.status == "ok", "fallback: pooling failed", priors.status)
            priors = replace(priors, status=status)
        return LearnedPrior(priors)

    def for_rows(self, rows: Rows, use: Use) -> Iterator[PriorAndData]:
        """Blocks of rows. A row whose group has no prior is in none."""
        family = self.priors.spec.family
        seen = seen_by_row(family, rows)
        has_group_rate = self.priors.single_trials[rows.group]
        if has_group_rate.any():
            is_in_totals = has_group_rate & self._is_one_fitted_trial(rows)
            seen = Effective(seen.count * ~is_in_totals, seen.size * ~is_in_totals)
            if not self.priors.pooling:  # a new row with more trials is a unit of its own
                has_group_rate = is_in_totals
        is_far = are_far(self.priors, rows)
        for at, prior in self._row_priors(rows, use, has_group_rate):
            given = self._with_data(rows, at, prior, seen)
            if is_far[at].any():
                prior = with_own_traces(prior, given.count, given.size, is_far[at])
            yield given._replace(prior=prior)

    def have_null_prior(self, rows: Rows) -> Mask:
        """Whether each row has the prior of null units, and not its group's."""
        if rows.has_null_unit is None or self.null_units is None:
            return np.zeros(len(rows), dtype=bool)
        return rows.has_null_unit & (self.null_units.weight[rows.group] > 0)

    def _is_one_fitted_trial(self, rows: Rows) -> Mask:
        if rows.membership is None:
            return rows.size <= 1
        family = self.priors.spec.family
        has_no_more = seen_at_baseline(family, rows).size <= in_the_fit(family, rows).size
        return (rows.size <= 1) & has_no_more

    def _row_priors(
        self, rows: Rows, use: Use, has_group_rate: Mask
    ) -> Iterator[tuple[Ints, MixturePrior]]:
        is_null = self.have_null_prior(rows)
        for at, prior in baseline_priors(self.priors, rows, use, has_group_rate):
            if self.null_units and is_null[at].any():
                family, group = self.priors.spec.family.borrowing, rows.group[at]
                scale = self.priors.scale[group]
                prior = self.null_units.mixed_into(family, prior, group, is_null[at], scale)
            if rows.predictor:
                family = self.priors.spec.family.borrowing
                prior = _at_predictor(family, prior, rows.at(at), use, bool(has_group_rate[at[0]]))
            yield at, prior

    def _with_data(
        self, rows: Rows, at: Ints, prior: MixturePrior, seen: Effective
    ) -> PriorAndData:
        scale = self.priors.scale[rows.group[at]]
        return PriorAndData(at, prior, seen.count[at], rescaled(seen.size[at], scale), scale)

    def level_variances(self) -> Floats:
        """By group: the variance of its prior's mean on the link scale, which its rows share."""
        priors = self.priors
        events, size, _ = priors.totals.T
        information = np.min(priors.spec.family.borrowing.scarce(events, size), axis=0)
        variance = 1 / (information + TINY) + self.among_groups
        if priors.pooling:
            pooled = priors.pooling.holds(np.arange(priors.n_groups))
            classes = priors.pooling.classes
            # Single trials have no variance of their own, so all of theirs is their group's.
            own = np.inf if classes.single_trials else priors.pooling.borrowed * classes.variance()
            variance = np.where(pooled, own, variance)
        return as_floats(variance)

    def errors(
        self, rows: Rows, group: Ints, reliance: Floats
    ) -> Iterator[tuple[SharedError, bool]]:
        """Groups that borrow share the error in the mean of all groups' levels."""
        pooling = self.priors.pooling
        if pooling or self.of_all_groups:
            borrowed = pooling.borrowed[rows.group] if pooling else 1.0
            variance = self.of_all_groups or self.variance_of_mean_level()
            yield SharedError(np.arange(len(rows)), 0 * group, reliance * borrowed, variance), False

    @arithmetic()
    def variance_of_mean_level(self) -> float:
        """1 / Σ precision, where a group's is 1 / (variance of levels + 1 / its information)."""
        priors = self.priors
        family = priors.spec.family.borrowing
        events, size, _ = priors.totals[priors.has_data].T
        scale = priors.scale[priors.has_data]
        mean = family.inverse_link(family.link(events.sum(), size @ scale))
        information = size * scale * family.variance_function(mean)
        pooling = priors.pooling
        among = pooling.classes.link_variances(family)[0] if pooling else self.variance_of_levels()
        precision = np.sum(information / (1 + among * information))
        return float(1 / max(precision, _LEAST_PRECISION)) if len(size) else 0.0

    @arithmetic()
    def variance_of_levels(self) -> float:
        """Among the groups, on the link scale."""
        priors = self.priors
        events, size, _ = priors.totals[priors.has_data].T
        if len(size) < 2:
            return 0.0
        size = size * priors.scale[priors.has_data]
        as_one = np.zeros(len(size), dtype=np.intp)
        family = priors.spec.family.borrowing
        return float(working_prior(family, events, size, np.ones(len(size)), as_one, 1)[1][0])

    def summary(self, stages: Sequence[Stage]) -> dict[str, Any]:
        """By group: its columns of `Model.summary`."""
        mean, strength = means_and_strengths(self.priors)
        return {
            "method": self.priors.method,
            "bandwidth": self.priors.bandwidth,
            "prior_mean": mean,
            "prior_strength": strength,
        }

    def write(self) -> Saved:
        saved = self.priors.write()
        null_units = self.null_units or NullUnits.none(self.priors.n_groups)
        return Saved(saved.groups | {"null_units": null_units.write()}, saved.shared)

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "LearnedPrior":
        return LearnedPrior(
            Priors.read(saved, spec), null_units=NullUnits.read(saved.groups["null_units"])
        )


def added_variance(rows: Rows, use: Use, has_group_rate: bool) -> Floats:
    """What a row's linear predictor adds to its prior's variance on the link scale.

    A prior that is fitted about fitted predictors is too narrow by their variance, so that is
    added once. An interval must also hold the predictor's own error, so there it is added again.
    """
    assert rows.predictor
    if use == "estimates":
        # Keys' effects are the same for all of a group's rows, so their error is in its level.
        times = int(rows.has_given_covariates or rows.membership is not None)
    else:
        times = 1 if has_group_rate else 2
    return rows.predictor.spread + times * rows.predictor.fit_variance


def _at_predictor(
    family: BorrowingFamily, prior: MixturePrior, rows: Rows, use: Use, has_group_rate: bool
) -> MixturePrior:
    assert rows.predictor
    if rows.predictor.tilt.any():
        prior = tilt_prior(family, prior, rows.predictor.tilt)
    prior = widen_prior(family, prior, added_variance(rows, use, has_group_rate))
    return shift_prior(family, prior, rows.predictor.shift)


def misfit_of(stages: Sequence[Stage]) -> Floats | None:
    """By group: the log likelihood that a unit may owe to its overdispersion's unknown shape."""
    for stage in stages:
        if (excess := stage.excess()) is not None:
            return as_floats(_MISFIT * np.abs(excess) / (1 + np.maximum(excess, 0)))
    return None


def _latent_classes(
    plan: Plan, cells: Histograms, single_trials: Mask, misfit: Floats | None
) -> LatentClasses | None:
    """None without `pool`, or if they cannot be learned."""
    if not plan.pool:
        return None
    if shared := find(LearnedPrior, plan.shared):
        return shared.priors.pooling.classes if shared.priors.pooling else None
    if not len(cells.count):
        return None
    from polars_neb._stages import pooling_em  # needs SciPy

    cells, _ = without_gross_cells(plan.spec, cells, pool=True)
    most_misfit = 0.0 if misfit is None else float(misfit.max())
    try:
        return pooling_em.learn_classes(plan.family, cells, bool(single_trials.any()), most_misfit)
    except np.linalg.LinAlgError:
        return None


def _single_trial_groups(plan: Plan, rows: Rows) -> Mask:
    """The groups in which no unit has more than one trial; with `pool`, all or none."""
    if not plan.spec.family.sizing.caps_count:
        return np.zeros(rows.n_groups, dtype=bool)
    trials = rows.size * rows.informative
    units = rows.pick_unit_rows()
    if rows.membership is not None:
        trials = sums_by(rows.units.number, trials * rows.weight, len(units)) * (units.weight > 0)
    has_some = sums_by(units.group, trials > 0, rows.n_groups) > 0
    has_more = sums_by(units.group, trials > 1, rows.n_groups) > 0
    return np.asarray(has_some & ~(has_more.any() if plan.pool else has_more))
