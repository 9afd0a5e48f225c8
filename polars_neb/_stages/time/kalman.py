"""The Kalman filter for the normal states x, given θ. With F a gap's transition and h a loading:

x ← F x + noise of covariance Q
signal = hᵀ x
"""

import math
from typing import NamedTuple

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.jit import inlined, kernel
from polars_neb._families.likelihoods import (
    LEAST_VARIANCE,
    complement_of,
    inflation_at,
    odds_of,
    rate_of,
    working_estimate,
)
from polars_neb._stages.time.state import (
    COUNT,
    DEPARTURE,
    LEVEL,
    SIZE,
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
    is_binomial: bool,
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
    normal.mean[DEPARTURE] += (1 - over.reverted) * departure_centre(is_binomial, model, scale)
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
def update_states(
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


# --------------------------------------------------------------------------------------------------
# What counts say of a series' starting rate θ, kept as one effective count and size.

# One count lowers the rate that its own weight is judged at by at most this factor.
_DEEPEST_FALL = 10


@inlined
def starting_rate(
    is_binomial: bool, model: Parameters, count: float, size: float
) -> tuple[float, float]:
    """θ's mean and link variance under the working prior."""
    mean = model.prior_mean
    rate, strength = working_estimate(is_binomial, mean, model.prior_variance, count, size)
    return rate, 1 / (strength * rate * complement_of(is_binomial, rate))


class CountForecast(NamedTuple):
    """What the filter expects of one count."""

    #: θ's working estimate, and its link variance.
    anchor: float
    anchor_variance: float
    rate: float
    #: Of the link given θ, and the link's derivative by link(θ).
    variance: float
    sensitivity: float
    quadratic: float
    #: How far the level has moved since the series began.
    level: float


class _Evidence(NamedTuple):
    """What one count adds to θ's effective count and size, and its variance over its family's."""

    count: float  # type: ignore[assignment]  # hides tuple.count
    size: float
    inflation: float


class StartUpdate(NamedTuple):
    #: The count's weight, and how far link(θ) moved.
    weight: float
    change: float


@inlined
def _evidence(
    is_binomial: bool,
    model: Parameters,
    forecast: CountForecast,
    judged: float,
    count: float,
    size: float,
    share: float,
) -> _Evidence:
    """By the count's quasi-likelihood, with its variance taken at the rate `judged`.

    With β the sensitivity, μ the expected count, and the states integrated out:

        score = β (count - μ) / (1 + variance × μ),  information = β² μ / (1 + variance × μ)

    A count of information + score, in a size of information / θ, says the same.
    """
    anchor, rate, sensitivity = forecast.anchor, forecast.rate, forecast.sensitivity
    inflation = inflation_at(is_binomial, size, judged, model.linear, forecast.quadratic)
    information = share / inflation * size * judged * complement_of(is_binomial, judged)
    weight = share / inflation * sensitivity / (1 + forecast.variance * information)
    events = weight * (count - (1 - sensitivity) * size * rate)
    trials = weight * sensitivity * size
    if not is_binomial:
        return _Evidence(events, trials * rate / anchor, inflation)
    successes = events * (1 - rate) / (1 - anchor)
    failures = (trials - events) * rate / anchor
    return _Evidence(successes, successes + failures, inflation)


@inlined
def _moved_by(
    is_binomial: bool,
    model: Parameters,
    state: Floats,
    forecast: CountForecast,
    evidence: _Evidence,
    ordinary: float,
) -> float:
    """θ's odds with this evidence, over its odds before."""
    count = state[COUNT] + ordinary * evidence.count
    size = max(state[SIZE] + ordinary * evidence.size, 0.0)
    rate = starting_rate(is_binomial, model, count, size)[0]
    return odds_of(is_binomial, rate) / odds_of(is_binomial, forecast.anchor)


@inlined
def update_start(
    is_binomial: bool,
    model: Parameters,
    state: Floats,
    forecast: CountForecast,
    count: float,
    size: float,
    share: float,
    ordinary: float,
) -> StartUpdate:
    """Add a count to θ's effective count and size.

    Only a `share` of the count is evidence, and it is no spike with the chance `ordinary`. Its
    weight depends on its rate, which is first judged with the count's own help.
    """
    first = _evidence(is_binomial, model, forecast, forecast.rate, count, size, share)
    moved = _moved_by(is_binomial, model, state, forecast, first, ordinary)
    judged = forecast.rate
    if forecast.sensitivity >= 0:
        judged = rate_of(
            is_binomial, odds_of(is_binomial, judged) * (1 + forecast.sensitivity * (moved - 1))
        )
        judged = max(judged, forecast.rate / _DEEPEST_FALL)
    evidence = _evidence(is_binomial, model, forecast, judged, count, size, share)

    # Earlier counts are weighed again at that rate too, or high counts would weigh the least.
    state[COUNT] *= first.inflation / evidence.inflation
    state[SIZE] *= first.inflation / evidence.inflation

    # Quadratic overdispersion leaves θ a longer upper tail than a gamma's, and so a higher mean:
    # by its share of the inflation, times θ's link variance. The size carries that factor.
    skew = 1 - inflation_at(is_binomial, size, judged, model.linear, 0.0) / evidence.inflation
    if is_binomial:  # a beta's skew changes sign at a half
        skew *= max(0.5 - judged, 0.0)
    state[SIZE] *= 1 + skew * min(forecast.anchor_variance, 1.0)
    state[COUNT] += ordinary * evidence.count
    state[SIZE] = max(state[SIZE] + ordinary * evidence.size, 0.0)
    variance = starting_rate(is_binomial, model, state[COUNT], state[SIZE])[1]
    state[SIZE] /= 1 + skew * min(variance, 1.0)

    rate = starting_rate(is_binomial, model, state[COUNT], state[SIZE])[0]
    change = math.log(odds_of(is_binomial, rate) / odds_of(is_binomial, forecast.anchor))
    return StartUpdate(weight=share / evidence.inflation, change=change)


@inlined
def forget_start(is_binomial: bool, model: Parameters, state: Floats) -> float:
    """Drop what the counts said of θ. Gives how far link(θ) fell."""
    before = starting_rate(is_binomial, model, state[COUNT], state[SIZE])[0]
    state[COUNT] = state[SIZE] = 0.0
    after = starting_rate(is_binomial, model, 0.0, 0.0)[0]
    return math.log(odds_of(is_binomial, before) / odds_of(is_binomial, after))
