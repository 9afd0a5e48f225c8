"""Choosing the latent classes.

1. Fit one shape by EM, from the normal model.
2. Split the commonest shape in two and fit again, while that gains more than a penalty.
3. Smooth the levels' weights, which maximum likelihood leaves on a few points.
4. Average a lone shape with the normal model, by their penalised likelihoods.
"""

import numpy as np
from scipy import special

from polars_neb._core.arrays import Floats
from polars_neb._stages.pooling.em import Fit, em_step, maximise
from polars_neb._stages.pooling.parameters import (
    LEVELS,
    POINTS,
    SHIFTS,
    Parameters,
    normal_weights,
    smoothed,
)
from polars_neb._stages.pooling.sample import GroupSample
from polars_neb._stages.pooling.start import WIDEST, normal_start

_MOST_SHAPES = 3
# The penalties, in log likelihood, on another shape and on leaving the normal model.
_SHAPE_PENALTY = 12.0
_NONNORMAL_PENALTY = 4.0
# The weight of wide distributions in the first shape and its levels, from which EM can grow tails.
_TAIL_SHARE = 0.01
# In a split: the least share of each point that either half keeps, and the least variance.
_LEAST_SHARE = 0.02
_LEAST_VARIANCE = 0.1
_SD_AFTER_SPLIT = 3.0
# A level's kernel has this sd, over the distance within which there are so many groups.
_NEIGHBOURS = 6
_SD_PER_DISTANCE = 0.5
# It has at least this sd, over the square root of the number of groups.
_LEAST_SD = 9.0


def best_classes(sample: GroupSample, likelihood: Floats, tempering: float) -> Fit:
    """`likelihood` is as in `em.py`. Evidence about shapes is multiplied by `tempering`."""
    normal = normal_start(sample, likelihood)
    wide = Parameters(normal_weights(SHIFTS, 0, WIDEST), np.full((1, POINTS), 1 / POINTS))
    best = maximise(sample, likelihood, normal.toward(wide, _TAIL_SHARE))
    for _ in range(_MOST_SHAPES - 1):
        goal = best.log_likelihood + _SHAPE_PENALTY / tempering
        trial = maximise(sample, likelihood, _split(best.parameters), goal)
        if trial.log_likelihood < goal:
            break
        best = trial

    parameters = _with_smooth_levels(best.parameters, sample.weight.sum())
    if len(parameters.shapes) == 1:
        gain = best.log_likelihood - em_step(sample, likelihood, normal).log_likelihood
        parameters = normal.toward(parameters, special.expit(tempering * gain - _NONNORMAL_PENALTY))
    return Fit(parameters, em_step(sample, likelihood, parameters).log_likelihood, best.converged)


def _split(parameters: Parameters) -> Parameters:
    """With the commonest shape replaced by its core and its tails."""
    common = int(parameters.class_weight.sum(axis=1).argmax())
    shape = parameters.shapes[common]
    squares = (SHIFTS - shape @ SHIFTS) ** 2
    in_core = np.exp(-squares / (shape @ squares + _LEAST_VARIANCE))
    halves = shape * (np.array([in_core, 1 - in_core]) + _LEAST_SHARE)
    halves /= halves.sum(axis=1, keepdims=True)
    # Changing a shape moves its mean, so nearby levels need weight again.
    half_weight = smoothed(parameters.class_weight[common], _SD_AFTER_SPLIT) / 2
    return Parameters(
        np.vstack([np.delete(parameters.shapes, common, axis=0), halves]),
        np.vstack([np.delete(parameters.class_weight, common, axis=0), half_weight, half_weight]),
    )


def _with_smooth_levels(parameters: Parameters, n_groups: float) -> Parameters:
    """A variable-kernel density estimate (Breiman, Meisel and Purcell, 1977).

    A level that few groups are near was fitted to their own noise, and would make them look sure
    of it. So its kernel's sd is in proportion to the distance to its k-th nearest group.
    """
    groups = n_groups * parameters.class_weight.sum(axis=0)
    distance = np.abs(LEVELS[:, None] - LEVELS)
    # Radii by levels.
    groups_within = (distance <= LEVELS[:, None, None]) @ groups
    radius = (groups_within < min(_NEIGHBOURS, n_groups / 2)).sum(axis=0)
    sd = np.maximum(_SD_PER_DISTANCE * radius, _LEAST_SD / np.sqrt(n_groups))
    return parameters._replace(class_weight=smoothed(parameters.class_weight, sd))
