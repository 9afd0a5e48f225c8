"""A normal error that rows share on the link scale: the one account for `total` and `sample`.

    a row's deviation = loading × (its owner's error - the mean of all owners' errors)

Owners' errors are independent. They are units, groups, or the levels of a covariate. Effects are
measured from their mean, which weighs each by its precision. With t the variance of that mean,

    covariance of owners l and m = variance(l) × [l = m] - t
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, sums_by
from polars_neb._stages.rows import distinct_numbers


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
