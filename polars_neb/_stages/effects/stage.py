"""The effects stage: learns what covariates do, and hands on each row's linear predictor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.calendar import DAY
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.effects import errors, group_slopes, key_slopes
from polars_neb._stages.effects.fitting import fit_regressions
from polars_neb._stages.effects.predictor import with_predictors
from polars_neb._stages.effects.random_slopes import Departures
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.sample import Sample
from polars_neb._stages.rows import Covariate, Days, Levels, Rows, numbered, runs
from polars_neb._stages.saved import Kind, Lists, Saved
from polars_neb._stages.shared_error import SharedError
from polars_neb._stages.stage import Plan, Stage, find

# Between a time and the same time in days.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Effects(Stage):
    NAME: ClassVar[str] = "effects"
    COLUMNS: ClassVar[dict[str, Kind]] = {
        "regression": "json",
        "random_slopes": "numbers",
        "effects_status": "text",
    }

    #: With `pool`: the one regression that all groups have, if any.
    shared: Regression | None
    #: By group. Without `pool`: its own regression, if any.
    own: list[Regression | None]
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
        rows = _without_the_time(rows if informative.all() else rows.of_whole_units(informative))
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
        tried = {i: each for i, each in enumerate(by_scope) if each and key_slopes.tried_axes(each)}
        if not (tried and rows.unit_keys):
            return self
        if not pool and len(tried) < len(by_scope):
            rows = rows.of_whole_units(np.isin(rows.group, list(tried)))
        found = key_slopes.fit_key_slopes(family, tried, self.apply(family, rows), pool)
        for scope, slopes in found.items():
            by_scope[scope] = replace(tried[scope], key_slopes=slopes)
        return replace(self, shared=by_scope[0]) if pool else replace(self, own=by_scope)

    def _scopes(self, rows: Rows) -> Iterator[tuple[Regression, Ints]]:
        """Each regression, and the rows that it serves."""
        number = self.number[rows.group]
        return ((self._by_number[int(number[at[0]])], at) for at in runs(number))

    def _departures(self, rows: Rows, group: Ints) -> Iterator[Departures]:
        if self.shared and self.shared.slope_variances.any():
            variances, everyone = self.shared.slope_variances, np.arange(len(rows))
            yield Departures(self.shared, variances, self.slopes, 0.0, everyone, rows.group, group)
        if rows.unit_keys and self._has_key_slopes:
            for regression, at in self._scopes(rows):
                for each in regression.key_slopes:
                    yield key_slopes.departures(regression, each, rows, at)

    @cached_property
    def _has_key_slopes(self) -> bool:
        return any(each.key_slopes for each in self._by_number.values())

    @cached_property
    def number(self) -> Ints:
        return numbered(self.shared, self.own)

    def regression(self, group: int) -> Regression | None:
        return self.own[group] or self.shared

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
        for regression, at in self._scopes(rows):
            yield from errors.of_regression(regression, at, rows.at(at).covariates, reliance[at])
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
        variance = group_slopes.prior_variances(common)
        return np.tile([0 * variance, variance], (rows.n_groups, 1, 1))
    rows = with_predictors(rows, 0 * rows.group, {0: common})
    return group_slopes.fit_groups(common, Sample.of(family, rows, True).stack([0]))[0]


def _without_the_time(rows: Rows) -> Rows:
    """A covariate that is the time itself is blanked: the time stage has its trend and seasons."""
    if rows.when is None or not len(rows):
        return rows
    time = rows.when.instant if rows.when.local is None else rows.when.local

    def is_the_time(covariate: Covariate) -> bool:
        if isinstance(covariate, Levels):
            return False
        values = covariate.days if isinstance(covariate, Days) else covariate
        return any(np.allclose(values * scale, time, rtol=_ROUNDING, atol=0) for scale in (1, DAY))

    blank = np.full(len(rows), np.nan)
    return replace(rows, covariates=tuple(blank if is_the_time(x) else x for x in rows.covariates))
