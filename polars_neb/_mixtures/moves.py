"""Moving a prior row by row: the few ways in which covariates and time act on one.

Each argument has an entry per row, and each result gives every row a prior of its own.
"""

import numpy as np

from polars_neb._core.arrays import TINY, Floats, broadcast
from polars_neb._core.softmax import normalise_logs
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.interface.borrowing import LEAST_STRENGTH_SHARE
from polars_neb._mixtures.prior import Prior

# Newton's steps for a tilt, the longest, and the most tilt.
_TILT_STEPS = 8
_TILT_STEP = 3
_MOST_TILT = 9
_LEAST_SLOPE = 1e-9
# A beta cannot be as wide as asked. It keeps this share of the strength that a gamma would.
_LEAST_KEPT = 0.2
# Sizes whose products neither overflow nor vanish.
_LEAST_SIZE = 1e-100
_MOST_SIZE = 1e90
_NOTHING = np.zeros(1)


def means(family: BorrowingFamily, prior: Prior) -> Floats:
    """Each component's mean rate."""
    return family.on_means.prior_mean(_NOTHING, prior.a, prior.b)


def mean_of(family: BorrowingFamily, prior: Prior) -> Floats:
    """Each row's mean rate."""
    return np.asarray((prior.weight * means(family, prior))[0].sum(axis=0))


def moments(family: BorrowingFamily, prior: Prior) -> tuple[Floats, Floats]:
    """The mean and variance of each row's rate."""
    each = means(family, prior)[0]
    weight = prior.weight[0]
    mean = (weight * each).sum(axis=0)
    within = family.on_means.variance(_NOTHING, _NOTHING, prior.a[0], prior.b[0])
    return mean, (weight * (within + (each - mean) ** 2)).sum(axis=0)


def _by_row(weight: Floats, a: Floats, b: Floats) -> Prior:
    return Prior(*broadcast(weight, a, b))


def shifted(family: BorrowingFamily, prior: Prior, offset: Floats) -> Prior:
    """Along the link scale."""
    return _by_row(
        prior.weight, *family.moved_shapes(prior.a, prior.b, offset, means(family, prior))
    )


def widened(family: BorrowingFamily, prior: Prior, variance: Floats | float) -> Prior:
    """By further noise of this variance on the link scale, which leaves the mean alone.

    For a gamma of shape a:  1 + 1 / new a = (1 + 1 / a) × (1 + variance).
    """
    if not np.any(variance):
        return prior
    trial = -family.variance_quadratic  # a beta's variance has its size + 1 as divisor
    size = family.size_of(prior.a, prior.b)
    information = family.variance_function(means(family, prior)) * (size + trial)
    kept = 1 / (1 + variance * (information + 1))
    factor = np.maximum(kept - trial * (1 - kept) / size, kept * _LEAST_KEPT)
    return _by_row(prior.weight, prior.a * factor, prior.b * factor)


def retained_share(
    family: BorrowingFamily, size: Floats, mean: Floats, variance: Floats | float
) -> Floats:
    """The share of its evidence that a unit keeps about a prior that was widened for it."""
    beyond_one_trial = np.maximum(size + family.variance_quadratic, 0)
    return 1 / (1 + variance * family.variance_function(mean) * beyond_one_trial)


def tilted(family: BorrowingFamily, prior: Prior, offset: Floats) -> Prior:
    """With its mean moved by reweighting the components. What that cannot reach is a shift.

    Exponential tilting: weight ∝ weight × exp(tilt × height), with the tilt by Newton's method.
    """
    each = means(family, prior)[0]
    mean = (prior.weight[0] * each).sum(axis=0)
    aim = family.location(mean) + offset
    logs = np.log(prior.weight[0] + TINY)
    # Bounded, so that a far component of next to no weight does not take it all.
    height = each / (each + mean)
    tilt = np.zeros(len(offset))
    for _ in range(_TILT_STEPS):
        weight = normalise_logs(logs + tilt * height, axis=0)[0]
        mean = (weight * each).sum(axis=0)
        left = aim - family.location(mean)
        slope = (weight * (each - mean) * height).sum(axis=0) / family.variance_function(mean)
        step = np.clip(left / (slope + _LEAST_SLOPE), -_TILT_STEP, _TILT_STEP)
        tilt = np.clip(tilt + step, -_MOST_TILT, _MOST_TILT)
    return shifted(family, _by_row(weight[None], prior.a, prior.b), left)


def of_moments(family: BorrowingFamily, weight: Floats, mean: Floats, variance: Floats) -> Prior:
    """The components that have these means and variances."""
    size = family.variance_function(mean) / (variance + TINY)
    size = np.clip(size + family.variance_quadratic, size * LEAST_STRENGTH_SHARE, _MOST_SIZE)
    size += _LEAST_SIZE
    shapes = family.posterior_shapes(mean * size, size, _NOTHING + TINY, _NOTHING + TINY)
    return _by_row(weight, *shapes)
