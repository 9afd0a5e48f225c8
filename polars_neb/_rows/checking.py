"""A user's columns as checked rows: y (count), s (size) and w (weight).

A threshold is t. Keys are k0, k1..., units u0, u1... and covariates x0, x1...
"""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NoReturn

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints, offsets_of
from polars_neb._errors import InvalidCountError
from polars_neb._options import Column, Options
from polars_neb._rows import sql

#: Gives the same rows, in batches, each time it is called.
RowBatches = Callable[[], Iterable[pl.DataFrame]]
_TICKS_A_DAY = {"day": 1.0, "ms": 864e5, "us": 864e8, "ns": 864e11}


def expression(source: Column) -> pl.Expr:
    """A string names one column, even if Polars would read it as a pattern."""
    if isinstance(source, pl.Expr):
        return source
    if not isinstance(source, str):
        raise TypeError(f"expected a column name or a Polars expression, not {source!r}")
    if source == "*" or (source.startswith("^") and source.endswith("$")):
        if by_name_is_literal():
            return pl.selectors.by_name(source).as_expr()
        return pl.col(f"^{re.escape(source)}$")
    return pl.col(source)


@cache
def by_name_is_literal() -> bool:
    """`by_name` reports a missing column, as a pattern cannot, but older Polars matches with it."""
    probe = pl.LazyFrame(schema={"^a$": pl.Int8, "a": pl.Int8})
    return probe.select(pl.selectors.by_name("^a$")).collect_schema().names() == ["^a$"]


def key_columns(number: int) -> list[str]:
    return [f"k{index}" for index in range(number)]


def lettered(names: Iterable[str], letter: str) -> list[str]:
    return [name for name in names if name[0] == letter]


def sources(count: Any, options: Options) -> dict[str, Any]:
    """Every column's source, under its internal name."""
    labelling = {
        f"{letter}{index}": source
        for letter, given in options.labelling.items()
        for index, source in enumerate(given)
    }
    return {"y": count, **options.inputs, **labelling}


def conversions(schema: pl.Schema, labels: dict[str, str]) -> list[pl.Expr]:
    """What gives the numbers and covariates the dtypes that the rest expects."""
    convert = {
        "y": _as_number,
        "s": _as_number,
        "w": _as_number,
        "t": _as_number,
        "x": _as_covariate,
    }
    return [
        convert[name[0]](name, dtype, labels[name]).alias(name)
        for name, dtype in schema.items()
        if name[0] in convert
    ]


def covariate_kind(dtype: pl.DataType, label: str) -> str:
    if dtype.base_type() in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
        return "level"
    if dtype.is_numeric():
        return "number"
    kinds = {
        pl.Date: "date",
        pl.Datetime: "date",
        pl.Duration: "duration",
        pl.Time: "time",
        pl.Null: "null",
    }
    if dtype.base_type() not in kinds:
        raise TypeError(
            f"covariate {label!r} has dtype {dtype}; a covariate is a number, a time, a string, a "
            "category or a Boolean. Pass a nested column's parts one by one"
        )
    return kinds[dtype.base_type()]


def _as_covariate(name: str, dtype: pl.DataType, label: str) -> pl.Expr:
    """String for levels. Float64 for a curve, with times in days and null unless finite."""
    column = pl.col(name)
    if covariate_kind(dtype, label) == "level":
        return column.cast(pl.String)
    if dtype.is_temporal():
        unit = getattr(dtype, "time_unit", "day" if dtype == pl.Date else "ns")
        return column.to_physical() / _TICKS_A_DAY[unit]
    return pl.when(column.cast(pl.Float64).is_finite()).then(column.cast(pl.Float64))


def _as_number(name: str, dtype: pl.DataType, label: str) -> pl.Expr:
    """Int64 or Float64, with NaN as null and no invalid value made valid."""
    column = pl.col(name)
    if dtype.is_float():
        return column.cast(pl.Float64).fill_nan(None)
    if dtype.is_decimal() or str(dtype) in ("UInt64", "Int128", "UInt128"):
        whole, near = column.cast(pl.Int64, strict=False), column.cast(pl.Float64)
        exact = (whole.cast(dtype, strict=False) == column) & (whole <= 2**53)
        rounded_to_whole = (near == near.floor()) & (near <= 2**53)
        nudged = pl.when(rounded_to_whole).then(near * (1 + 2**-52)).otherwise(near)
        return pl.when(exact).then(whole.cast(pl.Float64)).otherwise(nudged)
    if dtype.is_integer() or dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Int64)
    if dtype in (pl.Duration, pl.Datetime):  # a cast would give ticks of the column's time unit
        elapsed = f"pl.col({label!r})" if dtype == pl.Duration else f"(pl.col({label!r}) - start)"
        raise TypeError(sql.not_numeric_message(label, dtype, f"{elapsed} / pl.duration(days=1)"))
    via_text = ".cast(pl.String)" if dtype in (pl.Categorical, pl.Enum) else ""
    cast = f"pl.col({label!r}){via_text}.cast(pl.{'Int64' if name == 'y' else 'Float64'})"
    raise TypeError(sql.not_numeric_message(label, dtype, cast))


def clean(rows: pl.DataFrame, options: Options) -> pl.DataFrame:
    """Mark invalid and incomplete rows in y. Sizes and weights become floats."""
    return rows.with_columns(
        pl.sql_expr(sql.clean_count(options)).alias("y"),
        *(pl.col(name).cast(pl.Float64) for name in options.inputs),
    )


def check(
    rows: pl.DataFrame, options: Options, labels: dict[str, str], whole: bool = True
) -> pl.DataFrame:
    """Clean rows that are in memory, and raise if the options say so. Keys are left out."""
    rows = rows.with_columns(conversions(rows.schema, labels))
    cleaned = clean(rows.drop(lettered(rows.columns, "k")), options)
    if must_raise(cleaned, options):
        raise_first_fault(lambda: [rows], options, labels, whole)
    return cleaned


def must_raise(cleaned: pl.DataFrame, options: Options) -> bool:
    return options.on_invalid == "raise" and cleaned["y"].min() == sql.INVALID


def raise_first_fault(
    batches: RowBatches, options: Options, labels: dict[str, str], whole: bool = True
) -> NoReturn:
    """Describe the first invalid row. `whole` says that the batches hold all of the data."""
    first: dict[str, Any] = {}
    number = 0
    for batch in batches():
        bad = batch.with_columns(fault=pl.sql_expr(sql.first_fault(options))).drop_nulls("fault")
        if bad.height:
            first = first or bad.row(0, named=True)
            number += int((bad["fault"] == first["fault"]).sum())
    raise InvalidCountError(sql.fault_message(options, labels, first, number, whole))


def counts_and_sizes(cleaned: pl.DataFrame, size: object) -> tuple[Floats | Ints, Any]:
    """What `Rules.apply` takes: a count, negative in a row to skip, and a size."""
    count = cleaned["y"].fill_null(sql.INVALID).to_numpy()
    return count, cleaned["s"].to_numpy() if "s" in cleaned.columns else size


def as_doubles(cleaned: pl.DataFrame, size: object) -> pl.DataFrame:
    """With y, s and w all there, as Float64."""
    absent = {"s": size, "w": 1.0}
    return cleaned.with_columns(
        pl.col("y").cast(pl.Float64),
        *(pl.lit(absent[name]).alias(name) for name in absent if name not in cleaned.columns),
    )


def with_nulls(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, dtype=pl.Float64, nan_to_null=bool(np.isnan(values).any()))


def as_lists(values: pl.Series, lengths: Ints) -> pl.Series:
    """Cut a column into lists without copying it."""
    if len(lengths) == 1:
        return values.alias("values").implode().alias(values.name)
    import pyarrow as pa  # slow to import

    lists = pa.LargeListArray.from_arrays(offsets_of(lengths), values.rechunk().to_arrow())
    return pl.Series(lists).alias(values.name)


def require_column(frame: pl.LazyFrame, name: str) -> None:
    columns = frame.collect_schema().names()
    if name not in columns:
        raise pl.exceptions.ColumnNotFoundError(f"no column {name!r}; the frame has {columns}")


def select(frame: pl.LazyFrame, sources: dict[str, Column]) -> pl.LazyFrame:
    """The sources under their internal names."""
    return frame.select(expression(source).alias(name) for name, source in sources.items())


def covariate_kinds(schema: pl.Schema, labels: dict[str, str]) -> list[str]:
    return [covariate_kind(schema[name], labels[name]) for name in lettered(schema, "x")]
