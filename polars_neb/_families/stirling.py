"""The part of log Γ that is left when its leading terms are taken out.

Marginal likelihoods are differences of log Γ values that reach 10^17 at the largest counts,
so `scipy.special.gammaln` leaves no correct digit in them. The families cancel the leading
terms by algebra and need only this remainder, which SciPy does not offer.
"""

import numpy as np

from polars_neb._core.arrays import Floats, log1p

# Stirling's correction at x + 1, in odd powers of 1 / (x + 1). His own coefficients diverge near
# x = 0, so all but the first are a least squares fit over x > 0.
_SERIES = (1 / 12, -2.7547736e-03, 6.3232192e-04, -1.5037197e-04)
_SLOPE_SERIES = tuple((2 * power + 1) * term for power, term in enumerate(_SERIES))


def remainder(x: Floats, with_slope: bool) -> tuple[Floats, Floats]:
    """log Γ(x) - x log x + x - log √(2π) + 1, to about 2e-6, and its derivative.

    Without `with_slope` the second result is meaningless. This is the innermost loop of every
    fit, which is why it works in place.
    """
    inverse, shifted = 1 / x, x + 1
    np.reciprocal(shifted, out=shifted)
    square, slope = shifted * shifted, log1p(inverse)
    value = _polynomial(_SERIES, square)
    value *= shifted
    scratch = x + 0.5
    scratch *= slope
    value += scratch
    np.log(inverse, out=scratch)
    scratch *= 0.5
    value += scratch
    if with_slope:
        slope -= inverse
        shifted *= 0.5
        slope -= shifted
        square *= _polynomial(_SLOPE_SERIES, square)
        slope -= square
    return value, slope


def _polynomial(terms: tuple[float, ...], x: Floats) -> Floats:
    total = x * terms[-1]
    for term in terms[-2:0:-1]:
        total += term
        total *= x
    total += terms[0]
    return total


def log_peak(shape: Floats) -> Floats:
    """The log density of a gamma variable's log, at its mode."""
    return np.asarray(1 - np.log(2 * np.pi) / 2 - remainder(shape, with_slope=False)[0])


def log_gamma_moments(shape: Floats) -> tuple[Floats, Floats, Floats]:
    """Roughly the first three cumulants of a standard gamma variable's log."""
    inverse, later = 1 / shape, shape + 0.54
    return np.log(later) - inverse, inverse**2 + 1 / later, -2 * inverse**3 - 1 / later**2
