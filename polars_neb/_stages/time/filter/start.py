"""What counts say of a series' starting rate θ, kept as one effective count and size."""

import math
from typing import NamedTuple

from polars_neb._core.arrays import Floats
from polars_neb._core.kernels import inlined
from polars_neb._families.one_count import (
    complement_of,
    inflation_of,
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


@inlined
def _effective_terms(
    beta: bool,
    count: float,
    size: float,
    anchor: float,
    rate: float,
    variance: float,
    sensitivity: float,
) -> tuple[float, float]:
    """What a count adds to θ's effective count and size, by its quasi-likelihood.

    With β the sensitivity, μ the expected count, and the states integrated out:

        score = β (count - μ) / (1 + variance × μ),  information = β² μ / (1 + variance × μ)

    A count of information + score, in a size of information / θ, says the same.
    """
    weight = sensitivity / (1 + variance * size * rate * complement_of(beta, rate))
    events = weight * (count - (1 - sensitivity) * size * rate)
    trials = weight * sensitivity * size
    if not beta:
        return events, trials * rate / anchor
    successes = events * (1 - rate) / (1 - anchor)
    return successes, successes + (trials - events) * rate / anchor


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
) -> tuple[float, float]:
    """Add a count to θ's effective count and size. Gives its weight, and how far link(θ) moved.

    Only a `share` of the count is evidence, and it is no spike with the chance `ordinary`. Its
    weight depends on its rate, which is first judged with the count's own help.
    """
    anchor, anchor_variance, rate, variance, sensitivity, quadratic = forecast
    moved = anchor
    for _ in range(2):
        factor = 1 + sensitivity * (odds_of(beta, moved) / odds_of(beta, anchor) - 1)
        judged = rate_of(beta, odds_of(beta, rate) * factor)
        judged = max(judged, rate / _DEEPEST_FALL) if sensitivity >= 0 else rate
        inflation = inflation_of(beta, size, judged, model.linear, quadratic)
        weight = share / inflation
        crowding = judged * complement_of(beta, judged) / (rate * complement_of(beta, rate))
        more_count, more_size = _effective_terms(
            beta, weight * count, weight * size, anchor, rate, variance * crowding, sensitivity
        )
        more_count = ordinary * more_count
        more_size = max(ordinary * more_size, -state[SIZE])
        moved = starting_rate(beta, model, state[COUNT] + more_count, state[SIZE] + more_size)[0]

    # Earlier counts are weighed again at that rate too, or high counts would weigh the least.
    again = inflation_of(beta, size, rate, model.linear, quadratic) / inflation
    # Quadratic overdispersion leaves θ a longer upper tail than a gamma's, and so a higher mean:
    # by its share of the inflation, times θ's link variance. The size carries that factor.
    skew = 1 - inflation_of(beta, size, judged, model.linear, 0.0) / inflation
    skew *= max(0.5 - judged, 0.0) if beta else 1.0  # a beta's skew changes sign at a half
    state[COUNT] = again * state[COUNT] + more_count
    state[SIZE] = max(again * state[SIZE] * (1 + skew * min(anchor_variance, 1.0)) + more_size, 0.0)
    state[SIZE] /= 1 + skew * min(starting_rate(beta, model, state[COUNT], state[SIZE])[1], 1.0)
    moved = starting_rate(beta, model, state[COUNT], state[SIZE])[0]
    return weight, math.log(odds_of(beta, moved) / odds_of(beta, anchor))
