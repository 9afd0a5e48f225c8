"""From a frame, which may not fit in memory, to a model's contents."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol

import polars as pl

from polars_neb._fit.fitting import fit_pool, fit_rules, warn_of_fallbacks
from polars_neb._model.contents import ModelContents
from polars_neb._options import Column, Options
from polars_neb._rows import checking
from polars_neb._rows.aggregate import BATCH_ROWS, count_cells, pooled_histogram, to_histograms
from polars_neb._rows.groups import find_groups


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
    by = tuple(source for key in options.by for source in _resolve(frame, key))
    single = {
        name: _single(frame, source) for name, source in {"y": count, **options.inputs}.items()
    }
    options = replace(options, size=single.get("s", options.size), weights=single.get("w"), by=by)
    key_names = checking.key_columns(len(by))
    sources = single | dict(zip(key_names, by, strict=True))
    labels = {name: _output_names(frame, source)[0] for name, source in sources.items()}
    rows = checking.select(frame, sources, labels)

    def batches() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=rows.collect_schema())  # an empty query gives no batch
        yield from rows.collect_batches(chunk_size=BATCH_ROWS, engine="streaming")

    cells = count_cells(
        lambda: (checking.clean(batch, options).with_columns(everyone=True) for batch in batches()),
        key_names or ["everyone"],
        options,
    )
    if checking.must_raise(cells, options):
        checking.raise_first_fault(batches, options, labels)

    keys = (
        cells.select(key_names).unique().sort(key_names, nulls_last=True) if by else pl.DataFrame()
    )
    group = find_groups(cells, keys)
    cells = cells.select("y", "s", "w").with_columns(group=group)
    histograms = to_histograms(cells, keys.height if by else 1)
    with bar(total=histograms.n_groups, unit="group", desc="neb.fit") as shown:
        rules = fit_rules(histograms, options.spec, risks=True, on_progress=shown.update)
    pool = fit_pool(pooled_histogram(cells, options), options.spec) if by else None
    warn_of_fallbacks(rules, pool)
    return ModelContents(single["y"], options, labels, keys, rules, pool or rules)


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
