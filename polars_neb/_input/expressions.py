"""What a user's expression looks at: its own row, earlier rows or all rows."""

import io
import json
from collections.abc import Callable
from typing import Any

import polars as pl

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
