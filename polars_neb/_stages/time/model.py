"""The time model of one group, or of all pooled ones: a common component, and units about it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, distinct_numbers, runs
from polars_neb._core.calendar import is_after
from polars_neb._core.codec import decode, encode
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Levels, Rows, Times
from polars_neb._stages.gross_errors import suspects, usual_sizes
from polars_neb._stages.time.baselines import Baselines
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.combination import Combination, CombinedForecast, rolling_origin
from polars_neb._stages.time.common import (
    EVERYONE,
    GROUPS,
    LEAST_UNITS,
    MOST_STREAMS,
    FittedLayer,
    Layer,
    Shared,
    Streams,
    fit_layers,
)
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.interruptions import Interruptions
from polars_neb._stages.time.series import Series
from polars_neb._stages.time.state import LAST_MOMENT, SEEN
from polars_neb._stages.time.two_way import TwoWayFit, TwoWayTable
from polars_neb._stages.time.unit_dynamics import fit_unit_dynamics

# The most link variance that drift gives a forecast. A gamma that is far wider has nearly all its
# probability next to 0, so that more variance would narrow a range.
_MOST_DRIFT = 2.0


class Present(NamedTuple):
    """An effective count and size, and the fields of `Now` that differ between rows."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    weight: Floats
    anchor: Floats
    shift: Floats
    variance: Floats
    quadratic: Floats
    path_scale: Floats
    lasting_variance: Floats

    def with_share(self, share: Floats) -> "Present":
        """Of the variance of the unit's own filter."""
        path_scale = self.path_scale * np.sqrt(share)
        return self._replace(variance=share * self.variance, path_scale=path_scale)

    def blended(self, mixed: CombinedForecast) -> "Present":
        kept = self.with_share(mixed.share)
        return kept._replace(
            weight=self.weight * mixed.share,
            shift=self.shift + mixed.shift,
            variance=kept.variance + mixed.lasting,
            quadratic=self.quadratic + mixed.passing,
            lasting_variance=mixed.lasting,
        )


def kept_of_common(variance: Floats) -> Floats:
    """What a forecast has of the common component's variance. No average can foresee that."""
    return np.minimum(variance, _MOST_DRIFT)


@dataclass(frozen=True)
class TimeModel:
    own: Dynamics
    layers: list[Layer]
    #: The Fisher information in a usual observation, before overdispersion.
    usual_information: float
    interruptions: Interruptions | None = None
    blend: Combination | None = None

    @property
    def converged(self) -> bool:
        return self.own.converged and all(layer.dynamics.converged for layer in self.layers)

    @property
    def width(self) -> int:
        """The figures in a unit's state: the filter's, and then the averages'."""
        return self.own.width + (self.blend.averages.width if self.blend else 0)

    @property
    def group_layer(self) -> Layer | None:
        return self.layers[-1] if self.layers and self.layers[-1].source == GROUPS else None

    def with_groups(self, layer: Layer) -> "TimeModel":
        return replace(self, layers=[*self.layers[:-1], layer])

    def interrupted(self, times: Times, weeks_before: int = 0) -> Floats:
        """What past interruptions add to the link."""
        if not self.interruptions:
            return np.zeros(len(times.instant))
        return self.interruptions.at(times, weeks_before)

    def _series(self, family: BorrowingFamily, rows: Rows) -> tuple[Series, Ints, Ints]:
        """`Series.of`, with past interruptions in the offsets."""
        series, observation, example = Series.of(family, rows, self.own.calendar)
        if self.interruptions:
            series = series.with_more_offset(self.interruptions.at(series.times))
        return series, observation, example

    def with_paths_of(self, family: BorrowingFamily, rows: Rows) -> "TimeModel":
        """The groups' layer, followed through the same periods by these rows' groups."""
        if not (layer := self.group_layer):
            return self
        series, _, example = self._series(family, rows)
        others = replace(self, layers=self.layers[:-1]).shared(rows, example, series.times)
        series = replace(series.without_truncated(), offset=series.offset + others.realised)
        period = layer.period_at(layer.periods(series.times)[1])
        n_periods = len(layer.moments)
        cell = rows.group[example].astype(np.int64) * n_periods + period
        table = TwoWayTable(series, cell, rows.n_groups * n_periods)
        [cells] = TwoWayFit.at_fitted_levels(family, [table], layer.dispersion).cells()
        return self.with_groups(layer.started(rows.n_groups).filtered(cells, layer.times))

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

    def _observations(
        self, family: BorrowingFamily, rows: Rows, states: Floats
    ) -> tuple[Series, Ints, Shared]:
        """The rows as series, each row's observation, and the observations' common component.

        A unit whose counts go back to what its state has seen starts afresh.
        """
        series, observation, example = self._series(family, rows)
        moments = self.own.calendar.moments(series.times)
        is_late = ~is_after(moments, states[series.number, LAST_MOMENT])
        states[series.sum(is_late * series.size) > 0] = np.nan
        return series, observation, self.shared(rows, example, series.times)

    def update_states(self, family: BorrowingFamily, rows: Rows, states: Floats) -> None:
        """Move the units' `states` on through the rows, in place."""
        series, _, shared = self._observations(family, rows, states)
        data = self.own.observed(series.with_more_offset(shared.realised))
        self.own.update_states(data, states[:, : self.own.width])
        if self.blend:
            sums = states[:, self.own.width :]
            averages = self.blend.averages
            averages.update_states(family, averages.winsorised(family, series, sums), sums)

    def filtered(self, family: BorrowingFamily, rows: Rows, states: Floats) -> tuple[Present, Ints]:
        """By observation; and each row's. The filter's part of `states` is moved on in place."""
        series, observation, shared = self._observations(family, rows, states)
        with_own_count = rows.conditioning == "filtered"
        own = self.own.filter(
            series.with_more_offset(shared.realised), states[:, : self.own.width], with_own_count
        ).forecasts
        common_shift, common_variance = shared[:2] if with_own_count else shared[2:]
        shift = own.shift + common_shift
        common_variance = kept_of_common(common_variance)
        present = Present(
            count=own.count,
            size=own.size,
            weight=own.weight,
            anchor=own.anchor,
            shift=shift,
            variance=own.variance,
            quadratic=own.quadratic,
            path_scale=np.ones(len(series)),
            lasting_variance=np.zeros(len(series)),
        )
        too_far = np.maximum(own.far_variance + common_variance - _MOST_DRIFT, 0)
        present = present.with_share(1 - too_far / own.variance)
        if self.blend and (own.steps > 0).any():
            link = family.location(own.anchor) + shift + series.offset
            averages = states[:, self.own.width :].copy()
            present = present.blended(self.blend.mix(family, series, averages, link, own.steps))
        present = present._replace(
            shift=present.shift + self.interrupted(series.times, 0 if with_own_count else 1),
            variance=present.variance + common_variance,
        )
        return present, observation

    def updated(self, family: BorrowingFamily, rows: Rows, states: Floats) -> "TimeModel":
        """Move the common component on through new rows, and the units' `states` in place.

        They take turns, a period at a time: the units' forecasts show what the period shares.
        """
        series, _, example = self._series(family, rows)
        shown = series.without_truncated().size * (series.size > 0)
        streams = [self.streams(layer, rows, example) for layer in self.layers]
        # The layer with the widest bins sets the turns.
        widest = max(self.layers, key=lambda layer: layer.width, default=None)
        turn = widest.periods(series.times)[1] if widest else np.zeros(len(series))
        layers = list(self.layers)
        for at in runs(np.unique(turn, return_inverse=True)[1]):
            present, some = series.at(at).renumbered()
            own = states[present, : self.own.width]
            forecast = self.own.forecast(some, own)
            link = family.location(forecast.anchor) + forecast.shift + some.offset
            shifts = [
                layer.at(stream[at], some.times)[0]
                for layer, stream in zip(layers, streams, strict=True)
            ]
            # A new unit's level is unknown, so it says nothing of what is shared.
            is_known = (shown[at] > 0) & (own[some.number, SEEN] > 0)
            if layers:
                rate = family.inverse_link(link + sum(shifts))
                is_known[is_known] = ~self._are_gross(family, some.at(is_known), rate[is_known])
            known = replace(some, count=some.count * is_known, size=some.size * is_known)
            for index, stream in enumerate(streams):
                others = link + sum(shifts) - shifts[index]
                layers[index] = layers[index].updated(family, known, others, stream[at])
                shifts[index] = layers[index].at(stream[at], some.times)[0]
            shared = sum(shifts, np.zeros(len(some)))
            self.own.update_states(self.own.observed(some.with_more_offset(shared)), own)
            states[present, : self.own.width] = own
        if not self.blend:
            return replace(self, layers=layers)
        sums = states[:, self.own.width :]
        averages = self.blend.averages
        averages = averages.updated(family, averages.winsorised(family, series, sums), sums)
        return replace(self, layers=layers, blend=replace(self.blend, averages=averages))

    def _are_gross(self, family: BorrowingFamily, period: Series, rate: Floats) -> Mask:
        """Whether each of a period's observations is a gross error, beside its forecast `rate`.

        The history counts as a few more that were as forecast, so that a lone one can be judged.
        """
        usual_rate = np.array(self.own.parameters.prior_mean)
        usual_size = self.usual_information / family.variance_function(usual_rate)
        size = np.append(period.size, usual_size)
        counts = family.scarce(np.append(period.count, usual_size * usual_rate), size)
        expected = family.scarce(size * np.append(rate, usual_rate), size)
        weight = np.append(np.ones(len(period)), LEAST_UNITS)
        scope = np.zeros(len(size), dtype=np.intp)
        found = [
            suspects(scope, count, size, usual_sizes(scope, size, weight), forecast, weight)
            for count, forecast in zip(counts, expected, strict=True)
        ]
        return np.asarray(np.any(found, axis=0)[:-1])

    @property
    def seasons(self) -> list[str]:
        return [each.name for each in self.cycles]

    @property
    def cycles(self) -> list[Season]:
        """Those that are shared or that units have of their own, shortest first."""
        models = (self.own, *(layer.dynamics for layer in self.layers))
        by_name = {each.name: each for model in models for each in model.seasons}
        return sorted(by_name.values(), key=lambda each: each.length)

    def write(self) -> dict[str, Any]:
        """The calendar is saved once, and the baselines among the blend's own fields."""
        interruptions = self.interruptions and encode(self.interruptions, "calendar")
        blend = None
        if self.blend:
            baselines = self.blend.averages
            season = baselines.season and baselines.season._asdict()
            blend = encode(baselines, "calendar") | encode(self.blend, "averages")
            blend["season"] = season
        saved = encode(self, "interruptions", "blend")
        return saved | {"interruptions": interruptions, "blend": blend}

    @staticmethod
    def read(saved: dict[str, Any]) -> "TimeModel":
        model = decode(TimeModel, saved, interruptions=None, blend=None)
        calendar = model.own.calendar
        if dips := saved["interruptions"]:
            model = replace(model, interruptions=decode(Interruptions, dips, calendar=calendar))
        if blend := saved.get("blend"):
            baselines = decode(Baselines, blend, calendar=calendar)
            model = replace(model, blend=decode(Combination, blend, averages=baselines))
        return model


# --------------------------------------------------------------------------------------------------
# Learning time models: the common component's layers, the units about it, and then the blend.


def fit_models(family: BorrowingFamily, rows: Sequence[Rows]) -> list[TimeModel]:
    """A model for each scope's informative rows."""
    scopes = [_Scope(family, each) for each in rows]
    while waiting := {scope: streams for scope in scopes if (streams := next(scope.sources, None))}:
        for scope, fit in zip(waiting, fit_layers(family, list(waiting.values())), strict=True):
            if fit:
                scope.add(fit)
    own = fit_unit_dynamics(
        family, [each.left for each in scopes], [each.calendar for each in scopes]
    )
    return [scope.model(family, dynamics) for scope, dynamics in zip(scopes, own, strict=True)]


class _Scope:
    """A fit in progress. Each layer is fitted to what those before it leave."""

    def __init__(self, family: BorrowingFamily, rows: Rows) -> None:
        self.series, _, example = Series.of(family, rows, None)
        self.calendar = Calendar.of(self.series.times, self.series.number)
        if self.calendar.has_periods:
            self.series, _, example = Series.of(family, rows, self.calendar)
        self.interruptions = Interruptions.of(family, self.series, self.calendar)
        if self.interruptions:
            self.series = self.series.with_more_offset(self.interruptions.at(self.series.times))
        self.fits = list[FittedLayer]()
        #: With the layers so far in its offsets.
        self.left = self.series
        self.sources = self._sources(rows, example)

    def add(self, fit: FittedLayer) -> None:
        self.fits.append(fit)
        self.left = self.left.with_more_offset(fit.realised)

    def _sources(self, rows: Rows, example: Ints) -> Iterator[Streams]:
        """What units may share, in turn: everyone, text from the coarsest, and groups."""
        shown = self.series.without_truncated()
        if shown.n_series < LEAST_UNITS or not shown.size.any():
            return
        yield Streams(shown, self.calendar, EVERYONE, np.zeros_like(example), [])

        covariates = enumerate(rows.covariates)
        texts = [(index, each) for index, each in covariates if isinstance(each, Levels)]
        texts.sort(key=lambda each: len(np.unique(each[1].code[example])))
        for source, (code, names, _) in [*texts, (GROUPS, Levels(rows.group, []))]:
            distinct, stream = distinct_numbers(code[example])
            if 1 < len(distinct) <= min(shown.n_series / 2, MOST_STREAMS):
                levels = [] if source == GROUPS else [names[each] for each in distinct]
                left = replace(shown, offset=self.left.offset)
                yield Streams(left, self.calendar, source, stream, levels)

    def model(self, family: BorrowingFamily, own: Dynamics) -> TimeModel:
        usual_rate = np.array(own.parameters.prior_mean)
        information = float(self.series.size.mean() * family.variance_function(usual_rate))
        model = TimeModel(own, [each.layer for each in self.fits], information, self.interruptions)
        if replayed := rolling_origin(family, own, self.fits, self.series):
            return replace(
                model, blend=Combination.fit(family, own, model.cycles, self.series, replayed)
            )
        return model
