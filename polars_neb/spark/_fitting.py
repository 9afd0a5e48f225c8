"""The driver's part of a fit: which jobs run, and what comes back from them."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import polars as pl
from pyspark.sql import Column, DataFrame, Row, types
from pyspark.sql import functions as F

from polars_neb._api.training import train
from polars_neb._core.errors import InvalidCountError
from polars_neb._fit.learned import Learned
from polars_neb._fit.table import from_frame
from polars_neb._model.contents import ModelContents
from polars_neb._pipeline.fallbacks import warn_of, warn_of_fallbacks
from polars_neb._shared.packing import NOTHING_SHARED, unpack
from polars_neb.spark import _scoring, _tally
from polars_neb.spark._columns import Inputs, spark_type
from polars_neb.spark._executors import RESULT, Fitter, answers_schema

_ANSWER_BYTES = 128


def fit_model(inputs: Inputs) -> ModelContents:
    model = _collected(inputs, _tally.survey(inputs), whole=True)
    return replace(model, count=inputs.count, options=inputs.given)


def fit_to_score(inputs: Inputs) -> _scoring.Shipped:
    """Rules for these same rows. They stay on the executors if they are too many to broadcast."""
    found = _tally.survey(inputs)
    if found.rule_bytes <= _scoring.broadcast_limit(inputs.frame) or not inputs.options.by:
        return _scoring.ship(inputs, _collected(inputs, found, whole=False), "null")
    with _prepared(inputs, found.giants, whole=False) as (counted, fitter, everyone):
        rules = _kept(inputs, _run(inputs, counted, fitter.groups), "rule.status", F.col("unequal"))
    model = _blank(inputs)
    if everyone:
        model = replace(model, learned=everyone, everyone=everyone)
    return _scoring.to_join(inputs, model, "null", rules)


def answer_counts(inputs: Inputs) -> DataFrame:
    """The keys, y and `answer` of each distinct row, for rows that have no more to them."""
    most = _scoring.broadcast_limit(inputs.frame) // _ANSWER_BYTES
    with _prepared(inputs, [], whole=False) as (counted, fitter, _):
        answers = _run(inputs, counted, fitter.answers, answers_schema(inputs.question))
        table = answers.limit(most + 1).toArrow()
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


def _collected(inputs: Inputs, found: _tally.Survey, whole: bool) -> ModelContents:
    blank, keys = _blank(inputs), inputs.lettered("k")
    if not found.groups:
        return blank
    with _prepared(inputs, found.giants, whole) as (counted, fitter, everyone):
        frame = _collect(inputs, _run(inputs, counted, fitter.groups))
    frame = frame.sort(keys, nulls_last=True) if keys else frame
    shared = everyone.shared if everyone else NOTHING_SHARED
    learned = from_frame(frame["rule"].struct.unnest(), inputs.options.spec, shared)
    warn_of_fallbacks(learned.rules, everyone.rules if everyone else None)
    return replace(blank, keys=frame.select(keys), learned=learned, everyone=everyone or learned)


def _blank(inputs: Inputs) -> ModelContents:
    """The model of no rows."""
    model = train(pl.LazyFrame(schema=inputs.schema), "y", inputs.options, progress=False)
    return replace(model, labels=inputs.labels)


@contextmanager
def _prepared(
    inputs: Inputs, giants: list[Row], whole: bool
) -> Iterator[tuple[DataFrame, Fitter, Learned | None]]:
    """The tally in groups, what fits them and, where it is needed, an unseen group's rule."""
    options, counted, everyone = inputs.options, _tally.tally(inputs, giants), None
    fitter = Fitter(options, inputs.labels, inputs.question, whole)
    read_twice = options.pool or (whole and bool(options.by))
    try:
        if read_twice:
            sample = _tally.sample(inputs, counted.persist()).repartition(1)
            row = _collect(inputs, _run(inputs, sample, fitter.everyone))
            if row.height:
                shared = unpack(row["shared"].item())
                everyone = from_frame(row["rule"].struct.unnest(), options.spec, shared)
                fitter = replace(fitter, shared=shared if options.pool else None)
        yield counted.repartition("hash").sortWithinPartitions("hash"), fitter, everyone
    finally:
        if read_twice:
            counted.unpersist()


def _run(
    inputs: Inputs, counted: DataFrame, work: Callable[..., Any], schema: pl.Schema = RESULT
) -> DataFrame:
    fields = counted.select(*inputs.lettered("k")).schema.fields
    fields += [types.StructField(name, spark_type(dtype)) for name, dtype in schema.items()]
    return counted.mapInArrow(work, types.StructType(fields))


def _collect(inputs: Inputs, results: DataFrame) -> pl.DataFrame:
    frame = pl.DataFrame(results.toArrow())
    _raise_any(inputs, frame["error"].drop_nulls())
    return frame


def _raise_any(inputs: Inputs, errors: Iterable[str | None]) -> None:
    for error in filter(None, errors):
        kind, _, message = error.partition(": ")
        if kind == InvalidCountError.__name__:
            _tally.raise_first_fault(inputs)
        raise TypeError(message) if kind == TypeError.__name__ else ValueError(message)
