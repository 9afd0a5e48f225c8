"""`top`: the probability that a rate is among the highest of its group."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, distinct_numbers, pick, sums_by
from polars_neb._core.constants import ROUNDING_OF_SUMS
from polars_neb._core.threads import arithmetic
from polars_neb._families.base import ConjugateFamily
from polars_neb._posterior.posterior import Described, Estimator, Posterior
from polars_neb._posterior.units import UnitRates
from polars_neb._stages.base import Rows

# --------------------------------------------------------------------------------------------------
# The probability that each rate is the highest of its group.
#
# With F each rate's distribution function, that of the highest is G = Π F^weight, and
#
#     P(a rate is the highest) = ∫ G d log F
#
# The integral is a sum over steps of the threshold. Each step's rise in G is divided among the
# rates by their rises in log F, so the probabilities add up to 1.

_THRESHOLDS = 40
# A step is halved the sooner, up to this many times, the more log G rises in it.
_MOST_URGENCY = 8

#: P(θ > t) of some entries, given their thresholds on the link scale and their places.
Tail = Callable[[Floats, Ints], Floats]


def probabilities_of_highest(
    tail: Tail, at: Ints, group: Ints, weight: Floats, start: Floats, reach: Floats
) -> Floats:
    """Of the entries `at`, which have these groups and weights.

    By group, the thresholds go out from `start` in steps of at least `reach`, on the link scale.
    """
    n_groups = len(start)
    # Groups by thresholds in order, and the same for log G.
    points = np.tile([-np.inf, np.inf], (n_groups, 1))
    logs_of_all = np.tile([np.log(TINY), 0], (n_groups, 1))
    # Thresholds in the order in which they were tried, by entries; and where each group's are.
    logs = np.zeros((_THRESHOLDS + 2, len(at)))
    tried = np.tile([0, 1], (n_groups, 1))
    point = start
    for index in range(2, len(logs)):
        logs[index] = np.log(np.maximum(1 - tail(point[group], at), TINY))
        added = point, sums_by(group, weight * logs[index], n_groups), np.full(n_groups, index)
        tables = map(np.column_stack, zip((points, logs_of_all, tried), added, strict=True))
        order = np.argsort(np.column_stack([points, point]), axis=1, kind="stable")
        points, logs_of_all, tried = (np.take_along_axis(each, order, axis=1) for each in tables)
        point = _next_threshold(points, logs_of_all, start, reach)

    # Below the lowest threshold next to nothing is left.
    found = np.zeros(len(at))
    entries = np.arange(len(at))
    per_log = np.diff(np.exp(logs_of_all)) / (np.diff(logs_of_all) + TINY)
    for step in range(1, per_log.shape[1]):
        low, high = (logs[tried[group, end], entries] for end in (step, step + 1))
        found += np.maximum(per_log[group, step] * (high - low), 0)
    return np.minimum(found / (sums_by(group, weight * found, n_groups)[group] + TINY), 1)


def _next_threshold(points: Floats, logs_of_all: Floats, start: Floats, reach: Floats) -> Floats:
    """The middle of each group's coarsest step. An open one goes twice as far from the start."""
    urgency = np.clip(np.diff(logs_of_all), 1, _MOST_URGENCY)
    step = (np.diff(np.exp(logs_of_all)) * urgency).argmax(axis=1)
    low, high = pick(points, step), pick(points, step + 1)
    further = [2 * high - start - reach, 2 * low - start + reach]
    return as_floats(np.select([np.isinf(low), np.isinf(high)], further, (low + high) / 2))


# --------------------------------------------------------------------------------------------------
# `posterior(top=...)`: the probability of being among a share of the group's highest rates.
#
# With t the group's threshold, and θ the rates of its rows or, with `unit`, of its units:
#
#     top = P(θ > t),   where  Σ weight × P(θ > t) = share × Σ weight
#
# This is the rule of Lin, Louis, Paddock and Ridgeway (2006) for a large group, in which the
# quantile of the true rates is nearly certain. A share of one rate or less means the highest, whose
# probability is found exactly.

# The search ends when the probabilities add up to within this much of the share, or of the rest.
_TOLERANCE = 1e-4
# Bisection alone narrows a bracket to rounding error in this many steps. Only ties take so many.
_MOST_STEPS = 50
# The threshold's first guess and first step are those of a normal with at least this sd.
_LEAST_SD = 1e-3
# A step with no bracket goes at most this many times as far as the first.
_LONGEST_STEP = 4
_NORMAL = NormalDist()


@dataclass(frozen=True, kw_only=True)
class Ranked(Described):
    RANKS: ClassVar[bool] = True

    share: float

    @property
    def fields(self) -> tuple[str, ...]:
        return (*super().fields, "top")

    def read(self, posterior: Posterior) -> Floats:
        """With room for `top`, which needs all of a group's rows at once."""
        return np.vstack([super().read(posterior), np.empty(len(posterior.rows))])

    def answer(self, estimator: Estimator, rows: Rows, are_staged: bool = False) -> Floats:
        found = super().answer(estimator, rows, are_staged)
        if not len(rows):
            return found
        staged = rows if are_staged else estimator.fitted.apply(rows, by_row=False)
        with arithmetic():
            if rows.membership is None:
                found[-1] = self._rank_rows(Posterior(estimator, staged), *found[:2])
            else:
                found[-1] = self._rank_units(estimator, staged, *found[:2])[staged.units.number]
        return found

    def _rank_rows(self, posterior: Posterior, mean: Floats, sd: Floats) -> Floats:
        rows, family = posterior.rows, posterior.fitted.family.conjugate

        def tail(link: Floats, at: Ints) -> Floats:
            return posterior.above(family.from_log_odds(link, rows.size[at]), at)

        normal = _on_the_link_scale(family, mean, sd, rows.size)
        return probabilities_of_top(tail, self.share, rows.group, rows.weight, *normal)

    def _rank_units(self, estimator: Estimator, rows: Rows, mean: Floats, sd: Floats) -> Floats:
        """Units are ranked by the rates that `Model.units` shows."""
        rates = UnitRates.of(estimator, rows)
        units, family = rates.posterior.rows, estimator.fitted.family.conjugate

        def tail(link: Floats, at: Ints) -> Floats:
            threshold = family.from_log_odds(link, units.size[at])
            return rates.posterior.above(rates.at_the_row(threshold, at), at)

        example = rows.units.example
        normal = _on_the_link_scale(family, mean[example], sd[example], units.size)
        return probabilities_of_top(tail, self.share, units.group, rows.units.weight, *normal)


def _on_the_link_scale(
    family: ConjugateFamily, mean: Floats, sd: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """Roughly the link's mean and variance, as for a lognormal."""
    variance = np.log1p((sd / (mean * (1 - mean / family.ceiling))) ** 2)
    return as_floats(family.to_log_odds(mean, size)), variance


def probabilities_of_top(
    tail: Tail, share: float, group: Ints, weight: Floats, mean: Floats, variance: Floats
) -> Floats:
    """From the entries' groups and weights, and roughly their links' means and variances."""
    total = sums_by(group, weight)
    point, sd = _normal_quantile(share, group, weight, mean, variance)
    is_one = share * total <= 1 + ROUNDING_OF_SUMS
    found = _above_the_threshold(tail, share, group, weight * ~is_one[group], point, sd)
    if len(at := np.flatnonzero((is_one & (total > 0))[group])):
        groups, place = distinct_numbers(group[at])
        found[at] = probabilities_of_highest(tail, at, place, weight[at], point[groups], sd[groups])
    return found


def _above_the_threshold(
    tail: Tail, share: float, group: Ints, weight: Floats, point: Floats, sd: Floats
) -> Floats:
    """Find each group's threshold by the secant method, within a bracket.

    The log odds of the share above are nearly linear in the threshold's link. The last step
    interpolates between the probabilities at the bracket's ends. They then add up exactly, and
    rates that are tied at the threshold divide what is left.
    """
    n_groups = int(group.max()) + 1
    total = sums_by(group, weight, n_groups)
    slope = -_NORMAL.pdf(_NORMAL.inv_cdf(share)) / (share * (1 - share) * sd)
    low, high = np.full(n_groups, -np.inf), np.full(n_groups, np.inf)
    at_low, at_high = np.ones(len(group)), np.zeros(len(group))
    last_point, last_gap = np.full((2, n_groups), np.nan)
    is_open = total > 0
    for step in range(_MOST_STEPS):
        at = np.flatnonzero(is_open[group])
        if not len(at):
            break
        probability = tail(point[group[at]], at)
        above = sums_by(group[at], weight[at] * probability, n_groups) / total
        is_too_low = above > share
        low, high = np.where(is_too_low, (point, high), (low, point))
        at_low[at] = np.where(is_too_low[group[at]], probability, at_low[at])
        at_high[at] = np.where(is_too_low[group[at]], at_high[at], probability)
        is_open &= np.abs(above - share) > _TOLERANCE * min(share, 1 - share)

        gap = np.log(above / (1 - above) * (1 - share) / share)
        if step:
            slope = (gap - last_gap) / (point - last_point)
        last_point, last_gap = point, gap
        point = _within(point - gap / slope, low, high, reach=sd * _LONGEST_STEP * 2.0**step)

    most, least = (sums_by(group, weight * each, n_groups) for each in (at_low, at_high))
    along = (share * total - least) / (most - least + TINY)
    found = at_high + along[group] * (at_low - at_high)
    return np.where((total > 0)[group], np.clip(found, 0, 1), np.nan)


def _normal_quantile(
    share: float, group: Ints, weight: Floats, mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """By group: the threshold if its rates' links were normal, and their sd."""
    is_finite = np.isfinite(mean + variance)
    weight, mean, variance = (np.where(is_finite, each, 0) for each in (weight, mean, variance))
    total = sums_by(group, weight) + TINY
    centre = sums_by(group, weight * mean) / total
    spread = sums_by(group, weight * (variance + (mean - centre[group]) ** 2)) / total
    sd = np.maximum(np.sqrt(spread), _LEAST_SD)
    return centre - _NORMAL.inv_cdf(share) * sd, sd


def _within(proposal: Floats, low: Floats, high: Floats, reach: Floats) -> Floats:
    """The proposal if it is inside the bracket, or else its middle. An open end is `reach` away."""
    low, high = (
        np.where(np.isinf(low), high - reach, low),
        np.where(np.isinf(high), low + reach, high),
    )
    return np.where((low < proposal) & (proposal < high), proposal, (low + high) / 2)
