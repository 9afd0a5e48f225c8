"""The common component: levels that units share, each followed by the same filter as a unit is.

A layer is one way of sharing: by everyone, by the levels of a text covariate, or by pooled groups.
A stream is the units that share one level. Its filter runs on the stream's `Cells`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats
from polars_neb._core.calendar import is_after
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Times
from polars_neb._stages.saved import floats
from polars_neb._stages.time import filter, hyperpriors
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.cells import CellDispersion, Cells, Table, TwoWayFit
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.filter import Parameters
from polars_neb._stages.time.series import Series, distinct_in_order

#: A layer's source, if it is not a covariate's index.
EVERYONE = -1
GROUPS = -2

#: Fewer units cannot show that they move together.
LEAST_UNITS = 5
#: Of a path, which keeps a model small.
MOST_PERIODS = 10_000
# Paths are saved as text, and more decimals would be noise.
_DECIMALS = 7


class Shared(NamedTuple):
    """The common component's shift on the link scale, by observation."""

    #: As it turned out in the period, spike and all, and the variance of that.
    realised: Floats
    realised_variance: Floats
    #: As it was forecast from the periods before. After the last period, both pairs are forecasts.
    ahead: Floats
    ahead_variance: Floats


@dataclass(frozen=True)
class Layer:
    source: int
    #: A covariate's levels, in the order of the streams.
    levels: list[str | None]
    dynamics: Dynamics
    dispersion: CellDispersion
    #: Of the bins that times are put in, or 0 if each distinct time is a period.
    width: float
    #: By period.
    times: Times
    #: Streams by periods by the fields of `Shared`.
    path: Floats
    #: By stream, after the last period.
    states: Floats
    #: The variance of the streams' levels, which is that of a stream that is not known.
    spread: float = 0.0

    @cached_property
    def moments(self) -> Floats:
        return self.dynamics.calendar.moments(self.times)

    @cached_property
    def stream_of(self) -> dict[str | None, int]:
        return {name: stream for stream, name in enumerate(self.levels)}

    def periods(self, times: Times) -> tuple[Times, Floats]:
        """The start of each time's bin, and its moment."""
        binned = self.dynamics.calendar.binned(times, self.width)
        return binned, self.dynamics.calendar.moments(binned)

    def period_at(self, moments: Floats) -> Ints:
        """The first period that is not before each moment; the last, if all are."""
        period = np.minimum(self.moments.searchsorted(moments), len(self.moments) - 1)
        return np.asarray(period - ((period > 0) & ~is_after(moments, self.moments[period - 1])))

    def at(self, stream: Ints, times: Times) -> Floats:
        """The fields of `Shared` by observations. Stream -1 is not known."""
        times, moments = self.periods(times)
        period = self.period_at(moments)
        found = self.path.reshape(-1, 4).T.take(stream * len(self.moments) + period, axis=1)
        between = is_after(self.moments[period], moments)
        found[:2, between] = found[2:, between]
        if len(later := np.flatnonzero(is_after(moments, self.moments[-1]) & (stream >= 0))):
            found[:, later] = np.tile(self._forecast(stream[later], times.at(later)), (2, 1))
        found[:, stream < 0] = np.array([[0], [self.spread]] * 2)
        return np.asarray(found)

    def start_variances(self) -> Floats:
        """By stream: what its starting level's variance still adds to that of its present one."""
        count, sensitivity = np.nan_to_num(
            self.states[:, [filter.COUNT, filter.HEAD + self.dynamics.dimension]].T
        )
        precision = np.maximum(count, 0) + 1 / self.dynamics.parameters.prior_variance
        return as_floats((1 + sensitivity) ** 2 / precision)

    def _forecast(self, stream: Ints, times: Times) -> Floats:
        """The shift and its variance, by observations."""
        example, place = distinct_in_order(stream, self.dynamics.calendar.moments(times))
        series = Series.unobserved(len(self.states), stream[example], times.at(example))
        found = self.dynamics.forecast(series, self.states)
        variance = found.variance + self.start_variances()[series.number] + found.quadratic
        return np.array([np.log(found.anchor) + found.shift, variance])[:, place]

    def followed(self, cells: Cells, times: Times) -> "Layer":
        """With further periods at these times. Cells are numbered by stream, and then by period."""
        count, size = (each.reshape(len(self.states), -1) for each in (cells.count, cells.size))
        states = self.states.copy()
        found = _shared(self.dynamics, Series.of_table(count, size, times), states)
        path = np.transpose(found).reshape(*count.shape, 4).round(_DECIMALS)
        self.dynamics.gather_sensitivity(states)
        # What all share at first is known from the start, as the prior is.
        if not len(self.moments):
            path[:, 0, 3] = path[:, 0, 1] if self.source == EVERYONE else self.spread
        path = np.concatenate([self.path, path], axis=1)
        local = None if times.local is None else np.append(floats(self.times.local), times.local)
        times = Times(np.append(self.times.instant, times.instant), local)
        kept = slice(-MOST_PERIODS, None)
        return replace(self, times=times.at(kept), path=path[:, kept], states=states)

    def moved_on(
        self, family: BorrowingFamily, series: Series, link: Floats, stream: Ints
    ) -> "Layer":
        """With the new periods among these observations, whose rates were forecast at `link`."""
        times, moments = self.periods(series.times)
        new = np.flatnonzero(is_after(moments, self.moments[-1]) & (stream >= 0))
        if not len(new):
            return self
        example, period = distinct_in_order(0 * new, moments[new])
        cell = stream[new] * len(example) + period
        table = Table(series.at(new), cell, n_cells=len(self.states) * len(example))
        [cells] = TwoWayFit.at_known_levels(family, table, link[new], self.dispersion).cells()
        return self.followed(cells, times.at(new[example]))

    def started(self, n_streams: int) -> "Layer":
        """Before its first period."""
        path = np.empty((n_streams, 0, 4))
        states = self.dynamics.new_states(n_streams)
        return replace(self, times=self.times.at(slice(0)), path=path, states=states)

    def write(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "levels": self.levels,
            "dynamics": self.dynamics.write(),
            "dispersion": list(self.dispersion),
            "width": self.width,
            "times": list(self.times),
            "path": self.path.ravel(),
            "states": np.where(np.isnan(self.states), None, self.states).ravel(),  # type: ignore[call-overload]
            "spread": self.spread,
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "Layer":
        dynamics = Dynamics.read(saved["dynamics"])
        (instant, local) = saved["times"]
        return Layer(
            saved["source"],
            saved["levels"],
            dynamics,
            CellDispersion(*saved["dispersion"]),
            saved["width"],
            Times(floats(instant), None if local is None else floats(local)),
            floats(saved["path"]).reshape(-1, len(instant), 4),
            floats(saved["states"]).reshape(-1, dynamics.width),
            saved["spread"],
        )


def shift_ahead(forecast: filter.Forecasts) -> tuple[Floats, Floats]:
    """A period's shift, and its variance."""
    of_the_start = forecast.weight**2 * forecast.anchor_variance
    shift = np.log(forecast.anchor) + forecast.shift
    return shift, forecast.variance + of_the_start + forecast.quadratic


def _shared(dynamics: Dynamics, cells: Series, states: Floats) -> Shared:
    """Move `states` on through the cells.

    A period's own level is its forecast after a gamma update, or its raw level if it is a spike.
    """
    verdicts, forecast = dynamics.follow(cells, states)
    ahead, variance = shift_ahead(forecast)
    count = cells.count
    expected = cells.size * np.exp(ahead) + TINY
    ordinary = np.where(cells.size > 0, verdicts.ordinary, 1)
    updated = np.log((1 + variance * count) / (1 + variance * expected))
    # Up to half an event keeps it finite.
    raw = np.log(count / expected + 0.5 / (1 + expected))
    return Shared(
        realised=ahead + ordinary * updated + (1 - ordinary) * raw,
        realised_variance=ordinary / (1 / variance + count) + (1 - ordinary) / (1 + count),
        ahead=ahead,
        ahead_variance=variance,
    )


def dormant(
    calendar: Calendar, dispersion: CellDispersion, width: float, times: Times, events: float
) -> Layer:
    """Everyone's layer, at 0 so far. It may drift by what a fit on so many events could miss."""
    parameters = Parameters(
        level_variance=float(1 / (events + 1)),
        spike_chance=hyperpriors.LAYER_SPIKES.median,
        break_chance=hyperpriors.LAYER_BREAKS.median,
        prior_variance=filter.KNOWN,
        step=calendar.step,
    )
    dynamics = Dynamics(False, calendar, parameters)
    last = times.at(slice(-1, None))
    state = dynamics.known_states(calendar.moments(last), np.zeros((2, 1)), *np.zeros((3, 3, 1)))
    return Layer(EVERYONE, [], dynamics, dispersion, width, last, np.zeros((1, 1, 4)), state)
