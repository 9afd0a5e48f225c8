"""Several scopes' series as one. A scope is a group or, with `pool`, the table.

A small scope's fit is all overhead, which a batch pays once. No figure is shared between scopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_neb._core.arrays import Floats, Ints, joined, offsets_of, segment_sums
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Times
from polars_neb._stages.time.series import Series


@dataclass(frozen=True)
class Batch:
    #: Numbered across the scopes. Each scope has its own calendar, so their times are not compared.
    series: Series
    #: By scope.
    n_series: Ints
    n_observations: Ints

    @staticmethod
    def of(scopes: Sequence[Series]) -> "Batch":
        n_series = np.array([each.n_series for each in scopes])
        n_observations = np.array([len(each) for each in scopes])
        first_number = np.repeat(offsets_of(n_series)[:-1], n_observations)
        series = Series(
            n_series=int(n_series.sum()),
            number=first_number + joined(each.number for each in scopes),
            times=Times(joined(each.times.instant for each in scopes)),
            count=joined(each.count for each in scopes),
            size=joined(each.size for each in scopes),
            offset=joined(each.offset for each in scopes),
            truncated=joined(each.truncated for each in scopes),
        )
        return Batch(series, n_series, n_observations)

    def __len__(self) -> int:
        return len(self.n_series)

    @cached_property
    def scope_of_series(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.n_series)

    def sum(self, values: Floats) -> Floats:
        """Add up one value per observation within each scope."""
        return segment_sums(values, self.n_observations)

    def sum_over_series(self, values: Floats) -> Floats:
        """Add up one value per series within each scope."""
        return segment_sums(values, self.n_series)

    def by_observation(self, values: Floats) -> Floats:
        """From one value per scope."""
        return np.repeat(values, self.n_observations)

    def overall_link(self, family: BorrowingFamily) -> Floats:
        """By observation: the link of its scope's raw rate."""
        link = family.link(self.sum(self.series.count), self.sum(self.series.size))
        return self.by_observation(link)

    def at_baseline(self, family: BorrowingFamily) -> tuple[Floats, Floats]:
        """Counts and sizes as they would be with no offset."""
        series = self.series
        rate = family.shifted(family.inverse_link(self.overall_link(family)), series.offset)
        return family.moved(series.count, series.size, -series.offset, rate)
