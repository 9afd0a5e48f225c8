"""A state-space model with its parameters: all that the filter needs, besides the counts."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, offsets_of
from polars_neb._stages.rows import Times
from polars_neb._stages.time import filter
from polars_neb._stages.time.clock import Clock, Season
from polars_neb._stages.time.filter import (
    Forecasts,
    Observed,
    Parameters,
    SeasonalDesign,
    Targets,
    Tries,
    Verdicts,
)
from polars_neb._stages.time.series import Series

# A cycle of up to this many slots is spanned by its harmonics. A longer one has only the first few,
# and an effect for each slot besides.
_MOST_SPANNED = 12
_LONG_HARMONICS = 4
# The prior variance of a smooth season's k-th harmonic falls as this power of k.
_SMOOTHNESS = 2
_NO_SEASONS = SeasonalDesign(
    np.empty((0, 0)), np.empty((2, 0)), np.empty(0, dtype=np.int64), np.empty((2, 0))
)


class SeasonVariances(NamedTuple):
    """Of a season's effect at one slot, on the link scale."""

    #: The part that is the slot's own, and the part that it shares with its neighbours.
    rough: float
    smooth: float
    #: The share of both that is renewed in a cycle.
    renewal: float


class Filtered(NamedTuple):
    verdicts: Verdicts
    forecasts: Forecasts


@dataclass(frozen=True)
class Dynamics:
    #: Whether counts are binomial.
    beta: bool
    clock: Clock
    parameters: Parameters
    seasons: tuple[Season, ...] = ()
    season_variances: tuple[SeasonVariances, ...] = ()
    #: False if the search for the parameters was still climbing at its step limit.
    converged: bool = True

    @cached_property
    def design(self) -> SeasonalDesign:
        if not self.seasons:
            return _NO_SEASONS
        variances = self._seasonal_variances(np.reshape(self.season_variances, (1, -1, 3)))
        harmonics, effects = (each[0] for each in variances)
        return SeasonalDesign(self._layout.loadings, harmonics, self._layout.effect, effects)

    @property
    def _layout(self) -> "_Layout":
        return _layout(tuple(season.slots for season in self.seasons))

    def _seasonal_variances(self, variances: Floats) -> tuple[Floats, Floats]:
        """The design's for harmonics and for effects, from tries by seasons by their variances."""
        layout = self._layout
        rough, smooth, renewal = variances.transpose(2, 0, 1)
        steps = np.array([season.length for season in self.seasons]) / self.parameters.step
        of_harmonic = layout.harmonic_season
        of_effect = layout.effect_season
        harmonics = rough[:, of_harmonic] * layout.rough + smooth[:, of_harmonic] * layout.smooth
        return (
            np.stack([harmonics, harmonics * (renewal / steps)[:, of_harmonic]], axis=1),
            np.stack([rough[:, of_effect], (rough * renewal)[:, of_effect]], axis=1),
        )

    @property
    def dimension(self) -> int:
        """Of the state vector."""
        return filter.TRENDS + int(self.design.loadings.shape[1])

    @cached_property
    def width(self) -> int:
        """The figures in a series' state."""
        return filter.state_width(
            self.design.loadings.shape[1], self.design.effect_variances.shape[1]
        )

    def new_states(self, n_series: int) -> Floats:
        return np.full((n_series, self.width), np.nan)

    def known_states(
        self,
        moments: Floats,
        effective: Floats,
        mean: Floats,
        sensitivity: Floats,
        variance: Floats,
    ) -> Floats:
        """For series with no seasons that have begun. The last three are trends by series."""
        states = np.zeros((len(moments), self.width))
        trends = np.arange(filter.TRENDS)
        states[:, filter.LAST_MOMENT] = moments
        states[:, filter.SEEN] = 1
        states[:, [filter.COUNT, filter.SIZE]] = effective.T
        states[:, filter.HEAD + trends] = mean.T
        states[:, filter.HEAD + filter.TRENDS + trends] = sensitivity.T
        diagonal = trends * (trends + 3) // 2  # of a lower triangle, row by row
        states[:, filter.HEAD + 2 * filter.TRENDS + diagonal] = variance.T
        return states

    def gather_sensitivity(self, states: Floats) -> None:
        """Give the level the sensitivity of each season's constant, in place.

        Both always add to the signal in full, so no forecast changes. But the level's sensitivity
        then says how much the series as a whole still depends on its start.
        """
        level = filter.HEAD + self.dimension
        constants = level + filter.TRENDS + np.flatnonzero(self._layout.smooth == 0)
        states[:, level] += states[:, constants].sum(axis=1)
        states[:, constants] = 0

    def _slots(self, times: Times) -> Ints:
        slots = np.empty((len(times.instant), len(self.seasons)), dtype=np.int64)
        first = 0
        for index, season in enumerate(self.seasons):
            slots[:, index] = first + self.clock.slot(season, times)
            first += season.slots
        return slots

    def observed(self, series: Series) -> Observed:
        return Observed(
            series.starts,
            self.clock.moments(series.times),
            series.count,
            series.size,
            series.offset,
            self._slots(series.times),
            series.truncated,
        )

    def _try(self, tries: Tries, data: Observed, targets: Targets, states: Floats) -> Filtered:
        """`states` are contiguous, since a kernel writes to them."""
        verdicts = Verdicts(*np.zeros((len(Verdicts._fields), len(states), len(data.moment))))
        forecasts = Forecasts(*np.empty((len(Forecasts._fields), len(targets.moment))))
        filter.run(self.beta, tries, self.design, data, targets, states, verdicts, forecasts)
        return Filtered(verdicts, forecasts)

    def _run(self, data: Observed, targets: Targets, states: Floats) -> Filtered:
        design = self.design
        parameters = np.array([self.parameters], dtype=np.float64)
        own = Tries(parameters, design.harmonic_variances[None], design.effect_variances[None])
        moved = np.ascontiguousarray(states)
        verdicts, forecasts = self._try(own, data, targets, moved[None])
        states[:] = moved
        return Filtered(Verdicts(*(each[0] for each in verdicts)), forecasts)

    def log_probabilities(self, data: Observed, parameters: Floats, variances: Floats) -> Floats:
        """Tries by observations, with these parameters and seasons' variances for its own."""
        harmonics = effects = np.empty((len(parameters), 2, 0))
        if self.seasons:
            harmonics, effects = self._seasonal_variances(variances)
        states = np.full((len(parameters), len(data.truncated), self.width), np.nan)
        found = self._try(Tries(parameters, harmonics, effects), data, _no_targets(data), states)
        return found.verdicts.log_probability

    def take_in(self, data: Observed, states: Floats) -> None:
        """Move `states` on through the observations, in place."""
        self._run(data, _no_targets(data), states)

    def follow(self, series: Series, states: Floats, with_own_count: bool = False) -> Filtered:
        """`take_in`, and each observation's rate from the counts before it, or up to it."""
        data = self.observed(series)
        origin = np.arange(len(series)) + with_own_count
        return self._run(
            data, Targets(data.starts, origin, data.moment, data.offset, data.slots), states
        )

    def forecast(self, series: Series, states: Floats) -> Forecasts:
        """Each observation's rate from `states` alone."""
        return self.follow(replace(series, size=0 * series.size), states.copy()).forecasts

    def replay(self, series: Series, targets: Series, origin: Ints, states: Floats) -> Forecasts:
        """`take_in`, and each target's rate from the observations before its `origin`."""
        order = np.lexsort([origin, targets.number])
        asked = self.observed(targets.at(order))
        found = self._run(
            self.observed(series),
            Targets(asked.starts, origin[order], asked.moment, asked.offset, asked.slots),
            states,
        )
        place = np.argsort(order)
        return Forecasts(*(each[place] for each in found.forecasts))

    @property
    def half_life(self) -> float:
        """How long a change would take to half fade at the rate at which it starts to. In times.

        Only the departure's share of a step's variance fades. NaN if nothing drifts.
        """
        model = self.parameters
        fading = -model.departure_variance * np.expm1(-2 * model.reversion_rate)
        if not fading:
            return np.nan
        rate = (
            model.reversion_rate * fading / (fading + model.level_variance + model.slope_variance)
        )
        return float(np.log(2) / rate * model.step * self.clock.moment_length)

    def write(self) -> dict[str, Any]:
        seasons = zip(self.seasons, self.season_variances, strict=True)
        return {
            "binomial": self.beta,
            "clock": self.clock.write(),
            "parameters": self.parameters._asdict(),
            "seasons": [season._asdict() | variances._asdict() for season, variances in seasons],
            "converged": self.converged,
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "Dynamics":
        seasons = saved["seasons"]
        return Dynamics(
            saved["binomial"],
            Clock(**saved["clock"]),
            Parameters(**{name: float(value) for name, value in saved["parameters"].items()}),
            tuple(Season(*(each[name] for name in Season._fields)) for each in seasons),
            tuple(
                SeasonVariances(*(each[name] for name in SeasonVariances._fields))
                for each in seasons
            ),
            saved.get("converged", True),
        )


def _no_targets(data: Observed) -> Targets:
    starts = np.zeros_like(data.starts)
    return Targets(starts, starts[:0], data.moment[:0], data.offset[:0], data.slots[:0])


class _Layout(NamedTuple):
    loadings: Floats
    effect: Ints
    #: By harmonic: its season, and its shares of that season's rough and smooth variances.
    harmonic_season: Ints
    rough: Floats
    smooth: Floats
    #: By effect.
    effect_season: Ints


@cache
def _layout(slots: tuple[int, ...]) -> _Layout:
    """Cosines and sines of each cycle. Those that span one give its slots independent effects."""
    firsts = offsets_of(np.array(slots, dtype=np.int64))
    columns = []
    harmonics = list[tuple[int, float, float]]()
    effect = np.full(firsts[-1], -1)
    effect_season = list[int]()
    for season, length in enumerate(slots):
        own = slice(*firsts[season : season + 2])
        spanned = length <= _MOST_SPANNED
        for k in range(length // 2 + 1) if spanned else range(1, _LONG_HARMONICS + 1):
            # The constant and the fastest harmonic have no sine.
            waves = (np.cos,) if 2 * k % length == 0 else (np.cos, np.sin)
            for wave in waves:
                columns.append(np.zeros(firsts[-1]))
                columns[-1][own] = wave(2 * np.pi * k * np.arange(length) / length)
                harmonics.append((season, spanned * len(waves) / length, k and k**-_SMOOTHNESS))
        if not spanned:
            effect[own] = len(effect_season) + np.arange(length)
            effect_season += [season] * length
    loadings = np.ascontiguousarray(np.reshape(columns, (len(columns), firsts[-1])).T)
    of_harmonic, rough, smooth = np.reshape(harmonics, (-1, 3)).T
    return _Layout(
        loadings,
        effect,
        of_harmonic.astype(np.intp),
        rough,
        smooth,
        np.array(effect_season, np.intp),
    )
