"""The beta distribution function, on the scale of the log odds and measured from the mode."""

import math

from polars_neb._core.kernels import kernel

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
