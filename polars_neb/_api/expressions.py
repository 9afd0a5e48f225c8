"""`shrink`, `posterior` and `predict`, as functions and as the `neb` namespace."""

from collections.abc import Callable
from types import MethodType

import polars as pl

from polars_neb._api.gateway import grouped
from polars_neb._api.lift import lift
from polars_neb._families import check_predictable
from polars_neb._families.power_series import PowerSeries
from polars_neb._input import options as opt
from polars_neb._input.options import Column, check_above, check_choice, check_level, parse
from polars_neb._input.prior import Prior
from polars_neb._pipeline.folds import DEFAULT_FOLDS, MOST_FOLDS
from polars_neb._questions.described import Described
from polars_neb._questions.predicted import Predicted
from polars_neb._questions.shrunk import Shrunk
from polars_neb._questions.top import Ranked


def shrink(
    column: Column,
    family: opt.FamilyName | PowerSeries = "poisson",
    loss: opt.Loss = "squared",
    *,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    size: float | None = None,
    weights: Column | None = None,
    by: opt.By = None,
    pool: bool = False,
    covariates: opt.By = None,
    unit: opt.By = None,
    time: Column | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    method: opt.MethodName = "auto",
    bandwidth: opt.Bandwidth = None,
    monotone: bool | None = None,
    bounds: opt.Bounds = None,
    on_invalid: opt.OnInvalid = "raise",
) -> pl.Expr:
    """Estimate each row's true rate from its count and the other counts in its group.

    The result is Float64 and keeps the column's name. Null rows stay null.

    Parameters
    ----------
    column
        The counts: a name, or an expression for one column or several.
    family
        How a count arises from its rate.
    loss
        "squared" is (estimate - truth)². "scaled" divides that by the truth, and gives 0 at a
        count of 0.
    exposure
        Poisson, truncated or not: each row's time or population. The estimate is a rate per unit.
    trials
        Binomial only, and required: each row's number of trials.
    size
        Negative binomial only, and required: the known r.
    weights
        How many units each row stands for.
    by
        Fit each group alone. The same as `.over(by)`, and errors name the group.
    pool
        Let the groups of `by` borrow level and shape from each other, as far as the data support.
    covariates
        What is known of a row before its count. The prior may depend on these columns.
    unit
        Rows that share these columns are observations of one unit, and get its lasting rate.
        With several columns here, or in a pooled `by`, each is evidence about the others' rates.
    time
        With `unit`: a number, Date, Datetime or Duration. Each row gets its unit's rate at that
        time, from the unit's rows up to it. Its trend, seasons and drift are learned.
    every
        With `time`: says that the rows are a log, to be summed in periods of this length, such as
        "1d" or "1mo". A period with no row has a count of 0. Each row gets its period's answer.
    prior
        A `Prior` to shrink toward, in place of a learned one.
    target
        "mean" is the rate, probability or expected count. "natural" is the family's θ, which is
        the odds for the binomial.
    method
        "auto" is "neb", whose correction serves groups of one size with no covariates.
    bandwidth
        λ, or a grid to choose it from by the risk estimate.
    monotone
        Whether estimates must not fall as the count rises. On unless it is False.
    bounds
        (low, high) limits on the estimate; either may be None.
    on_invalid
        Whether an impossible row raises `InvalidCountError` or is treated as null.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> ads = pl.DataFrame({"clicks": [0, 3, 9, 41, 2], "views": [10, 90, 120, 400, 150]})
    >>> ads.select(neb.shrink("clicks", "binomial", trials="views").round(2))["clicks"].to_list()
    [0.04, 0.04, 0.08, 0.1, 0.02]
    """
    return grouped(column, parse(locals()), Shrunk())


def posterior(
    column: Column,
    family: opt.FamilyName = "poisson",
    *,
    level: float = 0.9,
    above: float | Column | None = None,
    top: float | None = None,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    size: float | None = None,
    weights: Column | None = None,
    by: opt.By = None,
    pool: bool = False,
    covariates: opt.By = None,
    unit: opt.By = None,
    time: Column | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    on_invalid: opt.OnInvalid = "raise",
) -> pl.Expr:
    """Each row's estimate with its uncertainty: a struct of mean, sd, lower and upper.

    `mean` is what `shrink` gives by default. The interval holds the true value with
    probability `level`, has equal tails, and always includes the mean. `above`, a number or a
    column, adds a field of that name: the probability that the true value exceeds it. `top`, a
    share such as 0.1, adds the probability that the true value is among that share of its group's
    highest; with `unit`, units are ranked. The other parameters are those of `shrink`.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> ads = pl.DataFrame({"clicks": [0, 3, 9, 41, 2], "views": [10, 90, 120, 400, 150]})
    >>> rates = ads.select(neb.posterior("clicks", "binomial", trials="views"))
    >>> rates.unnest("clicks").select(pl.all().round(2)).row(3, named=True)
    {'mean': 0.1, 'sd': 0.01, 'lower': 0.08, 'upper': 0.13}
    """
    check_choice("family", family, opt.FamilyName, "; a PowerSeries has no intervals")
    options = parse(locals())
    question = Described(check_level(level), check_above(above))
    if top is not None:
        question = Ranked(question.level, question.above, share=opt.check_top(top))
    return grouped(column, options, question)


def predict(
    column: Column,
    family: opt.FamilyName = "poisson",
    *,
    level: float = 0.9,
    folds: int | Column | None = None,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    size: float | None = None,
    weights: Column | None = None,
    by: opt.By = None,
    pool: bool = False,
    covariates: opt.By = None,
    unit: opt.By = None,
    time: Column | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    on_invalid: opt.OnInvalid = "raise",
) -> pl.Expr:
    """What each row's count would be, without seeing it. For the Poisson and the binomial.

    A struct of `rate`; `expected`, the rate times the size; `lower` and `upper`, which hold the
    count with a chance of at least `level`; and `at_most` and `at_least`, the chances of a count
    so low and so high. A row with a null count is predicted too.

    With `time`, a row is predicted from earlier rows. Without it, rows are dealt into five `folds`
    by their positions, and each is predicted from the other folds' rows, so that `rate` is safe to
    train another model on. To keep related rows in one fold, such as a patient's, pass a column:
    its values are the folds. The other parameters are those of `shrink`.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> sales = pl.DataFrame({"shop": list("aaaabbbb"), "sold": [2, 4, 3, None, 30, 26, 33, None]})
    >>> ahead = sales.select(neb.predict("sold", unit="shop")).unnest("sold")
    >>> ahead.select(pl.col("expected").round(), "lower", "upper").row(7)
    (29.0, 19, 39)
    """
    check_predictable(family)
    options = parse(locals())
    question = Predicted(check_level(level), options.on_odds)
    if not isinstance(folds, str | pl.Expr | None):
        folds = min(opt.check_whole("folds", folds, 2), MOST_FOLDS)
    opt.check_folds(folds, options)
    if folds is None and time is None:
        folds = DEFAULT_FOLDS
    return grouped(column, options.on_means, question, folds)


@pl.api.register_expr_namespace("neb")
class Namespace:
    """`pl.col("y").neb.shrink(...)` is `neb.shrink(pl.col("y"), ...)`, and so for the others."""

    def __init__(self, column: pl.Expr) -> None:
        self._column = column

    # Binding the functions keeps one signature and one docstring for both spellings.
    @property
    def shrink(self) -> Callable[..., pl.Expr]:
        return MethodType(shrink, self._column)

    @property
    def posterior(self) -> Callable[..., pl.Expr]:
        return MethodType(posterior, self._column)

    @property
    def predict(self) -> Callable[..., pl.Expr]:
        return MethodType(predict, self._column)

    @property
    def lift(self) -> Callable[..., pl.Expr]:
        return MethodType(lift, self._column)
