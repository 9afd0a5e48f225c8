"""Rows with a null unit, such as guests among customers. Each is a unit of its own.

They are often many, and unlike the named units, so the prior is fitted without them. Their own is

    (1 - weight) × the named units' prior + weight × one gamma or beta, by their own moments

In a group with no named unit, they are the units that its prior is fitted to.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, broadcast, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Effective, Rows
from polars_neb._stages.saved import Lists
from polars_neb._stages.units.working_prior import working_prior

# Their own component has half of the weight once a row has this many others like it.
_HALF_WEIGHT_ROWS = 10
# Its mean is drawn toward the named units' by this many events.
_BORROWED_EVENTS = 1


class NullUnits(NamedTuple):
    """By group. A group that has none has zeros."""

    weight: Floats
    #: At baseline, in the user's units; and the variance of their rates on the link scale.
    mean: Floats
    variance: Floats

    @staticmethod
    def none(n_groups: int) -> "NullUnits":
        return NullUnits(*np.zeros((len(NullUnits._fields), n_groups)))

    @staticmethod
    def fit(family: BorrowingFamily, units: Rows, seen: Effective, named: Priors) -> "NullUnits":
        """From a row for each of them, and its effective count and size."""
        n_groups = units.n_groups
        weight = units.weight * (seen.size > 0)
        others = np.maximum(sums_by(units.group, weight, n_groups) - 1, 0)
        mean, variance = working_prior(family, *seen, weight, units.group, n_groups)
        size = sums_by(units.group, weight * seen.size, n_groups)
        named_mean = family.to_mean(named.prior_mean)
        credibility = size / (size + _BORROWED_EVENTS / np.maximum(named_mean, mean))
        mean = named_mean + credibility * (mean - named_mean)
        found = others / (others + _HALF_WEIGHT_ROWS), mean, variance
        return NullUnits(*np.where((others > 0) & (mean > 0), found, 0))

    def mixed_into(
        self, family: BorrowingFamily, prior: Prior, group: Ints, is_null: Mask, scale: Floats
    ) -> Prior:
        """For a prior that is laid out row by row, with sizes divided by `scale`."""
        weight = self.weight[group] * is_null
        mean = np.where(is_null, self.mean[group] * scale, moves.mean_of(family, prior))
        variance = np.where(is_null, self.variance[group], 1) * family.variance_function(mean) ** 2
        own = moves.of_moments(family, weight[None, None], mean, variance)
        return Prior(*broadcast(prior.weight * (1 - weight), prior.a, prior.b)).beside(own)

    def write(self) -> Lists:
        return Lists.of(np.transpose(self))

    @staticmethod
    def read(saved: Lists) -> "NullUnits":
        return NullUnits(*saved.table(len(NullUnits._fields)).T)


def are_set_apart(units: Rows, seen: Effective) -> Mask:
    """Whether each unit is null, in a group that has named ones."""
    if units.has_null_unit is None:
        return np.zeros(len(units), dtype=bool)
    is_named = ~units.has_null_unit & (units.weight > 0) & (seen.size > 0)
    return units.has_null_unit & (sums_by(units.group, is_named) > 0)[units.group]
