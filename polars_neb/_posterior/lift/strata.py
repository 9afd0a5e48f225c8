"""Arms compared within each stratum, and summed up as Mantel and Haenszel (1959) do.

With k = n₀ n₁ / (n₀ + n₁) in each stratum, an arm's count is Σ k y / n, in a size of Σ k. Both are
then divided by the arm's design effect, so that as one count of their family they have the variance
of Greenland and Robins (1985). With one stratum they are the arm's own count and size.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, Floats, Ints, sums_by
from polars_neb._core.constants import HALF_AN_EVENT
from polars_neb._core.threads import arithmetic
from polars_neb._posterior.lift.clusters import DesignEffect
from polars_neb._stages.base import Effective

# A few strata cannot tell noise from real differences in the effect, which the sum averages over.
_LEAST_DEGREES = 6


class Arm(NamedTuple):
    """One of the two arms of each table, which is one stratum of one comparison."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    dispersion: DesignEffect


class Comparisons(NamedTuple):
    """An entry for each arm of each unit that has a control."""

    #: Those with one number share a prior.
    prior: Ints
    arm: Effective
    control: Effective
    #: 1 over the degrees of freedom of its variance; 0 if that is known.
    doubt: Floats


@arithmetic()
def combined(
    is_binomial: bool, prior: Ints, comparison: Ints, arm: Arm, control: Arm
) -> Comparisons:
    """`comparison` gives each table's. One with no table has sizes of 0."""

    def total(values: Floats) -> Floats:
        return sums_by(comparison, values, len(prior))

    trials = arm.size + control.size + TINY
    k = arm.size / trials * control.size
    weights = (control.size / trials, arm.size / trials)  # k / n
    size = total(k)
    counts = [
        total(weight * each.count) for weight, each in zip(weights, (arm, control), strict=True)
    ]

    # A stratum weighs in an arm's variance by its rate, which is granted half an event.
    rate = (arm.count + control.count + HALF_AN_EVENT * k / (size[comparison] + TINY)) / trials
    usual = total(k * rate) + TINY
    designs, effects, errors = [], [], []
    for weight, each in zip(weights, (arm, control), strict=True):
        part = k * rate * weight
        designs.append(total(part) / usual + TINY)
        effects.append(total(part * each.dispersion.inflation) / usual + TINY)
        errors.append(total(part * each.dispersion.error) / (total(part) + TINY))

    # Both variances of the log ratio are times the product of the two counts.
    both_have = arm.count * control.count / trials if is_binomial else 0.0
    robins = total(k * (arm.count + control.count) / trials - both_have)
    misses = [1 - count / (size + TINY) if is_binomial else 1.0 for count in counts]
    as_one = designs[0] * counts[1] * misses[0] + designs[1] * counts[0] * misses[1]
    granted = HALF_AN_EVENT * designs[0] * designs[1]
    scale = (np.maximum(robins, 0) + granted) / (as_one + granted + TINY)

    # Satterthwaite's approximation, for the two arms' shares of the variance.
    share = effects[0] / (effects[0] + effects[1])
    error = share**2 * errors[0] + (1 - share) ** 2 * errors[1]
    if len(comparison) > len(np.unique(comparison)):
        between = _between_strata(is_binomial, prior, comparison, arm, control, *counts)
        scale = scale * between.inflation
        error = error + between.error
    summed = (
        Effective(*(np.where(size > 0, value / (effect * scale), 0) for value in (count, size)))
        for count, effect in zip(counts, effects, strict=True)
    )
    return Comparisons(prior, next(summed), next(summed), error / 2)


def _between_strata(
    is_binomial: bool,
    prior: Ints,
    comparison: Ints,
    arm: Arm,
    control: Arm,
    arm_total: Floats,
    control_total: Floats,
) -> DesignEffect:
    """By comparison: the overdispersion that its ratio's scatter between strata shows.

    A stratum's standardised residual z has E z² = 1 + ρ × its information. ρ is fitted by moments
    to all comparisons that share a prior, and kept if a score test shows it.
    """

    def total(values: Floats) -> Floats:
        return sums_by(comparison, values, len(prior))

    def pooled(values: Floats) -> Floats:
        return sums_by(prior, total(values))[prior]

    ratio = ((arm_total + TINY) / (control_total + TINY))[comparison]
    events, trials = arm.count + control.count, arm.size + control.size
    share = ratio * arm.size / (ratio * arm.size + control.size + TINY)
    variance = np.zeros(len(events))
    for each, own in ((arm, share), (control, 1 - share)):
        misses = np.maximum(1 - events * own / (each.size + TINY), 0) if is_binomial else 1.0
        variance += (1 - own) ** 2 * events * own * misses * each.dispersion.inflation
    if is_binomial:
        variance *= trials / np.maximum(trials - 1, 1)
    information = np.where(variance > 0, (events * share * (1 - share)) ** 2 / variance, 0)
    free = 1 - information / (total(information)[comparison] + TINY)  # 1 less its leverage
    squares = np.where(variance > 0, (arm.count - events * share) ** 2 / variance, 0)

    # A stratum with next to no information has residuals that are far from normal.
    weight = information / (1 + information)
    excess = pooled(weight * (squares - free))
    degrees = pooled(free * (information >= 1))
    score = excess / np.sqrt(2 * pooled(weight * free) + TINY)
    included = inclusion.inclusion_weight(score, inclusion.OVERDISPERSION)
    included *= np.clip(degrees - _LEAST_DEGREES + 1.5, 0, 1)
    rho = included * np.maximum(excess, 0) / (pooled(weight * free * information) + TINY)
    inflation = 1 + rho * total(information**2) / (total(information) + TINY)
    return DesignEffect(inflation, 2 * (1 - 1 / inflation) ** 2 / np.maximum(degrees, 1))
