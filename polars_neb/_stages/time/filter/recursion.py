"""The filter itself: for each observation, predict, report and update."""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats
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
    accept_break,
    pending_moments,
    raw_jump,
    weigh_hypotheses,
)
from polars_neb._stages.time.filter.kalman import (
    level_growth,
    predict,
    signal_at,
    transition_over,
    update,
)
from polars_neb._stages.time.filter.start import CountForecast, starting_rate, update_start
from polars_neb._stages.time.filter.state import (
    COUNT,
    JUMP,
    LAST_MOMENT,
    PENDING,
    RECENT_EVENTS,
    RETURNING,
    SEEN,
    SIZE,
    WAY_BACK,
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

# What `run` can report of each observation: nothing, the state before it or after it, or the state
# forecast from the series' start. The next three report on the count itself.
NOTHING, BEFORE, AFTER, FORECAST, LOG_LIKELIHOOD, REALISED = range(6)
# The figures in a report of the state.
_COUNT, _SIZE, _WEIGHT, _ANCHOR, _SHIFT, _VARIANCE, _QUADRATIC, REPORTED = range(8)
# A series' recent events are averaged over about this many observations.
_RECENT = 8.0


@inlined
def _report(
    beta: bool,
    model: Parameters,
    state: Floats,
    signal: tuple[float, float, float],
    offset: float,
    far_variance: float,
    scale: float,
    found: Floats,
    at: int,
) -> None:
    """What is needed to put any prior on θ: see `Now`. The offset is left out of the shift.

    `far_variance` arose more than a step ahead. It widens a range, but must not raise a mean.
    """
    mean, variance, sensitivity = signal
    anchor = starting_rate(beta, model, state[COUNT], state[SIZE])[0]
    rate = rate_of(beta, odds_of(beta, anchor) * bounded_exp(mean + offset))
    factor, pending_variance = pending_moments(state)
    factor *= mean_factor(beta, rate, max(variance - far_variance, 0.0))
    count = max(state[COUNT], 0.0)
    found[_COUNT, at] = min(count, state[SIZE]) if beta else count
    found[_SIZE, at] = state[SIZE]
    found[_WEIGHT, at] = min(max(sensitivity, 0.0), 1.0)
    found[_ANCHOR, at] = anchor
    found[_SHIFT, at] = min(max(mean + math.log(factor), -WIDEST_SHIFT), WIDEST_SHIFT)
    found[_VARIANCE, at] = variance + pending_variance
    found[_QUADRATIC, at] = scale * model.quadratic


@kernel
def run(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    data: Observed,
    states: Floats,
    report: int,
) -> Floats:
    """Move each series' state on through its observations. Gives figures by observations.

    `REALISED` gives the link of each count's own rate, spike and all, and its variance; then the
    same two as they were predicted.
    """
    height = (0, REPORTED, REPORTED, REPORTED, 1, 4)[report]
    found = np.zeros((height, len(data.moment)))
    normal = workspace(design)
    one_step = over = transition_over(model, 1.0)
    for series in range(len(states)):
        state = states[series]
        first = data.starts[series]
        stop = data.starts[series + 1]
        if first == stop:
            continue
        unpack(state, normal)
        for at in range(first, stop):
            if np.isnan(state[LAST_MOMENT]):
                begin(beta, model, design, model.usual_events, data.moment[at], state, normal)
            elif report == FORECAST:
                unpack(state, normal)
            scale = taylor_scale(model, state[RECENT_EVENTS])
            far_variance = 0.0
            gap = (data.moment[at] - state[LAST_MOMENT]) / model.step
            if gap > 0:
                over = over if gap == over.gap else transition_over(model, gap)
                if gap > 1:
                    growth = level_growth(normal, over, scale)
                    far_variance = max(growth - level_growth(normal, one_step, scale), 0.0)
                predict(beta, model, design, normal, over, scale)
            signal = signal_at(design, data.slots, at, state, normal)
            offset = data.offset[at]
            if report in (BEFORE, FORECAST) or (report == AFTER and data.size[at] == 0):
                _report(beta, model, state, signal, offset, far_variance, scale, found, at)
            if report == FORECAST:
                continue
            # A series begins at its first count, so that empty rows before it add no drift.
            if gap > 0 or (data.size[at] > 0 and state[SEEN] == 0):
                state[LAST_MOMENT] = data.moment[at]
            if data.size[at] > 0 or report == REALISED:
                _observe(
                    beta,
                    model,
                    design,
                    data,
                    series,
                    at,
                    state,
                    normal,
                    signal,
                    far_variance,
                    scale,
                    report,
                    found,
                )
            if report == AFTER and data.size[at] > 0:
                signal = signal_at(design, data.slots, at, state, normal)
                _report(beta, model, state, signal, offset, 0.0, scale, found, at)
        if report != FORECAST:
            pack(normal, state)
    return found


@inlined
def _observe(
    beta: bool,
    model: Parameters,
    design: SeasonalDesign,
    data: Observed,
    series: int,
    at: int,
    state: Floats,
    normal: Normal,
    signal: tuple[float, float, float],
    far_variance: float,
    scale: float,
    report: int,
    found: Floats,
) -> None:
    """Condition the state on one count: first the hypotheses, then θ, then the rest given θ."""
    count = data.count[at]
    size = data.size[at]
    offset = data.offset[at]
    events = min(count, size - count) if beta else count
    is_first = state[SEEN] == 0
    mean, variance, sensitivity = signal
    anchor, anchor_variance = starting_rate(beta, model, state[COUNT], state[SIZE])
    odds = odds_of(beta, anchor) * bounded_exp(mean + offset)
    lift = mean_factor(beta, rate_of(beta, odds), max(variance - far_variance, 0.0))
    rate = rate_of(beta, odds * lift)
    quadratic = scale * model.quadratic
    total_variance = variance + sensitivity**2 * anchor_variance
    if report == REALISED:
        factor, pending_variance = pending_moments(state)
        found[0, at] = found[2, at] = math.log(odds * lift * factor) - offset
        found[1, at] = found[3, at] = total_variance + quadratic + pending_variance
        if size == 0:
            return

    log_chance, ordinary = weigh_hypotheses(
        beta, model, state, count, size, rate, total_variance, quadratic
    )
    if report == LOG_LIKELIHOOD:
        found[0, at] = 0.0 if is_first else log_chance
    if report == REALISED:
        spread = total_variance + quadratic
        move, information = conjugate_update(beta, count, size, odds * lift, spread)
        raw_move, raw_variance = raw_jump(beta, count, size, rate)
        found[0, at] = math.log(odds * lift) - offset + raw_move + ordinary * (move - raw_move)
        found[1, at] = raw_variance + ordinary * (1 / (1 / spread + information) - raw_variance)
    if is_first and model.taylor_power != 0:  # now the series' height is known
        begin(beta, model, design, events, data.moment[at], state, normal)
        mean, variance, sensitivity = signal_at(design, data.slots, at, state, normal)
        quadratic = taylor_scale(model, events) * model.quadratic

    share = 1.0
    if is_first and data.truncated[series]:  # the event that put it in the table says nothing
        share = max(1 - (1 + model.linear) / (count + TINY), 0.0)
    forecast = CountForecast(anchor, anchor_variance, rate, variance, sensitivity, quadratic)
    weight, change = update_start(beta, model, state, forecast, count, size, share, ordinary)
    for i in range(len(normal.mean)):
        normal.mean[i] += normal.sensitivity[i] * change

    # The normal states, given θ.
    odds = odds_of(beta, anchor) * bounded_exp(mean + offset + sensitivity * change)
    move, information = conjugate_update(beta, weight * count, weight * size, odds, variance)
    rate = rate_of(beta, odds)
    expected = weight * size * rate * complement_of(beta, rate)
    slope = ordinary * expected / (1 + variance * expected)
    score = ordinary * move / variance
    precision = ordinary * information / (1 + variance * information)
    update(design, data.slots, at, state, normal, score, precision, slope * sensitivity)

    state[SEEN] += 1
    state[RECENT_EVENTS] += ordinary * (events - state[RECENT_EVENTS]) / min(state[SEEN], _RECENT)
    if state[RETURNING]:
        state[WAY_BACK] -= sensitivity * change + ordinary * move
    if state[PENDING]:
        state[JUMP] -= sensitivity * change + ordinary * move
    if state[PENDING] > ACCEPTED:
        accept_break(state, normal, sensitivity * (1 - variance * slope))
        state[RECENT_EVENTS] = events
