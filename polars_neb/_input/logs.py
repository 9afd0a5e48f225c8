"""`every`: a log of events as a table with one row for each unit and period, zeros and all."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, offsets_of, sums_by
from polars_neb._core.calendar import DAY
from polars_neb._input import absent, outages, watermark
from polars_neb._input.census import Census, starts_of
from polars_neb._input.every import LogPeriods
from polars_neb._input.options import Options
from polars_neb._input.reader import Reader
from polars_neb._input.records import number_units
from polars_neb._stages.time.series import distinct_in_order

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
        reader = absent.with_fillings(reader, whole)
        covariates = partial(absent.computed_at, whole, reader)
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
    is_given = ~absent.is_idle(log)
    clock = periods.after(origin, number)
    has_count = ~outages.are_unknown(clock, reader.span)
    has_count[place[is_given]] = False
    has_count[place[is_given & counted]] = True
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
    for name in absent.time_covariates(log, reader):
        columns[name] = columns.get("local", clock) / (1 if reader.kinds[name] == "number" else DAY)
    source = _latest_rows(log, options, place, owner)
    carried = log.drop(*columns, "w", "threshold", absent.IDLE, strict=False)
    table = carried[source].with_columns(**columns)
    return Completed(absent.filled(table, owner, place, log, reader, fill), place)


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
        by = [~pl.col(absent.IDLE), *by] if absent.IDLE in log.columns else by
        order = log.select(pl.arg_sort_by(by)).to_series().to_numpy()
    source = np.full(len(owner), -1)
    source[place[order]] = order
    earliest = np.empty(int(owner.max()) + 1, dtype=np.int64)
    earliest[owner[place[order[::-1]]]] = order[::-1]
    latest = np.maximum.accumulate(np.where(source >= 0, np.arange(len(owner)), 0))
    return np.where(
        (owner[latest] == owner) & (source[latest] >= 0), source[latest], earliest[owner]
    )
