"""A state-space model with its parameters: all that the filter needs, besides the counts."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.caching import cached_property
from polars_neb._core.codec import decode, encode
from polars_neb._stages.base import Times
from polars_neb._stages.time import filter
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.filter import Forecasts, ParameterSets, StepLikelihoods, Targets
from polars_neb._stages.time.series import Series
from polars_neb._stages.time.state import (
    COUNT,
    HEAD,
    LAST_MOMENT,
    NO_SEASONS,
    SEEN,
    SIZE,
    TRENDS,
    Layout,
    Observed,
    Parameters,
    SeasonalDesign,
    SeasonVariances,
    layout_of,
)

_OF_DRIFT = ("damping_rate", "reversion_rate")


class Filtered(NamedTuple):
    verdicts: StepLikelihoods
    forecasts: Forecasts


@dataclass(frozen=True)
class Dynamics:
    #: Whether counts are binomial.
    is_binomial: bool
    calendar: Calendar
    parameters: Parameters
    seasons: tuple[Season, ...] = ()
    season_variances: tuple[SeasonVariances, ...] = ()
    #: False if the search for the parameters was still climbing at its step limit.
    converged: bool = True

    @property
    def layout(self) -> Layout:
        return layout_of(tuple(season.slots for season in self.seasons))

    @property
    def season_steps(self) -> list[float]:
        return [season.length / self.parameters.step for season in self.seasons]

    @cached_property
    def design(self) -> SeasonalDesign:
        if not self.seasons:
            return NO_SEASONS
        return self.layout.design(np.array(self.season_variances), np.array(self.season_steps))

    @property
    def dimension(self) -> int:
        """Of the state vector."""
        return TRENDS + len(self.layout.harmonic_season)

    @property
    def width(self) -> int:
        """The figures in a series' state."""
        return self.layout.state_width

    def shrunk_toward(self, smaller: "Dynamics", weight: float) -> "Dynamics":
        """Between this model, at a weight of 1, and one that lacks its drift or a season.

        A term that a test leaves in doubt enters so, or one more event could switch it on in full.
        """
        if weight >= 1:
            return self

        def between(own: float, other: float) -> float:
            return other + weight * (own - other)

        own, other = self.parameters._asdict(), smaller.parameters._asdict()
        # How a part behaves is known only to a model that has it.
        kept = () if smaller.parameters.departure_variance else _OF_DRIFT
        parameters = {name: between(own[name], other[name]) for name in own if name not in kept}
        others = dict(zip(smaller.seasons, smaller.season_variances, strict=True))
        pairs = [
            (variances, others.get(season, variances._replace(rough=0, smooth=0)))
            for season, variances in zip(self.seasons, self.season_variances, strict=True)
        ]
        return replace(
            self,
            parameters=self.parameters._replace(**parameters),
            season_variances=tuple(SeasonVariances(*map(between, *pair)) for pair in pairs),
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
        trends = np.arange(TRENDS)
        states[:, LAST_MOMENT] = moments
        states[:, SEEN] = 1
        states[:, [COUNT, SIZE]] = effective.T
        states[:, HEAD + trends] = mean.T
        states[:, HEAD + TRENDS + trends] = sensitivity.T
        diagonal = trends * (trends + 3) // 2  # of a lower triangle, row by row
        states[:, HEAD + 2 * TRENDS + diagonal] = variance.T
        return states

    def gather_sensitivity(self, states: Floats) -> None:
        """Give the level the sensitivity of each season's constant, in place.

        Both always add to the signal in full, so no forecast changes. But the level's sensitivity
        then says how much the series as a whole still depends on its start.
        """
        level = HEAD + self.dimension
        constants = level + TRENDS + np.flatnonzero(self.layout.smooth == 0)
        states[:, level] += states[:, constants].sum(axis=1)
        states[:, constants] = 0

    def _slots(self, times: Times) -> Ints:
        slots = np.empty((len(times.instant), len(self.seasons)), dtype=np.int64)
        first = 0
        for index, season in enumerate(self.seasons):
            slots[:, index] = first + self.calendar.slot(season, times)
            first += season.slots
        return slots

    def observed(self, series: Series) -> Observed:
        return Observed(
            series.starts,
            self.calendar.moments(series.times),
            series.count,
            series.size,
            series.offset,
            self._slots(series.times),
            series.truncated,
        )

    def _run(self, data: Observed, targets: Targets, states: Floats) -> Filtered:
        design = self.design
        one_try = ParameterSets(
            starts=np.array([0, len(states)]),
            parameters=np.array([[self.parameters]], dtype=np.float64),
            harmonic_variances=design.harmonic_variances[None, None],
            effect_variances=design.effect_variances[None, None],
        )
        moved = np.ascontiguousarray(states)
        verdicts, forecasts = _filtered(
            self.is_binomial, one_try, self.layout, data, targets, moved[None]
        )
        states[:] = moved
        return Filtered(StepLikelihoods(*(each[0] for each in verdicts)), forecasts)

    def update_states(self, data: Observed, states: Floats) -> None:
        """Move `states` on through the observations, in place."""
        self._run(data, _no_targets(data), states)

    def filter(self, series: Series, states: Floats, with_own_count: bool = False) -> Filtered:
        """`take_in`, and each observation's rate from the counts before it, or up to it."""
        data = self.observed(series)
        origin = np.arange(len(series)) + with_own_count
        return self._run(
            data, Targets(data.starts, origin, data.moment, data.offset, data.slots), states
        )

    def forecast(self, series: Series, states: Floats) -> Forecasts:
        """Each observation's rate from `states` alone."""
        return self.filter(replace(series, size=0 * series.size), states.copy()).forecasts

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
        return float(np.log(2) / rate * model.step * self.calendar.moment_length)

    def write(self) -> dict[str, Any]:
        seasons = zip(self.seasons, self.season_variances, strict=True)
        return {
            "binomial": self.is_binomial,
            "calendar": encode(self.calendar),
            "parameters": self.parameters._asdict(),
            "seasons": [season._asdict() | variances._asdict() for season, variances in seasons],
            "converged": self.converged,
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "Dynamics":
        parameters = {name: float(value) for name, value in saved["parameters"].items()}
        fields = {"is_binomial": saved["binomial"], "season_variances": saved["seasons"]}
        return decode(Dynamics, saved | fields, parameters=Parameters(**parameters))


def log_probabilities(
    is_binomial: bool, tries: ParameterSets, layout: Layout, data: Observed
) -> Floats:
    """Tries by observations, of series that start afresh."""
    states = np.full((len(tries.parameters), len(data.truncated), layout.state_width), np.nan)
    return _filtered(
        is_binomial, tries, layout, data, _no_targets(data), states
    ).verdicts.log_probability


def _filtered(
    is_binomial: bool,
    tries: ParameterSets,
    layout: Layout,
    data: Observed,
    targets: Targets,
    states: Floats,
) -> Filtered:
    """`states` are contiguous, since a kernel writes to them."""
    verdicts = StepLikelihoods(
        *np.zeros((len(StepLikelihoods._fields), len(states), len(data.moment)))
    )
    forecasts = Forecasts(*np.empty((len(Forecasts._fields), len(targets.moment))))
    filter.run(
        is_binomial,
        tries,
        layout.loadings,
        layout.effect,
        data,
        targets,
        states,
        verdicts,
        forecasts,
    )
    return Filtered(verdicts, forecasts)


def _no_targets(data: Observed) -> Targets:
    starts = np.zeros_like(data.starts)
    return Targets(starts, starts[:0], data.moment[:0], data.offset[:0], data.slots[:0])
