"""The effects stage: learns what covariates do, and hands on each row's linear predictor."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._core.caching import cached_property
from polars_neb._core.calendar import DAY
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import (
    ByGroup,
    Covariate,
    Days,
    Kind,
    Levels,
    Lists,
    Plan,
    Rows,
    Saved,
    SharedError,
    Stage,
    find,
)
from polars_neb._stages.covariates.design import Sample
from polars_neb._stages.covariates.mean_model import MeanModel, revisions
from polars_neb._stages.covariates.pirls import Stack
from polars_neb._stages.covariates.regression import Regression, regression_errors, with_predictors
from polars_neb._stages.covariates.slopes import (
    Departures,
    fit_group_slopes,
    fit_key_slopes,
    group_prior_variances,
    key_departures,
    tried_axes,
    with_group_variances,
)
from polars_neb._stages.covariates.spread import best_shapes, with_spreads
from polars_neb._stages.covariates.terms import Formula, axes_of

# --------------------------------------------------------------------------------------------------
# From rows to a regression for each scope: first its centre, then its spread and its shape.

# With fewer units than this, or fewer events or failures, no effect can be told from noise.
_LEAST_UNITS = 20
_LEAST_EVENTS = 4
# Nor can an interaction, or a change of spread or shape, with fewer than this.
_LEAST_UNITS_FOR_MORE = 150
# The rows that a varying spread is fitted on, and that a shape is chosen on.
_SPREAD_ROWS = 30_000
_SHAPE_ROWS = 3000


class _FittedFormula(NamedTuple):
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
            steady, varying = (rows.take_units(kind) for kind in (~varies, varies))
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
        rows = _about_first_effects(rows, sample, formulas, has_groups, pool)
        sample = Sample.of(family, rows, pool).at_most(limits)[0]
    has_more = flexible & (sample.total() >= _LEAST_UNITS_FOR_MORE)
    for scope in formulas.keys() & np.flatnonzero(has_more).tolist():
        formulas[scope] = formulas[scope]._replace(tests_pairs=True)

    fits, location = _centres(sample, formulas, has_groups)
    if has_groups and fits:
        stack = sample.stack([0])
        at = stack.index[0]
        regression, location[at] = with_group_variances(fits[0].regression, stack, location[at])
        fits[0] = fits[0]._replace(regression=regression)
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


def _about_first_effects(
    rows: Rows, sample: Sample, formulas: dict[int, Formula], has_groups: bool, pool: bool
) -> Rows:
    """With the predictors of a first fit, about which overdispersion is then measured again."""
    first = _centres(sample, formulas, has_groups)[0]
    regressions = {scope: fit.regression for scope, fit in first.items()}
    return with_predictors(rows, rows.group * (not pool), regressions)


def _centres(
    sample: Sample, formulas: Mapping[int, Formula], has_groups: bool
) -> tuple[dict[int, _FittedFormula], Floats]:
    """Each scope is fitted again while its formula is revised. Also gives the rows' locations."""
    location = np.empty(len(sample.rows))

    def fit(scopes: list[int], stack: Stack) -> list[_FittedFormula | Formula]:
        centre = MeanModel([formulas[scope] for scope in scopes], stack, has_groups)
        location[stack.index] = centre.location
        revised = revisions(centre)
        if all(revised):
            return [each for each in revised if each]
        effective_df = centre.design.ridge.effective_df.tolist()
        fits = map(_FittedFormula, centre.formulas, centre.regressions(), effective_df)
        return [formula or each for formula, each in zip(revised, fits, strict=True)]

    fits: dict[int, _FittedFormula] = {}
    while formulas:
        results = sample.in_stacks(formulas, fit)
        fits |= {scope: each for scope, each in results.items() if isinstance(each, _FittedFormula)}
        formulas = {scope: each for scope, each in results.items() if isinstance(each, Formula)}
    return fits, location


def _shaped(
    sample: Sample, fits: Mapping[int, _FittedFormula], location: Floats
) -> dict[int, Regression]:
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


# --------------------------------------------------------------------------------------------------
# The effects stage: learns what covariates do, and hands on each row's linear predictor.

# Between a time and the same time in days.
_DAYS_ERROR = 1e-14


@dataclass(frozen=True)
class Effects(ByGroup[Regression], Stage):
    NAME: ClassVar[str] = "effects"
    COLUMNS: ClassVar[dict[str, Kind]] = {
        "regression": "json",
        "random_slopes": "numbers",
        "effects_status": "text",
    }

    #: Groups by weights and their variances, by the shapes that have random slopes.
    slopes: Floats
    status: list[str]

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return bool(rows.covariates)

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "Effects":
        family, pool = plan.family, plan.pool
        shared = find(Effects, plan.shared)
        # Keys alone get plain effects: the units or groups themselves are their interactions.
        flexible = plan.spec.method != "mixture" and rows.has_given_covariates
        n_groups = rows.n_groups
        informative = rows.informative
        rows = _without_the_time(rows if informative.all() else rows.take_units(informative))
        found = {} if pool and shared else fit_regressions(family, rows, pool, flexible)
        scopes = range(1 if pool else n_groups)
        status = [_status(found[scope]) if scope in found else "ok" for scope in scopes]
        if not pool:
            own = list(map(found.get, range(n_groups)))
            effects = Effects(None, own, np.empty((n_groups, 2, 0)), status)
            return effects._with_key_slopes(family, rows) if flexible else effects
        common = shared.shared if shared else found.get(0)
        outcome = shared.status[0] if shared and shared.status else status[0]
        by_group = _group_slopes(family, rows, common)
        effects = Effects(common, [None] * n_groups, by_group, [outcome] * n_groups)
        return effects._with_key_slopes(family, rows) if flexible and not shared else effects

    def _with_key_slopes(self, family: BorrowingFamily, rows: Rows) -> "Effects":
        """Each regression gets them last, so that keys depart from their groups' slopes."""
        pool = self.shared is not None
        by_scope = [self.shared] if pool else list(self.own)
        tried = {i: each for i, each in enumerate(by_scope) if each and tried_axes(each)}
        if not (tried and rows.unit_keys):
            return self
        if not pool and len(tried) < len(by_scope):
            rows = rows.take_units(np.isin(rows.group, list(tried)))
        found = fit_key_slopes(family, tried, self.apply(family, rows), pool)
        for scope, slopes in found.items():
            by_scope[scope] = replace(tried[scope], key_slopes=slopes)
        return replace(self, shared=by_scope[0]) if pool else replace(self, own=by_scope)

    def _departures(self, rows: Rows, group: Ints) -> Iterator[Departures]:
        if self.shared and self.shared.slope_variances.any():
            variances, everyone = self.shared.slope_variances, np.arange(len(rows))
            yield Departures(self.shared, variances, self.slopes, 0.0, everyone, rows.group, group)
        if rows.unit_keys and self._has_key_slopes:
            for regression, at in self.scopes(rows):
                for each in regression.key_slopes:
                    yield key_departures(regression, each, rows, at)

    @cached_property
    def _has_key_slopes(self) -> bool:
        return any(each.key_slopes for each in self._by_number.values())

    @cached_property
    def _by_number(self) -> dict[int, Regression]:
        return {number: each for number, each in enumerate([self.shared, *self.own]) if each}

    def complaints(self) -> list[str]:
        return self.status

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        rows = with_predictors(rows, self.number[rows.group], self._by_number)
        for departures in self._departures(rows, rows.group) if rows.predictor else ():
            departures.add_to(rows)
        return rows

    def errors(
        self, rows: Rows, group: Ints, reliance: Floats
    ) -> Iterator[tuple[SharedError, bool]]:
        for regression, at in self.scopes(rows):
            yield from regression_errors(regression, at, rows.at(at).covariates, reliance[at])
        for departures in self._departures(rows, group):
            yield from departures.errors(rows, reliance)

    def write(self) -> Saved:
        groups = {
            "regression": [each and each.write() for each in self.own],
            "random_slopes": Lists.of(self.slopes),
            "effects_status": self.status,
        }
        return Saved(groups, self.shared and self.shared.write())

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Effects":
        own = [each and Regression.read(each) for each in saved.groups["regression"]]
        lists = saved.groups["random_slopes"]
        table = lists.table(2, int(lists.lengths.max(initial=0)) // 2)
        return Effects(
            saved.shared and Regression.read(saved.shared),
            own,
            table,
            list(saved.groups["effects_status"]),
        )


def _status(regression: Regression | None) -> str:
    if regression is None:
        return "fallback: linear algebra failed"
    return "ok" if regression.converged else "not converged: covariates"


def _group_slopes(family: BorrowingFamily, rows: Rows, common: Regression | None) -> Floats:
    if not (common and common.slope_variances.any()):
        return np.empty((rows.n_groups, 2, 0))
    if not len(rows):
        variance = group_prior_variances(common)
        return np.tile([0 * variance, variance], (rows.n_groups, 1, 1))
    rows = with_predictors(rows, 0 * rows.group, {0: common})
    return fit_group_slopes(common, Sample.of(family, rows, True).stack([0]))[0]


def _without_the_time(rows: Rows) -> Rows:
    """A covariate that is the time itself is blanked: the time stage has its trend and seasons."""
    if rows.when is None or not len(rows):
        return rows
    time = rows.when.instant if rows.when.local is None else rows.when.local

    def is_the_time(covariate: Covariate) -> bool:
        if isinstance(covariate, Levels):
            return False
        values = covariate.days if isinstance(covariate, Days) else covariate
        return any(
            np.allclose(values * scale, time, rtol=_DAYS_ERROR, atol=0) for scale in (1, DAY)
        )

    blank = np.full(len(rows), np.nan)
    return replace(rows, covariates=tuple(blank if is_the_time(x) else x for x in rows.covariates))
