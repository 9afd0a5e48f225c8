"""Overdispersion by the method of moments, from the scatter of rows within their units.

A row's variance is its family's times

    inflation = 1 + φ₁ × t₁ + φ₂ × t₂

For the Poisson t₁ = 1 and t₂ is the expected count, so these are the NB1 and NB2 terms. For the
binomial t₁ = (n - 1) / n and t₂ = n - 1, in n trials. Moments assume no shape, so goods sold in
packs, clumps of events and good days are all alike here. Counts that are steadier than their
family, such as star ratings, have a negative φ₁.

Shapes: arrays are by unit, or by group where the names say so.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    as_floats,
    broadcast,
    count_pairs,
    sums_by,
)
from polars_neb._families.base import BorrowingFamily
from polars_neb._families.likelihoods import inflation_of, working_estimates
from polars_neb._stages.base import Rows

# --------------------------------------------------------------------------------------------------
# The working prior: one gamma or beta by moments, for the stages that come before the real one.

# A unit this far above the usual log rate is left out.
_FAR_ABOVE = 3.5
# On the link scale.
_LEAST_VARIANCE = 1e-9
_MOST_VARIANCE = 3.0
_SWEEPS = 3
# For a group with no data: a rate that either family allows, and a wide spread.
_UNKNOWN_MEAN = 0.5
_UNKNOWN_VARIANCE = 1.0


def working_prior(
    family: BorrowingFamily, count: Floats, size: Floats, units: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """Each group's mean rate and link variance, by weighted moments, as in Bühlmann-Straub:

    E[(count - size × mean)² / information - 1] = variance × information
    """

    def total(values: Floats) -> Floats:
        return sums_by(group, values * units, n_groups)

    units = units * (size > 0)
    count = np.where(size > 0, count, 0)
    size = np.where(size > 0, size, 1)

    weight = has_events = as_floats(count > 0)
    log_rate = np.log(count / size + (1 - has_events))
    for _ in range(_SWEEPS):
        usual_log_rate = total(weight * log_rate) / total(weight)
        weight = has_events * (log_rate < usual_log_rate[group] + _FAR_ABOVE)
    weight = is_usual = np.maximum(weight, 1 - has_events)

    for _ in range(_SWEEPS):
        mean = family.inverse_link(family.link(total(weight * count), total(weight * size)))
        information = size * family.variance_function(mean[group])
        excess = (count - size * mean[group]) ** 2 / information - 1
        precision = weight**2 * information
        slope = total(precision * information)
        # At least a standard error, which keeps the prior from a point.
        variance = np.maximum(total(precision * excess), np.sqrt(slope) + TINY) / slope
        variance = np.clip(variance, _LEAST_VARIANCE, _MOST_VARIANCE)
        weight = is_usual / (1 + variance[group] * information)
    known = np.isfinite(mean * variance)
    return np.where(known, mean, _UNKNOWN_MEAN), np.where(known, variance, _UNKNOWN_VARIANCE)


def working_posterior(
    family: BorrowingFamily, mean: Floats, variance: Floats, count: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """Each unit's posterior mean rate, and the size behind it. See `working_estimate`."""
    columns = broadcast(mean, variance, count, size)
    rate, strength = working_estimates(family.sizing.caps_count, *columns)
    return rate, strength


# --------------------------------------------------------------------------------------------------
# Units' informative rows at the baseline, with like rows counted together where that is quick.


@dataclass(frozen=True)
class Observations:
    #: By unit: how many units it stands for.
    weight: Floats
    unit: Ints
    count: Floats
    size: Floats
    #: The size as the user gave it.
    given_size: Floats
    #: How many rows each observation stands for.
    rows: Floats

    @staticmethod
    def of(family: BorrowingFamily, rows: Rows) -> "Observations":
        weight = rows.units.weight
        constant = rows.size.strides == rows.weight.strides == (0,)
        if constant and not rows.predictor and len(rows) and rows.size[0] > 0:
            cells = count_pairs(rows.units.number, rows.count, len(weight), 2 * len(rows))
            if cells:
                size = np.full(len(cells[0]), rows.size[0])
                return Observations(weight, cells[0], cells[1], size, size, cells[2])
        informative = rows.informative
        kept = slice(None) if informative.all() else informative
        columns = (*rows.at_baseline(family), rows.size, rows.weight)
        return Observations(
            weight, rows.units.number[kept].astype(np.intp), *(each[kept] for each in columns)
        )

    def sum(self, values: Floats) -> Floats:
        """Add up one value per row within each unit."""
        return sums_by(self.unit, values * self.rows, len(self.weight))

    def only(self, units: Mask) -> "Observations":
        if units.all():
            return self
        kept = np.flatnonzero(units[self.unit])
        number = np.cumsum(units) - 1
        columns = (each[kept] for each in (self.count, self.size, self.given_size, self.rows))
        return Observations(self.weight[units], number[self.unit[kept]], *columns)


# --------------------------------------------------------------------------------------------------
# Overdispersion by the method of moments, from the scatter of rows within their units.

_SCORING_STEPS = 6
# From an overdispersed start, no one large and steady unit can hold the search at zero.
_START_LINEAR = 1.0
_START_QUADRATIC = 0.1
#: Larger counts have lost the digits of their residuals.
LARGEST_COUNT = 1e13
# From about this many events, a unit's weight is judged at no less than half its raw rate. One far
# above the working prior would otherwise decide the fit.
_MANY_EVENTS = 50
# Below this share of its diagonal's product, a determinant cannot tell the two terms apart.
_COLLINEAR = 1e-3
# A residual is an outlier beyond this many standard deviations, plus as many clumps of events.
_OUTLIER = 4
# Fewer degrees of freedom, and a smaller term, are what rounding leaves of none.
_LEAST_DEGREES = 1e-6
_LEAST_TERM = 1e-9
# However steady they are, no row is worth more than ten of its family's.
_LEAST_INFLATION = 0.1


class Overdispersion(NamedTuple):
    """An entry per group, or per unit or row of one."""

    #: φ₁ and φ₂.
    linear: Floats
    quadratic: Floats
    #: A usual row's inflation, less 1.
    excess: Floats
    #: A working prior for units' rates: its mean, and its variance on the link scale.
    mean: Floats
    variance: Floats

    def at(self, index: Ints | slice) -> "Overdispersion":
        return Overdispersion(*(values[index] for values in self))

    def inflation(self, family: BorrowingFamily, size: Floats, expected: Floats) -> Floats:
        """`size` is as the user gave it."""
        found = inflation_of(family.sizing.caps_count, size, expected, self.linear, self.quadratic)
        return np.maximum(found, _LEAST_INFLATION)

    def level(self, family: BorrowingFamily, count: Floats, size: Floats) -> tuple[Floats, Floats]:
        """A unit's posterior mean rate under the working prior, and the size behind it."""
        return working_posterior(family, self.mean, self.variance, count, size)


def outlier_bound(variance: Floats, inflation: Floats) -> Floats:
    """How far from its mean a count is winsorised. `variance` is its family's."""
    return np.asarray(_OUTLIER * (np.sqrt(variance * inflation) + inflation))


class _Scatter(NamedTuple):
    """Each unit's totals, and its moment equation: E[excess] = φ₁ × terms[0] + φ₂ × terms[1]."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    rows: Floats
    #: The sum of squares about the unit's raw rate, less what the family explains.
    excess: Floats
    terms: Floats
    #: An unbiased estimate of the variance function at the unit's rate.
    unit_variance: Floats
    #: Whether the unit can show any overdispersion.
    useful: Mask


def _scatter(family: BorrowingFamily, observations: Observations) -> _Scatter:
    """For rows of counts y and sizes s, about the raw rate r:  Σ (y - s r)² / s."""
    unit = observations.unit
    count = observations.sum(observations.count)
    size = observations.sum(observations.size)
    rows = observations.sum(np.ones(1))
    raw = count / size
    residual = observations.count - observations.size * raw[unit]
    squares = observations.sum(residual**2 / (observations.size + TINY))

    # Products of different rows estimate the squared rate, however each row is dispersed.
    count_products = np.maximum(count**2 - observations.sum(observations.count**2), 0)
    size_products = size**2 - observations.sum(observations.size**2)
    squared_rate = np.where(rows > 1, count_products / (size_products + TINY), 0)
    unit_variance = np.maximum(raw + family.variance_quadratic * squared_rate, 0)

    # One less its leverage is a row's share of the degrees of freedom.
    shares = 1 - observations.size / (size[unit] + TINY)
    terms = family.dispersion_terms(observations.given_size, observations.size)
    linear, quadratic = (observations.sum(shares * term) for term in terms)
    useful = (rows - 1 > _LEAST_DEGREES) & (linear > _LEAST_TERM) & (count < LARGEST_COUNT)
    excess = np.where(useful, squares - (rows - 1) * unit_variance, 0)
    # A Poisson's t₂ holds the rate too, and a binomial's does not.
    with_quadratic = unit_variance if family.sizing.caps_count else squared_rate
    expected = [linear * unit_variance, quadratic * with_quadratic]
    return _Scatter(count, size, rows, excess, np.where(useful, expected, 0), unit_variance, useful)


def fit_overdispersion(
    family: BorrowingFamily, observations: Observations, group: Ints, n_groups: int
) -> Overdispersion:
    """By group. `group` gives each unit's.

    The moment equations are weighted by their precisions, which depend on φ, so they are solved
    several times. The result is then shrunk to 0 unless Pearson's statistic shows an excess, or
    a clear shortfall.
    """
    units = _scatter(family, observations)
    none = np.zeros(n_groups)
    raw = units.count / units.size
    usual_size = units.size / units.rows
    given_size = observations.sum(observations.given_size) / units.rows

    def total(values: Floats) -> Floats:
        return sums_by(group, np.where(units.size > 0, values, 0) * observations.weight, n_groups)

    def prior(inflation: Floats) -> tuple[Floats, Floats]:
        effective = units.count / inflation, units.size / inflation
        return working_prior(family, *effective, observations.weight, group, n_groups)

    # A row that expects no event would have all the weight when it sees one.
    test_weight = np.minimum(usual_size * family.variance_function(raw), 1) * units.useful
    pearson = units.excess / (np.maximum(units.unit_variance, family.variance_function(raw)) + TINY)
    null_variance = 2 * total(test_weight * (units.rows - 1))
    z_score = total(test_weight * pearson) / np.sqrt(null_variance + _LEAST_DEGREES)
    inclusion_weight = inclusion.inclusion_weight(z_score, inclusion.OVERDISPERSION)
    shortfall_weight = inclusion.inclusion_weight(-z_score, inclusion.UNDERDISPERSION)

    inflation = np.ones(len(group))
    steady = Overdispersion(none, none, none, *prior(inflation))
    if not (inclusion_weight.any() or shortfall_weight.any()):
        return steady
    if shortfall_weight.any():
        level = steady.at(group).level(family, units.count, units.size)[0]
        precision = 1 / (family.variance_function(level) + 1 / usual_size)
        linear = total(precision * units.excess) / total(precision * units.terms[0])
        steady = steady._replace(linear=shortfall_weight * np.minimum(np.nan_to_num(linear), 0))
        steadiness = steady.at(group).inflation(family, given_size, usual_size * level)
        steady = Overdispersion(steady.linear, none, none, *prior(steadiness))

    fit = steady._replace(linear=none + _START_LINEAR, quadratic=none + _START_QUADRATIC)
    for _ in range(_SCORING_STEPS if inclusion_weight.any() else 0):
        own = fit.at(group)
        level = own.level(family, units.count / inflation, units.size / inflation)[0]
        level = np.maximum(level, raw * units.count / (units.count + _MANY_EVENTS) / 2)
        inflation = own.inflation(family, given_size, usual_size * level)
        # A sum of squares has a variance of 2 + 1 / events, times its squared mean.
        events = usual_size * family.variance_function(level) / inflation
        precision = 1 / (family.variance_function(level) * inflation * (2 + 1 / events))
        terms = np.array(family.dispersion_terms(given_size, usual_size * level))
        weights = terms / inflation * precision
        equations = [
            [total(weight * term) for term in (*units.terms, units.excess)] for weight in weights
        ]
        linear, quadratic = _solve(np.array(equations))
        mean, variance = np.where(inclusion_weight > 0, prior(inflation), (fit.mean, fit.variance))
        fit = Overdispersion(linear, quadratic, none, mean, variance)

    fit = fit._replace(
        linear=fit.linear * inclusion_weight + steady.linear,
        quadratic=fit.quadratic * inclusion_weight,
    )
    usual_given = total(given_size * units.rows) / total(units.rows)
    usual_at_baseline = total(units.size) / total(units.rows)
    excess = fit.inflation(family, usual_given, usual_at_baseline * fit.mean) - 1
    return fit._replace(excess=np.nan_to_num(excess))


def _solve(equations: Floats) -> Floats:
    """φ ≥ 0 by groups, from a φ₁ + b φ₂ = first and c φ₁ + d φ₂ = second."""
    (a, b, first), (c, d, second) = equations
    determinant = a * d - b * c
    both = np.array([d * first - b * second, a * second - c * first]) / determinant
    alone = np.maximum([first / a, second / d], 0)
    # Where all rows expect as many events, the two terms share the excess.
    phi = np.where(determinant > _COLLINEAR * a * d, both, alone / 2)
    only_linear = alone * [[1], [0]]
    only_quadratic = alone * [[0], [1]]
    phi = np.where(phi[1] < 0, only_linear, np.where(phi[0] < 0, only_quadratic, phi))
    return np.asarray(np.nan_to_num(phi, posinf=0))
