"""How a table keeps time: its periods, its usual step, and the seasons that it may have."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats, median
from polars_neb._core.calendar import (
    DAY,
    FIRST_MONDAY,
    HOUR,
    MINUTE,
    MONTH,
    WEEK,
    YEAR,
    month_numbers,
    month_starts,
)
from polars_neb._stages.rows import Times

#: Evenly spaced numbers are tried for cycles of so many steps.
_CYCLES = (4, 7, 12, 24, 52, 168)
# A season must have come round this often, or one surge could be mistaken for it.
_LEAST_CYCLES = 1.9
_MOST_SLOTS_A_DAY = 48
_HOURS_A_DAY = 24
_DAYS_A_WEEK = 7
_WEEKS_A_YEAR = 52
_MONTHS_A_YEAR = 12
# Monthly rows are at least this far apart, as a rule.
_SHORTEST_MONTH = 27 * DAY
# A computed time may differ in its last bits between one batch and the next. For a date this is
# under a microsecond, so whole microseconds are still compared exactly.
_ROUNDING = 4e-16
# How far from a whole number of steps two evenly spaced times may be.
_UNEVENNESS = 0.01
# Rows are one to a period if their usual gap is within this share of it, and if at most this share
# of them fall in the period of the row before.
_LOOSENESS = 0.25
_MOST_REPEATS = 0.01
_CALENDAR_WIDTHS = (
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
    #: In the clock's moments.
    length: float


@dataclass(frozen=True)
class Clock:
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

    @staticmethod
    def of(times: Times, series: Ints) -> "Clock":
        """From distinct observations, sorted by series and time."""
        follows = np.diff(series) == 0
        months = 0 if times.local is None else _months_in_a_period(times.local, follows)
        period = 0.0 if times.local is None else _loosely_stamped_period(times, follows)
        moments = Clock(months, 1, 1, 0, period).moments(times)
        gaps = np.diff(moments)[follows]
        distinct = np.unique(moments)
        unknown = DAY if times.local is not None and not months else 1
        resolution = median(np.diff(distinct)) if len(distinct) > 1 else unknown
        step = max(median(gaps), resolution) if len(gaps) else resolution
        return Clock(months, step, resolution, float(distinct[0]) if len(distinct) else 0.0, period)

    @property
    def has_periods(self) -> bool:
        """Whether a moment may differ from its time."""
        return bool(self.months or self.period)

    def moments(self, times: Times) -> Floats:
        if self.months and times.local is not None:
            return as_floats(month_numbers(times.local) // self.months)
        return self.binned(times, self.period).instant

    def steps(self, times: Times) -> Floats:
        """Since the table's first time."""
        return (self.moments(times) - self.origin) / self.step

    def later(self, times: Times, steps: Ints) -> Times:
        """So many usual steps after each time."""
        if times.local is None:
            return Times(times.instant + steps * self.step)
        gap = steps * self.step
        if self.months:
            gap = month_starts(month_numbers(times.local) + steps * self.months) - times.local
        return Times(times.instant + gap, times.local + gap)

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
            found = [Season("year", _MONTHS_A_YEAR // self.months, _MONTHS_A_YEAR / self.months)]
        else:
            a_day = round(DAY / resolution)
            a_day = a_day if a_day <= _MOST_SLOTS_A_DAY else _HOURS_A_DAY
            found = [
                Season("day", a_day, DAY),
                Season("week", _DAYS_A_WEEK * min(max(a_day, 1), _HOURS_A_DAY), WEEK),
                Season("year", _WEEKS_A_YEAR, YEAR),
            ]
        span = np.ptp(moments) + resolution if len(moments) else 0
        return [each for each in found if 2 * resolution <= each.length <= span / _LEAST_CYCLES]

    def slot(self, season: Season, times: Times) -> Ints:
        if times.local is None or self.months:
            steps = (self.moments(times) - self.origin) / (season.length / season.slots)
            return np.asarray(np.round(steps) % season.slots, np.int64)
        local = self.binned(times, self.period).local
        assert local is not None
        if season.name == "year":
            days = (local // DAY).astype("datetime64[D]")
            weeks = (days - days.astype("datetime64[Y]")).astype(np.int64) // _DAYS_A_WEEK
            return np.asarray(np.minimum(weeks, season.slots - 1))
        since_monday = (local - FIRST_MONDAY) % season.length
        return np.asarray(since_monday * season.slots // season.length, np.int64)

    def round_width(self, least: float, calendar: bool) -> float:
        """A width for bins of time that is at least this, and that the calendar's days end on."""
        if calendar and not self.months:
            longer = (width for width in _CALENDAR_WIDTHS if width >= least)
            return float(next(longer, np.ceil(least / WEEK) * WEEK))
        return float(self.resolution * np.ceil(least / self.resolution))

    def binned(self, times: Times, width: float) -> Times:
        """The start of each time's bin. A width of 0 leaves times as they are."""
        if not width or self.months:
            return times
        if times.local is None:
            bins = np.floor((times.instant - self.origin) / width + _UNEVENNESS**3)
            return Times(self.origin + bins * width)
        return _calendar_bins(times, width)

    @property
    def moment_length(self) -> float:
        """In the units of the times."""
        return self.months * MONTH if self.months else 1.0

    def write(self) -> dict[str, Any]:
        return asdict(self)


def is_after(moment: Floats, other: Floats) -> np.typing.NDArray[np.bool_]:
    """By more than rounding. False where either is NaN."""
    return np.asarray(moment - other > _ROUNDING * np.abs(moment))


def _calendar_bins(times: Times, width: float) -> Times:
    assert times.local is not None
    into_bin = (times.local - FIRST_MONDAY) % width
    # Bins of a day or more follow the local calendar, however the clocks change within them.
    instant = times.local if width > HOUR else times.instant
    return Times(instant - into_bin, times.local - into_bin)


def _loosely_stamped_period(times: Times, follows: np.typing.NDArray[np.bool_]) -> float:
    """An hour, day or week, if series have one row in each, but not all at one time; or else 0."""
    gaps = np.diff(times.instant)[follows]
    usual_gap = median(gaps) if len(gaps) else 0
    for period in (HOUR, DAY, WEEK):
        if abs(usual_gap / period - 1) > _LOOSENESS:
            continue
        starts = _calendar_bins(times, period).instant
        repeats = np.mean(np.diff(starts)[follows] == 0)
        if repeats <= _MOST_REPEATS and len(np.unique(times.instant)) > len(np.unique(starts)):
            return float(period)
    return 0.0


def _months_in_a_period(local: Floats, follows: np.typing.NDArray[np.bool_]) -> int:
    """1, 3 or 12, say, if series have one row in each such period; or else 0."""
    gaps = np.diff(local)[follows]
    if not len(gaps) or median(gaps) < _SHORTEST_MONTH:
        return 0
    months = np.diff(month_numbers(local))[follows]
    every_few_weeks = (gaps % WEEK == 0).all() and len(np.unique(local)) > 3
    if months.min() == 0 or every_few_weeks:
        return 0
    return int(np.gcd(np.gcd.reduce(months), _MONTHS_A_YEAR))
