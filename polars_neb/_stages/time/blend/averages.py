"""What a unit usually does: faded means of its counts, with spikes and zeros included.

    recent    its mean in this slot of the season, shrunk toward its mean in all slots
    long      its mean over a far longer memory
    by year   the recent one, moved as all units were at this time in earlier years

Means are kept at baseline: without covariates, and without the seasonal shape that units share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats, sums_by
from polars_neb._core.kernels import kernel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.saved import floats
from polars_neb._stages.time.blend.tallies import Tally, Years
from polars_neb._stages.time.clock import Clock, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.series import Series

# Memories, in cycles of the season or, without one, in observations.
_RECENT_MEMORY = 8
_LONG_MEMORY = 64
# The events that shrink a slot toward its unit's level, and the shared shape toward none.
_SLOT_PRIOR_EVENTS = 5.0
# A count enters as at most this many times its unit's highest so far, plus a few events. So one
# mistyped count does little, and spikes that recur soon enter in full.
_MOST_OVER_PEAK = 4.0
_FEW_EVENTS = 2.0
# The share of that highest rate which each observation leaves.
_PEAK_KEPT = 0.99

# A unit's figures: its highest rate, then pairs of a faded count and size. Each slot has a pair.
_PEAK = 0
_RECENT = slice(1, 3)
_LONG = slice(3, 5)
_SLOTS = slice(5, None)


class Usual(NamedTuple):
    """By target: rates at baseline."""

    recent: Floats
    long: Floats
    #: Whether its unit has had a count in its slot.
    is_known: np.typing.NDArray[np.bool_]


@dataclass(frozen=True)
class Averages:
    clock: Clock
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
    ) -> "Averages":
        """With no shape yet. `found` are the filter's seasons."""
        candidates = {each.name: each for each in own.clock.candidates(series.times)}
        longest = max(found, key=lambda each: each.length, default=None)
        season = candidates.get("week") or candidates.get("day") or longest
        mean = own.parameters.prior_mean
        # At most one event's worth, since an average is to be free of the model's assumptions.
        events = min(1 / own.parameters.prior_variance, 1)
        prior_size = float(events / family.variance_function(np.array(mean)))
        shape = np.zeros(season.slots if season else 1)
        years = Years.started(own.clock, candidates)
        averages = Averages(own.clock, season, shape, 1, mean, prior_size, years)
        return replace(averages, cycle=int(np.count_nonzero(np.bincount(averages.slot(series)))))

    @property
    def width(self) -> int:
        """The figures that are kept of a unit."""
        return int(_SLOTS.start) + 2 * len(self.shape)

    def slot(self, series: Series) -> Ints:
        if self.season is None:
            return np.zeros(len(series), dtype=np.int64)
        return self.clock.slot(self.season, series.times)

    def with_shape(
        self, family: BorrowingFamily, series: Series, target: Ints
    ) -> tuple["Averages", Floats]:
        """Also gives the shape at some observations, each without its own count."""
        count, size = self._at_baseline(family, series, series.offset)
        level = series.sum(count) / np.maximum(series.sum(size), self.prior_size)
        each = Tally(count, size * level[series.number], size)
        slot = self.slot(series)
        by_slot = Tally(*(sums_by(slot, part, len(self.shape)) for part in each))
        others = Tally(
            *(whole[slot[target]] - own[target] for whole, own in zip(by_slot, each, strict=True))
        )
        shape = by_slot.shift(family, _SLOT_PRIOR_EVENTS)
        return replace(self, shape=shape), others.shift(family, _SLOT_PRIOR_EVENTS)

    def _at_baseline(
        self, family: BorrowingFamily, series: Series, offset: Floats
    ) -> tuple[Floats, Floats]:
        mean = family.shifted(np.array(self.prior_mean), offset)
        return family.moved(series.count, series.size, -offset, mean)

    def follow(
        self, family: BorrowingFamily, series: Series, states: Floats, targets: Series, origin: Ints
    ) -> Usual:
        """Move `states` on through winsorised series, in place.

        Each target is given what was known before the observation that is its `origin`.
        """
        slot = self.slot(series)
        target_slot = self.slot(targets)
        count, size = self._at_baseline(family, series, series.offset + self.shape[slot])
        data = _Counts(series.starts, slot, count, size)
        asked = _Asked(targets.starts, target_slot, origin)

        def sums(columns: slice, memory: float) -> Floats:
            pairs = np.nan_to_num(np.ascontiguousarray(states[:, columns]))
            found = np.empty((2, len(targets)))
            faded_sums(data, asked, float(np.exp(-1 / memory)), pairs, found)
            states[:, columns] = pairs
            return found

        def level(columns: slice, cycles: int) -> Floats:
            count, size = sums(columns, cycles * self.cycle)
            return as_floats((count + self.prior_size * self.prior_mean) / (size + self.prior_size))

        recent = level(_RECENT, _RECENT_MEMORY)
        slot_count, slot_size = sums(_SLOTS, _RECENT_MEMORY)
        in_slot = Tally(slot_count, slot_size * recent, slot_size).shift(family, _SLOT_PRIOR_EVENTS)
        return Usual(family.shifted(recent, in_slot), level(_LONG, _LONG_MEMORY), slot_size > 0)

    def rates(
        self, family: BorrowingFamily, usual: Usual, targets: Series, shape: Floats
    ) -> Floats:
        """Averages by targets, under their offsets and this shape. The recent one is first."""
        offset = targets.offset + shape
        by_year = self.years.shifts(family, targets.times) if self.years else []
        return np.array(
            [
                family.shifted(usual.recent, offset),
                family.shifted(usual.long, offset),
                *(family.shifted(usual.recent, offset + shift) for shift in by_year),
            ]
        )

    def moved_on(self, family: BorrowingFamily, series: Series, states: Floats) -> "Averages":
        """With winsorised series among the earlier years. `states` is moved on in place."""
        if not self.years:
            self.take_in(family, series, states)
            return self
        usual = self.follow(family, series, states, series, np.arange(len(series)))
        rate = family.shifted(usual.recent, series.offset + self.shape[self.slot(series)])
        tally = Tally(*(usual.is_known * np.array([series.count, series.size * rate, series.size])))
        return replace(self, years=self.years.with_more(series.times, tally))

    def take_in(self, family: BorrowingFamily, series: Series, states: Floats) -> None:
        """`follow`, with no targets."""
        none = np.empty(0, dtype=np.intp)
        self.follow(family, series, states, series.at(none), none)

    def write(self) -> dict[str, Any]:
        return {
            "season": self.season and self.season._asdict(),
            "shape": self.shape,
            "cycle": self.cycle,
            "prior_mean": self.prior_mean,
            "prior_size": self.prior_size,
            "years": self.years and self.years.write(),
        }

    @staticmethod
    def read(saved: dict[str, Any], clock: Clock) -> "Averages":
        return Averages(
            clock,
            saved["season"] and Season(**saved["season"]),
            floats(saved["shape"]),
            saved["cycle"],
            saved["prior_mean"],
            saved["prior_size"],
            saved["years"] and Years.read(saved["years"]),
        )


def winsorised(series: Series, states: Floats) -> Series:
    """The units' highest rates in `states` are moved on in place."""
    peak = states[:, _PEAK].copy()
    count = series.count.copy()
    size = series.size.copy()
    winsorise(series.starts, count, size, peak)
    states[:, _PEAK] = peak
    return replace(series, count=count, size=size)


@kernel
def winsorise(starts: Ints, count: Floats, size: Floats, peak: Floats) -> None:
    """In place. A series' first count has no bound, so it sets the peak and is then left out."""
    for series in range(len(peak)):
        for at in range(starts[series], starts[series + 1]):
            if not size[at] > 0:
                continue
            if np.isnan(peak[series]):
                peak[series] = count[at] / size[at]
                count[at] = size[at] = 0
                continue
            count[at] = min(count[at], _MOST_OVER_PEAK * (peak[series] * size[at] + _FEW_EVENTS))
            peak[series] = max(_PEAK_KEPT * peak[series], count[at] / size[at])


class _Counts(NamedTuple):
    starts: Ints
    slot: Ints
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats


class _Asked(NamedTuple):
    """As the filter's `Targets`."""

    starts: Ints
    slot: Ints
    origin: Ints


@kernel
def faded_sums(data: _Counts, asked: _Asked, kept: float, pairs: Floats, found: Floats) -> None:
    """At each count, sum ← kept × sum + count, and likewise for its size.

    `pairs` has each series' two sums: for each slot, or once for all. `found` gets the targets'.
    """
    stride = 2 if pairs.shape[1] > 2 else 0
    for series in range(len(pairs)):
        stop = data.starts[series + 1]
        target = asked.starts[series]
        for at in range(data.starts[series], stop + 1):
            while target < asked.starts[series + 1] and asked.origin[target] <= at:
                place = stride * asked.slot[target]
                found[0, target] = pairs[series, place]
                found[1, target] = pairs[series, place + 1]
                target += 1
            if at < stop and data.size[at] > 0:
                place = stride * data.slot[at]
                pairs[series, place] = kept * pairs[series, place] + data.count[at]
                pairs[series, place + 1] = kept * pairs[series, place + 1] + data.size[at]
