"""The units stage: learns each group's overdispersion, and hands on units' effective counts."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, fingerprint
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.rows import Effective, Rows
from polars_neb._stages.saved import Kind, Lists, Saved, floats
from polars_neb._stages.stage import Dispersion, Plan, Stage, find
from polars_neb._stages.subsampling import every_nth
from polars_neb._stages.units.effective import Sums, effective
from polars_neb._stages.units.observations import Observations
from polars_neb._stages.units.overdispersion import Overdispersion, fit_overdispersion

# The rows that a group's overdispersion is fitted on. A unit counts as at most the second number.
_MOST_ROWS = 100_000
_LONGEST_UNIT = 50


@dataclass(frozen=True)
class Units(Stage):
    NAME: ClassVar[str] = "units"
    COLUMNS: ClassVar[dict[str, Kind]] = {"overdispersion": "numbers"}

    #: By group.
    dispersion: Overdispersion
    #: With `pool`: the one set that all groups have.
    shared: Floats | None

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return rows.membership is not None and rows.when is None

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "Units":
        shared = find(Units, plan.shared)
        if shared and shared.shared is not None:
            return Units._for_all(shared.shared, rows.n_groups)
        return Units.of_rows(plan.family, rows, plan.pool)

    @staticmethod
    def of_rows(family: BorrowingFamily, rows: Rows, pool: bool) -> "Units":
        observations = Observations.of(family, rows)
        scope = rows.group[rows.units.example] * (not pool)
        n_scopes = 1 if pool else rows.n_groups
        chosen = _sample(observations, scope)
        dispersion = fit_overdispersion(family, observations.only(chosen), scope[chosen], n_scopes)
        if pool:
            return Units._for_all(np.ravel(dispersion), rows.n_groups)
        return Units(dispersion, None)

    @staticmethod
    def _for_all(shared: Floats, n_groups: int) -> "Units":
        return Units(Overdispersion(*np.tile(shared, (n_groups, 1)).T), shared)

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        units = rows.units
        by_unit = self.dispersion.at(rows.group[units.example])
        if rows.conditioning == "forecast" and units.memory:
            count, size = effective(family, by_unit, Sums(*np.nan_to_num(units.memory.state.T)))
            seen = Effective(count[units.number], size[units.number])
            return replace(rows.with_units(whole=units.memory.fitted), seen=seen)
        sums = self.sums(family, rows)
        whole = effective(family, by_unit, sums)
        return rows.with_units(whole=whole, state=np.array(sums).T)

    def update(self, family: BorrowingFamily, rows: Rows) -> tuple["Units", Rows]:
        assert rows.units.memory
        state = np.nan_to_num(rows.units.memory.state) + np.array(self.sums(family, rows)).T
        return self, rows.with_units(state=state)

    def excess(self) -> Floats:
        return self.dispersion.excess

    def row_dispersion(self, family: BorrowingFamily, rows: Rows, rate: Floats) -> Dispersion:
        """No count is predicted to be steadier than its family."""
        linear = np.maximum(self.dispersion.linear, 0)
        return Dispersion(linear[rows.group], self.dispersion.quadratic[rows.group])

    def sums(self, family: BorrowingFamily, rows: Rows) -> Sums:
        """By unit."""
        observations = Observations.of(family, rows)
        own = self.of(rows.group[rows.units.example][observations.unit])
        terms = Sums.terms(
            family, own, observations.given_size, observations.count, observations.size
        )
        return Sums(*map(observations.sum, terms))

    def of(self, group: Ints) -> Overdispersion:
        """That of each of these groups, as one entry if all are the same."""
        are_same = self.shared is not None or len(self.dispersion.mean) == 1
        return self.dispersion.at(slice(1) if are_same and len(group) else group)

    def write(self) -> Saved:
        return Saved({"overdispersion": Lists.of(np.transpose(self.dispersion))}, self.shared)

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Units":
        shared = None if saved.shared is None else floats(saved.shared)
        table = saved.groups["overdispersion"].table(len(Overdispersion._fields))
        return Units(Overdispersion(*table.T), shared)


def _sample(observations: Observations, scope: Ints) -> Mask:
    rows = observations.sum(np.ones(1))
    cost = np.minimum(rows, _LONGEST_UNIT)
    if cost.sum() <= _MOST_ROWS:
        return np.ones(len(scope), dtype=bool)
    count = observations.sum(observations.count)
    size = observations.sum(observations.size)
    tie_break = observations.sum(
        fingerprint(observations.count, observations.size / size[observations.unit])
    )
    share_of_size = size / np.bincount(scope, size)[scope]
    return every_nth(scope, cost, [tie_break, share_of_size, count, rows], _MOST_ROWS)
