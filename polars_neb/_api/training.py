"""From a frame, which may not fit in memory, to a model's contents."""

from dataclasses import replace

import polars as pl

from polars_neb._input import checking
from polars_neb._input.frames import output_names
from polars_neb._input.options import Column, Options
from polars_neb._input.reader import Reader
from polars_neb._input.watermark import Until
from polars_neb._pipeline.fallbacks import warn_of_fallbacks
from polars_neb._pipeline.progress import progress_bar
from polars_neb._pipeline.remembering import remember
from polars_neb._pipeline.streaming import fit_query
from polars_neb._storage.contents import Contents


def train(
    frame: pl.LazyFrame,
    count: Column,
    options: Options,
    progress: bool,
    remembers: bool,
    until: Until = None,
) -> Contents:
    """Each of the sources is one column."""
    bar = progress_bar(progress)
    options = replace(options, names_units=options.names_units and remembers)
    sources = options.sources(count)
    labels = {name: output_names(frame, source)[0] for name, source in sources.items()}
    query = checking.select(frame, sources)
    reader = Reader.of(options, labels, query.collect_schema())
    trained = fit_query(query, reader, bar, until)
    reader = trained.reader
    warn_of_fallbacks(trained.fitted, trained.everyone if options.by else None)
    units = None
    if remembers and trained.rows is not None:
        units = remember(trained.fitted, reader, trained.frame, trained.rows)
    waiting = trained.waiting
    if waiting is not None and not remembers:  # they are counted, but nothing of a unit is kept
        waiting = waiting.select("group", withheld=True)
    return Contents(
        count, reader, trained.keys, trained.fitted, trained.everyone, units, waiting=waiting
    )
