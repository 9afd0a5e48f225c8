"""Events beside those that were expected, and a record of both for all units by day."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, sums_by
from polars_neb._core.calendar import DAY, WEEK, YEAR, years_before
from polars_neb._core.calendar.dates import first_days, month_numbers
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.limits import LEAST_COMPLEMENT
from polars_neb._stages.rows import Times
from polars_neb._stages.saved import floats
from polars_neb._stages.time.calendar import Calendar

_MOST_YEARS = 8
_YEAR_PRIOR_EVENTS = 1.0
_LEAST_RATE = 1e-100


class Tally(NamedTuple):
    events: Floats
    expected: Floats
    size: Floats

    def shift(self, family: BorrowingFamily, prior_events: float) -> Floats:
        """Of the link, from the expected rate to the observed one; 0 with no size. For a Poisson:

        shift = log((events + prior events) / (expected + prior events))
        """
        size = np.maximum(self.size, 0)
        highest = family.on_means.ceiling - LEAST_COMPLEMENT
        expected = np.clip(self.expected / (size + TINY), _LEAST_RATE, highest)
        prior_size = prior_events / family.variance_function(expected)
        observed = (np.maximum(self.events, 0) + prior_size * expected) / (size + prior_size)
        shift = family.location(np.minimum(observed, highest)) - family.location(expected)
        return np.where(size > 0, shift, 0)


@dataclass(frozen=True)
class Years:
    """All units' events, beside what their recent averages expected."""

    #: A year back is rounded to so many days: 1 finds the same date, and 7 the same weekday.
    roundings: tuple[int, ...]
    #: The days by which a period may miss the day that is sought.
    tolerance: float
    days: Floats
    tally: Tally

    @staticmethod
    def started(calendar: Calendar, seasons: Collection[str]) -> "Years | None":
        """For a table that could show these seasons."""
        if "year" not in seasons:
            return None
        roundings = (1, WEEK // DAY) if "week" in seasons else (1,)
        tolerance = calendar.resolution * calendar.moment_length / DAY / 2
        return Years(roundings, tolerance, np.empty(0), Tally(*np.empty((3, 0))))

    def with_more(self, times: Times, tally: Tally) -> "Years":
        days, place = np.unique(np.append(self.days, _days(times)), return_inverse=True)
        sums = [sums_by(place, np.append(*both)) for both in zip(self.tally, tally, strict=True)]
        kept = days > days[-1] - _MOST_YEARS * YEAR / DAY - WEEK / DAY
        return replace(self, days=days[kept], tally=Tally(*(each[kept] for each in sums)))

    def shifts(self, family: BorrowingFamily, times: Times, months: int) -> list[Floats]:
        """For each rounding: how far the link was from the averages, at these times of year.

        `months` are those in a period, or 0.
        """
        days, place = np.unique(_days(times).astype(np.int64), return_inverse=True)
        years = np.arange(1, _MOST_YEARS + 1)[:, None]
        running = [np.append(0, np.cumsum(each)) for each in self.tally]
        shifts = []
        for rounding in self.roundings:
            sought = years_before(days, years, same_weekday=rounding > 1)
            first, stop = self.days.searchsorted(self._period_about(sought, months))
            earlier = Tally(*((each[stop] - each[first]).sum(axis=0) for each in running))
            shifts.append(earlier.shift(family, _YEAR_PRIOR_EVENTS)[place])
        return shifts

    def _period_about(self, days: Ints, months: int) -> Floats:
        """Where each day's starts, and where it stops."""
        if not months:
            return np.array([days - self.tolerance, days + self.tolerance])
        first = month_numbers(days) // months * months
        return as_floats([first_days(first), first_days(first + months)])

    def write(self) -> dict[str, Any]:
        return {
            "roundings": self.roundings,
            "tolerance": self.tolerance,
            "days": self.days,
            "tally": list(self.tally),
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "Years":
        tally = Tally(*floats(saved["tally"]))
        return Years(tuple(saved["roundings"]), saved["tolerance"], floats(saved["days"]), tally)


def _days(times: Times) -> Floats:
    assert times.local is not None
    return as_floats(times.local // DAY)
