"""The one record that passes through the stages. Each adds its part, and changes no other.

    link(a row's rate) = link(its unit's rate at baseline) + its linear predictor + what time adds

Priors are fitted at baseline, where covariates and time add nothing. Arrays have an entry per row
unless they say otherwise. Rates and sizes are in the user's units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, offsets_of, sums_by
from polars_neb._core.sorting import order_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures.histograms import Histograms

# The rows in a batch of whole units: few enough that its temporary arrays stay small.
_BATCH_ROWS = 65_536
# Far less than any effect, so that rounding decides no tie between two rows.
_TIE_BREAK = 1e-6
# Numbers that span this many times their count are sorted, and not tallied.
_SPARSE = 8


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
    def of_offset(base: Floats, shift: Floats) -> "Predictor":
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


class Now(NamedTuple):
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
    now: Now | None = None

    @staticmethod
    def of_cells(cells: Histograms) -> "Rows":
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

    def of_whole_units(self, rows: Ints | Mask) -> "Rows":
        """Some rows, with only their own units, if rows have units."""
        some = self.at(rows)
        return some if self.membership is None else some.renumbered()[1]

    def of_units(self, example: Ints | None = None) -> "Rows":
        """A row for each unit, with the unit's weight."""
        if self.membership is None:
            return self
        each = self.at(self.units.example if example is None else example)
        return replace(each, weight=self.units.weight)

    def of_typical_rows(self) -> "Rows":
        """`of_units`. Where a unit's rows differ, its content decides which stands for it."""
        return self.of_units(None if self.steady_covariates.all() else self.typical_rows())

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
        is_edge = (np.diff(scope[by_scope]) != 0) | (np.diff(starts[:-1] // _BATCH_ROWS) != 0)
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


def distinct_numbers(number: Ints) -> tuple[Ints, Ints]:
    """The distinct numbers in order, and each one's place among them."""
    least = number.min() if len(number) else 0
    if number.max(initial=0) - least > _SPARSE * len(number):
        return np.unique(number, return_inverse=True)
    is_used = np.bincount(number - least) > 0
    return np.flatnonzero(is_used) + least, (np.cumsum(is_used) - 1)[number - least]


def runs(number: Ints) -> list[Ints]:
    """The rows of each number in turn, but not those of a negative one."""
    order = np.argsort(number, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
    return [part for part in parts if len(part) and number[part[0]] >= 0]


def numbered(shared: object, own: Sequence[object]) -> Ints:
    """For each group: 0 if it uses what is shared, another number if its own, or else -1."""
    has_own = np.array([each is not None for each in own], dtype=bool)
    return np.where(has_own, np.arange(len(own)) + 1, -1 if shared is None else 0)
