"""The row-by-row Stein correction that models saved in formats 2 to 4 may hold. No fit makes one.

It maps a row's estimate to another. The map is linear between a few knots around the row's prior
mean. Its change at the knots is a sum of three modes, whose amounts are linear in the covariates'
features. Every constant here is part of those formats.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Mask, pick, spans
from polars_neb._core.codec import decode
from polars_neb._core.constants import WIDE_ROWS_AT_A_TIME
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import ByGroup, Kind, LastStep, Plan, Rows, Saved, Stage, find
from polars_neb._stages.covariates.regression import products
from polars_neb._stages.covariates.stage import Effects
from polars_neb._stages.covariates.terms import Term
from polars_neb._stages.prior.by_row import seen_at_baseline

# In standard deviations of the uncorrected estimate, on the link scale.
_KNOTS = np.array([-2.6, -1.5, -0.7, 0.0, 0.7, 1.5, 2.4, 3.6])
_BOUNDED_KNOTS = 2.4 * np.tanh(_KNOTS / 2.2)
# Knots by what a correction can change: the prior's centre, its spread and its skew.
_MODES = np.column_stack([_BOUNDED_KNOTS**0, _BOUNDED_KNOTS, (_BOUNDED_KNOTS**2 - 0.8) / 1.1])
# A correction leaves at least this share of an estimate's distance from each end of the range.
_MARGIN = 0.2
_LEAST_VARIANCE = 1e-12
# Fewer expected events say nothing.
_LEAST_EXPECTED = 1e-20
# A numeric covariate's features are these cosines. In a pair it has only the first few.
_WAVES = np.arange(1, 5)
_AMPLITUDES = 1.3 / _WAVES**1.5
_WAVES_IN_A_PAIR = 2


class Correction(NamedTuple):
    #: Roughly the prior's variance on the link scale, before a row's own spread.
    variance: float
    #: Each is no axis, one, or a pair.
    blocks: list[list[int]]
    #: For each block, its features by modes.
    weights: list[Floats]

    def apply(
        self, family: BorrowingFamily, axes: list[Term], rows: Rows, estimate: Floats, mean: Floats
    ) -> Floats:
        count, size = seen_at_baseline(family, rows)
        variance: Floats | float = self.variance
        if rows.predictor:
            size = family.moved(count, size, rows.predictor.shift, rows.predictor.base)[1]
            variance = variance + rows.predictor.spread
        mean = family.shifted(mean, np.zeros(1))  # a probability is kept short of 1

        amounts = np.zeros((len(rows), _MODES.shape[1]))
        for block, weights in zip(self.blocks, self.weights, strict=True):
            amounts += _features([axes[each] for each in block], rows) @ weights
        # With no evidence, only a change in the prior's centre can show.
        amounts[size * mean <= _LEAST_EXPECTED, 1:] = 0

        knots, scale = _knots(family, mean, family.concentration_at(mean, variance), size)
        highest = 1 - _MARGIN * (1 - knots) if family.sizing.caps_count else knots / _MARGIN
        moved = np.clip(knots + scale * (amounts @ _MODES.T), _MARGIN * knots, highest)
        changes = np.maximum.accumulate(moved, axis=1) - knots
        start = family.to_mean(estimate)
        corrected = family.from_mean(start + _interpolated(family, start, knots, changes))
        # Without covariates there is nothing to correct where there is no evidence.
        return np.where(np.isfinite(corrected) & ((size > 0) | bool(axes)), corrected, estimate)


def _features(axes: list[Term], rows: Rows) -> Floats:
    """Rows by the features of one block."""
    factors = []
    for axis in axes:
        values = axis.values(rows.covariates)
        if not axis.is_curve:
            factors.append(axis.shapes(values))
            continue
        position = axis.positions(values)[:, None]
        waves = np.nan_to_num(np.cos(np.pi * position * _WAVES) * _AMPLITUDES)
        is_paired = len(axes) == 2
        factors.append(
            waves[:, :_WAVES_IN_A_PAIR] if is_paired else np.hstack([waves, np.isnan(position)])
        )
    if len(factors) == 2:
        return products(*factors)
    return factors[0] if factors else np.ones((len(rows), 1))


def _knots(
    family: BorrowingFamily, mean: Floats, concentration: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """Rows by knots: the uncorrected estimates there, and the size of a unit of correction."""
    location = family.location(mean)
    variance = 1 / family.curvature(location, concentration)  # on the link scale
    prior_share = 1 / family.inflation(size - family.variance_quadratic, mean, concentration)
    spread = np.sqrt(np.log1p(variance * (1 - prior_share)) + _LEAST_VARIANCE)
    knots = family.inverse_link(location[:, None] + spread[:, None] * _KNOTS)
    scale = prior_share * np.sqrt(np.log1p(variance) * family.variance_function(mean))
    return knots, scale[:, None] * np.sqrt(family.variance_function(knots))


def _interpolated(
    family: BorrowingFamily, estimate: Floats, knots: Floats, changes: Floats
) -> Floats:
    """The change at each estimate. It falls to zero at the ends of the range."""
    left = np.clip((estimate[:, None] > knots).sum(axis=1) - 1, 0, len(_KNOTS) - 2)
    low, high = pick(knots, left), pick(knots, left + 1)
    along = np.clip((estimate - low) / (high - low + TINY), 0, 1)
    taper = np.minimum(estimate / low, 1)
    if family.sizing.caps_count:
        taper *= np.minimum((1 - estimate) / (1 - high), 1)
    return np.asarray(taper * ((1 - along) * pick(changes, left) + along * pick(changes, left + 1)))


@dataclass(frozen=True)
class Corrections(ByGroup[Correction], LastStep):
    NAME: ClassVar[str] = "corrections"
    COLUMNS: ClassVar[dict[str, Kind]] = {"correction": "json", "correction_status": "text"}

    #: By group: None where none was looked for.
    status: list[str | None]

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return find(Corrections, plan.shared) is not None

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "Corrections":
        """Nothing is learned: groups that join a pooled model share its correction."""
        saved = find(Corrections, plan.shared)
        assert saved
        status = saved.status[0] if saved.status else None
        return Corrections(saved.shared, [None] * rows.n_groups, [status] * rows.n_groups)

    def complaints(self) -> list[str | None]:
        return self.status

    def mapped(
        self, family: BorrowingFamily, earlier: Sequence[Stage], rows: Rows, estimates: Floats
    ) -> Floats:
        effects = find(Effects, earlier)
        estimate, mean = estimates
        corrected: Floats = estimate.copy()
        for correction, scope in self.scopes(rows):
            group = rows.group[scope[0]]
            regression = effects.of(group) if effects else None
            axes = regression.axes if regression else []
            for span in spans(len(scope), WIDE_ROWS_AT_A_TIME):
                at = scope[span]
                corrected[at] = correction.apply(family, axes, rows.at(at), estimate[at], mean[at])
        return corrected

    @property
    def groups(self) -> Mask:
        was_tried = np.array([note is not None for note in self.status], dtype=bool)
        return np.asarray(was_tried | (self.number >= 0))

    @property
    def changes_any(self) -> bool:
        return bool((self.number >= 0).any())

    def write(self) -> Saved:
        groups = {
            "correction": [each and each._asdict() for each in self.own],
            "correction_status": self.status,
        }
        return Saved(groups, self.shared and self.shared._asdict())

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Corrections":
        own = [_read(each) for each in saved.groups["correction"]]
        return Corrections(_read(saved.shared), own, list(saved.groups["correction_status"]))


def _read(saved: dict[str, Any] | None) -> Correction | None:
    return decode(Correction, saved) if saved else None
