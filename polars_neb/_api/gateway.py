"""The one way into a Polars expression: columns in, a fit per group, a column out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints
from polars_neb._input import checking
from polars_neb._input.groups import number_groups
from polars_neb._input.logs import check_zeros, read_log, to_fit
from polars_neb._input.options import Column, Options, check_covariates
from polars_neb._input.reader import Reader
from polars_neb._input.records import usable
from polars_neb._input.watermark import SIDE, marked_apart
from polars_neb._pipeline.asking import as_column, ask, dtype_of
from polars_neb._pipeline.fallbacks import warn_of_fallbacks
from polars_neb._pipeline.fitting import Fitter
from polars_neb._pipeline.folds import assign_folds, cross_fitted
from polars_neb._posterior.estimates import Estimator
from polars_neb._questions.question import Question
from polars_neb._stages.rows import Conditioning


def grouped(
    count: Column, options: Options, question: Question, folds: int | None = None
) -> pl.Expr:
    numbers = {"y": count, **options.inputs, **question.inputs}
    # One expression may select several keys, units or covariates, so each travels as a struct.
    wrapped = [
        (role, each) for role in ("by", "unit", "covariates") for each in getattr(options, role)
    ]
    inputs = [checking.expression(source) for source in numbers.values()]
    inputs += [pl.struct(checking.expression(source)) for _, source in wrapped]

    def named(columns: Sequence[pl.Series]) -> tuple[pl.DataFrame, Reader]:
        selected: dict[str, Any] = {"by": (), "unit": (), "covariates": ()}
        for (role, _), struct in zip(wrapped, columns[len(numbers) :], strict=True):
            selected[role] += tuple(struct.struct.unnest())
        if isinstance(count, pl.Expr) and count.meta.has_multiple_outputs():
            check_covariates(columns[0].name, options.covariates)
        expanded = replace(options, **selected)
        found = expanded.sources(count) | dict(zip(numbers, columns, strict=False))
        rows = pl.DataFrame([column.alias(name) for name, column in found.items()])
        # A log evaluates its covariates again, for absent periods.
        if len(options.covariates) == len(expanded.covariates):
            expanded = replace(expanded, covariates=options.covariates)
        return rows, Reader.of(
            expanded, {name: column.name for name, column in found.items()}, rows.schema
        )

    def with_keys(columns: Sequence[pl.Series], **_: object) -> pl.Series:
        rows, reader = named([_broadcast(column, len(columns[0])) for column in columns])
        return _answer(
            rows, reader, *number_groups(rows.select(reader.options.key_names)), question, folds
        )

    def with_lists(lists: Sequence[pl.Series], **_: object) -> pl.Series:
        lists = [_broadcast(column, len(lists[0])) for column in lists]
        if options.every and len(lists[0]) > 1:  # each list is a log, with ends of its own
            logs = ([column.slice(index, 1) for column in lists] for index in range(len(lists[0])))
            return pl.concat(map(with_lists, logs))
        lengths = lists[0].alias("").list.len().fill_null(0).to_numpy().astype(np.int64)
        group = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        rows, reader = named([_flatten(column, lengths) for column in lists])
        return checking.as_lists(
            _answer(rows, reader, group, len(lengths), question, folds), lengths
        )

    # Polars first offers a function `return_dtype`, and chains a refusal to any later error.
    if options.by:
        return pl.map_batches(inputs, with_keys, return_dtype=dtype_of(question))
    # Under `.over` or `agg`, Polars calls an elementwise function once, with every group's list.
    # Each list is fitted alone, so it is right however Polars divides them.
    return pl.map_batches(
        [column.implode() for column in inputs],
        with_lists,
        return_dtype=pl.List(dtype_of(question)),
        is_elementwise=True,
    ).explode(empty_as_null=False)


def _answer(
    rows: pl.DataFrame,
    reader: Reader,
    group: Ints,
    n_groups: int,
    question: Question,
    folds: int | None,
) -> pl.Series:
    labels = reader.labels
    predicts = question.PREDICTS
    # A selector's columns are only known now. A lagged count has the count's name, not its values.
    names = reader.options.given_covariate_names
    check_covariates(labels["y"], [labels[x] if rows[x].equals(rows["y"]) else None for x in names])
    conditioning: Conditioning = "held out" if predicts else "filtered"
    cleaned, kept = usable(reader.check(rows).with_columns(group=group), reader, conditioning)
    check_zeros(cleaned, reader)
    if (
        reader.options.time is not None
        and n_groups > 1
        and not (reader.options.by or reader.options.every)
    ):
        cleaned = marked_apart(cleaned, reader, cleaned["group"].to_numpy())
    else:
        reader, cleaned = read_log(reader, cleaned)
    fitter = Fitter.of(reader, question.USES, predicts)
    if folds:
        # Groups that are fitted apart must not depend on each other's positions either.
        fold = assign_folds(group * (not reader.options.pool), folds)
        values = cross_fitted(
            fitter, cleaned, n_groups, fold if kept is None else fold[kept], question
        )
        return as_column(question, values, kept).alias(labels["y"])
    as_fitted = not (predicts or reader.options.every or SIDE in cleaned.columns)
    fitted, staged = fitter.planning(by_row=as_fitted).of_frame(to_fit(cleaned, reader), n_groups)
    warn_of_fallbacks(fitted)
    if staged is None or not as_fitted:
        values = ask(Estimator(fitted), reader, cleaned, question, conditioning)
    else:
        values = question.answer(Estimator(fitted), staged, are_staged=True)
    return as_column(question, values, kept).alias(labels["y"])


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
