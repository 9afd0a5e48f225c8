"""The one way into a Polars expression: columns in, a fit per group, a column out."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_neb._arrays import Ints
from polars_neb._fit.answers import Question
from polars_neb._fit.fallbacks import warn_of_fallbacks
from polars_neb._fit.learning import in_memory, learn
from polars_neb._options import Column, Options, check_covariates
from polars_neb._rows import checking
from polars_neb._rows.groups import number_groups, rank_groups


def grouped(count: Column, options: Options, question: Question) -> pl.Expr:
    numbers = {"y": count, **options.inputs, **question.inputs}
    # One expression may select several keys, units or covariates, so each travels as a struct.
    wrapped = [(letter, each) for letter, given in options.labelling.items() for each in given]
    inputs = [checking.expression(source) for source in numbers.values()]
    inputs += [pl.struct(checking.expression(source)) for _, source in wrapped]

    def named(columns: Sequence[pl.Series]) -> tuple[pl.DataFrame, dict[str, str]]:
        found = dict(zip(numbers, columns, strict=False))
        for (letter, _), struct in zip(wrapped, columns[len(numbers) :], strict=True):
            for field in struct.struct.unnest():
                found[f"{letter}{len(checking.lettered(found, letter))}"] = field
        rows = pl.DataFrame([column.alias(name) for name, column in found.items()])
        return rows, {name: column.name for name, column in found.items()}

    def with_keys(columns: Sequence[pl.Series]) -> pl.Series:
        rows, labels = named([_broadcast(column, len(columns[0])) for column in columns])
        # What pooled groups share is fitted on samples, which follow the groups' numbers.
        number = rank_groups if options.pool else number_groups
        groups = number(rows.select(checking.lettered(labels, "k")))
        return _answer(rows, labels, *groups, options, question)

    def with_lists(lists: Sequence[pl.Series]) -> pl.Series:
        lists = [_broadcast(column, len(lists[0])) for column in lists]
        lengths = lists[0].alias("").list.len().fill_null(0).to_numpy().astype(np.int64)
        group = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        rows, labels = named([_flatten(column, lengths) for column in lists])
        values = _answer(rows, labels, group, len(lengths), options, question)
        return checking.as_lists(values, lengths)

    if options.by:
        return pl.map_batches(inputs, with_keys, return_dtype=question.dtype)
    # Under `.over` or `agg`, Polars calls an elementwise function once, with every group's list.
    # Each list is fitted alone, so it is right however Polars divides them.
    return pl.map_batches(
        [column.implode() for column in inputs],
        with_lists,
        return_dtype=pl.List(question.dtype),
        is_elementwise=True,
    ).explode(empty_as_null=False)


def _answer(
    rows: pl.DataFrame,
    labels: dict[str, str],
    group: Ints,
    n_groups: int,
    options: Options,
    question: Question,
) -> pl.Series:
    # A selector's columns are only known now. A lagged count has the count's name, not its values.
    covariates = checking.lettered(labels, "x")
    check_covariates(
        labels["y"], [labels[x] if rows[x].equals(rows["y"]) else None for x in covariates]
    )
    cleaned = checking.check(rows, options, labels).with_columns(group=group)
    table, fitted, gathered = in_memory(cleaned, n_groups, options, labels)
    learned = learn(table, intervals=question.level is not None)
    warn_of_fallbacks(learned.rules)
    answer = partial(question.values, learned, size=options.size)
    if gathered:
        values = question.through_units(answer, cleaned, fitted, gathered.place)
    else:
        values = answer(cleaned)
    return question.column(values).alias(labels["y"])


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
