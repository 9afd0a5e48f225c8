"""Keys: numbering their groups, and finding a model's among a new frame's."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints, spans
from polars_neb._core.caching import cached_property
from polars_neb._core.constants import NUMBERS_AT_A_TIME
from polars_neb._core.errors import warn

# --------------------------------------------------------------------------------------------------
# New text that is a fitted value but for its spaces, its case or the way a number is written.

# Long codes would lose their last digits as numbers.
_LARGEST_NUMBER = 1e15
# So many fitted values that differ only in spelling show that it matters, as in base 62 codes.
_MANY_ALIKE = 10


def is_text(dtype: pl.DataType) -> bool:
    return dtype.base_type() in (pl.String, pl.Categorical, pl.Enum)


@dataclass(frozen=True)
class Spellings:
    """The values that one column had in the fit."""

    fitted: pl.Series
    #: "key" or "covariate", and the user's name for it.
    role: str
    label: str

    def respelt(self, column: pl.Series) -> pl.Series:
        """With the fitted value for each text that resembles one. Warns if there are any."""
        if not is_text(column.dtype):
            return column
        text = column.cast(pl.String)
        new = text.unique().drop_nulls().to_frame("text").join(self._known, "text", "anti")
        if new.is_empty():
            return column
        pairs = new.with_columns(self._plain()).join(self._by_plain, "plain").sort("text")
        if pairs.is_empty():
            return column
        warn(
            f"{self.role} {self.label!r} has {pairs['text'][0]!r} where the model was fitted on "
            f"{pairs['fitted'][0]!r}; they differ only in spaces, case or number format, so it is "
            "read as that",
        )
        return text.replace(pairs["text"], pairs["fitted"])

    def _plain(self) -> pl.Expr:
        trimmed = pl.col("text").str.strip_chars().str.to_lowercase()
        number = trimmed.cast(pl.Float64, strict=False)
        is_number = number.abs() < _LARGEST_NUMBER
        if self.role == "key":  # version 1.10 is not version 1.1, nor is seat 1E2 seat 100
            is_number &= trimmed.str.contains(r"^\d+(\.0+)?$")
        return pl.when(is_number).then(number.cast(pl.String)).otherwise(trimmed).alias("plain")

    @cached_property
    def _known(self) -> pl.DataFrame:
        return self.fitted.cast(pl.String).drop_nulls().unique().to_frame("text")

    @cached_property
    def _by_plain(self) -> pl.DataFrame:
        """Where the fit itself tells two spellings apart, a third is no mistake."""
        known = self._known.select(self._plain(), fitted="text")
        unmistakable = known.unique("plain", keep="none")
        return (
            unmistakable.clear()
            if known.height - unmistakable.height >= _MANY_ALIKE
            else unmistakable
        )


def respelt(rows: pl.DataFrame, spellings: dict[str, Spellings]) -> pl.DataFrame:
    return rows.with_columns(each.respelt(rows[name]) for name, each in spellings.items())


# --------------------------------------------------------------------------------------------------
# Numbering groups by their keys.

_FEW_GROUPS = 1024
# So many rows have some thirty million pairs.
_SAMPLED_ROWS = 8192


def number_groups(keys: pl.DataFrame) -> tuple[Ints, int]:
    """A number for each row's group, and a bound on the numbers. Some may go unused."""
    keys = keys.with_columns(pl.col(pl.Null).cast(pl.Boolean))
    codes = np.zeros(keys.height, dtype=np.int32)
    bound = 1
    for key in keys.get_columns():
        physical = key.to_physical() if not key.dtype.is_nested() else key
        least, most = (physical.min(), physical.max()) if physical.dtype.is_integer() else (0, None)
        if not (isinstance(least, int) and isinstance(most, int)):
            break
        width = most - least + 1 + key.has_nulls()
        if (
            bound * width > max(keys.height // 4, _FEW_GROUPS)
            or most >= 2**63 - 1
            or least < -(2**63)
        ):
            break
        # Small integers are their own numbers, and need no hashing.
        for rows in spans(keys.height, NUMBERS_AT_A_TIME):
            part = physical[rows].cast(pl.Int64).fill_null(most + 1).to_numpy()
            codes[rows] += (part - least).astype(np.int32) * bound
        bound *= width
    else:
        return (codes, bound) if bound <= _FEW_GROUPS else _close_gaps(codes, bound)
    distinct = keys.unique(maintain_order=True)  # or ties in a sample would fall anew in each run
    return find_groups(keys, distinct), distinct.height


def _close_gaps(codes: Ints, bound: int) -> tuple[Ints, int]:
    """Renumber in place, since later steps take time for each number, used or not."""
    used = np.zeros(bound, dtype=bool)
    for rows in spans(len(codes), NUMBERS_AT_A_TIME):
        used[codes[rows]] = True
    if not used.all():
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        for rows in spans(len(codes), NUMBERS_AT_A_TIME):
            codes[rows] = renumbered.take(codes[rows])
    return codes, int(used.sum())


def distinct_rows(rows: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """The distinct rows, and where each row is among them."""
    number, bound = number_groups(rows)
    example = np.full(bound, -1)
    example[number] = np.arange(rows.height)
    return rows[example[example >= 0]], (np.cumsum(example >= 0) - 1)[number]


def may_repeat(rows: pl.DataFrame) -> bool:
    """False if a sample of the rows has no two alike, so that few rows of all can be."""
    sample = rows.gather_every(rows.height // _SAMPLED_ROWS + 1)
    return sample.height == rows.height or sample.n_unique() < sample.height


def find_groups(keys: pl.DataFrame, known: pl.DataFrame) -> Ints:
    """The row of `known` that each row of keys equals, or -1. Null equals null."""
    if not known.width:
        return np.zeros(keys.height, dtype=np.int32)
    numbered = known.with_columns(number=pl.int_range(pl.len(), dtype=pl.Int32))
    joined = (
        keys.lazy()
        .select(known.columns)
        .join(
            numbered.lazy(), on=known.columns, how="left", nulls_equal=True, maintain_order="left"
        )
    )
    return joined.select(pl.col("number").fill_null(-1)).collect().to_series().to_numpy()


def comparable_keys(
    known: pl.DataFrame, schema: pl.Schema, labels: dict[str, str]
) -> tuple[pl.DataFrame, Ints]:
    """A model's keys in a new frame's dtypes, and their groups. New keys are never rounded.

    A key that the new dtype cannot hold exactly is left out, since no new row can equal it.
    """
    kept = np.ones(known.height, dtype=bool)
    columns = []
    for key in known.get_columns():
        there = back = key
        route = _route(key, schema[key.name], labels[key.name])
        for dtype in route:
            there = back = there.cast(dtype, strict=False)
        for dtype in reversed([key.dtype, *route[:-1]]):
            back = back.cast(dtype, strict=False)
        if key.dtype != pl.Null:
            kept &= back.eq_missing(key).to_numpy()
        columns.append(there)
    return pl.DataFrame(columns).filter(kept) if columns else known, np.flatnonzero(kept)


def _route(key: pl.Series, new: pl.DataType, label: str) -> list[pl.DataType]:
    """The casts that take a fitted key to a dtype that holds every new key."""
    pair = (key.dtype, new)
    if pl.Null in pair:
        return [next((dtype for dtype in pair if dtype != pl.Null), pl.Boolean())]
    if all(map(is_text, pair)):
        return [pl.String()]
    if any(dtype.is_decimal() for dtype in pair) and any(dtype.is_float() for dtype in pair):
        # Fractions have no exact form in both, but whole numbers do.
        if key.cast(pl.Int128, strict=False).cast(key.dtype, strict=False).equals(key):
            return [pl.Int128(), new]
    elif (
        key.dtype == new
        or all(dtype.is_numeric() for dtype in pair)
        or all(dtype == pl.Duration for dtype in pair)
        or (
            isinstance(key.dtype, pl.Datetime)
            and isinstance(new, pl.Datetime)
            and (key.dtype.time_zone is None) == (new.time_zone is None)
        )
    ):
        return [new]
    raise TypeError(
        f"key {label!r} has dtype {new}, but the model was fitted on {key.dtype}; cast it"
    )


def stacked(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """Both frames' rows and columns, in the old dtypes where those can hold the new values."""
    for name in set(old.columns) & set(new.columns):
        dtype = old[name].dtype
        given = new[name]
        if dtype in (given.dtype, pl.Null):
            continue
        has_text = is_text(dtype) or is_text(given.dtype)
        given = given.cast(pl.String) if has_text else given
        # Text that looks like the old dtype's values is still text.
        cast = given if has_text and not is_text(dtype) else given.cast(dtype, strict=False)
        if cast.dtype == dtype and cast.cast(given.dtype, strict=False).equals(given):
            new = new.with_columns(cast)
        elif has_text:
            old = old.cast({name: pl.String})
            new = new.with_columns(given)
        elif dtype.is_integer() and given.dtype.is_integer() and pl.UInt64 in (dtype, given.dtype):
            # Older Polars would round both to Float64.
            old, new = (each.cast({name: pl.Int128}) for each in (old, new))
    return pl.concat([old, new], how="diagonal_relaxed")
