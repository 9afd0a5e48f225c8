"""A table's calendar: its periods, its usual step, its seasons, and when its next rows are due."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, median
from polars_neb._core.calendar import (
    DAY,
    DAYS_A_WEEK,
    FIRST_MONDAY,
    HOUR,
    MINUTE,
    MONTH,
    MONTHS_A_YEAR,
    SEASON_LENGTHS,
    WEEK,
    Periods,
    Timetable,
    Zone,
    can_show_season,
    day_numbers,
    month_numbers,
    months_apart,
)
from polars_neb._stages.base import Times

#: Evenly spaced numbers are tried for cycles of so many steps.
_CYCLES = (4, 7, 12, 24, 52, 168)
# A season must have come round this often, or one surge could be mistaken for it.
_LEAST_CYCLES = 1.9
_MOST_SLOTS_A_DAY = 48
_HOURS_A_DAY = 24
_WEEKS_A_YEAR = 52
# How far from a whole number of steps two evenly spaced times may be.
_UNEVENNESS = 0.01
# Rows are one to a period if their usual gap is within this share of it, and if at most this share
# of them fall in the period of the row before.
_LOOSENESS = 0.25
_MOST_REPEATS = 0.01
# Series take turns if they have rows at two times running this much less often than by chance.
_SELDOM = 0.1
_ROUND_WIDTHS = (
    *(1000 * 10**power for power in range(5)),
    *(minutes * MINUTE for minutes in (1, 5, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 6, 12)),
    DAY,
    WEEK,
)


class Season(NamedTuple):
    #: "day", "week", "year", or a number of steps.
    name: str
    slots: int
    #: In the calendar's moments.
    length: float


@dataclass(frozen=True)
class Calendar:
    """A moment is a time as the filter sees it: the start of its period, if it has one.

    Periods of months differ in length, so their moments are their numbers.
    """

    #: The months in a period, or 0 if periods are not months.
    months: int
    #: In moments: the usual gap between a series' observations.
    step: float
    #: In moments: the usual gap between the table's times, and its first.
    resolution: float
    origin: float
    #: An hour, day or week, if series have one row in each at no fixed time. Otherwise 0.
    period: float = 0.0
    #: Whether series have times of their own, and not the table's.
    is_staggered: bool = False
    #: None if nothing is known but the step.
    timetable: Timetable | None = None

    @staticmethod
    def of(times: Times, series: Ints) -> "Calendar":
        """From distinct observations, sorted by series and time."""
        follows = np.diff(series) == 0
        months = 0 if times.local is None else months_apart(times.local, follows)
        period = 0.0 if times.local is None else _loosely_stamped_period(times, follows)
        moments = Calendar(months, 1, 1, 0, period).moments(times)
        distinct, example, place = np.unique(moments, return_index=True, return_inverse=True)
        if len(distinct) < 2:
            unknown = DAY if times.local is not None and not months else 1
            return Calendar(months, unknown, unknown, float(distinct.sum()), period)
        resolution = median(np.diff(distinct))
        gaps = np.diff(moments)[follows]
        step = max(median(gaps), resolution) if len(gaps) else resolution
        is_staggered = step > resolution and _take_turns(place, follows)
        found = Calendar(months, step, resolution, float(distinct[0]), period, is_staggered)
        return replace(found, timetable=found._timetable_of(times, example))

    def _timetable_of(self, times: Times, example: Ints) -> Timetable | None:
        """`example` has an observation at each distinct moment, in order."""
        if self.months and times.local is not None:
            periods = round(self.step if self.is_staggered else self.resolution)
            return Timetable.from_months(times.local, self.months * periods)
        if self.is_staggered:
            return None
        instant, local = self.binned(times.at(example), self.period)
        if local is None:
            return Timetable.from_numbers(instant)
        found = Timetable.from_dates(instant, local)
        return replace(found, phase=None) if self.period else found

    def _due(self, times: Times) -> Timetable:
        if self.timetable:
            return self.timetable
        if self.months:
            return Timetable(0, self.months * round(self.step), on_local_clock=True)
        return Timetable.from_step(self.step, is_date=times.local is not None)

    def after(self, last: Times, n: int, zone: Zone | None = None) -> Times:
        """The table's next n times after one. Without a `zone`, the clocks stay as they are."""
        instant = last.instant.item()
        if last.local is None:
            return Times(instant + np.arange(1, n + 1) * self._due(last).tick)
        zone = zone or Zone.fixed(last.local.item() - instant)
        instants = self._due(last).after(instant, n, zone)
        return Times(instants, zone.local(instants))

    def period_numbers(self, times: Times) -> Ints:
        """From 0, among the periods that these times are in. Each has about one row of a series."""
        moments = self.moments(times)
        if self.is_staggered and not self.months:
            due = self._due(times)
            moments = times.local if due.on_local_clock and times.local is not None else moments
            moments = Periods(due.tick).start(moments - _quiet_phase(moments, due.tick), None)
        return np.unique(moments, return_inverse=True)[1]

    @property
    def has_periods(self) -> bool:
        """Whether a moment may differ from its time."""
        return bool(self.months or self.period)

    def moments(self, times: Times) -> Floats:
        if self.months and times.local is not None:
            return as_floats(month_numbers(day_numbers(times.local)) // self.months)
        return self.binned(times, self.period).instant

    def steps(self, times: Times) -> Floats:
        """Since the table's first time."""
        return (self.moments(times) - self.origin) / self.step

    def candidates(self, times: Times) -> list[Season]:
        """The seasons that these times could show, shortest first."""
        moments = np.unique(self.moments(times))
        resolution = self.resolution
        if times.local is None:
            steps = (moments - self.origin) / resolution
            even = bool(np.abs(steps - np.round(steps)).max(initial=0) < _UNEVENNESS)
            found = [
                Season(f"{cycle} steps", cycle, cycle * resolution) for cycle in _CYCLES
            ] * even
        elif self.months:
            found = [Season("year", MONTHS_A_YEAR // self.months, MONTHS_A_YEAR / self.months)]
        else:
            a_day = round(DAY / resolution)
            a_day = a_day if a_day <= _MOST_SLOTS_A_DAY else _HOURS_A_DAY
            a_week = DAYS_A_WEEK * min(max(a_day, 1), _HOURS_A_DAY)
            slots = {"day": a_day, "week": a_week, "year": _WEEKS_A_YEAR}
            found = [Season(name, slots[name], length) for name, length in SEASON_LENGTHS.items()]
        span = np.ptp(moments) + resolution if len(moments) else 0
        return [
            each for each in found if can_show_season(each.length, resolution, span, _LEAST_CYCLES)
        ]

    def slot(self, season: Season, times: Times) -> Ints:
        if times.local is None or self.months:
            steps = (self.moments(times) - self.origin) / (season.length / season.slots)
            return np.asarray(np.round(steps) % season.slots, np.int64)
        local = self.binned(times, self.period).local
        assert local is not None
        if season.name == "year":
            days = (local // DAY).astype("datetime64[D]")
            weeks = (days - days.astype("datetime64[Y]")).astype(np.int64) // DAYS_A_WEEK
            return np.asarray(np.minimum(weeks, season.slots - 1))
        since_monday = (local - FIRST_MONDAY) % season.length
        return np.asarray(since_monday * season.slots // season.length, np.int64)

    def round_width(self, least: float, is_date: bool) -> float:
        """A width for bins of time that is at least this, and that the calendar's days end on."""
        if is_date and not self.months:
            longer = (width for width in _ROUND_WIDTHS if width >= least)
            return float(next(longer, np.ceil(least / WEEK) * WEEK))
        return float(self.resolution * np.ceil(least / self.resolution))

    def binned(self, times: Times, width: float) -> Times:
        """The start of each time's bin. A width of 0 leaves times as they are."""
        if not width or self.months:
            return times
        if times.local is None:
            bins = np.floor((times.instant - self.origin) / width + _UNEVENNESS**3)
            return Times(self.origin + bins * width)
        return _truncated(times, width)

    @property
    def moment_length(self) -> float:
        """In the units of the times."""
        return self.months * MONTH if self.months else 1.0


def _truncated(times: Times, width: float) -> Times:
    """Bins of over an hour are on the local clock, so that they stay even when it changes."""
    assert times.local is not None
    local = Periods(width, on_local_clock=True).start(times.instant, times.local)
    return Times(local if width > HOUR else times.instant - (times.local - local), local)


def _loosely_stamped_period(times: Times, follows: Mask) -> float:
    """An hour, day or week, if series have one row in each, but not all at one time; or else 0."""
    gaps = np.diff(times.instant)[follows]
    usual_gap = median(gaps) if len(gaps) else 0
    for period in (HOUR, DAY, WEEK):
        if abs(usual_gap / period - 1) > _LOOSENESS:
            continue
        starts = _truncated(times, period).instant
        repeats = np.mean(np.diff(starts)[follows] == 0)
        if repeats <= _MOST_REPEATS and len(np.unique(times.instant)) > len(np.unique(starts)):
            return float(period)
    return 0.0


def _take_turns(place: Ints, follows: Mask) -> bool:
    """Whether series keep times of their own. `place` is each observation's among the table's."""
    n_series = np.count_nonzero(~follows) + 1
    rows_at_a_time = len(place) / (place.max() + 1)
    if rows_at_a_time < min(2, n_series / 2):  # most times are one series' alone
        return True
    running = np.mean(np.diff(place)[follows] == 1)
    return bool(running < _SELDOM * rows_at_a_time / n_series)


def _quiet_phase(moments: Floats, width: float) -> float:
    """Where in a bin to start it: at 0, unless that would part times that come together."""
    phases = np.unique(moments % width)
    lulls = np.diff(phases)
    if not len(lulls) or lulls.max() <= width / 2:
        return 0.0
    return float(phases[lulls.argmax()] + lulls.max() / 2)
