"""A covariate that the row's own count moves, which would hand the count back unshrunken.

It is found by trial: one row's count is changed, and that row's covariate is computed again. A lag
or a leave-one-out mean stays as it was.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from polars_neb._input import checking
from polars_neb._input.options import Column

#: The trial uses a table's first rows, so many of them.
TRIAL_ROWS = 5000
_CHANGED_ROWS = 6
# In proportion to the covariate's range: what is left when a count is added to a sum and taken out.
_ROUNDING = 1e-6


def read_columns(count: Column, covariate: Column) -> list[pl.Expr]:
    """What `check_no_leak` needs for this covariate; nothing if it cannot hold the count."""
    if isinstance(covariate, str) or covariate.meta.is_column_selection(allow_aliasing=True):
        return []
    if covariate.meta.has_multiple_outputs():  # a selector, which may choose any column
        return [pl.all()]
    roots = dict.fromkeys(covariate.meta.root_names())
    is_selector = isinstance(count, pl.Expr) and count.meta.has_multiple_outputs()
    return list(map(checking.expression, roots)) if is_selector or _root(count) in roots else []


def check_no_leak(rows: pl.DataFrame, count: Column, covariate: Column) -> None:
    """`rows` have the user's columns."""
    name = _root(count)
    if name is None or name not in rows.columns:
        return
    rows = rows.head(TRIAL_ROWS)
    covariates = pl.struct(checking.expression(covariate)).alias("covariates")

    def outcome(values: pl.Series) -> pl.DataFrame:
        changed = rows.with_columns(values.alias(name))
        found = changed.select(checking.expression(count).alias("count"), covariates)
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
    return not abs(new[0] - old[0]) <= _ROUNDING * scale
