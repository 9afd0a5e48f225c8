"""The error of a term's weights, when their prior variance v is not taken as known.

The most likely v of a weak effect is often 0, which would leave no error at all. So the squared
error is averaged over v's posterior, under a half-Cauchy prior on its root (Gelman, 2006). Where
weights are independent given v, each with an information I and a score u,

    log likelihood(v) = Σ (u² v / (1 + v I) - log(1 + v I)) / 2
    weight | v ~ Normal(u v / (1 + v I), v / (1 + v I))
"""

import numpy as np

from polars_neb._core.arrays import Floats, dot
from polars_neb._core.softmax import normalise_logs

# The prior sds that are tried, and the scale of their own prior, on the link scale.
_SDS = np.geomspace(1e-5, 10, 48)
_SCALE = 0.5
_VARIANCES = _SDS**2
_LOG_PRIOR = np.log(_SDS / (1 + (_SDS / _SCALE) ** 2))
# A less likely variance is left out of an average over many weights.
_NEGLIGIBLE = 1e-6


def _posterior(information: Floats, score: Floats) -> Floats:
    """Of the variances that are tried, along a last axis in place of the weights'."""
    logs = [
        np.sum(score**2 * v / (1 + v * information) - np.log1p(v * information), axis=-1) / 2
        for v in _VARIANCES
    ]
    return normalise_logs(np.stack(logs, axis=-1) + _LOG_PRIOR, axis=score.ndim - 1)[0]


def squared_errors(weights: Floats, variance: Floats, penalty: float) -> Floats:
    """Of independent weights, which have these posterior variances under this penalty."""
    information = np.maximum(1 / variance - penalty, 0)
    score = weights / variance * (information > 0)
    total = np.zeros(len(weights))
    for v, chance in zip(_VARIANCES, _posterior(information, score), strict=True):
        if chance > _NEGLIGIBLE:
            left = v / (1 + v * information)
            total += chance * (left + (score * left - weights) ** 2)
    return total


def added_covariance(weights: Floats, covariance: Floats, penalty: Floats, own: slice) -> Floats:
    """What one term's unknown penalty adds to the covariance of all weights, by fits.

    The term has the columns `own`. The other weights follow its own by their regression on them.
    """
    variance, vectors = np.linalg.eigh(covariance[:, own, own])
    variance = np.maximum(variance, np.finfo(float).eps * variance[:, -1:])
    rotated = dot(vectors.swapaxes(1, 2), weights[:, None, own])
    information = np.maximum(1 / variance - penalty[:, None], 0)
    score = rotated / variance * (information > 0)
    chance = _posterior(information, score)[:, :, None]

    # Fits by variances by weights.
    left = _VARIANCES[:, None] / (1 + _VARIANCES[:, None] * information[:, None])
    distance = score[:, None] * left - rotated[:, None]
    added = (chance * distance).swapaxes(1, 2) @ distance
    np.einsum("fii->fi", added)[:] += (chance * left).sum(axis=1) - variance
    slopes = covariance[:, :, own] @ vectors / variance[:, None]
    return np.asarray(slopes @ added @ slopes.swapaxes(1, 2))
