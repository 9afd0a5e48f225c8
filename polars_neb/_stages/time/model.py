"""The time model of one group, or of all pooled ones: a common component, and units about it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Levels, Rows, Times, runs
from polars_neb._stages.time import filter
from polars_neb._stages.time.cells import Cells
from polars_neb._stages.time.clock import Clock, is_after
from polars_neb._stages.time.common import EVERYONE, GROUPS, MOST_STREAMS, Layer, Shared, fit_layer
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.own import fit_own
from polars_neb._stages.time.series import Series

# Fewer units cannot show that they move together.
_LEAST_UNITS = 5
_REPORTS = {"filtered": filter.AFTER, "held out": filter.BEFORE, "forecast": filter.FORECAST}


@dataclass(frozen=True)
class TimeModel:
    own: Dynamics
    layers: list[Layer]
    #: The Fisher information in a usual observation, before overdispersion.
    usual_information: float

    @staticmethod
    def fit(family: BorrowingFamily, rows: Rows) -> "TimeModel":
        """From informative rows. Each layer is fitted to what those before it leave."""
        series = Series.of(family, rows, None)[0]
        clock = Clock.of(series.times, series.number)
        series, _, example = Series.of(family, rows, clock)
        shown = _without_truncated(series)
        may_share = series.n_series >= _LEAST_UNITS and shown.size.any()
        most_streams = min(series.n_series / 2, MOST_STREAMS)
        layers = []
        for source, code in _sources(rows, example) if may_share else ():
            distinct, stream = np.unique(code, return_inverse=True)
            if source != EVERYONE and not 1 < len(distinct) <= most_streams:
                continue
            layer = fit_layer(family, replace(shown, offset=series.offset), clock, source, stream)
            if not layer:
                continue
            if source >= 0 and isinstance(text := rows.covariates[source], Levels):
                layer = replace(layer, levels=[text.names[each] for each in distinct])
            layers.append(layer)
            series = replace(series, offset=series.offset + layer.at(stream, series.times)[0])
        rate = family.inverse_link(family.link(series.count.sum(), series.size.sum()))
        information = float(series.size.mean() * family.variance_function(rate))
        return TimeModel(fit_own(family, series, clock), layers, information)

    @property
    def of_groups(self) -> Layer | None:
        return self.layers[-1] if self.layers and self.layers[-1].source == GROUPS else None

    def with_groups(self, layer: Layer) -> "TimeModel":
        return replace(self, layers=[*self.layers[:-1], layer])

    def with_paths_of(self, family: BorrowingFamily, rows: Rows) -> "TimeModel":
        """The groups' layer, followed through the same periods by these rows' groups."""
        if not (layer := self.of_groups):
            return self
        series, _, example = Series.of(family, rows, self.own.clock)
        others = replace(self, layers=self.layers[:-1]).shared(rows, example, series.times)
        series = replace(_without_truncated(series), offset=series.offset + others.realised)
        period = layer.period_at(layer.periods(series.times)[1])
        n_periods = len(layer.moments)
        cell = rows.group[example].astype(np.int64) * n_periods + period
        cells = Cells.at_fitted_levels(
            family, series, cell, rows.n_groups * n_periods, layer.dispersion
        )
        return self.with_groups(layer.started(rows.n_groups).followed(cells, layer.times))

    def streams(self, layer: Layer, rows: Rows, at: Ints) -> Ints:
        """Some rows' streams; -1 for a level that the layer does not know."""
        if layer.source == EVERYONE:
            return np.zeros(len(at), dtype=np.int64)
        if layer.source == GROUPS:
            return rows.group[at].astype(np.int64)
        given = rows.covariates[layer.source]
        if not isinstance(given, Levels):  # a column of nulls has no type of its own
            given = Levels(np.zeros(len(rows), dtype=np.intp), [None])
        return Levels(given.code[at], given.names).among(layer.stream_of)

    def shared(self, rows: Rows, at: Ints, times: Times) -> Shared:
        total = np.zeros((len(Shared._fields), len(at)))
        for layer in self.layers:
            total += layer.at(self.streams(layer, rows, at), times)
        return Shared(*total)

    def filtered(self, family: BorrowingFamily, rows: Rows, states: Floats, by_row: bool) -> Floats:
        """Move the units' `states` on through the rows, in place.

        With `by_row`, gives each row's effective count and size, and `Now`'s fields but `linear`.
        """
        series, observation, example = Series.of(family, rows, self.own.clock)
        # A unit goes on from its state, unless its counts go back to what that has seen.
        is_late = ~is_after(
            self.own.clock.moments(series.times), states[series.number, filter.LAST_MOMENT]
        )
        states[series.number[is_late & (series.size > 0)]] = np.nan
        shared = self.shared(rows, example, series.times)
        series = replace(series, offset=series.offset + shared.realised)
        if not by_row:
            return self.own.run(series, states, filter.NOTHING)
        count, size, weight, anchor, shift, variance, quadratic = self.own.run(
            series, states, _REPORTS[rows.conditioning]
        )
        common_shift, common_variance = (
            shared[:2] if rows.conditioning == "filtered" else shared[2:]
        )
        shift = shift + common_shift
        variance = variance + common_variance
        figures = np.array([count, size, weight, anchor, shift, variance, quadratic])
        return figures.take(observation, axis=1)

    def updated(self, family: BorrowingFamily, rows: Rows, states: Floats) -> "TimeModel":
        """Move the common component on through new rows, and the units' `states` in place.

        They take turns, a period at a time: the units' forecasts show what the period shares.
        """
        series, _, example = Series.of(family, rows, self.own.clock)
        shown = _without_truncated(series).size * (series.size > 0)
        streams = [self.streams(layer, rows, example) for layer in self.layers]
        # The layer with the widest bins sets the turns.
        widest = max(self.layers, key=lambda layer: layer.width, default=None)
        turn = widest.periods(series.times)[1] if widest else np.zeros(len(series))
        layers = list(self.layers)
        for at in runs(np.unique(turn, return_inverse=True)[1]):
            present, some = series.at(at).renumbered()
            own = states[present]
            _, _, _, anchor, shift, _, _ = self.own.run(some, own, filter.FORECAST)
            link = family.location(anchor) + shift + some.offset
            # A new unit's level is unknown, so it says nothing of what is shared.
            known = replace(some, size=shown[at] * (own[some.number, filter.SEEN] > 0))
            known = replace(known, count=some.count * (known.size > 0))
            shifts = [
                layer.at(stream[at], some.times)[0]
                for layer, stream in zip(layers, streams, strict=True)
            ]
            for index, stream in enumerate(streams):
                others = link + sum(shifts) - shifts[index]
                layers[index] = layers[index].moved_on(family, known, others, stream[at])
                shifts[index] = layers[index].at(stream[at], some.times)[0]
            self.own.run(replace(some, offset=some.offset + sum(shifts)), own, filter.NOTHING)
            states[present] = own
        return replace(self, layers=layers)

    @property
    def seasons(self) -> list[str]:
        """The names of those that are shared or that units have of their own, shortest first."""
        found = [
            each
            for model in (self.own, *(layer.dynamics for layer in self.layers))
            for each in model.seasons
        ]
        return list(
            dict.fromkeys(each.name for each in sorted(found, key=lambda each: each.length))
        )

    def write(self) -> dict[str, Any]:
        layers = [layer.write() for layer in self.layers]
        return {
            "own": self.own.write(),
            "layers": layers,
            "usual_information": self.usual_information,
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "TimeModel":
        return TimeModel(
            Dynamics.read(saved["own"]),
            list(map(Layer.read, saved["layers"])),
            saved["usual_information"],
        )


def _sources(rows: Rows, example: Ints) -> list[tuple[int, Ints]]:
    """What units may share, with some rows' codes: everyone, text from the coarsest, and groups."""
    covariates = enumerate(rows.covariates)
    texts = [(index, each.code[example]) for index, each in covariates if isinstance(each, Levels)]
    texts.sort(key=lambda each: len(np.unique(each[1])))
    return [(EVERYONE, 0 * example), *texts, (GROUPS, rows.group[example])]


def _without_truncated(series: Series) -> Series:
    """A first count that is only there because it has an event would raise its period's level."""
    if not series.truncated.any():
        return series
    kept = np.ones(len(series))
    kept[series.starts[:-1][(series.truncated > 0) & (np.diff(series.starts) > 0)]] = 0
    return replace(series, count=series.count * kept, size=series.size * kept)
