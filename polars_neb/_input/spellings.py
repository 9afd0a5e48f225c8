"""New text that is a fitted value but for its spaces, its case or the way a number is written."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from polars_neb._core.errors import warn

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
