"""A term's penalty by empirical Bayes. Its marginal likelihood is greatest at the fixed point of

    (effective degrees of freedom + hyperprior) × v + v² / scale² = Σ β²,   v = 1 / penalty

The second term is a half-normal prior on the weights' sd. Without it, a covariate that separates a
few events from the other rows would get weights without bound.
"""

import numpy as np

from polars_neb._core.arrays import Floats

#: Of any one weight, on the link scale.
LONGEST_STEP = 1.5
#: A link sd of about 0.3.
FIRST_PENALTY = 10.0
# Of the half-normal prior, on the link scale.
_SCALE = 1.0
_FASTEST_RISE = 10
_LEAST_PENALTY = 1e-2
_MOST_PENALTY = 1e9
_LEAST_SQUARES = 1e-12


def better_penalty(
    penalty: Floats, effective_df: Floats, hyperprior: Floats | float, squares: Floats
) -> Floats:
    df = np.maximum(effective_df, 0) + hyperprior
    squares = squares + _LEAST_SQUARES
    aim = (df + np.sqrt(df**2 + 4 * squares / _SCALE**2)) / (2 * squares)
    return np.clip(np.minimum(aim, _FASTEST_RISE * penalty), _LEAST_PENALTY, _MOST_PENALTY)
