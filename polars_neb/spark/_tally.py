"""What Spark counts: a survey of the groups, and a bounded tally of their distinct rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType

from polars_neb._core.errors import InvalidCountError
from polars_neb._input import plausibility, sampling
from polars_neb._input.reader import (
    INVALID,
    IS_BINNED,
    IS_INFORMATIVE,
    cell_keys,
    clean_count,
    fault_message,
    first_fault,
)
from polars_neb.spark._columns import Inputs, collected

# A group of unequal sizes with more rows than this is binned before it is shuffled.
_GIANT_ROWS = 100_000
# The distinct rows that a group with covariates or units keeps, and that shared stages see.
_MOST_DISTINCT = 1_000_000
# Roughly what a rule takes: for a group, for each count in its table, and for its covariates.
_GROUP_BYTES = 400
_COUNT_BYTES = 32
_REGRESSION_BYTES = 20_000
_FEWEST_SAMPLED = 1000
# The last is the most that Jensen's bound on the zeros can be.
_SMALL_COUNTS = {
    "counted": "1",
    "zeros": "INT(y = 0)",
    "ones": "INT(y = 1)",
    "twos": "INT(y = 2)",
    "most_zeros": "EXP(-y)",
}
_SUMS = _SMALL_COUNTS | plausibility.EXCESSES
# A log's row with no count keeps its period from being read as a zero.
_IS_LOGGED = "y >= 0 OR y IS NULL"


@dataclass(frozen=True)
class GroupSurvey:
    """What one reading tells the driver."""

    groups: int
    rule_bytes: int
    #: The groups that are too large for one task: hash, rows, distinct, and most size.
    giants: list[Row]


def survey(inputs: Inputs) -> GroupSurvey:
    """Raises for an invalid row, if the options say so."""
    options = inputs.options
    informative = F.expr(IS_INFORMATIVE)
    size = F.when(informative, F.col("s"))
    described = inputs.described
    groups = (
        cleaned(inputs)
        .groupBy("hash")
        .agg(
            F.count("*").alias("rows"),
            F.min("y").alias("lowest"),
            *(
                F.sum(F.when(informative, F.col("w") * F.expr(term))).alias(name)
                for name, term in _SUMS.items()
            ),
            F.max("y").alias("highest"),
            F.min(size).alias("least"),
            F.max(size).alias("most"),
            F.sum(F.when(informative, F.greatest("w", F.lit(1.0)))).alias("units"),
            (
                F.approx_count_distinct(hash_of([*described, "y", "s"]), 0.1)
                if described or options.key_covariates
                else F.lit(0)
            ).alias("distinct"),
        )
    )
    if described or options.key_covariates:  # with a margin for the count's error
        giant = F.col("distinct") > 1.5 * _most_distinct(inputs)
    else:
        giant = F.expr(IS_BINNED) & (F.col("rows") > _GIANT_ROWS)
    counts = F.when(F.col("least") < F.col("most"), 1).otherwise(F.least("rows", "highest"))
    regressed = F.lit(bool(options.covariates) and not options.pool) & (F.col("rows") >= 20)
    size_of_rule = _GROUP_BYTES + _COUNT_BYTES * counts + _REGRESSION_BYTES * regressed.cast("int")
    found = (
        groups.groupBy(F.when(giant, F.col("hash")).alias("hash"))
        .agg(
            F.count("*").alias("groups"),
            F.sum("rows").alias("all_rows"),
            F.sum(size_of_rule).alias("bytes"),
            F.min("lowest").alias("lowest"),
            *(F.sum(name).alias(name) for name in _SUMS),
            *(F.max(name).alias(name) for name in ("rows", "distinct", "most")),
        )
        .collect()
    )
    if options.on_invalid == "raise" and any(row["lowest"] == INVALID for row in found):
        raise_first_fault(inputs)
    sums = {name: sum(row[name] or 0 for row in found) for name in _SUMS}
    if (
        plausibility.learns_a_prior(options)
        and max(sums[name] for name in plausibility.EXCESSES) > plausibility.FEW_ROWS
    ):
        _check_codes(inputs)
    most = max(plausibility.chao_bound(sums["ones"], sums["twos"]), sums["most_zeros"])
    if plausibility.may_lack_zeros(options) and plausibility.are_too_few(
        sums["zeros"], min(most, sums["counted"])
    ):
        _check_zeros(inputs, sum(row["all_rows"] for row in found))
    totals = (int(sum(row[name] for row in found)) for name in ("groups", "bytes"))
    return GroupSurvey(
        next(totals), next(totals), [row for row in found if row["hash"] is not None]
    )


def _check_codes(inputs: Inputs) -> None:
    rows = cleaned(inputs).filter(IS_INFORMATIVE)
    count = F.expr(plausibility.TALLIED_AS).cast("double").alias("y")
    size = F.when(F.col("y") == F.col("s"), count).alias("s")  # only that it is the count matters
    tallied = rows.select(count, size, "w").groupBy("y", "s").agg(F.sum("w").alias("w"))
    plausibility.check_codes(collected(tallied), inputs.reader)


def _check_zeros(inputs: Inputs, n_rows: int) -> None:
    """On a sample: of whole units if there are times, and else of rows."""
    reader, options = inputs.reader, inputs.options
    rows = cleaned(inputs)
    share = min(_MOST_DISTINCT / n_rows, 1.0)
    if options.time is None:
        rows = rows.sample(fraction=share, seed=0).groupBy("y", "s").agg(F.sum("w").alias("w"))
        plausibility.check_zeros(collected(rows), reader)
        return
    lot = uniform([F.col(name) for name in (*options.key_names, *options.unit_names)])
    log = collected(rows.filter(lot < share).withColumnRenamed("hash", "group"))
    plausibility.check_zeros(log.with_columns(reader.time_conversions(log["clock"].dtype)), reader)


def tally(inputs: Inputs, giants: list[Row]) -> DataFrame:
    """Distinct rows with their `hash`, their number of `rows` and their weight w.

    A giant group is `binned` or, with covariates or units, sampled from `all_rows`.
    """
    informative = F.expr(IS_INFORMATIVE)
    rows = cleaned(inputs).withColumn(
        "s", F.when(informative | bool(inputs.options.unit), F.col("s"))
    )
    by = ["hash", *inputs.options.key_names, *inputs.described, "y", "s"]
    sums = [F.count("*").alias("rows"), F.sum("w").alias("w")]
    if not giants:
        return (
            rows.groupBy(*by[1:]).agg(*sums).withColumn("hash", hash_of(inputs.options.key_names))
        )
    sizes = F.broadcast(
        inputs.frame.sparkSession.createDataFrame(
            [(row["hash"], row["rows"], row["distinct"], row["most"]) for row in giants],
            "`hash` long, `all_rows` long, `distinct` long, `most` double",
        )
    )
    if inputs.described or inputs.options.key_covariates:
        counted = rows.groupBy(*by).agg(*sums).join(sizes, "hash", "left")
        share = F.coalesce(_most_distinct(inputs) / F.col("distinct"), F.lit(1.0))
        return _subsampled(inputs, counted, share).drop("distinct", "most")
    count_key, size_key = (F.expr(key).cast("double") for key in cell_keys(inputs.options))
    rows = rows.join(sizes, "hash", "left").withColumn("most", F.when(informative, F.col("most")))
    binned = rows.withColumns(
        {
            "binned": F.col("most").isNotNull(),
            "events": F.col("w") * F.col("y"),
            "exposure": F.col("w") * F.col("s"),
            "y": count_key,
            "s": size_key,
        }
    )
    centres = (F.sum(name).alias(name) for name in ("events", "exposure"))
    return binned.groupBy(*by, "binned").agg(*sums, *centres)


def sample(inputs: Inputs, counted: DataFrame) -> DataFrame:
    """The whole tally if one task can hold it, or else some groups, and part of each large one."""
    most = _most_distinct(inputs)
    lengths = counted.groupBy("hash").count()
    [(n_rows, n_groups, longest)] = lengths.agg(
        F.sum("count"), F.count("*"), F.max("count")
    ).collect()
    if (n_rows or 0) <= most:
        return counted
    per_group = max(most // n_groups, _FEWEST_SAMPLED)
    if longest > per_group:
        length = F.count("*").over(Window.partitionBy("hash"))
        share = per_group / F.col("length")
        counted = _subsampled(inputs, counted.withColumn("length", length), share).drop("length")
        n_rows = counted.count()
    return counted.filter(uniform(_as_text(counted, inputs.options.key_names)) < most / n_rows)


def _most_distinct(inputs: Inputs) -> int:
    return min(_MOST_DISTINCT, sampling.most_rows(len(inputs.options.covariates)))


def _subsampled(inputs: Inputs, counted: DataFrame, share: Column) -> DataFrame:
    """Whole units, or all the rows that differ only in their count, so that no count has a say."""
    options = inputs.options
    keys = _as_text(counted, options.key_names)
    alike = [*options.given_covariate_names, *options.prior_inputs, "s"]
    by_row = uniform([*keys, *_without_scale(counted, alike)])
    if options.unit:  # a row with no unit is one of its own
        by_unit = uniform([*keys, *_as_text(counted, options.unit_names)])
        keep = (
            F.when(has_no_unit(map(F.col, options.unit_names)), by_row).otherwise(by_unit) < share
        )
    else:
        crowded = F.sum("rows").over(Window.partitionBy("hash", *alike)) * share > 10
        keep = crowded | (by_row < share)
    if "binned" in counted.columns:
        keep |= F.col("binned")
    return counted.withColumn("keep", keep).filter("keep").drop("keep")


def has_no_unit(units: Iterable[Column]) -> Column:
    return F.greatest(F.lit(False), *(unit.isNull() for unit in units))


def _as_text(frame: DataFrame, names: list[str]) -> list[Column]:
    """So that a key's type has no say in a sample."""
    return [F.regexp_replace(frame[name].cast("string"), r"\.0+$", "") for name in names]


def _without_scale(frame: DataFrame, names: list[str]) -> list[Column]:
    """Numbers in steps of their range, so that their units have no say in a sample."""
    numbers = [name for name in names if isinstance(frame.schema[name].dataType, NumericType)]
    values = [F.when(F.abs(x := F.col(name).cast("double")) < 1e300, x) for name in numbers]
    ends = frame.agg(*map(F.min, values), *map(F.max, values)).collect()[0]
    columns = _as_text(frame, [name for name in names if name not in numbers])
    for value, low, high in zip(values, ends, ends[len(values) :], strict=False):
        place = (value - (low or 0)) / ((high or 0) - (low or 0) or 1)
        columns.append(F.floor(F.log(place + 1e-9) * sampling.STEPS + 0.37))
    return columns


def hash_of(columns: Sequence[str | Column]) -> Column:
    """Spark's hash skips a null, so its place is marked."""
    return F.xxhash64(F.lit(0), *columns, *map(F.isnull, columns))


def uniform(columns: list[Column]) -> Column:
    return hash_of(columns) / 2.0**64 + 0.5


def by_unit(inputs: Inputs) -> DataFrame:
    """The usable rows that have a unit, in runs of one `hash` that hold whole units."""
    options = inputs.options
    rows = (
        cleaned(inputs)
        .filter(_IS_LOGGED if options.every else "y >= 0")
        .filter(~has_no_unit(map(F.col, options.unit_names)))
    )
    rows = rows.withColumn("hash", hash_of([*options.key_names, *options.unit_names]))
    return rows.repartition("hash").sortWithinPartitions("hash")


def cleaned(inputs: Inputs) -> DataFrame:
    options = inputs.options
    return inputs.rows().withColumns(
        {
            "hash": hash_of(options.key_names),
            "y": F.expr(clean_count(options)).cast("double"),
            "s": F.col("s").cast("double") if "s" in options.inputs else F.lit(options.size),
            "w": F.col("w").cast("double") if "w" in options.inputs else F.lit(1.0),
        }
    )


def raise_first_fault(inputs: Inputs) -> NoReturn:
    rows = inputs.rows().withColumn("fault", F.expr(first_fault(inputs.options)))
    fault, number = min(rows.dropna(subset="fault").groupBy("fault").count().collect())
    first = rows.filter(F.col("fault") == fault).take(1)[0].asDict()
    raise InvalidCountError(fault_message(inputs.options, inputs.reader.labels, first, number))
