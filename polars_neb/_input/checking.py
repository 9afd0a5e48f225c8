"""A user's columns under internal names: y (count), s (size), w (weight), and the options'."""

import re
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, offsets_of
from polars_neb._input import sql
from polars_neb._input.options import Column

#: Some column of a frame goes along under this name, so that a struct of constants has its rows.
BALLAST = "ballast"
#: Gives the same rows, in batches, each time it is called.
RowBatches = Callable[[], Iterable[pl.DataFrame]]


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


def as_number(name: str, dtype: pl.DataType, label: str) -> pl.Expr:
    """Int64 or Float64, with NaN as null and no invalid value made valid."""
    column = pl.col(name)
    if dtype.is_float():
        return column.cast(pl.Float64).fill_nan(None)
    if dtype.is_decimal() or str(dtype) in ("UInt64", "Int128", "UInt128"):
        whole = column.cast(pl.Int64, strict=False)
        near = column.cast(pl.Float64)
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


def with_sources(frame: pl.DataFrame, sources: dict[str, Column]) -> pl.DataFrame:
    """Like `select`, with a row for each of the frame's even if no source is a column."""
    return frame.select(as_struct(sources)).to_series().struct.unnest().drop(BALLAST)


def as_struct(sources: dict[str, Column]) -> pl.Expr:
    named = [expression(source).alias(name) for name, source in sources.items()]
    return pl.struct(*named, pl.first().is_null().alias(BALLAST))
