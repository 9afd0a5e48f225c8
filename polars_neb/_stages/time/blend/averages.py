"""What a unit usually does: faded means of its counts, with spikes and zeros included.

    recent    its mean in this slot of the season, shrunk toward its mean in all slots
    long      its mean over a far longer memory
    latest    the recent one, moved as the unit's last count or two were from theirs
    by year   the recent one, moved as all units were at this time in earlier years

Means are kept at baseline: without covariates, and without the seasonal shape that units share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polars_neb._core.arrays import Floats, Ints, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.saved import floats
from polars_neb._stages.time.blend import faded
from polars_neb._stages.time.blend.faded import PRIOR_EVENTS, Usual
from polars_neb._stages.time.blend.tallies import Tally, Years
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.series import Series


@dataclass(frozen=True)
class Averages:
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
    ) -> "Averages":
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
        averages = Averages(own.calendar, season, shape, 1, mean, prior_size, years)
        return replace(averages, cycle=int(np.count_nonzero(np.bincount(averages.slot(series)))))

    @property
    def width(self) -> int:
        """The figures that are kept of a unit."""
        return faded.width(len(self.shape))

    def slot(self, series: Series) -> Ints:
        if self.season is None:
            return np.zeros(len(series), dtype=np.int64)
        return self.calendar.slot(self.season, series.times)

    def winsorised(self, family: BorrowingFamily, series: Series, states: Floats) -> Series:
        """As the averages take them in. The units' highest rates are moved on in place."""
        mean = np.array(self.prior_mean)
        return faded.winsorised(series, family.shifted(mean, series.offset) / mean, states)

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
        shape = by_slot.shift(family, PRIOR_EVENTS)
        return replace(self, shape=shape), others.shift(family, PRIOR_EVENTS)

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
        count, size = self._at_baseline(family, series, series.offset + self.shape[slot])
        data = faded.Counts(series.starts, slot, count, size)
        asked = faded.Asked(targets.starts, self.slot(targets), origin)
        level = faded.Level(self.prior_mean, self.prior_size, self.cycle)
        return faded.follow(family.sizing.caps_count, level, data, asked, states)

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

    def moved_on(self, family: BorrowingFamily, series: Series, states: Floats) -> "Averages":
        """With winsorised series among the earlier years. `states` is moved on in place."""
        if not self.years:
            self.take_in(family, series, states)
            return self
        usual = self.follow(family, series, states, series, np.arange(len(series)))
        rate = family.shifted(usual.recent, series.offset + self.shape[self.slot(series)])
        is_known = usual.slot_size > 0
        tally = Tally(*(is_known * np.array([series.count, series.size * rate, series.size])))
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
    def read(saved: dict[str, Any], calendar: Calendar) -> "Averages":
        return Averages(
            calendar,
            saved["season"] and Season(**saved["season"]),
            floats(saved["shape"]),
            saved["cycle"],
            saved["prior_mean"],
            saved["prior_size"],
            saved["years"] and Years.read(saved["years"]),
        )
