"""The gamma function's logarithm and its derivatives, by Stirling's series."""

import math

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.kernels import kernel

# ψ(x + 1) is within 0.15 of log(x + this) at 0, and ever closer beyond.
DIGAMMA_OFFSET = 0.54
# Stirling's series is within 1e-8 from here.
_LARGE = 7.0
# So many factors of this size do not overflow.
_LARGEST_FACTOR = 1e40


def log_gamma_moments(shape: Floats) -> tuple[Floats, Floats, Floats]:
    """Roughly the first three cumulants of a standard gamma variable's log: ψ, ψ′ and ψ″."""
    inverse = 1 / shape
    later = shape + DIGAMMA_OFFSET
    return np.log(later) - inverse, inverse**2 + 1 / later, -2 * inverse**3 - 1 / later**2


@kernel
def log_rising(x: float, steps: float) -> float:
    """log Γ(x + steps) - log Γ(x), as a product if that is short, or by Stirling's series."""
    if steps == 0:
        return 0.0
    if steps <= _LARGE and steps == math.floor(steps) and x < _LARGEST_FACTOR:
        product = x
        for step in range(1, int(steps)):
            product *= x + step
        return math.log(product)
    ratio = 1.0
    while x < _LARGE:
        ratio *= x / (x + steps)
        x += 1
    before = 1 / x
    after = 1 / (x + steps)
    series = (after - before) / 12 - (after**3 - before**3) / 360 + (after**5 - before**5) / 1260
    leading = (x + steps - 0.5) * math.log1p(steps * before) + steps * (math.log(x) - 1)
    return leading + series + (math.log(ratio) if ratio < 1 else 0.0)
