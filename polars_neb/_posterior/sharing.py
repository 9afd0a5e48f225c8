"""How the variance of a row's rate divides, on the link scale, by who else shares it.

Under the prior for intervals, a row's posterior holds the errors of its group's level and of its
unit's effects. What those leave of its variance is its unit's own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, reciprocal_or_zero, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import Prior
from polars_neb._posterior.counts import centres
from polars_neb._posterior.mixtures import conditioned, measured
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.learned import PriorAndData
from polars_neb._stages.rows import Rows
from polars_neb._stages.shared_error import SharedError


class Parts(NamedTuple):
    #: The mean of the distribution that `predict` reads its ranges from.
    rate: Floats
    #: The variance of its posterior, without time's deviations; and its unit's own part of that.
    of_posterior: Floats
    of_unit: Floats
    #: What it shares with other units.
    errors: list[SharedError]
    #: The variance of those errors and of time's deviations.
    of_deviations: Floats

    @property
    def variance(self) -> Floats:
        return self.of_unit + self.of_deviations


def parts_of(fitted: Fitted, rows: Rows, estimate: Floats, group: Ints) -> Parts:
    """The group's part is reliance² × the variance of its prior's mean.

    `reliance` is the share of the row's posterior mean that the prior supplies.
    """
    family = fitted.family.borrowing

    def measure(given: PriorAndData, some: Rows) -> Floats:
        rates = unit_rates(family, given, some)
        mean, variance = moves.moments(family, rates)
        variance /= family.variance_function(mean) ** 2 + TINY
        prior_mean, prior_variance = moves.moments(family, given.prior)
        reliance = 1 / (1 + prior_variance / family.variance_function(prior_mean) * given.size)
        if some.now:
            reliance *= some.now.weight
        centre = centres(fitted.priors, some.group, estimate[given.at] * given.scale, mean)
        return np.array([centre / given.scale, variance, reliance])

    rate, *others = measured(fitted.prior, rows, "intervals", measure, 3)
    of_posterior, reliance = np.nan_to_num(others)
    errors = []
    left, of_errors = of_posterior.copy(), np.zeros(len(rows))
    for stage in fitted.stages:
        for error, varies_within_units in stage.errors(rows, group, reliance):
            errors.append(error)
            of_errors[error.at] += error.row_variances
            if not varies_within_units:
                left[error.at] -= error.row_variances
    left = np.maximum(left, 0)
    of_level = np.nan_to_num(reliance**2 * fitted.prior.level_variances()[rows.group])
    of_group = np.minimum(of_level, left)
    errors.append(SharedError(np.arange(len(rows)), group, np.sqrt(of_group)))
    of_deviations = of_group + of_errors + (rows.now.variance if rows.now else 0)
    errors = [each for each in errors if len(each.at)]
    return Parts(rate, of_posterior, left - of_group, errors, of_deviations)


def unit_rates(family: BorrowingFamily, given: PriorAndData, rows: Rows) -> Prior:
    """The posterior of each row's rate, if time's deviation were known to be none."""
    if rows.now:
        rows = replace(rows, now=rows.now._replace(variance=np.zeros(len(rows))))
    return conditioned(family, given, rows).as_prior()


def to_lognormal(variance: Floats) -> Floats:
    """The factor on a normal deviation that gives its exponential this variance, at a mean of 1."""
    return as_floats(np.sqrt((np.log1p(variance) + TINY) / (variance + TINY)))


def variances_of_sums(
    fitted: Fitted, rows: Rows, parts: Parts, key: Ints, weight: Floats, n_keys: int
) -> tuple[Floats, Floats]:
    """By key: the variance of Σ weight × link(rate), from units' own rates and from deviations.

    Deviations make lognormal factors. Rows that move together are taken to have one factor, whose
    log is their mean deviation: a unit's rows, and then all rows.
    """
    # A row may stand for several units, whose rates are independent.
    n_units = rows.weight if rows.membership is None else rows.units.weight[rows.units.number]
    share = reciprocal_or_zero(as_floats(n_units))

    def over_units(variance: Floats | float) -> Floats:
        """By key: Σ over units of (Σ weight × standard deviation)²."""
        total = np.zeros(n_keys)
        own = SharedError(np.arange(len(rows)), rows.unit_numbers, np.sqrt(variance * share))
        own.add_variances_of_sums(total, key, weight)
        return total

    scaled = weight * to_lognormal(parts.of_deviations)
    by_stage = [stage.variances_of_sums(rows, key, scaled, n_keys) for stage in fitted.stages]
    of_units, of_all = np.sum(by_stage, axis=0)
    for error in parts.errors:
        error.add_variances_of_sums(of_all, key, scaled)

    # A lognormal factor's variance is expm1 of its log's.
    if of_units.any():
        squared_units = over_units(1.0) + TINY
        of_units = squared_units * np.expm1(of_units / squared_units)
    squared_total = sums_by(key, weight, n_keys) ** 2 + TINY
    common = np.expm1(of_all / squared_total)
    return over_units(parts.of_unit), squared_total * common + (1 + common) * of_units
