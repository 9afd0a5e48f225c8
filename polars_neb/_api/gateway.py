"""The one way into a Polars expression: columns in, a fit per group, a column out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints
from polars_neb._input import checking, leaks
from polars_neb._input.groups import number_groups
from polars_neb._input.options import Column, Options, check_covariates
from polars_neb._input.reader import Reader
from polars_neb._pipeline.answering import fit_and_answer
from polars_neb._pipeline.asking import dtype_of
from polars_neb._questions.question import Question

#: The result, from the columns under their internal names, each row's group and the groups' number.
Answer = Callable[[pl.DataFrame, Reader, Ints, int], pl.Series]


def grouped(
    count: Column, options: Options, question: Question, folds: int | Column | None = None
) -> pl.Expr:
    inputs = question.inputs
    if isinstance(folds, str | pl.Expr):
        inputs, folds = inputs | {"fold": folds}, None
    answer = partial(fit_and_answer, question, folds)
    return by_group(count, options, inputs, dtype_of(question), answer)


def by_group(
    count: Column,
    options: Options,
    more_inputs: Mapping[str, Column],
    dtype: pl.DataType,
    answer: Answer,
) -> pl.Expr:
    """Groups come from `by`, or else from Polars' `.over` or `agg`."""
    numbers = {"y": count, **options.inputs, **more_inputs}
    # One expression may select several keys, units or covariates, so each travels as a struct.
    wrapped = [
        (role, each) for role in ("by", "unit", "covariates") for each in getattr(options, role)
    ]
    inputs = [checking.expression(source) for source in numbers.values()]
    inputs += [pl.struct(checking.expression(source)) for _, source in wrapped]
    suspects = [each for each in options.covariates if leaks.read_columns(count, each)]
    inputs += [pl.struct(leaks.read_columns(count, each)) for each in suspects]

    def named(columns: Sequence[pl.Series]) -> tuple[pl.DataFrame, Reader]:
        selected: dict[str, Any] = {"by": (), "unit": (), "covariates": ()}
        structs = iter(columns[len(numbers) :])
        for (role, _), struct in zip(wrapped, structs, strict=False):
            selected[role] += tuple(struct.struct.unnest())
        is_selector = isinstance(count, pl.Expr) and count.meta.has_multiple_outputs()
        own_count = columns[0].name if is_selector else count
        if is_selector:
            check_covariates(own_count, options.covariates)
        for covariate, struct in zip(suspects, structs, strict=True):
            leaks.check_no_leak(struct.struct.unnest(), own_count, covariate)
        expanded = replace(options, **selected)
        found = expanded.sources(count) | dict(zip(numbers, columns, strict=False))
        rows = pl.DataFrame([column.alias(name) for name, column in found.items()])
        # A log evaluates its covariates again, for absent periods.
        if len(options.covariates) == len(expanded.covariates):
            expanded = replace(expanded, covariates=options.covariates)
        labels = {name: column.name for name, column in found.items()}
        # A selector's columns are only known now. A lagged count has the count's name alone.
        names = expanded.given_covariate_names
        copies = [labels[name] if rows[name].equals(rows["y"]) else None for name in names]
        check_covariates(labels["y"], copies)
        return rows, Reader.of(expanded, labels, rows.schema)

    def with_keys(columns: Sequence[pl.Series], **_: object) -> pl.Series:
        rows, reader = named([_broadcast(column, len(columns[0])) for column in columns])
        group, n_groups = number_groups(rows.select(reader.options.key_names))
        return answer(rows, reader, group, n_groups).alias(reader.labels["y"])

    def with_lists(lists: Sequence[pl.Series], **_: object) -> pl.Series:
        lists = [_broadcast(column, len(lists[0])) for column in lists]
        if options.every and len(lists[0]) > 1:  # each list is a log, with ends of its own
            logs = ([column.slice(index, 1) for column in lists] for index in range(len(lists[0])))
            return pl.concat(map(with_lists, logs))
        lengths = lists[0].alias("").list.len().fill_null(0).to_numpy().astype(np.int64)
        group = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        rows, reader = named([_flatten(column, lengths) for column in lists])
        values = answer(rows, reader, group, len(lengths))
        return checking.as_lists(values.alias(reader.labels["y"]), lengths)

    # Polars first offers a function `return_dtype`, and chains a refusal to any later error.
    if options.by:
        return pl.map_batches(inputs, with_keys, return_dtype=dtype)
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
    name = lists.name
    lists = lists.alias("lists")
    own = lists.list.len().fill_null(0).to_numpy()
    flat = lists.explode(empty_as_null=False, keep_nulls=False).alias(name)
    if (own == lengths).all():
        return flat
    if (own != 1).any():
        raise _length_error(name)
    return flat.gather(np.repeat(np.arange(len(lengths)), lengths))
