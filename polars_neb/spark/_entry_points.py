"""The public functions. Their options are those of Polars, with Spark columns for expressions."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal, TypeAlias

import polars as pl
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from polars_neb._api.model import Model
from polars_neb._api.scoring import is_lacking, ready_for
from polars_neb._api.update import Late, require_units, updated
from polars_neb._families import check_predictable
from polars_neb._families.power_series import PowerSeries
from polars_neb._input import options as opt
from polars_neb._input.options import Options, Prior, check_above, check_choice, check_level, parse
from polars_neb._logs.watermark import Until
from polars_neb._posterior.posterior import Described, Predicted, Question, Shrunk
from polars_neb.spark import _logs
from polars_neb.spark._columns import Inputs, Source, require_frame
from polars_neb.spark._computed import check_no_leak, check_row_by_row
from polars_neb.spark._fitting import answer_counts, fit_model, fit_to_score
from polars_neb.spark._folds import cross_fitted
from polars_neb.spark._scoring import add_column, ship
from polars_neb.spark._zones import in_zone

_Sources: TypeAlias = Source | Iterable[Source] | None
_Answer: TypeAlias = Literal["shrunk", "posterior", "predicted"]


def shrink(
    frame: DataFrame,
    column: Source,
    family: opt.FamilyName | PowerSeries = "poisson",
    loss: opt.Loss = "squared",
    *,
    exposure: float | Source | None = None,
    trials: float | Source | None = None,
    size: float | None = None,
    weights: Source | None = None,
    by: _Sources = None,
    pool: bool = False,
    covariates: _Sources = None,
    unit: _Sources = None,
    time: Source | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    method: opt.MethodName = "auto",
    bandwidth: opt.Bandwidth = None,
    monotone: bool | None = None,
    bounds: opt.Bounds = None,
    on_invalid: opt.OnInvalid = "raise",
    name: str | None = None,
) -> DataFrame:
    """Add the column `name`, by default the count's name with "_shrunk", as `withColumn` would.

    The call checks the data and fits at once. The result reads `frame` once more.
    """
    return _fit_and_add(frame, column, parse(locals(), Column), Shrunk(), name)


def posterior(
    frame: DataFrame,
    column: Source,
    family: opt.FamilyName = "poisson",
    *,
    level: float = 0.9,
    above: float | Source | None = None,
    exposure: float | Source | None = None,
    trials: float | Source | None = None,
    size: float | None = None,
    weights: Source | None = None,
    by: _Sources = None,
    pool: bool = False,
    covariates: _Sources = None,
    unit: _Sources = None,
    time: Source | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    on_invalid: opt.OnInvalid = "raise",
    name: str | None = None,
) -> DataFrame:
    """Like `shrink`, with the struct of `polars_neb.posterior`; by default "<count>_posterior"."""
    check_choice("family", family, opt.FamilyName, "; a PowerSeries has no intervals")
    options = parse(locals(), Column)
    question = Described(check_level(level), check_above(above, Column))
    return _fit_and_add(frame, column, options, question, name)


def predict(
    frame: DataFrame,
    column: Source,
    family: opt.FamilyName = "poisson",
    *,
    level: float = 0.9,
    folds: Source | None = None,
    exposure: float | Source | None = None,
    trials: float | Source | None = None,
    size: float | None = None,
    weights: Source | None = None,
    by: _Sources = None,
    pool: bool = False,
    covariates: _Sources = None,
    unit: _Sources = None,
    time: Source | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    on_invalid: opt.OnInvalid = "raise",
    name: str | None = None,
) -> DataFrame:
    """Like `shrink`, with the struct of `polars_neb.predict`; by default "<count>_predicted".

    Without `time` it needs `folds`, a column, since Spark's rows have no order to make folds from.
    """
    check_predictable(family)
    options = parse(locals(), Column)
    question = Predicted(check_level(level), options.on_odds)
    opt.check_folds(folds, options)
    if time is not None:
        return _fit_and_add(frame, column, options.on_means, question, name)
    if not isinstance(folds, Source):
        raise ValueError(
            "without time, predict needs a column of folds on Spark, whose rows have no order to "
            'make them from. Pass one such as folds=F.pmod(F.xxhash64("row_id"), F.lit(5))'
        )
    inputs = Inputs.of(frame, column, options.on_means, question)
    check_no_leak(inputs)
    return cross_fitted(inputs, folds, _name(inputs, name))


def fit(
    frame: DataFrame,
    column: Source,
    family: opt.FamilyName | PowerSeries = "poisson",
    loss: opt.Loss = "squared",
    *,
    exposure: float | Source | None = None,
    trials: float | Source | None = None,
    size: float | None = None,
    weights: Source | None = None,
    by: _Sources = None,
    pool: bool = False,
    covariates: _Sources = None,
    unit: _Sources = None,
    time: Source | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    method: opt.MethodName = "auto",
    bandwidth: opt.Bandwidth = None,
    monotone: bool | None = None,
    bounds: opt.Bounds = None,
    on_invalid: opt.OnInvalid = "raise",
    remember: bool = True,
    until: Until = None,
) -> Model:
    """Fit on the executors, and bring the rules to the driver as an ordinary `Model`."""
    options = parse(locals(), Column)
    remembers = opt.check_flag("remember", remember)
    inputs = Inputs.of(frame, column, replace(options, names_units=remembers))
    check_no_leak(inputs)
    check_row_by_row(inputs)
    return Model(fit_model(inputs, remembers, until))


def transform(
    model: Model,
    frame: DataFrame,
    *,
    name: str | None = None,
    unseen: opt.Unseen = "pooled",
    answer: _Answer = "shrunk",
    level: float = 0.9,
) -> DataFrame:
    """`Model.transform` for a Spark frame or, as `answer` says, `Model.posterior` or `predict`.

    It is lazy, so a bad row raises in the action.
    """
    _require_model(model)
    check_choice("unseen", unseen, opt.Unseen)
    check_choice("answer", answer, _Answer)
    level = check_level(level)
    questions = Shrunk(), Described(level), Predicted(level, model._contents.options.on_odds)
    question = next(each for each in questions if answer == each.SUFFIX)
    contents = ready_for(model._contents, question, require_frame(frame).columns)
    unseen_count = question.PREDICTS and is_lacking(contents.count, frame.columns)
    count = F.lit(None).cast("long") if unseen_count else contents.count
    inputs = Inputs.of(frame, count, contents.options, question)
    name = f"{contents.labels['y']}_{answer}" if name is None else name
    return add_column(inputs, _logs.for_frame(ship(inputs, contents, unseen), inputs), name)


def update(model: Model, frame: DataFrame, *, late: Late = "raise", until: Until = None) -> Model:
    """`Model.update` for a Spark frame. Its rows are brought to the driver, where the units are."""
    _require_model(model)
    check_choice("late", late, Late)
    require_units(model._contents)
    contents = ready_for(model._contents, Shrunk(), require_frame(frame).columns)
    inputs = Inputs.of(frame, contents.count, contents.options)
    rows = pl.DataFrame(in_zone(inputs.rows().toArrow()))
    reader = replace(model._contents.reader, formulas=_logs.formulas(inputs))
    return Model(updated(replace(model._contents, reader=reader), rows, late, until))


def _require_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"expected a Model and then a frame, not a {type(model).__name__} first")


def _fit_and_add(
    frame: DataFrame, count: Source, options: Options, question: Question, name: str | None
) -> DataFrame:
    inputs = Inputs.of(frame, count, options, question)
    check_no_leak(inputs)
    # Whole counts join exactly, which spares their rows the trip through Python.
    only_counts = set(inputs.columns) <= {"y", "w", *options.key_names} and not (
        options.key_covariates or options.prior
    )
    joins = only_counts and not question.PREDICTS
    answers = answer_counts(inputs) if joins else fit_to_score(inputs)
    return add_column(inputs, answers, _name(inputs, name))


def _name(inputs: Inputs, name: str | None) -> str:
    return f"{inputs.reader.labels['y']}_{inputs.question.SUFFIX}" if name is None else name
