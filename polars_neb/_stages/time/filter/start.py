"""What counts say of a series' starting rate θ, kept as one effective count and size."""

import math
from typing import NamedTuple

from polars_neb._core.arrays import Floats
from polars_neb._core.kernels import inlined
from polars_neb._families.one_count import (
    complement_of,
    inflation_at,
    odds_of,
    rate_of,
    working_estimate,
)
from polars_neb._stages.time.filter.state import COUNT, SIZE, Parameters

# One count lowers the rate that its own weight is judged at by at most this factor.
_DEEPEST_FALL = 10


@inlined
def starting_rate(beta: bool, model: Parameters, count: float, size: float) -> tuple[float, float]:
    """θ's mean and link variance under the working prior."""
    mean = model.prior_mean
    rate, strength = working_estimate(beta, mean, model.prior_variance, count, size)
    return rate, 1 / (strength * rate * complement_of(beta, rate))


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
    beta: bool,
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
    inflation = inflation_at(beta, size, judged, model.linear, forecast.quadratic)
    information = share / inflation * size * judged * complement_of(beta, judged)
    weight = share / inflation * sensitivity / (1 + forecast.variance * information)
    events = weight * (count - (1 - sensitivity) * size * rate)
    trials = weight * sensitivity * size
    if not beta:
        return _Evidence(events, trials * rate / anchor, inflation)
    successes = events * (1 - rate) / (1 - anchor)
    failures = (trials - events) * rate / anchor
    return _Evidence(successes, successes + failures, inflation)


@inlined
def _moved_by(
    beta: bool,
    model: Parameters,
    state: Floats,
    forecast: CountForecast,
    evidence: _Evidence,
    ordinary: float,
) -> float:
    """θ's odds with this evidence, over its odds before."""
    count = state[COUNT] + ordinary * evidence.count
    size = max(state[SIZE] + ordinary * evidence.size, 0.0)
    rate = starting_rate(beta, model, count, size)[0]
    return odds_of(beta, rate) / odds_of(beta, forecast.anchor)


@inlined
def update_start(
    beta: bool,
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
    first = _evidence(beta, model, forecast, forecast.rate, count, size, share)
    moved = _moved_by(beta, model, state, forecast, first, ordinary)
    judged = forecast.rate
    if forecast.sensitivity >= 0:
        judged = rate_of(beta, odds_of(beta, judged) * (1 + forecast.sensitivity * (moved - 1)))
        judged = max(judged, forecast.rate / _DEEPEST_FALL)
    evidence = _evidence(beta, model, forecast, judged, count, size, share)

    # Earlier counts are weighed again at that rate too, or high counts would weigh the least.
    state[COUNT] *= first.inflation / evidence.inflation
    state[SIZE] *= first.inflation / evidence.inflation

    # Quadratic overdispersion leaves θ a longer upper tail than a gamma's, and so a higher mean:
    # by its share of the inflation, times θ's link variance. The size carries that factor.
    skew = 1 - inflation_at(beta, size, judged, model.linear, 0.0) / evidence.inflation
    if beta:  # a beta's skew changes sign at a half
        skew *= max(0.5 - judged, 0.0)
    state[SIZE] *= 1 + skew * min(forecast.anchor_variance, 1.0)
    state[COUNT] += ordinary * evidence.count
    state[SIZE] = max(state[SIZE] + ordinary * evidence.size, 0.0)
    variance = starting_rate(beta, model, state[COUNT], state[SIZE])[1]
    state[SIZE] /= 1 + skew * min(variance, 1.0)

    rate = starting_rate(beta, model, state[COUNT], state[SIZE])[0]
    change = math.log(odds_of(beta, rate) / odds_of(beta, forecast.anchor))
    return StartUpdate(weight=share / evidence.inflation, change=change)


@inlined
def forget_start(beta: bool, model: Parameters, state: Floats) -> float:
    """Drop what the counts said of θ. Gives how far link(θ) fell."""
    before = starting_rate(beta, model, state[COUNT], state[SIZE])[0]
    state[COUNT] = state[SIZE] = 0.0
    after = starting_rate(beta, model, 0.0, 0.0)[0]
    return math.log(odds_of(beta, before) / odds_of(beta, after))
