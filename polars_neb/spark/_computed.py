"""What a user's computed Spark column reads, and its values in rows that are not the frame's."""

import polars as pl
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as F

from polars_neb._input.expressions import (
    TRIAL_ROWS,
    across_rows_message,
    leak_error,
    moves_with_the_count,
)
from polars_neb.spark._columns import Inputs, as_column, collected

_POSITION = "neb_position"


def reads_only(frame: DataFrame, names: list[str], column: Column) -> bool:
    try:
        _ = frame.select(*(as_column(frame, name) for name in names)).select(column).schema
    except AnalysisException:
        return False
    return True


def evaluated(frame: DataFrame, rows: pa.Table, column: Column) -> pl.Series:
    """`rows` have some of the frame's columns."""
    own = frame.select(*(as_column(frame, name) for name in rows.column_names)).limit(0)
    # Without a schema, Spark would give times that have no zone the session's.
    schema = types.StructType([types.StructField(each.name, each.dataType) for each in own.schema])
    numbered = rows.append_column(_POSITION, pa.array(range(len(rows)), pa.int64()))
    others = frame.sparkSession.createDataFrame(numbered, schema.add(_POSITION, types.LongType()))
    # A column such as frame["day"] is bound to its frame, which a union with no rows stands for.
    both = own.withColumn(_POSITION, F.lit(0).cast("long")).union(others)
    try:
        values = collected(both.select(_POSITION, column.alias("value")))
    except AnalysisException as error:  # but not under Spark Connect
        raise ValueError(
            f"the covariate {column} must be computed for other rows than its frame's, to which it "
            'is bound. Write its columns as F.col("name"), and not as frame["name"]'
        ) from error
    return values.sort(_POSITION)["value"]


def is_a_window(frame: DataFrame, column: Column) -> bool:
    try:
        _ = frame.filter(column.isNull()).schema  # a filter takes no window
    except AnalysisException:
        return True
    return False


def check_row_by_row(inputs: Inputs) -> None:
    for source in inputs.given.sources(inputs.count).values():
        if isinstance(source, Column) and is_a_window(inputs.frame, source):
            raise ValueError(across_rows_message(source, "withColumn"))


def check_no_leak(inputs: Inputs) -> None:
    frame = inputs.frame
    computed = [each for each in inputs.given.covariates if isinstance(each, Column)]
    if not computed:
        return

    def reads(column: Column, name: str) -> bool:
        return not reads_only(frame, [each for each in frame.columns if each != name], column)

    count = as_column(frame, inputs.count)
    is_named = isinstance(inputs.count, str) and inputs.count in frame.columns
    roots = [inputs.count] if is_named else [each for each in frame.columns if reads(count, each)]
    for covariate in computed if len(roots) == 1 else ():
        if reads(covariate, roots[0]):
            _try_changes(frame, roots[0], count, covariate)


def _try_changes(frame: DataFrame, name: str, count: Column, covariate: Column) -> None:
    rows = frame.limit(TRIAL_ROWS).toArrow()
    both = F.struct(count.alias("count"), covariate.alias("covariate"))

    def outcome(values: pl.Series) -> pl.DataFrame:
        changed = values.to_arrow().cast(rows[name].type)
        table = rows.set_column(rows.column_names.index(name), name, changed)
        return evaluated(frame, table, both).struct.unnest()

    if moves_with_the_count(pl.Series(rows[name]), outcome):
        raise leak_error(covariate, name, "F.lag")
