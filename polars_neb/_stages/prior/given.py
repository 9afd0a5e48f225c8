"""The prior stage under `prior=`: one conjugate prior, whose mean, strength or both are given.

    rate ~ Gamma(strength × mean, strength)  or  Beta(strength × mean, strength × (1 - mean))

A mean that is not given is the learned prior's. A strength that is not given is fitted by group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    distinct_numbers,
    dot,
    normalise_logs,
    spans,
    summing,
    sums_by,
)
from polars_neb._core.constants import WIDE_ROWS_AT_A_TIME
from polars_neb._core.threads import in_parallel
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._mixtures.prior import MixturePrior, mean_rate
from polars_neb._stages.base import (
    Effective,
    Kind,
    Plan,
    Predictor,
    Rows,
    Saved,
    SharedError,
    Stage,
    Use,
    find,
)
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.prior.by_row import in_the_fit, seen_by_row
from polars_neb._stages.prior.stage import LearnedPrior, PriorAndData
from polars_neb._stages.sampling import every_nth

# --------------------------------------------------------------------------------------------------
# The strength of a prior whose mean is given, by each group's marginal likelihood.
#
# Where means vary, the strength is either the same for all rows, or inversely proportional to the
# variance function, which makes the prior equally wide on the link scale. The likelihood chooses.

# A prior of no strength has no shapes.
_LEAST_STRENGTH = 1e-100
# The logs of the strengths that are tried, over a usual unit's size; then steps about the best.
_COARSE = np.arange(-8.0, 8.5, 1.0)
_FINE = np.linspace(-2.5, 2.5, 11)
_LEAST_STEP = 0.25
# The log Bayes factor that a strength must gain to vary with the mean.
_VARYING_PENALTY = 2.0
# A count that its mean all but rules out moves the log likelihood by at most this much.
_MOST_SURPRISE = 30.0
_MOST_UNITS = 20_000


def fit_strengths(
    family: BorrowingFamily, units: Rows, at_baseline: Effective
) -> tuple[Floats, Floats]:
    """By group: the strength at its average mean, or NaN if it has no data, and the power of the
    variance function that it is divided by.

    From a row for each unit, and its effective count and size.
    """
    assert units.predictor
    base, shift = units.predictor.base, units.predictor.shift
    count, size = family.moved(*at_baseline, shift, base)
    is_fitted = as_floats((size > 0) & (units.weight > 0))
    varies = np.zeros(units.n_groups, dtype=bool)
    if not is_fitted.any():
        return np.full(units.n_groups, np.nan), as_floats(varies)
    kept = every_nth(units.group, is_fitted, [shift, size, count], _MOST_UNITS)
    mean = units.usual_rates(family)[kept]
    relative = family.variance_function(base[kept]) / family.variance_function(mean)
    data = units.group[kept], units.weight[kept], count[kept], size[kept], mean
    strength, evidence = _fit_strength(family, units.n_groups, *data, np.ones(len(mean)))
    if shift.any():
        varying, its_evidence = _fit_strength(family, units.n_groups, *data, relative)
        varies = its_evidence > evidence + _VARYING_PENALTY
        strength = np.where(varies, varying, strength)
    return strength, as_floats(varies)


def conjugate_shapes(
    family: BorrowingFamily, mean: Floats, strength: Floats
) -> tuple[Floats, Floats]:
    strength = np.maximum(strength, _LEAST_STRENGTH)
    nothing = np.zeros(1)
    return family.posterior_shapes(strength * mean, strength, nothing, nothing)


def _fit_strength(
    family: BorrowingFamily,
    n_groups: int,
    group: Ints,
    weight: Floats,
    count: Floats,
    size: Floats,
    mean: Floats,
    factor: Floats,
) -> tuple[Floats, Floats]:
    """By group: the strength at the posterior mean of its log, and the log marginal likelihood.

    The hyperprior is uniform on a usual unit's shrinkage, strength / (strength + size).
    """
    usual = sums_by(group, weight * np.log(size), n_groups) / sums_by(group, weight, n_groups)

    def log_likelihood(strengths: Floats, units: slice) -> tuple[Ints, Floats]:
        """Some units' groups, and those groups by the strengths that are tried."""
        groups, place = distinct_numbers(group[units])
        strength = strengths[group[units]].T * factor[units]
        shapes = conjugate_shapes(family, mean[units], strength)
        each = family.log_marginal(count[units], size[units], *shapes)
        most_surprise = _MOST_SURPRISE * np.maximum(np.log1p(count[units]), 1) ** 2
        each = np.maximum(each, each.max(axis=0) - most_surprise)
        return groups, summing(place, len(groups), weight[units]) @ each.T

    def log_posterior(logs: Floats) -> Floats:
        """Groups by the logs that are tried, over the usual size."""
        # A uniform shrinkage makes the log of strength / size logistic.
        total = -2 * np.log(2 * np.cosh(logs / 2))
        of_block = partial(log_likelihood, np.exp(usual[:, None] + logs))
        for groups, part in in_parallel(of_block, list(spans(len(group), WIDE_ROWS_AT_A_TIME))):
            total[groups] += part
        return np.asarray(total)

    logs = np.tile(_COARSE, (n_groups, 1))
    for _ in range(2):
        chance = normalise_logs(log_posterior(logs), axis=1)[0]
        centre = dot(chance, logs)
        spread = np.sqrt(dot(chance, (logs - centre[:, None]) ** 2)) + TINY
        spread = np.maximum(spread, _LEAST_STEP * (logs[:, 1] - logs[:, 0]))
        logs = centre[:, None] + spread[:, None] * _FINE
    chance, evidence = normalise_logs(log_posterior(logs), axis=1)
    return np.exp(usual + dot(chance, logs)), evidence + np.log(logs[:, 1] - logs[:, 0])


# --------------------------------------------------------------------------------------------------
# `Prior(mean=...)`: a linear predictor that needs no fit.
#
# shift = link(the row's given mean) - link(its group's average of them)

# A mean of 0, or a probability of 1, has no link. This is as near as a mean is taken to be.
_LEAST_MEAN = 1e-100
_LEAST_COMPLEMENT = 1e-15
# A rate that either family allows, for a group with no data.
_NEUTRAL_BASE = 0.5


@dataclass(frozen=True)
class GivenMean(Stage):
    NAME: ClassVar[str] = "given_mean"
    COLUMNS: ClassVar[dict[str, Kind]] = {"given_mean": "number"}

    #: By group: the average of what was given; NaN if it has no data.
    average: Floats

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return rows.given.mean is not None

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "GivenMean":
        assert rows.given.mean is not None
        return GivenMean(rows.group_averages(rows.given.mean))

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        assert rows.given.mean is not None
        base = _inside(family, np.nan_to_num(self.average, nan=_NEUTRAL_BASE))[rows.group]
        shift = family.location(_inside(family, rows.given.mean)) - family.location(base)
        return replace(rows, predictor=Predictor.from_offset(base, shift))

    def write(self) -> Saved:
        return Saved({"given_mean": self.average})

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "GivenMean":
        return GivenMean(saved.groups["given_mean"])


def _inside(family: BorrowingFamily, mean: Floats) -> Floats:
    return np.clip(mean, _LEAST_MEAN, family.on_means.ceiling - _LEAST_COMPLEMENT)


# --------------------------------------------------------------------------------------------------
# The prior stage under `prior=`: one conjugate prior, whose mean, strength or both are given.

_OWN_COLUMNS = ("given_strength", "strength_power", "learns_mean")


@dataclass(frozen=True)
class GivenPrior(LearnedPrior):
    """Arrays have an entry per group."""

    NAME: ClassVar[str] = "given_prior"
    COLUMNS: ClassVar[dict[str, Kind]] = LearnedPrior.COLUMNS | dict.fromkeys(
        _OWN_COLUMNS, "number"
    )
    SERVES_BY_GROUP: ClassVar[bool] = False

    #: The average of what was given, or what was learned at the average mean. NaN for none.
    strength: Floats
    #: A learned strength goes as the variance function to minus this power: 0 or 1.
    power: Floats
    #: 1 if the mean is learned, and so has an error, or else 0.
    learns_mean: Floats

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return bool(rows.given)

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "GivenPrior":
        if rows.given.strength is None:
            units = rows.pick_typical_rows()
            if units.membership is None:
                units = units.at(~gross_errors(plan.family, units, pool=False))
            strength, power = fit_strengths(plan.family, units, in_the_fit(plan.family, units))
        else:
            strength, power = rows.group_averages(rows.given.strength), np.zeros(rows.n_groups)
        learns_mean = np.full(rows.n_groups, float(rows.given.mean is None))
        learned = LearnedPrior.fit(plan, rows)
        return GivenPrior(
            learned.priors, strength, power, learns_mean, null_units=learned.null_units
        )

    def for_rows(self, rows: Rows, use: Use) -> Iterator[PriorAndData]:
        family = self.priors.spec.family.borrowing
        seen = seen_by_row(family, rows)
        scale = self.priors.scale[rows.group]
        strength = self._strengths(rows) / scale
        for at, mean in self._means(rows, use, np.flatnonzero(~np.isnan(strength))):
            a, b = conjugate_shapes(family, mean, strength[at])
            prior = MixturePrior(np.ones((1, 1, len(at))), a[None, None], b[None, None])
            yield self._with_data(rows, at, prior, seen)

    def _means(self, rows: Rows, use: Use, known: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of the `known` rows, with their priors' means in their groups' scales."""
        family = self.priors.spec.family.borrowing
        some = rows.at(known)
        if rows.given.mean is None:
            for at, prior in self._row_priors(some, use, self.priors.single_trials[some.group]):
                yield known[at], mean_rate(family, prior)
        elif len(known):
            yield known, some.usual_rates(family) * self.priors.scale[some.group]

    def _strengths(self, rows: Rows) -> Floats:
        if rows.given.strength is not None:
            return rows.given.strength
        assert rows.predictor
        family = self.priors.spec.family.borrowing
        at_average = family.variance_function(rows.predictor.base)
        relative = at_average / family.variance_function(rows.usual_rates(family))
        return np.asarray(self.strength[rows.group] * relative ** self.power[rows.group])

    def level_variances(self) -> Floats:
        return np.where(self.learns_mean > 0, super().level_variances(), 0)

    def errors(
        self, rows: Rows, group: Ints, reliance: Floats
    ) -> Iterator[tuple[SharedError, bool]]:
        return super().errors(rows, group, reliance * self.learns_mean[rows.group])

    def summary(self, stages: Sequence[Stage]) -> dict[str, Any]:
        learned = super().summary(stages)
        given = find(GivenMean, stages)
        return {
            "method": np.where(self.priors.has_data, "given", learned["method"]),
            "bandwidth": np.full(self.priors.n_groups, np.nan),
            "prior_mean": given.average if given else learned["prior_mean"],
            "prior_strength": self.strength,
        }

    def write(self) -> Saved:
        learned = super().write()
        own = zip(_OWN_COLUMNS, (self.strength, self.power, self.learns_mean), strict=True)
        return Saved(learned.groups | dict(own), learned.shared)

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "GivenPrior":
        learned = LearnedPrior.read(saved, spec)
        own = (saved.groups[name] for name in _OWN_COLUMNS)
        return GivenPrior(learned.priors, *own, null_units=learned.null_units)
