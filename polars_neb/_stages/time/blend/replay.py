"""The fitted filter's forecasts of its own history, from 1, 2, 4, ... steps before each count."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.calendar import YEAR
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.common_fitting import FittedLayer
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.series import Series

_LEAST_STEPS = 12
_MOST_FORECASTS = 40_000
_MOST_DISTANCES = 10
# Shares of the history: the start, from which nothing is forecast, and the longest distance.
_WARM_UP = 0.25
_LONGEST = 0.4
# Multiples of these irrational numbers fall evenly between 0 and 1, which spreads a sample over
# series, times and distances.
_OF_SERIES, _OF_TIME, _OF_DISTANCE = np.sqrt([2, 3, 5])


class Replay(NamedTuple):
    """By forecast, in order of origin."""

    #: The observation that is forecast, and the first of its series that was not yet known.
    target: Ints
    origin: Ints
    #: Since the last one that was.
    steps: Floats
    #: Of the mean rate, with the offset and the common component.
    link: Floats
    #: Of that link: the unit's own part, and the common component's.
    own_variance: Floats
    common_variance: Floats
    quadratic: Floats


def replay(
    family: BorrowingFamily, own: Dynamics, layers: Sequence[FittedLayer], series: Series
) -> Replay | None:
    """None if the history is too short. Offsets do not hold the common component."""
    moments = own.calendar.moments(series.times)
    if np.ptp(moments) < _LEAST_STEPS * own.calendar.step:
        return None
    target, origin, cutoff = _choose(series, moments, own.calendar)
    if not len(target):
        return None
    targets = series.at(target)
    common = np.zeros(len(targets))
    common_variance = np.zeros(len(targets))
    realised = series.offset
    for layer in layers:
        shift, more_variance = layer.replay(target, targets.times, cutoff)
        common += shift
        common_variance += more_variance
        realised = realised + layer.realised
    forecast = own.replay(
        replace(series, offset=realised),
        replace(targets, offset=targets.offset + common),
        origin,
        own.new_states(series.n_series),
    )
    link = family.location(forecast.anchor) + forecast.shift + targets.offset + common
    variance = forecast.variance + forecast.weight**2 * forecast.anchor_variance
    return Replay(
        target, origin, forecast.steps, link, variance, common_variance, forecast.quadratic
    )


def _choose(series: Series, moments: Floats, calendar: Calendar) -> tuple[Ints, Ints, Floats]:
    """A sample of targets at each distance, their origins, and the moments that are known up to."""
    step = (moments - moments.min()) / calendar.step
    span = step.max()
    longest = _LONGEST * span
    if series.times.local is not None:  # or the year before a target would not yet be known
        longest = min(longest, YEAR / calendar.moment_length / calendar.step)
    distances = 2.0 ** np.arange(_MOST_DISTANCES)
    distances = distances[distances <= longest]

    # A series' sample depends on its first counts, and not on its place or on any other series.
    is_early = step <= _WARM_UP * span
    signature = series.sum(is_early * np.round(np.sqrt(series.count) * (1 + np.round(step))))
    phase = _OF_SERIES * signature[series.number] + _OF_TIME * np.round(step)
    share = _MOST_FORECASTS / (len(series) * max(len(distances), 1))
    place = series.number * (span + 1) + step
    first = series.starts[series.number]

    found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    for index, distance in enumerate(distances):
        is_sampled = (phase + _OF_DISTANCE * index) % 1 < share
        target = np.flatnonzero(is_sampled & (step - distance >= _WARM_UP * span))
        # Half a step of slack, for times that are uneven.
        back = distance - 0.5
        origin = place.searchsorted(place[target] - back)
        has_begun = origin > first[target]
        cutoff = moments[target] - back * calendar.step
        found.append((target[has_begun], origin[has_begun], cutoff[has_begun]))
    target, origin, cutoff = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(origin, kind="stable")
    return target[order], origin[order], cutoff[order]
