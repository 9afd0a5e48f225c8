"""W, the Fisher information of rows about their linear predictors.

It is diagonal, unless a unit has several rows. Those share the unit's random level, so they say
less about a change in all of them than about one against the others:

    (W x)_row = within × (x_row - the unit's mean of x) + between × the unit's mean of x
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, spans
from polars_neb._core.kernels import kernel

# So that a design is never copied whole.
_ROWS_AT_A_TIME = 4096


class Information(NamedTuple):
    """Arrays have an entry per row. A unit's rows are consecutive."""

    between: Floats
    #: Only if units have several rows. `share` is the row's weight in its unit's mean.
    within: Floats | None = None
    share: Floats | None = None
    unit: Ints | None = None

    def at(self, rows: slice) -> "Information":
        return Information._make(None if each is None else each[rows] for each in self)

    @property
    def of_each_row(self) -> Floats:
        """What a row says of a change in it alone."""
        return self.between if self.within is None else np.maximum(self.between, self.within)

    def times(self, columns: Floats) -> Floats:
        """W X, for X as rows by columns."""
        if self.within is None or self.share is None or self.unit is None:
            return self.between[:, None] * columns
        return _within_units(self.between, self.within, self.share, self.unit, columns)

    def products(self, columns: Floats) -> Floats:
        """XᵀWX by fits, for X as fits by rows by columns."""
        if self.within is None:
            return gram(columns, self.between.reshape(columns.shape[:2]))
        weighted = self.times(columns.reshape(-1, columns.shape[2]))
        return columns.swapaxes(1, 2) @ weighted.reshape(columns.shape)


def gram(columns: Floats, weight: Floats) -> Floats:
    """XᵀWX by fits, for a diagonal W that is not negative, given as fits by rows."""
    fits, rows, width = columns.shape
    total = np.zeros((fits, width, width))
    for at in spans(rows, _ROWS_AT_A_TIME):
        rooted = columns[:, at] * np.sqrt(weight[:, at, None])
        total += rooted.swapaxes(1, 2) @ rooted
    return total


@kernel
def _within_units(
    between: Floats, within: Floats, share: Floats, unit: Ints, columns: Floats
) -> Floats:
    rows, width = columns.shape
    product = np.empty((rows, width))
    mean = np.empty(width)
    first = 0
    for stop in range(1, rows + 1):
        if stop < rows and unit[stop] == unit[first]:
            continue
        for j in range(width):
            mean[j] = 0
        for row in range(first, stop):
            for j in range(width):
                mean[j] += share[row] * columns[row, j]
        for row in range(first, stop):
            for j in range(width):
                product[row, j] = within[row] * (columns[row, j] - mean[j]) + between[row] * mean[j]
        first = stop
    return product
