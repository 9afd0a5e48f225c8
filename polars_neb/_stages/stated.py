"""`prior`: a conjugate prior whose mean, strength or both the user states.

    rate ~ Gamma(strength × mean, strength)  or  Beta(strength × mean, strength × (1 - mean))

A stated mean is a linear predictor that needs no fit. A strength that is not stated is estimated
for each group by its marginal likelihood. Where means vary, it is either the same for all rows, or
inversely proportional to the variance function, which makes the prior equally wide on the link
scale. The likelihood chooses.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    dot,
    spans,
    summing,
    sums_by,
)
from polars_neb._core.softmax import normalise_logs
from polars_neb._core.threads import in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Effective, Predictor, Rows, Stated, distinct_numbers
from polars_neb._stages.saved import Kind, Saved
from polars_neb._stages.subsampling import every_nth

# A mean of 0, or a chance of 1, has no link. This is as near as a mean is taken to be.
_LEAST_MEAN = 1e-100
_LEAST_COMPLEMENT = 1e-15
# The logs of the strengths that are tried, over a usual unit's size; then steps about the best.
_COARSE = np.arange(-8.0, 8.5, 1.0)
_FINE = np.linspace(-2.5, 2.5, 11)
_LEAST_STEP = 0.25
# The log Bayes factor that a strength must earn to vary with the mean.
_VARYING_PENALTY = 2.0
# A count that its mean all but rules out moves the log likelihood by at most this much.
_MOST_SURPRISE = 30.0
_MOST_UNITS = 20_000
_UNITS_AT_A_TIME = 8192


@dataclass(frozen=True)
class Statement:
    """Arrays have an entry per group."""

    COLUMNS: ClassVar[dict[str, Kind]] = dict.fromkeys(
        ("stated_mean", "stated_strength", "stated_power"), "number"
    )

    #: The averages of what was stated, or the strength that was learned at that mean. NaN for none.
    mean: Floats
    strength: Floats
    #: A learned strength goes as the variance function to minus this power: 0 or 1.
    power: Floats

    @staticmethod
    def of(rows: Rows, stated: Stated) -> "Statement":
        """Before any strength is learned."""
        weight = rows.weight * rows.informative
        total = sums_by(rows.group, weight, rows.n_groups)
        none = np.full(rows.n_groups, np.nan)
        mean, strength = (
            none if part is None else sums_by(rows.group, weight * part, rows.n_groups) / total
            for part in stated
        )
        return Statement(mean, strength, np.zeros(rows.n_groups))

    def apply(self, family: BorrowingFamily, rows: Rows) -> Rows:
        """With the mean as each row's linear predictor, and with its strength."""
        assert rows.stated
        if rows.stated.mean is None:
            return rows
        mean = _inside(family, rows.stated.mean)
        base = _inside(family, np.nan_to_num(self.mean, nan=0.5))[rows.group]
        nothing = np.broadcast_to(0.0, len(rows))
        predictor = Predictor(
            base, family.location(mean) - family.location(base), nothing, nothing, nothing
        )
        strength = rows.stated.strength
        if strength is None:
            relative = family.variance_function(base) / family.variance_function(mean)
            strength = self.strength[rows.group] * relative ** self.power[rows.group]
        return replace(rows, predictor=predictor, stated=Stated(mean, strength))

    def with_strengths(
        self, family: BorrowingFamily, units: Rows, at_baseline: Effective
    ) -> "Statement":
        """From a row for each unit, after `apply`, and its effective count and size."""
        assert units.predictor
        base, shift = units.predictor.base, units.predictor.shift
        count, size = family.moved(*at_baseline, shift, base)
        is_fitted = as_floats((size > 0) & (units.weight > 0))
        if not is_fitted.any():
            return self
        kept = every_nth(units.group, is_fitted, [shift, size, count], _MOST_UNITS)
        mean = family.shifted(base, shift)[kept]
        relative = family.variance_function(base[kept]) / family.variance_function(mean)
        data = units.group[kept], units.weight[kept], count[kept], size[kept], mean
        strength, evidence = _fit_strength(family, units.n_groups, *data, np.ones(len(mean)))
        varies = np.zeros(units.n_groups, dtype=bool)
        if shift.any():
            varying, its_evidence = _fit_strength(family, units.n_groups, *data, relative)
            varies = its_evidence > evidence + _VARYING_PENALTY
            strength = np.where(varies, varying, strength)
        return replace(self, strength=strength, power=as_floats(varies))

    def write(self) -> Saved:
        return Saved(dict(zip(self.COLUMNS, (self.mean, self.strength, self.power), strict=True)))

    @staticmethod
    def read(saved: Saved) -> "Statement":
        return Statement(*(saved.groups[name] for name in Statement.COLUMNS))


def _inside(family: BorrowingFamily, mean: Floats) -> Floats:
    return np.clip(mean, _LEAST_MEAN, family.on_means.ceiling - _LEAST_COMPLEMENT)


def conjugate_shapes(
    family: BorrowingFamily, mean: Floats, strength: Floats
) -> tuple[Floats, Floats]:
    strength = np.maximum(strength, _LEAST_MEAN)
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
        for groups, part in in_parallel(of_block, list(spans(len(group), _UNITS_AT_A_TIME))):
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
