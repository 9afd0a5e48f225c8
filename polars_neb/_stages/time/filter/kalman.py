"""The Kalman filter for the normal states x, given θ. With F a gap's transition and h a loading:

x ← F x + noise of covariance Q
signal = hᵀ x
"""

import math
from typing import NamedTuple

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.kernels import inlined, kernel
from polars_neb._families.one_count import LEAST_VARIANCE
from polars_neb._stages.time.filter.state import (
    DEPARTURE,
    LEVEL,
    SLOPE,
    TRENDS,
    Normal,
    Parameters,
    SeasonalDesign,
    departure_centre,
)


class Transition(NamedTuple):
    """How the states move over one gap. Variances are before Taylor's law."""

    gap: float
    #: The shares of the slope and the departure that are left, and the slope's sum over the gap.
    damped: float
    reverted: float
    carried: float
    level_variance: float
    level_slope_covariance: float


class Signal(NamedTuple):
    """The states' sum at one observation, given θ."""

    mean: float
    variance: float
    #: The derivative of the whole link by link(θ).
    sensitivity: float


@kernel
def transition_over(model: Parameters, gap: float) -> Transition:
    """The slope is an Ornstein-Uhlenbeck process too, and the level gains its integral."""
    rate = model.damping_rate
    lost = -math.expm1(-rate * gap)
    integral = max(2 * (rate * gap - lost) - lost**2, 0.0) / rate**2
    return Transition(
        gap=gap,
        damped=1 - lost,
        reverted=math.exp(-model.reversion_rate * gap),
        carried=lost / rate,
        level_variance=model.level_variance * gap + model.slope_variance * integral,
        level_slope_covariance=model.slope_variance * lost**2 / rate,
    )


@inlined
def advance(vector: Floats, over: Transition) -> None:
    """vector ← F vector."""
    vector[LEVEL] += over.carried * vector[SLOPE]
    vector[SLOPE] *= over.damped
    vector[DEPARTURE] *= over.reverted


@inlined
def level_growth(normal: Normal, over: Transition, scale: float) -> float:
    """What a gap adds to the level's variance."""
    covariance = normal.covariance
    from_slope = 2 * covariance[LEVEL, SLOPE] + over.carried * covariance[SLOPE, SLOPE]
    return float(over.carried * from_slope + scale * over.level_variance)


@inlined
def predict(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    normal: Normal,
    over: Transition,
    scale: float,
) -> None:
    """The Kalman prediction: mean ← F mean, and covariance ← F covariance Fᵀ + Q."""
    covariance = normal.covariance
    dimension = len(normal.mean)
    advance(normal.mean, over)
    advance(normal.sensitivity, over)
    normal.mean[DEPARTURE] += (1 - over.reverted) * departure_centre(beta, model, scale)
    for i in range(dimension):
        covariance[LEVEL, i] += over.carried * covariance[SLOPE, i]
        covariance[SLOPE, i] *= over.damped
        covariance[DEPARTURE, i] *= over.reverted
    for i in range(dimension):
        covariance[i, LEVEL] += over.carried * covariance[i, SLOPE]
        covariance[i, SLOPE] *= over.damped
        covariance[i, DEPARTURE] *= over.reverted
    covariance[LEVEL, LEVEL] += scale * over.level_variance
    covariance[LEVEL, SLOPE] += scale * over.level_slope_covariance
    covariance[SLOPE, LEVEL] += scale * over.level_slope_covariance
    covariance[SLOPE, SLOPE] += scale * model.slope_variance * (1 - over.damped**2)
    covariance[DEPARTURE, DEPARTURE] += scale * model.departure_variance * (1 - over.reverted**2)
    for i in range(TRENDS, dimension):
        covariance[i, i] += scale * over.gap * design.harmonic_variances[1, i - TRENDS]


@inlined
def signal_at(
    design: SeasonalDesign, slots: Ints, at: int, state: Floats, normal: Normal
) -> Signal:
    """Also leaves the observation's loading and gain in `normal`."""
    dimension = len(normal.mean)
    effects = design.effect_variances.shape[1]
    mean, variance, sensitivity = 0.0, 0.0, 1.0
    for i in range(TRENDS, dimension):
        normal.loading[i] = 0
    for season in range(slots.shape[1]):
        slot = slots[at, season]
        for i in range(TRENDS, dimension):
            normal.loading[i] += design.loadings[slot, i - TRENDS]
        if design.effect[slot] >= 0:
            mean += state[len(state) - 2 * effects + design.effect[slot]]
            variance += state[len(state) - effects + design.effect[slot]]
    for i in range(dimension):
        gain = normal.covariance[i, LEVEL] + normal.covariance[i, DEPARTURE]
        for j in range(TRENDS, dimension):
            gain += normal.covariance[i, j] * normal.loading[j]
        normal.gain[i] = gain
        mean += normal.loading[i] * normal.mean[i]
        variance += normal.loading[i] * gain
        sensitivity += normal.loading[i] * normal.sensitivity[i]
    return Signal(mean, max(variance, LEAST_VARIANCE**2), sensitivity)


@inlined
def update(
    design: SeasonalDesign,
    slots: Ints,
    at: int,
    state: Floats,
    normal: Normal,
    score: float,
    precision: float,
    lost_sensitivity: float,
) -> None:
    """The Kalman update, with g the gain:

        mean ← mean + g × score,  covariance ← covariance - g gᵀ × precision

    Slot effects are updated as if they were independent of all else.
    """
    dimension = len(normal.mean)
    effects = design.effect_variances.shape[1]
    for i in range(dimension):
        normal.mean[i] += normal.gain[i] * score
        normal.sensitivity[i] -= normal.gain[i] * lost_sensitivity
        scaled = normal.gain[i] * precision
        for j in range(dimension):
            normal.covariance[i, j] -= scaled * normal.gain[j]
    for season in range(slots.shape[1]):
        effect = design.effect[slots[at, season]]
        if effect >= 0:
            variance = state[len(state) - effects + effect]
            state[len(state) - 2 * effects + effect] += variance * score
            variance += design.effect_variances[1, effect] - variance**2 * precision
            state[len(state) - effects + effect] = variance
