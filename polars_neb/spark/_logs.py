"""What only a whole log shows, which the driver finds and hands to every executor.

That is where the log ends, and what its covariates are in absent periods.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import polars as pl
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from polars_neb._input import absent, kinds, watermark
from polars_neb._input.census import Census, starts_of
from polars_neb._input.groups import find_groups
from polars_neb._input.reader import Filling, Reader
from polars_neb._input.span import Span
from polars_neb.spark import _scoring, _tally
from polars_neb.spark._columns import Inputs, applied, as_column, to_arrow
from polars_neb.spark._zones import in_zone

# The distinct times that are counted exactly at each end of a log. As many are sampled in between.
_MOST_TIMES = 200_000
# The rows, of whole units, that show how covariates are to be filled in.
_MOST_ROWS = 1_000_000
_WAITING_BYTES = 128


def read_log(inputs: Inputs, until: watermark.Until = None) -> tuple[Inputs, pl.DataFrame | None]:
    """With the log's span and fillings. Also its last whole time, if any rows are after that."""
    watermark.last_whole(until, inputs.reader)  # to report a wrong one before any job runs
    if inputs.options.time is None:
        return inputs, None
    times = _times(inputs)
    reader = watermark.with_span(inputs.reader, times, until)
    if not reader.span:
        return inputs, None
    waits = starts_of(times, reader) > reader.span.last
    if inputs.options.fills_zeros and inputs.options.covariates:
        reader = _with_fillings(replace(inputs, reader=reader), reader.span)
    last = times.filter(~waits).sort("clock").tail(1) if waits.any() else None
    return replace(inputs, reader=reader), last


def for_frame(shipped: _scoring.Shipped, inputs: Inputs) -> _scoring.Shipped:
    """A model's scorer, told what a batch of the frame's units cannot show it."""
    scorer = shipped.scorer
    reader = scorer.model.reader
    if not reader.span or inputs.frame.isStreaming or scorer.conditioning == "forecast":
        return shipped
    inputs = replace(inputs, reader=reader)
    span = watermark.span_to_score(Census.of(_times(inputs), reader), reader)
    reader = replace(reader, calendars=_calendars(inputs, span, reader.fillings))
    model = replace(scorer.model, reader=reader)
    return replace(shipped, scorer=replace(scorer, model=model, span=span))


def waiting_rows(
    inputs: Inputs, last: pl.DataFrame | None, keys: pl.DataFrame, remembers: bool
) -> pl.DataFrame | None:
    """The rows after the span, as a model keeps them. `last` is from `read_log`."""
    reader = inputs.reader
    if last is None:
        return None
    edge = inputs.frame.sparkSession.createDataFrame(_as_table(inputs, last["stamp"], "edge"))
    later = inputs.rows().join(F.broadcast(edge), F.col("clock") > F.col("edge")).drop("edge")
    most = _scoring.driver_limit(inputs.frame) // _WAITING_BYTES
    rows = _collected(later.limit(most + 1))
    if rows.height > most:
        warnings.warn(
            f"over {most:,} rows are after the log's last whole period, which is more than the "
            "driver can hold, so the model does not keep them; send them again to update",
            stacklevel=4,
        )
        return None
    assert reader.span
    times = rows.select(reader.time_conversions(rows["clock"].dtype))
    rows = rows.filter(starts_of(times, reader) > reader.span.last)
    group = find_groups(rows.cast(keys.schema), keys)
    rows = rows.with_columns(group=group).drop(keys.columns)
    return rows if remembers else rows.select("group", "clock")


def _collected(frame: DataFrame) -> pl.DataFrame:
    return pl.DataFrame(in_zone(frame.toArrow()))


def _as_table(inputs: Inputs, times: pl.Series, name: str) -> pa.Table:
    return pa.table({name: to_arrow(times).cast(inputs.empty["clock"].type)})


def _times(inputs: Inputs) -> pl.DataFrame:
    """The distinct times of rows with a count, converted, with their weight w.

    y says whether they have an event.
    """
    rows = _tally.cleaned(inputs).filter("y >= 0").withColumn("y", F.signum("y"))
    counted = rows.groupBy("clock", "y").agg(F.sum("w").alias("w"))
    times = _collected(counted.limit(3 * _MOST_TIMES + 1))
    if times.height > 3 * _MOST_TIMES:
        counted = counted.persist()
        try:
            ends = [F.asc("clock"), F.desc("clock")]
            first, last = (_collected(counted.orderBy(end).limit(_MOST_TIMES)) for end in ends)
            share = _MOST_TIMES / counted.count()
            middle = _collected(counted.filter(_tally.uniform([F.col("clock")]) < share))
        finally:
            counted.unpersist()
        middle = middle.filter(pl.col("clock").is_between(first[-1, 0], last[-1, 0], "none"))
        times = pl.concat([first, middle.with_columns(pl.col("w") / share), last])
    reader = inputs.reader
    return times.with_columns(*reader.time_conversions(times.dtypes[0]), *reader.stamps())


def _with_fillings(inputs: Inputs, span: Span) -> Reader:
    reader, options = inputs.reader, inputs.options
    evaluated = {
        name: calendar
        for name in options.given_covariate_names
        if (calendar := _evaluated(inputs, span, name)) is not None
    }
    rows = _tally.cleaned(inputs).filter("y >= 0").drop("hash")
    lot = _tally.uniform([F.col(name) for name in (*options.key_names, *options.unit_names)])
    log = _collected(rows.filter(lot < _MOST_ROWS / max(rows.count(), 1)))
    log = log.with_columns(*reader.conversions(log.drop("y", "s", "w").schema), group=0)
    if options.by:
        log = log.with_columns(group=find_groups(log, log.select(options.key_names).unique()))
    log = watermark.whole_rows(watermark.marked(log, reader, span))
    fillings = absent.with_fillings(replace(reader, calendars=evaluated), log).fillings
    return replace(reader, fillings=fillings, calendars=_calendars(inputs, span, fillings))


def _calendars(inputs: Inputs, span: Span, fillings: dict[str, Filling]) -> dict[str, pl.DataFrame]:
    found = {}
    for name, filling in fillings.items():
        calendar = _evaluated(inputs, span, name) if filling.way == "expression" else None
        if calendar is not None:
            found[name] = calendar
        elif filling.way in ("expression", "shared"):
            found[name] = _shared(inputs, name, filling.key)
    return found


def _evaluated(inputs: Inputs, span: Span, name: str) -> pl.DataFrame | None:
    """A covariate at the start of every period, if the time column alone gives it."""
    reader, every = inputs.reader, inputs.options.every
    source = inputs.given.sources(inputs.count)[name]
    if isinstance(source, str) or not isinstance(inputs.given.time, str):
        return None
    assert every
    starts = pl.Series("clock", every.from_to(span.first, span.last))
    times = every.as_given(starts, reader.kinds["clock"], inputs.schema["clock"])
    table = _as_table(inputs, times, inputs.given.time)
    table = table.append_column("neb_period_start", to_arrow(starts))
    periods = inputs.frame.sparkSession.createDataFrame(table)
    try:
        values = periods.select("neb_period_start", as_column(periods, source).alias(name))
        calendar = _collected(values).rename({"neb_period_start": "clock"})
    except AnalysisException:  # it reads other columns
        return None
    return _converted(calendar, reader, name)


def _shared(inputs: Inputs, name: str, key: str | None) -> pl.DataFrame:
    reader = inputs.reader
    keys = [F.col(inputs.options.kept_keys.get(key, key)).alias(key)] if key else []
    rows = _tally.cleaned(inputs).filter("y >= 0")
    values = rows.select(_period_start(reader).alias("clock"), *keys, name).distinct()
    return absent.calendar_of(_converted(_collected(values), reader, name), name, key)


def _converted(table: pl.DataFrame, reader: Reader, name: str) -> pl.DataFrame:
    values = kinds.converted(name, table[name].dtype, reader.kinds[name], True)
    return table.with_columns(values.alias(name))


def _period_start(reader: Reader) -> Column:
    def starts(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        for batch in batches:
            times = pl.Series(in_zone(batch)).to_frame("clock")
            times = times.select(reader.time_conversions(times.dtypes[0]))
            yield pa.array(starts_of(times, reader))

    return applied(starts, pl.Float64(), F.col("clock"))
