"""Counts that can only be mistakes, such as a barcode typed as a quantity.

One of them would decide the overdispersion, the effects and what units share over time. So those
are fitted without it, although its own row is still answered.
"""

import numpy as np

from polars_neb._core.arrays import Floats, as_floats, sums_by
from polars_neb._stages.rows import Rows

# Up to so many counts are gross errors if they are this many times all others, and this large.
_MOST_GROSS_ROWS = 3
_GROSS_FACTOR = 10
_LEAST_GROSS_COUNT = 100


def without_gross_errors(rows: Rows, pool: bool) -> Floats:
    """Counts, of which a few far above all others in their scope are lowered to the next highest.

    A scope is a group or, with `pool`, the table. A count that its size explains is kept, and so
    are counts that are not outnumbered by the others.
    """
    scope = rows.group * (not pool)
    count = as_floats(rows.count)

    def highest(values: Floats) -> Floats:
        by_scope = np.zeros(rows.n_groups)
        np.maximum.at(by_scope, scope, values)
        return by_scope[scope]

    is_high = count > np.maximum(highest(count) / _GROSS_FACTOR, _LEAST_GROSS_COUNT)
    n_high, n_others = sums_by(scope, is_high), sums_by(scope, ~is_high)
    is_high &= ((n_high <= _MOST_GROSS_ROWS) & (n_high < n_others))[scope]
    if not is_high.any():
        return count
    others = count * ~is_high
    bound = np.maximum(highest(others), highest(others / rows.size) * rows.size)
    return np.where(is_high & (count > _GROSS_FACTOR * (bound + 1)), bound, count)
