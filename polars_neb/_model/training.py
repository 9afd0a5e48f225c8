"""From a frame, which may not fit in memory, to a model's contents."""

import polars as pl

from polars_neb._fit.fallbacks import warn_of_fallbacks
from polars_neb._fit.learning import learn, learn_everyone
from polars_neb._fit.progress import progress_bar
from polars_neb._fit.streaming import tabulate
from polars_neb._model.contents import ModelContents
from polars_neb._options import Column, Options
from polars_neb._rows import checking
from polars_neb._rows.frames import output_names, resolved_sources


def train(frame: pl.LazyFrame, count: Column, options: Options, progress: bool) -> ModelContents:
    bar = progress_bar(progress)
    count, options = resolved_sources(frame, count, options)
    sources = checking.sources(count, options)
    labels = {name: output_names(frame, source)[0] for name, source in sources.items()}
    rows = checking.select(frame, sources)
    kinds = checking.covariate_kinds(rows.collect_schema(), labels)
    keys, table, gathered = tabulate(rows, options, labels)
    with bar(total=table.histograms.n_groups, unit="group", desc="neb.fit") as shown:
        learned = learn(table, risks=True, on_progress=shown.update)
    everyone = learn_everyone(table, gathered, learned.shared) if options.by else None
    warn_of_fallbacks(learned.rules, everyone.rules if everyone else None)
    return ModelContents(count, options, labels, keys, learned, everyone or learned, kinds)
