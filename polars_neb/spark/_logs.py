"""What only a whole log shows, which the driver finds and hands to every executor.

That is where the log ends, its outages, and what its covariates are in absent periods.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import polars as pl
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from polars_neb._input import kinds
from polars_neb._input.groups import distinct_rows, find_groups
from polars_neb._input.reader import Reader, Span, starts_of
from polars_neb._logs import outages, watermark
from polars_neb._logs.periods import (
    calendar_of,
    computed,
    computed_at,
    keys_of,
    to_fit,
    with_fillings,
)
from polars_neb._logs.volumes import Census
from polars_neb.spark import _scoring, _tally
from polars_neb.spark._columns import Inputs, applied, as_column, collected, to_arrow
from polars_neb.spark._computed import evaluated, is_a_window, reads_only
from polars_neb.spark._zones import in_zone

# The distinct times that are kept at each end of a log. Those between are summed or sampled.
_MOST_TIMES = 200_000
# The rows, of whole units, that show how covariates are to be filled in.
_MOST_ROWS = 1_000_000
_MOST_CALENDAR_ROWS = 5_000_000
_WAITING_BYTES = 128


def read_log(inputs: Inputs, until: watermark.Until = None) -> tuple[Inputs, pl.DataFrame | None]:
    """With the log's span and fillings. Also its last whole time, if any rows are after that."""
    watermark.last_whole(until, inputs.reader)  # to report a wrong one before any job runs
    if inputs.options.time is None:
        return inputs, None
    times = _times(inputs)
    census = Census.of(times, inputs.reader)
    reader = watermark.with_span(inputs.reader, census, until)
    if not reader.span:
        return inputs, None
    waits = starts_of(times, reader) > reader.span.last
    if inputs.options.fills_zeros:
        reader = _with_absent_periods(replace(inputs, reader=reader), census)
    last = times.filter(~waits).sort("clock").tail(1) if waits.any() else None
    return replace(inputs, reader=reader), last


def for_frame(shipped: _scoring.Shipped, inputs: Inputs) -> _scoring.Shipped:
    """A model's scorer, told what a batch of the frame's units cannot show it."""
    scorer = shipped.scorer
    reader = scorer.model.reader
    if not reader.span or inputs.frame.isStreaming or scorer.conditioning == "forecast":
        return shipped
    inputs = replace(inputs, reader=replace(reader, formulas=formulas(inputs)))
    span = watermark.span_to_score(Census.of(_times(inputs), reader), reader)
    reader = replace(reader, calendars=_calendars(inputs, span))
    model = replace(scorer.model, reader=reader)
    return replace(shipped, scorer=replace(scorer, model=model, span=span))


def waiting_rows(
    inputs: Inputs, last: pl.DataFrame | None, keys: pl.DataFrame, remembers: bool
) -> pl.DataFrame | None:
    """The rows after the span, as a model keeps them. `last` is from `read_log`."""
    reader = inputs.reader
    if last is None:
        return None
    later = inputs.rows().filter(F.col("clock") > _time(inputs, last["stamp"]))
    assert reader.span
    if not remembers:  # they are only counted
        later = later.filter(_period_start(reader) > reader.span.last)
        counted = collected(later.groupBy(*keys.columns).agg(F.count("*").alias("rows")))
        group = find_groups(counted.cast(keys.schema), keys)
        return pl.DataFrame({"group": group.repeat(counted["rows"].to_numpy())}).with_columns(
            withheld=True
        )
    most = _scoring.driver_limit(inputs.frame) // _WAITING_BYTES
    rows = collected(later.limit(most + 1))
    if rows.height > most:
        raise ValueError(
            f"over {most:,} rows are after the log's last whole period, which is more than the "
            "driver can hold. Raise spark.driver.maxResultSize; or leave those rows out, and send "
            "them to update; or pass remember=False for a model that keeps no rows"
        )
    times = rows.select(reader.time_conversions(rows["clock"].dtype))
    rows = rows.filter(starts_of(times, reader) > reader.span.last)
    return rows.with_columns(group=find_groups(rows.cast(keys.schema), keys)).drop(keys.columns)


def _time(inputs: Inputs, time: pl.Series) -> Column:
    """One value of the time column. A literal would be read in the driver's own time zone."""
    # Without a schema, Spark would give a time that has no zone the session's.
    schema = inputs.rows().select("clock").schema
    table = pa.table({"clock": to_arrow(time).cast(inputs.empty["clock"].type)})
    return inputs.frame.sparkSession.createDataFrame(table, schema).scalar()


def _times(inputs: Inputs) -> pl.DataFrame:
    """The distinct times of rows with a count, converted, with their weight w and mean count y."""
    reader = inputs.reader
    weight, events = F.sum("w"), F.sum(F.col("w") * F.col("y"))
    sums = weight.alias("w"), F.coalesce(F.try_divide(events, weight), F.lit(0.0)).alias("y")
    counted = _tally.cleaned(inputs).filter("y >= 0").groupBy("clock").agg(*sums)
    times = collected(counted.limit(3 * _MOST_TIMES + 1))
    if times.height > 3 * _MOST_TIMES:
        counted = counted.persist()
        try:
            ends = [F.asc("clock"), F.desc("clock")]
            first, last = (collected(counted.orderBy(end).limit(_MOST_TIMES)) for end in ends)
            inner = counted.filter(F.col("clock") > _time(inputs, first["clock"][-1:]))
            inner = inner.filter(F.col("clock") < _time(inputs, last["clock"][-1:]))
            if reader.options.every:  # in a sample, a quiet period would look like an outage
                by_period = inner.groupBy(_period_start(reader).alias("start"))
                middle = by_period.agg(F.max("clock").alias("clock"), *sums).drop("start")
            else:
                share = _MOST_TIMES / counted.count()
                middle = inner.filter(_tally.uniform([F.col("clock")]) < share)
                middle = middle.withColumn("w", F.col("w") / share)
            times = pl.concat([first, collected(middle), last])
        finally:
            counted.unpersist()
    return times.with_columns(*reader.time_conversions(times.dtypes[0]), *reader.stamps())


def _with_absent_periods(inputs: Inputs, census: Census) -> Reader:
    """With the log's outages, and how its covariates are filled in."""
    reader, span = replace(inputs.reader, formulas=formulas(inputs)), inputs.reader.span
    assert span
    if not inputs.options.covariates:
        return reader.with_span(outages.with_outages(span, None, census, reader, lambda _: ()))
    log = _some_units(inputs, span)
    reader = with_fillings(reader, log)
    span = outages.with_outages(span, None, census, reader, partial(computed_at, log, reader))
    calendars = _calendars(replace(inputs, reader=reader), span)
    reader = replace(reader, span=span, calendars=calendars, formulas={})
    to_fit(log, reader)  # which refuses a covariate that is unknown in too many periods
    return replace(reader, has_a_part=True)


def _some_units(inputs: Inputs, span: Span) -> pl.DataFrame:
    """Their whole rows, as a reader gives them."""
    reader, options = inputs.reader, inputs.options
    rows = _tally.cleaned(inputs).filter("y >= 0").drop("hash")
    lot = _tally.uniform([F.col(name) for name in (*options.key_names, *options.unit_names)])
    log = collected(rows.filter(lot < _MOST_ROWS / max(rows.count(), 1)))
    conversions = reader.conversions(log.drop("y", "s", "w").schema)
    log = log.with_columns(*conversions, *reader.stamps(), group=0)
    if options.by:
        log = log.with_columns(group=find_groups(log, log.select(options.key_names).unique()))
    return watermark.whole_rows(watermark.marked(log, reader, span))


def formulas(inputs: Inputs) -> dict[str, Callable[[pl.DataFrame], pl.Series]]:
    """For the covariates that the time and the keys alone give."""
    return {
        name: partial(_computed, inputs, name, keys) for name, keys in _keys_read(inputs).items()
    }


def _keys_read(inputs: Inputs) -> dict[str, dict[str, str]]:
    """By such a covariate: the log's columns for the keys that it reads, and the user's names."""
    frame, sources = inputs.frame, inputs.given.sources(inputs.count)
    time = sources.get("clock")
    if not (inputs.options.fills_zeros and isinstance(time, str)):
        return {}
    keys = {column: sources[key] for column, key in keys_of(inputs.reader).items()}
    keys = {column: name for column, name in keys.items() if isinstance(name, str)}
    names = list(dict.fromkeys([time, *keys.values()]))
    found = {}
    for name in inputs.options.given_covariate_names:
        if isinstance(sources[name], str):
            continue
        covariate = as_column(frame, sources[name])
        if not reads_only(frame, names, covariate) or is_a_window(frame, covariate):
            continue
        read = [x for x in names if not reads_only(frame, [y for y in names if y != x], covariate)]
        if time in read:
            found[name] = {column: key for column, key in keys.items() if key in read}
    return found


def _computed(inputs: Inputs, name: str, keys: dict[str, str], given: pl.DataFrame) -> pl.Series:
    sources = inputs.given.sources(inputs.count)
    named = {"clock": sources["clock"]} | keys
    internal = {"clock": "clock"} | keys_of(inputs.reader)
    columns = {column: given.get_column(inputs.reader.labels[internal[column]]) for column in named}
    distinct, place = distinct_rows(pl.DataFrame(columns))
    arrays = {
        named[column]: to_arrow(distinct[column]).cast(inputs.empty[internal[column]].type)
        for column in named
    }
    covariate = as_column(inputs.frame, sources[name])
    return evaluated(inputs.frame, pa.table(arrays), covariate).gather(place)


def _calendars(inputs: Inputs, span: Span) -> dict[str, pl.DataFrame]:
    found = {}
    keys_read = _keys_read(inputs)
    for name, filling in inputs.reader.fillings.items():
        if filling.way == "expression" and name in keys_read:
            found[name] = _compute_every_period(inputs, span, name, list(keys_read[name]))
        elif filling.way in ("expression", "shared"):
            found[name] = _shared(inputs, name, filling.key)
    # Pickling would rechunk them while it holds the GIL, which Arrow needs to free their buffers.
    return {name: calendar.rechunk() for name, calendar in found.items()}


def _compute_every_period(inputs: Inputs, span: Span, name: str, keys: list[str]) -> pl.DataFrame:
    reader, every = inputs.reader, inputs.options.every
    assert every
    periods = pl.DataFrame({"clock": every.from_to(span.first, span.last)})
    if keys:
        most = _MOST_CALENDAR_ROWS // periods.height
        sources = keys_of(reader)
        distinct = (
            inputs.rows().select(*(F.col(sources[key]).alias(key) for key in keys)).distinct()
        )
        values = collected(distinct.limit(most + 1))
        if values.height > most:
            raise ValueError(
                f"covariate {reader.labels[name]!r} has over {_MOST_CALENDAR_ROWS:,} values by key "
                "and period, which is more than the driver can hold. Add a row for every unit and "
                "period, and the covariate by withColumn"
            )
        periods = periods.join(values, how="cross")
    return periods.with_columns(computed(periods, reader, name, inputs.schema["clock"]))


def _shared(inputs: Inputs, name: str, key: str | None) -> pl.DataFrame:
    reader = inputs.reader
    keys = [F.col(inputs.options.kept_keys.get(key, key)).alias(key)] if key else []
    rows = _tally.cleaned(inputs).filter("y >= 0")
    values = rows.select(_period_start(reader).alias("clock"), *keys, name).distinct()
    return calendar_of(_converted(collected(values), reader, name), name, key)


def _converted(table: pl.DataFrame, reader: Reader, name: str) -> pl.DataFrame:
    values = kinds.converted(name, table[name].dtype, reader.kinds[name], True)
    return table.with_columns(values.alias(name))


def _period_start(reader: Reader) -> Column:
    reader = replace(reader, formulas={})  # they hold the session, which cannot go to executors

    def starts(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        for batch in batches:
            times = pl.Series(in_zone(batch)).to_frame("clock")
            times = times.select(reader.time_conversions(times.dtypes[0]))
            yield pa.array(starts_of(times, reader))

    return applied(starts, pl.Float64(), F.col("clock"))
