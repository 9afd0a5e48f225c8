"""From a query, which may not fit in memory, to a model's stages."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polars_neb._input import plausibility
from polars_neb._input.groups import find_groups
from polars_neb._input.histograms import BATCH_ROWS, accumulate, count_cells, tally, to_histograms
from polars_neb._input.reader import Reader, usable
from polars_neb._logs.periods import read_log, to_fit
from polars_neb._logs.watermark import AFTER, SIDE, Until, last_whole
from polars_neb._pipeline.fit import ALL_USES, Fitter
from polars_neb._stages.base import Rows
from polars_neb._stages.loop import Fitted


class Trained(NamedTuple):
    #: Sorted; no columns if the fit had no `by`.
    keys: pl.DataFrame
    fitted: Fitted
    #: One group that stands for any unseen one; `fitted` if there is no `by`.
    everyone: Fitted
    #: With `unit`: the distinct usable rows, and the same as they came through the stages.
    frame: pl.DataFrame
    rows: Rows | None
    #: With a log's span.
    reader: Reader
    #: With `time`: the rows after the watermark, as the query gives them, with their `group`.
    waiting: pl.DataFrame | None


def fit_query(query: pl.LazyFrame, reader: Reader, bar: Any, until: Until = None) -> Trained:
    """`query` has internal names, and is unchecked."""
    last_whole(until, reader)  # to report a wrong one before any row is read
    given = query
    query = query.with_columns(*reader.conversions(query.collect_schema()), *reader.stamps())
    options, key_names = reader.options, reader.options.key_names

    def batches() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=query.collect_schema())  # an empty query gives no batch
        yield from query.collect_batches(chunk_size=BATCH_ROWS, engine="streaming")

    def cleaned() -> Iterator[pl.DataFrame]:
        return (reader.clean(batch).with_columns(everyone=True) for batch in batches())

    counts = plausibility.RunningTally(cleaned, reader)
    by_size = []

    def summed_by_size(batch: pl.DataFrame) -> pl.DataFrame:
        by_size.append(plausibility.sums_by_size(batch, options))
        return batch

    by = key_names or ["everyone"]
    if options.time is not None:  # next to no two rows are alike
        counted = pl.concat(counts.batches())
    elif options.unit:
        counted = tally(counts.batches)
    elif options.describes_rows:
        lowest = lambda rows: rows.group_by(by).agg(pl.min("y"))  # noqa: E731
        counted = accumulate(map(summed_by_size, counts.batches()), by, lowest, lowest)
    else:
        counted = count_cells(counts.batches, by, options)
    if reader.must_raise(counted):
        reader.raise_first_fault(batches)
    counts.check()
    keys = (
        counted.select(key_names).unique().sort(key_names, nulls_last=True)
        if key_names
        else pl.DataFrame()
    )
    n_groups = keys.height if key_names else 1

    def numbered(batch: pl.DataFrame) -> pl.DataFrame:
        return batch.with_columns(group=find_groups(batch, keys)).drop(key_names)

    def all_rows() -> Iterator[pl.DataFrame]:
        return map(numbered, cleaned())

    counted = numbered(counted)
    if by_size:
        plausibility.check_sums(np.sum(by_size, axis=0), reader)
    else:
        plausibility.check_zeros(counted, reader)
    waiting = None
    if options.unit:
        counted = usable(counted, reader)[0]
        if options.time is not None:
            reader, counted = read_log(reader, counted, until)
            waiting = _waiting_rows(given, counted, reader, keys)
        counted = to_fit(counted, reader)
    rows = None
    with bar(total=n_groups, unit="group", desc="neb.fit") as shown:
        fitter = Fitter.of(reader, ALL_USES).planning(on_progress=shown.update)
        if options.unit:
            fitted, rows = fitter.fit_frame(counted, n_groups)
        elif options.describes_rows:
            fitted = fitter.fit_samples(all_rows, n_groups)
        else:
            fitted = fitter.fit_cells(to_histograms(counted, n_groups))
    everyone = fitter.fit_unseen_group(fitted, all_rows, counted, rows) if key_names else fitted
    return Trained(keys, fitted, everyone, counted, rows, reader, waiting)


def _waiting_rows(
    query: pl.LazyFrame, log: pl.DataFrame, reader: Reader, keys: pl.DataFrame
) -> pl.DataFrame | None:
    """They are read again, since `log`, which marks them, has only converted values."""
    if SIDE not in log.columns or not (log[SIDE] == AFTER).any():
        return None
    earliest = log.filter(pl.col(SIDE) == AFTER)["clock"].min()
    clock = reader.time_conversions(query.collect_schema()["clock"])[0]
    rows = query.filter(clock >= earliest).collect(engine="streaming")
    return rows.with_columns(group=find_groups(rows, keys)).drop(keys.columns)
