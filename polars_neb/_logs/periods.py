"""`every`: a log of events as a table with one row for each unit and period, zeros and all."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, offsets_of, sums_by
from polars_neb._core.calendar import DAY, distinct_in_order
from polars_neb._input import kinds
from polars_neb._input.every import LogPeriods
from polars_neb._input.expressions import may_look_across_rows
from polars_neb._input.groups import number_groups
from polars_neb._input.options import Options
from polars_neb._input.reader import Filling, Reader, as_doubles, number_units, starts_of, usable
from polars_neb._logs import outages, watermark
from polars_neb._logs.volumes import Census
from polars_neb._logs.watermark import Until

# --------------------------------------------------------------------------------------------------
# With `every`: what each covariate is in a period in which a unit has no row.

#: Before a covariate's name: the column that holds its unit's usual value.
USUAL = "usual_"
#: A column that is true for a row that only carries a remembered unit into an update.
IDLE = "idle"
# Only periods with no event lack a value, so filling in more than this share would bias an effect.
_MOST_UNKNOWN = 0.05
# Units that usually have so many events in a period do not lack them all by chance.
_BUSY_EVENTS = 10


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
    if name in reader.formulas or _is_an_expression(log, reader, name):
        return Filling("expression")
    cells = log.select("unit", "start", name, *keys_of(reader)).unique(["unit", "start", name])
    if cells.n_unique(["unit", name]) == cells["unit"].n_unique():
        return Filling("last")
    for key in (None, *keys_of(reader)):
        scope = ["start", key] if key else ["start"]
        n_scopes = cells.n_unique(scope)
        # Sharing shows only where a scope holds several units.
        if cells.n_unique([*scope, name]) == n_scopes < cells.height:
            return Filling("shared", key)
    return Filling("usual")


def keys_of(reader: Reader) -> dict[str, str]:
    """The columns of a log that hold its keys, and the internal names of their sources."""
    return reader.options.kept_keys | {name: name for name in reader.options.unit_names}


def _is_an_expression(log: pl.DataFrame, reader: Reader, name: str) -> bool:
    """Whether the time and the keys alone give the covariate its value in every row."""
    if (formula := _expression(reader, name)) is None or "stamp" not in log.columns:
        return False
    inputs = _inputs(log, log["stamp"], reader)
    try:
        if may_look_across_rows(formula, inputs.schema):
            return False
        return _evaluated(inputs, reader, name).equals(log[name])
    except pl.exceptions.PolarsError:  # `time` was computed from a column of another type
        return False


def _expression(reader: Reader, name: str) -> pl.Expr | None:
    options = reader.options
    source = options.covariates[options.given_covariate_names.index(name)]
    known = {reader.labels[each] for each in ("clock", *keys_of(reader).values())}
    if not isinstance(source, pl.Expr) or source.meta.has_multiple_outputs():
        return None
    return source if set(source.meta.root_names()) <= known else None


def _inputs(table: pl.DataFrame, times: pl.Series, reader: Reader) -> pl.DataFrame:
    """The time and the keys, under the user's names."""
    held = {column: source for column, source in keys_of(reader).items() if column in table.columns}
    keys = {reader.labels[source]: table[column] for column, source in held.items()}
    return pl.DataFrame(keys | {reader.labels["clock"]: times})


def _formula(reader: Reader, name: str) -> Callable[[pl.DataFrame], pl.Series] | None:
    if (expression := _expression(reader, name)) is None:
        return reader.formulas.get(name)
    return lambda inputs: inputs.with_columns(expression.alias(name))[name]


def _evaluated(inputs: pl.DataFrame, reader: Reader, name: str) -> pl.Series:
    formula = _formula(reader, name)
    assert formula
    values = formula(inputs).to_frame(name)
    return values.select(kinds.converted(name, values.dtypes[0], reader.kinds[name], True))[:, 0]


def computed(periods: pl.DataFrame, reader: Reader, name: str, dtype: pl.DataType) -> pl.Series:
    """At the start of each of these periods, which have their keys. `dtype` is the time's own."""
    assert reader.options.every
    times = reader.options.every.as_given(periods["clock"], reader.kinds["clock"], dtype)
    return _evaluated(_inputs(periods, times, reader), reader, name).alias(name)


def _is_computed(reader: Reader, name: str) -> bool:
    return reader.fillings[name].way == "expression" and _formula(reader, name) is not None


def computed_at(log: pl.DataFrame, reader: Reader, starts: Floats) -> Iterator[pl.Series]:
    """The covariates that are expressions, for the log's first unit in these periods."""
    keys = list(keys_of(reader))
    for name in reader.fillings:
        if _is_computed(reader, name):
            unit = log.select(keys).bottom_k(1, by=keys)
            periods = unit.join(
                pl.DataFrame({"clock": starts}), how="cross", maintain_order="right"
            )
            yield computed(periods, reader, name, log["stamp"].dtype)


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
        if _is_computed(reader, name) and "stamp" in table.columns:
            table = table.with_columns(computed(table, reader, name, table["stamp"].dtype))
            continue
        if not is_filled and name not in reader.calendars:
            continue
        usual = _usual(table[name], owner, present, log[name].filter(idle), owner[place[idle]])
        is_present = pl.Series(present)
        values = table[name].zip_with(is_present, usual)
        is_known = is_present
        if filling.way != "usual":
            calendar = reader.calendars.get(name)
            if calendar is None:
                calendar = calendar_of(table.filter(is_present), name, filling.key)
            found, is_found = _looked_up(table, calendar, name)
            values, is_known = found.zip_with(is_found, values), is_known | is_found
        if is_filled and not reader.has_a_part:
            _check_known(table.with_columns(is_known=is_known), reader, name)
        if filling.way == "shared":
            values = table[name].zip_with(is_present, values)
        table = table.with_columns(values, usual.alias(USUAL + name))
    return table


def _check_known(periods: pl.DataFrame, reader: Reader, name: str) -> None:
    """A closure is let pass: a period with no row, among units that are busy when they are open."""
    if periods["is_known"].all():
        return
    key = reader.fillings[name].key
    periods = periods.filter(pl.col("y") >= 0).with_columns(scope=pl.col(key) if key else 0)
    is_open = pl.col("is_known").any().over("scope", "clock")
    usual_events = pl.sum("y").over("scope") / pl.col("clock").filter("is_open").n_unique().over(
        "scope"
    )
    periods = periods.with_columns(is_open=is_open)
    is_unknown = ~pl.col("is_known") & (pl.col("is_open") | (usual_events < _BUSY_EVENTS))
    share = periods.select(is_unknown.mean()).item() or 0
    if share > _MOST_UNKNOWN:
        raise ValueError(
            f"covariate {reader.labels[name]!r} is unknown in {share:.0%} of the log's periods, in "
            "which a unit has no row, so its effect would be misjudged. Add a row for every unit "
            "and period, with the covariate and a count of 0 where nothing happened. If units "
            "that have no row were not there to be counted, leave out every="
        )


def kept_by_unit(table: pl.DataFrame, options: Options) -> list[str]:
    """The columns that a remembered unit keeps, so that an update can fill in its covariates."""
    names = [*options.kept_keys, *(USUAL + name for name in options.given_covariate_names)]
    return [name for name in names if name in table.columns]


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
    """A shared covariate's value by `clock`, a period's start, and by its key if it has one.

    It has none where the rows disagree.
    """
    scope = ["clock", key] if key else ["clock"]
    return periods.select(*scope, name).unique().unique(scope, keep="none")


def _looked_up(
    table: pl.DataFrame, calendar: pl.DataFrame, name: str
) -> tuple[pl.Series, pl.Series]:
    """Each period's value, and whether it has one."""
    scope = table.select(each for each in calendar.columns if each != name)
    found = scope.join(
        calendar.cast(scope.schema).with_columns(found=True),
        scope.columns,
        "left",
        nulls_equal=True,
        maintain_order="left",
    )
    return found[name], found["found"].is_not_null()


# --------------------------------------------------------------------------------------------------
# `every`: a log of events as a table with one row for each unit and period, zeros and all.

# A period takes about 200 bytes, so these fit in a machine of 16 GiB.
MOST_PERIODS = 60_000_000


class Completed(NamedTuple):
    table: pl.DataFrame
    #: Each of the log's rows' place in the table; None if the rows were left as they are.
    place: Ints | None = None


def read_log(
    reader: Reader, rows: pl.DataFrame, until: watermark.Until = None
) -> tuple[Reader, pl.DataFrame]:
    """For usable rows that are a whole table: what they show of the log, and the rows, marked."""
    census = Census.of(rows, reader)
    reader = watermark.with_span(reader, census, until)
    rows = watermark.marked(rows, reader, reader.span)
    if reader.options.fills_zeros and (span := reader.span):
        whole = watermark.whole_rows(rows)
        reader = with_fillings(reader, whole)
        covariates = partial(computed_at, whole, reader)
        reader = reader.with_span(outages.with_outages(span, None, census, reader, covariates))
    return reader, rows


def completed(
    log: pl.DataFrame, reader: Reader, fill: bool = True, remembered_to: float | None = None
) -> Completed:
    """From usable rows with their `group`. Without `every` they are left as they are.

    With `fill`, a unit's periods run from its first count to the table's last period, or to its own
    last count. A `remembered` unit goes on from the period after `remembered_to`. A period whose
    rows all lack a count has none, and nor has one with no row in an outage.
    """
    periods, options = reader.options.every, reader.options
    if not periods or log.is_empty():
        return Completed(log)
    starts = starts_of(log, reader)
    origin = float(starts.min())
    period = periods.between(origin, starts)
    count = as_floats(log["y"].to_numpy())
    unit, n_units, lone = number_units(log, options.unit_names)
    counted = count >= 0
    has_own_size = not options.fills_zeros

    def period_of(start: float | None, otherwise: int) -> int:
        return otherwise if start is None else int(periods.between(origin, np.array(start)))

    # Each unit's run of periods with zeros. It is empty if nothing is filled in.
    first, last = _extremes(unit[counted], period[counted], n_units)
    is_new = np.ones(n_units, dtype=bool)
    if fill and not has_own_size:
        table_last = period_of(reader.span and reader.span.last, -1)
        last = np.where(last >= first, np.maximum(last, table_last), last)
        last[unit[lone]] = period[lone]
        if remembered_to is not None:
            known = np.zeros(n_units, dtype=bool)
            known[unit] = log["remembered"].to_numpy() >= 0
            is_new = ~(known & (last >= first) & (first > period_of(remembered_to, 0)))
            first = np.where(is_new, first, period_of(remembered_to, 0) + 1)
    else:
        last = first - 1
    owner, number, place = _laid_out(unit, period, first, last, periods)

    weight = log["w"].to_numpy() if "w" in log.columns else 1.0
    repeats = counted * weight
    total = sums_by(place, repeats * count, len(owner))
    is_given = ~is_idle(log)
    clock = periods.after(origin, number)
    has_count = np.ones(len(owner), dtype=bool)
    has_count[place[is_given]] = False
    has_count[place[is_given & counted]] = True
    has_count &= ~outages.are_unknown(clock, reader.span)
    columns: dict[str, Floats | Mask] = {"y": np.where(has_count, total, -1), "clock": clock}
    if "local" in log.columns:
        columns["local"] = periods.local(clock, reader.kinds["clock"])
    if has_own_size:
        size = log["s"].to_numpy() if "s" in log.columns else options.size
        columns["s"] = sums_by(
            place, np.where(has_count[place], repeats, weight) * size, len(owner)
        )
    elif fill:
        table_first = period_of(reader.span and reader.span.first, 0)
        columns["truncated"] = (
            (number == first[owner]) & is_new[owner] & (total > 0) & (number != table_first)
        )
    for name in time_covariates(log, reader):
        columns[name] = columns.get("local", clock) / (1 if reader.kinds[name] == "number" else DAY)
    source = _latest_rows(log, options, place, owner)
    carried = log.drop(*columns, "w", "threshold", IDLE, strict=False)
    table = carried[source].with_columns(**columns)
    return Completed(filled(table, owner, place, log, reader, fill), place)


def to_fit(rows: pl.DataFrame, reader: Reader) -> pl.DataFrame:
    """Those of these marked rows that are whole and have a count or, for a log, such periods."""
    table = completed(watermark.whole_rows(rows), reader).table
    return table if table["y"].min() != -1 else table.filter(pl.col("y") >= 0)


def _extremes(unit: Ints, period: Ints, n_units: int) -> tuple[Ints, Ints]:
    """Each unit's first and last period. The last is before the first if it has none."""
    first = np.full(n_units, period.max(initial=0) + 1)
    last = np.full(n_units, -1)
    np.minimum.at(first, unit, period)
    np.maximum.at(last, unit, period)
    return first, last


def _laid_out(
    unit: Ints, period: Ints, first: Ints, last: Ints, periods: LogPeriods
) -> tuple[Ints, Ints, Ints]:
    """The table's units and periods, and each row's place among them.

    The runs from `first` to `last` come first, and then the periods of any rows outside them.
    """
    lengths = np.maximum(last - first + 1, 0)
    if (total := int(as_floats(lengths).sum())) > MOST_PERIODS:
        raise ValueError(
            f"every={periods.every!r} gives {total:,} periods over all units, and the limit in one "
            f"process is {MOST_PERIODS:,}; pass a coarser every, or a shorter history"
        )
    offsets = offsets_of(lengths)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    number = np.arange(len(owner)) - (offsets[:-1] - first)[owner]
    place = offsets[unit] + period - first[unit]
    outside = np.flatnonzero((period < first[unit]) | (period > last[unit]))
    example, among = distinct_in_order(unit[outside], as_floats(period[outside]))
    place[outside] = len(owner) + among
    return (
        np.append(owner, unit[outside[example]]),
        np.append(number, period[outside[example]]),
        place,
    )


def _latest_rows(log: pl.DataFrame, options: Options, place: Ints, owner: Ints) -> Ints:
    """For each period, the row that gives its keys and covariates: its unit's latest so far."""
    order: Ints = np.arange(log.height)
    if options.covariates or options.prior_inputs:
        # The covariates break ties, so that the order of the rows does not.
        by: list[str | pl.Expr] = ["clock", *options.given_covariate_names, *options.prior_inputs]
        by = [~pl.col(IDLE), *by] if IDLE in log.columns else by
        order = log.select(pl.arg_sort_by(by)).to_series().to_numpy()
    source = np.full(len(owner), -1)
    source[place[order]] = order
    earliest = np.empty(int(owner.max()) + 1, dtype=np.int64)
    earliest[owner[place[order[::-1]]]] = order[::-1]
    latest = np.maximum.accumulate(np.where(source >= 0, np.arange(len(owner)), 0))
    return np.where(
        (owner[latest] == owner) & (source[latest] >= 0), source[latest], earliest[owner]
    )


# --------------------------------------------------------------------------------------------------
# The whole part of a log as a table that a user could have given, for scoring forecasts on.


def whole_table(rows: pl.DataFrame, reader: Reader, until: Until = None) -> pl.DataFrame:
    """From unchecked rows with internal names. With `every` it has a row per unit and period.

    y, s and w are all there, as doubles. A column that the options do not name is the unit's last.
    """
    options = reader.options
    keys = rows.select(options.key_names)
    log = reader.check(rows, stamped=True).hstack(keys.get_columns())
    log = log.with_columns(group=number_groups(keys)[0] if options.by else 0)
    reader, log = read_log(reader, usable(log, reader)[0], until)
    table = as_doubles(to_fit(log, reader), options.size)
    times = table["stamp"]
    if options.every:
        times = options.every.as_given(table["clock"], reader.kinds["clock"], times.dtype)
    covariates = (
        kinds.as_given(table[name], reader.kinds[name]).alias(name)
        for name in options.given_covariate_names
    )
    return table.with_columns(*covariates, clock=times)
