"""From cleaned rows, through the stages, to the column that answers a question."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask
from polars_neb._input.checking import with_nulls
from polars_neb._input.groups import distinct_rows
from polars_neb._input.logs import completed
from polars_neb._input.reader import Reader
from polars_neb._input.records import has_null_unit, to_rows
from polars_neb._input.watermark import with_whole_counts
from polars_neb._pipeline.folds import answer_held, with_weights
from polars_neb._pipeline.history import check_whole_histories, past_rows
from polars_neb._pipeline.remembering import recalled
from polars_neb._posterior.estimates import Estimator
from polars_neb._questions.question import Question
from polars_neb._stages.rows import Conditioning, Memory

#: A column that is true in the fold that a fit did not see. Only those rows are answered.
HELD = "held"


def ask(
    estimator: Estimator,
    reader: Reader,
    frame: pl.DataFrame,
    question: Question,
    conditioning: Conditioning,
    memory: Memory | None = None,
) -> Floats:
    """Fields by rows, for usable rows with their `group` and `remembered` place in `memory`."""
    options = reader.options
    if HELD in frame.columns:
        return _of_one_fold(estimator, reader, frame, question)
    is_past = (
        past_rows(estimator.fitted, reader, frame, memory) if conditioning == "forecast" else None
    )
    if is_past is not None and is_past.any():  # they can only be predicted from each other
        values = np.empty((len(question.fields), frame.height))
        values[:, is_past] = ask(
            estimator, reader, frame.filter(is_past), question, "held out", memory
        )
        values[:, ~is_past] = ask(
            estimator, reader, frame.filter(~is_past), question, "forecast", memory
        )
        return values
    remembered_to = reader.span.last if memory and reader.span else None
    table, place = completed(
        with_whole_counts(frame, reader), reader, conditioning != "forecast", remembered_to
    )
    if place is not None and question.inputs:
        table, place = _by_threshold(table, place, frame["threshold"])
    elif question.USES and (conditioning == "forecast" or not options.unit):
        # Intervals are slow to find, so rows that are alike share the work.
        if options.unit and not options.sloped_keys:
            is_null = has_null_unit(table, options.unit_names)
            table = table.with_columns(is_null).drop(options.unit_names)
        table, alike = distinct_rows(table)
        place = alike if place is None else alike[place]
    rows = to_rows(table, reader, estimator.fitted.priors.n_groups, conditioning)
    rows = recalled(rows, table, memory)
    if question.RANKS and place is not None and not options.unit:
        rows = replace(rows, weight=rows.weight * np.bincount(place))
    if memory and conditioning != "forecast":
        check_whole_histories(estimator.fitted, rows, reader)
    values = question.answer(estimator, rows)
    values = values if place is None else values[:, place]
    if options.every and conditioning == "filtered":
        values[:, frame["y"].to_numpy() < 0] = np.nan
    return values


def _of_one_fold(
    estimator: Estimator, reader: Reader, frame: pl.DataFrame, question: Question
) -> Floats:
    held = frame[HELD].to_numpy()
    rows = to_rows(frame, reader, estimator.fitted.priors.n_groups)
    shown = with_weights(rows, rows.weight * ~held)
    found = np.full((len(question.fields), frame.height), np.nan)
    found[:, held] = answer_held(estimator, shown, held, rows.count, question)
    return found


def _by_threshold(
    table: pl.DataFrame, place: Ints, threshold: pl.Series
) -> tuple[pl.DataFrame, Ints]:
    """A period's rows may differ in their thresholds, so each is asked as a row with no count."""
    asked = table[place].with_columns(threshold, y=pl.lit(-1.0))
    return pl.concat([table, asked], how="diagonal"), table.height + np.arange(len(place))


def dtype_of(question: Question) -> pl.DataType:
    """One field is a plain column, and several are a struct."""
    if len(question.fields) == 1:
        return pl.Float64()
    whole = question.WHOLE_FIELDS
    return pl.Struct({name: pl.Int64 if name in whole else pl.Float64 for name in question.fields})


def as_column(dtype: pl.DataType, values: Floats, kept: Mask | None = None) -> pl.Series:
    """`values` are fields by the `kept` rows. The others are null."""
    if kept is not None:
        values, some = np.full((len(values), len(kept)), np.nan), values
        values[:, kept] = some
    if not isinstance(dtype, pl.Struct):
        return with_nulls("estimate", values[0])
    columns = map(with_nulls, dtype.to_schema(), values)
    struct = pl.when(pl.first().is_not_null()).then(pl.struct(pl.all()).cast(dtype))
    return pl.DataFrame(list(columns)).select(struct).to_series()
