"""Quasi-likelihood scores for rows' linear predictors, when each unit has a random level.

For a unit with count y, size s and predicted rate m, V the variance function, and an inflation
that its random level causes:

    score = (y - s m) / inflation,  information = s V(m) / inflation

Residuals are winsorised. A unit's several rows are also compared with each other, with no such
inflation.

Shapes: `location` and the scores are by row, and the variance of units' levels is by fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, as_floats, dot, pick, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.effects.information import Information
from polars_neb._stages.rows import Rows
from polars_neb._stages.units.overdispersion import outlier_bound
from polars_neb._stages.units.working_prior import working_posterior

#: Of units' levels, on the link scale.
LEAST_VARIANCE = 1e-9
_MOST_VARIANCE = 30.0
# A step changes that variance by at most these factors.
_STEP_FACTORS = (0.2, 4)
# The scores' own scatter is used as the information once it is this many times the expected.
_HEAVY_TAILS = 1.5
# For the overall mean, rates are winsorised at this many times the median.
_FAR_ABOVE = 30


class Totals(NamedTuple):
    """By unit. The count is winsorised."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    #: The predicted rate.
    mean: Floats
    weight: Floats
    fit: Ints

    def sum(self, values: Floats | float = 1.0) -> Floats:
        """Weighted, by fit."""
        return sums_by(self.fit, self.weight * values)


@dataclass(frozen=True)
class Stack:
    """Several fits' rows, fit after fit. Each is padded to one length by rows with no weight."""

    family: BorrowingFamily
    rows: Rows
    #: By fit: whether its rows are single trials.
    single_trials: Mask
    #: Fits by rows: where each is in the sample that it was taken from.
    index: Ints

    def __len__(self) -> int:
        return len(self.index)

    @property
    def starts(self) -> Ints:
        return np.arange(0, self.index.size + 1, self.index.shape[1])

    @cached_property
    def fit(self) -> Ints:
        """By row."""
        return np.repeat(np.arange(len(self)), self.index.shape[1])

    @cached_property
    def weight(self) -> Floats:
        return self.rows.full_weight

    def by_fit(self, values: Floats) -> Floats:
        """From rows to fits by rows."""
        return values.reshape(*self.index.shape, *values.shape[1:])

    def total(self, values: Floats) -> Floats:
        """Weighted, by fit."""
        return dot(self.by_fit(self.weight), self.by_fit(values))

    def only(self, fits: Mask) -> "Stack":
        rows = self.rows.of_whole_units(np.flatnonzero(fits[self.fit]))
        return Stack(self.family, rows, self.single_trials[fits], self.index[fits])

    def level(self) -> Floats:
        """By fit: the location of the overall mean, unmoved by a far outlier."""
        rows = self.rows
        has_events = self.by_fit(rows.count * self.weight) > 0
        rates = np.sort(np.where(has_events, self.by_fit(rows.count / rows.size), np.inf), axis=1)
        n = has_events.sum(axis=1)
        median = (pick(rates, (n - 1) // 2) + pick(rates, n // 2)) / 2
        count = np.minimum(rows.count, 1 + _FAR_ABOVE * median[self.fit] * rows.size)
        return self.family.link(self.total(as_floats(count)), self.total(rows.size))

    def score(self, location: Floats, variance: Floats) -> tuple[Information, Floats, Totals]:
        family = self.family
        rows = self.rows
        mean = family.inverse_link(location)
        if rows.membership is None:
            totals = Totals(as_floats(rows.count), rows.size, mean, rows.weight, self.fit)
            between, score, totals = _between(family, totals, variance)
            return Information(between), score, totals

        # Between units, each is one count at its rows' usual location.
        unit = rows.units.number
        expected = rows.weight * rows.size * family.variance_function(mean) + TINY
        centre = sums_by(unit, expected * location) / sums_by(unit, expected)
        offset = location - centre[unit]
        moved = family.moved(as_floats(rows.count), rows.size, -offset, mean)
        count, size = (sums_by(unit, rows.weight * each) for each in moved)
        fit = self.fit[rows.units.example]
        totals = Totals(count, size, family.inverse_link(centre), rows.units.weight, fit)
        between, unit_score, totals = _between(family, totals, variance)

        # Within a unit, rows are compared at the unit's own level.
        level = working_posterior(family, totals.mean, variance[fit], count, size)[0]
        own = family.shifted(level[unit], offset)
        within = self.weight * rows.size * family.variance_function(own)
        residual = self.weight * (rows.count - rows.size * own)
        share = (within + TINY) / sums_by(unit, within + TINY)[unit]
        score = residual + share * (unit_score - sums_by(unit, residual))[unit]
        return Information(share * between[unit], within, share, unit), score, totals


def _between(
    family: BorrowingFamily, units: Totals, variance: Floats
) -> tuple[Floats, Floats, Totals]:
    """Each unit's information and score, and its totals with the count winsorised."""
    concentration = family.concentration_at(units.mean, variance[units.fit])
    inflation = family.inflation(units.size, units.mean, concentration)
    expected = units.size * units.mean
    information = units.size * family.variance_function(units.mean)
    reach = outlier_bound(information, inflation)
    residual = np.clip(units.count - expected, -reach, reach)
    winsorised = np.where(np.abs(residual) < reach, units.count, expected + residual)
    weighted = units.weight / inflation
    return information * weighted, residual * weighted, units._replace(count=winsorised)


def spread_score(
    family: BorrowingFamily, units: Totals, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """By unit, as `variance` is: the log likelihood, its score for log variance, reliability."""
    concentration = family.concentration_at(units.mean, variance)
    shapes = family.shapes(family.location(units.mean), concentration)
    logs, _, score = family.likelihood(units.count, units.size, *shapes)
    reliability = 1 - 1 / family.inflation(units.size, units.mean, concentration)
    return logs, -score, reliability


def better_variance(
    family: BorrowingFamily, units: Totals, variance: Floats, effective_df: Floats
) -> Floats:
    """One scoring step toward maximum likelihood, restricted for each fit's `effective_df`."""
    _, score, reliability = spread_score(family, units, variance[units.fit])
    information = np.maximum(units.sum(reliability**2) / 2, units.sum(score**2) / _HEAVY_TAILS)
    total_score = units.sum(score) + effective_df * units.sum(reliability) / units.sum() / 2
    step = np.clip(1 + np.nan_to_num(total_score / (information + TINY)), *_STEP_FACTORS)
    return np.clip(variance * step, LEAST_VARIANCE, _MOST_VARIANCE)
