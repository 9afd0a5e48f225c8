"""`Model.future`: the rows to ask a model about, for its units' next periods."""

import numpy as np
import polars as pl

from polars_neb._core.calendar import DAY
from polars_neb._input import checking
from polars_neb._input.periods import in_whole_days
from polars_neb._storage.contents import Contents


def future(model: Contents, periods: int) -> pl.DataFrame:
    options, units = model.options, model.units
    if options.time is None:
        raise ValueError("a model without time has no next periods; fit it with unit= and time=")
    if units is None:
        raise ValueError(
            "the model keeps no units: it was fitted with remember=False, or saved before format 3"
        )
    rows = units.select("group", *options.unit_names)[np.repeat(np.arange(units.height), periods)]
    keys = [key.gather(rows["group"]) for key in model.keys.get_columns()]
    times = _next_times(model, units, periods) if units.height else units["last_time"]
    columns = [*keys, *rows.drop("group").get_columns(), times.alias("clock")]
    found = pl.DataFrame({model.labels[column.name]: column for column in columns})
    for column in columns:
        _require_readable(model, found, column)
    return found


def _next_times(model: Contents, units: pl.DataFrame, periods: int) -> pl.Series:
    """For each unit in turn. All go on from the end of the table."""
    steps = np.arange(1, periods + 1)
    reader, last_times = model.reader, units["last_time"]
    if every := model.options.every:
        assert reader.span
        starts = pl.Series("clock", every.after(reader.span.last, steps))
        times = every.as_given(starts, reader.kinds["clock"], last_times.dtype)
        return times.gather(np.tile(steps - 1, units.height))
    assert model.fitted.time
    groups, place = np.unique(units["group"].to_numpy(), return_inverse=True)
    clocks = [each.own.clock for each in map(model.fitted.time.of, groups) if each]
    grid = pl.DataFrame(
        {
            "last": last_times.top_k(1).new_from_index(0, len(groups) * periods),
            "months": np.outer([clock.months for clock in clocks], steps).ravel(),
            "step": np.repeat([float(clock.step) for clock in clocks], periods),
            "steps": np.tile(steps, len(groups)),
        }
    )
    return _later(grid).gather(((place * periods)[:, None] + steps - 1).ravel())


def _later(grid: pl.DataFrame) -> pl.Series:
    """`last`, moved on by `months` or else by so many `steps`. Days follow the local calendar."""
    last, dtype = grid["last"], grid["last"].dtype
    step, steps = grid["step"].to_numpy(), grid["steps"].to_numpy()
    if dtype.is_numeric():
        if dtype.is_integer():  # which may need a wider type
            return last.cast(pl.Int64) + pl.Series(np.rint(step).astype(np.int64) * steps)
        return (last.cast(pl.Float64) + pl.Series(step * steps)).cast(dtype)
    step = np.rint(step / DAY) * DAY if dtype == pl.Date else in_whole_days(step)
    length = pl.lit(pl.Series(np.rint(step * steps).astype(np.int64)))
    if dtype == pl.Duration:
        return grid.select((pl.col("last") + pl.duration(microseconds=length)).cast(dtype))[:, 0]
    by_months = pl.col("months") > 0
    offset = (
        pl.when(by_months)
        .then(pl.format("{}mo", "months"))
        .when(pl.Series(step % DAY == 0))
        .then(pl.format("{}d", length // DAY))
        .otherwise(pl.format("{}us", length))
    )
    later = pl.col("last").dt.offset_by(offset)
    at_month_end = by_months & (pl.col("last") == pl.col("last").dt.month_end())
    return grid.select(pl.when(at_month_end).then(later.dt.month_end()).otherwise(later))[:, 0]


def _require_readable(model: Contents, rows: pl.DataFrame, column: pl.Series) -> None:
    """A key or time that was computed must come out the same when it is computed from these."""
    source = model.options.sources(model.count)[column.name]
    if not isinstance(source, pl.Expr):
        return
    try:
        is_same = rows.select(checking.expression(source))[:, 0].equals(column)
    except pl.exceptions.PolarsError:
        is_same = False
    if not is_same:
        raise ValueError(
            f"future cannot work out the columns from which {source} is computed. "
            "Add it to the table as a column first, and fit on its name"
        )
