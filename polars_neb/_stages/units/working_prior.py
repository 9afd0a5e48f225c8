"""The working prior: one gamma or beta by moments, for the stages that come before the real one."""

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, broadcast, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.one_count import working_estimates

# A unit this far above the usual log rate is left out.
_FAR_ABOVE = 3.5
# On the link scale.
_LEAST_VARIANCE = 1e-9
_MOST_VARIANCE = 3.0
_SWEEPS = 3
# For a group with no data: a rate that either family allows, and a wide spread.
_UNKNOWN_MEAN = 0.5
_UNKNOWN_VARIANCE = 1.0


def working_prior(
    family: BorrowingFamily, count: Floats, size: Floats, units: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """Each group's mean rate and link variance, by weighted moments, as in Bühlmann-Straub:

    E[(count - size × mean)² / information - 1] = variance × information
    """

    def total(values: Floats) -> Floats:
        return sums_by(group, values * units, n_groups)

    units = units * (size > 0)
    count = np.where(size > 0, count, 0)
    size = np.where(size > 0, size, 1)

    weight = has_events = as_floats(count > 0)
    log_rate = np.log(count / size + (1 - has_events))
    for _ in range(_SWEEPS):
        usual_log_rate = total(weight * log_rate) / total(weight)
        weight = has_events * (log_rate < usual_log_rate[group] + _FAR_ABOVE)
    weight = is_usual = np.maximum(weight, 1 - has_events)

    for _ in range(_SWEEPS):
        mean = family.inverse_link(family.link(total(weight * count), total(weight * size)))
        information = size * family.variance_function(mean[group])
        excess = (count - size * mean[group]) ** 2 / information - 1
        precision = weight**2 * information
        slope = total(precision * information)
        # At least a standard error, which keeps the prior from a point.
        variance = np.maximum(total(precision * excess), np.sqrt(slope) + TINY) / slope
        variance = np.clip(variance, _LEAST_VARIANCE, _MOST_VARIANCE)
        weight = is_usual / (1 + variance[group] * information)
    known = np.isfinite(mean * variance)
    return np.where(known, mean, _UNKNOWN_MEAN), np.where(known, variance, _UNKNOWN_VARIANCE)


def working_posterior(
    family: BorrowingFamily, mean: Floats, variance: Floats, count: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """Each unit's posterior mean rate, and the size behind it. See `working_estimate`."""
    columns = broadcast(mean, variance, count, size)
    rate, strength = working_estimates(family.sizing.caps_count, *columns)
    return rate, strength
