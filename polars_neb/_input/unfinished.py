"""Which of a log's last periods are unfinished, as judged by their like."""

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.calendar import DAY, WEEK
from polars_neb._core.errors import warn
from polars_neb._input.census import Census
from polars_neb._input.reader import Reader
from polars_neb._input.span import Span
from polars_neb._input.volumes import LAST_ROWS, NEARLY_EMPTY, Figure, Runs, Volumes, low_median

# Orders placed for later days may fill up to this many periods with a row or two.
_MOST_UNFINISHED = 400
# After a period with rows, the next may be closed, so the one that is due is among this many.
_NEXT_PERIODS = 7
# Closing times vary, so a period must stop earlier by this share of it, or of a week if that is
# shorter. For a day it is half an hour.
_CLEARLY = 1 / 48
# A stretch that would usually have this many events does not lack them by chance.
_MISSED_EVENTS = 7


def without_calendar(span: Span | None, census: Census, reader: Reader) -> Census:
    """Less the counts of 0 after the last event, if they give covariates' values in advance."""
    every = reader.options.every
    if not (every and reader.options.fills_zeros and reader.options.covariates):
        return census
    last_event = census.starts[census.events > 0].max(initial=span.last if span else -np.inf)
    is_later = census.starts > last_event
    events = census.eventful + (span.eventful if span else 0)
    if not (is_later.any() and events):
        return census
    first = span.first if span else census.starts[0]
    missed = events * (census.starts[-1] - last_event) / (last_event - first + every.length)
    if missed < _MISSED_EVENTS:
        return census
    if len(np.unique(census.starts[is_later])) > 1:
        warn(
            f"{census.where(is_later).described(reader)} counts of 0 after the log's last event, "
            "and wait as a calendar. Say where the log ends with until= in fit or update",
        )
    return census.where(~is_later)


def without_unfinished(span: Span | None, census: Census, reader: Reader) -> Census:
    """Less the last periods that have clearly fewer rows than one should, or that stop early."""
    if not len(census.times) or (span and census.starts[-1] <= span.last):
        return census
    volumes = Volumes.of(span, census, reader)
    stops_early = _stops_early(volumes, census)
    first = int(volumes.number_of(span.last)) + 1 if span else 1
    due, share = _first_unfinished(volumes, first, reader)
    if due is None:
        return census.before(census.starts[-1]) if stops_early else census
    # A period that has only just begun is ordinary, and so are a night's quiet hours.
    ahead = census.starts[-1] - due
    is_next = ahead == 0 or (reader.kinds["clock"] != "number" and ahead < DAY)
    if not (is_next and (stops_early or share < NEARLY_EMPTY)):
        warn(
            f"{census.between(due, np.inf).described(reader)} clearly fewer than a whole period "
            "has, at the end of the log, and not counted yet. If the log is whole that far, say so "
            "with until= in fit or update",
        )
    census = census.before(due)
    has_more = len(census.times) and not (span and census.starts[-1] <= span.last)
    if has_more and _stops_early(Volumes.of(span, census, reader), census):
        return census.before(census.starts[-1])
    return census


def _first_unfinished(volumes: Volumes, first: int, reader: Reader) -> tuple[float | None, float]:
    """The earliest period's start from which all rows together are too few for it alone.

    Also what share they are of its rows. Where a row holds a unit's total, an unfinished period
    lacks events sooner than rows, so it is enough that rows are fewer and events clearly so.
    """
    last = volumes.numbers[-1]
    latest = volumes.numbers[-_MOST_UNFINISHED:]
    numbers = np.unique(latest[:, None] + np.arange(_NEXT_PERIODS + 1))
    numbers = numbers[(numbers >= first) & (numbers <= last)]
    if not len(numbers):
        return None, 1.0
    rows, expected = _from_each_on(volumes, "rows", numbers)
    is_short = rows < volumes.fewest("rows", expected)
    if reader.options.fills_zeros:
        events, expected_events = _from_each_on(volumes, "events", numbers)
        is_short |= (rows < expected) & (events < volumes.fewest("events", expected_events))
    if not is_short.any():
        return None, 1.0
    at = int(is_short.argmax())
    return float(volumes.start_of(numbers[at : at + 1])[0]), float(rows[at] / expected[at])


def _from_each_on(volumes: Volumes, figure: Figure, numbers: Ints) -> tuple[Floats, Floats]:
    """The total from each of these periods to the log's end, and what that one period expects."""
    to_the_end = np.cumsum(volumes[figure][::-1])[::-1]
    total = to_the_end[volumes.numbers.searchsorted(numbers)]
    return total, volumes.expected_at_the_end(figure, numbers)


def _stops_early(volumes: Volumes, census: Census) -> bool:
    """Whether the last period's rows stop before its like were nearly over."""
    like = volumes.like(volumes.numbers[-1:])
    rows = volumes.figures("rows", like)
    if not low_median(rows)[0] >= LAST_ROWS:
        return False
    end = volumes.start_of(volumes.numbers[-1:] + 1)[0]
    after_start, before_end = census.times[-1] - census.starts[-1], end - census.times[-1]
    # Months differ in length, so a time is measured from the nearer end of its period.
    if after_start < before_end:
        margins = volumes.figures("after_start", like) - after_start
    else:
        margins = before_end - volumes.figures("before_end", like)
    margin = low_median(np.where(rows >= LAST_ROWS, margins, np.nan))[0]
    return bool(margin > _CLEARLY * min(volumes.every.length, WEEK))


def usual_rows(span: Span, start: float, reader: Reader) -> tuple[float, float]:
    """The fewest and the most rows that are ordinary for a period after the span."""
    if not span.recent:
        return 0.0, np.inf
    volumes = Volumes.of(span, Census.of_nothing(), reader)
    number = volumes.number_of(np.array([start]))
    expected = volumes.expected("rows", number, Runs(number, number))
    fewest = volumes.fewest("rows", expected)
    return float(fewest[0]), float(2 * expected[0] - fewest[0])
