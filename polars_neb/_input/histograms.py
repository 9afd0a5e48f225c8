"""From checked rows to histograms, in Polars, in memory that does not grow with the rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, count_pairs, offsets_of
from polars_neb._core.constants import ROUNDING
from polars_neb._input.options import Options
from polars_neb._input.reader import EXACT_COUNTS, IS_BINNED, IS_INFORMATIVE, RowBatches, cell_keys
from polars_neb._mixtures.histograms import Histograms

#: Polars' own streaming group-by buffers rows once there are more than a few thousand keys, so
#: it is given this many at a time.
BATCH_ROWS = 1_000_000

_Summary = Callable[[pl.LazyFrame], pl.LazyFrame]


def count_cells(cleaned: RowBatches, keys: list[str], options: Options) -> pl.DataFrame:
    """The keys, y, s and w of each cell. Rows with no information keep cells with a null s.

    Large groups of unequal sizes are binned, and a bin stands at its mean count and size.
    """
    weighted = "w" in options.inputs
    if "s" not in options.inputs:
        units = pl.col("w").sum() if weighted else pl.len().cast(pl.Float64).alias("w")
        cells = accumulate(
            cleaned(), [*keys, "y"], lambda batch: batch.group_by(*keys, "y").agg(units)
        )
        return cells.with_columns(pl.col("y").cast(pl.Float64), s=pl.lit(options.size))

    def rows() -> Iterable[pl.DataFrame]:
        for batch in cleaned():
            doubles = batch.with_columns(
                pl.col("y").cast(pl.Float64), w=pl.col("w") if weighted else 1.0
            )
            informative = pl.sql_expr(IS_INFORMATIVE)
            yield doubles.with_columns(s=pl.when(informative).then("s"))

    binned = _binned_groups(rows(), keys)
    by = [*keys, "y", "s"]
    if binned.is_empty():
        return accumulate(rows(), by, lambda batch: batch.group_by(by).agg(pl.col("w").sum()))

    count_key, size_key = map(pl.sql_expr, cell_keys(options))

    def summarise(batch: pl.LazyFrame) -> pl.LazyFrame:
        sized = pl.col("s").is_not_null()
        return (
            batch.join(binned.lazy(), on=keys, how="left", nulls_equal=True, maintain_order="left")
            .select(
                *keys,
                "w",
                y=pl.when(sized).then(count_key).otherwise(pl.col("y").clip(upper_bound=0)),
                s=pl.when(sized).then(size_key),
                binned=pl.col("most").is_not_null() & sized,
                events=pl.col("w") * pl.col("y"),
                exposure=pl.col("w") * pl.col("s"),
            )
            .group_by(*by, "binned")
            .agg(pl.col("w", "events", "exposure").sum())
        )

    return bin_centres(accumulate(rows(), [*by, "binned"], summarise)).select(*by, "w")


def bin_centres(cells: pl.DataFrame) -> pl.DataFrame:
    """Replace the keys y and s of cells that are `binned` by their means."""
    binned = pl.col("binned")
    key = pl.col("y")
    size = pl.col("exposure") / pl.col("w")
    mean = pl.col("events") / pl.col("w")
    exact = pl.when(key < 0).then(size + (key + 2)).otherwise(key)  # a negative key holds failures
    rounding = (mean - exact).abs() <= ROUNDING * mean
    count = pl.when(rounding & (key < EXACT_COUNTS)).then(exact).otherwise(mean)
    # Rounding must not leave an unbroken run with fewer trials than successes.
    size = pl.when((size - count).abs() <= ROUNDING * size).then(count).otherwise(size)
    return cells.with_columns(
        y=pl.when(binned).then(count).otherwise(key), s=pl.when(binned).then(size).otherwise("s")
    )


def _binned_groups(rows: Iterable[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
    """The keys and the largest size, `most`, of the groups to bin."""

    def merge(parts: pl.LazyFrame) -> pl.LazyFrame:
        return parts.group_by(keys).agg(pl.min("least"), pl.max("most"), pl.sum("units"))

    def summarise(batch: pl.LazyFrame) -> pl.LazyFrame:
        units = pl.col("w").clip(lower_bound=1)
        return merge(batch.drop_nulls("s").select(*keys, least="s", most="s", units=units))

    extents = accumulate(rows, keys, summarise, merge)
    return extents.filter(pl.sql_expr(IS_BINNED)).select(*keys, "most")


def accumulate(
    batches: Iterable[pl.DataFrame],
    by: list[str],
    summarise: _Summary,
    merge: _Summary | None = None,
) -> pl.DataFrame:
    """Summarise each batch, and merge the summaries (by adding) before they pile up."""

    def merged(parts: list[pl.DataFrame]) -> pl.DataFrame:
        if len(parts) == 1:
            return parts[0]
        stacked = pl.concat(parts).lazy()
        return (merge(stacked) if merge else stacked.group_by(by).sum()).collect()

    parts: list[pl.DataFrame] = []
    for batch in batches:
        parts.append(summarise(batch.lazy()).collect())
        if sum(part.height for part in parts[1:]) > max(parts[0].height, BATCH_ROWS // 4):
            parts = [merged(parts)]
    return merged(parts)


def to_histograms(cells: pl.DataFrame, n_groups: int) -> Histograms:
    """From cells with their `group` number."""
    cells = cells.filter(pl.sql_expr(IS_INFORMATIVE)).sort("group", "y", "s")
    lengths = np.bincount(cells["group"].to_numpy(), minlength=n_groups)
    return Histograms(offsets_of(lengths), *(cells[name].to_numpy() for name in ("y", "s", "w")))


def recounted(
    group: Ints, count: Floats, size: Floats, units: Floats, n_groups: int, options: Options
) -> Histograms:
    """From weighted rows or cells, whose counts may be fractional."""
    rows = in_batches(pl.DataFrame({"group": group, "y": count, "s": size, "w": units}))
    return to_histograms(
        count_cells(rows, ["group"], replace(options, size="s", weights="w")), n_groups
    )


def tally(batches: RowBatches) -> pl.DataFrame:
    """The distinct rows, with their weights added up in w."""
    stream = iter(batches())
    first = next(stream)
    by = [name for name in first.columns if name != "w"]
    rows = pl.col("w").sum() if "w" in first.columns else pl.len().cast(pl.Float64).alias("w")
    return accumulate(chain([first], stream), by, lambda batch: batch.group_by(by).agg(rows))


def histograms_of(cleaned: pl.DataFrame, n_groups: int, options: Options) -> Histograms:
    """From valid rows that are in memory, with their `group` number."""
    if not options.inputs and options.size:
        group = cleaned["group"].to_numpy()
        count = cleaned["y"].to_numpy()
        # A table of all possible pairs is quickest, while it is small beside the rows.
        most = min(cleaned.height, max(BATCH_ROWS, cleaned.height // 2))
        if pairs := count_pairs(group, count, n_groups, most):
            offsets = offsets_of(np.bincount(pairs[0], minlength=n_groups))
            return Histograms(offsets, pairs[1], np.full(len(pairs[1]), options.size), pairs[2])
    return to_histograms(count_cells(in_batches(cleaned), ["group"], options), n_groups)


def in_batches(rows: pl.DataFrame) -> RowBatches:
    """At least one batch, so that an empty frame still gives its schema."""
    return lambda: rows.iter_slices(BATCH_ROWS) if rows.height else [rows]
