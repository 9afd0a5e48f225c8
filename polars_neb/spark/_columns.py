"""A Spark frame's columns under their internal names, in types that Arrow and Polars share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import polars as pl
import pyarrow as pa
from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import arrow_udf
from pyspark.sql.pandas.types import from_arrow_type

from polars_neb._answer.question import Question
from polars_neb._input import checking, sql
from polars_neb._input.options import Options, check_covariates

Source: TypeAlias = str | Column
_ESTIMATE = Question()


@dataclass(frozen=True)
class Inputs:
    frame: DataFrame
    #: The sources as a model keeps them.
    count: Any
    given: Options
    columns: dict[str, Column]
    labels: dict[str, str]
    question: Question
    #: The columns with no rows.
    empty: pa.Table

    @staticmethod
    def of(
        frame: DataFrame, count: Any, options: Options, question: Question = _ESTIMATE
    ) -> "Inputs":
        require_frame(frame)
        sources = checking.sources(count, options) | question.inputs
        found = {name: _column(frame, source) for name, source in sources.items()}
        fields = {name: _field(frame, column) for name, column in found.items()}
        labels = {name: field.name for name, field in fields.items()}
        # A column that is only selected is kept by name, which any engine can read.
        named = {
            name: labels[name]
            if isinstance(source, Column) and str(source) == f"Column<'{labels[name]}'>"
            else source
            for name, source in sources.items()
        }
        given = _with_sources(options, named)
        check_covariates(named["y"], given.covariates)
        columns = {
            name: (_as_number if name in "yswt" else _as_label)(column, fields[name]).alias(name)
            for name, column in found.items()
        }
        empty = frame.select(*columns.values()).limit(0).toArrow()
        checking.conversions(pl.DataFrame(empty).schema, labels)
        question = replace(question, above="t") if question.inputs else question
        return Inputs(frame, named["y"], given, columns, labels, question, empty)

    @property
    def options(self) -> Options:
        """With internal names for sources, which unlike Spark's columns can go to executors."""
        return _with_sources(self.given, {name: name for name in self.columns})

    @property
    def schema(self) -> pl.Schema:
        return pl.DataFrame(self.empty).schema

    def rows(self) -> DataFrame:
        return self.frame.select(*(each for name, each in self.columns.items() if name != "t"))

    def lettered(self, letters: str) -> list[str]:
        return [name for name in self.columns if name[0] in letters]


def require_frame(frame: DataFrame) -> DataFrame:
    if not isinstance(frame, DataFrame):
        raise TypeError(f"expected a PySpark DataFrame, not {type(frame).__name__}")
    return frame


def to_arrow(column: pl.Series) -> pa.Array:
    """Without the large strings and lists that Polars gives and Spark does not take."""

    def narrow(dtype: pa.DataType) -> pa.DataType:
        if pa.types.is_struct(dtype):
            return pa.struct([(field.name, narrow(field.type)) for field in dtype])
        if pa.types.is_large_list(dtype):
            return pa.list_(narrow(dtype.value_type))
        return pa.string() if pa.types.is_large_string(dtype) else dtype

    array = column.rechunk().to_arrow()
    return array.cast(narrow(array.type))


def spark_type(dtype: pl.DataType) -> types.DataType:
    return from_arrow_type(to_arrow(pl.Series(dtype=dtype)).type, prefer_timestamp_ntz=True)


def applied(function: Callable[[Any], Any], dtype: pl.DataType, column: Column) -> Column:
    """A function of Arrow arrays, or of an iterator of them, as its type hints say."""
    declare: Any = arrow_udf  # its stubs lack the form that reads the hints
    return cast(Column, declare(function, spark_type(dtype))(column))


def _with_sources(options: Options, sources: dict[str, Any]) -> Options:
    by, unit, covariates = (
        tuple(sources[name] for name in checking.lettered(sources, letter)) for letter in "kux"
    )
    size, weights = sources.get("s", options.size), sources.get("w")
    return replace(options, size=size, weights=weights, by=by, unit=unit, covariates=covariates)


def _column(frame: DataFrame, source: Any) -> Column:
    """A string names one column, whatever characters it holds."""
    if isinstance(source, pl.Expr):
        return _computed_by_polars(frame, source)
    if not isinstance(source, Source):
        raise TypeError(f"expected a column name or a Spark column, not {source!r}")
    return F.col(f"`{source.replace('`', '``')}`") if isinstance(source, str) else source


def _field(frame: DataFrame, column: Column) -> types.StructField:
    return frame.select(column).schema[0]


def _computed_by_polars(frame: DataFrame, source: pl.Expr) -> Column:
    """A model's Polars expression, run on the executors' batches."""
    roots = [_column(frame, name) for name in dict.fromkeys(source.meta.root_names())]
    packed = F.struct(*roots or [F.lit(0)])
    empty = pl.DataFrame(frame.select(packed.alias("row")).limit(0).toArrow()).unnest("row")
    # Polars moves a filter below an expression only if that works row by row.
    probe = empty.lazy().with_columns(_other=pl.int_range(pl.len())).cache()
    if (
        probe.with_columns(_value=source)
        .filter(pl.col("_other") > 0)
        .explain()
        .startswith("FILTER")
    ):
        raise ValueError(
            f"the model's expression {source} looks at other rows, so Spark cannot run it in "
            "batches. Compute it as a column first, and fit on that column's name"
        )
    dtype = empty.select(source).dtypes[0]
    if dtype.base_type() in (pl.Categorical, pl.Enum):
        dtype = pl.String()
    elif dtype.is_unsigned_integer():
        dtype = pl.Int64()

    def compute(rows: pa.Array) -> pa.Array:
        computed = pl.Series(rows).struct.unnest().with_columns(_value=source.cast(dtype))
        return to_arrow(computed["_value"])

    return applied(compute, dtype, packed).alias(empty.select(source).columns[0])


def _as_label(column: Column, field: types.StructField) -> Column:
    """A key, unit or covariate, such that Polars takes for equal the values that Spark does."""
    dtype = field.dataType
    if isinstance(dtype, types.YearMonthIntervalType):
        return column.cast("interval month").cast("long")
    if not isinstance(dtype, types.StringType) or dtype.isUTF8BinaryCollation():
        return column
    if "_AI" in dtype.collation:
        raise TypeError(
            f"column {field.name!r} has the collation {dtype.collation}, which ignores accents; "
            "give its values one spelling, and the collation UTF8_BINARY"
        )
    column = F.collate(column, "UTF8_BINARY")
    column = F.rtrim(column) if "RTRIM" in dtype.collation else column
    return F.lower(column) if "_CI" in dtype.collation or "LCASE" in dtype.collation else column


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
    advice = conversions.get(type(dtype), '{}.cast("double")').format(f"F.col({field.name!r})")
    raise TypeError(sql.not_numeric_message(field.name, dtype.simpleString(), advice))
