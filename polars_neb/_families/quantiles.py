"""Tail chances and quantiles of mixtures: of gamma or beta rates, and of the counts they give.

All of them come from the beta distribution function. A gamma is a beta whose second shape is
infinite. SciPy's special functions cannot be called from a cached kernel.

Shapes: a mixture is `weight`, `a` and `b`, each components by rows. A rate is on the scale of its
log, or its log odds, where a component's mode is its `location`.
"""

import math

import numpy as np

from polars_neb._core.arrays import LEAST_LOG, TINY, Floats, exp, expm1, log
from polars_neb._core.jit import inlined, kernel, reordered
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
# Mills' ratio at x, over t = scale / (scale + x), is within 1e-9 of a polynomial in t.
_MILLS_SCALE = 4.0
_MILLS_DEGREE = 11
# The polynomial is fitted up to this x, beyond which a normal's tail is too small for a double.
_MILLS_REACH = 37.0


def _mills_coefficients() -> tuple[float, ...]:
    """From the highest power down. The C library's erfc would keep a loop from being vectorised."""

    def over_t(t: float) -> float:
        x = _MILLS_SCALE / t - _MILLS_SCALE
        return math.erfc(x / _ROOT_2) / 2 * _ROOT_2_PI * math.exp(x * x / 2) / t

    domain = _MILLS_SCALE / (_MILLS_SCALE + _MILLS_REACH), 1
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(over_t), _MILLS_DEGREE, domain)
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_MILLS = _mills_coefficients()


@inlined
def _mills_ratio(x: float) -> float:
    """A normal's tail beyond x ≥ 0, over its density there."""
    t = _MILLS_SCALE / (_MILLS_SCALE + x)
    # Two sums that do not wait for each other.
    odd, even = 0.0, 0.0
    for place in range(0, len(_MILLS), 2):
        odd = odd * (t * t) + _MILLS[place]
        even = even * (t * t) + _MILLS[place + 1]
    return t * (even + t * odd)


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


@inlined
def _excess(shift: float, a: float, b: float) -> float:
    """mean × (odds / odds at the mode - 1), for the smaller shape, whose mean keeps its digits."""
    side = 1.0 if a < b else -1.0
    return expm1(min(max(side * shift, -WIDEST), WIDEST)) * (min(a, b) / (a + b))


@inlined
def _log_density(shift: float, excess: float, a: float, b: float) -> float:
    leading = a * shift if a < b else -b * shift
    return min(leading - (a + b) * log(1 + excess, excess), 0.0)


@inlined
def _log_slope(excess: float, a: float, b: float) -> float:
    return (-b if a < b else a) * (excess / (1 + excess))


@inlined
def from_the_mode(shift: float, a: float, b: float) -> tuple[float, float]:
    """The log density of a beta's log odds over that at its mode, and its derivative."""
    excess = _excess(shift, a, b)
    return _log_density(shift, excess, a, b), _log_slope(excess, a, b)


@inlined
def _finite_shapes(a: float, b: float) -> tuple[float, float]:
    b = min(b, _GAMMA_LIMIT * (a + 1))
    return min(a, _GAMMA_LIMIT * (b + 1)), b


@inlined
def _normal_density(log_density: float) -> float:
    return exp(max(log_density, LEAST_LOG)) * (log_density > LEAST_LOG) * (1 / _ROOT_2_PI)


@inlined
def _by_saddlepoint(
    log_density: float, normal: float, slope: float, a: float, b: float
) -> tuple[float, float, float, float]:
    """`beta_tails` by Lugannani and Rice's formula, in a form that a loop can vectorise:

        F = Φ(w) + φ(w) (1 / w - 1 / u)

    w is the signed root of the deviance, and u the standardised score. `normal` is φ(w).
    """
    root = math.sqrt(-2 * log_density)
    precision = math.sqrt(a * b / (a + b))
    is_below = slope > 0
    is_central = root < _CENTRAL
    # 1 / |w| - 1 / |u| as a fraction, and its limit at the mode.
    above_the_line = (a - b if is_below else b - a) if is_central else abs(slope) - precision * root
    below_the_line = 3 * precision * (a + b) if is_central else abs(slope) * root
    outer = min(max(normal * (_mills_ratio(root) - above_the_line / below_the_line), 0.0), 1.0)
    below = outer if is_below else 1 - outer
    above = 1 - outer if is_below else outer
    return below, above, normal * precision, slope


@kernel
def _by_fraction(
    shift: float, a: float, b: float, peak: float
) -> tuple[float, float, float, float]:
    """`beta_tails` by the continued fraction, which is exact, but slow for large shapes."""
    log_density, slope = from_the_mode(shift, a, b)
    density = math.exp(log_density) * (peak or peak_density(a, b))
    odds = math.exp(min(shift + math.log(a / b), WIDEST))
    if odds * (b + 1) < a + 1:  # the side on which the fraction converges quickly
        below = min(density * _continued_fraction(odds / (1 + odds), a, b) / a, 1.0)
        return below, 1 - below, density, slope
    above = min(density * _continued_fraction(1 / (1 + odds), b, a) / b, 1.0)
    return 1 - above, above, density, slope


@kernel
def beta_tails(shift: float, a: float, b: float, peak: float) -> tuple[float, float, float, float]:
    """The chances below and above `shift` from the mode, the density, and its log's derivative.

    `peak` is the density at the mode, or 0 if the caller has not computed it.
    """
    a, b = _finite_shapes(a, b)
    if min(a, b) >= LARGE_SHAPE:
        log_density, slope = from_the_mode(shift, a, b)
        return _by_saddlepoint(log_density, _normal_density(log_density), slope, a, b)
    return _by_fraction(shift, a, b, peak)


# --------------------------------------------------------------------------------------------------
# A mixture's rate: its chance of lying above a point, and its quantiles.
#
#     F(x) = Σ_k weight_k × F_k(x)
#
# Without `is_beta`, `a` and `b` are a gamma's shape and rate.

# A smaller shape has the same quantiles, all 0, and moments that overflow.
_LEAST_SHAPE = 1e-30
# A component's figures in a search. Further than its reach from its location, it is negligible.
_SHARE, _LOCATION, _FIRST, _SECOND, _REACH, _PEAK, _FIGURES = range(7)
# Those of a component that is near the point in hand, after its first four.
_EXCESS, _LOG_DENSITY, _NORMAL, _NEAR_FIGURES = range(4, 8)
# Loops run on to a multiple of this, over components of no weight. A processor takes so many
# numbers in the time of one.
_LANES = 4
# As far as Cornish and Fisher's expansion holds.
_MOST_SKEWNESS = 2.0
# A component is dropped from a search if its weight is below this much of the tail being sought.
_NEGLIGIBLE = 1e-4
# Halley's step cubes the error, so one this small, relative to the tail, is the last.
_CLOSE = 0.02
_MOST_STEPS = 200
# A bracket this narrow, relative to its ends, cannot be halved.
_NARROWEST_BRACKET = 1e-13
# From this shape on, the saddlepoint formula is close enough for a component this light.
_FAIR_SHAPE = 1.0
_LIGHT = 0.003


@kernel
def chance_above(is_beta: bool, weight: Floats, a: Floats, b: Floats, point: Floats) -> Floats:
    """Each row's chance that its rate lies above its point."""
    chance = np.zeros(len(point))
    for row in range(len(point)):
        bounded = min(max(point[row], -WIDEST), WIDEST)
        for k in range(len(weight)):
            if weight[k, row] > 0:
                shape = max(a[k, row], _LEAST_SHAPE)
                location = math.log(shape) - math.log(b[k, row])
                second = b[k, row] if is_beta else np.inf
                chance[row] += (
                    weight[k, row] * beta_tails(bounded - location, shape, second, 0.0)[1]
                )
    return chance


@inlined
def _cumulants(shape: float) -> tuple[float, float, float]:
    """Roughly the mean, variance and third cumulant of a gamma's log, from its mode."""
    both = 1 / (shape * (shape + DIGAMMA_OFFSET))
    inverse, later = both * (shape + DIGAMMA_OFFSET), both * shape
    share = DIGAMMA_OFFSET * later
    mean = share * (1 + share * (1 / 2 + share * (1 / 3))) - inverse  # -log(1 - share), as a series
    return mean, inverse * inverse + later, -2 * inverse * inverse * inverse - later * later


@kernel
def quantiles(is_beta: bool, weight: Floats, a: Floats, b: Floats, tail: float, z: float) -> Floats:
    """Two ends by rows, with `tail` beyond each. `z` is the normal's quantile at 1 - tail."""
    n_components, n_rows = weight.shape
    ends = np.full((2, n_rows), np.nan)
    parts = np.empty((_FIGURES, n_components + _LANES))
    near = np.empty((_NEAR_FIGURES, n_components + _LANES))
    least = _NEGLIGIBLE * tail
    deepest = -math.log(least)
    for row in range(n_rows):
        n = _gather(weight[:, row], a[:, row], b[:, row], least, parts)
        if not n:
            continue
        _describe(is_beta, parts, _padded(n), deepest)
        moments = _moments(parts, _padded(n))
        ends[0, row] = _quantile(parts, n, near, moments, tail, -z)
        ends[1, row] = _quantile(parts, n, near, moments, 1 - tail, z)
    return ends


@inlined
def _padded(n: int) -> int:
    return -(-n // _LANES) * _LANES


@inlined
def _pad(parts: Floats, n: int) -> None:
    for k in range(n, n + _LANES):
        parts[_SHARE, k] = parts[_LOCATION, k] = 0
        parts[_FIRST, k] = parts[_SECOND, k] = LARGE_SHAPE


@kernel
def _gather(weight: Floats, a: Floats, b: Floats, least: float, parts: Floats) -> int:
    """Fill `parts` with the components that have some weight, and give their number."""
    n, total = 0, 0.0
    for k in range(len(weight)):
        if weight[k] > least:
            place = np.uint64(n)  # with no sign, an index needs no check
            parts[_SHARE, place] = weight[k]
            parts[_FIRST, place] = a[k]
            parts[_SECOND, place] = b[k]
            total += weight[k]
            n += 1
    per_total = 1 / total
    for k in range(n):
        parts[_SHARE, k] *= per_total
    _pad(parts, n)
    return n


@inlined
def _describe(is_beta: bool, parts: Floats, n: int, deepest: float) -> None:
    """Fill in each component's location and reach, and give a gamma its very large second shape.

    By Chernoff's bound, a tail is under exp(-deepest) beyond the distance d at which

        d² / (2 + d) = deepest × (1 / a + 1 / b)
    """
    for k in range(n):
        odds = min(max(parts[_FIRST, k], _LEAST_SHAPE) / max(parts[_SECOND, k], TINY), 1 / TINY)
        parts[_LOCATION, k] = log(odds, odds - 1)
    for k in range(n):
        second = max(parts[_SECOND, k], _LEAST_SHAPE) if is_beta else np.inf
        a, b = _finite_shapes(max(parts[_FIRST, k], _LEAST_SHAPE), second)
        half = deepest / 2 * (a + b) / (a * b)
        parts[_FIRST, k], parts[_SECOND, k] = a, b
        parts[_REACH, k] = half + math.sqrt(half * (half + 4))
        parts[_PEAK, k] = 0


@reordered
def _moments(parts: Floats, n: int) -> tuple[float, float, float, float]:
    """The mixture's mean, sd and skewness, and a usual component's sd."""
    origin = parts[_LOCATION, 0]
    first, second, third, reach = 0.0, 0.0, 0.0, 0.0
    for k in range(n):
        mean, variance, cumulant = _cumulants(parts[_FIRST, k])
        other_mean, other_variance, other_cumulant = _cumulants(parts[_SECOND, k])
        distance = parts[_LOCATION, k] - origin + mean - other_mean
        variance += other_variance
        square = distance * distance
        share = parts[_SHARE, k]
        first += share * distance
        second += share * (variance + square)
        third += share * (cumulant - other_cumulant + distance * (3 * variance + square))
        reach += share * math.sqrt(variance)
    variance = max(second - first**2, reach**2)
    third -= first * (3 * variance + first**2)
    sd = math.sqrt(variance)
    return origin + first, sd, third / (variance * sd), reach


@inlined
def _distribution(parts: Floats, n: int, near: Floats, point: float) -> tuple[float, float, float]:
    """The mixture's distribution function at a point, and its first two derivatives."""
    total, slope, bend = 0.0, TINY, 0.0
    n_near = 0
    for k in range(n):
        share, a, b = parts[_SHARE, k], parts[_FIRST, k], parts[_SECOND, k]
        shift = point - parts[_LOCATION, k]
        if abs(shift) > parts[_REACH, k]:
            total += share * (shift > 0)
        elif min(a, b) >= (_FAIR_SHAPE if share < _LIGHT else LARGE_SHAPE):
            place = np.uint64(n_near)
            near[_SHARE, place], near[_LOCATION, place] = share, shift
            near[_FIRST, place], near[_SECOND, place] = a, b
            n_near += 1
        else:
            parts[_PEAK, k] = parts[_PEAK, k] or peak_density(a, b)
            below, _, density, log_slope = _by_fraction(shift, a, b, parts[_PEAK, k])
            total += share * below
            slope += share * density
            bend += share * density * log_slope
    _pad(near, n_near)
    smooth = _sums_by_saddlepoint(near, _padded(n_near))
    return total + smooth[0], slope + smooth[1], bend + smooth[2]


@reordered
def _sums_by_saddlepoint(near: Floats, n: int) -> tuple[float, float, float]:
    """What components add to `_distribution`. In place of a location, each has the point's shift.

    Each formula waits for the one before. In a loop of its own, several components overlap.
    """
    shift, a, b = near[_LOCATION], near[_FIRST], near[_SECOND]
    excess, log_density, normal = near[_EXCESS], near[_LOG_DENSITY], near[_NORMAL]
    for k in range(n):
        excess[k] = _excess(shift[k], a[k], b[k])
    for k in range(n):
        log_density[k] = _log_density(shift[k], excess[k], a[k], b[k])
    for k in range(n):
        normal[k] = _normal_density(log_density[k])
    total, slope, bend = 0.0, 0.0, 0.0
    for k in range(n):
        log_slope = _log_slope(excess[k], a[k], b[k])
        below, _, density, _ = _by_saddlepoint(log_density[k], normal[k], log_slope, a[k], b[k])
        total += near[_SHARE, k] * below
        slope += near[_SHARE, k] * density
        bend += near[_SHARE, k] * density * log_slope
    return total, slope, bend


@kernel
def _quantile(
    parts: Floats,
    n: int,
    near: Floats,
    moments: tuple[float, float, float, float],
    probability: float,
    z: float,
) -> float:
    """Halley's method within a bracket, from Cornish and Fisher's quantile."""
    mean, sd, skewness, reach = moments
    skewness = min(max(skewness, -_MOST_SKEWNESS), _MOST_SKEWNESS)
    point = min(max(mean + sd * (z + skewness * (z * z - 1) / 6), -WIDEST), WIDEST)
    low = -WIDEST
    high = WIDEST
    tail = min(probability, 1 - probability)
    for _ in range(_MOST_STEPS):
        below, slope, bend = _distribution(parts, n, near, point)
        excess = below - probability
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
        sd = math.sqrt(spread + TINY)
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
                part = int(own - mean > _LOW_CUT * sd) + int(own - mean > _HIGH_CUT * sd)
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
    found = np.full((_FIELDS, rows.shape[1]), np.nan)
    parts = np.empty((PART_FIGURES, _PARTS))
    tail = (1 - level) / 2
    for row in range(rows.shape[1]):
        rate = rows[0, row]
        size = rows[1, row]
        count = rows[2, row]
        if np.isnan(rate):
            continue
        # Chances next to 1 have lost their digits, so the rarer outcome is the one counted.
        mirrored = is_beta and rate > 0.5
        parts[:] = 0
        if mirrored:
            mean = _merge(is_beta, weight[:, row], b[:, row], a[:, row], parts)
            rate = 1 - rate
        else:
            mean = _merge(is_beta, weight[:, row], a[:, row], b[:, row], parts)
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
