"""A user's frame and expressions: the columns that they stand for, and the rows they look at."""

import io
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import polars as pl

from polars_neb._input.options import Column, Options, check_covariates
from polars_neb._input.reader import as_expression, require_column

# --------------------------------------------------------------------------------------------------
# What a user's expression looks at: its own row, earlier rows or all rows.

_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_LAGS = ("Shift", "ShiftAndFill")
# Stands for the format that Polars would read from the first text.
_ANY_FORMAT = "%F"
# The rows that are computed alone, to see if that changes them.
_TRIED_ROWS = 16


def tree_of(expression: pl.Expr) -> Any:
    """None if Polars cannot write it."""
    try:
        return json.loads(expression.meta.serialize(format="json"))
    except (pl.exceptions.PolarsError, ImportError):
        return None


def from_tree(tree: object) -> pl.Expr | None:
    try:
        return pl.Expr.deserialize(io.StringIO(json.dumps(tree)), format="json")
    except _FAILURES:
        return None


def runs_on(expression: pl.Expr, schema: pl.Schema) -> bool:
    """False if this Polars has read another's expression, and then breaks down over it."""
    try:
        pl.DataFrame(schema=schema).clear(1).select(expression)
    except pl.exceptions.PanicException:
        return False
    except Exception:  # a row of nulls may fail where real rows do not; they will tell
        return True
    return True


def may_look_across_rows(expression: pl.Expr, schema: pl.Schema) -> bool:
    """Polars moves a filter below an expression only if it knows that to work row by row.

    Parsing text as a time counts as doing so.
    """
    parsed = _rewritten(expression, _with_a_format)
    probe = pl.LazyFrame(schema=schema).with_columns(_other=pl.int_range(pl.len())).cache()
    return (
        probe.with_columns(_value=parsed)
        .filter(pl.col("_other") > 0)
        .explain()
        .startswith("FILTER")
    )


def without_lags(expression: pl.Expr) -> pl.Expr:
    """A lag reads a fixed neighbour, so it means the same in any frame that holds that row."""
    return _rewritten(expression, _lagged)


def has_a_lag(source: object) -> bool:
    return isinstance(source, pl.Expr) and without_lags(source) is not source


def check_row_by_row(frame: pl.LazyFrame, source: object) -> None:
    """A model's expression must give a row the same value in any frame, so some are tried alone."""
    if not isinstance(source, pl.Expr):
        return
    plain = without_lags(source)
    if not may_look_across_rows(plain, frame.collect_schema()):
        return
    is_tried = pl.int_range(pl.len()) % (pl.len() // _TRIED_ROWS + 1) == 0
    tried = frame.select(row=pl.struct(pl.all()), value=plain).filter(is_tried).collect()
    for row in tried.iter_slices(1):
        alone = row["row"].struct.unnest().select(plain).to_series()
        if not alone.equals(row["value"]):
            raise ValueError(across_rows_message(source, "with_columns"))


def across_rows_message(source: object, adding: str) -> str:
    return (
        f"the expression {source} looks at other rows, so a model would give it another meaning in "
        f"each frame. Add it as a column first, by {adding}, and fit on that column's name"
    )


def _rewritten(expression: pl.Expr, rule: Callable[[dict[str, Any]], Any]) -> pl.Expr:
    """With the rule applied to each node. It is the same object if nothing changes."""

    def walked(tree: Any) -> Any:
        if isinstance(tree, list):
            return list(map(walked, tree))
        if not isinstance(tree, dict):  # a node with no content, such as "Len", is a string
            return tree
        if (replaced := rule(tree)) is not tree:
            return walked(replaced)
        return {key: walked(value) for key, value in tree.items()}

    tree = tree_of(expression)
    rebuilt = None if (changed := walked(tree)) == tree else from_tree(changed)
    return expression if rebuilt is None else rebuilt


def _lagged(node: dict[str, Any]) -> Any:
    """What a lag, with any window round it, is of; any other node as it is."""
    inner = node.get("Over", {}).get("function", node)
    call = inner.get("Function", {}) if isinstance(inner, dict) else {}
    return call["input"][0] if call.get("function") in _LAGS else node


def _with_a_format(node: dict[str, Any]) -> Any:
    """`node` may be the options of `strptime`."""
    lacks_one = "exact" in node and "format" in node and node["format"] is None
    return node | {"format": _ANY_FORMAT} if lacks_one else node


# --------------------------------------------------------------------------------------------------
# A covariate that the row's own count moves, which would hand the count back unshrunken.
#
# It is found by trial: one row's count is changed, and that row's covariate is computed again. A
# lag or a leave-one-out mean stays as it was.

#: The trial uses a table's first rows, so many of them.
TRIAL_ROWS = 5000
_CHANGED_ROWS = 6
# In proportion to the covariate's range: what is left when a count is added to a sum and taken out.
_UNMOVED = 1e-6


def read_columns(count: Column, covariate: Column) -> list[pl.Expr]:
    """What `check_no_leak` needs for this covariate; nothing if it cannot hold the count."""
    if isinstance(covariate, str) or covariate.meta.is_column_selection(allow_aliasing=True):
        return []
    if covariate.meta.has_multiple_outputs():  # a selector, which may choose any column
        return [pl.all()]
    roots = dict.fromkeys(covariate.meta.root_names())
    is_selector = isinstance(count, pl.Expr) and count.meta.has_multiple_outputs()
    return list(map(as_expression, roots)) if is_selector or _root(count) in roots else []


def check_no_leak(rows: pl.DataFrame, count: Column, covariate: Column) -> None:
    """`rows` have the user's columns."""
    name = _root(count)
    if name is None or name not in rows.columns:
        return
    rows = rows.head(TRIAL_ROWS)
    covariates = pl.struct(as_expression(covariate)).alias("covariates")

    def outcome(values: pl.Series) -> pl.DataFrame:
        changed = rows.with_columns(values.alias(name))
        found = changed.select(as_expression(count).alias("count"), covariates)
        columns = [found["count"], *found["covariates"].struct.unnest()]
        return pl.DataFrame({str(index): column for index, column in enumerate(columns)})

    if moves_with_the_count(rows[name], outcome):
        raise leak_error(covariate, name, ".shift()")


def moves_with_the_count(column: pl.Series, outcome: Callable[[pl.Series], pl.DataFrame]) -> bool:
    """`outcome` gives the count and then the covariate, for other values of the count's column."""
    if column.is_empty():
        return False
    before = outcome(column)
    for row, changed in _changes(column, before.to_series()):
        columns = zip(before, outcome(changed), strict=True)
        count_moved, *covariates_moved = (_moved(old, new, row) for old, new in columns)
        if count_moved and any(covariates_moved):
            return True
    return False


def leak_error(covariate: object, count: str, lag: str) -> ValueError:
    return ValueError(
        f"covariate {covariate} moves with the row's own count {count!r}, but must be known before "
        f"it. Use earlier rows' counts, by {lag}, or take the row's own count out of the sum. "
        "Adding it as a column would only hide the leak"
    )


def _root(count: Column) -> str | None:
    """The one column that the count comes from."""
    roots = {count} if isinstance(count, str) else set(count.meta.root_names())
    return roots.pop() if len(roots) == 1 else None


def _changes(column: pl.Series, count: pl.Series) -> Iterator[tuple[int, pl.Series]]:
    """Rows from all over the table, and the column with an extreme value in just that row."""
    extremes = [at for at in (count.arg_min(), count.arg_max()) if at is not None]
    values: Sequence[object] = column.gather(extremes).to_list()
    if column.n_unique() == 1 and (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        values = pl.Series([0, 1]).cast(column.dtype).to_list()
    for row in np.unique(np.linspace(0, len(column) - 1, _CHANGED_ROWS).astype(int)).tolist():
        for value in values:
            other = pl.Series([value], dtype=column.dtype)
            yield row, pl.concat([column[:row], other.alias(column.name), column[row + 1 :]])


def _moved(before: pl.Series, after: pl.Series, row: int) -> bool:
    old, new = before[row : row + 1], after[row : row + 1]
    if old.equals(new):
        return False
    if not before.dtype.is_float() or old.has_nulls() or new.has_nulls():
        return True
    # With one row in a group, a leave-one-out mean is 0 / 0, which rounding may make infinite.
    if not (np.isfinite(old[0]) or np.isfinite(new[0])):
        return False
    scale = np.abs(before.filter(before.is_finite()).to_numpy()).max(initial=0)
    return not abs(new[0] - old[0]) <= _UNMOVED * scale


# --------------------------------------------------------------------------------------------------
# A user's frame, and the columns that names and expressions stand for in it.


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
        if columns := read_columns(sources["y"], covariate):
            first_rows = frame.select(columns).head(TRIAL_ROWS).collect()
            check_no_leak(first_rows, sources["y"], covariate)
    return sources["y"], options.with_sources(sources)


def output_names(frame: pl.LazyFrame, source: Column) -> list[str]:
    if not isinstance(source, str):
        return frame.select(as_expression(source)).collect_schema().names()
    require_column(frame, source)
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
