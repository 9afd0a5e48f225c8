"""Spikes and breaks: Harrison and Stevens' multi-process model, with one break pending at a time.

    p(count) = Σ over hypotheses of chance × p(count | hypothesis)

A count is ordinary, a spike, a fresh break, or a confirmation of the pending break. A fresh break
goes to any level near the present one. A fall to next to nothing may also be a closure, which lasts
a few counts and leaves no trace. A series that has stopped may resume where it began.

A single trial cannot be a spike, and says too little for its own rate to be the new level. Its
fresh break is a new chance drawn from Jeffreys' prior, and its evidence mounts up over many trials,
as in Shiryaev's (1963) detector.
"""

import math
from typing import NamedTuple

from polars_neb._core.arrays import TINY, Floats
from polars_neb._core.jit import inlined
from polars_neb._families.likelihoods import (
    bounded_exp,
    conjugate_update,
    inflation_at,
    mean_factor,
    odds_of,
    predictive,
    rate_of,
)
from polars_neb._stages.time.kalman import CountForecast, Signal
from polars_neb._stages.time.state import (
    JUMP,
    JUMP_VARIANCE,
    LEVEL,
    PENDING,
    SEEN,
    Normal,
    Parameters,
)

# A pending break is accepted at this chance, and dropped below this many times its prior chance.
ACCEPTED = 0.9
_DROPPED = 2.0
# Until it is accepted, a break counts for at most this factor: a huge one is most likely a spike.
_MOST_PENDING_FACTOR = 4.0
# Through a run of zeros, the variance of a pending fall grows without end. Beyond this it gives way
# to the next event's break, or a series that resumes is forecast at several times its count.
_VAGUE_JUMP = 50.0
# A break within so many observations shows that the first, which nothing could test, was a spike.
# It must not stay in the prior, whose mean a new series is given.
EARLY = 5
# A later fall of the link by this much may be a closure, which goes on with this chance at each
# count. Otherwise two days shut would be taken for the end.
_SHUT = -2.0
_STAYING_SHUT = 0.5
# A series has stopped if its level is this far below its start. It then resumes with this chance at
# each observation, within about this link variance of the start. Otherwise the first count after a
# closure would be taken for a spike.
_STOPPED = -3.0
_RESUMING = 0.05
_RESUMING_VARIANCE = 0.1
# Under Jeffreys' prior: a trial's chance of success, and after one, the odds and link variance.
_EVEN_CHANCE = 0.5
_ODDS_AFTER_A_SUCCESS = 3.0
_VARIANCE_AFTER_A_TRIAL = 2.0


class StepLikelihood(NamedTuple):
    """On one count, given those before it."""

    log_probability: float
    #: The probability that it is no spike or closure, if there has been no break.
    ordinary: float


@inlined
def has_single_trials(is_binomial: bool, model: Parameters) -> bool:
    """Their model is the one that has breaks but no spikes."""
    return is_binomial and model.spike_chance == 0 and model.break_chance > 0


@inlined
def _outlier_chance(is_binomial: bool, count: float, size: float, odds: float) -> float:
    """A count's chance if its raw odds are log-logistic about these odds: a very long tail."""
    if is_binomial:
        low = (size - count + 1) * odds
        high = (size - count) * odds
        return (size + 1) * odds / ((count + low) * (count + 1 + high))
    mean = size * odds + TINY
    return mean / (count + mean) / (count + 1 + mean)


@inlined
def _raw_jump(is_binomial: bool, count: float, size: float, rate: float) -> tuple[float, float]:
    """The move to a count's own rate, and its variance. Up to half an event keeps it finite."""
    expected = size * rate + TINY
    jump = math.log((count + expected / (1 + expected) / 2) / expected)
    if not is_binomial:
        return jump, 1 / (count + 1)
    expected = size * (1 - rate)
    jump -= math.log((size - count + expected / (1 + expected) / 2) / expected)
    return jump, 1 / (count + 1) + 1 / (size - count + 1)


@inlined
def pending_moments(state: Floats) -> tuple[float, float]:
    """The factor by which a pending break moves the mean odds, and the link variance it adds."""
    chance = state[PENDING]
    if chance == 0:
        return 1.0, 0.0
    factor = min(math.exp(state[JUMP]), _MOST_PENDING_FACTOR)
    mean = 1 + chance * (factor - 1)
    variance = chance * ((1 - chance) * (factor - 1) ** 2 + factor**2 * state[JUMP_VARIANCE])
    return mean, variance / mean**2


@inlined
def pending_factor_of_a_trial(state: Floats, odds: float) -> float:
    """The factor by which a pending break moves these odds. No spike can stand in for it."""
    rate = rate_of(True, odds)
    jumped = rate_of(True, odds * bounded_exp(state[JUMP]))
    return odds_of(True, rate + state[PENDING] * (jumped - rate)) / odds_of(True, rate)


@inlined
def _chance_of_staying_shut(model: Parameters, state: Floats, level: float) -> float:
    """If there has been no break. A closure begins as a spike, so its odds against the pending
    break begin as those of spikes against breaks.
    """
    fall = state[JUMP] + max(level, 0.0)  # the end of a burst is no closure
    if not fall < _SHUT or state[SEEN] < EARLY:
        return 0.0
    odds = state[PENDING] / (1 - state[PENDING])
    return float(_STAYING_SHUT * min(odds * model.spike_chance / (model.break_chance + TINY), 1))


@inlined
def weigh_hypotheses(
    is_binomial: bool,
    model: Parameters,
    state: Floats,
    forecast: CountForecast,
    count: float,
    size: float,
) -> StepLikelihood:
    """Also updates the pending break, whose jump is measured from the rate that was predicted."""
    rate = forecast.rate
    quadratic = forecast.quadratic
    variance = forecast.variance + forecast.sensitivity**2 * forecast.anchor_variance
    # The squared coefficient of variation of a product of two independent factors.
    spread = variance + quadratic + variance * quadratic
    as_forecast = predictive(is_binomial, count, size, rate, spread, model.linear)
    odds = odds_of(is_binomial, rate)
    pending = state[PENDING]
    usual = 1 - model.spike_chance - model.break_chance
    outlier = _outlier_chance(is_binomial, count, size, odds)
    spike = model.spike_chance * outlier
    staying_shut = _chance_of_staying_shut(model, state, forecast.level)
    ordinary = (1 - staying_shut) * usual * as_forecast + TINY
    is_one_trial = size == 1 and has_single_trials(is_binomial, model)
    fresh = model.break_chance * (_EVEN_CHANCE if is_one_trial else outlier)
    if forecast.level < _STOPPED and not is_one_trial:
        former = rate_of(is_binomial, odds * bounded_exp(-forecast.level))
        resumed = predictive(is_binomial, count, size, former, _RESUMING_VARIANCE, model.linear)
        fresh += _RESUMING * resumed
    as_jumped = 0.0
    jump = state[JUMP]
    jump_variance = state[JUMP_VARIANCE] + variance
    jumped = rate_of(is_binomial, odds * bounded_exp(jump)) if pending else rate
    if pending:
        jumped_spread = jump_variance + quadratic
        as_jumped = usual * predictive(
            is_binomial, count, size, jumped, jumped_spread, model.linear
        )
    confirming = pending * as_jumped
    shut = staying_shut * as_jumped
    total = (1 - pending) * (ordinary + shut) + confirming + spike + fresh
    verdict = StepLikelihood(math.log(total), ordinary / (ordinary + shut + spike))
    older = confirming + pending * spike
    state[PENDING] = (older + fresh) / total
    if state[PENDING] <= _DROPPED * model.break_chance and not is_one_trial:
        state[PENDING], state[JUMP], state[JUMP_VARIANCE] = 0, 0, 0
        return verdict

    # The older break and a fresh one are merged into one, by their moments.
    if pending:
        weight = (
            confirming
            / (older + TINY)
            / inflation_at(is_binomial, size, jumped, model.linear, quadratic)
        )
        move, information = conjugate_update(
            is_binomial, weight * count, weight * size, odds_of(is_binomial, jumped), jump_variance
        )
        jump = jump + move
        jump_variance = 1 / (1 / jump_variance + information)
    weight = 1 / inflation_at(is_binomial, size, count / size, model.linear, quadratic)
    fresh_jump, fresh_variance = _raw_jump(is_binomial, weight * count, weight * size, rate)
    if is_one_trial:
        fresh_jump = (2 * count - 1) * math.log(_ODDS_AFTER_A_SUCCESS) - math.log(odds)
        fresh_variance = _VARIANCE_AFTER_A_TRIAL
    elif count and jump_variance > _VAGUE_JUMP:
        older = 0.0
    share = fresh / (older + fresh + TINY)
    state[JUMP] = jump + share * (fresh_jump - jump)
    state[JUMP_VARIANCE] = (1 - share) * jump_variance + share * fresh_variance
    return verdict


@inlined
def accept_break(
    is_binomial: bool, rate: float, state: Floats, normal: Normal, signal: Signal
) -> None:
    """level ← level + jump - the signal's error, since the jump was measured from the counts.

    So the signal keeps only the jump's variance, and no longer depends on where the series began.
    The jump is from the mean `rate`, which the signal's variance had raised above the median.
    """
    normal.mean[LEVEL] += state[JUMP] + math.log(mean_factor(is_binomial, rate, signal.variance))
    normal.sensitivity[LEVEL] -= signal.sensitivity
    for i in range(len(normal.mean)):
        normal.covariance[LEVEL, i] -= normal.gain[i]
        normal.covariance[i, LEVEL] -= normal.gain[i]
    normal.covariance[LEVEL, LEVEL] += signal.variance + state[JUMP_VARIANCE]
    state[PENDING], state[JUMP], state[JUMP_VARIANCE] = 0, 0, 0
