"""Learning layers of the common component, one for each of several scopes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import Floats, Ints, as_floats, median, rounded
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Times
from polars_neb._stages.subsampling import every_nth
from polars_neb._stages.time import hyperpriors
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.cells import Cells, Table, TwoWayFit
from polars_neb._stages.time.common import EVERYONE, MOST_PERIODS, Layer, dormant, shift_ahead
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.estimation import fit_dynamics
from polars_neb._stages.time.filter import Parameters
from polars_neb._stages.time.search import Problem
from polars_neb._stages.time.series import Series

# A path's streams times periods, which keeps a model small.
_MOST_CELLS = 200_000
#: With more, a layer could have only a few periods.
MOST_STREAMS = _MOST_CELLS // 4
# A period needs a few observations to show anything that they share.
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
    table: Table
    #: Its step is a period.
    calendar: Calendar
    #: As in a `Layer`.
    width: float
    times: Times

    @staticmethod
    def of(streams: Streams) -> "_Grid":
        series, calendar = streams.series, streams.calendar
        n_streams = int(streams.stream.max()) + 1
        most = min(MOST_PERIODS, _MOST_CELLS // n_streams, len(series) // _LEAST_A_PERIOD)
        width, times, period = _periods(series.times, calendar, max(most, 2))
        moments = calendar.moments(times)
        calendar = replace(calendar, timetable=None)  # the units' own has it
        if len(moments) > 1:
            gap = median(np.diff(moments))
            calendar = replace(calendar, step=gap, resolution=gap if width else calendar.resolution)
        table = Table(series, streams.stream * len(moments) + period, n_streams * len(moments))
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
    grids = list(map(_Grid.of, scopes))
    fit = TwoWayFit.at_fitted_levels(family, [each.table for each in grids])
    cells = fit.cells()
    weights = inclusion.inclusion_weight(
        fit.z_scores(), inclusion.COMMON_COMPONENT, inclusion.SHORT_RAMP
    ).tolist()
    shared = [i for i, grid in enumerate(grids) if weights[i] and grid.n_periods > 1]
    problems = [_problem(grids[i], cells[i]) for i in shared]
    candidates = [each.template.calendar.candidates(each.series.times) for each in problems]
    learned = dict(zip(shared, fit_dynamics(problems, candidates), strict=True))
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
    layer = layer.started(len(count)).followed(cells, grid.times)
    realised = layer.at(streams.stream, streams.series.times)[0]
    return FittedLayer(layer, Series.of_table(count, size, grid.times), streams.stream, realised)


def _unshared(grid: _Grid, cells: Cells) -> FittedLayer | None:
    streams = grid.streams
    if streams.source != EVERYONE:
        return None
    return FittedLayer(_dormant(grid, cells), None, streams.stream, np.zeros(len(streams.series)))


def _dormant(grid: _Grid, cells: Cells) -> Layer:
    return dormant(grid.calendar, cells.dispersion, grid.width, grid.times, cells.size.sum())


def _periods(times: Times, calendar: Calendar, most: int) -> tuple[float, Times, Ints]:
    """The width of bins if any are needed, each period's time, and each observation's period."""
    width = 0.0
    distinct, example, period = np.unique(
        calendar.moments(times), return_index=True, return_inverse=True
    )
    if len(distinct) > most and not calendar.months:
        width = calendar.round_width(np.ptp(distinct) / most, times.local is not None)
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
    free = hyperpriors.of_a_layer(change)
    start = Parameters(prior_variance=_FIRST_VARIANCE, step=calendar.step)
    if grid.streams.source == EVERYONE:
        start = start._replace(prior_mean=float(np.exp(log_ratio[0, 0])))
    else:
        free["prior_variance"] = hyperpriors.Free(change)
    recent = slice(-_MOST_LEARNED, None)
    count = count[:, recent]
    size = size[:, recent]
    times = times.at(recent)
    cost = as_floats(np.full(len(count), count.shape[1]))
    some = every_nth(np.zeros(len(count), np.intp), cost, [size.sum(axis=1)], _MOST_LEARNED)
    series = Series.of_table(count[some], size[some], times)
    return Problem(Dynamics(False, calendar, start), free, series)
