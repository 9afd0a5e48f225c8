"""What a user's expression looks at: its own row, earlier rows, all rows, or the count itself."""

import io
import json
import warnings
from collections.abc import Iterator
from typing import Any

import polars as pl

_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_LAGS = ("Shift", "ShiftAndFill")
# Starts of the tags that gather rows. Such an expression may take the row's own count out again.
_GATHERING = ("Agg", "Cum", "Ewm", "Rolling", "Gather", "Reverse", "Shuffle", "Random")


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


def looks_across_rows(expression: pl.Expr, schema: pl.Schema, lags_too: bool = True) -> bool:
    """A lag reads a fixed neighbour, so it means the same in any frame that holds that row."""
    tree = None if lags_too else tree_of(expression)
    if tree and (plain := _without_lags(tree, keep=True)) != tree:
        rebuilt = from_tree(plain)
        expression = expression if rebuilt is None else rebuilt
    # Polars moves a filter below an expression only if that works row by row.
    probe = pl.LazyFrame(schema=schema).with_columns(_other=pl.int_range(pl.len())).cache()
    return (
        probe.with_columns(_value=expression)
        .filter(pl.col("_other") > 0)
        .explain()
        .startswith("FILTER")
    )


def check_no_leak(count: Any, covariate: Any) -> None:
    """A covariate made from the row's own count hands the count back unshrunken."""
    if not isinstance(covariate, pl.Expr) or not isinstance(count, str | pl.Expr):
        return
    roots = {count} if isinstance(count, str) else set(count.meta.root_names())
    if len(roots) != 1 or ".shift" in str(count) or not roots <= set(covariate.meta.root_names()):
        return
    (name,) = roots
    tree = tree_of(covariate)
    nodes = list(_nodes(_without_lags(tree, keep=False)))
    if ({"Column": name} not in nodes) if tree else ".shift" in str(covariate):
        return
    advice = "A covariate must be known before the count; for an earlier row's, use .shift()"
    tags = (tag for node in nodes for tag in (node if isinstance(node, dict) else [node]))
    if not any(tag.startswith(_GATHERING) for tag in tags):
        raise ValueError(
            f"covariate {covariate} is computed from the row's own count {name!r}. {advice}"
        )
    warnings.warn(
        f"covariate {covariate} gathers the counts {name!r}; if the row's own is among them, "
        f"estimates will be shrunk too little. {advice}",
        stacklevel=2,
    )


def _without_lags(tree: Any, keep: bool) -> Any:
    """Each lag, with any window round it, replaced by what it lags or else by nothing."""
    if isinstance(tree, list):
        return [_without_lags(each, keep) for each in tree]
    if not isinstance(tree, dict):
        return tree
    inner = tree.get("Over", {}).get("function", tree).get("Function", {})
    if inner.get("function") in _LAGS and inner["input"][1] != tree_of(pl.lit(0)):
        return _without_lags(inner["input"][0], keep) if keep else None
    return {key: _without_lags(value, keep) for key, value in tree.items()}


def _nodes(tree: Any) -> Iterator[Any]:
    """Its objects, and its functions that are only a name."""
    if isinstance(tree, dict):
        yield tree
        yield from [tree["function"]] if isinstance(tree.get("function"), str) else ()
    for each in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(each)
