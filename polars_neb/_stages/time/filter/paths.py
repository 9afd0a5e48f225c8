"""Several future observations together. θ is left out, since its prior is not the working one."""

import math

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.kernels import inlined, kernel
from polars_neb._families.one_count import LEAST_VARIANCE
from polars_neb._stages.time.filter.breaks import pending_moments
from polars_neb._stages.time.filter.kalman import advance, predict, signal_at, transition_over
from polars_neb._stages.time.filter.state import (
    LAST_MOMENT,
    LEVEL,
    RECENT_EVENTS,
    Normal,
    Observed,
    Parameters,
    SeasonalDesign,
    begin,
    pack,
    taylor_scale,
    unpack,
    workspace,
)


@inlined
def _start_path(
    beta: bool, model: Parameters, design: SeasonalDesign, state: Floats, normal: Normal
) -> float:
    """Unpack a state, with any pending break as variance in its level. Gives Taylor's scale."""
    if np.isnan(state[LAST_MOMENT]):
        begin(beta, model, design, model.usual_events, model.origin, state, normal)
        pack(normal, state)
    unpack(state, normal)
    normal.covariance[LEVEL, LEVEL] += pending_moments(state)[1]
    return taylor_scale(model, state[RECENT_EVENTS])


@kernel
def variances_of_sums(
    beta: bool, model: Parameters, design: SeasonalDesign, data: Observed, states: Floats
) -> Floats:
    """By series: the variance of the sum of its signals, weighted by `data.size`.

    With c the covariance of the states and the sum so far, each observation adds

        weight² × its own variance + 2 × weight × loadingᵀ c
    """
    found = np.zeros(len(states))
    normal = workspace(design)
    with_sum = np.zeros(len(normal.mean))
    for series in range(len(states)):
        state = states[series]
        scale = _start_path(beta, model, design, state, normal)
        last = state[LAST_MOMENT]
        with_sum[:] = 0
        for at in range(data.starts[series], data.starts[series + 1]):
            if data.moment[at] > last:
                over = transition_over(model, (data.moment[at] - last) / model.step)
                predict(beta, model, design, normal, over, scale)
                advance(with_sum, over)
            last = last if data.moment[at] < last else data.moment[at]
            variance = signal_at(design, data.slots, at, state, normal).variance
            weight = data.size[at]
            found[series] += weight**2 * variance
            for i in range(len(with_sum)):
                found[series] += 2 * weight * normal.loading[i] * with_sum[i]
                with_sum[i] += weight * normal.gain[i]
    return found


@kernel
def simulate(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    data: Observed,
    states: Floats,
    draws: Floats,
) -> Floats:
    """Turn standard normals, as observations by draws, into paths of the signal about its mean.

    Each observation is drawn given those before it, by a Kalman update with no noise. Gives each
    observation's variance before any such update.
    """
    variances = np.zeros(len(draws))
    marginal = workspace(design)
    given = workspace(design)
    dimension = len(given.mean)
    paths = np.zeros((draws.shape[1], dimension))
    for series in range(len(states)):
        state = states[series]
        scale = _start_path(beta, model, design, state, marginal)
        last = state[LAST_MOMENT]
        _start_path(beta, model, design, state, given)
        paths[:] = 0
        for at in range(data.starts[series], data.starts[series + 1]):
            gap = (data.moment[at] - last) / model.step
            over = transition_over(model, gap if gap > 0 else 0.0)
            last = last if data.moment[at] < last else data.moment[at]
            predict(beta, model, design, marginal, over, scale)
            predict(beta, model, design, given, over, scale)
            variances[at] = signal_at(design, data.slots, at, state, marginal).variance
            variance = signal_at(design, data.slots, at, state, given).variance + LEAST_VARIANCE
            for draw in range(len(paths)):
                path = paths[draw]
                innovation = draws[at, draw] * math.sqrt(variance)
                advance(path, over)
                draws[at, draw] = innovation
                for i in range(dimension):
                    draws[at, draw] += given.loading[i] * path[i]
                    path[i] += given.gain[i] * innovation / variance
            for i in range(dimension):
                for j in range(dimension):
                    given.covariance[i, j] -= given.gain[i] * given.gain[j] / variance
    return variances
