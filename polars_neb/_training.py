"""From a frame, which may not fit in memory, to a model's state."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import polars as pl

from polars_neb import _rows
from polars_neb._aggregate import BATCH_ROWS, count_cells, in_batches, to_histograms
from polars_neb._fitting import fit_rules, warn_of_fallbacks
from polars_neb._groups import find_groups
from polars_neb._options import Column, Options
from polars_neb._state import State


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


def train(frame: pl.LazyFrame, count: Column, options: Options, progress: bool) -> State:
    bar = _progress_bar() if progress else None
    by = tuple(source for key in options.by for source in _resolve(frame, key))
    single = {name: _single(frame, x) for name, x in {"y": count, **options.inputs}.items()}
    options = replace(options, size=single.get("s", options.size), weights=single.get("w"), by=by)
    key_names = _rows.key_columns(len(by))
    sources = single | dict(zip(key_names, by, strict=True))
    labels = {name: _output_names(frame, source)[0] for name, source in sources.items()}
    rows = _rows.select(frame, sources, labels)

    def batches() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=rows.collect_schema())  # an empty query gives no batch
        yield from rows.collect_batches(chunk_size=BATCH_ROWS, engine="streaming")

    cells = count_cells(
        lambda: (_rows.clean(batch, options).with_columns(everyone=True) for batch in batches()),
        key_names or ["everyone"],
        options,
    )
    if _rows.must_raise(cells, options):
        _rows.raise_first_fault(batches, options, labels)

    keys = (
        cells.select(key_names).unique().sort(key_names, nulls_last=True) if by else pl.DataFrame()
    )
    group = find_groups(cells, keys)
    cells = cells.select("y", "s", "w").with_columns(group=group)
    if by:
        cells = pl.concat([cells, _pool(cells, keys.height, options).select(cells.columns)])
    histograms = to_histograms(cells, keys.height + 1)
    with _progress(bar, keys.height if by else 1) as advance:
        rules, report, _ = fit_rules(
            histograms, options.settings, risks=True, last_is_pooled=bool(by), on_progress=advance
        )
    warn_of_fallbacks(options.settings, report, last_is_pooled=bool(by))
    return State(single["y"], options, labels, keys, rules, report)


def _pool(cells: pl.DataFrame, group: int, options: Options) -> pl.DataFrame:
    """One histogram of all groups: their cells, counted again as weighted rows."""
    together = cells.with_columns(group=pl.lit(group, dtype=pl.Int32))
    return count_cells(in_batches(together), ["group"], replace(options, size="s", weights="w"))


def _output_names(frame: pl.LazyFrame, source: Column) -> list[str]:
    if not isinstance(source, str):
        return frame.select(_rows.expression(source)).collect_schema().names()
    _rows.require_column(frame, source)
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


def _progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm: pip install ".[progress]" in a clone of polars-neb'
        ) from error
    return tqdm


@contextmanager
def _progress(bar: Any, groups: int) -> Iterator[Callable[[int], object]]:
    if bar is None:
        yield lambda done: None
        return
    with bar(total=groups, unit="group", desc="neb.fit") as shown:
        # The pool of all groups is fitted too, but is not one of the user's.
        yield lambda done: shown.update(min(done, groups - shown.n))
