"""From a query, which may not fit in memory, to a table that can be learned from."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from polars_neb._fit.learning import Table, in_memory
from polars_neb._options import Options
from polars_neb._rows import checking
from polars_neb._rows.aggregate import BATCH_ROWS, count_cells, to_histograms
from polars_neb._rows.groups import find_groups
from polars_neb._rows.units import Gathered, tally
from polars_neb._shared.packing import Shared


def tabulate(
    rows: pl.LazyFrame, options: Options, labels: dict[str, str], shared: Shared | None = None
) -> tuple[pl.DataFrame, Table, Gathered | None]:
    """The groups' sorted keys, and their table. `rows` have internal names, and are unchecked."""
    rows = rows.with_columns(checking.conversions(rows.collect_schema(), labels))
    key_names = checking.lettered(labels, "k")

    def batches(query: pl.LazyFrame = rows) -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=query.collect_schema())  # an empty query gives no batch
        yield from query.collect_batches(chunk_size=BATCH_ROWS, engine="streaming")

    def cleaned(query: pl.LazyFrame = rows) -> Iterator[pl.DataFrame]:
        return (checking.clean(batch, options) for batch in batches(query))

    if options.unit:
        counted = tally(cleaned)
    else:
        plain = rows.drop(checking.lettered(labels, "x")).with_columns(everyone=True)
        counted = count_cells(lambda: cleaned(plain), key_names or ["everyone"], options)
    if checking.must_raise(counted, options):
        checking.raise_first_fault(batches, options, labels)
    keys = pl.DataFrame()
    if key_names:
        keys = counted.select(key_names).unique().sort(key_names, nulls_last=True)
    n_groups = keys.height if key_names else 1

    def numbered(batch: pl.DataFrame) -> pl.DataFrame:
        return batch.with_columns(group=find_groups(batch, keys)).drop(key_names)

    if options.unit:
        weighted = replace(options, weights="w")
        table, _, gathered = in_memory(numbered(counted), n_groups, weighted, labels, shared)
        return keys, table, gathered
    histograms = to_histograms(numbered(counted), n_groups)
    return keys, Table(lambda: map(numbered, cleaned()), histograms, options, labels), None
