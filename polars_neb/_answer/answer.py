"""Any question, for any rows."""

import numpy as np

from polars_neb._answer.estimates import Estimator
from polars_neb._answer.intervals import describe
from polars_neb._answer.predictions import predict
from polars_neb._answer.question import Question
from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._stages.rows import Rows


def through_the_stages(
    estimator: Estimator, rows: Rows, question: Question, threshold: Floats | None = None
) -> Floats:
    """`answer`, for rows as they were read. Histories go a batch at a time, to bound memory."""
    if rows.when is None:
        return answer(estimator, estimator.fitted.apply(rows), question, threshold)
    found = np.empty((len(question.fields), len(rows)))

    def fill(at: Ints) -> None:
        some = rows.of_whole_units(at)
        staged = some if some.now else estimator.fitted.apply(some)
        thresholds = None if threshold is None else threshold[at]
        found[:, at] = answer(estimator, staged, question, thresholds)

    in_parallel(fill, rows.batches())
    return found


def answer(
    estimator: Estimator, rows: Rows, question: Question, threshold: Floats | None = None
) -> Floats:
    """Fields by rows, with NaN for a null. The rows have been through `Fitted.apply`.

    `threshold` is each row's value of the question's `above`.
    """
    if not len(rows):
        return np.empty((len(question.fields), 0))
    if question.kind != "predicted" and _units_agree(rows, threshold):
        of_units = None if threshold is None else threshold[rows.units.example]
        by_unit = answer(estimator, rows.of_units(), question, of_units)
        return by_unit.take(rows.units.number, axis=1)
    with arithmetic():
        if question.kind == "shrunk":
            return estimator.estimates(rows)[None]
        if question.kind == "predicted":
            return predict(estimator, rows, question)
        return describe(estimator, rows, question.level, threshold)


def _units_agree(rows: Rows, threshold: Floats | None) -> bool:
    """Whether units have several rows, which all get one answer."""
    if rows.membership is None or rows.seen or len(rows) <= len(rows.units):
        return False
    if threshold is not None and not rows.is_steady(threshold).all():
        return False
    return not (rows.covariates or rows.given) or bool(rows.steady_covariates.all())
