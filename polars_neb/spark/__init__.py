"""`shrink` for PySpark DataFrames. Needs the `spark` extra, on the executors too.

Spark counts the histograms, executors fit them, and Spark joins the estimates back. Only counts
of rows, and one invalid row if there is any, reach the driver.
"""

from collections.abc import Iterable
from typing import TypeAlias

try:
    from pyspark.sql import Column, DataFrame, Window, types
    from pyspark.sql import functions as F
except ImportError as error:
    raise ImportError(
        'polars_neb.spark needs PySpark: pip install ".[spark]" in a clone of polars-neb'
    ) from error

from polars_neb import _options as opt
from polars_neb._errors import InvalidCountError
from polars_neb._families.power_series import PowerSeries
from polars_neb._methods import METHODS, require_unequal_sizes
from polars_neb._options import Options, parse
from polars_neb._rows import sql
from polars_neb._rows.checking import key_columns
from polars_neb.spark import _executors

__all__ = ["shrink"]

_Source: TypeAlias = str | Column
_ROWS_PER_TASK = 1_000_000


def shrink(
    frame: DataFrame,
    column: _Source,
    family: opt.FamilyName | PowerSeries = "poisson",
    loss: opt.Loss = "squared",
    *,
    exposure: float | _Source | None = None,
    trials: float | _Source | None = None,
    size: float | None = None,
    weights: _Source | None = None,
    by: _Source | Iterable[_Source] | None = None,
    target: opt.Target = "mean",
    method: opt.MethodName = "auto",
    bandwidth: opt.Bandwidth = None,
    monotone: bool | None = None,
    bounds: opt.Bounds = None,
    on_invalid: opt.OnInvalid = "raise",
    name: str | None = None,
) -> DataFrame:
    """Add the column `name`, by default the count's name with "_shrunk".

    The options are those of `polars_neb.shrink`, with Spark columns for expressions. The call
    checks the data at once, and the result reads `frame` several times, so `frame` must give
    the same rows each time; cache it if it is costly. Fallback warnings go to the executors' logs.
    """
    if not isinstance(frame, DataFrame):
        raise TypeError(f"expected a PySpark DataFrame, not {type(frame).__name__}")
    options = parse(locals(), Column)
    keys = key_columns(len(options.by))
    sources = {"y": column, **options.inputs, **dict(zip(keys, options.by, strict=True))}
    columns = {key: _column(source) for key, source in sources.items()}
    fields = {key: frame.select(value).schema[0] for key, value in columns.items()}
    labels = {key: field.name for key, field in fields.items()}
    name = f"{labels['y']}_shrunk" if name is None else name

    # Packing the user's columns away keeps their names from meeting ours.
    rows = frame.select(
        F.struct(*(_column(other) for other in frame.columns if other != name)).alias("row"),
        *(_as_number(columns[key], fields[key]).alias(key) for key in ("y", *options.inputs)),
        *(columns[key].alias(key) for key in keys),
    )
    n_rows = _check(rows, options, labels)
    rows = _number_groups(_clean(rows, options), keys, options, n_rows)
    estimates = _estimates(rows, options)
    joined = rows.join(estimates, ["bucket", "group", "y", "s"], "left")
    return joined.select("row.*", F.col("estimate").alias(name))


def _column(source: _Source) -> Column:
    """A string names one column, whatever characters it holds."""
    return F.col(f"`{source.replace('`', '``')}`") if isinstance(source, str) else source


def _as_number(column: Column, field: types.StructField) -> Column:
    """The column as long or double, with NaN as null and no invalid value made valid."""
    dtype = field.dataType
    if isinstance(dtype, types.FloatType | types.DoubleType):
        return F.when(~F.isnan(column), column.cast("double"))
    if isinstance(dtype, types.DecimalType):
        near = column.cast("double")
        spoilt = ((column % 1 != 0) | (column > 2**53)) & (near % 1 == 0) & (near <= 2**53)
        return F.when(spoilt, near * (1 + 2**-52)).otherwise(near)
    if isinstance(dtype, types.IntegralType | types.BooleanType | types.NullType):
        return column.cast("long")
    # An interval casts to a number of its last field's units, so that field is fixed first.
    conversions = {
        types.DayTimeIntervalType: '{}.cast("interval second").cast("decimal(38,6)") / 86400',
        types.YearMonthIntervalType: '{}.cast("interval month").cast("long") / 12',
        types.DateType: 'F.unix_date({}).cast("double")',
    }
    cast = conversions.get(type(dtype), '{}.cast("double")').format(f"F.col({field.name!r})")
    raise TypeError(sql.not_numeric_message(field.name, dtype.simpleString(), cast))


def _check(rows: DataFrame, options: Options, labels: dict[str, str]) -> int:
    """Raise for invalid rows if the options say so, and count all rows."""
    rows = rows.drop("row").withColumn("fault", F.expr(sql.first_fault(options)))
    tally = {row["fault"]: row["count"] for row in rows.groupBy("fault").count().collect()}
    found = [fault for fault in tally if fault is not None]
    if found and options.on_invalid == "raise":
        fault = min(found)
        first = rows.filter(F.col("fault") == fault).take(1)[0].asDict()
        raise InvalidCountError(sql.fault_message(options, labels, first, tally[fault]))
    return int(sum(tally.values()))


def _clean(rows: DataFrame, options: Options) -> DataFrame:
    inputs = options.inputs
    return rows.withColumns(
        {
            "y": F.expr(sql.clean_count(options)).cast("double"),
            "s": F.col("s").cast("double") if "s" in inputs else F.lit(options.size),
            "w": F.col("w").cast("double") if "w" in inputs else F.lit(1.0),
        }
    )


def _number_groups(rows: DataFrame, keys: list[str], options: Options, n_rows: int) -> DataFrame:
    """Give each row its group's `bucket`, `group`, `shards` and, if it is binned, `most`.

    Numbers stand in for keys from here on, so any key that Spark can sort will do.
    """
    number = F.row_number().over(Window.partitionBy("bucket").orderBy(*keys)) if keys else F.lit(1)
    rows, keys = rows.withColumn("everyone", F.lit(True)), keys or ["everyone"]
    informative = F.expr(sql.IS_INFORMATIVE)
    groups = rows.groupBy(*keys).agg(
        F.min(F.when(informative, F.col("s"))).alias("least"),
        F.max(F.when(informative, F.col("s"))).alias("most"),
        F.sum(F.when(informative, F.greatest("w", F.lit(1.0)))).alias("units"),
        F.count("*").alias("rows"),
    )
    able = METHODS[options.spec.method].takes_unequal_sizes
    if not able and "s" in options.inputs and not groups.filter("least < most").isEmpty():
        require_unequal_sizes(options.spec)

    buckets = max(16, n_rows // _ROWS_PER_TASK)
    groups = groups.withColumn("bucket", F.pmod(F.hash(*keys), F.lit(buckets))).select(
        *(F.col(key).alias(f"their_{key}") for key in keys),
        "bucket",
        number.alias("group"),
        F.when(F.expr(sql.IS_BINNED), F.col("most")).alias("most"),
        # A group of unequal sizes may have as many distinct rows as rows: share them out.
        F.when(F.col("least") < F.col("most"), F.ceil(F.col("rows") / _ROWS_PER_TASK))
        .otherwise(1)
        .cast("int")
        .alias("shards"),
    )
    return rows.join(groups, [F.col(key).eqNullSafe(F.col(f"their_{key}")) for key in keys])


def _estimates(rows: DataFrame, options: Options) -> DataFrame:
    """An estimate for each distinct bucket, group, y and s."""
    count_key, size_key = map(F.expr, sql.cell_keys(options))
    cells = (
        rows.filter(sql.IS_INFORMATIVE)
        .select(
            "bucket",
            "group",
            "shards",
            "w",
            F.col("most").isNotNull().alias("binned"),
            (F.col("w") * F.col("y")).alias("events"),
            (F.col("w") * F.col("s")).alias("exposure"),
            count_key.cast("double").alias("y"),
            size_key.cast("double").alias("s"),
        )
        .groupBy("bucket", "group", "shards", "binned", "y", "s")
        .agg(*(F.sum(name).alias(name) for name in ("w", "events", "exposure")))
    )
    spec = options.spec
    rules = (
        cells.groupBy("bucket")
        .applyInArrow(_executors.fitter(spec), _executors.RULES_SCHEMA)
        .withColumn("shard", F.explode(F.sequence(F.lit(0), F.col("shards") - 1)))
    )
    shard = F.pmod(F.hash("y", "s"), F.col("shards")).alias("shard")
    wanted = rows.filter("y >= 0").select("bucket", "group", "y", "s", shard).distinct()
    return (
        wanted.groupBy("bucket", "shard")
        .cogroup(rules.groupBy("bucket", "shard"))
        .applyInArrow(_executors.applier(spec), _executors.ESTIMATES_SCHEMA)
    )
