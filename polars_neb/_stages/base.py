"""What every stage has to do with: the rows that it is handed, its protocol, and its saved form."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    distinct_numbers,
    offsets_of,
    order_by,
    runs,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._mixtures.histograms import Histograms

# --------------------------------------------------------------------------------------------------
# The one record that passes through the stages. Each adds its part, and changes no other.
#
#     link(a row's rate) = link(its unit's rate at baseline) + its linear predictor + what time adds
#
# Priors are fitted at baseline, where covariates and time add nothing. Arrays have an entry per row
# unless they say otherwise. Rates and sizes are in the user's units.

# Far less than any effect, so that rounding decides no tie between two rows.
_TIE_BREAK = 1e-6


class Levels(NamedTuple):
    """A text covariate: each row's place among the names."""

    code: Ints
    names: Sequence[str | None]
    #: Whether it is one of several keys, which the user did not list as a covariate.
    is_key: bool = False

    def among(self, places: Mapping[str | None, int]) -> Ints:
        """Each row's place in another list of names, or -1."""
        codes = np.flatnonzero(np.bincount(self.code))
        found = np.full(len(self.names), -1)
        found[codes] = [places.get(self.names[code], -1) for code in codes.tolist()]
        return found[self.code]


class Days(NamedTuple):
    """A date covariate, in days on the local clock."""

    days: Floats


class Times(NamedTuple):
    """Numbers as they were given, and dates and durations in whole microseconds."""

    instant: Floats
    #: For dates: the same on the local clock.
    local: Floats | None = None

    def at(self, index: Any) -> "Times":
        instant = self.instant[index]
        if self.local is None or self.local is self.instant:
            return Times(instant, None if self.local is None else instant)
        return Times(instant, self.local[index])


#: Numbers have NaN for none.
Covariate: TypeAlias = Floats | Levels | Days
#: Which counts inform a row's answer. "filtered": its own too. "held out": with time, only
#: the earlier rows'. "forecast": only a model's memory.
Conditioning: TypeAlias = Literal["filtered", "held out", "forecast"]


class Effective(NamedTuple):
    """One count and size at baseline, which say as much of a rate as any number of rows do."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats

    def at(self, index: Ints | Mask) -> "Effective":
        return Effective(self.count[index], self.size[index])


class Predictor(NamedTuple):
    """What covariates do to a row's prior, on the link scale."""

    #: The usual rate at baseline.
    base: Floats
    #: The linear predictor, which moves the whole prior.
    shift: Floats
    #: Moves the prior's mean by favouring its higher components.
    tilt: Floats
    #: The variance among units here, beyond the prior's own.
    spread: Floats
    #: The variance of the fitted linear predictor.
    fit_variance: Floats

    @staticmethod
    def from_offset(base: Floats, shift: Floats) -> "Predictor":
        """One that is known exactly."""
        nothing = np.broadcast_to(0.0, len(shift))
        return Predictor(base, shift, nothing, nothing, nothing)


class Given(NamedTuple):
    """The parts of a prior that the user gave."""

    mean: Floats | None = None
    strength: Floats | None = None

    def __bool__(self) -> bool:
        return self.mean is not None or self.strength is not None


_NO_PRIOR = Given()


class FilteredState(NamedTuple):
    """A unit's present rate, for any rate θ at baseline that it may have started from:

    link(rate) = link(weight × θ + (1 - weight) × anchor) + shift + noise of this variance
    """

    weight: Floats
    anchor: Floats
    shift: Floats
    variance: Floats
    #: The overdispersion of a count at this time; the quadratic term is a variance of the link.
    linear: Floats
    quadratic: Floats
    #: The noise is the filter's deviations times this, plus a part that lasts through all the
    #: unit's forecasts.
    path_scale: Floats
    lasting_variance: Floats


class Memory(NamedTuple):
    """What a model remembers, by unit."""

    #: Units by figures; NaN for a unit that is not known.
    state: Floats
    #: What each unit put into the fit of its group's prior.
    fitted: Effective
    #: All the events that it has had, where they are at hand.
    events: Floats | None = None


@dataclass(frozen=True)
class Membership:
    """Which unit each row belongs to. All else is by unit."""

    #: By row, and numbered across groups.
    number: Ints
    #: How many units each stands for in the fit.
    weight: Floats
    memory: Memory | None = None
    #: From the units stage or the time stage: what the unit puts into the fit of its group's prior,
    #: and the figures to remember of it.
    whole: Effective | None = None
    state: Floats | None = None

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def example(self) -> Ints:
        """A row of each unit, or -1 if it has none."""
        example = np.full(len(self), -1)
        example[self.number] = np.arange(len(self.number))
        return example


@dataclass(frozen=True)
class Rows:
    n_groups: int
    group: Ints
    #: Negative in a row with no count.
    count: Floats | Ints
    size: Floats
    #: How many units the row stands for or, with `unit`, how often it is repeated in its unit.
    weight: Floats
    conditioning: Conditioning = "filtered"

    # From the options. Each is absent if its option is.
    covariates: tuple[Covariate, ...] = ()
    membership: Membership | None = None
    #: With covariates: the keys of `unit`, by which slopes may vary.
    unit_keys: tuple[Levels, ...] = ()
    #: With `unit`, if any row's is null.
    has_null_unit: Mask | None = None
    when: Times | None = None
    given: Given = _NO_PRIOR
    #: With `every`: whether the row is only in the table because it has an event.
    truncated: Mask | None = None
    #: From the question, if it has a column of thresholds.
    threshold: Floats | None = None

    # From the stages.
    predictor: Predictor | None = None
    #: What the row may see of its unit's counts, if that is not the whole.
    seen: Effective | None = None
    now: FilteredState | None = None

    @staticmethod
    def from_cells(cells: Histograms) -> "Rows":
        """A row for each distinct count and size, weighted by its units."""
        return Rows(cells.n_groups, cells.group, cells.count, cells.size, cells.units)

    def __len__(self) -> int:
        return len(self.group)

    @property
    def units(self) -> Membership:
        if self.membership is None:
            raise TypeError("these rows have no units")
        return self.membership

    @property
    def unit_numbers(self) -> Ints:
        """Without `unit`, each row is one."""
        return np.arange(len(self)) if self.membership is None else self.units.number

    @property
    def times(self) -> Times:
        if self.when is None:
            raise TypeError("these rows have no times")
        return self.when

    @property
    def informative(self) -> Mask:
        return (self.count >= 0) & (self.size > 0) & (self.weight > 0)

    @property
    def fitted(self) -> Mask:
        """Whether the row has a part in the fit."""
        if self.membership is None:
            return self.informative
        return np.asarray(self.informative & (self.units.weight > 0)[self.units.number])

    @property
    def full_weight(self) -> Floats:
        """How often each row counts in a fit."""
        if self.membership is None:
            return self.weight
        return self.weight * self.units.weight[self.units.number]

    def with_units(self, **changes: Any) -> "Rows":
        return replace(self, membership=replace(self.units, **changes))

    def at(self, rows: Ints | Mask | slice) -> "Rows":
        """Some rows. Their units keep their numbers."""
        parts = {each.name: _take(getattr(self, each.name), rows) for each in fields(self)}
        some = Rows(**parts)
        return some if self.membership is None else some.with_units(number=self.units.number[rows])

    def renumbered(self) -> tuple[Ints, "Rows"]:
        """The units that have any of these rows, and the rows with only those."""
        kept, number = distinct_numbers(self.units.number)
        by_unit = (each.name for each in fields(Membership) if each.name != "number")
        return kept, self.with_units(
            number=number, **{name: _take(getattr(self.units, name), kept) for name in by_unit}
        )

    def take_units(self, rows: Ints | Mask) -> "Rows":
        """Some rows, with only their own units, if rows have units."""
        some = self.at(rows)
        return some if self.membership is None else some.renumbered()[1]

    def pick_unit_rows(self, example: Ints | None = None) -> "Rows":
        """A row for each unit, with the unit's weight."""
        if self.membership is None:
            return self
        each = self.at(self.units.example if example is None else example)
        return replace(each, weight=self.units.weight)

    def pick_typical_rows(self) -> "Rows":
        """`pick_unit_rows`. Where a unit's rows differ, its content decides which stands for it."""
        return self.pick_unit_rows(None if self.steady_covariates.all() else self.typical_rows())

    def group_averages(self, values: Floats) -> Floats:
        """Over the rows that inform a fit; NaN for a group with none."""
        weight = self.weight * self.informative
        total = sums_by(self.group, weight * values, self.n_groups)
        return total / sums_by(self.group, weight, self.n_groups)

    def usual_rates(self, family: BorrowingFamily) -> Floats:
        """What the linear predictor alone says of each row's rate."""
        assert self.predictor
        return family.shifted(self.predictor.base, self.predictor.shift)

    def batches(self, scope_of_group: Ints | None = None) -> list[Ints]:
        """The rows, in batches of whole units. A batch keeps to one scope."""
        units = self.units
        lengths = np.bincount(units.number, minlength=len(units))
        scope = 0 * lengths if scope_of_group is None else scope_of_group[self.group[units.example]]
        by_scope = np.argsort(scope, kind="stable")
        starts = offsets_of(lengths[by_scope])
        first_place = np.empty(len(units), dtype=np.int64)
        first_place[by_scope] = starts[:-1]
        order = order_by(units.number, first_place)
        is_edge = (np.diff(scope[by_scope]) != 0) | (np.diff(starts[:-1] // ROWS_AT_A_TIME) != 0)
        edges = [0, *starts[1:-1][is_edge].tolist(), len(self)]
        return [order[start:stop] for start, stop in pairwise(edges) if stop > start]

    def typical_rows(self) -> Ints:
        """Each unit's row nearest its usual linear predictor; with `time`, among its last."""
        number = self.units.number
        n_units = len(self.units)
        near = np.arange(len(self))
        if self.when is not None:
            last = np.full(n_units, -np.inf)
            np.maximum.at(last, number, self.when.instant)
            near = np.flatnonzero(self.when.instant == last[number])
        if self.predictor:
            effect = self.predictor.shift + self.predictor.tilt
            mass = self.size * self.weight + TINY
            usual = sums_by(number, effect * mass) / (sums_by(number, mass) + TINY)
            distance = np.abs(effect - usual[number] - _TIE_BREAK)[near]
            nearest = np.full(n_units, np.inf)
            np.minimum.at(nearest, number[near], distance)
            near = near[distance == nearest[number[near]]]
        example = self.units.example.copy()
        example[number[near]] = near
        return example

    def is_steady(self, values: Floats | Ints) -> Mask:
        """Whether each row has the value of its unit's example."""
        if self.membership is None:
            return np.ones(len(self), dtype=bool)
        usual = values[self.units.example][self.units.number]
        return np.asarray((values == usual) | (np.isnan(values) & np.isnan(usual)))

    @property
    def steady_covariates(self) -> Mask:
        steady = np.ones(len(self), dtype=bool)
        for each in self.covariates:
            if not (isinstance(each, Levels) and each.is_key):
                steady &= self.is_steady(each[0] if isinstance(each, tuple) else each)
        for part in self.given:
            steady &= True if part is None else self.is_steady(part)
        return steady

    @property
    def has_given_covariates(self) -> bool:
        return any(not (isinstance(each, Levels) and each.is_key) for each in self.covariates)

    def at_baseline(self, family: BorrowingFamily) -> Effective:
        """Each row's count and size without its linear predictor; zeros if it has no count."""
        count = np.maximum(self.count, 0.0)
        size = self.size * (self.count >= 0)
        if self.predictor:
            base, shift = self.predictor.base, self.predictor.shift
            count, size = family.moved(count, size, -shift, family.shifted(base, shift))
        return Effective(count, size)


def _take(part: Any, index: Ints | Mask | slice) -> Any:
    if isinstance(part, np.ndarray):
        return part[index]
    if isinstance(part, Levels):
        return part._replace(code=part.code[index])
    if isinstance(part, Times):
        return part.at(index)
    if isinstance(part, tuple):
        parts = [_take(each, index) for each in part]
        return type(part)(*parts) if hasattr(part, "_fields") else tuple(parts)
    return part


# --------------------------------------------------------------------------------------------------
# The form in which a stage hands over its state. docs/model-format.md names every field.

#: A column's kind. "json" is anything that JSON can hold, or None.
Kind: TypeAlias = Literal["number", "text", "json", "numbers"]


class Lists(NamedTuple):
    """A list of numbers for each group, end to end."""

    lengths: Ints
    values: Floats

    @staticmethod
    def of(table: Floats) -> "Lists":
        width = int(np.prod(table.shape[1:]))
        return Lists(np.full(len(table), width), table.ravel())

    def table(self, *shape: int) -> Floats:
        return self.values.reshape(len(self.lengths), *shape)


class Saved(NamedTuple):
    #: Columns with an entry per group.
    groups: dict[str, Any]
    #: What pooled groups share, for JSON.
    shared: Any = None


def floats(values: Any) -> Floats:
    return np.asarray(values, dtype=np.float64)


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist(), separators=(",", ":"))


# --------------------------------------------------------------------------------------------------
# A normal error that rows share on the link scale: the one account for `total` and `sample`.
#
#     a row's deviation = loading × (its owner's error - the mean of all owners' errors)
#
# Owners' errors are independent. They are units, groups, or the levels of a covariate. Effects are
# measured from their mean, which weighs each by its precision. With t the variance of that mean,
#
#     covariance of owners l and m = variance(l) × [l = m] - t


class SharedError(NamedTuple):
    #: The rows that have it. The next three have an entry for each.
    at: Ints
    owner: Ints
    loading: Floats
    #: That of the row's owner.
    variance: Floats | float = 1.0
    #: t, or 0 if errors are not measured from their mean.
    mean_variance: float = 0.0

    @property
    def row_variances(self) -> Floats:
        return self.loading**2 * (self.variance - self.mean_variance)

    def add_variances_of_sums(self, total: Floats, key: Ints, weight: Floats) -> None:
        """Add to each key's total the variance of Σ weight × deviation, over its rows."""
        keys, key = distinct_numbers(key[self.at])
        weight = weight[self.at] * self.loading
        pairs, pair = distinct_numbers(self.owner.astype(np.int64) * len(keys) + key)
        of_owners = sums_by(pair, weight * np.sqrt(self.variance)) ** 2
        of_mean = self.mean_variance * sums_by(key, weight) ** 2
        total[keys] += np.maximum(sums_by(pairs % len(keys), of_owners) - of_mean, 0)

    def draw(self, n_draws: int, generator: np.random.Generator) -> Floats:
        """Its rows by draws."""
        owners, place = distinct_numbers(self.owner)
        variance = np.empty(len(owners))
        variance[place] = self.variance
        errors = np.sqrt(variance)[:, None] * generator.standard_normal((len(owners), n_draws))
        if self.mean_variance:
            share = self.mean_variance / variance
            of_absent_owners = np.sqrt(self.mean_variance * max(1 - share.sum(), 0))
            errors -= share @ errors + of_absent_owners * generator.standard_normal(n_draws)
        return np.asarray(self.loading[:, None] * errors[place])


# --------------------------------------------------------------------------------------------------
# The one protocol of the stages.
#
#     link(a row's rate) = its effects + what units share at that time + its unit's own state
#
# A model is a list of stages. Each is fitted to the rows as the earlier ones left them, and hands
# on its own part: an offset, a variance, or an effective count and size. The last is the prior.

#: What a prior is for. The later ones are wider, by what the data leave unknown about it.
Use: TypeAlias = Literal["estimates", "risks", "intervals"]
Learned = TypeVar("Learned")
SomeStage = TypeVar("SomeStage", bound="Stage")


@dataclass(frozen=True)
class Plan:
    """All that a fit is told, besides its rows."""

    spec: RuleSpec
    pool: bool
    #: Makes histograms from groups, counts, sizes and units, and the number of groups.
    count_cells: Callable[[Ints, Floats, Floats, Floats, int], Histograms]
    #: What the priors are for, beyond estimates.
    uses: Sequence[Use] = ()
    #: Whether units will be left out of their groups.
    leaves_out: bool = False
    #: With `pool`: stages that have already learned what groups share.
    shared: Sequence["Stage"] = ()
    #: The stages that were fitted to these rows before this one.
    earlier: Sequence["Stage"] = ()
    on_progress: Callable[[int], object] = lambda groups: None
    #: Whether each row's filtered state is kept, which saves filtering again to answer it.
    by_row: bool = False

    @property
    def family(self) -> BorrowingFamily:
        return self.spec.family.borrowing


class Dispersion(NamedTuple):
    """By row: a count's variance is its family's, inflated by these two terms, φ₁ and φ₂."""

    linear: Floats
    quadratic: Floats


class Stage(ABC):
    """A stage overrides what it has a part in. The defaults add nothing."""

    #: Its name in a model file, and its columns there.
    NAME: ClassVar[str]
    COLUMNS: ClassVar[dict[str, Kind]]

    @staticmethod
    @abstractmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        """Whether its option was given."""

    @staticmethod
    @abstractmethod
    def fit(plan: Plan, rows: Rows) -> "Stage":
        """What pooled groups share is taken from `plan.shared`, if that has it."""

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        """The rows with its part. Without `by_row`, a stage may add only the units' parts."""
        return rows

    def update(self, family: BorrowingFamily, rows: Rows) -> tuple["Stage", Rows]:
        """The stage after new rows of remembered units, and the rows with its part."""
        return self, self.apply(family, rows)

    @abstractmethod
    def write(self) -> Saved: ...

    @staticmethod
    @abstractmethod
    def read(saved: Saved, spec: RuleSpec) -> "Stage": ...

    def complaints(self) -> Sequence[Any] | None:
        """By group: "ok" or None, or else what went wrong in its fit."""
        return None

    def excess(self) -> Floats | None:
        """By group: a usual count's variance about its unit's rate, over its family's, less 1."""
        return None

    # What the posterior asks, of rows that have been through every stage.

    def row_dispersion(
        self, family: BorrowingFamily, rows: Rows, rate: Floats
    ) -> Dispersion | None:
        return None

    def common_shift(self, rows: Rows) -> Floats | float:
        """What it adds to the link of a unit that has no rows."""
        return 0.0

    def errors(
        self, rows: Rows, group: Ints, reliance: Floats
    ) -> Iterator[tuple[SharedError, bool]]:
        """The errors of its fit that units share, and whether each varies within units.

        `reliance` is the share of a row's posterior mean that its prior supplies.
        """
        return iter(())

    def variances_of_sums(self, rows: Rows, key: Ints, weight: Floats, n_keys: int) -> Floats:
        """By key: the variance of its deviations of the rows' links, weighted and added up.

        It has two rows: what units have of their own, and what they share.
        """
        return np.zeros((2, n_keys))

    def deviations(
        self, rows: Rows, n_draws: int, generator: np.random.Generator
    ) -> tuple[Floats | float, Floats | float]:
        """Rows by draws of those deviations, and each row's variance."""
        return 0.0, 0.0


@dataclass(frozen=True)
class ByGroup(Generic[Learned]):
    """What a stage learned: once for all groups with `pool`, and otherwise once for each."""

    #: None without `pool`, or if there was nothing to learn from.
    shared: Learned | None
    #: By group: None with `pool`, or if the group had nothing to learn from.
    own: list[Learned | None]

    def of(self, group: int) -> Learned | None:
        return self.own[group] or self.shared

    @cached_property
    def number(self) -> Ints:
        """By group: 0 if it uses what is shared, another number if its own, or else -1."""
        has_own = np.array([each is not None for each in self.own], dtype=bool)
        return np.where(has_own, np.arange(len(self.own)) + 1, 0 if self.shared else -1)

    def scopes(self, rows: Rows) -> Iterator[tuple[Learned, Ints]]:
        """Each thing that was learned, and the rows that it serves."""
        for at in runs(self.number[rows.group]):
            learned = self.of(rows.group[at[0]])
            assert learned
            yield learned, at


class LastStep(Stage):
    """Maps finished estimates to others. No fit makes one, but an old file may hold one."""

    @property
    @abstractmethod
    def groups(self) -> Mask:
        """By group: whether it was tried there."""

    @property
    @abstractmethod
    def changes_any(self) -> bool: ...

    @abstractmethod
    def mapped(
        self, family: BorrowingFamily, earlier: Sequence[Stage], rows: Rows, estimates: Floats
    ) -> Floats:
        """`estimates` has two rows: the estimates, and the mean rate of each row's prior."""


def find(kind: type[SomeStage], stages: Sequence[Stage]) -> SomeStage | None:
    return next((stage for stage in stages if isinstance(stage, kind)), None)
