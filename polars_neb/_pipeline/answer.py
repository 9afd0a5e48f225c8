"""An expression's work, once its columns are at hand: read them, fit them, and ask."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask
from polars_neb._input.groups import distinct_rows, may_repeat
from polars_neb._input.plausibility import check_codes, check_zeros
from polars_neb._input.reader import Reader, has_null_unit, to_rows, usable, with_nulls
from polars_neb._logs.periods import completed, read_log, to_fit
from polars_neb._logs.watermark import SIDE, marked_apart, with_whole_counts
from polars_neb._pipeline.fit import Fitter, warn_of_fallbacks
from polars_neb._pipeline.folds import answer_held, cross_fitted, with_weights
from polars_neb._pipeline.unit_states import check_whole_histories, past_rows, recalled
from polars_neb._posterior.posterior import Estimator, Question
from polars_neb._stages.base import Conditioning, Memory

# --------------------------------------------------------------------------------------------------
# From cleaned rows, through the stages, to the column that answers a question.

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
        return _answer_one_fold(estimator, reader, frame, question)
    if memory and conditioning == "forecast":
        is_past = past_rows(estimator.fitted, reader, frame, memory)
        if is_past.any():  # they can only be predicted from each other
            values = np.empty((len(question.fields), frame.height))
            past, ahead = frame.filter(is_past), frame.filter(~is_past)
            values[:, is_past] = ask(estimator, reader, past, question, "held out", memory)
            values[:, ~is_past] = ask(estimator, reader, ahead, question, "forecast", memory)
            return values
    table, place = frame, None
    if options.time is not None:
        remembered_to = reader.span.last if memory and reader.span else None
        whole = with_whole_counts(frame, reader)
        table, place = completed(whole, reader, conditioning != "forecast", remembered_to)
    if place is not None and question.inputs:
        table, place = _by_threshold(table, place, frame["threshold"])
    elif question.USES and (conditioning == "forecast" or not options.unit):
        # Intervals are slow to find, so rows that are alike share the work.
        if options.unit and not options.sloped_keys:
            is_null = has_null_unit(table, options.unit_names)
            table = table.with_columns(is_null).drop(options.unit_names)
        if may_repeat(table):
            table, alike = distinct_rows(table)
            place = alike if place is None else alike[place]
    rows = to_rows(table, reader, estimator.fitted.priors.n_groups, conditioning)
    if memory:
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


def _answer_one_fold(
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


# --------------------------------------------------------------------------------------------------
# One expression's whole work, from its columns to its answer.


def fit_and_answer(
    question: Question,
    folds: int | None,
    rows: pl.DataFrame,
    reader: Reader,
    group: Ints,
    n_groups: int,
) -> pl.Series:
    """A `fold` column takes the place of a number of `folds`."""
    options = reader.options
    conditioning: Conditioning = "held out" if question.PREDICTS else "filtered"
    checked = reader.check(rows).hstack([pl.Series("group", group)])
    cleaned, kept = usable(checked, reader, conditioning)
    check_codes(checked, reader)
    check_zeros(checked, reader)
    if options.time is not None:
        reader, cleaned = _with_its_end(reader, cleaned, n_groups)

    fitter = Fitter.of(reader, question.USES)
    if question.PREDICTS and options.time is None:
        values = cross_fitted(fitter, cleaned, n_groups, folds, question)
        return as_column(dtype_of(question), values, kept)
    as_fitted = not (question.PREDICTS or options.every or SIDE in cleaned.columns)
    table = cleaned if options.time is None else to_fit(cleaned, reader)
    fitted, staged = fitter.planning(by_row=as_fitted).fit_frame(table, n_groups)
    warn_of_fallbacks(fitted)
    if staged is None or not as_fitted:
        values = ask(Estimator(fitted), reader, cleaned, question, conditioning)
    else:
        values = question.answer(Estimator(fitted), staged, are_staged=True)
    return as_column(dtype_of(question), values, kept)


def _with_its_end(
    reader: Reader, cleaned: pl.DataFrame, n_groups: int
) -> tuple[Reader, pl.DataFrame]:
    """Find where a history ends: once for the table with `by`, but under `.over` in each group."""
    if n_groups > 1 and not (reader.options.by or reader.options.every):
        return reader, marked_apart(cleaned, reader, cleaned["group"].to_numpy())
    return read_log(reader, cleaned)
