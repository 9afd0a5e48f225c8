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

from polars_neb._input.expressions import may_look_across_rows
from polars_neb._input.kinds import ZONED
from polars_neb._input.options import Options, check_covariates
from polars_neb._input.reader import NUMBERS, Reader, not_numeric_message
from polars_neb._posterior.posterior import Question, Shrunk
from polars_neb.spark._zones import in_zone, is_named, session_zone

Source: TypeAlias = str | Column
_ESTIMATE = Shrunk()


@dataclass(frozen=True)
class Inputs:
    frame: DataFrame
    #: The sources as a model keeps them.
    count: Any
    given: Options
    columns: dict[str, Column]
    #: With internal names for sources, which unlike Spark's columns can go to executors.
    reader: Reader
    question: Question
    #: The columns with no rows.
    empty: pa.Table
    #: Of the text columns that Spark does not compare byte by byte.
    collations: dict[str, str]

    @staticmethod
    def of(
        frame: DataFrame, count: Any, options: Options, question: Question = _ESTIMATE
    ) -> "Inputs":
        require_frame(frame)
        sources = options.sources(count) | question.inputs
        found = {name: as_column(frame, source) for name, source in sources.items()}
        fields = {name: _field(frame, column) for name, column in found.items()}
        labels = {name: field.name for name, field in fields.items()}
        present = frame.columns
        # A column that is only selected is kept by name, which any engine can read.
        named = {
            name: labels[name]
            if labels[name] in present and str(source) == f"Column<'{labels[name]}'>"
            else source
            for name, source in sources.items()
        }
        given = options.with_sources(named)
        check_covariates(named["y"], given.covariates)
        columns = {
            name: _conversion(name)(column, fields[name]).alias(name)
            for name, column in found.items()
        }
        empty = _no_rows(frame.select(*columns.values()))
        inner = given.with_sources({name: name for name in columns})
        reader = _in_session_zone(frame, Reader.of(inner, labels, pl.DataFrame(empty).schema))
        question = question.with_named_inputs()
        collations = {name: text for name, field in fields.items() if (text := _collation(field))}
        return Inputs(frame, named["y"], given, columns, reader, question, empty, collations)

    @property
    def options(self) -> Options:
        return self.reader.options

    @property
    def schema(self) -> pl.Schema:
        return pl.DataFrame(self.empty).schema

    @property
    def described(self) -> list[str]:
        """The columns that tell a group's rows apart, beyond count and size."""
        clock = [] if self.options.time is None else ["clock"]
        return [
            *self.options.unit_names,
            *self.options.given_covariate_names,
            *self.options.prior_inputs,
            *clock,
        ]

    def rows(self) -> DataFrame:
        return self.frame.select(*(x for name, x in self.columns.items() if name != "threshold"))

    def collated(self, keys: pl.DataFrame, among: list[str]) -> pl.DataFrame:
        """A model's keys, spelt as this frame's will be. Those of `among` must stay distinct."""
        for name in set(self.collations) & set(keys.columns):
            if keys[name].dtype.base_type() not in (pl.String, pl.Categorical, pl.Enum):
                continue
            text = pl.col(name).cast(pl.String)
            collation = self.collations[name]
            text = text.str.strip_chars_end(" ") if "RTRIM" in collation else text
            keys = keys.with_columns(text.str.to_lowercase() if _ignores_case(collation) else text)
            if keys.select(among).is_duplicated().any():
                raise ValueError(
                    f"column {self.reader.labels[name]!r} has the collation {collation}, which "
                    "takes some of the model's keys for one; give it the collation UTF8_BINARY"
                )
        return keys


def collected(frame: DataFrame) -> pl.DataFrame:
    return pl.DataFrame(in_zone(frame.toArrow()))


def _no_rows(frame: DataFrame) -> pa.Table:
    """A streaming frame cannot be asked for rows, even for none."""
    static = frame.sparkSession.createDataFrame([], frame.schema) if frame.isStreaming else frame
    return in_zone(static.limit(0).toArrow())


def _in_session_zone(frame: DataFrame, reader: Reader) -> Reader:
    """Spark's timestamps are instants, which it shows on the session's clock."""
    zoned = [name for name, kind in reader.kinds.items() if kind.startswith(ZONED)]
    return replace(reader, kinds=reader.kinds | dict.fromkeys(zoned, ZONED + session_zone(frame)))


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
    # Or else Spark may run it early, on bad rows that a join or a filter has yet to remove.
    return cast(Column, declare(function, spark_type(dtype)).asNondeterministic()(column))


def as_column(frame: DataFrame, source: Any) -> Column:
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
    roots = [as_column(frame, name) for name in dict.fromkeys(source.meta.root_names())]
    packed = F.struct(*roots or [F.lit(0)])
    no_rows = _no_rows(frame.select(packed.alias("row")))
    zone = session_zone(frame)
    if not is_named(zone):
        if in_zone(no_rows, zone).schema != no_rows.schema:
            raise ValueError(
                f"the model's expression {source} reads a timestamp, and Polars has no time zone "
                f"{zone}. Give spark.sql.session.timeZone a name, such as Asia/Kolkata"
            )
        zone = "UTC"
    empty = pl.DataFrame(in_zone(no_rows, zone)).unnest("row")
    if may_look_across_rows(source, empty.schema):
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
        columns = pl.Series(in_zone(rows, zone)).struct.unnest()
        computed = columns.with_columns(_value=source.cast(dtype))
        return to_arrow(computed["_value"])

    return applied(compute, dtype, packed).alias(empty.select(source).columns[0])


def _conversion(name: str) -> Callable[[Column, types.StructField], Column]:
    if name == "clock":
        return _as_time
    return _as_number if name in NUMBERS else _as_label


def _as_time(column: Column, field: types.StructField) -> Column:
    """Null unless finite, as in Polars, so that such a row is left out."""
    if isinstance(field.dataType, types.FloatType | types.DoubleType):
        return F.when(F.abs(column) < float("inf"), column)  # Spark orders NaN above infinity
    return _as_label(column, field)


def _as_label(column: Column, field: types.StructField) -> Column:
    """A key, unit or covariate, such that Polars takes for equal the values that Spark does."""
    dtype = field.dataType
    if isinstance(dtype, types.YearMonthIntervalType):
        return column.cast("interval month").cast("long")
    if not (collation := _collation(field)):
        return column
    if "_AI" in collation:
        raise TypeError(
            f"column {field.name!r} has the collation {collation}, which ignores accents; "
            "give its values one spelling, and the collation UTF8_BINARY"
        )
    column = F.collate(column, "UTF8_BINARY")
    column = F.rtrim(column) if "RTRIM" in collation else column
    return F.lower(column) if _ignores_case(collation) else column


def _collation(field: types.StructField) -> str | None:
    dtype = field.dataType
    if isinstance(dtype, types.StringType) and not dtype.isUTF8BinaryCollation():
        return dtype.collation
    return None


def _ignores_case(collation: str) -> bool:
    return "_CI" in collation or "LCASE" in collation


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
    raise TypeError(not_numeric_message(field.name, dtype.simpleString(), advice))
