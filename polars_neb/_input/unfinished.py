"""Whether the last period of a log is unfinished, as judged by the periods before it."""

from statistics import median_low

import numpy as np

from polars_neb._core.calendar import DAY, WEEK
from polars_neb._input.census import Census
from polars_neb._input.periods import Periods
from polars_neb._input.span import WholePeriod

# The last period is compared with this many. Two weeks of days hold each weekday twice.
RECENT = 14
# A period is nearly over when only this many rows, or this share of them, are still to come.
_LAST_ROWS = 4
_LAST_SHARE = 0.01
# A period with this share of a quiet period's rows has almost none.
_ALMOST_NONE = 0.1
# Closing times vary, so a period must stop earlier by this share of it, or of a week if that is
# shorter. For a day it is half an hour.
_CLEARLY = 1 / 48


def latest_periods(census: Census, every: Periods) -> tuple[WholePeriod, ...]:
    """Enough for the last one to be compared with those before it."""
    edges = np.append(np.flatnonzero(np.diff(census.starts, prepend=-np.inf)), len(census.times))
    edges = edges[-RECENT - 2 :]
    period_starts = census.starts[edges[:-1]]
    found = []
    for start, first, stop in zip(period_starts, edges, edges[1:], strict=False):
        to_come = np.cumsum(census.rows[first:stop][::-1])
        back = np.searchsorted(to_come, max(_LAST_ROWS, _LAST_SHARE * to_come[-1]))
        nearly_over = census.times[max(stop - 1 - back, first)]
        found.append(_period(float(to_come[-1]), float(nearly_over), float(start), every))
    return tuple(found)


def _period(rows: float, time: float, start: float, every: Periods) -> WholePeriod:
    end = float(every.after(start, np.array([1]))[0])
    return WholePeriod(rows, time - start, end - time)


def is_unfinished(census: Census, earlier: tuple[WholePeriod, ...], every: Periods) -> bool:
    """Whether the last period has almost no rows, or stops before periods are nearly over."""
    earlier = earlier[-RECENT:]
    if not earlier:
        return False
    start = float(census.starts[-1])
    rows = float(census.rows[census.starts == start].sum())
    last = _period(rows, float(census.times[-1]), start, every)
    if last.rows <= _ALMOST_NONE * _nearly_least([period.rows for period in earlier]):
        return True
    busy = [period for period in earlier if period.rows >= _LAST_ROWS]
    if 2 * len(busy) < len(earlier):
        return False
    # Months differ in length, so a time is measured from the nearer end of its period.
    if last.after_start < last.before_end:
        margins = [period.after_start - last.after_start for period in busy]
    else:
        margins = [last.before_end - period.before_end for period in busy]
    # Days differ, as when a shop shuts early on Sundays, so nearly all must have ended later.
    is_short = isinstance(every.every, str) and every.length <= DAY
    margin = _nearly_least(margins) if is_short else median_low(margins)
    return margin > _CLEARLY * min(every.length, WEEK)


def _nearly_least(values: list[float]) -> float:
    """The least; but of a full set the second least, since one period may have been a holiday."""
    return sorted(values)[len(values) // RECENT]
