"""How the variance of a row's rate divides between its unit and its group, on the link scale."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.tails.predictive import LEAST_SHARE
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import Prior
from polars_neb._posterior.mixtures import conditioned, measured
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.learned import PriorAndData
from polars_neb._stages.rows import Rows


class Parts(NamedTuple):
    #: The mean, as `predict` gives it.
    rate: Floats
    #: The variance that its unit's rows share, that its group shares, and that time adds.
    of_unit: Floats
    of_group: Floats
    of_time: Floats | float

    @property
    def variance(self) -> Floats:
        return self.of_unit + self.of_group + self.of_time


def parts_of(fitted: Fitted, rows: Rows, estimate: Floats) -> Parts:
    """The group's part is reliance² × the variance of its prior's mean.

    `reliance` is the share of the row's posterior mean that the prior supplies.
    """
    family = fitted.family.borrowing

    def measure(given: PriorAndData, some: Rows) -> Floats:
        mean, variance = moves.moments(family, unit_rates(family, given, some))
        variance /= family.variance_function(mean) ** 2 + TINY
        prior_mean, prior_variance = moves.moments(family, given.prior)
        reliance = 1 / (1 + prior_variance / family.variance_function(prior_mean) * given.size)
        if some.now:
            reliance *= some.now.weight
        return np.array([mean / given.scale, variance, reliance])

    mean, variance, reliance = measured(fitted.prior, rows, "intervals", measure, 3)
    rate = family.off_the_limits(estimate, mean, LEAST_SHARE)
    of_group = np.minimum(reliance**2 * fitted.prior.level_variances()[rows.group], variance)
    return Parts(rate, variance - of_group, of_group, rows.now.variance if rows.now else 0.0)


def unit_rates(family: BorrowingFamily, given: PriorAndData, rows: Rows) -> Prior:
    """The posterior of each row's rate, if time's deviation were known to be none."""
    if rows.now:
        rows = replace(rows, now=rows.now._replace(variance=np.zeros(len(rows))))
    return conditioned(family, given, rows).as_prior()


def variances_of_sums(
    rows: Rows, parts: Parts, group: Ints, key: Ints, weight: Floats, n_keys: int
) -> Floats:
    """By key: Σ over units, and Σ over groups, of (Σ weight × standard deviation)²."""
    variances = []
    # A row may stand for several units, whose rates are independent.
    n_units = rows.weight if rows.membership is None else rows.units.weight[rows.units.number]
    of_unit = np.where(n_units > 0, parts.of_unit / n_units, 0)
    for owner, part in ((rows.unit_numbers, of_unit), (group, parts.of_group)):
        pairs, pair = np.unique(owner.astype(np.int64) * n_keys + key, return_inverse=True)
        squares = sums_by(pair, weight * np.sqrt(part)) ** 2
        variances.append(sums_by(pairs % n_keys, squares, n_keys))
    return np.array(variances)
