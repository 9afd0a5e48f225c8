"""From rows to a regression for each scope: first its centre, then its spread and its shape."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.effects import group_slopes
from polars_neb._stages.effects.axes import axes_of
from polars_neb._stages.effects.centre import Centre
from polars_neb._stages.effects.formula import Formula
from polars_neb._stages.effects.predictor import with_predictors
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.sample import Sample
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.effects.selection import revisions
from polars_neb._stages.effects.shape import best_shapes
from polars_neb._stages.effects.spread import with_spreads
from polars_neb._stages.rows import Covariate, Levels, Rows

# With fewer units than this, or fewer events or failures, no effect can be told from noise.
_LEAST_UNITS = 20
_LEAST_EVENTS = 4
# Nor can an interaction, or a change of spread or shape, with fewer than this.
_LEAST_UNITS_FOR_MORE = 150
# The rows that a varying spread is fitted on, and that a shape is chosen on.
_SPREAD_ROWS = 30_000
_SHAPE_ROWS = 3000


class _Fit(NamedTuple):
    formula: Formula
    regression: Regression
    effective_df: float


def fit_regressions(
    family: BorrowingFamily, rows: Rows, pool: bool, flexible: bool
) -> dict[int, Regression | None]:
    """By scope, from informative rows. A fit that failed is None, and a scope too small is absent.

    `flexible` allows interactions, and changes of spread and shape.
    """
    if not len(rows):
        return {}
    if not pool and rows.membership is not None:
        # Each group's own rows decide whether its units are taken as single rows.
        varies = (np.bincount(rows.group, ~rows.steady_covariates) > 0)[rows.group]
        if varies.any() and not varies.all():
            steady, varying = (rows.of_whole_units(kind) for kind in (~varies, varies))
            return _fit(family, steady, pool, flexible) | _fit(family, varying, pool, flexible)
    return _fit(family, rows, pool, flexible)


def _fit(
    family: BorrowingFamily, rows: Rows, pool: bool, flexible: bool
) -> dict[int, Regression | None]:
    sample = Sample.of(family, rows, pool)
    formulas = _formulas(sample)
    found: dict[int, Regression | None] = dict.fromkeys(formulas)
    limits = {scope: formula.most_rows for scope, formula in formulas.items()}
    has_groups = pool and bool(np.ptp(rows.group) > 0)
    sample = sample.at_most(limits)[0]
    if sample.rows.membership is not None:
        # Overdispersion is measured again, about the effects.
        first = _centres(sample, formulas, has_groups)[0]
        regressions = {scope: fit.regression for scope, fit in first.items()}
        rows = with_predictors(rows, rows.group * (not pool), regressions)
        sample = Sample.of(family, rows, pool).at_most(limits)[0]
    has_more = flexible & (sample.total() >= _LEAST_UNITS_FOR_MORE)
    for scope in formulas.keys() & np.flatnonzero(has_more).tolist():
        formulas[scope] = formulas[scope]._replace(tests_pairs=True)

    fits, location = _centres(sample, formulas, has_groups)
    if has_groups and fits:
        stack = sample.stack([0])
        regression = group_slopes.with_variances(
            fits[0].regression, stack, location[stack.index[0]]
        )
        fits[0] = fits[0]._replace(regression=regression)
        if regression.slope_variances.any():
            location[stack.index[0]] = group_slopes.fit_groups(regression, stack)[1]
    has_more &= ~sample.single_trials & (sample.rows.membership is None)
    found |= {scope: fit.regression for scope, fit in fits.items() if not has_more[scope]}
    to_shape = {scope: fit for scope, fit in fits.items() if has_more[scope]}
    return found | _shaped(sample, to_shape, location)


def _formulas(sample: Sample) -> dict[int, Formula]:
    """For the scopes that have enough data, and a covariate that tells rows apart."""
    rows = sample.rows
    outcomes = sample.family.scarce(as_floats(rows.count), rows.size)
    events = np.min([sample.total(each) for each in outcomes], axis=0)
    has_enough = (sample.total() >= _LEAST_UNITS) & (events >= _LEAST_EVENTS)
    covariates = [
        (index, each)
        for index, each in enumerate(rows.covariates)
        if not (sample.pool and _is_the_group(each, rows.group))
    ]
    formulas = {}
    for scope in np.flatnonzero(has_enough).tolist():
        at = sample.rows_of(scope)
        weight = sample.weight[at]
        axes = [axis for index, each in covariates for axis in axes_of(index, each, at, weight)]
        if axes:
            formulas[scope] = Formula.of(axes, len(at))
    return formulas


def _is_the_group(covariate: Covariate, group: Ints) -> bool:
    """The finest of nested keys says nothing that the pooled groups' own levels do not."""
    if not (isinstance(covariate, Levels) and covariate.is_key):
        return False
    levels, groups = (np.count_nonzero(np.bincount(each)) for each in (covariate.code, group))
    if levels != groups:
        return False
    group_of = np.zeros(len(covariate.names), dtype=np.int64)
    group_of[covariate.code] = group
    return bool((group_of[covariate.code] == group).all())


def _centres(
    sample: Sample, formulas: Mapping[int, Formula], has_groups: bool
) -> tuple[dict[int, _Fit], Floats]:
    """Each scope is fitted again while its formula is revised. Also gives the rows' locations."""
    location = np.empty(len(sample.rows))

    def fit(scopes: list[int], stack: Stack) -> list[_Fit | Formula]:
        centre = Centre([formulas[scope] for scope in scopes], stack, has_groups)
        location[stack.index] = centre.location
        revised = revisions(centre)
        if all(revised):
            return [each for each in revised if each]
        effective_df = centre.design.ridge.effective_df.tolist()
        fits = map(_Fit, centre.formulas, centre.regressions(), effective_df)
        return [formula or each for formula, each in zip(revised, fits, strict=True)]

    fits: dict[int, _Fit] = {}
    while formulas:
        results = sample.in_stacks(formulas, fit)
        fits |= {scope: each for scope, each in results.items() if isinstance(each, _Fit)}
        formulas = {scope: each for scope, each in results.items() if isinstance(each, Formula)}
    return fits, location


def _shaped(sample: Sample, fits: Mapping[int, _Fit], location: Floats) -> dict[int, Regression]:
    formulas = {scope: fit.formula._replace(pairs=()) for scope, fit in fits.items()}
    for_spreads, kept = sample.at_most(dict.fromkeys(fits, _SPREAD_ROWS))
    location_for_spreads = location[kept]

    def spreads(scopes: list[int], stack: Stack) -> list[Regression]:
        share = [for_spreads.lengths[scope] / sample.lengths[scope] for scope in scopes]
        return with_spreads(
            [fits[scope].regression for scope in scopes],
            [formulas[scope] for scope in scopes],
            stack,
            location_for_spreads[stack.index.ravel()],
            np.multiply([fits[scope].effective_df for scope in scopes], share),
        )

    varied = for_spreads.in_stacks(formulas, spreads)
    for_shapes, kept = sample.at_most(dict.fromkeys(varied, _SHAPE_ROWS))
    location_for_shapes = location[kept]

    def shapes(scopes: list[int], stack: Stack) -> list[Regression]:
        return best_shapes(
            [fits[scope].regression for scope in scopes],
            [varied[scope] for scope in scopes],
            stack,
            location_for_shapes[stack.index.ravel()],
        )

    return for_shapes.in_stacks({scope: formulas[scope] for scope in varied}, shapes)
