"""The part of log Γ that is left when its leading terms are taken out.

Marginal likelihoods are differences of log Γ values that reach 10^17 at the largest counts,
so `scipy.special.gammaln` leaves no correct digit in them. The families cancel the leading
terms by algebra and need only this remainder, which SciPy does not offer.
"""

import numpy as np

from polars_neb._arrays import Floats


def remainder(x: Floats) -> tuple[Floats, Floats]:
    """log Γ(x) - x log x + x - log √(2π), and its derivative, to about 1e-7."""
    # Stirling's series at x + 3, where it is accurate, then three steps down.
    inverse, at_one, at_two, at_three = 1 / x, 1 / (x + 1), 1 / (x + 2), 1 / (x + 3)
    square = at_three * at_three
    step = np.log1p(3 * inverse)
    value = np.log(inverse * at_one * at_two * np.sqrt(at_three) / (square * at_three))
    value += x * step - 3
    value += at_three * (1 / 12 + square * (-1 / 360 + square * (1 / 1400)))
    step -= inverse + at_one + at_two + 0.5 * at_three
    step -= square * (1 / 12 + square * (-1 / 120 + square * (1 / 280)))
    return value, step
