"""The public functions. Their options are those of Polars, with Spark columns for expressions."""

from collections.abc import Iterable
from typing import TypeAlias

from pyspark.sql import Column, DataFrame

from polars_neb._answer.question import Question
from polars_neb._api.model import Model
from polars_neb._api.scoring import usable_options
from polars_neb._families.power_series import PowerSeries
from polars_neb._input import options as opt
from polars_neb._input.options import Options, check_above, check_choice, check_level, parse
from polars_neb.spark._columns import Inputs, Source, require_frame
from polars_neb.spark._fitting import answer_counts, fit_model, fit_to_score
from polars_neb.spark._scoring import add_column, ship

_Sources: TypeAlias = Source | Iterable[Source] | None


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
    return _fit_and_add(frame, column, parse(locals(), Column), Question(), name)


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
    target: opt.Target = "mean",
    on_invalid: opt.OnInvalid = "raise",
    name: str | None = None,
) -> DataFrame:
    """Like `shrink`, with the struct of `polars_neb.posterior`; by default "<count>_posterior"."""
    check_choice("family", family, opt.FamilyName, "; a PowerSeries has no intervals")
    options = parse(locals(), Column)
    question = Question(check_level(level), check_above(above, Column))
    return _fit_and_add(frame, column, options, question, name)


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
    target: opt.Target = "mean",
    method: opt.MethodName = "auto",
    bandwidth: opt.Bandwidth = None,
    monotone: bool | None = None,
    bounds: opt.Bounds = None,
    on_invalid: opt.OnInvalid = "raise",
) -> Model:
    """Fit on the executors, and bring the rules to the driver as an ordinary `Model`."""
    options = parse(locals(), Column)
    return Model(fit_model(Inputs.of(frame, column, options)))


def transform(
    model: Model, frame: DataFrame, *, name: str | None = None, unseen: opt.Unseen = "pooled"
) -> DataFrame:
    """`Model.transform` for a Spark frame. It is lazy, so a bad row raises in the action."""
    if not isinstance(model, Model):
        raise TypeError(f"expected a Model and then a frame, not a {type(model).__name__} first")
    check_choice("unseen", unseen, opt.Unseen)
    contents = model._contents
    options = usable_options(contents, require_frame(frame).columns)
    inputs = Inputs.of(frame, contents.count, options)
    name = contents.estimate_name if name is None else name
    return add_column(inputs, ship(inputs, contents, unseen), name)


def _fit_and_add(
    frame: DataFrame, count: Source, options: Options, question: Question, name: str | None
) -> DataFrame:
    inputs = Inputs.of(frame, count, options, question)
    default = f"{inputs.labels['y']}_{'posterior' if question.level else 'shrunk'}"
    # Whole counts join exactly, which spares their rows the trip through Python.
    answers = fit_to_score(inputs) if inputs.lettered("stux") else answer_counts(inputs)
    return add_column(inputs, answers, default if name is None else name)
