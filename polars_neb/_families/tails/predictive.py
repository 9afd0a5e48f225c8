"""The posterior predictive of a count, from the posterior of its rate.

    Var count = size × E V(rate) × inflation + size² × Var rate

Each part of the mixture becomes the negative binomial or beta-binomial with its mean and variance.
"""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.kernels import kernel
from polars_neb._families.interface.borrowing import LEAST_STRENGTH_SHARE
from polars_neb._families.tails.counts import (
    LAST_DIGIT,
    NONE,
    PART_FIGURES,
    WEIGHT,
    A,
    B,
    chance_of_none,
    count_quantile,
    count_tails,
)

# Keeps a mean or a strength positive.
_LEAST = 1e-100
# Until it has shapes, a part keeps the moments of its rate in their places.
_PART_MEAN = A
_PART_VARIANCE = B
# Count tails are slow, so a mixture is merged into three parts, cut at these standard deviations.
_LOW_CUT = -0.3
_HIGH_CUT = 1.2
_PARTS = 3
# A little overdispersion keeps a known rate's shapes finite.
_LEAST_EXCESS = 1e-6
# Of `predicted_counts`.
_FIELDS = 4


@kernel
def _merge(beta: bool, weight: Floats, a: Floats, b: Floats, parts: Floats) -> float:
    """Fill `parts` with the weights, means and variances of a few runs of components.

    Gives the mixture's mean.
    """
    mean, spread = 0.0, 0.0
    for sweep in range(3):  # for the mean, the variance, and the parts
        for k in range(len(weight)):
            if not weight[k] > 0:
                continue
            size = a[k] + b[k] if beta else b[k]
            own = a[k] / size
            variance = own * b[k] / (size * (size + 1)) if beta else own / size
            if sweep == 0:
                mean += weight[k] * own
            elif sweep == 1:
                spread += weight[k] * (variance + (own - mean) ** 2)
            else:
                z = (own - mean) / math.sqrt(spread + TINY)
                part = int(z > _LOW_CUT) + int(z > _HIGH_CUT)
                # Welford's update keeps the digits of a small variance.
                parts[WEIGHT, part] += weight[k]
                distance = own - parts[_PART_MEAN, part]
                parts[_PART_MEAN, part] += distance * (weight[k] / parts[WEIGHT, part])
                squares = distance * (own - parts[_PART_MEAN, part])
                parts[_PART_VARIANCE, part] += weight[k] * (variance + squares)
    for part in range(_PARTS):
        parts[_PART_VARIANCE, part] /= parts[WEIGHT, part] + TINY
    return max(mean, TINY)


@kernel
def _as_counts(
    beta: bool, parts: Floats, factor: float, size: float, linear: float, quadratic: float
) -> float:
    """Turn each part's mean and variance into the shapes of its count. Gives the count's variance.

    Rates are first multiplied by `factor`. Overdispersion is then so much more variance in the
    rate that this one row meets.
    """
    others = max(size - 1, 1.0) if beta else size
    mean, variance = 0.0, 0.0
    for k in range(_PARTS):
        mean += parts[WEIGHT, k] * parts[_PART_MEAN, k] * factor
    for k in range(_PARTS):
        own = max(parts[_PART_MEAN, k] * factor, _LEAST)
        if beta:
            own = min(own, 1 - LAST_DIGIT)
        spread = parts[_PART_VARIANCE, k] * factor**2
        if beta:
            unit_variance = own * (1 - own)
            excess = min((size - 1) * (linear / size + quadratic), size - 1)
        else:
            unit_variance = own
            excess = linear + quadratic * size * (own + spread / own)
        spread += (max(excess, 0.0) + _LEAST_EXCESS) * unit_variance / others
        strength = unit_variance / (spread + TINY)
        # A beta's variance has a limit, which is approached and not reached.
        strength = max(strength - beta, strength * LEAST_STRENGTH_SHARE, _LEAST)
        parts[A, k] = own * strength
        parts[B, k] = (1 - own) * strength if beta else strength
        if parts[WEIGHT, k]:
            parts[NONE, k] = chance_of_none(beta, size, parts[A, k], parts[B, k])
        of_the_rate = size**2 * (spread + (own - mean) ** 2)
        variance += parts[WEIGHT, k] * (size * unit_variance + of_the_rate)
    return variance


@kernel
def predicted_counts(
    beta: bool, weight: Floats, a: Floats, b: Floats, rows: Floats, level: float
) -> Floats:
    """Fields by rows: the ends of the count's range, and the count's two tail chances.

    `rows` has for each row its mean rate, size, count (negative for none), and linear and quadratic
    overdispersion. The mixture is scaled to have that mean.
    """
    found = np.full((_FIELDS, len(weight)), np.nan)
    parts = np.empty((PART_FIGURES, _PARTS))
    tail = (1 - level) / 2
    for row in range(len(weight)):
        rate = rows[0, row]
        size = rows[1, row]
        count = rows[2, row]
        if np.isnan(rate):
            continue
        # Chances next to 1 have lost their digits, so the rarer outcome is the one counted.
        mirrored = beta and rate > 0.5
        parts[:] = 0
        if mirrored:
            mean = _merge(beta, weight[row], b[row], a[row], parts)
            rate = 1 - rate
        else:
            mean = _merge(beta, weight[row], a[row], b[row], parts)
        variance = _as_counts(beta, parts, rate / mean, size, rows[3, row], rows[4, row])
        moments = size * rate, math.sqrt(variance)

        # Whole numbers leave some of the lower tail unused, which goes to the upper one.
        if mirrored:
            most, _, up_to = count_quantile(beta, 1 - tail, size, parts, *moments)
            least = count_quantile(beta, 2 * tail - (1 - up_to), size, parts, *moments)[0]
            found[0, row] = size - most
            found[1, row] = size - least
        else:
            least, below, _ = count_quantile(beta, tail, size, parts, *moments)
            most = count_quantile(beta, 1 - (2 * tail - below), size, parts, *moments)[0]
            found[0, row] = least
            found[1, row] = most
        if count >= 0:
            rarer = size - count if mirrored else count
            at_most = count_tails(beta, rarer, size, parts)[0]
            at_least = count_tails(beta, rarer - 1, size, parts)[1]
            found[2, row], found[3, row] = (at_least, at_most) if mirrored else (at_most, at_least)
    return found
