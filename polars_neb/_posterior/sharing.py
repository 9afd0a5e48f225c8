"""What rows share: the parts of their rates' variance, and joint draws of those parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, reciprocal_or_zero, sums_by
from polars_neb._families.base import BorrowingFamily
from polars_neb._mixtures.prior import MixturePrior, mean_rate, rate_moments
from polars_neb._posterior.conditioning import conditioned, measured
from polars_neb._posterior.predictions import centres
from polars_neb._stages.base import Rows, SharedError
from polars_neb._stages.loop import Fitted
from polars_neb._stages.prior.stage import PriorAndData

# --------------------------------------------------------------------------------------------------
# How the variance of a row's rate divides, on the link scale, by who else shares it.
#
# Under the prior for intervals, a row's posterior holds the errors of its group's level and of its
# unit's effects. What those leave of its variance is its unit's own.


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
        mean, variance = rate_moments(family, rates)
        variance /= family.variance_function(mean) ** 2 + TINY
        prior_mean, prior_variance = rate_moments(family, given.prior)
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


def unit_rates(family: BorrowingFamily, given: PriorAndData, rows: Rows) -> MixturePrior:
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


# --------------------------------------------------------------------------------------------------
# Joint draws of the rows' rates, as rows by draws.

# A rate that either family allows, for a row that has no answer.
_PLACEHOLDER = 0.5
# On the link scale: a smaller shift moves the mean as it moves the draws.
_NO_SHIFT = 0.01
_CENTRING_STEPS = 3


def rates(
    fitted: Fitted,
    rows: Rows,
    parts: Parts,
    n_draws: int,
    generator: np.random.Generator,
) -> Floats:
    """Each unit's own part has its posterior's shape. What rows share is normal on the link."""
    family = fitted.family.borrowing
    mean = np.nan_to_num(parts.rate)
    own_share = parts.of_unit / (parts.of_posterior + TINY)
    own_deviation = _unit_rates(fitted, rows, mean, n_draws, generator) - mean[:, None]
    drawn = mean[:, None] + np.sqrt(own_share)[:, None] * own_deviation

    deviation = np.zeros((len(rows), n_draws))
    variance = np.zeros(len(rows))
    for error in parts.errors:
        deviation[error.at] += error.draw(n_draws, generator)
        variance[error.at] += error.row_variances
    for stage in fitted.stages:
        more, more_variance = stage.deviations(rows, n_draws, generator)
        deviation += more
        variance += more_variance

    deviation *= to_lognormal(variance)[:, None]
    log_variance = np.log1p(variance)[:, None]
    return family.shifted(drawn, deviation - family.variance_slope(drawn) * log_variance / 2)


def _unit_rates(
    fitted: Fitted, rows: Rows, mean: Floats, n_draws: int, generator: np.random.Generator
) -> Floats:
    """Each unit is drawn from its posterior at one of its rows, and moved to each row's mean."""
    family = fitted.family.borrowing
    units = rows.pick_unit_rows()
    drawn = np.full((len(units), n_draws), _PLACEHOLDER)
    unit_mean = np.full(len(units), _PLACEHOLDER)
    for given in fitted.prior.for_rows(units, "intervals"):
        mixture = unit_rates(family, given, units.at(given.at))
        uniform = generator.random((len(given.at), n_draws))
        component = np.zeros(uniform.shape, np.intp)
        for bound in np.cumsum(mixture.weight[0], axis=0)[:-1]:
            component += uniform > bound[:, None]
        a = np.take_along_axis(mixture.a[0].T, component, axis=1)
        b = np.take_along_axis(mixture.b[0].T, component, axis=1)
        drawn[given.at] = family.draw_rates(a, b, generator)
        unit_mean[given.at] = mean_rate(family, mixture)
    unit = rows.unit_numbers
    shift = family.location(mean) - family.location(unit_mean)[unit]
    moved = family.shifted(drawn[unit], shift[:, None])
    if family.sizing.caps_count and np.abs(shift).max(initial=0) > _NO_SHIFT:
        # A probability's mean does not move as far as each draw does, so the draws go on until
        # their own mean has.
        aim = family.location(drawn.mean(axis=1))[unit] + shift
        for _ in range(_CENTRING_STEPS):
            moved = family.shifted(moved, (aim - family.location(moved.mean(axis=1)))[:, None])
    return moved
