"""A dynamic generalised linear model of counts (West, Harrison and Migon, 1985).

For one series, on the link scale:

    link(rate) = link(θ) + offset + level + departure + seasons
    level      a random walk, with a damped slope
    departure  an Ornstein-Uhlenbeck process, which reverts
    seasons    harmonics of each cycle and, for a long cycle, an effect for each slot
    count      ~ the family at that rate, with linear and quadratic overdispersion

The starting rate θ is left open, as in an augmented Kalman filter, so that any prior can be put on
it afterwards. What the counts say of θ is kept as one effective count and size. The other states
are normal given θ, with a `mean` at θ's working estimate, a `sensitivity` to link(θ), and a
`covariance`. Where nothing drifts, the effective count and size are just the sums.

Each count is ordinary, a spike that leaves no trace, or a break to a new level (Harrison and
Stevens' multi-process model). One break at a time is kept pending, until later counts settle it.

Shapes: series i owns observations `starts[i]` up to `starts[i + 1]`, in order of time, and row i of
`states`. Gaps are measured in steps.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
from polars_neb._core.jit import inlined, kernel
from polars_neb._families.likelihoods import (
    LEAST_VARIANCE,
    WIDEST_SHIFT,
    bounded_exp,
    complement_of,
    conjugate_update,
    mean_factor,
    odds_of,
    rate_of,
)
from polars_neb._stages.time.breaks import (
    ACCEPTED,
    EARLY,
    StepLikelihood,
    accept_break,
    has_single_trials,
    pending_factor_of_a_trial,
    pending_moments,
    weigh_hypotheses,
)
from polars_neb._stages.time.kalman import (
    CountForecast,
    Signal,
    Transition,
    advance,
    forget_start,
    level_growth,
    predict,
    signal_at,
    starting_rate,
    transition_over,
    update_start,
    update_states,
)
from polars_neb._stages.time.state import (
    COUNT,
    JUMP,
    LAST_MOMENT,
    LEVEL,
    PENDING,
    RECENT_EVENTS,
    SEEN,
    SIZE,
    Normal,
    Observed,
    Parameters,
    SeasonalDesign,
    begin,
    copy_into,
    pack,
    parameters_of,
    taylor_scale,
    unpack,
    workspace,
)

# --------------------------------------------------------------------------------------------------
# The filter itself: it takes in each series' counts in turn, and forecasts from any origin.

# A series' recent events are averaged over about this many observations.
_RECENT = 8.0


class Forecasts(NamedTuple):
    """By target: what is needed to put any prior on θ. Its offset is left out.

    link(mean rate) = link(weight × θ + (1 - weight) × anchor) + shift
    """

    #: What the counts say of θ.
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    weight: Floats
    #: θ's estimate under the working prior, and the link variance of that.
    anchor: Floats
    anchor_variance: Floats
    shift: Floats
    #: Of the link given θ, and the part of that which the level gains after the first step.
    variance: Floats
    far_variance: Floats
    #: The link variance of one count's own rate about that.
    quadratic: Floats
    #: Since the series' last count; NaN if it has had none.
    steps: Floats


class StepLikelihoods(NamedTuple):
    """`StepLikelihood`'s fields by observations."""

    log_probability: Floats
    ordinary: Floats


class Targets(NamedTuple):
    """What to forecast. Series i owns those from `starts[i]` up to `starts[i + 1]`."""

    starts: Ints
    #: Each is forecast from the observations before this one. It never falls within a series.
    origin: Ints
    moment: Floats
    offset: Floats
    slots: Ints


class ParameterSets(NamedTuple):
    """Sets of parameters. As a rule there is one, but a search makes several tries at a time."""

    #: Scope i owns the series from `starts[i]` up to `starts[i + 1]`.
    starts: Ints
    #: Tries by scopes by the fields of `Parameters`.
    parameters: Floats
    #: Tries by scopes by what `SeasonalDesign` has.
    harmonic_variances: Floats
    effect_variances: Floats


@kernel
def run(
    is_binomial: bool,
    tries: ParameterSets,
    loadings: Floats,
    effect: Ints,
    data: Observed,
    targets: Targets,
    states: Floats,
    verdicts: StepLikelihoods,
    forecasts: Forecasts,
) -> None:
    """Move `states` on through the observations, and fill in `verdicts` and `forecasts`.

    `states` and `verdicts` have a first axis of tries. The forecasts are those of the last.
    """
    for at in range(len(states)):
        of_the_try = StepLikelihoods(verdicts.log_probability[at], verdicts.ordinary[at])
        for scope in range(len(tries.starts) - 1):
            model = parameters_of(tries.parameters[at, scope])
            harmonics = tries.harmonic_variances[at, scope]
            design = SeasonalDesign(loadings, harmonics, effect, tries.effect_variances[at, scope])
            own = (tries.starts[scope], tries.starts[scope + 1])
            _run_once(
                is_binomial, model, design, data, own, targets, states[at], of_the_try, forecasts
            )


@inlined
def _run_once(
    is_binomial: bool,
    model: Parameters,
    design: SeasonalDesign,
    data: Observed,
    own: tuple[int, int],
    targets: Targets,
    states: Floats,
    verdicts: StepLikelihoods,
    forecasts: Forecasts,
) -> None:
    """For the series from `own[0]` up to `own[1]`."""
    normal = workspace(design)
    ahead = workspace(design)
    one_step = transition_over(model, 1.0)
    for series in range(own[0], own[1]):
        state = states[series]
        first = data.starts[series]
        stop = data.starts[series + 1]
        target = targets.starts[series]
        unpack(state, normal)
        for at in range(first, stop + 1):
            scale = taylor_scale(model, state[RECENT_EVENTS])
            while target < targets.starts[series + 1] and targets.origin[target] <= at:
                _forecast(
                    is_binomial,
                    model,
                    design,
                    one_step,
                    scale,
                    targets,
                    target,
                    state,
                    normal,
                    ahead,
                    forecasts,
                )
                target += 1
            if at < stop and data.size[at] > 0:
                is_truncated = data.truncated[series] > 0
                verdict = _update(
                    is_binomial,
                    model,
                    design,
                    one_step,
                    scale,
                    data,
                    at,
                    is_truncated,
                    state,
                    normal,
                )
                verdicts.log_probability[at] = verdict.log_probability
                verdicts.ordinary[at] = verdict.ordinary
        pack(normal, state)


@inlined
def _advance(
    is_binomial: bool,
    model: Parameters,
    design: SeasonalDesign,
    one_step: Transition,
    steps: float,
    scale: float,
    normal: Normal,
) -> float:
    """Predict the states so many steps on. Gives the level's variance that arose after the first.

    That variance widens a range, but must not raise a mean.
    """
    if not steps > 0:
        return 0.0
    over = one_step if steps == 1 else transition_over(model, steps)
    far_variance = 0.0
    if steps > 1:
        far_variance = level_growth(normal, over, scale) - level_growth(normal, one_step, scale)
    predict(is_binomial, model, design, normal, over, scale)
    return max(far_variance, 0.0)


@inlined
def _mean_factor(is_binomial: bool, odds: float, signal: Signal, far_variance: float) -> float:
    """The odds of the mean rate over these, the median odds."""
    return mean_factor(
        is_binomial, rate_of(is_binomial, odds), max(signal.variance - far_variance, 0.0)
    )


@inlined
def _forecast(
    is_binomial: bool,
    model: Parameters,
    design: SeasonalDesign,
    one_step: Transition,
    scale: float,
    targets: Targets,
    at: int,
    state: Floats,
    normal: Normal,
    ahead: Normal,
    found: Forecasts,
) -> None:
    """Forecast one target, with `ahead` as scratch space. The series' state stays where it is."""
    if np.isnan(state[LAST_MOMENT]):
        begin(is_binomial, model, design, model.usual_events, targets.moment[at], state, normal)
        scale = taylor_scale(model, state[RECENT_EVENTS])
    steps = (targets.moment[at] - state[LAST_MOMENT]) / model.step
    then = normal
    if steps > 0:
        copy_into(normal, ahead)
        then = ahead
    far_variance = _advance(is_binomial, model, design, one_step, steps, scale, then)
    signal = signal_at(design, targets.slots, at, state, then)

    anchor, anchor_variance = starting_rate(is_binomial, model, state[COUNT], state[SIZE])
    # A Poisson's mean factor does not depend on its rate.
    odds = odds_of(is_binomial, anchor) * (
        bounded_exp(signal.mean + targets.offset[at]) if is_binomial else 1.0
    )
    pending_factor, pending_variance = pending_moments(state)
    factor = _mean_factor(is_binomial, odds, signal, far_variance)
    if has_single_trials(is_binomial, model):
        pending_factor = pending_factor_of_a_trial(state, odds * factor)
    shift = signal.mean + math.log(pending_factor * factor)

    count = max(state[COUNT], 0.0)
    found.count[at] = min(count, state[SIZE]) if is_binomial else count
    found.size[at] = state[SIZE]
    found.weight[at] = min(max(signal.sensitivity, 0.0), 1.0)
    found.anchor[at] = anchor
    found.anchor_variance[at] = anchor_variance
    found.shift[at] = min(max(shift, -WIDEST_SHIFT), WIDEST_SHIFT)
    found.variance[at] = signal.variance + pending_variance
    found.far_variance[at] = far_variance
    found.quadratic[at] = scale * model.quadratic
    found.steps[at] = steps


@inlined
def _update(
    is_binomial: bool,
    model: Parameters,
    design: SeasonalDesign,
    one_step: Transition,
    scale: float,
    data: Observed,
    at: int,
    is_truncated: bool,
    state: Floats,
    normal: Normal,
) -> StepLikelihood:
    """Condition the state on one count: first the hypotheses, then θ, then the rest given θ."""
    count = data.count[at]
    size = data.size[at]
    events = min(count, size - count) if is_binomial else count
    is_first = np.isnan(state[LAST_MOMENT])
    if is_first:  # its height is now known, for Taylor's law
        begin(is_binomial, model, design, events, data.moment[at], state, normal)
        scale = taylor_scale(model, state[RECENT_EVENTS])

    # Predict the count.
    steps = (data.moment[at] - state[LAST_MOMENT]) / model.step
    far_variance = _advance(is_binomial, model, design, one_step, steps, scale, normal)
    signal = signal_at(design, data.slots, at, state, normal)
    anchor, anchor_variance = starting_rate(is_binomial, model, state[COUNT], state[SIZE])
    odds = odds_of(is_binomial, anchor) * bounded_exp(signal.mean + data.offset[at])
    forecast = CountForecast(
        anchor=anchor,
        anchor_variance=anchor_variance,
        rate=rate_of(is_binomial, odds * _mean_factor(is_binomial, odds, signal, far_variance)),
        variance=signal.variance,
        sensitivity=signal.sensitivity,
        quadratic=scale * model.quadratic,
        level=normal.mean[LEVEL],
    )

    # A first count has nothing to differ from.
    verdict = StepLikelihood(0.0, 1.0)
    if not is_first:
        verdict = weigh_hypotheses(is_binomial, model, state, forecast, count, size)
    ordinary = verdict.ordinary

    # θ. The event that put a series in the table says nothing of it.
    share = max(1 - (1 + model.linear) / (count + TINY), 0.0) if is_first and is_truncated else 1.0
    weight, change = update_start(is_binomial, model, state, forecast, count, size, share, ordinary)
    for i in range(len(normal.mean)):
        normal.mean[i] += normal.sensitivity[i] * change
    from_start = signal.sensitivity * change

    # The normal states, given θ.
    odds *= bounded_exp(from_start)
    rate = rate_of(is_binomial, odds)
    move, information = conjugate_update(
        is_binomial, weight * count, weight * size, odds, signal.variance
    )
    expected = weight * size * rate * complement_of(is_binomial, rate)
    slope = ordinary * expected / (1 + signal.variance * expected)
    score = ordinary * move / signal.variance
    precision = ordinary * information / (1 + signal.variance * information)
    update_states(
        design, data.slots, at, state, normal, score, precision, slope * signal.sensitivity
    )

    if not steps < 0:
        state[LAST_MOMENT] = data.moment[at]
    state[SEEN] += 1
    state[RECENT_EVENTS] += ordinary * (events - state[RECENT_EVENTS]) / min(state[SEEN], _RECENT)
    if state[PENDING]:
        state[JUMP] -= from_start + ordinary * move
    if state[PENDING] > ACCEPTED:
        accept_break(
            is_binomial, rate, state, normal, signal_at(design, data.slots, at, state, normal)
        )
        state[RECENT_EVENTS] = events
        if state[SEEN] <= EARLY:
            normal.mean[LEVEL] += forget_start(is_binomial, model, state)
    return verdict


# --------------------------------------------------------------------------------------------------
# Several future observations together. θ is left out, since its prior is not the working one.


@inlined
def _start_path(
    is_binomial: bool, model: Parameters, design: SeasonalDesign, state: Floats, normal: Normal
) -> float:
    """Unpack a state, with any pending break as variance in its level. Gives Taylor's scale."""
    if np.isnan(state[LAST_MOMENT]):
        begin(is_binomial, model, design, model.usual_events, model.origin, state, normal)
        pack(normal, state)
    unpack(state, normal)
    normal.covariance[LEVEL, LEVEL] += pending_moments(state)[1]
    return taylor_scale(model, state[RECENT_EVENTS])


@kernel
def variances_of_sums(
    is_binomial: bool, model: Parameters, design: SeasonalDesign, data: Observed, states: Floats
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
        scale = _start_path(is_binomial, model, design, state, normal)
        last = state[LAST_MOMENT]
        with_sum[:] = 0
        for at in range(data.starts[series], data.starts[series + 1]):
            if data.moment[at] > last:
                over = transition_over(model, (data.moment[at] - last) / model.step)
                predict(is_binomial, model, design, normal, over, scale)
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
    is_binomial: bool,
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
        scale = _start_path(is_binomial, model, design, state, marginal)
        last = state[LAST_MOMENT]
        _start_path(is_binomial, model, design, state, given)
        paths[:] = 0
        for at in range(data.starts[series], data.starts[series + 1]):
            gap = (data.moment[at] - last) / model.step
            over = transition_over(model, gap if gap > 0 else 0.0)
            last = last if data.moment[at] < last else data.moment[at]
            predict(is_binomial, model, design, marginal, over, scale)
            predict(is_binomial, model, design, given, over, scale)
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
