"""The units stage: each group's overdispersion, and from that each unit's effective count."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, as_floats, fingerprint, rounded
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import (
    Dispersion,
    Effective,
    Kind,
    Lists,
    Plan,
    Rows,
    Saved,
    Stage,
    find,
    floats,
)
from polars_neb._stages.overdispersion import Observations, Overdispersion, fit_overdispersion
from polars_neb._stages.sampling import every_nth

# --------------------------------------------------------------------------------------------------
# A unit's effective count and size, by quasi-likelihood, from a few running sums:
#
#     count = Σ y / inflation,  size = Σ s / inflation
#
# Each row's inflation is first taken at its group's usual rate. The sums then do not depend on the
# unit's own rate, so a row can be added to them. `rescaling` allows for that rate
# afterwards.

# The prior odds that a unit in an overdispersed group is not overdispersed itself.
_STEADY_ODDS = 0.01
# A scatter shows steadiness only in rows that expect about this many clumps of events.
_INFORMATIVE_EVENTS = 5.0
_LARGEST_LOG_ODDS = 50
# Sums are rounded to this many bits.
_BITS = 36


class Sums(NamedTuple):
    rows: Floats
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    #: Of size², and of count² / size, both effective.
    size_squares: Floats
    count_squares: Floats
    #: The size before it was divided by any inflation.
    full_size: Floats

    @staticmethod
    def terms(
        family: BorrowingFamily,
        dispersion: Overdispersion,
        given_size: Floats,
        count: Floats,
        size: Floats,
    ) -> "Sums":
        """What each row adds."""
        weight = 1 / dispersion.inflation(family, given_size, size * dispersion.mean)
        count = count * weight
        kept = size * weight
        return Sums(as_floats(size > 0), count, kept, kept**2, count**2 / (kept + TINY), size)


def rescaling(
    family: BorrowingFamily, dispersion: Overdispersion, sums: Sums
) -> tuple[Floats, Floats]:
    """Further factors on the count and on the size, now that the unit's own rate is seen."""
    size = sums.size + TINY
    # The quadratic term inflates a Poisson unit's variance more, the higher its rate.
    per_rate = dispersion.quadratic * sums.size_squares / size * (1 + family.variance_quadratic)
    further = np.ones_like(size)
    for _ in range(2):
        level, strength = dispersion.level(family, sums.count / further, size / further)
        no_inflation = size / (sums.full_size + TINY)
        further = np.maximum(1 + per_rate * (level - dispersion.mean), no_inflation)

    usual = np.maximum(sums.full_size / size, 1)
    inflation = np.maximum(further * usual, 1)
    overdispersed = _chance_of_overdispersion(family, dispersion, sums, usual, inflation)
    factor = usual / (1 + overdispersed * (inflation - 1))
    # The quadratic term leaves a longer upper tail than such a count has, and so a higher mean.
    quadratic_share = np.minimum(per_rate * level / further, 1)
    skew = overdispersed * quadratic_share / np.maximum(level * strength, 1)
    return factor, factor / (1 + skew)


def _chance_of_overdispersion(
    family: BorrowingFamily,
    dispersion: Overdispersion,
    sums: Sums,
    usual: Floats,
    inflation: Floats,
) -> Floats:
    """From the unit's own Pearson statistic X², which is χ² times 1 or times the inflation:

    log Bayes factor for steadiness = df × log(inflation) / 2 - X² × (1 - 1 / inflation) / 2
    """
    raw = sums.count / (sums.size + TINY)
    unit_variance = family.variance_function(raw)
    pearson = np.maximum(sums.count_squares - sums.count * raw, 0) * usual / (unit_variance + TINY)
    clumps = unit_variance * sums.full_size / np.maximum(sums.rows, 1) / (1 + dispersion.linear)
    df = np.maximum(sums.rows - 1, 0) / (1 + (_INFORMATIVE_EVENTS / (clumps + TINY)) ** 4)
    log_factor = df * np.log(inflation) / 2 - pearson * (1 - 1 / inflation) / 2
    return as_floats(1 / (1 + _STEADY_ODDS * np.exp(np.minimum(log_factor, _LARGEST_LOG_ODDS))))


def effective(family: BorrowingFamily, dispersion: Overdispersion, sums: Sums) -> Effective:
    count, size = sums.count, sums.size
    if (overdispersed := dispersion.excess > 0).any():
        on_count, on_size = np.where(overdispersed, rescaling(family, dispersion, sums), 1)
        count = count * on_count
        size = size * on_size
    # Like units must be equal, in whatever order their rows were added up.
    count, size = (np.where(sums.rows > 1, _rounded(each), each) for each in (count, size))
    return Effective(np.minimum(count, size) if family.sizing.caps_count else count, size)


def _rounded(values: Floats) -> Floats:
    return np.where(values == np.floor(values), values, rounded(values, _BITS))


# --------------------------------------------------------------------------------------------------
# The units stage: learns each group's overdispersion, and hands on units' effective counts.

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
        return Units.from_rows(plan.family, rows, plan.pool)

    @staticmethod
    def from_rows(family: BorrowingFamily, rows: Rows, pool: bool) -> "Units":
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
