"""The common component: levels that units share, each followed by the same filter as a unit is.

A layer is one way of sharing: by everyone, by the levels of a text covariate, or by pooled groups.
A stream is the units that share one level. Its filter runs on the stream's `Cells`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, median, rounded
from polars_neb._core.caching import cached_property
from polars_neb._core.calendar import HOUR, distinct_in_order, is_after
from polars_neb._core.codec import decode, encode
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Times, floats
from polars_neb._stages.sampling import every_nth
from polars_neb._stages.time import filter
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.mle import (
    LAYER_BREAKS,
    LAYER_SPIKES,
    Hyperprior,
    Problem,
    layer_hyperpriors,
    select_seasons,
)
from polars_neb._stages.time.series import Series
from polars_neb._stages.time.state import COUNT, HEAD, KNOWN, LAST_MOMENT, Parameters
from polars_neb._stages.time.two_way import CellDispersion, Cells, TwoWayFit, TwoWayTable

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
        found = self.path.reshape(-1, 4).take(stream * len(self.moments) + period, axis=0).T
        between = is_after(self.moments[period], moments)
        found[:2, between] = found[2:, between]
        if len(later := np.flatnonzero(is_after(moments, self.moments[-1]) & (stream >= 0))):
            found[:, later] = np.tile(self._forecast(stream[later], times.at(later)), (2, 1))
        found[:, stream < 0] = np.array([[0], [self.spread]] * 2)
        return np.asarray(found)

    def start_variances(self) -> Floats:
        """By stream: what its starting level's variance still adds to that of its present one."""
        count, sensitivity = np.nan_to_num(
            self.states[:, [COUNT, HEAD + self.dynamics.dimension]].T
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

    def filtered(self, cells: Cells, times: Times) -> "Layer":
        """With further periods at these times. Cells are numbered by stream, and then by period."""
        count, size = (each.reshape(len(self.states), -1) for each in (cells.count, cells.size))
        states = self.states.copy()
        found = _shared(self.dynamics, Series.from_table(count, size, times), states)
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

    def updated(
        self, family: BorrowingFamily, series: Series, link: Floats, stream: Ints
    ) -> "Layer":
        """With the new periods among these observations, whose rates were forecast at `link`."""
        times, moments = self.periods(series.times)
        new = np.flatnonzero(is_after(moments, self.moments[-1]) & (stream >= 0))
        if not len(new):
            return self
        example, period = distinct_in_order(0 * new, moments[new])
        cell = stream[new] * len(example) + period
        table = TwoWayTable(series.at(new), cell, n_cells=len(self.states) * len(example))
        [cells] = TwoWayFit.at_known_levels(family, table, link[new], self.dispersion).cells()
        return self.filtered(cells, times.at(new[example]))

    def as_sure_at(self, now: Times) -> "Layer":
        """As if it had been followed up to a later time, so that its forecasts start from there."""
        states = self.states.copy()
        states[:, LAST_MOMENT] = np.maximum(states[:, LAST_MOMENT], self.periods(now)[1])
        return replace(self, states=states)

    def started(self, n_streams: int) -> "Layer":
        """Before its first period."""
        path = np.empty((n_streams, 0, 4))
        states = self.dynamics.new_states(n_streams)
        return replace(self, times=self.times.at(slice(0)), path=path, states=states)

    def write(self) -> dict[str, Any]:
        states = np.where(np.isnan(self.states), None, self.states)  # type: ignore[call-overload]
        return encode(self) | {"path": self.path.ravel(), "states": states.ravel()}

    @staticmethod
    def read(saved: dict[str, Any]) -> "Layer":
        flat = decode(Layer, saved)
        path = flat.path.reshape(-1, len(flat.times.instant), 4)
        return replace(flat, path=path, states=flat.states.reshape(-1, flat.dynamics.width))


def shift_ahead(forecast: filter.Forecasts) -> tuple[Floats, Floats]:
    """A period's shift, and its variance."""
    of_the_start = forecast.weight**2 * forecast.anchor_variance
    shift = np.log(forecast.anchor) + forecast.shift
    return shift, forecast.variance + of_the_start + forecast.quadratic


def _shared(dynamics: Dynamics, cells: Series, states: Floats) -> Shared:
    """Move `states` on through the cells.

    A period's own level is its forecast after a gamma update, or its raw level if it is a spike.
    """
    verdicts, forecast = dynamics.filter(cells, states)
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
        spike_chance=LAYER_SPIKES.median,
        break_chance=LAYER_BREAKS.median,
        prior_variance=KNOWN,
        step=calendar.step,
    )
    dynamics = Dynamics(False, calendar, parameters)
    last = times.at(slice(-1, None))
    state = dynamics.known_states(calendar.moments(last), np.zeros((2, 1)), *np.zeros((3, 3, 1)))
    return Layer(EVERYONE, [], dynamics, dispersion, width, last, np.zeros((1, 1, 4)), state)


# --------------------------------------------------------------------------------------------------
# Learning layers of the common component, one for each of several scopes.

# A path's streams times periods, which keeps a model small.
_MOST_CELLS = 200_000
#: With more, a layer could have only a few periods.
MOST_STREAMS = _MOST_CELLS // 4
# A period needs a few observations, and events, to show anything that they share.
_LEAST_A_PERIOD = 4
# The cells that a layer's parameters are learned from: its latest.
_MOST_LEARNED = 5000
# The link variance of a stream's starting level: about its first period's, or about its mean.
_FIRST_VARIANCE = 0.2
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455
# A step's variance is first taken to be at least this share of a cell's noise.
_LEAST_CHANGE = 0.1


class Streams(NamedTuple):
    """One scope's series, as a source divides them."""

    series: Series
    calendar: Calendar
    source: int
    #: By observation.
    stream: Ints
    #: A covariate's levels, in the order of the streams.
    levels: list[str | None]


class FittedLayer(NamedTuple):
    """A layer, with what it was fitted to."""

    layer: Layer
    #: As streams by periods. None if the layer is dormant.
    cells: Series | None
    #: By observation.
    stream: Ints
    realised: Floats

    def replay(self, target: Ints, times: Times, cutoff: Floats) -> tuple[Floats, Floats]:
        """Some observations' shifts and their variances, as forecast from before each `cutoff`."""
        if self.cells is None:
            return np.zeros(len(target)), np.zeros(len(target))
        layer = self.layer
        period = layer.period_at(layer.periods(times)[1])
        known = np.minimum(layer.moments.searchsorted(cutoff), period)
        first = self.stream[target] * len(layer.moments)
        states = layer.dynamics.new_states(self.cells.n_series)
        targets = self.cells.at(first + period)
        return shift_ahead(layer.dynamics.replay(self.cells, targets, first + known, states))


class _Grid(NamedTuple):
    """Streams by periods."""

    streams: Streams
    table: TwoWayTable
    #: Its step is a period.
    calendar: Calendar
    #: As in a `Layer`.
    width: float
    times: Times

    @staticmethod
    def of(family: BorrowingFamily, streams: Streams) -> "_Grid":
        series, calendar = streams.series, streams.calendar
        n_streams = int(streams.stream.max()) + 1
        most = min(MOST_PERIODS, _MOST_CELLS // n_streams, len(series) // _LEAST_A_PERIOD)
        events = float(np.min(family.scarce(series.count.sum(), series.size.sum())))
        width, times, period = _periods(series.times, calendar, max(most, 2), events)
        moments = calendar.moments(times)
        calendar = replace(calendar, timetable=None)  # the units' own has it
        if len(moments) > 1:
            gap = median(np.diff(moments))
            calendar = replace(calendar, step=gap, resolution=gap if width else calendar.resolution)
        table = TwoWayTable(
            series, streams.stream * len(moments) + period, n_streams * len(moments)
        )
        return _Grid(streams, table, calendar, width, times)

    @property
    def n_periods(self) -> int:
        return len(self.times.instant)

    def by_stream(self, cells: Cells) -> tuple[Floats, Floats]:
        """Counts and sizes, as streams by periods."""
        return cells.count.reshape(-1, self.n_periods), cells.size.reshape(-1, self.n_periods)


def fit_layers(family: BorrowingFamily, scopes: Sequence[Streams]) -> list[FittedLayer | None]:
    """None where the streams' units do not move together.

    Everyone's layer is then kept dormant, so that a later change can still be followed.
    """
    grids = [_Grid.of(family, each) for each in scopes]
    fit = TwoWayFit.at_fitted_levels(family, [each.table for each in grids])
    cells = fit.cells()
    weights = inclusion.inclusion_weight(
        fit.z_scores(), inclusion.COMMON_COMPONENT, inclusion.SHORT_RAMP
    ).tolist()
    shared = [i for i, grid in enumerate(grids) if weights[i] and grid.n_periods > 1]
    problems = [_problem(grids[i], cells[i]) for i in shared]
    candidates = [each.template.calendar.candidates(each.series.times) for each in problems]
    learned = dict(zip(shared, select_seasons(problems, candidates), strict=True))
    return [
        _followed(grid, cells[i], learned[i].model, weights[i])
        if i in learned
        else _unshared(grid, cells[i])
        for i, grid in enumerate(grids)
    ]


def _followed(grid: _Grid, cells: Cells, dynamics: Dynamics, weight: float) -> FittedLayer:
    """`weight` is the layer's, by its test."""
    streams = grid.streams
    if weight < 1:
        dynamics = dynamics.shrunk_toward(_dormant(grid, cells).dynamics, weight)
    count, size = grid.by_stream(cells)
    spread = weight * float(np.average(cells.effect**2, weights=cells.size))
    layer = Layer(
        source=streams.source,
        levels=streams.levels,
        dynamics=dynamics,
        dispersion=cells.dispersion,
        width=grid.width,
        times=grid.times,
        path=np.empty(0),
        states=np.empty(0),
        spread=spread * (streams.source != EVERYONE),
    )
    layer = layer.started(len(count)).filtered(cells, grid.times)
    realised = layer.at(streams.stream, streams.series.times)[0]
    return FittedLayer(layer, Series.from_table(count, size, grid.times), streams.stream, realised)


def _unshared(grid: _Grid, cells: Cells) -> FittedLayer | None:
    streams = grid.streams
    if streams.source != EVERYONE:
        return None
    return FittedLayer(_dormant(grid, cells), None, streams.stream, np.zeros(len(streams.series)))


def _dormant(grid: _Grid, cells: Cells) -> Layer:
    return dormant(grid.calendar, cells.dispersion, grid.width, grid.times, cells.size.sum())


def _periods(
    times: Times, calendar: Calendar, most: int, events: float
) -> tuple[float, Times, Ints]:
    """The width of bins if any are needed, each period's time, and each observation's period.

    A bin with hardly an event shows nothing, so bins of dates widen until they hold a few. They do
    so only up to an hour, which still shows the shape of a day.
    """
    width = 0.0
    distinct, example, period = np.unique(
        calendar.moments(times), return_index=True, return_inverse=True
    )
    if len(distinct) > most and not calendar.months:
        is_date = times.local is not None
        span = np.ptp(distinct)
        for_events = min(span * _LEAST_A_PERIOD / (events + 1), HOUR) * is_date
        width = calendar.round_width(max(span / most, for_events), is_date)
        times = calendar.binned(times, width)
        _, example, period = np.unique(times.instant, return_index=True, return_inverse=True)
    return width, times.at(example), period


def _problem(grid: _Grid, cells: Cells) -> Problem:
    count, size = map(rounded, grid.by_stream(cells))
    calendar, times = grid.calendar, grid.times
    log_ratio = np.log((count + 1) / (size + 1))
    both = (size[:, 1:] > 0) & (size[:, :-1] > 0)
    noise = 1 / (np.median(size[size > 0]) + 1)
    usual_change = np.median(np.diff(log_ratio)[both] ** 2) / _MEDIAN_SQUARE if both.any() else 0
    change = max(float(usual_change - 2 * noise), _LEAST_CHANGE * float(noise))
    free = layer_hyperpriors(change)
    start = Parameters(prior_variance=_FIRST_VARIANCE, step=calendar.step)
    if grid.streams.source == EVERYONE:
        start = start._replace(prior_mean=float(np.exp(log_ratio[0, 0])))
    else:
        free["prior_variance"] = Hyperprior(change)
    recent = slice(-_MOST_LEARNED, None)
    count = count[:, recent]
    size = size[:, recent]
    times = times.at(recent)
    cost = as_floats(np.full(len(count), count.shape[1]))
    some = every_nth(np.zeros(len(count), np.intp), cost, [size.sum(axis=1)], _MOST_LEARNED)
    series = Series.from_table(count[some], size[some], times)
    return Problem(Dynamics(False, calendar, start), free, series)
