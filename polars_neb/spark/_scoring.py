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
from polars_neb._fit.table import for_scoring, from_frame, to_frame
from polars_neb._input import sql
from polars_neb._input.options import Unseen
from polars_neb._model.contents import ModelContents
from polars_neb.spark._columns import Inputs, applied, to_arrow
from polars_neb.spark._executors import as_rule

#: Rules larger than this are joined to the rows instead.
MOST_BROADCAST_BYTES = 64 << 20
# Spark's batches are too small to hide the cost of a call, so they are merged up to this.
_BATCH_ROWS, _BATCH_BYTES = 200_000, 32 << 20
_CHANGED = "polars-neb: the frame's keys or counts changed since the call; cache it, or use fit"


@dataclass(frozen=True)
class Shipped:
    scorer: Scorer
    #: Each group's keys and `rule`, if the scorer does not hold them.
    rules: DataFrame | None = None


def broadcast_limit(frame: DataFrame) -> int:
    """In bytes, and well within what the driver may collect, since sizes are only estimated."""
    setting = frame.sparkSession.conf.get("spark.driver.maxResultSize", "1g") or "0"
    number, suffix = re.findall(r"(\d+)\s*([kmgtp]?)", setting.lower())[0]
    most = int(number) << 10 * " kmgtp".index(suffix or " ")
    return min(MOST_BROADCAST_BYTES, most // 4) if most else MOST_BROADCAST_BYTES


def ship(inputs: Inputs, model: ModelContents, unseen: Unseen) -> Shipped:
    model = replace(model, learned=for_scoring(model.learned), everyone=for_scoring(model.everyone))
    scorer = _scorer(inputs, model, unseen)
    rules = to_frame(model.learned)
    if rules.estimated_size() <= MOST_BROADCAST_BYTES or not model.options.by:
        return Shipped(scorer)
    keys = scorer.keys.to_arrow().cast(inputs.empty.select(scorer.keys.columns).schema)
    table = keys.append_column("rule", to_arrow(as_rule(rules[scorer.numbers])))
    model = replace(model, keys=model.keys.clear(), learned=model.everyone)
    return to_join(inputs, model, unseen, inputs.frame.sparkSession.createDataFrame(table))


def to_join(inputs: Inputs, model: ModelContents, unseen: Unseen, rules: DataFrame) -> Shipped:
    """`model` has no groups, and holds only what they share."""
    return Shipped(_scorer(inputs, model, unseen), rules.select(*inputs.lettered("k"), "rule"))


def _scorer(inputs: Inputs, model: ModelContents, unseen: Unseen) -> Scorer:
    model = replace(model, count="y", options=inputs.options)
    return Scorer.of(model, inputs.options, inputs.schema, inputs.question, unseen)


def add_column(inputs: Inputs, answers: Shipped | DataFrame, name: str) -> DataFrame:
    """From rules, or from a table of each count's `answer`.

    The frame is only added to, so its columns stay the ones that the user's code refers to.
    """
    prefix = f"neb_{uuid.uuid4().hex}_"
    frame = inputs.frame.withColumns({prefix + key: each for key, each in inputs.columns.items()})
    columns = {key: F.col(prefix + key) for key in inputs.columns}
    keys = {key: columns[key] for key in inputs.lettered("k")}
    count = F.expr(sql.clean_count(inputs.options, prefix))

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
            frame, columns["rule"] = joined(answers.rules), theirs("rule")
        if inputs.options.unit:
            frame, answer = _by_unit(inputs, frame, columns, answers.scorer, prefix)
            answer = F.when(count >= 0, answer)
        else:
            answer = _scored(answers.scorer, _packed(columns))
    frame = frame.withColumn(name, answer)
    return frame.drop(*(each for each in frame.columns if each.startswith(prefix)))


def _packed(columns: dict[str, Column]) -> Column:
    return F.struct(*(column.alias(name) for name, column in columns.items()))


def _by_unit(
    inputs: Inputs, frame: DataFrame, columns: dict[str, Column], scorer: Scorer, prefix: str
) -> tuple[DataFrame, Column]:
    """One row of a unit takes its distinct rows to be scored, and the others share the answer."""

    def added(name: str, value: Column) -> Column:
        nonlocal frame
        frame = frame.withColumn(prefix + name, value)
        return F.col(prefix + name)

    def first_of(*parts: Column) -> Column:
        return F.row_number().over(Window.partitionBy(*parts).orderBy(F.lit(0))) == 1

    cell = {name: columns.pop(name) for name in inputs.lettered("yswx")}
    lone = F.greatest(F.lit(False), *(columns[name].isNull() for name in inputs.lettered("u")))
    unit = [
        *(columns[name] for name in inputs.lettered("ku")),
        added("lone", F.when(lone, _packed(cell))),
    ]
    asking = [*unit, *(columns[name] for name in inputs.lettered("t"))]
    frame = frame.repartition(*unit)
    alike = [*unit, *cell.values()]
    weight = F.count("*").over(Window.partitionBy(*alike)) * cell.get("w", F.lit(1)).cast("double")
    distinct = added("cell", F.when(first_of(*alike), _packed(cell | {"w": weight})))
    asks = added("asks", first_of(*asking))
    cells = F.collect_list(distinct).over(Window.partitionBy(*unit))
    asked = added("asked", F.when(asks, _packed(columns | {"cells": cells})))
    weighted = replace(scorer, options=replace(scorer.options, weights="w"))
    answer = F.first(added("answer", _scored(weighted, asked)), ignorenulls=True)
    return frame, answer.over(Window.partitionBy(*asking))


def _scored(scorer: Scorer, rows: Column) -> Column:
    def score(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        for batch in _merged(batches):
            yield to_arrow(_score(scorer, pl.Series(batch)))

    return applied(score, scorer.question.dtype, rows)


def _merged(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
    held: list[pa.Array] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= _BATCH_ROWS or sum(each.nbytes for each in held) >= _BATCH_BYTES:
            yield pa.concat_arrays(held)
            held = []
    if held:
        yield pa.concat_arrays(held)


def _score(scorer: Scorer, packed: pl.Series) -> pl.Series:
    """A null in `packed` asks for nothing."""
    rows = packed.drop_nulls().struct.unnest()
    if "rule" in rows.columns:
        groups = rows.filter(pl.col("rule").is_not_null()).unique(scorer.keys.columns)
        model = scorer.model
        learned = from_frame(
            groups["rule"].struct.unnest(), model.options.spec, model.learned.shared
        )
        keys, numbers = groups.select(scorer.keys.columns), np.arange(groups.height)
        scorer = replace(scorer, model=replace(model, learned=learned), keys=keys, numbers=numbers)
        rows = rows.drop("rule")
    if "cells" not in rows.columns:
        return scorer.score(rows, whole=False)
    # The row's place is one more part of the unit, which parts a unit that asks twice.
    rows = rows.with_columns(u_place=packed.is_not_null().arg_true())
    rows = rows.explode("cells", empty_as_null=False).unnest("cells")
    answers = rows.select("u_place", answer=scorer.score(rows, whole=False)).drop_nulls()
    places = packed.to_frame("row").with_row_index("u_place").drop("row")
    return places.join(answers.unique("u_place"), "u_place", "left", maintain_order="left")[
        "answer"
    ]
