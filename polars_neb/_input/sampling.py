"""Bounded samples of streamed rows, which cannot be sorted for a systematic sample.

A row is kept if a hash of its covariates is small enough. That depends on no order, chunking,
scale or dtype, and on no other group unless groups are pooled.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, sums_by
from polars_neb._input.histograms import tally
from polars_neb._input.reader import IS_INFORMATIVE, Reader, RowBatches, as_doubles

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


def informative(batches: RowBatches, reader: Reader) -> RowBatches:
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
            full = as_doubles(batch, reader.options.size)
            yield full.filter(pl.sql_expr(IS_INFORMATIVE)).select(names)

    return rows


@dataclass(frozen=True)
class Survey:
    batches: RowBatches
    #: By group: its rows, their weight, and a number that its counts decide.
    rows: Ints
    units: Floats
    mark: Ints
    #: The columns that a row is hashed by: numbers, and levels.
    numbers: list[str]
    levels: list[str]
    #: Numbers by groups: the least and the greatest value, which take out a number's scale.
    low: Floats
    high: Floats

    @staticmethod
    def of(batches: RowBatches, n_groups: int, reader: Reader) -> "Survey":
        """Raises if a covariate has too many levels, or is a copy of the count."""
        totals = np.zeros((3, n_groups))
        names = reader.options.given_covariate_names
        numbers = ["s", *(name for name in names if reader.kinds[name] != "level")]
        levels = {name: pl.Series(dtype=pl.String) for name in names if name not in numbers}
        copies = set(numbers[1:])
        counts = set[float]()
        numbers += reader.options.prior_inputs
        low, high = np.full((2, len(numbers), n_groups), np.nan)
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
            for index, name in enumerate(numbers):
                values = as_floats(batch[name].to_numpy())
                np.fmin.at(low[index], group, values)
                np.fmax.at(high[index], group, values)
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
        low[0] = 0  # a size has a natural zero
        rows, mark = totals[[0, 2]].astype(np.int64)
        hashed_levels = [*levels, *reader.options.key_covariates]
        return Survey(batches, rows, totals[1], mark, numbers, hashed_levels, low, high)

    def _design(self, rows: pl.DataFrame, group: Ints, together: bool) -> pl.DataFrame:
        """What rows are hashed by. Each number is a position in its scope's range."""
        columns = []
        for name, low, high in zip(self.numbers, self.low, self.high, strict=True):
            least = np.fmin.reduce(low) if together else low[group]
            width = (np.fmax.reduce(high) if together else high[group]) - least
            position = (pl.col(name) - least) / np.where(width > 0, width, 1)[()]
            columns.append((position.log() * STEPS + _OFF_THE_EDGE).floor())
        design = rows.select(*columns, *self.levels)
        return design.with_columns(group=self.mark[group]) if together else design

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
                design = self._design(batch[at], group[at] + groups.start, together)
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
