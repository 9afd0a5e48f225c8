"""New text that is a fitted value but for its spaces, its case or the way a number is written."""

import warnings

import polars as pl


def _plain(text: pl.Expr) -> pl.Expr:
    trimmed = text.str.strip_chars().str.to_lowercase()
    number = trimmed.cast(pl.Float64, strict=False)
    # Long codes would lose their last digits as numbers.
    return pl.when(number.abs() < 1e15).then(number.cast(pl.String)).otherwise(trimmed)


def respellings(
    column: pl.Series, fitted: pl.Series, role: str, label: str, outcome: str
) -> dict[str, str]:
    """The fitted value that each such text resembles. Warns if there are any."""
    new = column.cast(pl.String).unique().drop_nulls().to_frame("new")
    known = fitted.cast(pl.String).drop_nulls().to_frame("known")
    new = new.join(known, left_on="new", right_on="known", how="anti")
    if new.is_empty():
        return {}
    # Where the fit itself tells two spellings apart, a third is no mistake.
    known = known.unique().with_columns(plain=_plain(pl.col("known"))).unique("plain", keep="none")
    pairs = new.with_columns(plain=_plain(pl.col("new"))).join(known, "plain").sort("new")
    if pairs.height:
        warnings.warn(
            f"{role} {label!r} has {pairs['new'][0]!r} where the model was fitted on "
            f"{pairs['known'][0]!r}; they differ only in spaces, case or number format. "
            f"{outcome}. Write it as it was fitted",
            stacklevel=2,
        )
    return dict(pairs.select("new", "known").rows())
