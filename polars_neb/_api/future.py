"""`Model.future`: the rows to ask a model about, for its units' next periods."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats
from polars_neb._input import kinds
from polars_neb._input.reader import as_expression, times_of
from polars_neb._logs.periods import MOST_PERIODS
from polars_neb._stages.base import Times
from polars_neb._stages.time.calendar import Calendar
from polars_neb._storage.contents import Contents

# In microseconds: the end of Python's dates, and of any time that is kept in nanoseconds.
_LAST_DATE = (datetime(9999, 12, 31) - datetime(1970, 1, 1)) // timedelta(microseconds=1)
_LAST_IN_NANOSECONDS = np.iinfo(np.int64).max // 1000


def future(model: Contents, periods: int) -> pl.DataFrame:
    options, units = model.options, model.units
    if options.time is None:
        raise ValueError("a model without time has no next periods; fit it with unit= and time=")
    if units is None:
        raise ValueError(
            "the model keeps no units: it was fitted with remember=False, or saved before format 3"
        )
    if units.height * periods > MOST_PERIODS:
        raise ValueError(
            f"future({periods}) gives {units.height * periods:,} periods over all units, and the "
            f"limit in one process is {MOST_PERIODS:,}; "
            f"ask for at most {MOST_PERIODS // units.height}"
        )
    times = _next_times(model, units, periods) if units.height else units["last_time"]
    unit = np.repeat(np.arange(units.height), periods if units.height else 0)
    rows = units.select("group", *options.unit_names)[unit]
    keys = [key.gather(rows["group"]) for key in model.keys.get_columns()]
    columns = [*keys, *rows.drop("group").get_columns(), times.alias("clock")]
    found = pl.DataFrame({model.labels[column.name]: column for column in columns})
    for column in columns:
        _require_readable(model, found, column)
    return found


def _next_times(model: Contents, units: pl.DataFrame, periods: int) -> pl.Series:
    """For each unit in turn. All go on from the end of the table."""
    reader, last = model.reader, units["last_time"].top_k(1)
    steps = np.arange(periods)
    if every := model.options.every:
        assert reader.span
        starts = every.after(reader.span.last, steps + 1)
        _require_in_range(starts, last.dtype)
        times = every.as_given(pl.Series(starts), reader.kinds["clock"], last.dtype)
        return times.gather(np.tile(steps, units.height))

    assert model.fitted.time
    groups, group = np.unique(units["group"].to_numpy(), return_inverse=True)
    calendars = [each.own.calendar for each in map(model.fitted.time.of, groups) if each]
    # Groups that were fitted apart mostly have the same calendar.
    places = {calendar: place for place, calendar in enumerate(dict.fromkeys(calendars))}
    later = [_times_after(model, calendar, last, periods) for calendar in places]
    place = np.array([places[calendar] for calendar in calendars])[group]
    times = pl.concat([each.to_frame("clock") for each in later], how="vertical_relaxed")["clock"]
    return times.gather((periods * place[:, None] + steps).ravel())


def _times_after(model: Contents, calendar: Calendar, last: pl.Series, periods: int) -> pl.Series:
    """In the last time's dtype, if that can hold them."""
    kind = model.reader.kinds["clock"]
    if last.dtype.is_integer():  # which a double may not hold exactly
        step = round(calendar.after(Times(np.zeros(1)), 1).instant.item())
        later = last.cast(pl.Int128) + pl.Series(step * np.arange(1, periods + 1))
        return kinds.in_dtype(later, last.dtype, step)
    start = times_of(model.reader.times(last), kind)
    times = calendar.after(start, periods, kinds.clock_changes(kind)).instant
    _require_in_range(times, last.dtype)
    restored = kinds.restored_times(pl.Series(times), kind)
    return kinds.in_dtype(restored, last.dtype, float(times[0] - start.instant[0]))


def _require_in_range(times: Floats, dtype: pl.DataType) -> None:
    latest = _LAST_IN_NANOSECONDS if getattr(dtype, "time_unit", None) == "ns" else _LAST_DATE
    if dtype.is_temporal() and times[-1] > latest:
        raise ValueError(
            f"future({len(times)}) goes past the last time that a {dtype} can give; "
            f"ask for at most {np.count_nonzero(times <= latest)}"
        )


def _require_readable(model: Contents, rows: pl.DataFrame, column: pl.Series) -> None:
    """A key or time that was computed must come out the same when it is computed from these."""
    source = model.options.sources(model.count)[column.name]
    if not isinstance(source, pl.Expr):
        return
    try:
        is_same = rows.select(as_expression(source)).to_series().equals(column)
    except pl.exceptions.PolarsError:
        is_same = False
    if not is_same:
        raise ValueError(
            f"future cannot work out the columns from which {source} is computed. "
            "Add it to the table as a column first, and fit on its name"
        )
