"""Which of a log's last periods are unfinished, as judged by the periods before them."""

import warnings
from itertools import pairwise
from statistics import median_low

import numpy as np

from polars_neb._core.arrays import Mask
from polars_neb._core.calendar import DAY, WEEK
from polars_neb._input.census import Census, may_have_a_calendar
from polars_neb._input.every import LogPeriods
from polars_neb._input.reader import Reader
from polars_neb._input.span import Span, WholePeriod

# A period is compared with this many before it. Two weeks of days hold each weekday twice.
_RECENT = 14
# A period is nearly over when only this many rows, or this share of them, are still to come.
_LAST_ROWS = 4
_LAST_SHARE = 0.01
# A period with this share of a quiet period's rows is nearly empty.
_NEARLY_EMPTY = 0.1
# A quiet period is taken to have at least this share of the last one's rows, or after a gap all of
# them, since a season may have begun.
_QUIET_SHARE = 0.25
# Months differ in length.
_MORE_THAN_A_PERIOD = 1.5
# Closing times vary, so a period must stop earlier by this share of it, or of a week if that is
# shorter. For a day it is half an hour.
_CLEARLY = 1 / 48
# A stretch that would usually have this many events does not lack them by chance.
_MISSED_EVENTS = 7


def without_calendar(span: Span | None, census: Census, reader: Reader) -> Census:
    """Less the counts of 0 after the last event, if they are a calendar that runs ahead."""
    every = reader.options.every
    if not (every and may_have_a_calendar(reader) and len(census.times)):
        return census
    last_event = census.times[census.eventful > 0].max(initial=span.last if span else -np.inf)
    is_later = census.times > last_event
    first = span.first if span else census.starts[0]
    events = census.eventful.sum() + (span.eventful if span else 0)
    if not (is_later.any() and events):
        return census
    missed = events * (census.times[-1] - last_event) / (last_event - first + every.length)
    if missed < _MISSED_EVENTS:
        return census
    if len(np.unique(census.starts[is_later])) > 1:
        warnings.warn(
            f"{census.where(is_later).described(reader)} counts of 0 after the log's last event, "
            "and wait as a calendar. Say where the log ends with until= in fit or update",
            stacklevel=2,
        )
    return census.where(~is_later)


def without_unfinished(span: Span | None, census: Census, reader: Reader) -> Census:
    """Less the nearly empty periods at its end, and then a last one that stops early."""
    every = reader.options.every
    assert every
    ahead = _after(span, census)
    if not len(ahead.times):
        return census
    starts, rows = ahead.by_start()
    earlier = [period.rows for period in span.recent] if span else []
    before = np.append(span.last if span else starts[0], starts[:-1])
    follows_a_gap = starts - before > _MORE_THAN_A_PERIOD * every.length
    n_empty = _count_nearly_empty([*earlier, *rows.tolist()], follows_a_gap)
    if n_empty:
        due = every.after(before[-n_empty], np.array([1]))[0]
        _warn_of_nearly_empty(ahead.between(starts[-n_empty], np.inf), due, reader)
        census = census.before(starts[-n_empty])
    if n_empty < len(starts) and _stops_early(census, recent_periods(span, census, every), every):
        return census.before(census.starts[-1])
    return census


def recent_periods(span: Span | None, census: Census, every: LogPeriods) -> tuple[WholePeriod, ...]:
    """The last period that has rows, and those with which it is compared."""
    census = _after(span, census)
    edges = np.append(np.flatnonzero(np.diff(census.starts, prepend=-np.inf)), len(census.times))
    edges = edges[-_RECENT - 2 :]
    found = list(span.recent) if span else []
    for first, stop in pairwise(edges):
        to_come = np.cumsum(census.rows[first:stop][::-1])
        back = np.searchsorted(to_come, max(_LAST_ROWS, _LAST_SHARE * to_come[-1]))
        nearly_over = census.times[max(stop - 1 - back, first)]
        found.append(_period(to_come[-1], nearly_over, census.starts[first], every))
    return tuple(found[-_RECENT - 1 :])


def _after(span: Span | None, census: Census) -> Census:
    return census.between(np.nextafter(span.last, np.inf), np.inf) if span else census


def _period(rows: float, time: float, start: float, every: LogPeriods) -> WholePeriod:
    end = every.after(start, np.array([1]))[0]
    return WholePeriod(float(rows), float(time - start), float(end - time))


def _count_nearly_empty(rows: list[float], follows_a_gap: Mask) -> int:
    """How many periods at the end each have almost none of the rows of those before them.

    Orders placed for later days make several. Once they add up to a usual period's rows, they are
    taken as a real fall. `follows_a_gap` has an entry for each period that may be among them.
    """
    count, total, largest = 0, 0.0, 0.0
    busiest = max(rows)
    for length in range(1, min(len(follows_a_gap), len(rows) - 1) + 1):
        total += rows[-length]
        largest = max(largest, rows[-length])
        if largest > _NEARLY_EMPTY * busiest or total > busiest:
            break
        earlier = rows[-length - _RECENT : -length]
        share = 1 if follows_a_gap[-length] else _QUIET_SHARE
        quiet = max(_nearly_least(earlier), share * earlier[-1])
        if largest <= _NEARLY_EMPTY * quiet and total <= max(median_low(earlier), quiet):
            count = length
    return count


def _warn_of_nearly_empty(census: Census, due: float, reader: Reader) -> None:
    """Rows of the period that is `due` next are ordinary, and so are a night's quiet hours."""
    length = census.starts[-1] - due
    if length > 0 and (reader.kinds["clock"] == "number" or length >= DAY):
        warnings.warn(
            f"{census.described(reader)} in periods with almost no rows at the end of the log, and "
            "not counted yet. If the log is whole that far, say so with until= in fit or update",
            stacklevel=2,
        )


def _stops_early(census: Census, recent: tuple[WholePeriod, ...], every: LogPeriods) -> bool:
    """Whether the last period's rows stop before the earlier periods were nearly over."""
    earlier = recent[:-1]
    busy = [period for period in earlier if period.rows >= _LAST_ROWS]
    if not busy or 2 * len(busy) < len(earlier):
        return False
    last = _period(recent[-1].rows, census.times[-1], census.starts[-1], every)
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
    return sorted(values)[len(values) // _RECENT]
