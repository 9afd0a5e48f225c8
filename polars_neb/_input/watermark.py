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

from polars_neb._core.arrays import Floats, Ints, sums_by
from polars_neb._input import kinds
from polars_neb._input.census import Census, starts_of
from polars_neb._input.outages import with_outages
from polars_neb._input.reader import Reader
from polars_neb._input.span import Span
from polars_neb._input.strays import FAR, usual_gap, without_early_strays, without_late_strays
from polars_neb._input.unfinished import without_calendar, without_unfinished
from polars_neb._input.volumes import Volumes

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
