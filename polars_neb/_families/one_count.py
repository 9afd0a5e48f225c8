"""The Poisson and the binomial for kernels, one count at a time.

`beta` is True for the binomial. The odds of a Poisson rate are the rate itself, so that for either
family the link is the log of the odds.
"""

import math
from typing import TypeVar

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.kernels import inlined, kernel
from polars_neb._families.limits import LEAST_COMPLEMENT
from polars_neb._families.stirling import log_rising

_Values = TypeVar("_Values", float, Floats)

WIDEST_SHIFT = 50.0
_BELOW_ONE = 1 - LEAST_COMPLEMENT
# No rate is predicted more surely than this, which keeps the digits of a log likelihood.
LEAST_VARIANCE = 1e-10
# Counts far above the working prior contradict it in full from this many events.
_CONTRADICTING_EVENTS = 8.0


@inlined
def odds_of(beta: bool, rate: float) -> float:
    return rate / max(1 - rate, LEAST_COMPLEMENT) if beta else rate


@inlined
def rate_of(beta: bool, odds: float) -> float:
    return min(odds / (1 + odds), _BELOW_ONE) if beta else odds


@inlined
def complement_of(beta: bool, rate: float) -> float:
    """The variance function over the rate."""
    return 1 - rate if beta else 1.0


@inlined
def mean_factor(beta: bool, rate: float, variance: float) -> float:
    """The odds of the mean rate over the median odds, when the link has this variance."""
    if beta:
        return (1 + variance * (1 - rate) / 2) / (1 + variance * rate / 2)
    return 1 + variance / 2


def inflation_of(
    beta: bool, size: _Values, expected: _Values, linear: _Values, quadratic: _Values
) -> _Values:
    """A count's variance over its family's, for arrays or for one count.

    Poisson   1 + φ₁ + φ₂ × expected
    binomial  1 + (size - 1) × (φ₁ / size + φ₂), and at most size
    """
    if beta:
        trials = np.maximum(size, 1.0)
        inflation: _Values = 1 + (trials - 1) * np.minimum(linear / trials + quadratic, 1.0)
        return inflation
    return 1 + linear + quadratic * expected


_compiled_inflation_of = inlined(inflation_of)


@inlined
def inflation_at(beta: bool, size: float, rate: float, linear: float, variance: float) -> float:
    """For a count whose own rate has this link variance."""
    quadratic = variance * rate * (1 - rate) if beta else variance
    return _compiled_inflation_of(beta, size, size * rate, linear, quadratic)


@inlined
def conjugate_update(
    beta: bool, count: float, size: float, odds: float, variance: float
) -> tuple[float, float]:
    """Condition a link on one count: how far its mean moves, and the information gained.

    N(log odds, variance) is matched to a gamma or a beta, which has an exact update. For a gamma:

        move = log((1 + variance × count) / (1 + variance × size × odds))
        1 / variance afterwards = 1 / variance + count
    """
    if not beta:
        return math.log((1 + variance * count) / (1 + variance * size * odds)), count
    chance = odds / (1 + odds)
    successes = 1 + variance * count * (1 - chance)
    failures = 1 + variance * (size - count) * chance
    kept = (1 - chance) / successes + chance / failures
    return math.log(successes / failures), (1 / kept - 1) / variance


@inlined
def working_estimate(
    beta: bool, mean: float, variance: float, count: float, size: float
) -> tuple[float, float]:
    """A rate's posterior mean under a rough conjugate prior, and its effective size.

        estimate = (count + strength × mean) / (size + strength)

    `variance` is the prior's, on the link scale. A count far above the prior contradicts it, and
    lowers its strength. Stages use this wherever they need a rate before the real prior is fitted.
    """
    count = min(max(count, 0.0), size) if beta else max(count, 0.0)
    strength = 1 / (variance * mean * complement_of(beta, mean))
    height = count / (size + strength) / mean
    in_full = min(count / _CONTRADICTING_EVENTS, 1.0)
    strength /= 1 + max(height - 1, 0.0) * in_full
    rate = (count + strength * mean) / (size + strength)
    return min(rate, _BELOW_ONE) if beta else rate, size + strength


@kernel
def working_estimates(
    beta: bool, mean: Floats, variance: Floats, count: Floats, size: Floats
) -> Floats:
    """`working_estimate`'s two results, by rows."""
    found = np.empty((2, len(count)))
    for i in range(len(count)):
        found[0, i], found[1, i] = working_estimate(beta, mean[i], variance[i], count[i], size[i])
    return found


@kernel
def log_predictive(
    beta: bool, count: float, size: float, rate: float, variance: float, linear: float
) -> float:
    """The negative binomial or beta-binomial log chance, for a rate of this link variance."""
    variance = max(variance, LEAST_VARIANCE)
    orderings = -log_rising(1.0, count)
    if not beta:
        mean = max(size * rate, TINY)
        shape = 1 / (variance + linear / mean)
        events = log_rising(shape, count) - count * math.log1p(shape / mean) if count else 0.0
        return orderings + events - shape * math.log1p(mean / shape)
    if size == 1:
        return math.log(rate if count else 1 - rate)
    strength = 1 / (variance * rate * (1 - rate) + linear / size + TINY)
    orderings += log_rising(size - count + 1, count)
    outcomes = log_rising(strength * rate, count) + log_rising(strength * (1 - rate), size - count)
    return orderings + outcomes - log_rising(strength, size)


@inlined
def bounded_exp(shift: float) -> float:
    return math.exp(min(max(shift, -WIDEST_SHIFT), WIDEST_SHIFT))
