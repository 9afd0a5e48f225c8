"""`total` and `sample`: the distribution of several rows' counts together."""

from typing import Literal, TypeAlias

import numpy as np

from polars_neb._core.arrays import (
    Floats,
    Ints,
    Mask,
    distinct_numbers,
    offsets_of,
    runs,
    spans,
    sums_by,
)
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._families.base import BorrowingFamily
from polars_neb._families.quantiles import predicted_counts
from polars_neb._mixtures.prior import match_moments
from polars_neb._posterior.conditioning import BELOW_ONE
from polars_neb._posterior.posterior import Estimator, Posterior
from polars_neb._stages.base import Rows

# --------------------------------------------------------------------------------------------------
# `total`: the mean and range of a sum of counts. By the law of total variance,
#
#     Var Σ count = Σ E Var(count | rate) + Var Σ size × rate
#
# and the delta method turns each deviation of a link into one of a count.

#: A sum's size and expected count; the mean and variance of its draws; and the part of that
#: variance which is neither noise nor units' own rates. Each adds up over independent rows.
MOMENTS = 5
# That part is normal on the link scale, as in `sample`. Gauss-Hermite nodes stand for this share of
# its variance there, and the components about them for the rest.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_BETWEEN_NODES = 0.95
# One is enough for a rate, and a probability needs a few.
_CENTRING_STEPS = 3
# A smaller squared coefficient of variation is as good as none.
_LEAST_VARIANCE = 1e-18
# A rate whose square does not vanish.
_LEAST_RATE = 1e-75


def moments_by_key(estimator: Estimator, rows: Rows, group: Ints, key: Ints, n_keys: int) -> Floats:
    """Moments by keys, for rows as they were read. Batches of whole keys bound the memory."""
    batch_of_key = offsets_of(np.bincount(key, minlength=n_keys))[:-1] // ROWS_AT_A_TIME
    moments = np.zeros((MOMENTS, n_keys))

    def fill(at: Ints) -> None:
        keys, own_key = distinct_numbers(key[at])
        posterior = Posterior.of(estimator, rows.take_units(at))
        with arithmetic():
            moments[:, keys] = _moments(posterior, group[at], own_key, len(keys))

    in_parallel(fill, runs(batch_of_key[key]))
    return moments


def _moments(posterior: Posterior, group: Ints, key: Ints, n_keys: int) -> Floats:
    family, size, parts = posterior.family, posterior.rows.size, posterior.parts(group)
    slope = family.variance_function(parts.rate)
    # Overdispersion grows with the square of the rate, whose mean is rate² × (1 + variance).
    inflation = posterior.inflation(parts, (parts.rate * (1 + parts.variance))[:, None])[:, 0]
    noise = size * family.mean_variance_function(parts.rate, slope**2 * parts.variance) * inflation
    repeats = posterior.rows.full_weight
    variance = sums_by(key, repeats * noise, n_keys)
    size = repeats * size
    own, shared = posterior.variances_of_sums(parts, key, size * slope, n_keys)
    sums = (sums_by(key, size * each, n_keys) for each in (1, posterior.estimate, parts.rate))
    return np.array([*sums, variance + own + shared, shared])


@arithmetic()
def ranges(family: BorrowingFamily, moments: Floats, level: float) -> Floats:
    """Two ends by sums, from negative binomials or a beta-binomial with each sum's moments."""
    size, expected, mean, variance, shared = moments
    one = family.as_one_count(size, mean, variance)
    rate = np.clip(one.rate, _LEAST_RATE, family.ceiling * BELOW_ONE)
    rate_variance = one.rate_variance + _LEAST_VARIANCE * rate**2
    weight = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
    of_link = np.minimum(shared / one.size**2, rate_variance) / family.variance_function(rate) ** 2
    nodes = np.sqrt(_BETWEEN_NODES * np.log1p(of_link))[:, None] * _NODES
    means = family.shifted(rate[:, None], nodes)
    for _ in range(_CENTRING_STEPS):
        off_centre = family.location(means @ weight) - family.location(rate)
        means = family.shifted(means, -off_centre[:, None])
    between = (means - rate[:, None]) ** 2 @ weight
    within = np.maximum(rate_variance - between, _LEAST_VARIANCE * rate**2)
    squared_slopes = family.variance_function(means) ** 2
    within = (within / (squared_slopes @ weight))[:, None] * squared_slopes
    parts = match_moments(family, weight, means, within)
    mixture = parts.weight.T, parts.a.T, parts.b.T
    # No count is given, and the overdispersion is in the variance already.
    no_count = np.full(len(rate), -1.0)
    no_overdispersion = np.zeros(len(rate))
    rows = np.array([rate, one.size, no_count, no_overdispersion, no_overdispersion])
    ends = predicted_counts(family.sizing.caps_count, *mixture, rows, level)[:2]
    lower, upper = (one.certain + ends) * (mean > 0)
    # The halves that groups with no event or no failure are granted add up, and may not come.
    granted = np.trunc(mean - expected)
    lower = np.maximum(lower - np.maximum(granted, 0), 0)
    upper = np.minimum(upper - np.minimum(granted, 0), family.top(size))
    return np.array([lower, upper])


# --------------------------------------------------------------------------------------------------
# `sample`: joint draws of the rows' rates or counts.

Drawn: TypeAlias = Literal["count", "rate"]
# Values that are drawn at a time, which bounds the temporary arrays.
_VALUES_AT_A_TIME = 1 << 22
# Each block filters the rows again, which costs as much as several draws.
_LEAST_DRAWS = 10


@arithmetic()
def fill(
    draws: np.ndarray,
    at: Ints,
    posterior: Posterior,
    group: Ints,
    of: Drawn,
    generator: np.random.Generator,
) -> Mask:
    """Put the posterior's draws into rows `at` of `draws`. Gives which rows have an answer."""
    draw = posterior.draw_counts if of == "count" else posterior.draw_rates
    parts = posterior.parts(group)
    for block in spans(draws.shape[1], max(_VALUES_AT_A_TIME // len(at), _LEAST_DRAWS)):
        draws[at, block] = draw(parts, block.stop - block.start, generator)
    return ~np.isnan(parts.rate)
