"""Time divided into periods, as by Polars' `dt.truncate`, but with whole weeks from a Monday.

A period of a day or more is a stretch of the local calendar, and is known by its start on the local
clock. A shorter one begins whenever the clock shows its start or jumps over it, so an hour that
comes twice is two periods. It is known by the instant of its start.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._core.calendar.dates import (
    DAY,
    FIRST_MONDAY,
    MONTH,
    WEEK,
    day_numbers,
    first_days,
    month_numbers,
)
from polars_neb._core.calendar.zones import Zone

# A number that rounding has left just short of a period's start is in that period.
_ROUNDING = 1e-9
# So is one that is this many units in its last place short.
_ULPS = 2
#: But never by more than this share of a period.
MOST_ROUNDING = 0.25


@dataclass(frozen=True)
class Periods:
    #: In the units of the times, or else in months. The other is 0.
    width: float
    months: int = 0
    #: Whether starts are on the local clock, and not instants.
    on_local_clock: bool = False
    #: Without one, the clocks are taken never to change between two periods.
    zone: Zone | None = None

    @property
    def length(self) -> float:
        """On average."""
        return self.width or self.months * MONTH

    @cached_property
    def _numbering(self) -> "_Numbering | None":
        if self.zone is None or self.on_local_clock:
            return None
        return _Numbering.of(self.zone, int(self.width))

    def start(self, instant: Floats, local: Floats | None) -> Floats:
        """Of each time's period. `local` is the same time on the local clock, for a date."""
        if local is None:
            periods = instant / self.width
            # Only a fractional width rounds the quotient's whole part, as with epoch seconds.
            error = _ULPS * np.spacing(np.abs(periods)) if self.width % 1 else 0
            slack = np.clip(error, _ROUNDING, MOST_ROUNDING)
            return as_floats(np.floor(periods + slack) * self.width)
        if self.months:
            return _month_starts(_months(local) // self.months * self.months)
        if self._numbering:
            return self._numbering.starts(self._numbering.numbers(instant))
        into_period = (local - FIRST_MONDAY * (self.width % WEEK == 0)) % self.width
        return as_floats((local if self.on_local_clock else instant) - into_period)

    def between(self, first: float, starts: Floats) -> Ints:
        """How many periods after `first` each of these is."""
        if self.months:
            return (_months(starts) - _months(first)) // self.months
        if self._numbering:
            return self._numbering.numbers(starts) - self._numbering.numbers(first)
        return np.round((starts - first) / self.width).astype(np.int64)

    def after(self, first: float, periods: Ints) -> Floats:
        """The inverse of `between`."""
        if self.months:
            return _month_starts(_months(first) + periods * self.months)
        if self._numbering:
            return self._numbering.starts(self._numbering.numbers(first) + periods)
        if self.width % 1:  # as in `start`, so that a period's start is always rounded alike
            return as_floats((round(first / self.width) + periods) * self.width)
        return first + periods * self.width

    def from_to(self, first: float, last: float) -> Floats:
        """The starts of these two periods, and of those between."""
        return self.after(first, np.arange(int(self.between(first, np.array(last))) + 1))


def _months(local: Floats | float) -> Ints:
    return month_numbers(day_numbers(as_floats(local)))


def _month_starts(months: Ints) -> Floats:
    return as_floats(first_days(months)) * DAY


class _Numbering(NamedTuple):
    """Periods shorter than a day, counted on through a zone's changes. Between two changes:

    number = (instant + offset) // width + correction
    """

    zone: Zone
    width: int
    #: Before the first change, and after each.
    corrections: Ints
    #: By change: the first period that does not start before it.
    firsts: Ints

    @staticmethod
    def of(zone: Zone, width: int) -> "_Numbering":
        before = (zone.changes - 1 + zone.offsets[:-1]) // width
        after, into_period = np.divmod(zone.changes + zone.offsets[1:], width)
        starts_a_period = (into_period == 0) | (after > before)
        corrections = np.append(0, np.cumsum(before + starts_a_period - after))
        return _Numbering(zone, width, corrections, before + corrections[:-1] + 1)

    def numbers(self, instants: Floats | float) -> Ints:
        whole = np.asarray(instants).astype(np.int64)
        changed = self.zone.changes.searchsorted(whole, "right")
        on_the_clock = (whole + self.zone.offsets[changed]) // self.width
        return np.asarray(on_the_clock + self.corrections[changed])

    def starts(self, numbers: Ints) -> Floats:
        changed = self.firsts.searchsorted(numbers, "right")
        shown = (numbers - self.corrections[changed]) * self.width - self.zone.offsets[changed]
        last_change = np.append(-np.inf, self.zone.changes)[changed]
        return as_floats(np.maximum(shown, last_change))
