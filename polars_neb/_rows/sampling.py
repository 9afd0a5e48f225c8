"""Bounded samples of rows, chosen by content so that order and chunking do not matter."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from polars_neb._arrays import Ints, Mask
from polars_neb._rows import checking, sql
from polars_neb._rows.units import tally

MOST_LEVELS = 100_000
_MOST_ROWS, _MOST_VALUES = 1_000_000, 8_000_000
_BUCKETS = 1 << 18


def most_rows(n_covariates: int) -> int:
    """The size of a group's sample."""
    return min(_MOST_ROWS, _MOST_VALUES // max(n_covariates, 1))


def informative(batches: checking.RowBatches, size: object) -> checking.RowBatches:
    """The rows that have a part in the fit, with y, s and w as doubles."""

    def rows() -> Iterator[pl.DataFrame]:
        for batch in batches():
            full = checking.as_doubles(batch, size)
            names = ["group", *checking.lettered(batch.columns, "x"), "s", "y", "w"]
            yield full.filter(pl.sql_expr(sql.IS_INFORMATIVE)).select(names)

    return rows


def survey(batches: checking.RowBatches, n_groups: int, labels: dict[str, str]) -> Ints:
    """Each group's rows. Raises if a covariate has too many levels, or is a copy of the count."""
    rows = np.zeros(n_groups, dtype=np.int64)
    levels: dict[str, pl.Series] = {}
    differs: set[str] = set()
    counts: set[float] = set()
    for batch in batches():
        rows += np.bincount(batch["group"].to_numpy(), minlength=n_groups)
        counts |= set(batch["y"].unique().head(3)) if len(counts) < 3 else set()
        for name in checking.lettered(batch.columns, "x"):
            column = batch[name]
            if column.dtype != pl.Float64 or not column.equals(batch["y"]):
                differs.add(name)
            if column.dtype == pl.String:
                levels[name] = pl.concat([levels.get(name, column[:0]), column.unique()]).unique()
                if levels[name].count() > MOST_LEVELS:
                    raise ValueError(
                        f"covariate {labels[name]!r} has more than the limit of {MOST_LEVELS:,} "
                        "levels; pass it as by= with pool=True, or as unit="
                    )
    for name in checking.lettered(labels, "x"):
        if name not in differs and len(counts) >= 3 and rows.sum() >= 20:
            raise ValueError(
                f"covariate {labels[name]!r} is the count itself; it must be known before the count"
            )
    return rows


def sample(batches: checking.RowBatches, scope: Ints, rows: Ints, most: int) -> pl.DataFrame:
    """About `most` rows at most from each scope, as sorted distinct rows with weights.

    `scope` numbers each group's scope, or is -1 to skip it, and `rows` counts each group's rows.
    The count has no part in the choice. Rows that are alike go together, and always if they are
    many.
    """
    totals = np.bincount(scope + 1, rows)[1:]
    large = np.flatnonzero(totals > most)

    def wanted() -> Iterator[tuple[pl.DataFrame, Ints, Ints, Ints]]:
        """Each batch, its rows of large scopes, and their scopes' places and hashes."""
        for batch in batches():
            batch = batch.filter(scope[batch["group"].to_numpy()] >= 0)
            own = scope[batch["group"].to_numpy()]
            at = np.flatnonzero(totals[own] > most)
            design = batch.select(*checking.lettered(batch.columns, "x"), "s")[at]
            if len(totals) < (scope >= 0).sum():  # groups share a scope
                design = design.with_columns(batch["group"][at])
            hashes = design.hash_rows(seed=1).to_numpy() >> 1
            yield batch, at, np.searchsorted(large, own[at]), hashes.astype(np.int64)

    crowds = np.zeros(len(large) * _BUCKETS, dtype=np.int64)
    for _, _, place, hashes in wanted() if len(large) else ():
        crowds += np.bincount(place * _BUCKETS + hashes % _BUCKETS, minlength=len(crowds))

    def kept() -> Iterator[pl.DataFrame]:
        for batch, at, place, hashes in wanted():
            total = totals[large[place]]
            keep: Mask = np.ones(batch.height, dtype=bool)
            keep[at] = (hashes / 2**63 < most / total) | (
                crowds[place * _BUCKETS + hashes % _BUCKETS] > 3 * total / _BUCKETS + 30
            )
            yield batch.filter(keep)

    distinct = tally(kept)
    return distinct.sort(distinct.columns)
