"""Rows that go back into the history that a model has taken in."""

import numpy as np
import polars as pl

from polars_neb._core.arrays import Mask, sums_by
from polars_neb._input import kinds
from polars_neb._input.census import starts_of
from polars_neb._input.reader import Reader
from polars_neb._input.records import to_rows
from polars_neb._pipeline.remembering import recalled
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Memory, Rows
from polars_neb._stages.time.filter import SEEN

# This share of a unit's history is as good as all of it.
_NEARLY_ALL = 0.9


def late_rows(fitted: Fitted, reader: Reader, frame: pl.DataFrame, memory: Memory) -> Mask:
    """Whether each is at or before the last time, or period, that is remembered of its unit."""
    if not fitted.time:
        return np.zeros(frame.height, dtype=bool)
    if periods := reader.options.every:
        starts = starts_of(frame, reader)
        frame = frame.with_columns(clock=starts, local=periods.local(starts, reader.kinds["clock"]))
        frame = frame if reader.kinds["clock"].startswith(kinds.ZONED) else frame.drop("local")
    rows = to_rows(frame.drop(reader.options.unit_names), reader, fitted.priors.n_groups)
    return fitted.time.are_late(recalled(rows, frame, memory))


def past_rows(fitted: Fitted, reader: Reader, frame: pl.DataFrame, memory: Memory | None) -> Mask:
    """`late_rows`, for rows to forecast. Those are seldom late, which their times show at once."""
    is_past = np.zeros(frame.height, dtype=bool)
    if not (memory and fitted.time):
        return is_past
    at = np.arange(frame.height)
    if span := reader.span:
        starts = starts_of(frame, reader)
        at = np.flatnonzero((starts <= span.last) | (starts < span.last + span.gap))
    if len(at):
        is_past[at] = late_rows(fitted, reader, frame[at], memory)
    return is_past


def past_rows_error() -> ValueError:
    return ValueError(
        "the frame has rows at or before their unit's last time in the model, which has seen their "
        "counts and all since. Predict new rows before model.update takes them in. For past rows, "
        "use neb.predict or neb.backtest"
    )


def check_whole_histories(fitted: Fitted, rows: Rows, reader: Reader) -> None:
    """A unit's rows that go back into its history take its place, so they must be all of it."""
    memory = rows.units.memory
    if not (fitted.time and memory and (is_late := fitted.time.are_late(rows)).any()):
        return
    unit, n_units = rows.units.number, len(rows.units)
    is_counted = is_late & rows.informative
    observed = pl.DataFrame({"unit": unit, "time": rows.times.instant}).filter(is_counted).unique()
    n_observed = np.bincount(observed["unit"].to_numpy(), minlength=n_units)
    is_asked = (
        sums_by(unit, is_late, n_units) > 0 if rows.conditioning == "held out" else n_observed > 0
    )
    is_partial = is_asked & (n_observed < _NEARLY_ALL * memory.state[:, SEEN])
    if reader.options.fills_zeros and memory.events is not None:
        # What is left out of a log looks like zeros, so only events tell. A few may be revised.
        lacks_events = is_asked & (
            sums_by(unit, rows.count * is_counted, n_units) < _NEARLY_ALL * memory.events
        )
        is_partial |= lacks_events & (2 * lacks_events.sum() > is_asked.sum())
    if not is_partial.any():
        return
    if rows.conditioning == "held out":
        raise past_rows_error()
    raise ValueError(
        f"the frame holds a part of the fitted history of {is_partial.sum():,} unit(s), whose "
        "estimates would rest on that part alone. Pass only later rows, or the whole history. New "
        "rows can be scored before model.update takes them in, and the latest rates are in "
        "model.units"
    )
