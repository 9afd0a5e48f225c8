"""Where EM starts: the normal random-effects model, averaged over a grid of its parameters.

    a group's level ~ Normal(mean, between²),  a unit's point ~ Normal(its level, within²)

Each combination of the three is weighted by its marginal likelihood.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, as_floats
from polars_neb._core.softmax import normalise_logs
from polars_neb._stages.pooling.parameters import (
    LEVELS,
    POINTS,
    SHIFTS,
    Parameters,
    normal_weights,
)
from polars_neb._stages.pooling.sample import GroupSample

#: The range of both standard deviations.
NARROWEST = 0.008 * POINTS
WIDEST = 0.3 * POINTS
_MOST_GROUPS = 600
# The first grid.
_COARSE_SDS = np.geomspace(NARROWEST, WIDEST, 9)
_COARSE_MEANS = as_floats(LEVELS[2::3])
# The second grid's points. It reaches so many posterior sds, and so many steps of the first.
_FINE_WITHIN = 7
_FINE_MEANS = 13
_FINE_BETWEEN = 25
_REACH = 2
_MARGIN = 0.7


class _Posterior(NamedTuple):
    """The marginal posteriors on a grid, and the posterior mean of the shape and the levels."""

    of_within: Floats
    of_mean: Floats
    average: Parameters


def normal_start(sample: GroupSample, likelihood: Floats) -> Parameters:
    """Many groups determine the parameters more finely than one grid can, so there are two."""
    coarse = _posterior(sample, likelihood, _COARSE_SDS, _COARSE_MEANS, _COARSE_SDS)
    within = np.exp(_refined(np.log(_COARSE_SDS), coarse.of_within, _FINE_WITHIN))
    means = _refined(_COARSE_MEANS, coarse.of_mean, _FINE_MEANS)
    between = np.geomspace(NARROWEST, WIDEST, _FINE_BETWEEN)
    return _posterior(sample, likelihood, within, means, between).average


def _posterior(
    sample: GroupSample, likelihood: Floats, within: Floats, means: Floats, between: Floats
) -> _Posterior:
    some = slice(None, None, -(-len(sample.weight) // _MOST_GROUPS))
    units = sample.units[some]
    shapes = normal_weights(SHIFTS, 0, within)
    # A row for each mean and each sd between groups.
    level_priors = normal_weights(LEVELS, means.repeat(len(between)), np.tile(between, len(means)))

    def log_likelihoods(shape: Floats) -> Floats:
        at_every_level = Parameters(shape[None], np.ones((1, POINTS))).classes().priors
        by_level, log_scale = normalise_logs(units @ np.log(likelihood @ at_every_level), axis=1)
        by_group = np.log(by_level @ level_priors.T + TINY) + log_scale[:, None]
        return np.asarray(sample.weight[some] @ by_group)

    posterior = normalise_logs(np.concatenate(list(map(log_likelihoods, shapes))), axis=0)[0]
    posterior = posterior.reshape(len(within), len(means), len(between))
    of_within = posterior.sum(axis=(1, 2))
    of_levels = posterior.sum(axis=0)
    average = Parameters(of_within[None] @ shapes, of_levels.reshape(1, -1) @ level_priors)
    return _Posterior(of_within, of_levels.sum(axis=1), average)


def _refined(grid: Floats, posterior: Floats, points: int) -> Floats:
    """A finer grid over the likely part of an even one."""
    mean = posterior @ grid
    sd = np.sqrt(posterior @ (grid - mean) ** 2)
    reach = _REACH * sd + _MARGIN * (grid[1] - grid[0])
    return np.linspace(max(mean - reach, grid[0]), min(mean + reach, grid[-1]), points)
