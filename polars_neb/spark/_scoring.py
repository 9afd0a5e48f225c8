"""Adding a model's answers to a Spark frame, with the function that scores in Polars."""

import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from polars_neb._api.scoring import Scorer
from polars_neb._input.groups import Spellings
from polars_neb._input.options import Unseen
from polars_neb._input.reader import clean_count
from polars_neb._pipeline.answer import dtype_of
from polars_neb._storage.contents import Contents
from polars_neb._storage.table import from_frame, to_frame
from polars_neb.spark._columns import Inputs, applied, to_arrow
from polars_neb.spark._executors import as_rule
from polars_neb.spark._tally import has_no_unit
from polars_neb.spark._zones import in_zone

#: Rules larger than this are joined to the rows instead.
MOST_BROADCAST_BYTES = 64 << 20
# Spark's batches are too small to hide the cost of a call, so they are merged up to this.
_BATCH_ROWS = 200_000
_BATCH_BYTES = 32 << 20
_CHANGED = "polars-neb: the frame's keys or counts changed since the call; cache it, or use fit"


@dataclass(frozen=True)
class Shipped:
    scorer: Scorer
    #: Each group's keys and `rule`, if the scorer does not hold them.
    rules: DataFrame | None = None


def driver_limit(frame: DataFrame) -> int:
    """In bytes, and well within what the driver may collect, since sizes are only estimated."""
    setting = frame.sparkSession.conf.get("spark.driver.maxResultSize", "1g") or "0"
    number, suffix = re.findall(r"(\d+)\s*([kmgtp]?)", setting.lower())[0]
    return (int(number) << 10 * " kmgtp".index(suffix or " ") or 1 << 30) // 4


def broadcast_limit(frame: DataFrame) -> int:
    return min(MOST_BROADCAST_BYTES, driver_limit(frame))


def ship(inputs: Inputs, model: Contents, unseen: Unseen, same_rows: bool = False) -> Shipped:
    """`same_rows` says that the frame is the one that was fitted."""
    model = replace(model, fitted=model.fitted.for_scoring(), everyone=model.everyone.for_scoring())
    scorer = _scorer(inputs, model, unseen, same_rows)
    rules = to_frame(model.fitted)
    if rules.estimated_size() <= MOST_BROADCAST_BYTES or not model.options.by:
        return Shipped(scorer)
    keys = scorer.keys.to_arrow().cast(inputs.empty.select(scorer.keys.columns).schema)
    table = keys.append_column("rule", to_arrow(as_rule(rules[scorer.numbers])))
    table = table.append_column("number", pa.array(scorer.numbers, pa.int64()))
    lighter = replace(scorer.model, keys=model.keys.clear(), fitted=model.everyone)
    scorer = replace(scorer, model=lighter, keys=scorer.keys.clear())
    return Shipped(scorer, inputs.frame.sparkSession.createDataFrame(table))


def to_join(inputs: Inputs, model: Contents, rules: DataFrame) -> Shipped:
    """For the rows that were fitted. `model` has no groups, and holds only what they share."""
    rules = rules.select(*inputs.options.key_names, "rule", F.lit(-1).alias("number"))
    return Shipped(_scorer(inputs, model, "null", same_rows=True), rules)


def _scorer(inputs: Inputs, model: Contents, unseen: Unseen, same_rows: bool) -> Scorer:
    options, units = inputs.options, model.units
    keys = inputs.collated(model.keys, options.key_names)
    if units is not None and (options.time is not None or inputs.question.PREDICTS):
        units = inputs.collated(units, ["group", *options.unit_names])
    reader = replace(model.reader, options=options)
    model = replace(model, count="y", reader=reader, keys=keys, units=units)
    return Scorer.of(model, inputs.schema, inputs.question, unseen, same_rows)


def add_column(inputs: Inputs, answers: Shipped | DataFrame, name: str) -> DataFrame:
    """From rules, or from a table of each count's `answer`.

    The frame is only added to, so its columns stay the ones that the user's code refers to.
    """
    prefix = f"neb_{uuid.uuid4().hex}_"
    given = inputs.columns
    if isinstance(answers, Shipped) and (answers.rules is not None or answers.scorer.gathers):
        # Spark itself matches these rows' keys, so they must be spelt as fitted before it does.
        for key, spellings in answers.scorer.spellings.items():
            if inputs.schema[key] == pl.String:
                given = given | {key: _respelt(spellings, given[key])}
    frame = inputs.frame.withColumns({prefix + key: each for key, each in given.items()})
    columns = {key: F.col(prefix + key) for key in inputs.columns}
    keys = {key: columns[key] for key in inputs.options.key_names}
    count = F.expr(clean_count(inputs.options, prefix))

    def theirs(name: str) -> Column:
        return F.col(f"{prefix}their_{name}")

    def joined(table: DataFrame, *also: Column) -> DataFrame:
        table = table.toDF(*(f"{prefix}their_{key}" for key in table.columns))
        return frame.join(
            table, [*(own.eqNullSafe(theirs(key)) for key, own in keys.items()), *also], "left"
        )

    if isinstance(answers, DataFrame):
        frame = joined(answers, count.cast("long") == theirs("y"))
        lost = theirs("y").isNull() & (count >= 0)
        answer = F.when(lost, F.raise_error(_CHANGED)).otherwise(theirs("answer"))
    else:
        if answers.rules is not None:
            frame = joined(answers.rules)
            columns |= {"rule": theirs("rule"), "number": theirs("number")}
        if answers.scorer.gathers:
            frame = frame.withColumn(f"{prefix}place", _place_in_unit(inputs, columns))
            columns["place"] = F.col(f"{prefix}place")
        answer = _scored(answers.scorer, _packed(columns))
    frame = frame.withColumn(name, answer)
    return frame.drop(*(each for each in frame.columns if each.startswith(prefix)))


def _respelt(spellings: Spellings, key: Column) -> Column:
    def respelt(batch: pa.Array) -> pa.Array:
        return to_arrow(spellings.respelt(pl.Series(batch)))

    return applied(respelt, pl.String(), key)


def _packed(columns: dict[str, Column]) -> Column:
    return F.struct(*(column.alias(name) for name, column in columns.items()))


def _place_in_unit(inputs: Inputs, columns: dict[str, Column]) -> Column:
    """Numbering a unit's rows also makes Spark bring them together, one after another."""
    if inputs.frame.isStreaming:
        raise ValueError(
            "with unit, a row's answer depends on its unit's other rows, which a stream cannot "
            'gather; score each batch in foreachBatch, or, without every, use answer="predicted"'
        )
    keys, units = (
        [columns[x] for x in names]
        for names in (inputs.options.key_names, inputs.options.unit_names)
    )
    # Rows with no unit are spread out, since each is one of its own.
    lone = F.when(has_no_unit(units), F.xxhash64(*(columns[x] for x in inputs.columns)))
    return F.row_number().over(Window.partitionBy(*keys, *units, lone).orderBy(F.lit(0)))


def _scored(scorer: Scorer, rows: Column) -> Column:
    def score(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        for batch in _merged(batches, scorer.gathers):
            yield to_arrow(_score(scorer, pl.Series(in_zone(batch)).struct.unnest()))

    return applied(score, dtype_of(scorer.question), rows)


def _merged(batches: Iterator[pa.Array], whole_units: bool) -> Iterator[pa.Array]:
    held = list[pa.Array]()
    rows = 0
    size = 0
    for batch in batches:
        if rows >= _BATCH_ROWS or size >= _BATCH_BYTES:
            end = batch.field("place").index(1).as_py() if whole_units else 0
            if end >= 0:
                yield pa.concat_arrays([*held, batch[:end]])
                held = []
                rows = 0
                size = 0
                batch = batch[end:]
        held.append(batch)
        rows = rows + len(batch)
        size = size + batch.nbytes
    if held:
        yield pa.concat_arrays(held)


def _score(scorer: Scorer, rows: pl.DataFrame) -> pl.Series:
    if "rule" in rows.columns:
        model, names = scorer.model, scorer.keys.columns
        groups = rows.filter(pl.col("rule").is_not_null()).unique(names)
        if groups.height:
            shared = model.fitted.write().shared
            fitted = from_frame(groups["rule"].struct.unnest(), model.options.spec, shared)
            model = replace(model, fitted=fitted)
        recall = scorer.recall and scorer.recall.restrict_to_groups(groups["number"])
        keys = groups.select(names)
        numbers = np.arange(groups.height)
        scorer = replace(scorer, model=model, keys=keys, numbers=numbers, recall=recall)
    return scorer.score(rows.drop("rule", "number", "place", strict=False), whole=False)
