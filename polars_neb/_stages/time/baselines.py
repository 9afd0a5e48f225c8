"""What a unit usually does: exponentially weighted means of its counts, and last year's levels."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, sums_by
from polars_neb._core.calendar import DAY, WEEK, YEAR, first_days, month_numbers, years_before
from polars_neb._core.jit import inlined, kernel
from polars_neb._families.base import BorrowingFamily
from polars_neb._families.likelihoods import LEAST_COMPLEMENT, complement_of, odds_of, rate_of
from polars_neb._stages.base import Times
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.series import Series

# --------------------------------------------------------------------------------------------------
# The faded sums that are kept of each unit. At each of its counts:
#
#     sum ← exp(-1 / memory) × sum + count
#
# and likewise for its size. Counts are at baseline, and have been winsorised.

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


class ObservedCounts(NamedTuple):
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


def ewma_width(n_slots: int) -> int:
    return _SLOTS + 2 * n_slots


def ewma(
    is_binomial: bool, level: Level, data: ObservedCounts, asked: Asked, states: Floats
) -> Usual:
    """Move `states` on through the counts, in place."""
    sums = np.nan_to_num(np.ascontiguousarray(states))
    found = Usual(*np.empty((len(Usual._fields), len(asked.slot))))
    _ewma(is_binomial, level, data, asked, sums, found)
    sums[:, _PEAK] = states[:, _PEAK]
    states[:] = sums
    return found


@kernel
def _ewma(
    is_binomial: bool,
    level: Level,
    data: ObservedCounts,
    asked: Asked,
    states: Floats,
    found: Usual,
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
                found.recent[target] = _in_slot(is_binomial, level, sums, slot)
                found.long[target] = _mean(level, sums, _LONG)
                found.latest[target] = _as_of_late(is_binomial, sums, found.recent[target])
                found.slot_size[target] = sums[slot + 1]
                target += 1
            if at < stop and data.size[at] > 0:
                slot = _SLOTS + 2 * data.slot[at]
                expected = data.size[at] * _in_slot(is_binomial, level, sums, slot)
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
def _in_slot(is_binomial: bool, level: Level, sums: Floats, slot: int) -> float:
    return _shrunk(is_binomial, sums, slot, _mean(level, sums, _RECENT))


@inlined
def _as_of_late(is_binomial: bool, sums: Floats, rate: float) -> float:
    """The rate, with its odds moved as those of the latest counts were from the expected."""
    if not sums[_LATEST + 1] > 0:
        return rate
    expected = _within_bounds(is_binomial, sums[_LATEST_EXPECTED] / sums[_LATEST + 1])
    ratio = odds_of(is_binomial, _shrunk(is_binomial, sums, _LATEST, expected)) / odds_of(
        is_binomial, expected
    )
    return rate_of(is_binomial, odds_of(is_binomial, rate) * ratio)


@inlined
def _shrunk(is_binomial: bool, sums: Floats, pair: int, expected: float) -> float:
    """A pair's rate, shrunk toward the expected one."""
    expected = _within_bounds(is_binomial, expected)
    prior_size = PRIOR_EVENTS / (expected * complement_of(is_binomial, expected))
    rate = (sums[pair] + prior_size * expected) / (sums[pair + 1] + prior_size)
    return _within_bounds(is_binomial, rate)


@inlined
def _within_bounds(is_binomial: bool, rate: float) -> float:
    return max(min(rate, 1 - LEAST_COMPLEMENT) if is_binomial else rate, _LEAST_RATE)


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


# --------------------------------------------------------------------------------------------------
# Events beside those that were expected, and a record of both for all units by day.

_MOST_YEARS = 8
_YEAR_PRIOR_EVENTS = 1.0


class Tally(NamedTuple):
    events: Floats
    expected: Floats
    size: Floats

    def shift(self, family: BorrowingFamily, prior_events: float) -> Floats:
        """Of the link, from the expected rate to the observed one; 0 with no size. For a Poisson:

        shift = log((events + prior events) / (expected + prior events))
        """
        size = np.maximum(self.size, 0)
        highest = family.on_means.ceiling - LEAST_COMPLEMENT
        expected = np.clip(self.expected / (size + TINY), _LEAST_RATE, highest)
        prior_size = prior_events / family.variance_function(expected)
        observed = (np.maximum(self.events, 0) + prior_size * expected) / (size + prior_size)
        shift = family.location(np.minimum(observed, highest)) - family.location(expected)
        return np.where(size > 0, shift, 0)


@dataclass(frozen=True)
class Years:
    """All units' events, beside what their recent averages expected."""

    #: A year back is rounded to so many days: 1 finds the same date, and 7 the same weekday.
    roundings: tuple[int, ...]
    #: The days by which a period may miss the day that is sought.
    tolerance: float
    days: Floats
    tally: Tally

    @staticmethod
    def started(calendar: Calendar, seasons: Collection[str]) -> "Years | None":
        """For a table that could show these seasons."""
        if "year" not in seasons:
            return None
        roundings = (1, WEEK // DAY) if "week" in seasons else (1,)
        tolerance = calendar.resolution * calendar.moment_length / DAY / 2
        return Years(roundings, tolerance, np.empty(0), Tally(*np.empty((3, 0))))

    def with_more(self, times: Times, tally: Tally) -> "Years":
        days, place = np.unique(np.append(self.days, _days(times)), return_inverse=True)
        sums = [sums_by(place, np.append(*both)) for both in zip(self.tally, tally, strict=True)]
        kept = days > days[-1] - _MOST_YEARS * YEAR / DAY - WEEK / DAY
        return replace(self, days=days[kept], tally=Tally(*(each[kept] for each in sums)))

    def shifts(self, family: BorrowingFamily, times: Times, months: int) -> list[Floats]:
        """For each rounding: how far the link was from the averages, at these times of year.

        `months` are those in a period, or 0.
        """
        days, place = np.unique(_days(times).astype(np.int64), return_inverse=True)
        years = np.arange(1, _MOST_YEARS + 1)[:, None]
        running = [np.append(0, np.cumsum(each)) for each in self.tally]
        shifts = []
        for rounding in self.roundings:
            sought = years_before(days, years, same_weekday=rounding > 1)
            first, stop = self.days.searchsorted(self._period_about(sought, months))
            earlier = Tally(*((each[stop] - each[first]).sum(axis=0) for each in running))
            shifts.append(earlier.shift(family, _YEAR_PRIOR_EVENTS)[place])
        return shifts

    def _period_about(self, days: Ints, months: int) -> Floats:
        """Where each day's starts, and where it stops."""
        if not months:
            return np.array([days - self.tolerance, days + self.tolerance])
        first = month_numbers(days) // months * months
        return as_floats([first_days(first), first_days(first + months)])


def _days(times: Times) -> Floats:
    assert times.local is not None
    return as_floats(times.local // DAY)


# --------------------------------------------------------------------------------------------------
# What a unit usually does: faded means of its counts, with spikes and zeros included.
#
#     recent    its mean in this slot of the season, shrunk toward its mean in all slots
#     long      its mean over a far longer memory
#     latest    the recent one, moved as the unit's last count or two were from theirs
#     by year   the recent one, moved as all units were at this time in earlier years
#
# Means are kept at baseline: without covariates, and without the seasonal shape that units share.


@dataclass(frozen=True)
class Baselines:
    calendar: Calendar
    season: Season | None
    #: By slot: the shift of the link that all units share.
    shape: Floats
    #: The slots that have any counts.
    cycle: int
    #: A unit's level is shrunk toward this rate, by this size.
    prior_mean: float
    prior_size: float
    years: Years | None = None

    @staticmethod
    def started(
        family: BorrowingFamily, own: Dynamics, found: Sequence[Season], series: Series
    ) -> "Baselines":
        """With no shape yet. `found` are the filter's seasons."""
        candidates = {each.name: each for each in own.calendar.candidates(series.times)}
        longest = max(found, key=lambda each: each.length, default=None)
        season = candidates.get("week") or candidates.get("day") or longest
        mean = own.parameters.prior_mean
        # At most one event's worth, since an average is to be free of the model's assumptions.
        events = min(1 / own.parameters.prior_variance, 1)
        prior_size = float(events / family.variance_function(np.array(mean)))
        shape = np.zeros(season.slots if season else 1)
        years = Years.started(own.calendar, candidates)
        averages = Baselines(own.calendar, season, shape, 1, mean, prior_size, years)
        return replace(averages, cycle=int(np.count_nonzero(np.bincount(averages.slot(series)))))

    @property
    def width(self) -> int:
        """The figures that are kept of a unit."""
        return ewma_width(len(self.shape))

    def slot(self, series: Series) -> Ints:
        if self.season is None:
            return np.zeros(len(series), dtype=np.int64)
        return self.calendar.slot(self.season, series.times)

    def winsorised(self, family: BorrowingFamily, series: Series, states: Floats) -> Series:
        """As the averages take them in. The units' highest rates are moved on in place."""
        mean = np.array(self.prior_mean)
        return winsorised(series, family.shifted(mean, series.offset) / mean, states)

    def with_shape(
        self, family: BorrowingFamily, series: Series, target: Ints
    ) -> tuple["Baselines", Floats]:
        """Also gives the shape at some observations, each without the counts of its own time.

        Units share good and bad days, so a shape with the others' counts would foresee them.
        """
        count, size = self._at_baseline(family, series, series.offset)
        level = series.sum(count) / np.maximum(series.sum(size), self.prior_size)
        each = Tally(count, size * level[series.number], size)
        slot = self.slot(series)
        by_slot = Tally(*(sums_by(slot, part, len(self.shape)) for part in each))
        time = np.unique(self.calendar.moments(series.times), return_inverse=True)[1]
        own_time = np.array([sums_by(time, part)[time[target]] for part in each])
        others = Tally(*(np.array(by_slot)[:, slot[target]] - own_time))
        shape = by_slot.shift(family, PRIOR_EVENTS)
        return replace(self, shape=shape), others.shift(family, PRIOR_EVENTS)

    def _at_baseline(
        self, family: BorrowingFamily, series: Series, offset: Floats
    ) -> tuple[Floats, Floats]:
        mean = family.shifted(np.array(self.prior_mean), offset)
        return family.moved(series.count, series.size, -offset, mean)

    def filter(
        self, family: BorrowingFamily, series: Series, states: Floats, targets: Series, origin: Ints
    ) -> Usual:
        """Move `states` on through winsorised series, in place.

        Each target is given what was known before the observation that is its `origin`.
        """
        slot = self.slot(series)
        count, size = self._at_baseline(family, series, series.offset + self.shape[slot])
        data = ObservedCounts(series.starts, slot, count, size)
        asked = Asked(targets.starts, self.slot(targets), origin)
        level = Level(self.prior_mean, self.prior_size, self.cycle)
        return ewma(family.sizing.caps_count, level, data, asked, states)

    def rates(
        self, family: BorrowingFamily, usual: Usual, targets: Series, shape: Floats
    ) -> Floats:
        """Averages by targets, under their offsets and this shape. The recent one is first."""
        offset = targets.offset + shape
        by_year = (
            self.years.shifts(family, targets.times, self.calendar.months) if self.years else []
        )
        return np.array(
            [
                family.shifted(usual.recent, offset),
                family.shifted(usual.long, offset),
                family.shifted(usual.latest, offset),
                *(family.shifted(usual.recent, offset + shift) for shift in by_year),
            ]
        )

    def updated(self, family: BorrowingFamily, series: Series, states: Floats) -> "Baselines":
        """With winsorised series among the earlier years. `states` is moved on in place."""
        if not self.years:
            self.update_states(family, series, states)
            return self
        usual = self.filter(family, series, states, series, np.arange(len(series)))
        rate = family.shifted(usual.recent, series.offset + self.shape[self.slot(series)])
        is_known = usual.slot_size > 0
        tally = Tally(*(is_known * np.array([series.count, series.size * rate, series.size])))
        return replace(self, years=self.years.with_more(series.times, tally))

    def update_states(self, family: BorrowingFamily, series: Series, states: Floats) -> None:
        """`follow`, with no targets."""
        none = np.empty(0, dtype=np.intp)
        self.filter(family, series, states, series.at(none), none)
