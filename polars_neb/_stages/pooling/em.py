"""Expectation maximisation (Dempster, Laird and Rubin, 1977) for the latent classes.

    p(count | c)   = Σ over points of prior(point | c) × p(count | point)
    log likelihood = Σ over groups of log Σ_c class_weight(c) × Π over its units of p(count | c)

Shapes: a pair is a distinct count and size, and `likelihood` is pairs by grid points.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.softmax import normalise_logs
from polars_neb._stages.pooling.parameters import POINT_AT, Parameters
from polars_neb._stages.pooling.sample import GroupSample

# EM stops when a step gains less log likelihood. Stopping early keeps the shapes smooth.
_LEAST_GAIN = 0.1
_LEAST_STEPS = 5
_MOST_STEPS = 80
# At the step limit, a fit whose last step gained more than this is far from its optimum.
_FAR_GAIN = 2.0
# A search is given up if this many more steps like the last would not reach its goal.
_STEPS_TO_GOAL = 15
# Momentum is half built up after so many steps, and acts on changes within these factors.
_MOMENTUM_LAG = 2.5
_STEP_FACTORS = (0.2, 5)


class Step(NamedTuple):
    #: At the parameters that the step started from.
    log_likelihood: float
    updated: Parameters


class Fit(NamedTuple):
    parameters: Parameters
    log_likelihood: float
    converged: bool


def em_step(sample: GroupSample, likelihood: Floats, parameters: Parameters) -> Step:
    """With r(g, c) the responsibility of class c for group g:

    class_weight(c) ∝ Σ_g r(g, c)
    shape_h(shift)  ∝ the expected number of units at that shift, in the classes of shape h
    """
    classes = parameters.classes()
    by_class = likelihood @ classes.priors
    log_joint = sample.units @ np.log(by_class) + np.log(classes.weight)
    responsibility, log_marginal = normalise_logs(log_joint, axis=1)
    responsibility *= sample.weight[:, None]

    class_weight = np.zeros_like(parameters.class_weight)
    class_weight[classes.shape, classes.level] = responsibility.sum(axis=0)

    # A point's expected units are its prior weight times the log likelihood's derivative by it.
    units_by_class = sample.units.T @ responsibility
    derivative = likelihood.T @ (units_by_class / by_class)
    by_shift = np.take_along_axis(derivative.T, POINT_AT[classes.level], axis=1)
    has_shape = np.arange(len(parameters.shapes))[:, None] == classes.shape
    shapes = parameters.shapes * (has_shape @ by_shift) + TINY

    return Step(float(sample.weight @ log_marginal), Parameters(shapes, class_weight).normalised())


def maximise(
    sample: GroupSample, likelihood: Floats, start: Parameters, goal: float = -np.inf
) -> Fit:
    """EM with Nesterov's momentum on the logs of the weights, restarted after a step that loses.

    It stops early if the `goal`, a log likelihood, is out of reach.
    """
    parameters = start
    step = em_step(sample, likelihood, start)
    previous_update = step.updated
    steps_since_restart = 0
    gain = np.inf
    for number in range(_MOST_STEPS):
        momentum = steps_since_restart / (steps_since_restart + _MOMENTUM_LAG)
        proposal = _extrapolated(previous_update, step.updated, momentum)
        trial = em_step(sample, likelihood, proposal)
        if trial.log_likelihood < step.log_likelihood and momentum > 0:
            steps_since_restart = 0
            continue

        gain = trial.log_likelihood - step.log_likelihood
        previous_update = step.updated
        parameters, step = proposal, trial
        steps_since_restart += 1
        is_out_of_reach = step.log_likelihood + _STEPS_TO_GOAL * gain < goal
        if number > _LEAST_STEPS and (gain < _LEAST_GAIN or is_out_of_reach):
            break
    return Fit(parameters, step.log_likelihood, converged=bool(gain < _FAR_GAIN))


def _extrapolated(before: Parameters, after: Parameters, momentum: float) -> Parameters:
    """after × (after / before)^momentum"""

    def ahead(old: Floats, new: Floats) -> Floats:
        factor = np.clip((new + TINY) / (old + TINY), *_STEP_FACTORS)
        return np.asarray(new * factor**momentum)

    return Parameters(*map(ahead, before, after)).normalised()
