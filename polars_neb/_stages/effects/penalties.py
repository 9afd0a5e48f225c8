"""A term's penalty by empirical Bayes. Its marginal likelihood is greatest at the fixed point of

penalty = (effective degrees of freedom + hyperprior) / Σ β²
"""

import numpy as np

from polars_neb._core.arrays import Floats

#: Of any one weight, on the link scale.
LONGEST_STEP = 1.5
#: A link sd of about 0.3.
FIRST_PENALTY = 10.0
_FASTEST_RISE = 10
_LEAST_PENALTY = 1e-2
_MOST_PENALTY = 1e9
_LEAST_SQUARES = 1e-12


def better_penalty(
    penalty: Floats, effective_df: Floats, hyperprior: Floats | float, squares: Floats
) -> Floats:
    aim = (np.maximum(effective_df, 0) + hyperprior) / (squares + _LEAST_SQUARES)
    return np.clip(np.minimum(aim, _FASTEST_RISE * penalty), _LEAST_PENALTY, _MOST_PENALTY)
