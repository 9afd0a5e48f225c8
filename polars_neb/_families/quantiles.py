"""Tail chances and quantiles of mixtures: of gamma or beta rates, and of the counts they give.

All of them come from the beta distribution function. A gamma is a beta whose second shape is
infinite. SciPy's special functions cannot be called from a cached kernel.

Shapes: a mixture is `weight`, `a` and `b`, each rows by components. A rate is on the scale of its
log, or its log odds, where a component's mode is its `location`.
"""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.jit import kernel
from polars_neb._families.base import LEAST_STRENGTH_SHARE
from polars_neb._families.likelihoods import DIGAMMA_OFFSET, log_rising

# --------------------------------------------------------------------------------------------------
# The beta distribution function, on the scale of the log odds and measured from the mode.

_ROOT_2 = math.sqrt(2)
_ROOT_2_PI = math.sqrt(2 * math.pi)
# A second shape this many times the first is as good as infinite.
_GAMMA_LIMIT = 1e8
# From this shape on the saddlepoint formula is within 2e-4, and Stirling's series within 1e-10.
LARGE_SHAPE = 10.0
# Within this many standard deviations of the mode, the saddlepoint formula is 0 / 0.
_CENTRAL = 0.02
_FRACTION_TERMS = 300
FRACTION_TOLERANCE = 1e-10
# The widest log that a double's exponent can hold.
WIDEST = 700.0


@kernel
def _stirling(x: float) -> float:
    """log Γ(x) less Stirling's formula, (x - ½) log x - x + log √(2π)."""
    if x < LARGE_SHAPE:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(_ROOT_2_PI)
    square = 1 / (x * x)
    return (1 / 12 - square * (1 / 360 - square / 1260)) / x


@kernel
def peak_density(a: float, b: float) -> float:
    """The density of a beta's log odds at their mode."""
    b = min(b, _GAMMA_LIMIT * (a + 1))
    remainder = _stirling(a + b) - _stirling(a) - _stirling(b)
    return math.sqrt(a * b / (a + b)) / _ROOT_2_PI * math.exp(remainder)


@kernel
def _continued_fraction(x: float, a: float, b: float) -> float:
    """I_x(a, b) over x^a (1 - x)^b / (a B(a, b)), by Lentz's method."""
    upper = 1.0
    lower = 1 / (1 - (a + b) * x / (a + 1))
    value = lower
    for m in range(1, _FRACTION_TERMS):
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        upper = 1 + even / upper
        lower = 1 / (1 + even * lower)
        value *= upper * lower
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        upper = 1 + odd / upper
        lower = 1 / (1 + odd * lower)
        value *= upper * lower
        if abs(upper * lower - 1) < FRACTION_TOLERANCE:
            break
    return value


@kernel
def from_the_mode(shift: float, a: float, b: float) -> tuple[float, float]:
    """The log density of a beta's log odds over that at its mode, and its derivative.

    It is computed from the side of the smaller shape, whose mean keeps its digits.
    """
    side, smaller = (1.0, a) if a < b else (-1.0, b)
    excess = math.expm1(min(side * shift, WIDEST)) * (smaller / (a + b))
    log_density = smaller * side * shift - (a + b) * math.log1p(excess)
    return min(log_density, 0.0), -side * (a + b - smaller) * (excess / (1 + excess))


@kernel
def beta_tails(shift: float, a: float, b: float, peak: float) -> tuple[float, float, float, float]:
    """The chances below and above `shift` from the mode, the density, and its log's derivative.

    Large shapes take Lugannani and Rice's saddlepoint formula,

        F = Φ(w) + φ(w) (1 / w - 1 / u),

    where w is the signed root of the deviance, and u the standardised score. `peak` is the density
    at the mode, or 0 if the caller has not computed it.
    """
    b = min(b, _GAMMA_LIMIT * (a + 1))
    a = min(a, _GAMMA_LIMIT * (b + 1))
    log_density, slope = from_the_mode(shift, a, b)
    height = math.exp(log_density)
    if min(a, b) >= LARGE_SHAPE:
        root = math.copysign(math.sqrt(-2 * log_density), shift)
        precision = math.sqrt(a * b / (a + b))
        if abs(root) < _CENTRAL:
            skew = (b - a) / (a + b) / (3 * precision)
        else:
            skew = 1 / root + precision / slope
        correction = height / _ROOT_2_PI * skew
        outer = math.erfc(abs(root) / _ROOT_2) / 2
        outer = max(outer + (correction if root < 0 else -correction), 0.0)
        density = height * precision / _ROOT_2_PI
        is_below = root < 0
    else:
        density = height * (peak or peak_density(a, b))
        odds = math.exp(min(shift + math.log(a / b), WIDEST))
        is_below = odds * (b + 1) < a + 1  # the side on which the fraction converges quickly
        if is_below:
            outer = density * _continued_fraction(odds / (1 + odds), a, b) / a
        else:
            outer = density * _continued_fraction(1 / (1 + odds), b, a) / b
    outer = min(outer, 1.0)
    return (outer, 1 - outer, density, slope) if is_below else (1 - outer, outer, density, slope)


# --------------------------------------------------------------------------------------------------
# A mixture's rate: its chance of lying above a point, and its quantiles.
#
#     F(x) = Σ_k weight_k × F_k(x)
#
# Without `is_beta`, `a` and `b` are a gamma's shape and rate.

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
_NARROWEST_BRACKET = 1e-13
# In standard deviations, and in more for each unit of skewness: where a component's tail has ended.
_FAR = 3.5
_FAR_PER_SKEW = 12


@kernel
def chance_above(is_beta: bool, weight: Floats, a: Floats, b: Floats, point: Floats) -> Floats:
    """Each row's chance that its rate lies above its point."""
    chance = np.zeros(len(point))
    for row in range(len(point)):
        bounded = min(max(point[row], -WIDEST), WIDEST)
        for k in range(weight.shape[1]):
            if weight[row, k] > 0:
                shape = max(a[row, k], _LEAST_SHAPE)
                location = math.log(shape) - math.log(b[row, k])
                above = beta_tails(
                    bounded - location, shape, b[row, k] if is_beta else np.inf, 0.0
                )[1]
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
def quantiles(is_beta: bool, weight: Floats, a: Floats, b: Floats, tail: float, z: float) -> Floats:
    """Two ends by rows, with `tail` beyond each. `z` is the normal's quantile at 1 - tail."""
    ends = np.empty((2, len(weight)))
    parts = np.empty((_FIGURES, weight.shape[1]))
    for row in range(len(weight)):
        n = _gather(weight[row], a[row], b[row], _NEGLIGIBLE * tail, parts)
        for k in range(n):
            _describe(is_beta, parts, k)
        ends[0, row] = _quantile(parts, n, tail, -z) if n else np.nan
        ends[1, row] = _quantile(parts, n, 1 - tail, z) if n else np.nan
    return ends


@kernel
def _gather(weight: Floats, a: Floats, b: Floats, least: float, parts: Floats) -> int:
    """Fill `parts` with the components that have some weight, and give their number."""
    n, total = 0, 0.0
    for k in range(len(weight)):
        if weight[k] > least:
            parts[_SHARE, n] = weight[k]
            parts[_FIRST, n] = max(a[k], _LEAST_SHAPE)
            parts[_SECOND, n] = b[k]
            n = n + 1
            total = total + weight[k]
    for k in range(n):
        parts[_SHARE, k] /= total
    return n


@kernel
def _describe(is_beta: bool, parts: Floats, k: int) -> None:
    """Fill in a component's other figures from its shapes."""
    first = parts[_FIRST, k]
    location = math.log(first) - math.log(parts[_SECOND, k])
    second = max(parts[_SECOND, k], _LEAST_SHAPE) if is_beta else np.inf
    mean, variance, third = _cumulants(first)
    other_mean, other_variance, other_third = _cumulants(second)
    variance += other_variance
    parts[_LOCATION, k] = location
    parts[_SECOND, k] = second
    parts[_PEAK, k] = peak_density(first, second) if min(first, second) < LARGE_SHAPE else 0.0
    parts[_MEAN, k] = location + mean - other_mean
    parts[_SD, k] = math.sqrt(variance)
    parts[_SKEWNESS, k] = (third - other_third) / (variance * parts[_SD, k])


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
        if high - low <= _NARROWEST_BRACKET * abs(point):
            break
    return point


# --------------------------------------------------------------------------------------------------
# Tail chances and quantiles of a count, under a mixture of three parts.
#
# With `is_beta` a part's count is beta-binomial in `size` trials, and otherwise negative binomial.
#
# Shapes: `parts` is a part's figures by parts.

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
def chance_of_none(is_beta: bool, size: float, a: float, b: float) -> float:
    if not is_beta:
        return math.exp(-a * math.log1p(size / b))
    fewer, more = min(a, size), max(a, size)  # the formula is symmetric in these two
    return math.exp(min(log_rising(b, fewer) - log_rising(b + more, fewer), 0.0))


@kernel
def _next_term(is_beta: bool, count: float, size: float, a: float, b: float) -> float:
    """P(count + 1) / P(count)."""
    if is_beta:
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
def count_tails(is_beta: bool, count: float, size: float, parts: Floats) -> tuple[float, float]:
    """The chances of at most this count, and of more.

    So few events come when the next one's turn, itself a gamma or a beta, lies beyond the rate.
    """
    if count < 0:
        return 0.0, 1.0
    if is_beta and count >= size:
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
        if not is_beta:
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
    is_beta: bool, probability: float, size: float, parts: Floats, mean: float, sd: float
) -> tuple[float, float, float]:
    """The least count with over `probability` up to it, and the chances below it and up to it."""
    low = -1.0
    high = size if is_beta else _LARGEST_COUNT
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
                terms[0] * _next_term(is_beta, low, size, parts[A, 0], parts[B, 0]),
                terms[1] * _next_term(is_beta, low, size, parts[A, 1], parts[B, 1]),
                terms[2] * _next_term(is_beta, low, size, parts[A, 2], parts[B, 2]),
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
        below, above = count_tails(is_beta, probe, size, parts)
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


# --------------------------------------------------------------------------------------------------
# The posterior predictive of a count, from the posterior of its rate.
#
#     Var count = size × E V(rate) × inflation + size² × Var rate
#
# Each part of the mixture becomes the negative binomial or beta-binomial with its mean and
# variance.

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
def _merge(is_beta: bool, weight: Floats, a: Floats, b: Floats, parts: Floats) -> float:
    """Fill `parts` with the weights, means and variances of a few runs of components.

    Gives the mixture's mean.
    """
    mean, spread = 0.0, 0.0
    for sweep in range(3):  # for the mean, the variance, and the parts
        for k in range(len(weight)):
            if not weight[k] > 0:
                continue
            size = a[k] + b[k] if is_beta else b[k]
            own = a[k] / size
            variance = own * b[k] / (size * (size + 1)) if is_beta else own / size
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
    is_beta: bool, parts: Floats, factor: float, size: float, linear: float, quadratic: float
) -> float:
    """Turn each part's mean and variance into the shapes of its count. Gives the count's variance.

    Rates are first multiplied by `factor`. Overdispersion is then so much more variance in the
    rate that this one row meets.
    """
    others = max(size - 1, 1.0) if is_beta else size
    mean, variance = 0.0, 0.0
    for k in range(_PARTS):
        mean += parts[WEIGHT, k] * parts[_PART_MEAN, k] * factor
    for k in range(_PARTS):
        own = max(parts[_PART_MEAN, k] * factor, _LEAST)
        if is_beta:
            own = min(own, 1 - LAST_DIGIT)
        spread = parts[_PART_VARIANCE, k] * factor**2
        if is_beta:
            unit_variance = own * (1 - own)
            excess = min((size - 1) * (linear / size + quadratic), size - 1)
        else:
            unit_variance = own
            excess = linear + quadratic * size * (own + spread / own)
        spread += (max(excess, 0.0) + _LEAST_EXCESS) * unit_variance / others
        strength = unit_variance / (spread + TINY)
        # A beta's variance has a limit, which is approached and not reached.
        strength = max(strength - is_beta, strength * LEAST_STRENGTH_SHARE, _LEAST)
        parts[A, k] = own * strength
        parts[B, k] = (1 - own) * strength if is_beta else strength
        if parts[WEIGHT, k]:
            parts[NONE, k] = chance_of_none(is_beta, size, parts[A, k], parts[B, k])
        of_the_rate = size**2 * (spread + (own - mean) ** 2)
        variance += parts[WEIGHT, k] * (size * unit_variance + of_the_rate)
    return variance


@kernel
def predicted_counts(
    is_beta: bool, weight: Floats, a: Floats, b: Floats, rows: Floats, level: float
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
        mirrored = is_beta and rate > 0.5
        parts[:] = 0
        if mirrored:
            mean = _merge(is_beta, weight[row], b[row], a[row], parts)
            rate = 1 - rate
        else:
            mean = _merge(is_beta, weight[row], a[row], b[row], parts)
        variance = _as_counts(is_beta, parts, rate / mean, size, rows[3, row], rows[4, row])
        moments = size * rate, math.sqrt(variance)

        # Whole numbers leave some of the lower tail unused, which goes to the upper one.
        if mirrored:
            most, _, up_to = count_quantile(is_beta, 1 - tail, size, parts, *moments)
            least = count_quantile(is_beta, 2 * tail - (1 - up_to), size, parts, *moments)[0]
            found[0, row] = size - most
            found[1, row] = size - least
        else:
            least, below, _ = count_quantile(is_beta, tail, size, parts, *moments)
            most = count_quantile(is_beta, 1 - (2 * tail - below), size, parts, *moments)[0]
            found[0, row] = least
            found[1, row] = most
        if count >= 0:
            rarer = size - count if mirrored else count
            at_most = count_tails(is_beta, rarer, size, parts)[0]
            at_least = count_tails(is_beta, rarer - 1, size, parts)[1]
            found[2, row], found[3, row] = (at_least, at_most) if mirrored else (at_most, at_least)
    return found
