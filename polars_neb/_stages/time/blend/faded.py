"""The faded sums that are kept of each unit. At each of its counts:

    sum ← exp(-1 / memory) × sum + count

and likewise for its size. Counts are at baseline, and have been winsorised.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.kernels import inlined, kernel
from polars_neb._families.limits import LEAST_COMPLEMENT
from polars_neb._families.one_count import complement_of, odds_of, rate_of
from polars_neb._stages.time.series import Series

# Memories, in cycles of the season or, without one, in observations.
_RECENT_MEMORY = 8
_LONG_MEMORY = 64
# In observations.
_LATEST_MEMORY = 1
#: The events that shrink a few counts' rate toward what was expected of them.
PRIOR_EVENTS = 5.0
# A count enters as at most this many times its unit's highest so far, plus a few events. So one
# mistyped count does little, and spikes that recur soon enter in full.
_MOST_OVER_PEAK = 4.0
_FEW_EVENTS = 2.0
# Among the latest it is nearly alone, so it also enters as at most this many times the expected.
_MOST_OVER_EXPECTED = 4.0
# The share of that highest rate which each observation leaves.
_PEAK_KEPT = 0.99
_LEAST_RATE = 1e-100

# A unit's figures: its highest rate, the events expected of its latest counts, and then pairs of a
# count and a size. Each slot has a pair.
_PEAK, _LATEST_EXPECTED = range(2)
_LATEST, _RECENT, _LONG, _SLOTS = range(2, 10, 2)


class Level(NamedTuple):
    #: A unit's level is shrunk toward this rate, by this size.
    prior_mean: float
    prior_size: float
    #: The observations in a cycle.
    cycle: int


class Counts(NamedTuple):
    starts: Ints
    slot: Ints
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats


class Asked(NamedTuple):
    """As the filter's `Targets`."""

    starts: Ints
    slot: Ints
    origin: Ints


class Usual(NamedTuple):
    """By target: rates at baseline, and the size that its unit has had in its slot."""

    recent: Floats
    long: Floats
    latest: Floats
    slot_size: Floats


def width(n_slots: int) -> int:
    return _SLOTS + 2 * n_slots


def follow(beta: bool, level: Level, data: Counts, asked: Asked, states: Floats) -> Usual:
    """Move `states` on through the counts, in place."""
    sums = np.nan_to_num(np.ascontiguousarray(states))
    found = Usual(*np.empty((len(Usual._fields), len(asked.slot))))
    follow_sums(beta, level, data, asked, sums, found)
    sums[:, _PEAK] = states[:, _PEAK]
    states[:] = sums
    return found


@kernel
def follow_sums(
    beta: bool, level: Level, data: Counts, asked: Asked, states: Floats, found: Usual
) -> None:
    latest_kept = math.exp(-1 / _LATEST_MEMORY)
    slot_kept = math.exp(-1 / _RECENT_MEMORY)
    recent_kept = math.exp(-1 / (_RECENT_MEMORY * level.cycle))
    long_kept = math.exp(-1 / (_LONG_MEMORY * level.cycle))
    for series in range(len(states)):
        sums = states[series]
        stop = data.starts[series + 1]
        target = asked.starts[series]
        for at in range(data.starts[series], stop + 1):
            while target < asked.starts[series + 1] and asked.origin[target] <= at:
                slot = _SLOTS + 2 * asked.slot[target]
                found.recent[target] = _in_slot(beta, level, sums, slot)
                found.long[target] = _mean(level, sums, _LONG)
                found.latest[target] = _as_of_late(beta, sums, found.recent[target])
                found.slot_size[target] = sums[slot + 1]
                target += 1
            if at < stop and data.size[at] > 0:
                slot = _SLOTS + 2 * data.slot[at]
                expected = data.size[at] * _in_slot(beta, level, sums, slot)
                sums[_LATEST_EXPECTED] = latest_kept * sums[_LATEST_EXPECTED] + expected
                latest = min(data.count[at], _MOST_OVER_EXPECTED * (expected + _FEW_EVENTS))
                _add(sums, _LATEST, latest_kept, latest, data.size[at])
                _add(sums, _RECENT, recent_kept, data.count[at], data.size[at])
                _add(sums, _LONG, long_kept, data.count[at], data.size[at])
                _add(sums, slot, slot_kept, data.count[at], data.size[at])


@inlined
def _add(sums: Floats, pair: int, kept: float, count: float, size: float) -> None:
    sums[pair] = kept * sums[pair] + count
    sums[pair + 1] = kept * sums[pair + 1] + size


@inlined
def _mean(level: Level, sums: Floats, pair: int) -> float:
    count = sums[pair] + level.prior_size * level.prior_mean
    return float(count / (sums[pair + 1] + level.prior_size))


@inlined
def _in_slot(beta: bool, level: Level, sums: Floats, slot: int) -> float:
    return _shrunk(beta, sums, slot, _mean(level, sums, _RECENT))


@inlined
def _as_of_late(beta: bool, sums: Floats, rate: float) -> float:
    """The rate, with its odds moved as those of the latest counts were from the expected."""
    if not sums[_LATEST + 1] > 0:
        return rate
    expected = _within_bounds(beta, sums[_LATEST_EXPECTED] / sums[_LATEST + 1])
    ratio = odds_of(beta, _shrunk(beta, sums, _LATEST, expected)) / odds_of(beta, expected)
    return rate_of(beta, odds_of(beta, rate) * ratio)


@inlined
def _shrunk(beta: bool, sums: Floats, pair: int, expected: float) -> float:
    """A pair's rate, shrunk toward the expected one."""
    expected = _within_bounds(beta, expected)
    prior_size = PRIOR_EVENTS / (expected * complement_of(beta, expected))
    rate = (sums[pair] + prior_size * expected) / (sums[pair + 1] + prior_size)
    return _within_bounds(beta, rate)


@inlined
def _within_bounds(beta: bool, rate: float) -> float:
    return max(min(rate, 1 - LEAST_COMPLEMENT) if beta else rate, _LEAST_RATE)


def winsorised(series: Series, lift: Floats, states: Floats) -> Series:
    """The units' highest rates in `states` are moved on in place.

    `lift` is the factor by which each observation's covariates raise its rate. It explains a high
    count as a large size does.
    """
    peak = states[:, _PEAK].copy()
    count = series.count.copy()
    size = series.size.copy()
    winsorise(series.starts, count, size, lift, peak)
    states[:, _PEAK] = peak
    return replace(series, count=count, size=size)


@kernel
def winsorise(starts: Ints, count: Floats, size: Floats, lift: Floats, peak: Floats) -> None:
    """In place. A series' first count has no bound, so it sets the peak and is then left out."""
    for series in range(len(peak)):
        for at in range(starts[series], starts[series + 1]):
            if not size[at] > 0:
                continue
            exposure = size[at] * lift[at]
            if np.isnan(peak[series]):
                peak[series] = count[at] / exposure
                count[at] = size[at] = 0
                continue
            count[at] = min(count[at], _MOST_OVER_PEAK * (peak[series] * exposure + _FEW_EVENTS))
            peak[series] = max(_PEAK_KEPT * peak[series], count[at] / exposure)
