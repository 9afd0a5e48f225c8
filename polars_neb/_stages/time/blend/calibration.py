"""The link variance that replayed forecasts lacked, for their 90% ranges to hold 90% of the counts.

This is conformal calibration, which only ever widens. A count's range is taken to be a gamma's.
With c its squared coefficient of variation, Wilson and Hilferty's approximation has its ends at

    (count / mean)^(1/3) = 1 - σ² ± z σ,  σ² = c / 9
"""

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.time.series import Series

_LEVEL = 0.9
_Z = 1.645
# More would add little to a range's upper end.
_MOST_ADDED = 1.0


def missing_variances(
    family: BorrowingFamily, targets: Series, rate: Floats, variance: Floats, linear: float
) -> Floats:
    """By forecast: what its link's `variance` lacks for its range to reach its count."""
    count = targets.count
    if family.sizing.caps_count:  # the rarer outcome is the nearer to a gamma
        count = np.where(rate > 0.5, targets.size - count, count)
        rate = np.minimum(rate, 1 - rate)
    mean = targets.size * rate
    # Ranges end on whole numbers, so a count is reached from half an event away.
    nearest = np.clip(mean, count - 0.5, count + 0.5)
    excess = np.cbrt(nearest / mean) - 1
    sigma = np.abs(_Z - np.sqrt(np.maximum(_Z**2 - 4 * excess, 0))) / 2
    complement = family.variance_function(rate) / rate
    noise = (1 + linear) * complement / mean
    return as_floats((9 * sigma**2 - noise) / complement**2 - variance)


def added_variance(missing: Floats) -> float:
    return float(np.clip(np.quantile(missing, _LEVEL), 0, _MOST_ADDED)) if len(missing) else 0.0


def missing_correlation(
    cell: Ints, residual: Floats, common_sd: Floats, lasting_sd: Floats
) -> float:
    """Between the lasting deviations of units that were forecast together, as a `cell` is.

    By moments, over the pairs in a cell, with all three in events:

        E[residual × residual] = common_sd × common_sd + correlation × lasting_sd × lasting_sd
    """

    def products(values: Floats) -> float:
        return float(np.sum(sums_by(cell, values) ** 2 - sums_by(cell, values**2)))

    unexplained = products(residual) - products(common_sd)
    possible = products(lasting_sd)
    return float(np.clip(unexplained / possible, 0, 1)) if possible > 0 else 0.0
