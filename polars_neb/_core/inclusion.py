"""Whether the data show that a term of the model is there at all.

A variance that may be zero has a score test, and the one ramp here turns its z score into a weight.
A block of regression weights has a Bayes factor.
"""

import numpy as np
from numpy.typing import ArrayLike

from polars_neb._core.arrays import TINY, Floats, as_floats

# The z scores at which terms are half included. One is higher where a term is tested many times in
# a fit, for each covariate or key, or where a false finding costs more than a miss.
OVERDISPERSION = 2.25
UNDERDISPERSION = 3.5
DRIFT = 2.25
COMMON_COMPONENT = 3.5
RANDOM_SLOPES = 3.5
# From no weight to full weight, in z scores.
_RAMP = 1.5
#: For a term that is slow to fit, so that weak evidence seldom costs a fit.
SHORT_RAMP = 1.0


def inclusion_weight(z_score: ArrayLike, threshold: float, ramp: float = _RAMP) -> Floats:
    """From 0 to 1. A variance is multiplied by it, so that it does not jump at the threshold."""
    return np.clip(0.5 + (as_floats(z_score) - threshold) / ramp, 0, 1)


def is_included(z_score: ArrayLike, threshold: float) -> np.typing.NDArray[np.bool_]:
    """For a term that is too slow to fit on weak evidence, and that shrinks itself once fitted."""
    return inclusion_weight(z_score, threshold) > 0.5


class BlockEvidence:
    """What rows say of a block of weights, each of which is normal about 0.

    Shapes: `information` is weights by weights, and `score` is by weights. Either may have axes
    before those, for several blocks at once. `squared_scores` adds up the squares of the rows' own.
    """

    def __init__(self, information: Floats, score: Floats, squared_scores: Floats) -> None:
        values, vectors = np.linalg.eigh(information)
        self._values = np.maximum(values, 0)
        self._scores = (score[..., None, :] @ vectors)[..., 0, :]
        #: Scores that vary more than their information allows for are discounted by this factor.
        self.excess = np.maximum(squared_scores / (self._values.sum(axis=-1) + TINY), 1)

    def log_bayes_factors(self, variances: Floats) -> Floats:
        """Against zero, by prior variances v. An eigenvalue I with the score u adds

        (u² v / (1 + v I) - log(1 + v I)) / 2
        """
        excess = self.excess[..., None, None]
        signal = variances[:, None] * self._values[..., None, :] / excess
        fit = (self._scores[..., None, :] / excess) ** 2 * variances[:, None] / (1 + signal)
        return as_floats((fit - np.log1p(signal)).sum(axis=-1) / 2)
