"""Units' informative rows at the baseline, with like rows counted together where that is quick."""

from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, count_pairs, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Rows


@dataclass(frozen=True)
class Observations:
    #: By unit: how many units it stands for.
    weight: Floats
    unit: Ints
    count: Floats
    size: Floats
    #: The size as the user gave it.
    given_size: Floats
    #: How many rows each observation stands for.
    rows: Floats

    @staticmethod
    def of(family: BorrowingFamily, rows: Rows) -> "Observations":
        weight = rows.units.weight
        constant = rows.size.strides == rows.weight.strides == (0,)
        if constant and not rows.predictor and len(rows) and rows.size[0] > 0:
            cells = count_pairs(rows.units.number, rows.count, len(weight), 2 * len(rows))
            if cells:
                size = np.full(len(cells[0]), rows.size[0])
                return Observations(weight, cells[0], cells[1], size, size, cells[2])
        informative = rows.informative
        kept = slice(None) if informative.all() else informative
        columns = (*rows.at_baseline(family), rows.size, rows.weight)
        return Observations(
            weight, rows.units.number[kept].astype(np.intp), *(each[kept] for each in columns)
        )

    def sum(self, values: Floats) -> Floats:
        """Add up one value per row within each unit."""
        return sums_by(self.unit, values * self.rows, len(self.weight))

    def only(self, units: Mask) -> "Observations":
        if units.all():
            return self
        kept = np.flatnonzero(units[self.unit])
        number = np.cumsum(units) - 1
        columns = (each[kept] for each in (self.count, self.size, self.given_size, self.rows))
        return Observations(self.weight[units], number[self.unit[kept]], *columns)
