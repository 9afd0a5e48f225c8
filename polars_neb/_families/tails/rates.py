"""A mixture's rate: its chance of lying above a point, and its quantiles.

F(x) = Σ_k weight_k × F_k(x)
"""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.kernels import kernel
from polars_neb._families.stirling import DIGAMMA_OFFSET
from polars_neb._families.tails.beta import LARGE_SHAPE, WIDEST, beta_tails, peak_density

# A smaller shape has the same quantiles, all 0, and moments that overflow.
_LEAST_SHAPE = 1e-30
# A component's figures in a search. The last three are those of its log odds.
_SHARE, _LOCATION, _FIRST, _SECOND, _PEAK, _MEAN, _SD, _SKEWNESS, _FIGURES = range(9)
# A component is dropped from a search if its weight is below this much of the tail being sought.
_NEGLIGIBLE = 1e-4
# Halley's step cubes the error, so one this small, relative to the tail, is the last.
_CLOSE = 0.02
_MOST_STEPS = 200
# A bracket this narrow, relative to its ends, cannot be halved.
_ROUNDING = 1e-13
# In standard deviations, and in more for each unit of skewness: where a component's tail has ended.
_FAR = 5
_FAR_PER_SKEW = 60


@kernel
def chance_above(weight: Floats, location: Floats, a: Floats, b: Floats, point: Floats) -> Floats:
    """Each row's chance that its rate lies above its point."""
    chance = np.zeros(len(point))
    for row in range(len(point)):
        bounded = min(max(point[row], -WIDEST), WIDEST)
        for k in range(weight.shape[1]):
            if weight[row, k] > 0:
                shape = max(a[row, k], _LEAST_SHAPE)
                above = beta_tails(bounded - location[row, k], shape, b[row, k], 0.0)[1]
                chance[row] += weight[row, k] * above
    return chance


@kernel
def _cumulants(shape: float) -> tuple[float, float, float]:
    """Roughly the mean, variance and third cumulant of a gamma's log, from its mode."""
    inverse = 1 / shape
    later = 1 / (shape + DIGAMMA_OFFSET)
    mean = math.log1p(DIGAMMA_OFFSET * inverse) - inverse
    return mean, inverse**2 + later, -2 * inverse**3 - later**2


@kernel
def quantiles(
    weight: Floats, location: Floats, a: Floats, b: Floats, tail: float, z: float
) -> Floats:
    """Two ends by rows, with `tail` beyond each. `z` is the normal's quantile at 1 - tail."""
    ends = np.empty((2, len(weight)))
    parts = np.empty((_FIGURES, weight.shape[1]))
    for row in range(len(weight)):
        n, total = 0, 0.0
        for k in range(weight.shape[1]):
            if not weight[row, k] > _NEGLIGIBLE * tail:
                continue
            first = max(a[row, k], _LEAST_SHAPE)
            second = max(b[row, k], _LEAST_SHAPE)
            mean, variance, third = _cumulants(first)
            other_mean, other_variance, other_third = _cumulants(second)
            variance += other_variance
            parts[_SHARE, n] = weight[row, k]
            parts[_LOCATION, n] = location[row, k]
            parts[_FIRST, n], parts[_SECOND, n] = first, second
            parts[_PEAK, n] = (
                peak_density(first, second) if min(first, second) < LARGE_SHAPE else 0.0
            )
            parts[_MEAN, n] = location[row, k] + mean - other_mean
            parts[_SD, n] = math.sqrt(variance)
            parts[_SKEWNESS, n] = (third - other_third) / (variance * parts[_SD, n])
            n = n + 1
            total = total + weight[row, k]
        for k in range(n):
            parts[_SHARE, k] /= total
        ends[0, row] = _quantile(parts, n, tail, -z) if n else np.nan
        ends[1, row] = _quantile(parts, n, 1 - tail, z) if n else np.nan
    return ends


@kernel
def _first_guess(parts: Floats, n: int, z: float) -> tuple[float, float]:
    """The Cornish-Fisher quantile of the whole mixture, and a usual component's spread."""
    weight = parts[_SHARE]
    centre = parts[_MEAN]
    sd = parts[_SD]
    skew = parts[_SKEWNESS]
    mean = 0.0
    reach = 0.0
    variance = 0.0
    third = 0.0
    for k in range(n):
        mean += weight[k] * centre[k]
        reach += weight[k] * sd[k]
    for k in range(n):
        distance = centre[k] - mean
        variance += weight[k] * (sd[k] ** 2 + distance**2)
        third += weight[k] * (skew[k] * sd[k] ** 3 + 3 * distance * sd[k] ** 2 + distance**3)
    spread = math.sqrt(variance)
    lopsided = min(max(third / (variance * spread), -2.0), 2.0)  # as far as the expansion holds
    guess = mean + spread * (z + lopsided * (z * z - 1) / 6)
    return min(max(guess, -WIDEST), WIDEST), reach


@kernel
def _quantile(parts: Floats, n: int, probability: float, z: float) -> float:
    """Halley's method within a bracket. `parts` has a column for each of `n` components."""
    point, reach = _first_guess(parts, n, z)
    low = -WIDEST
    high = WIDEST
    tail = min(probability, 1 - probability)
    for _ in range(_MOST_STEPS):
        excess, slope, bend = -probability, TINY, 0.0
        for k in range(n):
            distance = (point - parts[_MEAN, k]) / parts[_SD, k]
            # A component with a normal's tails that is far from the point lies wholly on one side.
            if abs(distance) > _FAR + abs(z) + _FAR_PER_SKEW * abs(parts[_SKEWNESS, k]):
                excess += parts[_SHARE, k] * (distance > 0)
                continue
            below, _, density, log_slope = beta_tails(
                point - parts[_LOCATION, k], parts[_FIRST, k], parts[_SECOND, k], parts[_PEAK, k]
            )
            excess += parts[_SHARE, k] * below
            slope += parts[_SHARE, k] * density
            bend += parts[_SHARE, k] * density * log_slope
        low, high = (point, high) if excess < 0 else (low, point)
        newton = -excess / slope
        curve = newton * bend / slope / 2
        step = newton / (1 + min(max(curve, -0.5), 1.0))
        if abs(step) < reach and low <= point + step <= high:
            point += step
            if abs(excess) < _CLOSE * tail and abs(curve) < _CLOSE:
                break
        else:
            point = min(max((low + high) / 2, point - reach), point + reach)
            reach *= 3
        if high - low <= _ROUNDING * abs(point):
            break
    return point
