"""An expression's work, once its columns are at hand: read them, fit them, and ask."""

import polars as pl

from polars_neb._core.arrays import Ints
from polars_neb._input.logs import read_log, to_fit
from polars_neb._input.reader import Reader
from polars_neb._input.records import usable
from polars_neb._input.watermark import SIDE, marked_apart
from polars_neb._input.zeros import check_zeros
from polars_neb._pipeline.asking import as_column, ask, dtype_of
from polars_neb._pipeline.fallbacks import warn_of_fallbacks
from polars_neb._pipeline.fitting import Fitter
from polars_neb._pipeline.folds import cross_fitted
from polars_neb._posterior.estimates import Estimator
from polars_neb._questions.question import Question
from polars_neb._stages.rows import Conditioning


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
    checked = reader.check(rows).with_columns(group=group)
    cleaned, kept = usable(checked, reader, conditioning)
    check_zeros(checked, reader)
    if options.time is not None:
        reader, cleaned = _with_its_end(reader, cleaned, n_groups)

    fitter = Fitter.of(reader, question.USES)
    if question.PREDICTS and options.time is None:
        values = cross_fitted(fitter, cleaned, n_groups, folds, question)
        return as_column(dtype_of(question), values, kept)
    as_fitted = not (question.PREDICTS or options.every or SIDE in cleaned.columns)
    fitted, staged = fitter.planning(by_row=as_fitted).of_frame(to_fit(cleaned, reader), n_groups)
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
