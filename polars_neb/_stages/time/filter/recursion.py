"""The filter itself: it takes in each series' counts in turn, and forecasts from any origin."""

import math
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
from polars_neb._core.kernels import inlined, kernel
from polars_neb._families.one_count import (
    WIDEST_SHIFT,
    bounded_exp,
    complement_of,
    conjugate_update,
    mean_factor,
    odds_of,
    rate_of,
)
from polars_neb._stages.time.filter.breaks import (
    ACCEPTED,
    EARLY,
    Verdict,
    accept_break,
    has_single_trials,
    pending_factor_of_a_trial,
    pending_moments,
    weigh_hypotheses,
)
from polars_neb._stages.time.filter.kalman import (
    Signal,
    Transition,
    level_growth,
    predict,
    signal_at,
    transition_over,
    update,
)
from polars_neb._stages.time.filter.start import (
    CountForecast,
    forget_start,
    starting_rate,
    update_start,
)
from polars_neb._stages.time.filter.state import (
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


class Verdicts(NamedTuple):
    """`Verdict`'s fields by observations."""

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


class Tries(NamedTuple):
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
    beta: bool,
    tries: Tries,
    loadings: Floats,
    effect: Ints,
    data: Observed,
    targets: Targets,
    states: Floats,
    verdicts: Verdicts,
    forecasts: Forecasts,
) -> None:
    """Move `states` on through the observations, and fill in `verdicts` and `forecasts`.

    `states` and `verdicts` have a first axis of tries. The forecasts are those of the last.
    """
    for at in range(len(states)):
        of_the_try = Verdicts(verdicts.log_probability[at], verdicts.ordinary[at])
        for scope in range(len(tries.starts) - 1):
            model = parameters_of(tries.parameters[at, scope])
            harmonics = tries.harmonic_variances[at, scope]
            design = SeasonalDesign(loadings, harmonics, effect, tries.effect_variances[at, scope])
            own = (tries.starts[scope], tries.starts[scope + 1])
            _run_once(beta, model, design, data, own, targets, states[at], of_the_try, forecasts)


@inlined
def _run_once(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    data: Observed,
    own: tuple[int, int],
    targets: Targets,
    states: Floats,
    verdicts: Verdicts,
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
            while target < targets.starts[series + 1] and targets.origin[target] <= at:
                _forecast(
                    beta, model, design, one_step, targets, target, state, normal, ahead, forecasts
                )
                target += 1
            if at < stop and data.size[at] > 0:
                is_truncated = data.truncated[series] > 0
                verdict = _take_in(
                    beta, model, design, one_step, data, at, is_truncated, state, normal
                )
                verdicts.log_probability[at] = verdict.log_probability
                verdicts.ordinary[at] = verdict.ordinary
        pack(normal, state)


@inlined
def _advance(
    beta: bool,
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
    predict(beta, model, design, normal, over, scale)
    return max(far_variance, 0.0)


@inlined
def _mean_factor(beta: bool, odds: float, signal: Signal, far_variance: float) -> float:
    """The odds of the mean rate over these, the median odds."""
    return mean_factor(beta, rate_of(beta, odds), max(signal.variance - far_variance, 0.0))


@inlined
def _forecast(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    one_step: Transition,
    targets: Targets,
    at: int,
    state: Floats,
    normal: Normal,
    ahead: Normal,
    found: Forecasts,
) -> None:
    """Forecast one target, with `ahead` as scratch space. The series' state stays where it is."""
    if np.isnan(state[LAST_MOMENT]):
        begin(beta, model, design, model.usual_events, targets.moment[at], state, normal)
    scale = taylor_scale(model, state[RECENT_EVENTS])
    steps = (targets.moment[at] - state[LAST_MOMENT]) / model.step
    then = normal
    if steps > 0:
        copy_into(normal, ahead)
        then = ahead
    far_variance = _advance(beta, model, design, one_step, steps, scale, then)
    signal = signal_at(design, targets.slots, at, state, then)

    anchor, anchor_variance = starting_rate(beta, model, state[COUNT], state[SIZE])
    # A Poisson's mean factor does not depend on its rate.
    odds = odds_of(beta, anchor) * (bounded_exp(signal.mean + targets.offset[at]) if beta else 1.0)
    pending_factor, pending_variance = pending_moments(state)
    factor = _mean_factor(beta, odds, signal, far_variance)
    if has_single_trials(beta, model):
        pending_factor = pending_factor_of_a_trial(state, odds * factor)
    shift = signal.mean + math.log(pending_factor * factor)

    count = max(state[COUNT], 0.0)
    found.count[at] = min(count, state[SIZE]) if beta else count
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
def _take_in(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    one_step: Transition,
    data: Observed,
    at: int,
    is_truncated: bool,
    state: Floats,
    normal: Normal,
) -> Verdict:
    """Condition the state on one count: first the hypotheses, then θ, then the rest given θ."""
    count = data.count[at]
    size = data.size[at]
    events = min(count, size - count) if beta else count
    is_first = np.isnan(state[LAST_MOMENT])
    if is_first:  # its height is now known, for Taylor's law
        begin(beta, model, design, events, data.moment[at], state, normal)

    # Predict the count.
    scale = taylor_scale(model, state[RECENT_EVENTS])
    steps = (data.moment[at] - state[LAST_MOMENT]) / model.step
    far_variance = _advance(beta, model, design, one_step, steps, scale, normal)
    signal = signal_at(design, data.slots, at, state, normal)
    anchor, anchor_variance = starting_rate(beta, model, state[COUNT], state[SIZE])
    odds = odds_of(beta, anchor) * bounded_exp(signal.mean + data.offset[at])
    forecast = CountForecast(
        anchor=anchor,
        anchor_variance=anchor_variance,
        rate=rate_of(beta, odds * _mean_factor(beta, odds, signal, far_variance)),
        variance=signal.variance,
        sensitivity=signal.sensitivity,
        quadratic=scale * model.quadratic,
        level=normal.mean[LEVEL],
    )

    # A first count has nothing to differ from.
    verdict = Verdict(0.0, 1.0)
    if not is_first:
        verdict = weigh_hypotheses(beta, model, state, forecast, count, size)
    ordinary = verdict.ordinary

    # θ. The event that put a series in the table says nothing of it.
    share = max(1 - (1 + model.linear) / (count + TINY), 0.0) if is_first and is_truncated else 1.0
    weight, change = update_start(beta, model, state, forecast, count, size, share, ordinary)
    for i in range(len(normal.mean)):
        normal.mean[i] += normal.sensitivity[i] * change
    from_start = signal.sensitivity * change

    # The normal states, given θ.
    odds *= bounded_exp(from_start)
    rate = rate_of(beta, odds)
    move, information = conjugate_update(beta, weight * count, weight * size, odds, signal.variance)
    expected = weight * size * rate * complement_of(beta, rate)
    slope = ordinary * expected / (1 + signal.variance * expected)
    score = ordinary * move / signal.variance
    precision = ordinary * information / (1 + signal.variance * information)
    update(design, data.slots, at, state, normal, score, precision, slope * signal.sensitivity)

    if not steps < 0:
        state[LAST_MOMENT] = data.moment[at]
    state[SEEN] += 1
    state[RECENT_EVENTS] += ordinary * (events - state[RECENT_EVENTS]) / min(state[SEEN], _RECENT)
    if state[PENDING]:
        state[JUMP] -= from_start + ordinary * move
    if state[PENDING] > ACCEPTED:
        accept_break(beta, rate, state, normal, signal_at(design, data.slots, at, state, normal))
        state[RECENT_EVENTS] = events
        if state[SEEN] <= EARLY:
            normal.mean[LEVEL] += forget_start(beta, model, state)
    return verdict
