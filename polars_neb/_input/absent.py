"""With `every`: what each covariate is in a period in which a unit has no row."""

import warnings
from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints, Mask
from polars_neb._core.calendar import DAY
from polars_neb._input import kinds
from polars_neb._input.census import starts_of
from polars_neb._input.expressions import looks_across_rows
from polars_neb._input.options import Options
from polars_neb._input.reader import Filling, Reader
from polars_neb._input.records import number_units

#: Before a covariate's name: the column that holds its unit's usual value.
USUAL = "usual_"
#: A column that is true for a row that only carries a remembered unit into an update.
IDLE = "idle"


def is_idle(log: pl.DataFrame) -> Mask:
    return log[IDLE].to_numpy() if IDLE in log.columns else np.zeros(log.height, dtype=bool)


def with_fillings(reader: Reader, log: pl.DataFrame) -> Reader:
    """With how each covariate is filled in, as these whole, usable rows show."""
    options = reader.options
    if not (options.fills_zeros and options.covariates) or log.is_empty():
        return reader
    unit = number_units(log, options.unit_names)[0]
    log = log.with_columns(unit=unit, start=starts_of(log, reader))
    the_time = time_covariates(log, reader)
    names = [name for name in options.given_covariate_names if name not in the_time]
    return replace(reader, fillings={name: _filling(log, reader, name) for name in names})


def _filling(log: pl.DataFrame, reader: Reader, name: str) -> Filling:
    if name in reader.calendars or _is_an_expression(log, reader, name):
        return Filling("expression")
    cells = log.select("unit", "start", name, *_keys(reader)).unique(["unit", "start", name])
    if cells.n_unique(["unit", name]) == cells["unit"].n_unique():
        return Filling("last")
    for key in (None, *_keys(reader)):
        scope = ["start", key] if key else ["start"]
        n_scopes = cells.n_unique(scope)
        # Sharing shows only where a scope holds several units.
        if cells.n_unique([*scope, name]) == n_scopes < cells.height:
            return Filling("shared", key)
    if _has_absent_periods(cells, reader) and not _has_a_calendar(log, name):
        warnings.warn(
            f"covariate {reader.labels[name]!r} is unknown in periods in which a unit has no row, "
            "so they get the unit's usual value, and events look more likely under its other "
            "values than they are. Add its calendar to the log, as rows with a count of 0, up to "
            "the log's end",
            stacklevel=2,
        )
    return Filling("usual")


def _keys(reader: Reader) -> dict[str, str]:
    """The columns of a log that hold its keys, and the internal names of their sources."""
    return reader.options.kept_keys | {name: name for name in reader.options.unit_names}


def _is_an_expression(log: pl.DataFrame, reader: Reader, name: str) -> bool:
    """Whether the time and the keys alone give the covariate its value in every row."""
    if (formula := _formula(reader, name)) is None or "stamp" not in log.columns:
        return False
    inputs = _inputs(log, log["stamp"], reader)
    try:
        if looks_across_rows(formula, inputs.schema):
            return False
        return _evaluated(inputs, reader, name).equals(log[name])
    except pl.exceptions.PolarsError:  # `time` was computed from a column of another type
        return False


def _formula(reader: Reader, name: str) -> pl.Expr | None:
    options = reader.options
    source = options.covariates[options.given_covariate_names.index(name)]
    known = {reader.labels[each] for each in ("clock", *_keys(reader).values())}
    if not isinstance(source, pl.Expr) or source.meta.has_multiple_outputs():
        return None
    return source if set(source.meta.root_names()) <= known else None


def _inputs(table: pl.DataFrame, times: pl.Series, reader: Reader) -> pl.DataFrame:
    """The time and the keys, under the user's names."""
    keys = {reader.labels[source]: table[column] for column, source in _keys(reader).items()}
    return pl.DataFrame(keys | {reader.labels["clock"]: times})


def _evaluated(inputs: pl.DataFrame, reader: Reader, name: str) -> pl.Series:
    formula = _formula(reader, name)
    assert formula is not None
    values = inputs.with_columns(formula.alias(name)).select(name)
    return values.select(kinds.converted(name, values.dtypes[0], reader.kinds[name], True))[:, 0]


def _has_absent_periods(cells: pl.DataFrame, reader: Reader) -> bool:
    every = reader.options.every
    assert every
    assert reader.span
    firsts = cells.group_by("unit").agg(pl.min("start"))["start"].to_numpy()
    periods = 1 - every.between(reader.span.last, firsts)
    return bool(periods.sum() > cells.n_unique(["unit", "start"]))


def _has_a_calendar(log: pl.DataFrame, name: str) -> bool:
    """Whether rows with no events give the covariate other values than its commonest."""
    commonest = pl.col(name).mode().sort().first()
    return bool(log.select((pl.col(name).ne_missing(commonest) & (pl.col("y") == 0)).any()).item())


def time_covariates(log: pl.DataFrame, reader: Reader) -> list[str]:
    """Those that are the time itself, or its date. Each period has its own value of these."""
    assert reader.options.every
    time = log["local" if "local" in log.columns else "clock"]
    within = max(reader.options.every.length, DAY)
    found = []
    for name in reader.options.covariate_names:
        if reader.kinds[name].startswith("date") and reader.kinds["clock"].startswith("date"):
            is_the_time = ((log[name] * DAY - time).abs() <= within).all()
        else:
            both_numbers = reader.kinds[name] == reader.kinds["clock"] == "number"
            is_the_time = both_numbers and log[name].equals(time)
        if is_the_time:
            found.append(name)
    return found


def filled(
    table: pl.DataFrame,
    owner: Ints,
    place: Ints,
    log: pl.DataFrame,
    reader: Reader,
    is_filled: bool,
) -> pl.DataFrame:
    """A table of periods with its covariates put right. So far each is its unit's latest.

    `owner` is each period's unit, and `place` is each of the log's rows' period. Unless the
    table `is_filled`, it has no absent periods.
    """
    if not reader.fillings:
        return table
    idle = is_idle(log)
    present = np.zeros(table.height, dtype=bool)
    present[place[~idle]] = True
    for name, filling in reader.fillings.items():
        if filling.way == "last":
            continue
        is_evaluated = filling.way == "expression" and _formula(reader, name) is not None
        if is_evaluated and "stamp" in table.columns:
            times = _period_times(table["clock"], reader, table["stamp"].dtype)
            inputs = _inputs(table, times, reader)
            table = table.with_columns(_evaluated(inputs, reader, name).alias(name))
            continue
        if not is_filled and name not in reader.calendars:
            continue
        usual = _usual(table[name], owner, present, log[name].filter(idle), owner[place[idle]])
        is_present = pl.Series(present)
        values = table[name].zip_with(is_present, usual)
        if filling.way != "usual":
            calendar = reader.calendars.get(name)
            if calendar is None:
                calendar = calendar_of(table.filter(is_present), name, filling.key)
            values = _looked_up(table, calendar, values)
        if filling.way == "shared":
            values = table[name].zip_with(is_present, values)
        table = table.with_columns(values, usual.alias(USUAL + name))
    return table


def kept_by_unit(table: pl.DataFrame, options: Options) -> list[str]:
    """The columns that a remembered unit keeps, so that an update can fill in its covariates."""
    names = [*options.kept_keys, *(USUAL + name for name in options.given_covariate_names)]
    return [name for name in names if name in table.columns]


def _period_times(period_starts: pl.Series, reader: Reader, dtype: pl.DataType) -> pl.Series:
    assert reader.options.every
    return reader.options.every.as_given(period_starts, reader.kinds["clock"], dtype)


def _usual(
    values: pl.Series, owner: Ints, present: Mask, remembered: pl.Series, remembered_by: Ints
) -> pl.Series:
    """By period: its unit's commonest value, or the middle one of several, unless remembered."""
    tally = pl.DataFrame({"unit": owner, "value": values}).filter(present)
    tally = tally.group_by("unit", "value").len()
    modes = tally.filter(pl.col("len") == pl.max("len").over("unit")).sort("unit", "value")
    units, first, number = np.unique(modes["unit"], return_index=True, return_counts=True)
    source = np.zeros(int(owner.max()) + 1, dtype=np.int64)
    source[units] = first + (number - 1) // 2
    source[remembered_by] = modes.height + np.arange(len(remembered))
    return pl.concat([modes["value"], remembered]).gather(source[owner]).alias(values.name)


def calendar_of(periods: pl.DataFrame, name: str, key: str | None) -> pl.DataFrame:
    """A shared covariate's value by `clock`, a period's start, and by its key if it has one."""
    scope = ["clock", key] if key else ["clock"]
    return periods.group_by(scope).agg(pl.max(name))


def _looked_up(table: pl.DataFrame, calendar: pl.DataFrame, otherwise: pl.Series) -> pl.Series:
    name = otherwise.name
    scope = table.select(each for each in calendar.columns if each != name)
    found = scope.join(
        calendar.cast(scope.schema).with_columns(found=True),
        scope.columns,
        "left",
        nulls_equal=True,
        maintain_order="left",
    )
    return found[name].zip_with(found["found"].is_not_null(), otherwise)
