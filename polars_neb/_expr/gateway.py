"""The one way into a Polars expression: columns in, a fit per group, a column out."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from polars_neb._arrays import Ints
from polars_neb._histograms import Histograms
from polars_neb._options import Column, Options
from polars_neb._rows import checking
from polars_neb._rows.aggregate import histograms_of
from polars_neb._rows.groups import number_groups

#: Turns histograms, and cleaned rows with their `group`, into a value per row.
Estimator = Callable[[Histograms, pl.DataFrame], pl.Series]


def grouped(count: Column, options: Options, estimator: Estimator, dtype: pl.DataType) -> pl.Expr:
    names = ["y", *options.inputs]
    inputs = [checking.expression(source) for source in (count, *options.inputs.values())]

    def estimate(columns: Sequence[pl.Series], group: Ints, n_groups: int) -> pl.Series:
        """`columns` are the inputs, then any keys."""
        internal = names + checking.key_columns(len(columns) - len(names))
        labels = {name: column.name for name, column in zip(internal, columns, strict=True)}
        rows = pl.DataFrame(
            [column.alias(name) for name, column in zip(internal, columns, strict=True)]
        )
        cleaned = checking.check(rows, options, labels).with_columns(group=group)
        return estimator(histograms_of(cleaned, n_groups, options), cleaned).alias(labels["y"])

    def with_keys(columns: Sequence[pl.Series]) -> pl.Series:
        keys = [key for wrapped in columns[len(names) :] for key in wrapped.struct.unnest()]
        height = len(columns[0])
        flat = [_broadcast(column, height) for column in (*columns[: len(names)], *keys)]
        named = zip(checking.key_columns(len(keys)), flat[len(names) :], strict=True)
        return estimate(flat, *number_groups(pl.DataFrame([key.alias(k) for k, key in named])))

    def with_lists(lists: Sequence[pl.Series]) -> pl.Series:
        lists = [_broadcast(column, len(lists[0])) for column in lists]
        lengths = lists[0].alias("").list.len().fill_null(0).to_numpy().astype(np.int64)
        group = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        values = estimate([_flatten(column, lengths) for column in lists], group, len(lengths))
        return checking.as_lists(values, lengths)

    if options.by:
        keys = [pl.struct(checking.expression(key)) for key in options.by]
        return pl.map_batches([*inputs, *keys], with_keys, return_dtype=dtype)
    # Under `.over` or `agg`, Polars calls an elementwise function once, with every group's list.
    # Each list is fitted alone, so it is right however Polars divides them.
    return pl.map_batches(
        [column.implode() for column in inputs],
        with_lists,
        return_dtype=pl.List(dtype),
        is_elementwise=True,
    ).explode(empty_as_null=False)


def _broadcast(column: pl.Series, height: int) -> pl.Series:
    if len(column) == height:
        return column
    if len(column) != 1:
        raise _length_error(column.name)
    return column.new_from_index(0, height)


def _length_error(name: str) -> Exception:
    return pl.exceptions.ShapeError(f"column {name!r} needs one value, or one for each count")


def _flatten(lists: pl.Series, lengths: Ints) -> pl.Series:
    """The lists end to end, with lists of one value repeated to the counts' lengths."""
    name, lists = lists.name, lists.alias("lists")
    own = lists.list.len().fill_null(0).to_numpy()
    flat = lists.explode(empty_as_null=False, keep_nulls=False).alias(name)
    if (own == lengths).all():
        return flat
    if (own != 1).any():
        raise _length_error(name)
    return flat.gather(np.repeat(np.arange(len(lengths)), lengths))
