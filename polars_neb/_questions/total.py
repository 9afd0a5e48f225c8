"""`total`: the mean and range of a sum of counts. By the law of total variance,

    Var Σ count = Σ E Var(count | rate) + Var Σ size × rate

and the delta method turns each deviation of a link into one of a count.
"""

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, offsets_of, sums_by
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.tails.predictive import predicted_counts
from polars_neb._mixtures import moves
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.mixtures import BELOW_ONE
from polars_neb._posterior.posterior import Posterior
from polars_neb._stages.rows import Rows, distinct_numbers, runs

#: The size, the mean and the variance of a sum, and the part of that variance which is shared by
#: units. Each adds up over independent rows.
MOMENTS = 4
# What units share is a lognormal factor, as in `sample`. Gauss-Hermite nodes stand for this share
# of its log's variance, and the components about them for the rest.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_BETWEEN_NODES = 0.95
_ROWS_AT_A_TIME = 131_072
# A smaller squared coefficient of variation is as good as none.
_LEAST_VARIANCE = 1e-18
# A rate whose square does not vanish.
_LEAST_RATE = 1e-75


def moments_by_key(estimator: Estimator, rows: Rows, group: Ints, key: Ints, n_keys: int) -> Floats:
    """Moments by keys, for rows as they were read. Batches of whole keys bound the memory."""
    batch_of_key = offsets_of(np.bincount(key, minlength=n_keys))[:-1] // _ROWS_AT_A_TIME
    moments = np.zeros((MOMENTS, n_keys))

    def fill(at: Ints) -> None:
        keys, own_key = distinct_numbers(key[at])
        posterior = Posterior.of(estimator, rows.of_whole_units(at))
        with arithmetic():
            moments[:, keys] = _moments(posterior, group[at], own_key, len(keys))

    in_parallel(fill, runs(batch_of_key[key]))
    return moments


def _moments(posterior: Posterior, group: Ints, key: Ints, n_keys: int) -> Floats:
    family, size, parts = posterior.family, posterior.rows.size, posterior.parts
    slope = family.variance_function(parts.rate)
    # Overdispersion grows with the square of the rate, whose mean is rate² × (1 + variance).
    inflation = posterior.inflation((parts.rate * (1 + parts.variance))[:, None])[:, 0]
    noise = size * family.mean_variance_function(parts.rate, slope**2 * parts.variance) * inflation
    repeats = posterior.rows.full_weight
    variance = sums_by(key, repeats * noise, n_keys)
    size = repeats * size
    own, shared = posterior.variances_of_sums(group, key, size * slope, n_keys)
    mean = sums_by(key, size * parts.rate, n_keys)
    return np.array([sums_by(key, size, n_keys), mean, variance + own + shared, shared])


@arithmetic()
def ranges(family: BorrowingFamily, moments: Floats, level: float) -> Floats:
    """Two ends by sums, from negative binomials or a beta-binomial with each sum's moments."""
    size, mean, variance, shared = moments
    one = family.as_one_count(size, mean, variance)
    rate = np.clip(one.rate, _LEAST_RATE, family.ceiling * BELOW_ONE)
    rate_variance = one.rate_variance + _LEAST_VARIANCE * rate**2
    weight = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
    # A probability is bounded, so it has no long tail to allow for.
    log_variance = np.log1p(shared / (mean**2 + TINY)) * (not family.sizing.caps_count)
    factor = np.exp(np.sqrt(_BETWEEN_NODES * log_variance)[:, None] * _NODES)
    factor /= (factor @ weight)[:, None]
    between = (factor - 1) ** 2 @ weight
    within = np.maximum(rate_variance - between * rate**2, _LEAST_VARIANCE * rate**2)
    within = (within / (1 + between))[:, None] * factor**2
    parts = moves.of_moments(family, weight, rate[:, None] * factor, within)
    mixture = parts.weight, parts.a, parts.b
    # No count is given, and the overdispersion is in the variance already.
    no_count = np.full(len(rate), -1.0)
    no_overdispersion = np.zeros(len(rate))
    rows = np.array([rate, one.size, no_count, no_overdispersion, no_overdispersion])
    ends = predicted_counts(family.sizing.caps_count, *mixture, rows, level)[1:3]
    return as_floats((one.certain + ends) * (mean > 0))
