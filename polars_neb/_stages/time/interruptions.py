"""Past interruptions, such as a strike or a lockdown, as interventions (Box and Tiao, 1975).

An interruption is a deep dip of the whole table that ended, and that no season repeats. Each of its
weeks gets an offset that explains the dip, so no season, variance or average learns from it:

    offset = the table's link that week - min(its median before, its median after)

Rows that are not dates, or are further apart than a week, have periods of their own for weeks.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, median, sums_by
from polars_neb._core.calendar import WEEK, YEAR
from polars_neb._core.constants import HALF_AN_EVENT
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Times
from polars_neb._stages.time.baselines import Tally
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.series import Series

# The medians are of up to so many weeks on either side, and of at least so many.
_MOST_WEEKS = 104
_LEAST_WEEKS = 4
# A dip is deep where it halves the rate, and is this many of the table's usual deviations.
_LEAST_DEPTH = float(np.log(2))
_DEVIATIONS = 5
# The filter takes a shorter one for a spike or a closure.
_LEAST_DEEP_WEEKS = 2
# More are what the table usually does, which forecasts must allow for.
_MOST_INTERRUPTIONS = 3
# A season repeats a dip to within this share of its cycle, as Easter does.
_WANDERING = 0.1
# The median of a standard normal's absolute value.
_MEDIAN_DEVIATION = 0.6745


@dataclass(frozen=True)
class Interruptions:
    calendar: Calendar
    #: The numbers of the weeks that are in one, in order, and their offsets.
    weeks: Ints
    offsets: Floats

    @staticmethod
    def of(family: BorrowingFamily, series: Series, calendar: Calendar) -> "Interruptions | None":
        numbers = _weeks(calendar, series.times)
        if np.ptp(numbers) < 2 * _LEAST_WEEKS + _LEAST_DEEP_WEEKS:
            return None
        weeks, week = np.unique(numbers, return_inverse=True)
        link = _links(family, series, week)
        if link.min() > median(link) - _LEAST_DEPTH:
            return None
        dip = link - _surroundings(link)
        deviation = median(np.abs(np.nan_to_num(dip))) / _MEDIAN_DEVIATION
        is_deep = dip < -max(_LEAST_DEPTH, _DEVIATIONS * deviation)

        # A spell takes in the weeks of its onset and its recovery.
        is_low = dip < -deviation
        spell = np.cumsum(~is_low)
        deep_spells = np.flatnonzero(np.bincount(spell, is_deep) >= _LEAST_DEEP_WEEKS)
        if len(deep_spells) > _MOST_INTERRUPTIONS:
            return None
        spells = [np.flatnonzero((spell == each) & is_low) for each in deep_spells]
        cycles = _cycles(calendar, series.times)
        found = [at for at in spells if not _recurs(weeks, link, at[is_deep[at]], cycles)]
        if not found:
            return None
        at = np.concatenate(found)
        return Interruptions(calendar, weeks[at], dip[at])

    def at(self, times: Times, weeks_before: int = 0) -> Floats:
        """The offsets. In an interruption, a forecast knows only that of the week before."""
        week = _weeks(self.calendar, times)
        place = np.minimum(self.weeks.searchsorted(week - weeks_before), len(self.weeks) - 1)
        is_in_one = np.isin(week, self.weeks) & (self.weeks[place] == week - weeks_before)
        return np.where(is_in_one, self.offsets[place], 0)


def _has_weeks(calendar: Calendar, times: Times) -> bool:
    return times.local is not None and not calendar.months and calendar.step <= WEEK


def _weeks(calendar: Calendar, times: Times) -> Ints:
    if _has_weeks(calendar, times):
        return (calendar.binned(times, WEEK).instant // WEEK).astype(np.int64)
    return np.rint(calendar.steps(times)).astype(np.int64)


def _cycles(calendar: Calendar, times: Times) -> list[float]:
    """In weeks: those that may repeat a dip."""
    if times.local is None:
        lengths = [season.length for season in calendar.candidates(times)]
    else:
        lengths = [YEAR / calendar.moment_length]
    week = WEEK if _has_weeks(calendar, times) else calendar.step
    return [length / week for length in lengths]


def _links(family: BorrowingFamily, series: Series, week: Ints) -> Floats:
    """By week: how far all series were from their own means."""
    overall = family.inverse_link(family.link(series.count.sum(), series.size.sum()))
    mean = family.shifted(overall, series.offset)
    count, size = family.moved(series.count, series.size, -series.offset, mean)
    expected = size * (series.sum(count) / (series.sum(size) + TINY))[series.number]
    tally = Tally(*(sums_by(week, each) for each in (count, expected, size)))
    return tally.shift(family, HALF_AN_EVENT)


def _surroundings(link: Floats) -> Floats:
    """By week: the lower of the medians before it and after it. NaN near either end."""
    padded = np.pad(link, _MOST_WEEKS, constant_values=np.nan)
    windows = np.sort(sliding_window_view(padded, _MOST_WEEKS), axis=1)
    lengths = np.count_nonzero(~np.isnan(windows), axis=1)
    medians = windows[np.arange(len(windows)), lengths // 2]
    medians[lengths < _LEAST_WEEKS] = np.nan
    return as_floats(np.minimum(medians[: len(link)], medians[-len(link) :]))


def _recurs(weeks: Ints, link: Floats, deep: Ints, cycles: list[float]) -> bool:
    """Whether the table fell at least half as far, a cycle before or after these deep weeks."""
    first, last = weeks[deep[[0, -1]]]
    halfway = max(median(link[deep]) / 2 + median(link) / 2, median(link) - _LEAST_DEPTH)
    for cycle in cycles:
        slack = _WANDERING * cycle
        if cycle <= 2 * (last - first + slack):
            continue
        for shift in (-cycle, cycle):
            then = (weeks >= first + shift - slack) & (weeks <= last + shift + slack)
            if np.count_nonzero(link[then] < halfway) >= len(deep) / 2:
                return True
    return False
