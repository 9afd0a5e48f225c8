"""Where a log ends: the time up to which it is whole. Rows after that wait.

The watermark is `until`, if that is given. Otherwise it is read from a census of the rows' times:
stray rows are set aside, and then a last period that is unfinished.
"""

import warnings
from datetime import date, datetime, timedelta
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, as_floats, sums_by
from polars_neb._input import kinds
from polars_neb._input.periods import Periods
from polars_neb._input.reader import Reader
from polars_neb._input.span import Span, WholePeriod

Until: TypeAlias = date | datetime | timedelta | float | None

#: A column that `marked` adds. It is 0 for a row in the span.
SIDE = "side"
BEFORE, AFTER = -1, 1

# Stray rows lie beyond a gap of this many usual ones. It is 2, less what months differ by.
_FAR = 1.9
# They are at most this share of all rows, and of those in an equal stretch before the gap.
_STRAY_SHARE = 0.05
# They are fewer than a log that resumes would bring: at most this many, or this share of all rows,
# or half the rows of a usual step.
_FEW_ROWS = 10
_FEW_SHARE = 1e-4
# An old row is stray only beyond this share of the log's length, since it is then left out.
_FAR_BEFORE = 0.25
# The usual gap is the third longest, so that a closure or two does not set it.
_GAP_RANK = 3

# The last period is compared with this many. Two weeks of days hold each weekday twice.
_RECENT = 14
# A period is nearly over when only this many rows, or this share of them, are still to come.
_LAST_ROWS = 4
_LAST_SHARE = 0.01
# A period with this share of a quiet period's rows has almost none.
_ALMOST_NONE = 0.1


class Census(NamedTuple):
    """A log's distinct times, in order, on the clock that its periods follow."""

    times: Floats
    rows: Floats
    #: With `every`, the start of each time's period; otherwise the time itself.
    starts: Floats

    @staticmethod
    def of(log: pl.DataFrame, reader: Reader) -> "Census":
        """Of the cleaned rows that have a count. A weight is so many rows."""
        log = log.select(name for name in ("y", "w", "clock", "local") if name in log.columns)
        if log["y"].has_nulls() or (log["y"] < 0).any():
            log = log.filter(pl.col("y") >= 0)
        times = _times(log, reader)
        if "w" in log.columns:
            times, first, place = np.unique(times, return_index=True, return_inverse=True)
            rows = sums_by(place, log["w"].to_numpy(), len(times))
        elif "local" in log.columns and reader.options.every:
            times, first, rows = np.unique(times, return_index=True, return_counts=True)
        else:  # sorting alone is much quicker
            times, rows = np.unique(times, return_counts=True)
            return Census(times, as_floats(rows), starts(pl.DataFrame({"clock": times}), reader))
        return Census(times, as_floats(rows), starts(log[first], reader))

    def between(self, first: float, last: float) -> "Census":
        kept = (self.starts >= first) & (self.starts <= last)
        return Census(*(each[kept] for each in self))

    def by_start(self) -> tuple[Floats, Floats]:
        """The distinct starts, and their rows."""
        edges = np.flatnonzero(np.diff(self.starts, prepend=-np.inf))
        return self.starts[edges], np.add.reduceat(self.rows, edges)

    def repeats(self, span: Span) -> bool:
        """Whether these rows hold the end of a frame that the model was given before."""
        return any(self.rows[self.times == time].sum() == rows for time, rows in span.endings)


def _times(log: pl.DataFrame, reader: Reader) -> Floats:
    every = reader.options.every
    is_local = every and every.on_local_clock and "local" in log.columns
    return log["local" if is_local else "clock"].to_numpy()


def starts(log: pl.DataFrame, reader: Reader) -> Floats:
    """The start of each row's period, or without `every` its time."""
    instant = log["clock"].to_numpy()
    if not reader.options.every:
        return instant
    local = log["local"].to_numpy() if "local" in log.columns else instant
    is_date = reader.kinds["clock"].startswith("date")
    return reader.options.every.start(instant, local if is_date else None)


def last_whole(until: Until, reader: Reader) -> float | None:
    """The last period's start, or without `every` the last time, that is whole before `until`."""
    if until is None:
        return None
    if reader.options.time is None:
        raise ValueError("until needs time=... and unit=..., since it says where a log ends")
    kind = reader.kinds["clock"]
    if kind == "null":  # there are no times, so nothing is after it
        return None
    time = reader.with_options(every=None).times(_as_time(until, kind, reader.labels["clock"]))
    if time["clock"].has_nulls():
        raise ValueError(f"until must be finite, not {until!r}")
    start = float(starts(time, reader)[0])
    if every := reader.options.every:
        return float(every.after(start, np.array([-1]))[0])
    return float(np.nextafter(start, -np.inf))


def _as_time(until: object, kind: str, label: str) -> pl.Series:
    """A date, or a datetime with no zone, is read on the log's own clock."""
    wanted = {"number": Real, "duration": timedelta}.get(kind, date)
    if isinstance(until, np.datetime64 | np.timedelta64):
        until = until.astype(f"{until.dtype.char}8[us]").item()
    if not isinstance(until, wanted) or isinstance(until, bool):
        example = {"number": "a number", "duration": "a timedelta"}.get(kind, "a date or datetime")
        raise TypeError(f"until must be {example}, as time {label!r} is, not {until!r}")
    time = pl.Series("clock", [until])
    has_zone = getattr(until, "tzinfo", None) is not None
    if has_zone and not kind.startswith(kinds.ZONED):
        raise TypeError(f"until has a time zone, but time {label!r} has none")
    if kind.startswith(kinds.ZONED) and not has_zone:
        return kinds.from_local_clock(time.cast(pl.Datetime("us")).to_physical(), kind)
    return time


def with_span(reader: Reader, log: pl.DataFrame, until: Until = None) -> Reader:
    """With the stretch in which these cleaned rows, taken alone, are whole."""
    last = last_whole(until, reader)
    if reader.options.time is None:
        return reader
    census = Census.of(log, reader)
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
    return Span(min(own.first, fitted.first), max(own.last, fitted.last)) if own else fitted


def with_ending(span: Span | None, census: Census) -> Span | None:
    if not span or not len(census.times):
        return span
    ending = (float(census.times[-1]), float(census.rows[-1]))
    return span._replace(endings=(*span.endings, ending)[-_RECENT:])


def extended(
    span: Span | None,
    census: Census,
    reader: Reader,
    last: float | None = None,
    new: Floats | None = None,
) -> Span | None:
    """`span`, taken on through the rows of `census` as far as they are whole, or up to `last`.

    `new` has the starts of those that were not waiting before, if some were.
    """
    every = reader.options.every
    if last is not None:
        census = census.between(-np.inf, last)
    census = without_early_strays(span, census, reader)
    gap = _usual_gap(span, census, every)
    if last is None:
        census = _without_late_strays(span, census, reader, gap, new)
    recent = span.recent if span else ()
    if every:
        ahead = census.between(np.nextafter(span.last, np.inf), np.inf) if span else census
        recent += _latest_periods(ahead, every)
        if last is None and len(ahead.times) and _is_unfinished(ahead, recent[:-1], every):
            census = census.between(-np.inf, np.nextafter(ahead.starts[-1], -np.inf))
            recent = recent[:-1]
    ends = [*census.starts[:1], *census.starts[-1:], *(span[:2] if span else ())]
    if not ends:
        return None
    if every and last is not None:
        ends.append(max(last, min(ends)))
    rows = float(census.rows.sum()) + (span.rows if span else 0)
    endings = span.endings if span else ()
    return Span(float(min(ends)), float(max(ends)), rows, gap, recent[-_RECENT:], endings)


def _usual_gap(span: Span | None, census: Census, every: Periods | None) -> float:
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
    gap = _usual_gap(span, census, reader.options.every)
    first = -_last_before_strays(body, -times[::-1], rows[::-1], gap, _FAR_BEFORE)
    stray = census.starts < first
    if stray.any():
        warnings.warn(
            f"{_described(census, stray, reader)} far before all others, and left out; "
            "correct the time if it is mistyped",
            stacklevel=2,
        )
    return census.between(first, np.inf)


def _without_late_strays(
    span: Span | None, census: Census, reader: Reader, gap: float, new: Floats | None
) -> Census:
    last = _last_before_strays(span, *census.by_start(), gap)
    stray = census.starts > last
    if new is not None:
        stray &= np.isin(census.starts, new)
        # A waiting row is taken in when the log reaches it, not when the log comes near it.
        last = new[new <= last].max(initial=-np.inf)
    if stray.any():
        warnings.warn(
            f"{_described(census, stray, reader)} far ahead of all others, and not counted until "
            "the log gets there. If the log is whole that far, say so with until= in fit or update",
            stacklevel=2,
        )
    return census.between(-np.inf, last)


def _last_before_strays(
    span: Span | None, times: Floats, rows: Floats, usual_gap: float, least_share: float = 0
) -> float:
    """The time after which come a long gap, and then only a few rows; infinity if there is none.

    The gap must be at least `least_share` of the log's length.
    """
    if span and span.rows:  # its rows are taken as evenly spread
        ahead = times > span.last
        times = np.append([span.first, span.last], times[ahead])
        rows = np.append([0, span.rows], rows[ahead])
    if len(times) < 2 or not usual_gap:
        return np.inf
    so_far = np.cumsum(rows)
    total = so_far[-1]
    is_long = np.diff(times) >= _FAR * usual_gap
    at = np.flatnonzero(is_long & (total - so_far[:-1] <= _STRAY_SHARE * total))
    edge = times[at]
    gap = times[at + 1] - edge
    length = edge - times[0]

    def rows_before(stretch: Floats | float) -> Floats:
        return as_floats(so_far[at] - np.interp(edge - stretch, times, so_far, left=0))

    beyond = so_far[np.searchsorted(times, edge + 2 * gap, side="right") - 1] - so_far[at]
    ends_abruptly = beyond <= _STRAY_SHARE * rows_before(gap)
    few = np.maximum(rows_before(usual_gap) / 2, max(_FEW_ROWS, _FEW_SHARE * total))
    is_stray = ends_abruptly & ((beyond <= few) | (gap > length)) & (gap >= least_share * length)
    return float(edge[is_stray].min(initial=np.inf))


def _described(census: Census, stray: np.ndarray, reader: Reader) -> str:
    every, kind = reader.options.every, reader.kinds["clock"]
    if every and every.on_local_clock and kind.startswith(kinds.ZONED):
        kind = "date"
    ends = kinds.restored_times(pl.Series(np.unique(census.times[stray][[0, -1]])), kind)
    texts = ends.dt.to_string("%F %T") if kind.startswith("date") else map(str, ends)
    return (
        f"time {reader.labels['clock']!r}: {census.rows[stray].sum():,.9g} row(s), "
        f"at {' to '.join(texts)}, are"
    )


def _latest_periods(census: Census, every: Periods) -> tuple[WholePeriod, ...]:
    """Enough for the last one to be compared with those before it."""
    edges = np.append(np.flatnonzero(np.diff(census.starts, prepend=-np.inf)), len(census.times))
    edges = edges[-_RECENT - 2 :]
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


def _is_unfinished(census: Census, earlier: tuple[WholePeriod, ...], every: Periods) -> bool:
    """Whether the last period has almost no rows, or stops before periods are nearly over."""
    earlier = earlier[-_RECENT:]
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
    return _nearly_least(margins) > every.rounding


def _nearly_least(values: list[float]) -> float:
    """The least; but of a full set the second least, since one period may have been a holiday."""
    return sorted(values)[len(values) // _RECENT]


def marked(log: pl.DataFrame, reader: Reader, span: Span | None) -> pl.DataFrame:
    """With `SIDE`, if any of these usable rows is outside the span."""
    return _with_sides(log, _sides(starts(log, reader), span)) if span else log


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
        if len(gaps) and gaps.max() >= _FAR * gaps.min():  # evenly spaced times have no strays
            census = Census(distinct, np.bincount(place, weight[own][counted[own]]), distinct)
            side[own] = _sides(times[own], extended(None, census, reader))
    return _with_sides(log, side)


def _sides(times: Floats, span: Span | None) -> Ints:
    side = np.zeros(len(times), dtype=np.int8)
    if span:
        side[times < span.first] = BEFORE
        side[times > span.last] = AFTER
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
