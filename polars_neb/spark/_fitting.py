"""The driver's part of a fit: which jobs run, and what comes back from them."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import polars as pl
from pyspark.sql import DataFrame, types
from pyspark.sql import functions as F

from polars_neb._fit.fallbacks import warn_of, warn_of_fallbacks
from polars_neb._fit.learned import Learned
from polars_neb._fit.table import from_frame
from polars_neb._model.contents import ModelContents
from polars_neb._model.training import train
from polars_neb._shared.packing import NOTHING_SHARED, unpack
from polars_neb.spark import _scoring, _tally
from polars_neb.spark._columns import Inputs, spark_type
from polars_neb.spark._executors import RESULT, Fitter


def fit_model(inputs: Inputs) -> ModelContents:
    model = _collected(inputs, _tally.survey(inputs), whole=True)
    return replace(model, count=inputs.count, options=inputs.given)


def fit_to_score(inputs: Inputs) -> _scoring.Shipped:
    """Rules for these same rows. They stay on the executors if they are too many to broadcast."""
    found = _tally.survey(inputs)
    if found.rule_bytes <= _scoring.MOST_BROADCAST_BYTES or not inputs.options.by:
        return _scoring.ship(inputs, _collected(inputs, found, whole=False), "null")
    with _rules(inputs, found, whole=False) as (rules, everyone):
        # The literal keeps Spark's cache from answering a later call on files that have changed.
        rules = rules.withColumn("fit", F.lit(uuid.uuid4().hex)).persist()
        outcomes = rules.groupBy("rule.status", "unequal", "error").count().collect()
    statuses: Counter[str] = Counter()
    for status, _, error, number in outcomes:
        if error:
            rules.unpersist()
            raise _raised(error)
        statuses[status] += number
    warn_of(inputs.options.spec, statuses, sum(row["count"] for row in outcomes if row["unequal"]))
    blank = _blank(inputs)
    model = replace(blank, learned=everyone or blank.learned, everyone=everyone or blank.everyone)
    return _scoring.to_join(inputs, model, "null", rules)


def _collected(inputs: Inputs, found: _tally.Survey, whole: bool) -> ModelContents:
    blank, keys = _blank(inputs), inputs.lettered("k")
    if not found.groups:
        return blank
    with _rules(inputs, found, whole) as (rules, everyone):
        frame = _collect(rules)
    frame = frame.sort(keys, nulls_last=True) if keys else frame
    shared = everyone.shared if everyone else NOTHING_SHARED
    learned = from_frame(frame["rule"].struct.unnest(), inputs.options.spec, shared)
    warn_of_fallbacks(learned.rules, everyone.rules if everyone else None)
    return replace(blank, keys=frame.select(keys), learned=learned, everyone=everyone or learned)


def _blank(inputs: Inputs) -> ModelContents:
    """The model of no rows."""
    model = train(pl.LazyFrame(schema=inputs.schema), "y", inputs.options, progress=False)
    return replace(model, labels={name: inputs.labels[name] for name in model.labels})


@contextmanager
def _rules(
    inputs: Inputs, found: _tally.Survey, whole: bool
) -> Iterator[tuple[DataFrame, Learned | None]]:
    """The query for the groups' rules and, where one is needed, the rule for an unseen group."""
    options, counted, everyone = inputs.options, _tally.tally(inputs, found), None
    fitter = Fitter(options, inputs.labels, whole, intervals=bool(inputs.question.level))
    read_twice = options.pool or (whole and bool(options.by))
    try:
        if read_twice:
            sample = _tally.sample(inputs, counted.persist(), found).repartition(1)
            row = _collect(_run(inputs, sample, fitter.everyone))
            shared = unpack(row["shared"].item())
            everyone = from_frame(row["rule"].struct.unnest(), options.spec, shared)
            fitter = replace(fitter, shared=shared if options.pool else None)
        in_groups = counted.repartition("hash").sortWithinPartitions("hash")
        yield _run(inputs, in_groups, fitter.groups), everyone
    finally:
        if read_twice:
            counted.unpersist()


def _run(inputs: Inputs, counted: DataFrame, work: Callable[..., Any]) -> DataFrame:
    fields = counted.select(*inputs.lettered("k")).schema.fields
    fields += [types.StructField(name, spark_type(dtype)) for name, dtype in RESULT.items()]
    return counted.mapInArrow(work, types.StructType(fields))


def _collect(results: DataFrame) -> pl.DataFrame:
    frame = pl.DataFrame(results.toArrow())
    for error in frame["error"].drop_nulls():
        raise _raised(error)
    return frame


def _raised(error: str) -> Exception:
    kind, _, message = error.partition(": ")
    return TypeError(message) if kind == TypeError.__name__ else ValueError(message)
