"""Bounded samples of streamed rows. They depend on no order, chunking, scale or dtype."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, sums_by
from polars_neb._input import checking, sql
from polars_neb._input.aggregate import tally
from polars_neb._input.reader import Reader

MOST_LEVELS = 100_000
_MOST_ROWS = 1_000_000
_MOST_VALUES = 8_000_000
_BUCKETS = 1 << 18
# Values are hashed by their logarithms in steps so coarse that a change of scale moves none.
STEPS = 2.0**24
# Keeps round numbers from falling on the edge of a step.
_OFF_THE_EDGE = 0.37
# A count's hash has this many values, so that their sum is exact in any order.
_MARKS = 4093
# Rows that are alike are many if their bucket has this many times the usual, and so many more.
_TIMES_USUAL = 3
_LEAST_CROWD = 30
# With fewer rows or distinct counts, a covariate may equal the count by chance.
_ROWS_TO_TELL = 20
_COUNTS_TO_TELL = 3


def most_rows(n_covariates: int) -> int:
    """The size of a group's sample."""
    return min(_MOST_ROWS, _MOST_VALUES // max(n_covariates, 1))


def informative(batches: checking.RowBatches, reader: Reader) -> checking.RowBatches:
    """The rows that have a part in the fit, with y, s and w as doubles."""

    def rows() -> Iterator[pl.DataFrame]:
        names = [
            "group",
            *reader.options.covariate_names,
            *reader.options.prior_inputs,
            "s",
            "y",
            "w",
        ]
        for batch in batches():
            full = checking.as_doubles(batch, reader.options.size)
            yield full.filter(pl.sql_expr(sql.IS_INFORMATIVE)).select(names)

    return rows


@dataclass(frozen=True)
class Survey:
    batches: checking.RowBatches
    #: By group: its rows, their weight, and a number that its counts decide.
    rows: Ints
    units: Floats
    mark: Ints
    #: What a row's lot is drawn from.
    design: list[pl.Expr]

    @staticmethod
    def of(batches: checking.RowBatches, n_groups: int, reader: Reader) -> "Survey":
        """Raises if a covariate has too many levels, or is a copy of the count."""
        totals = np.zeros((3, n_groups))
        names = reader.options.given_covariate_names
        numbers = ["s", *(name for name in names if reader.kinds[name] != "level")]
        levels = {name: pl.Series(dtype=pl.String) for name in names if name not in numbers}
        copies = set(numbers[1:])
        counts = set[float]()
        extremes = []
        numbers += reader.options.prior_inputs
        for batch in batches():
            group = batch["group"].to_numpy()
            totals[0] += np.bincount(group, minlength=n_groups)
            totals[1] += sums_by(group, batch["w"].to_numpy(), n_groups)
            totals[2] += sums_by(group, (batch["y"].hash(1) % _MARKS).to_numpy(), n_groups)
            counts |= (
                set(batch["y"].unique().head(_COUNTS_TO_TELL))
                if len(counts) < _COUNTS_TO_TELL
                else set()
            )
            copies = {name for name in copies if batch[name].equals(batch["y"])}
            extremes += [batch[numbers].min(), batch[numbers].max()]
            for name, seen in levels.items():
                levels[name] = pl.concat([seen, batch[name].unique()]).unique()
                if levels[name].count() > MOST_LEVELS:
                    raise ValueError(
                        f"covariate {reader.labels[name]!r} has more than the limit of "
                        f"{MOST_LEVELS:,} levels; pass it as by= with pool=True, or as unit="
                    )
        if copies and len(counts) >= _COUNTS_TO_TELL and totals[0].sum() >= _ROWS_TO_TELL:
            label = reader.labels[min(copies)]
            raise ValueError(
                f"covariate {label!r} is the count itself; it must be known before the count"
            )
        ends = pl.concat(extremes)
        low = ends.min().fill_null(0).row(0, named=True) | {"s": 0}
        high = ends.max().fill_null(0).row(0, named=True)
        scaled = ((pl.col(name) - low[name]) / (high[name] - low[name] or 1) for name in numbers)
        design = [
            *((each.log() * STEPS + _OFF_THE_EDGE).floor() for each in scaled),
            *map(pl.col, levels),
        ]
        design += map(pl.col, reader.options.key_covariates)
        return Survey(
            batches, totals[0].astype(np.int64), totals[1], totals[2].astype(np.int64), design
        )

    def sample(self, groups: slice, most: int, together: bool) -> pl.DataFrame:
        """Up to about `most` rows of each group, or of all `together`, distinct and weighted.

        A row's own count has no part in the choice. Rows that are alike go together, and always if
        they are many.
        """
        rows = self.rows[groups]
        scope, totals = (
            (np.zeros(len(rows), dtype=np.intp), rows.sum(keepdims=True))
            if together
            else (np.arange(len(rows)), rows)
        )
        large = np.flatnonzero(totals > most)

        def wanted() -> Iterator[tuple[pl.DataFrame, Ints, Ints, Ints]]:
            """Each batch, its rows of large scopes, and their scopes' places and hashes."""
            for batch in self.batches():
                batch = batch.filter(pl.col("group").is_between(groups.start, groups.stop - 1))
                batch = batch.with_columns(pl.col("group") - groups.start)
                group = batch["group"].to_numpy()
                at = np.flatnonzero(totals[scope[group]] > most)
                design = batch[at].select(self.design)
                if together:
                    design = design.with_columns(group=self.mark[groups][group[at]])
                hashes = design.hash_rows(seed=1).to_numpy() >> 1
                yield batch, at, np.searchsorted(large, scope[group[at]]), hashes.astype(np.int64)

        crowds = np.zeros(len(large) * _BUCKETS, dtype=np.int64)
        for _, _, place, hashes in wanted() if len(large) else ():
            crowds += np.bincount(place * _BUCKETS + hashes % _BUCKETS, minlength=len(crowds))

        def kept() -> Iterator[pl.DataFrame]:
            for batch, at, place, hashes in wanted():
                total = totals[large[place]]
                keep: Mask = np.ones(batch.height, dtype=bool)
                is_drawn = hashes / 2**63 < most / total
                crowd = crowds[place * _BUCKETS + hashes % _BUCKETS]
                keep[at] = is_drawn | (crowd > _TIMES_USUAL * total / _BUCKETS + _LEAST_CROWD)
                yield batch.filter(keep)

        return tally(kept)
