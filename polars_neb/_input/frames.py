"""A user's frame, and the columns that names and expressions stand for in it."""

from dataclasses import replace
from typing import Any, Protocol

import polars as pl

from polars_neb._input import checking, leaks
from polars_neb._input.options import Column, Options, check_covariates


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


def collected(frame: Any) -> pl.DataFrame:
    found = as_polars(frame)
    return found.collect() if isinstance(found, pl.LazyFrame) else found


def resolved_sources(
    frame: pl.LazyFrame, count: Column, options: Options
) -> tuple[Column, Options]:
    """With one source for each column."""
    by, unit, covariates = (
        tuple(source for each in given for source in _resolve(frame, each))
        for given in (options.by, options.unit, options.covariates)
    )
    options = replace(options, by=by, unit=unit, covariates=covariates)
    sources = options.sources(count)
    sources |= {name: _single(frame, sources[name]) for name in ("y", *options.inputs)}
    check_covariates(sources["y"], covariates)
    for covariate in covariates:
        if columns := leaks.read_columns(sources["y"], covariate):
            first_rows = frame.select(columns).head(leaks.TRIAL_ROWS).collect()
            leaks.check_no_leak(first_rows, sources["y"], covariate)
    return sources["y"], options.with_sources(sources)


def output_names(frame: pl.LazyFrame, source: Column) -> list[str]:
    if not isinstance(source, str):
        return frame.select(checking.expression(source)).collect_schema().names()
    checking.require_column(frame, source)
    return [source]


def _resolve(frame: pl.LazyFrame, source: Column) -> list[Column]:
    """Column names where the source only selects columns, since names are the safest to save."""
    names = output_names(frame, source)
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
