"""The rows that regressions are fitted to, and how they are stacked to be fitted together.

A scope is the rows of one regression: a group or, with `pool`, the whole table.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import log
from typing import TypeVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats, offsets_of, spans, sums_by
from polars_neb._core.threads import in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.effects.formula import Formula
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.rows import Rows
from polars_neb._stages.subsampling import choose_within
from polars_neb._stages.units.stage import Units

_Result = TypeVar("_Result")

# Rows times columns in a stack: enough to hide NumPy's overhead per call.
_STACK_ENTRIES = 600_000
# Scopes are stacked if their lengths are within about this factor, which bounds the padding.
_LIKE_LENGTHS = 1.4


@dataclass(frozen=True)
class Sample:
    """Informative rows, discounted for overdispersion. A unit with steady covariates is one row."""

    family: BorrowingFamily
    rows: Rows
    pool: bool
    #: By scope: whether its rows are single trials, which cannot show how units differ.
    single_trials: np.typing.NDArray[np.bool_]

    @staticmethod
    def of(family: BorrowingFamily, rows: Rows, pool: bool) -> "Sample":
        """Overdispersion is measured about the rows' linear predictors.

        Until rows have those, a large effect within units would be taken for overdispersion, and
        then discounted as such. So none is assumed.
        """
        single_trials = np.zeros(1 if pool else rows.n_groups, dtype=bool)
        if family.sizing.caps_count:
            trials = rows.size
            if rows.membership is not None:
                trials = sums_by(rows.units.number, rows.size * rows.weight)[rows.units.number]
            single_trials = sums_by(rows.group * (not pool), trials > 1, len(single_trials)) == 0
        return Sample(family, _discounted(family, rows, pool), pool, single_trials)

    @cached_property
    def scope(self) -> Ints:
        """By row."""
        return self.rows.group * (not self.pool)

    @cached_property
    def weight(self) -> Floats:
        return self.rows.full_weight

    @cached_property
    def _starts(self) -> Ints:
        return offsets_of(np.bincount(self.scope, minlength=len(self.single_trials)))

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.scope, kind="stable")

    @cached_property
    def lengths(self) -> list[int]:
        """By scope."""
        return list(np.diff(self._starts).tolist())

    def rows_of(self, scope: int) -> Ints:
        return self._order[self._starts[scope] : self._starts[scope + 1]]

    def total(self, values: Floats | float = 1.0) -> Floats:
        """By scope."""
        return sums_by(self.scope, self.weight * values, len(self.single_trials))

    def at_most(self, limits: Mapping[int, int]) -> tuple["Sample", Ints | slice]:
        """With about so many rows of each scope, weighted to stand for all; and which are kept."""
        rows = self.rows
        large = [scope for scope, most in limits.items() if self.lengths[scope] > most]
        if not large:
            return self, slice(None)
        scopes = ((self.rows_of(scope), limits[scope]) for scope in large)
        is_kept, weight = choose_within(self.family, rows, scopes)
        kept = np.flatnonzero(is_kept)
        if rows.membership is None:
            return replace(self, rows=replace(rows.at(kept), weight=weight[kept])), kept
        return replace(self, rows=rows.with_units(weight=weight).of_whole_units(kept)), kept

    def stack(self, scopes: list[int]) -> Stack:
        first = self._starts[scopes][:, None]
        lengths = self._starts[1:][scopes][:, None] - first
        within = np.arange(lengths.max())
        index = self._order[first + np.minimum(within, lengths - 1)]
        is_real = within < lengths
        if self.rows.membership is not None:
            by_unit = np.argsort(self.rows.units.number[index], axis=1, kind="stable")
            index = np.take_along_axis(index, by_unit, axis=1)
            is_real = np.take_along_axis(is_real, by_unit, axis=1)
        rows = self.rows.of_whole_units(index.ravel())
        rows = replace(rows, weight=rows.weight * is_real.ravel())
        return Stack(self.family, rows, self.single_trials[scopes], index)

    def in_stacks(
        self, formulas: Mapping[int, Formula], work: Callable[[list[int], Stack], list[_Result]]
    ) -> dict[int, _Result]:
        """Each scope's result. One whose linear algebra fails has none, and harms no other."""

        def safely(scopes: list[int]) -> dict[int, _Result]:
            try:
                return dict(zip(scopes, work(scopes, self.stack(scopes)), strict=True))
            except np.linalg.LinAlgError:
                half = len(scopes) // 2
                return safely(scopes[:half]) | safely(scopes[half:]) if half else {}

        parts = in_parallel(safely, list(self._stackable(formulas)))
        return {scope: result for part in parts for scope, result in part.items()}

    def _stackable(self, formulas: Mapping[int, Formula]) -> Iterator[list[int]]:
        # Where units have several rows and times, the periods are a factor too.
        has_periods = self.rows.membership is not None and self.rows.when is not None
        kinds: dict[Hashable, list[int]] = defaultdict(list)
        for scope, formula in formulas.items():
            has_factors = has_periods or not all(formula.dense)
            length = int(log(self.lengths[scope], _LIKE_LENGTHS))
            kinds[scope if has_factors else (length, formula.layout)].append(scope)
        for scopes in kinds.values():
            entries = self.lengths[scopes[0]] * formulas[scopes[0]].width
            yield from (scopes[at] for at in spans(len(scopes), _STACK_ENTRIES // entries + 1))


def _discounted(family: BorrowingFamily, rows: Rows, pool: bool) -> Rows:
    rows = replace(rows, count=as_floats(rows.count))
    is_steady = rows.steady_covariates.all()
    if rows.membership is None or not (is_steady or rows.predictor):
        return replace(rows, predictor=None)
    if is_steady:
        rows = replace(rows, predictor=None)
    units = Units.of_rows(family, rows, pool)
    whole = units.apply(family, rows).units.whole
    assert whole
    if is_steady:
        return replace(rows.of_units(), count=whole.count, size=whole.size, membership=None)
    dispersion = units.of(rows.group)
    level = dispersion.level(family, *(each[rows.units.number] for each in whole))[0]
    kept = 1 / dispersion.inflation(family, rows.size, rows.at_baseline(family).size * level)
    return replace(rows, count=rows.count * kept, size=rows.size * kept, predictor=None)
