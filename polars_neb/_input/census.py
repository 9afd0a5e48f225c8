"""How many rows a log has at each time. Where it ends is read from this alone."""

from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Mask, as_floats, sums_by
from polars_neb._input import kinds
from polars_neb._input.reader import Reader
from polars_neb._input.span import Span


class Census(NamedTuple):
    """A log's distinct times, in order, on the clock that its periods follow."""

    times: Floats
    rows: Floats
    #: With `every`, the start of each time's period; otherwise the time itself.
    starts: Floats
    #: With `every`: each period's events, at its last time.
    events: Floats

    @staticmethod
    def of(log: pl.DataFrame, reader: Reader) -> "Census":
        """Of the cleaned rows that have a count. A weight is so many rows."""
        log = log.select(name for name in ("y", "w", "clock", "local") if name in log.columns)
        if log["y"].has_nulls() or (log["y"] < 0).any():
            log = log.filter(pl.col("y") >= 0)
        times = _times(log, reader)
        weight = log["w"].to_numpy() if "w" in log.columns else np.ones(1)
        has_zone = "local" in log.columns and reader.options.every
        if "w" not in log.columns and not has_zone:  # sorting alone is much quicker
            times, repeats = np.unique(times, return_counts=True)
            rows, starts = as_floats(repeats), starts_of(pl.DataFrame({"clock": times}), reader)
        else:
            times, first, place = np.unique(times, return_index=True, return_inverse=True)
            rows = sums_by(place, np.broadcast_to(weight, log.height), len(times))
            starts = starts_of(log[first], reader)
        events = np.zeros(len(times))
        if reader.options.fills_zeros:
            lasts = np.flatnonzero(np.diff(starts, append=np.inf))
            period = starts[lasts].searchsorted(starts_of(log, reader))
            events[lasts] = sums_by(period, weight * log["y"].to_numpy(), len(lasts))
        return Census(times, rows, starts, events)

    @staticmethod
    def of_nothing() -> "Census":
        return Census(*np.empty((len(Census._fields), 0)))

    @property
    def eventful(self) -> float:
        """At most so many rows have an event."""
        edges = np.flatnonzero(np.diff(self.starts, prepend=-np.inf))
        rows, events = (np.add.reduceat(each, edges) for each in (self.rows, self.events))
        return float(np.minimum(rows, events).sum())

    def where(self, kept: Mask) -> "Census":
        return Census(*(each[kept] for each in self))

    def between(self, first: float, last: float) -> "Census":
        return self.where((self.starts >= first) & (self.starts <= last))

    def before(self, start: float) -> "Census":
        return self.where(self.starts < start)

    def after(self, start: float) -> "Census":
        return self.where(self.starts > start)

    def by_start(self) -> tuple[Floats, Floats]:
        """The distinct starts, and their rows."""
        edges = np.flatnonzero(np.diff(self.starts, prepend=-np.inf))
        return self.starts[edges], np.add.reduceat(self.rows, edges)

    def repeats(self, span: Span) -> bool:
        """Whether these rows hold the end of a frame that the model was given before."""
        return any(self.rows[self.times == time].sum() == rows for time, rows in span.endings)

    def described(self, reader: Reader) -> str:
        """The start of a warning about these rows."""
        total = self.rows.sum()
        # A weight is so many rows, but part of a row would puzzle the reader.
        rows = (
            f"{total:,.0f} row(s)" if total.is_integer() else f"rows of weight {total:,.3f} in all"
        )
        when = times_as_text(self.times[[0, -1]], reader)
        return f"time {reader.labels['clock']!r}: {rows}, at {when}, are"


def times_as_text(ends: Floats, reader: Reader) -> str:
    """Of a first and a last time, on the clock that the log's periods follow."""
    every, kind = reader.options.every, reader.kinds["clock"]
    if every and every.on_local_clock and kind.startswith(kinds.ZONED):
        kind = "date"
    times = kinds.restored_times(pl.Series(np.unique(ends)), kind)
    return " to ".join(times.dt.to_string("%F %T") if kind.startswith("date") else map(str, times))


def _times(log: pl.DataFrame, reader: Reader) -> Floats:
    every = reader.options.every
    is_local = every and every.on_local_clock and "local" in log.columns
    return log["local" if is_local else "clock"].to_numpy()


def starts_of(log: pl.DataFrame, reader: Reader) -> Floats:
    """The start of each row's period, or without `every` its time."""
    instant = log["clock"].to_numpy()
    if not reader.options.every:
        return instant
    local = log["local"].to_numpy() if "local" in log.columns else instant
    is_date = reader.kinds["clock"].startswith("date")
    return reader.options.every.start(instant, local if is_date else None)
