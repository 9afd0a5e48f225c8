"""From a frame, which may not fit in memory, to a model's contents."""

from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol

import polars as pl

from polars_neb._fit.fitting import warn_of_fallbacks
from polars_neb._fit.learning import learn, learn_everyone
from polars_neb._fit.streaming import tabulate
from polars_neb._model.contents import ModelContents
from polars_neb._options import Column, Options, check_covariates
from polars_neb._rows import checking


class ArrowTable(Protocol):
    """Any table that speaks Arrow's C stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def as_polars(frame: Any) -> pl.DataFrame | pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame
    if hasattr(frame, "__arrow_c_stream__") or hasattr(frame, "__arrow_c_array__"):
        return pl.DataFrame(frame)
    raise TypeError(
        f"expected a Polars DataFrame or LazyFrame or an Arrow table, not {type(frame).__name__}"
    )


def train(frame: pl.LazyFrame, count: Column, options: Options, progress: bool) -> ModelContents:
    bar = _progress_bar(progress)
    count, options = _resolved(frame, count, options)
    sources = checking.sources(count, options)
    labels = {name: _output_names(frame, source)[0] for name, source in sources.items()}
    rows = checking.select(frame, sources)
    kinds = checking.covariate_kinds(rows.collect_schema(), labels)
    keys, table, gathered = tabulate(rows, options, labels)
    with bar(total=table.histograms.n_groups, unit="group", desc="neb.fit") as shown:
        learned = learn(table, risks=True, on_progress=shown.update)
    everyone = learn_everyone(table, gathered, learned.shared) if options.by else None
    warn_of_fallbacks(learned.rules, everyone.rules if everyone else None)
    return ModelContents(count, options, labels, keys, learned, everyone or learned, kinds)


def _resolved(frame: pl.LazyFrame, count: Column, options: Options) -> tuple[Column, Options]:
    """With one source for each column."""
    single = {
        name: _single(frame, source) for name, source in {"y": count, **options.inputs}.items()
    }
    by, unit, covariates = (
        tuple(source for each in given for source in _resolve(frame, each))
        for given in options.labelling.values()
    )
    check_covariates(single["y"], covariates)
    size, weights = single.get("s", options.size), single.get("w")
    return single["y"], replace(
        options, size=size, weights=weights, by=by, unit=unit, covariates=covariates
    )


def _output_names(frame: pl.LazyFrame, source: Column) -> list[str]:
    if not isinstance(source, str):
        return frame.select(checking.expression(source)).collect_schema().names()
    checking.require_column(frame, source)
    return [source]


def _resolve(frame: pl.LazyFrame, source: Column) -> list[Column]:
    """Column names where the source only selects columns, since names are the safest to save."""
    names = _output_names(frame, source)
    if isinstance(source, str) or source.meta.is_column_selection():
        return list(names)
    if len(names) != 1:
        raise ValueError(f"{source} gives {len(names)} columns; pass an expression for each")
    return [source]


def _single(frame: pl.LazyFrame, source: Column) -> Column:
    resolved = _resolve(frame, source)
    if len(resolved) != 1:
        raise ValueError(f"a model takes one column here, but {source} gives {len(resolved)}")
    return resolved[0]


def _progress_bar(shown: bool) -> Any:
    if not shown:
        return lambda **_: nullcontext(SimpleNamespace(update=lambda done: None))
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm: pip install ".[progress]" in a clone of polars-neb'
        ) from error
    return tqdm
