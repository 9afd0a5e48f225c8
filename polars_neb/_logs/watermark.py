"""Where a log ends: the time up to which it is whole. Rows after that wait.

The watermark is `until`, if that is given. Otherwise it is read from a census of the rows' times:
stray rows are set aside, and then the last periods if they are unfinished.
"""

from datetime import date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, as_floats, sums_by
from polars_neb._core.calendar import DAY, WEEK
from polars_neb._core.errors import warn
from polars_neb._input import kinds
from polars_neb._input.every import LogPeriods
from polars_neb._input.reader import Reader, Span, starts_of
from polars_neb._logs.outages import with_outages
from polars_neb._logs.volumes import (
    LAST_ROWS,
    NEARLY_EMPTY,
    Census,
    Figure,
    Runs,
    Volumes,
    low_median,
)

# --------------------------------------------------------------------------------------------------
# Stray rows: a few that lie far from all others in time, as with a mistyped date.

# Stray rows lie beyond a gap of this many usual ones. It is 2, less what months differ by.
FAR = 1.9
# They are at most this share of all rows, and of those in an equal stretch before the gap.
_STRAY_SHARE = 0.05
# In each usual step they are fewer than a log that resumes would bring: at most this many, or this
# share of all rows, or half the rows of the last step before the gap.
_FEW_ROWS = 10
_FEW_SHARE = 1e-4
# A silence in which so many rows were expected is no chance, even in a quiet log.
_MANY_ROWS = 25
# No log resumes after a gap of this many times its length, so there they need not be so few.
_VERY_FAR = 5
# Nor need they after so many usual gaps, if they all lie within one: a night's file may have the
# wrong month or year. A log that really resumes is taken in on its second night.
_LONG_SILENCE = 25
# An old row is stray only beyond this share of the log's length, since it is then left out.
_FAR_BEFORE = 0.25
# The usual gap is the third longest, so that a closure or two does not set it.
_GAP_RANK = 3


def usual_gap(span: Span | None, census: Census, every: LogPeriods | None) -> float:
    """Among the times that cannot be stray."""
    if span and span.gap:
        return span.gap
    times, rows = census.by_start()
    before = np.cumsum(rows)[:-1]
    margin = _STRAY_SHARE * rows.sum()
    gaps = np.diff(times)[(before > margin) & (before < rows.sum() - margin)]
    if not len(gaps):
        return every.length if every else 0.0
    rank = max(len(gaps) - _GAP_RANK, 0)
    return float(np.partition(gaps, rank)[rank])


def without_early_strays(span: Span | None, census: Census, reader: Reader) -> Census:
    if not len(census.times) or (span and census.starts[0] >= span.first):
        return census
    times, rows = census.by_start()
    body = span and span._replace(first=-span.last, last=-span.first)
    gap = usual_gap(span, census, reader.options.every)
    first = -_last_before_strays(body, -times[::-1], rows[::-1], gap, _FAR_BEFORE)
    stray = census.starts < first
    if stray.any():
        warn(
            f"{census.where(stray).described(reader)} far before all others, and left out; "
            "correct the time if it is mistyped",
        )
    return census.between(first, np.inf)


def without_late_strays(
    span: Span | None, census: Census, reader: Reader, gap: float, new: Floats | None
) -> Census:
    is_log = reader.options.fills_zeros
    last = _last_before_strays(span, *census.by_start(), gap, may_be_quiet=is_log)
    stray = census.starts > last
    if new is not None:
        stray &= np.isin(census.starts, new)
        # A waiting row is taken in when the log reaches it, not when the log comes near it.
        last = new[new <= last].max(initial=-np.inf)
    if stray.any():
        warn(
            f"{census.where(stray).described(reader)} far ahead of all others, and not counted "
            "until the log gets there. If the log is whole that far, say so with until= in fit or "
            "update",
        )
    return census.between(-np.inf, last)


def _last_before_strays(
    span: Span | None,
    times: Floats,
    rows: Floats,
    step: float,
    least_share: float = 0,
    may_be_quiet: bool = False,
) -> float:
    """The time after which come a long gap, and then only a few rows; infinity if there is none.

    `step` is the usual gap. The long one must also be at least `least_share` of the log's length.
    """
    if span and span.rows:  # its rows are taken as evenly spread
        ahead = times > span.last
        times = np.append([span.first, span.last], times[ahead])
        rows = np.append([0, span.rows], rows[ahead])
    if len(times) < 2 or not step:
        return np.inf
    so_far = np.cumsum(rows)
    total = so_far[-1]
    is_long = np.diff(times) >= FAR * step
    at = np.flatnonzero(is_long & (total - so_far[:-1] <= _STRAY_SHARE * total))
    edge = times[at]
    gap = times[at + 1] - edge
    length = edge - times[0]

    def rows_before(stretch: Floats | float) -> Floats:
        return as_floats(so_far[at] - np.interp(edge - stretch, times, so_far, left=0))

    stops = np.searchsorted(times, edge + 2 * gap, side="right")
    ends_abruptly = so_far[stops - 1] - so_far[at] <= _STRAY_SHARE * rows_before(gap)
    busiest = np.array(
        [_most_in_a_step(times[own], rows[own], step) for own in map(slice, at + 1, stops)]
    )
    few = np.maximum(rows_before(step) / 2, max(_FEW_ROWS, _FEW_SHARE * total))
    is_one_step = times[stops - 1] - times[at + 1] < step
    if may_be_quiet:  # a few rows then make an ordinary period, so only the silence tells
        is_few = so_far[stops - 1] - so_far[at] <= _FEW_ROWS
        ends_abruptly |= is_one_step & is_few & (rows_before(gap) >= _MANY_ROWS)
    is_one_step &= gap > _LONG_SILENCE * step
    is_stray = (
        ends_abruptly
        & ((busiest <= few) | (gap > _VERY_FAR * length) | is_one_step)
        & (gap >= least_share * length)
    )
    return float(edge[is_stray].min(initial=np.inf))


def _most_in_a_step(times: Floats, rows: Floats, step: float) -> float:
    before = np.append(0, np.cumsum(rows))
    return float((before[np.searchsorted(times, times + step)] - before[:-1]).max())


# --------------------------------------------------------------------------------------------------
# Which of a log's last periods are unfinished, as judged by their like.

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
    volumes = Volumes.of(span, Census.empty(), reader)
    number = volumes.number_of(np.array([start]))
    expected = volumes.expected("rows", number, Runs(number, number))
    fewest = volumes.fewest("rows", expected)
    return float(fewest[0]), float(2 * expected[0] - fewest[0])


# --------------------------------------------------------------------------------------------------
# Where a log ends: the time up to which it is whole. Rows after that wait.

Until: TypeAlias = date | datetime | timedelta | float | Decimal | None

#: A column that `marked` adds. It is 0 for a row in the span.
SIDE = "side"
BEFORE, AFTER = -1, 1
# A model recognises this many of its latest frames, if one is sent again.
_MOST_ENDINGS = 14


def last_whole(until: Until, reader: Reader) -> float | None:
    """The last period's start, or without `every` the last time, that is whole before `until`."""
    if until is None:
        return None
    if reader.options.time is None:
        raise ValueError("until needs time=... and unit=..., since it says where a log ends")
    kind = reader.kinds["clock"]
    if kind == "null":  # there are no times, so nothing is after it
        return None
    # A Date may end periods that are shorter than a day, although their time cannot be one.
    of_until = reader if kind == "number" else reader.with_options(every=None)
    time = of_until.times(_as_time(until, kind, reader.labels["clock"]))
    if time["clock"].has_nulls():
        raise ValueError(f"until must be finite, not {until!r}")
    start = float(starts_of(time, reader)[0])
    if every := reader.options.every:
        return float(every.after(start, np.array([-1]))[0])
    return float(np.nextafter(start, -np.inf))


def _as_time(until: object, kind: str, label: str) -> pl.Series:
    """A date, or a datetime with no zone, is read on the log's own clock."""
    wanted = {"number": Real | Decimal, "duration": timedelta}.get(kind, date)
    if isinstance(until, np.datetime64 | np.timedelta64):
        until = until.astype(f"{until.dtype.char}8[us]").item()
    if not isinstance(until, wanted) or isinstance(until, bool):
        example = {"number": "a number", "duration": "a timedelta"}.get(kind, "a date or datetime")
        raise TypeError(f"until must be {example}, as time {label!r} is, not {until!r}")
    time = kinds.as_column(until)
    has_zone = getattr(until, "tzinfo", None) is not None
    if has_zone and not kind.startswith(kinds.ZONED):
        raise TypeError(f"until has a time zone, but time {label!r} has none")
    if kind.startswith(kinds.ZONED) and not has_zone:
        return kinds.from_local_clock(time.cast(pl.Datetime("us")).to_physical(), kind)
    return time


def with_span(reader: Reader, census: Census, until: Until = None) -> Reader:
    """With the stretch in which these rows, taken alone, are whole."""
    last = last_whole(until, reader)
    span = extended(None, census, reader, last)
    if not span and len(census.times):
        raise ValueError(
            f"no row is in a whole period before until={until!r}, so there is nothing to fit"
        )
    return reader.with_span(with_ending(span, census))


def span_to_score(census: Census, reader: Reader) -> Span:
    """Where a frame that a model scores is whole: wherever it is so alone, or the model's log is.

    The model's periods are no measure for it, since the frame may hold only a few of the units.
    """
    fitted = reader.span
    assert fitted
    is_within = not len(census.times) or (
        fitted.first <= census.starts[0] and census.starts[-1] <= fitted.last
    )
    own = None if is_within else extended(None, census, reader)
    if not own:
        return fitted
    span = Span(min(own.first, fitted.first), max(own.last, fitted.last), outages=fitted.outages)
    return with_outages(span, fitted._replace(recent=()), census, reader, lambda _: ())


def with_ending(span: Span | None, census: Census) -> Span | None:
    if not span or not len(census.times):
        return span
    ending = (float(census.times[-1]), float(census.rows[-1]))
    return span._replace(endings=(*span.endings, ending)[-_MOST_ENDINGS:])


def extended(
    span: Span | None,
    census: Census,
    reader: Reader,
    last: float | None = None,
    new: Floats | None = None,
) -> Span | None:
    """`span`, extended through the rows of `census` as far as they are whole, or up to `last`.

    `new` has the starts of those that were not waiting before, if some were.
    """
    every = reader.options.every
    if last is not None:
        census = census.between(-np.inf, last)
    census = without_early_strays(span, census, reader)
    gap = usual_gap(span, census, every)
    if last is not None and reader.options.fills_zeros:
        census = _without_a_bare_beginning(span, census, reader)
    if last is None:
        census = without_calendar(span, census, reader)
        census = without_late_strays(span, census, reader, gap, new)
        census = without_unfinished(span, census, reader) if every else census
    ends = [*census.starts[:1], *census.starts[-1:], *(span[:2] if span else ())]
    if not ends:
        return None
    if every and last is not None:
        ends.append(max(last, min(ends)))
    rows = float(census.rows.sum()) + (span.rows if span else 0)
    eventful = census.eventful + (span.eventful if span else 0)
    recent = Volumes.of(span, census, reader).kept() if every else ()
    endings, outages = (span.endings, span.outages) if span else ((), ())
    return Span(float(min(ends)), float(max(ends)), rows, gap, recent, endings, eventful, outages)


def _without_a_bare_beginning(span: Span | None, census: Census, reader: Reader) -> Census:
    """Less the last period, if the file with most of it has not come. It is then an outage."""
    if not len(census.times) or (span and census.starts[-1] <= span.last):
        return census
    is_bare = Volumes.of(span, census, reader).barely_began()[-1]
    return census.before(census.starts[-1]) if is_bare else census


def marked(log: pl.DataFrame, reader: Reader, span: Span | None) -> pl.DataFrame:
    """With `SIDE`, if any of these usable rows is outside the span."""
    return _with_sides(log, _sides(starts_of(log, reader), span)) if span else log


def marked_apart(log: pl.DataFrame, reader: Reader, number: Ints) -> pl.DataFrame:
    """Like `marked`, for rows without `every` that are several logs, one after another."""
    times = log["clock"].to_numpy()
    counted = log["y"].to_numpy() >= 0
    weight = log["w"].to_numpy() if "w" in log.columns else np.ones(log.height)
    side = np.zeros(log.height, dtype=np.int8)
    edges = np.append(np.flatnonzero(np.diff(number, prepend=-1)), log.height)
    for own in map(slice, edges, edges[1:]):
        distinct, place = np.unique(times[own][counted[own]], return_inverse=True)
        gaps = np.diff(distinct)
        if len(gaps) and gaps.max() >= FAR * gaps.min():  # evenly spaced times have no strays
            rows = sums_by(place, weight[own][counted[own]], len(distinct))
            census = Census(distinct, rows, distinct, 0 * rows)
            side[own] = _sides(times[own], extended(None, census, reader))
    return _with_sides(log, side)


def _sides(times: Floats, span: Span | None) -> Ints:
    side = np.zeros(len(times), dtype=np.int8)
    if span:
        side[times < span.first] = BEFORE
        side[times > span.last] = AFTER
        if span.outages and span.outages[-1][1] == span.last:  # its other rows may yet come
            side[times >= span.outages[-1][0]] = AFTER
    return side


def _with_sides(log: pl.DataFrame, side: Ints) -> pl.DataFrame:
    return log.with_columns(pl.Series(SIDE, side)) if side.any() else log


def whole_rows(log: pl.DataFrame) -> pl.DataFrame:
    """Those of these marked rows that are in the span."""
    return log.filter(pl.col(SIDE) == 0).drop(SIDE) if SIDE in log.columns else log


def with_whole_counts(log: pl.DataFrame, reader: Reader) -> pl.DataFrame:
    """Marked rows outside the span lose their counts, so each is answered from earlier rows.

    One before the span also loses its unit, whose history it would otherwise start.
    """
    if SIDE not in log.columns:
        return log
    side = pl.col(SIDE)
    has_unit = pl.when(side != BEFORE)
    log = log.with_columns(
        *(has_unit.then(name).alias(name) for name in reader.options.unit_names),
        y=pl.when(side == 0).then("y").otherwise(-1),
    )
    if "remembered" in log.columns:
        log = log.with_columns(has_unit.then("remembered").otherwise(-1))
    return log.drop(SIDE)
