"""Tail chances and quantiles of a count, under a mixture of three parts.

With `beta` a part's count is beta-binomial in `size` trials, and otherwise negative binomial.

Shapes: `parts` is a part's figures by parts.
"""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.kernels import kernel
from polars_neb._families.stirling import log_rising
from polars_neb._families.tails.beta import (
    FRACTION_TOLERANCE,
    beta_tails,
    from_the_mode,
    peak_density,
)

_MOST_PROBES = 200
LAST_DIGIT = 1e-15
# A part's figures: its weight, its two shapes, and its chance of a count of 0.
WEIGHT, A, B, NONE, PART_FIGURES = range(5)
# Chances are added up, count by count, to this many. Further out a count is nearly continuous.
_MOST_TERMS = 400
# A tail smaller than this is added up too, since one minus the rest has lost its digits.
_SMALL_TAIL = 1e-4
# A search that has not ended after this many secant steps goes on by bisection.
_SECANT_STEPS = 16
_LARGEST_COUNT = 2.0**62
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


@kernel
def chance_of_none(beta: bool, size: float, a: float, b: float) -> float:
    if not beta:
        return math.exp(-a * math.log1p(size / b))
    fewer, more = min(a, size), max(a, size)  # the formula is symmetric in these two
    return math.exp(min(log_rising(b, fewer) - log_rising(b + more, fewer), 0.0))


@kernel
def _next_term(beta: bool, count: float, size: float, a: float, b: float) -> float:
    """P(count + 1) / P(count)."""
    if beta:
        return (a + count) * (size - count) / ((count + 1) * (b + max(size - count - 1, 0.0)))
    return (a + count) * size / ((count + 1) * (b + size))


@kernel
def _summed(count: float, size: float, a: float, b: float, term: float) -> tuple[float, float]:
    """A beta-binomial's chances of at most this count and of more, from its chance of none."""
    below, above = 0.0, 0.0
    for k in range(int(count) + 1):
        below += term
        term *= _next_term(True, float(k), size, a, b)
    if below < 1 - _SMALL_TAIL:
        return below, 1 - below
    for k in range(int(count) + 1, int(min(size + 1, count + _MOST_TERMS))):
        above += term
        term *= _next_term(True, float(k), size, a, b)
        if term <= FRACTION_TOLERANCE * above:
            return 1 - above, above
    above = max(above, 1 - below)  # too long a tail to finish
    return 1 - above, above


@kernel
def _beta_below_beta(a: float, b: float, other_a: float, other_b: float) -> tuple[float, float]:
    """The chances that Beta(a, b) is below and above another, by quadrature over the narrower."""
    gap = math.log(other_a / other_b) - math.log(a / b)
    if 1 / a + 1 / b < 1 / other_a + 1 / other_b:  # compare one minus each instead
        a, b, other_a, other_b = other_b, other_a, b, a
    spread = math.sqrt(1 / other_a + 1 / other_b)
    peak = peak_density(a, b)
    below, above = 0.0, 0.0
    for i in range(len(_NODES)):
        shift = _NODES[i] * spread
        log_density = from_the_mode(shift, other_a, other_b)[0]
        mass = _NODE_WEIGHTS[i] * math.exp(_NODES[i] ** 2 / 2 + log_density)
        less, more, _, _ = beta_tails(gap + shift, a, b, peak)
        below = below + mass * less
        above = above + mass * more
    return below / (below + above), above / (below + above)


@kernel
def count_tails(beta: bool, count: float, size: float, parts: Floats) -> tuple[float, float]:
    """The chances of at most this count, and of more.

    So few events come when the next one's turn, itself a gamma or a beta, lies beyond the rate.
    """
    if count < 0:
        return 0.0, 1.0
    if beta and count >= size:
        return 1.0, 0.0
    total_below = 0.0
    total_above = 0.0
    failures = size - count - 1
    for k in range(parts.shape[1]):
        weight = parts[WEIGHT, k]
        a = parts[A, k]
        b = parts[B, k]
        if weight == 0:
            continue
        if not beta:
            shift = math.log((count + 1) / a * (b / size))
            below, above, _, _ = beta_tails(shift, a, count + 1, 0.0)
        elif count < _MOST_TERMS and (count <= failures or parts[NONE, k] > TINY):
            below, above = _summed(count, size, a, b, parts[NONE, k])
        elif failures < _MOST_TERMS:
            above, below = _summed(failures, size, b, a, chance_of_none(True, size, b, a))
        else:
            below, above = _beta_below_beta(a, b, count + 1, failures + 1)
        total_below += weight * below
        total_above += weight * above
    return min(total_below, 1.0), min(total_above, 1.0)


@kernel
def count_quantile(
    beta: bool, probability: float, size: float, parts: Floats, mean: float, sd: float
) -> tuple[float, float, float]:
    """The least count with over `probability` up to it, and the chances below it and up to it."""
    low = -1.0
    high = size if beta else _LARGEST_COUNT
    below_low, below_high = 0.0, 1.0
    if mean < _MOST_TERMS / 2:  # walk up by the recurrence
        terms = (
            parts[WEIGHT, 0] * parts[NONE, 0],
            parts[WEIGHT, 1] * parts[NONE, 1],
            parts[WEIGHT, 2] * parts[NONE, 2],
        )
        while low < _MOST_TERMS:
            below = below_low + terms[0] + terms[1] + terms[2]
            if below > probability or low + 1 >= high:
                return low + 1, below_low, min(below, 1.0)
            low = low + 1
            below_low = below
            terms = (
                terms[0] * _next_term(beta, low, size, parts[A, 0], parts[B, 0]),
                terms[1] * _next_term(beta, low, size, parts[A, 1], parts[B, 1]),
                terms[2] * _next_term(beta, low, size, parts[A, 2], parts[B, 2]),
            )
    # Secant steps on the log odds of the distribution function, which is nearly straight.
    aim = math.log(probability / (1 - probability))
    scale = sd * math.sqrt(3) / math.pi  # of a logistic distribution
    probe = mean + scale * aim
    last_probe = np.nan
    last_log_odds = np.nan
    for step in range(_MOST_PROBES):
        if high - low <= max(LAST_DIGIT * high, 1):
            break
        if not low - 1 < probe < high + 1 or step > _SECANT_STEPS:
            probe = math.sqrt((low + 2) * (high + 2)) - 2
        probe = min(max(np.floor(probe), low + 1), high - 1)
        below, above = count_tails(beta, probe, size, parts)
        if below > probability:
            high, below_high = probe, below
        else:
            low, below_low = probe, below
        log_odds = math.log((below + TINY) / (above + TINY))
        if (log_odds - last_log_odds) * (probe - last_probe) > 0:
            scale = (probe - last_probe) / (log_odds - last_log_odds)
        last_probe, last_log_odds = probe, log_odds
        probe += scale * (aim - log_odds)
    return high, below_low, below_high
