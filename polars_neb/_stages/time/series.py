"""Rows as series in order of time. A unit's rows at one time are one observation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    distinct_numbers,
    joined,
    offsets_of,
    segment_sums,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.calendar import distinct_in_order
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Rows, Times
from polars_neb._stages.time.calendar import Calendar


@dataclass(frozen=True)
class Series:
    """Arrays have an entry per observation, sorted by series and time."""

    n_series: int
    number: Ints
    times: Times
    count: Floats
    #: 0 where nothing was seen.
    size: Floats
    #: What is known to add to the link of the rate.
    offset: Floats
    #: By series: whether its first observation is only there because it has an event.
    truncated: Ints

    def __len__(self) -> int:
        return len(self.number)

    @staticmethod
    def of(
        family: BorrowingFamily, rows: Rows, calendar: Calendar | None
    ) -> tuple["Series", Ints, Ints]:
        """A series for each unit; each row's observation; and a row of each observation."""
        units, times = rows.units, rows.times
        moments = calendar.moments(times) if calendar else times.instant
        example, observation = distinct_in_order(units.number, moments)
        if rows.conditioning == "forecast":  # rows do not inform each other, so each stays apart
            example = np.argsort(observation, kind="stable")
            observation[example] = np.arange(len(example))
        repeats = rows.weight * (rows.informative & (rows.conditioning != "forecast"))
        count = sums_by(observation, repeats * rows.count, len(example))
        size = sums_by(observation, repeats * rows.size, len(example))
        offset = np.zeros(len(example))
        if rows.predictor:
            # The offset at which an observation expects as many events as its rows do.
            base = rows.predictor.base
            mass = repeats * rows.size + TINY**0.5
            expected = sums_by(observation, mass * family.shifted(base, rows.predictor.shift))
            offset = family.location(expected / sums_by(observation, mass))
            offset -= family.location(base[example])
        truncated = np.zeros(len(units), dtype=np.int64)
        if rows.truncated is not None:
            truncated[units.number[rows.truncated]] = 1
        number = units.number[example].astype(np.int64)
        return (
            Series(len(units), number, times.at(example), count, size, offset, truncated),
            observation,
            example,
        )

    @staticmethod
    def from_table(count: Floats, size: Floats, times: Times) -> "Series":
        """From counts and sizes as series by times."""
        number, time = np.indices(count.shape).reshape(2, -1)
        none = np.zeros(len(count), dtype=np.int64)
        offset = np.zeros(count.size)
        return Series(len(count), number, times.at(time), count.ravel(), size.ravel(), offset, none)

    @staticmethod
    def unobserved(n_series: int, number: Ints, times: Times) -> "Series":
        nothing = np.zeros(len(number))
        return Series(
            n_series, number, times, nothing, nothing, nothing, np.zeros(n_series, dtype=np.int64)
        )

    def at(self, kept: Ints | np.typing.NDArray[np.bool_]) -> "Series":
        """Some observations, of series that keep their numbers."""
        return replace(
            self,
            number=self.number[kept],
            times=self.times.at(kept),
            count=self.count[kept],
            size=self.size[kept],
            offset=self.offset[kept],
        )

    def with_more_offset(self, shift: Floats) -> "Series":
        return replace(self, offset=self.offset + shift)

    def without_truncated(self) -> "Series":
        """A first count that is only there for its event would raise its period's level."""
        if not self.truncated.any():
            return self
        kept = np.ones(len(self))
        kept[self.starts[:-1][(self.truncated > 0) & (np.diff(self.starts) > 0)]] = 0
        return replace(self, count=self.count * kept, size=self.size * kept)

    def renumbered(self) -> tuple[Ints, "Series"]:
        """The series that have any observation, and the observations with only those."""
        kept, number = distinct_numbers(self.number)
        return kept, replace(
            self, n_series=len(kept), number=number, truncated=self.truncated[kept]
        )

    @cached_property
    def starts(self) -> Ints:
        return offsets_of(np.bincount(self.number, minlength=self.n_series))

    def sum(self, values: Floats) -> Floats:
        """Add up one value per observation within each series."""
        return sums_by(self.number, values, self.n_series)

    @cached_property
    def lengths(self) -> Floats:
        return self.sum(as_floats(self.size > 0))


# --------------------------------------------------------------------------------------------------
# Several scopes' series as one. A scope is a group or, with `pool`, the table.
#
# A small scope's fit is all overhead, which a batch pays once. No figure is shared between scopes.


@dataclass(frozen=True)
class SeriesBatch:
    #: Numbered across the scopes. Each scope has its own calendar, so their times are not compared.
    series: Series
    #: By scope.
    n_series: Ints
    n_observations: Ints

    @staticmethod
    def of(scopes: Sequence[Series]) -> "SeriesBatch":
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
        return SeriesBatch(series, n_series, n_observations)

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
