"""The driver's part of a fit: which jobs run, and what comes back from them."""

import io
import json
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl
from pyspark.sql import Column, DataFrame, Row, types
from pyspark.sql import functions as F

from polars_neb._api.model import train
from polars_neb._core.errors import InvalidCountError
from polars_neb._input.plausibility import check_codes, check_zeros
from polars_neb._logs.watermark import Until
from polars_neb._pipeline.fit import ALL_USES, Fitter, warn_of, warn_of_fallbacks
from polars_neb._pipeline.unit_states import joined
from polars_neb._stages.loop import Fitted
from polars_neb._storage.contents import Contents
from polars_neb._storage.table import from_frame
from polars_neb.spark import _logs, _scoring, _tally
from polars_neb.spark._columns import Inputs, spark_type
from polars_neb.spark._executors import RESULT, Executor, answers_schema, remembered
from polars_neb.spark._zones import in_zone

_ANSWER_BYTES = 128
_UNIT_BYTES = 256
_COALESCE_CACHES = "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning"


def fit_model(inputs: Inputs, remembers: bool, until: Until) -> Contents:
    inputs, last_time = _logs.read_log(inputs, until)
    model = _collected(inputs, _tally.survey(inputs), whole=True)
    units = _units(inputs, model) if remembers and inputs.options.unit else None
    reader = replace(model.reader, options=inputs.given, calendars={}, has_a_part=False)
    waiting = _logs.waiting_rows(inputs, last_time, model.keys, remembers)
    return replace(model, count=inputs.count, reader=reader, units=units, waiting=waiting)


def _units(inputs: Inputs, model: Contents) -> pl.DataFrame | None:
    rows = _tally.by_unit(inputs)
    most = _scoring.driver_limit(inputs.frame) // _UNIT_BYTES
    number = rows.agg(F.approx_count_distinct("hash")).collect()[0][0]
    if number > most:
        raise ValueError(
            f"about {number:,} units are more than the driver can hold. Raise "
            "spark.driver.maxResultSize, or pass remember=False for a model that keeps no units"
        )
    work = partial(remembered, replace(model, fitted=model.fitted.for_scoring(), units=None))
    parts = rows.mapInArrow(work, "units binary").toArrow()["units"].to_pylist()
    tables = [pl.DataFrame.deserialize(io.BytesIO(part)) for part in parts]
    return joined(tables, inputs.options) if tables else model.units


def fit_to_score(inputs: Inputs) -> _scoring.Shipped:
    """Rules for these same rows. They stay on the executors if they are too many to broadcast."""
    inputs = _logs.read_log(inputs)[0]
    found = _tally.survey(inputs)
    if found.rule_bytes <= _scoring.broadcast_limit(inputs.frame) or not inputs.options.by:
        return _scoring.ship(inputs, _collected(inputs, found, whole=False), "null", same_rows=True)
    with _prepared(inputs, found.giants, whole=False) as (counted, executor, everyone):
        rules = _kept(
            inputs, _run(inputs, counted, executor.groups), "rule.status", F.col("unequal")
        )
    model = _blank(inputs, whole=False)
    if everyone:
        model = replace(model, fitted=everyone, everyone=everyone)
    return _scoring.to_join(inputs, model, rules)


def answer_counts(inputs: Inputs) -> DataFrame:
    """The keys, y and `answer` of each distinct row, for rows that have no more to them."""
    most = _scoring.broadcast_limit(inputs.frame) // _ANSWER_BYTES
    with _prepared(inputs, [], whole=False) as (counted, executor, _):
        answers = _run(inputs, counted, executor.answers, answers_schema(inputs.question))
        table = answers.limit(most + 1).toArrow()
        counts = pl.DataFrame(table.select(["y", "w"]))
        check_codes(counts, inputs.reader)
        check_zeros(counts, inputs.reader)
        answers, table = answers.drop("w"), table.drop_columns("w")
        if len(table) > most:
            return _kept(inputs, answers, "status", F.lit(False))
    outcomes = pl.DataFrame(table.select(["status", "error"]))
    _raise_any(inputs, outcomes["error"])
    warn_of(inputs.options.spec, Counter(outcomes["status"].drop_nulls()), 0)
    return F.broadcast(inputs.frame.sparkSession.createDataFrame(table, answers.schema))


def _kept(inputs: Inputs, results: DataFrame, status: str, unequal: Column) -> DataFrame:
    """Cached on the executors, once their errors are raised and their fallbacks warned of."""
    # The literal keeps Spark's cache from answering a later call on files that have changed.
    results = results.withColumn("fit", F.lit(uuid.uuid4().hex)).persist()
    outcomes = results.groupBy(status, unequal, "error").count().collect()
    if errors := [row["error"] for row in outcomes if row["error"]]:
        results.unpersist()
        _raise_any(inputs, errors)
    statuses: Counter[str] = Counter()
    for text, _, _, number in outcomes:
        statuses[text or "ok"] += number
    warn_of(inputs.options.spec, statuses, sum(row["count"] for row in outcomes if row[1]))
    return results


def _collected(inputs: Inputs, found: _tally.GroupSurvey, whole: bool) -> Contents:
    blank = _blank(inputs, whole)
    keys = inputs.options.key_names
    if not found.groups:
        return blank
    with _prepared(inputs, found.giants, whole) as (counted, executor, everyone):
        frame = _collect(inputs, _run(inputs, counted, executor.groups))
    frame = frame.sort(keys, nulls_last=True) if keys else frame
    shared = (everyone if everyone and inputs.options.pool else blank.fitted).write().shared
    fitted = from_frame(frame["rule"].struct.unnest(), inputs.options.spec, shared)
    warn_of_fallbacks(fitted, everyone)
    return replace(blank, keys=frame.select(keys), fitted=fitted, everyone=everyone or fitted)


def _blank(inputs: Inputs, whole: bool) -> Contents:
    """The model of no rows. `whole` is for a model, as against rules that only score."""
    model = train(pl.LazyFrame(schema=inputs.schema), "y", inputs.options, False, True)
    fitted = model.fitted if whole else replace(model.fitted, report=None)
    return replace(model, reader=inputs.reader, fitted=fitted)


@contextmanager
def _prepared(
    inputs: Inputs, giants: list[Row], whole: bool
) -> Iterator[tuple[DataFrame, Executor, Fitted | None]]:
    """The tally in groups, what fits them and, where it is needed, an unseen group's rule."""
    options = inputs.options
    counted = _tally.tally(inputs, giants)
    everyone = None
    question = inputs.question
    reader = inputs.reader.with_options(weights="w")
    uses = ALL_USES if whole else question.USES
    executor = Executor(Fitter.of(reader, uses), question)
    read_twice = options.pool or (whole and bool(options.by))
    try:
        if read_twice:
            sample = _tally.sample(inputs, _cached(counted)).repartition(1)
            row = _collect(inputs, _run(inputs, sample, executor.everyone))
            if row.height:
                shared = json.loads(row["shared"].item())
                everyone = from_frame(row["rule"].struct.unnest(), options.spec, shared)
            if options.pool:
                executor = replace(executor, fitter=executor.fitter.sharing(everyone))
        yield counted.repartition("hash").sortWithinPartitions("hash"), executor, everyone
    finally:
        if read_twice:
            counted.unpersist()


def _cached(counted: DataFrame) -> DataFrame:
    """In as few partitions as its size calls for. By default a cache keeps a shuffle's 200."""
    settings = counted.sparkSession.conf
    before = settings.get(_COALESCE_CACHES, None)
    settings.set(_COALESCE_CACHES, "true")
    try:
        return counted.persist()
    finally:
        if before is None:
            settings.unset(_COALESCE_CACHES)
        else:
            settings.set(_COALESCE_CACHES, before)


def _run(
    inputs: Inputs, counted: DataFrame, work: Callable[..., Any], schema: pl.Schema = RESULT
) -> DataFrame:
    fields = counted.select(*inputs.options.key_names).schema.fields
    fields += [types.StructField(name, spark_type(dtype)) for name, dtype in schema.items()]
    return counted.mapInArrow(work, types.StructType(fields))


def _collect(inputs: Inputs, results: DataFrame) -> pl.DataFrame:
    frame = pl.DataFrame(in_zone(results.toArrow()))
    _raise_any(inputs, frame["error"].drop_nulls())
    return frame


def _raise_any(inputs: Inputs, errors: Iterable[str | None]) -> None:
    for error in filter(None, errors):
        kind, _, message = error.partition(": ")
        if kind == InvalidCountError.__name__:
            _tally.raise_first_fault(inputs)
        raise TypeError(message) if kind == TypeError.__name__ else ValueError(message)
