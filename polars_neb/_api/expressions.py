"""`shrink`, `posterior`, `predict` and `lift`, as functions and as the `neb` namespace."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MethodType
from typing import Any, Literal

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints
from polars_neb._families import check_predictable
from polars_neb._families.power_series import PowerSeries
from polars_neb._input import options as opt
from polars_neb._input.expressions import check_no_leak, read_columns
from polars_neb._input.groups import number_groups
from polars_neb._input.options import (
    Column,
    Options,
    Prior,
    check_above,
    check_choice,
    check_covariates,
    check_level,
    parse,
)
from polars_neb._input.plausibility import check_codes
from polars_neb._input.reader import Reader, as_expression, as_lists, usable
from polars_neb._pipeline.answer import as_column, dtype_of, fit_and_answer
from polars_neb._pipeline.folds import DEFAULT_FOLDS, MOST_FOLDS
from polars_neb._pipeline.lift import lifts, numbered_arms
from polars_neb._posterior.lift.ratios import FIELDS
from polars_neb._posterior.posterior import Described, Predicted, Question, Shrunk
from polars_neb._posterior.ranks import Ranked

# --------------------------------------------------------------------------------------------------
# The one way into a Polars expression: columns in, a fit per group, a column out.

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
    inputs = [as_expression(source) for source in numbers.values()]
    inputs += [pl.struct(as_expression(source)) for _, source in wrapped]
    suspects = [each for each in options.covariates if read_columns(count, each)]
    inputs += [pl.struct(read_columns(count, each)) for each in suspects]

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
            check_no_leak(struct.struct.unnest(), own_count, covariate)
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
        lengths = _lengths(lists[0])
        group = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        rows, reader = named([_flatten(column, lengths) for column in lists])
        values = answer(rows, reader, group, len(lengths))
        return as_lists(values.alias(reader.labels["y"]), lengths)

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


def _is_one_list(lists: pl.Series) -> bool:
    """Then it is read without a query, which would take a tenth of a small job."""
    return len(lists) == 1 and not lists.has_nulls()


def _lengths(lists: pl.Series) -> Ints:
    if _is_one_list(lists):
        return np.array([len(lists[0])])
    return lists.alias("lists").list.len().fill_null(0).to_numpy().astype(np.int64)


def _flatten(lists: pl.Series, lengths: Ints) -> pl.Series:
    """The lists end to end, with lists of one value repeated to the counts' lengths."""
    name = lists.name
    own = _lengths(lists)
    if _is_one_list(lists):
        flat: pl.Series = lists[0].alias(name)
    else:
        flat = lists.alias("lists").explode(empty_as_null=False, keep_nulls=False).alias(name)
    if (own == lengths).all():
        return flat
    if (own != 1).any():
        raise _length_error(name)
    return flat.gather(np.repeat(np.arange(len(lengths)), lengths))


# --------------------------------------------------------------------------------------------------
# `lift`: each arm against the control.

_FAMILIES = Literal["poisson", "binomial"]
_DTYPE = pl.Struct(dict.fromkeys(FIELDS, pl.Float64))


def lift(
    column: Column,
    family: Literal["poisson", "binomial"] = "poisson",
    *,
    arm: Column,
    control: object,
    unit: opt.By = None,
    strata: opt.By = None,
    level: float = 0.9,
    above: float | Column = 1.0,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    weights: Column | None = None,
    by: opt.By = None,
    on_invalid: opt.OnInvalid = "raise",
) -> pl.Expr:
    """Each arm's rate over the control's in the same unit, shrunk toward the other units' ratios.

    A struct of `ratio`; `lower` and `upper`, which hold the true ratio with probability `level`;
    and `above`, the probability that the true ratio exceeds that argument. It is null in a
    control row, and in a unit with no control.

    Parameters
    ----------
    arm
        Which variant or period each row belongs to.
    control
        The value of `arm` that the others are compared with.
    unit
        The segment, shop or test within which arms are compared. Without it, each group is one
        comparison and gets about its classical interval. Several rows of an arm are independent
        clusters, such as users, whose scatter widens the interval.
    strata
        Columns, such as the day. Arms are compared within each stratum, so that what its rows
        share cancels, even if the arms' shares of the traffic change.

    The other parameters are those of `posterior`.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> test = pl.DataFrame({"variant": ["A", "B"], "clicks": [400, 480], "views": [9000, 9000]})
    >>> asked = neb.lift("clicks", "binomial", trials="views", arm="variant", control="A")
    >>> test.select(asked).unnest("clicks").select(pl.all().round(1)).row(1, named=True)
    {'ratio': 1.2, 'lower': 1.1, 'upper': 1.3, 'above': 1.0}
    """
    opt.check_choice("family", family, _FAMILIES)
    options = replace(opt.parse(locals()), borrows_keys=False)
    level = opt.check_level(level)
    if not isinstance(arm, str | pl.Expr):
        raise TypeError(f"arm takes one column name or expression, not {arm!r}")
    if control is None or isinstance(control, pl.Expr | list | tuple):
        raise TypeError(
            f'control takes one value of the arm, such as "A" or False, not {control!r}. '
            'If it differs by unit, mark it in a column, and pass arm="is_control", control=True'
        )
    threshold = opt.check_above(1.0 if above is None else above)
    inputs = {
        "arm": arm,
        "threshold": pl.lit(threshold) if isinstance(threshold, float) else threshold,
    }
    if strata_sources := opt.check_columns("strata", strata):
        # Each may select several columns, and several may have one name.
        parts = {
            f"s{index}": pl.struct(as_expression(each)) for index, each in enumerate(strata_sources)
        }
        inputs["stratum"] = pl.struct(part.alias(name) for name, part in parts.items())

    def answer(rows: pl.DataFrame, reader: Reader, group: Ints, n_groups: int) -> pl.Series:
        number, control_number = numbered_arms(rows["arm"], control, reader.labels["arm"])
        has_no_key = pl.any_horizontal(pl.col("arm", *reader.options.unit_names).is_null())
        count = pl.when(~has_no_key).then("y")
        stratum = _numbered_strata(rows["stratum"]) if strata_sources else 0
        numbered = reader.check(rows).with_columns(
            y=count, group=group, arm=number, stratum=stratum
        )
        cleaned, kept = usable(numbered, reader)
        check_codes(cleaned, reader)
        values = lifts(cleaned, reader, control_number, level)
        return as_column(_DTYPE, values, kept)

    return by_group(column, options, inputs, _DTYPE, answer)


def _numbered_strata(strata: pl.Series) -> Ints:
    """From a struct of structs. A null is a stratum of its own."""
    columns = [column for part in strata.struct.unnest() for column in part.struct.unnest()]
    return number_groups(pl.DataFrame({f"s{index}": each for index, each in enumerate(columns)}))[0]


# --------------------------------------------------------------------------------------------------
# `shrink`, `posterior` and `predict`, as functions and as the `neb` namespace.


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
