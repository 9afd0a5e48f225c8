"""The smooth prior of a family with no known conjugate: EM on atoms, stopped early.

    weight_k ← weight_k × mean over units of p(count | atom k) / p(count)

About √n steps for n units leave the weights smooth.
"""

import numpy as np

from polars_neb._core.arrays import TINY, Floats, normalise_logs
from polars_neb._families.base import Family
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import MixturePrior

_SPACING = 0.25  # between atoms, in standard deviations of a count
# Atoms reach this many spacings either side of a count.
_NEIGHBOURS = 8
_LEAST_STEPS = 3
_MOST_STEPS = 1000
_LEAST_WEIGHT = 1e-30
# The support is cut this far beyond twice the largest count, and read at so many points a count.
_BEYOND = 30
_POINTS_A_COUNT = 20
# A mean at either end of the support would need an infinite log θ.
_ABOVE_LOWEST = 0.002
_BELOW_HIGHEST = 0.1
# The search for log θ starts on a grid that reaches this far past the slopes of log a_y.
_BELOW = 8
_ABOVE = 4
_FIRST_TRIES = 60
_ROUNDS = 5


def atom_prior(family: Family, batch: Batch) -> MixturePrior:
    return MixturePrior.stack([_fit(family, *batch.unpadded(row)) for row in range(len(batch))])


def _fit(
    family: Family, count: Floats, size: Floats, units: Floats
) -> tuple[Floats, Floats, Floats]:
    count, units = count[count <= family.reach], units[count <= family.reach]
    if not len(count):
        return np.ones(1), np.ones(1), np.zeros(1)
    # Cutting off the support leaves a power series with the same θ and the same Bayes rule.
    support = np.arange(
        family.lowest, min(2 * count[-1] + _BEYOND, family.reach, family.highest) + 1
    )
    log_theta, log_g = _match_means(family, support, _atom_means(family, support, count, size))
    likelihood = normalise_logs(count[:, None] * log_theta - log_g, axis=1)[0]
    share = units / units.sum()
    weight = np.full(len(log_theta), 1 / len(log_theta))
    for _ in range(int(min(_LEAST_STEPS + np.sqrt(units.sum()), _MOST_STEPS))):
        weight *= (share / (likelihood @ weight)) @ likelihood
        weight = np.maximum(weight, _LEAST_WEIGHT)
    return weight, np.exp(log_theta), log_g


def _atom_means(family: Family, support: Floats, count: Floats, size: Floats) -> Floats:
    """Mean counts for the atoms: evenly spread on the stabilised scale, and near some count."""
    z = family.stabilise(count, size[:1])
    near = np.round(z[:, None] / _SPACING) + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    points = np.unique(np.clip(near * _SPACING, z[0], z[-1]))
    fine = np.linspace(support[0], support[-1], _POINTS_A_COUNT * len(support))
    means = np.interp(points, family.stabilise(fine, size[:1]), fine)
    return np.unique(np.clip(means, support[0] + _ABOVE_LOWEST, support[-1] - _BELOW_HIGHEST))


def _match_means(family: Family, support: Floats, means: Floats) -> tuple[Floats, Floats]:
    """log θ and log g(θ) at which the family has nearly the given means."""
    slopes = np.log(family.ratio(support[:-1], np.ones(1)))
    log_a = np.append(0, -np.cumsum(slopes))
    log_theta = np.linspace(slopes.min() - _BELOW, slopes.max() + _ABOVE, _FIRST_TRIES)
    tried = np.empty(0)
    reached = np.empty(0)
    for _ in range(_ROUNDS):  # invert the curve through all the points so far, and try again
        probability, log_g = normalise_logs(log_a + log_theta[:, None] * support, axis=1)
        last = log_theta
        tried = np.append(tried, log_theta)
        reached = np.append(reached, np.log(probability @ (support - support[0]) + TINY))
        log_theta = np.interp(np.log(means - support[0]), np.sort(reached), np.sort(tried))
    return last, log_g
