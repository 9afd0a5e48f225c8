"""The blend of one model: learning it, and what it does to a forecast's mean and variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.inclusion import inclusion_weight
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.limits import LEAST_COMPLEMENT
from polars_neb._stages.saved import floats
from polars_neb._stages.time.blend.averages import Averages
from polars_neb._stages.time.blend.calibration import (
    added_variance,
    missing_correlation,
    missing_variances,
)
from polars_neb._stages.time.blend.replay import Replay
from polars_neb._stages.time.blend.weights import (
    learn_weights,
    log_distance,
    nearest_distance,
    weights_at,
)
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.series import Series

# The gain in quasi log likelihood at which a blend is half included, and that from none to all.
_HALF_GAIN = 6.0
_RAMP = 6.0
_LEAST_RATE = 1e-100
# A far average of little weight would otherwise give a gamma so wide that its range is 0 to 0.
_MOST_BETWEEN = 3.0


class Mixed(NamedTuple):
    """What the blend does to each of the filter's forecasts. Variances are on the link scale."""

    #: From the link of the filter's mean rate to that of the blend's.
    shift: Floats
    #: The share of the unit's own filter's variance that is kept.
    share: Floats
    #: What is added: to all of a unit's forecasts together, and to each count alone.
    lasting: Floats
    passing: Floats

    @staticmethod
    def unchanged(length: int) -> "Mixed":
        return Mixed(np.zeros(length), np.ones(length), np.zeros(length), np.zeros(length))


@dataclass(frozen=True)
class Blend:
    averages: Averages
    #: Distances by gaps by averages.
    weights: Floats
    #: By distance.
    added_variances: Floats
    #: Between two units' lasting deviations.
    correlation: float = 0.0

    @staticmethod
    def fit(
        family: BorrowingFamily,
        own: Dynamics,
        seasons: Sequence[Season],
        series: Series,
        replay: Replay,
    ) -> "Blend | None":
        """None if the filter alone did as well. Offsets do not hold the common component."""
        averages = Averages.started(family, own, seasons, series)

        def new_states() -> Floats:
            return np.full((series.n_series, averages.width), np.nan)

        series = averages.winsorised(family, series, new_states())
        averages, shape = averages.with_shape(family, series, replay.target)
        if averages.years:
            averages = averages.moved_on(family, series, new_states())
        targets = series.at(replay.target)
        usual = averages.follow(family, series, new_states(), targets, replay.origin)
        rates = _side_by_side(family, replay.link, averages.rates(family, usual, targets, shape))
        weights, gain = learn_weights(family, rates, replay.steps, targets.count, targets.size)
        included = inclusion_weight(gain, _HALF_GAIN, _RAMP)
        if not included > 0:
            return None

        weights *= included
        blend = Blend(averages, weights, np.zeros(len(weights)))
        mixed = blend._mixed(family, rates, replay.steps)
        rate = _within_bounds(family, family.shifted(rates[0], mixed.shift))
        variance = mixed.share * replay.own_variance + replay.common_variance
        variance += mixed.lasting + replay.quadratic
        missing = missing_variances(family, targets, rate, variance, own.parameters.linear)
        distance = nearest_distance(replay.steps)
        added = [added_variance(missing[distance == each]) for each in range(len(weights))]
        blend = Blend(averages, weights, included * np.array(added))

        mixed = blend._mixed(family, rates, replay.steps)
        slope = targets.size * family.variance_function(rate)
        period = np.unique(own.calendar.moments(targets.times), return_inverse=True)[1]
        correlation = missing_correlation(
            period * len(weights) + distance,
            residual=targets.count - targets.size * rate,
            common_sd=slope * np.sqrt(replay.common_variance),
            lasting_sd=slope * np.sqrt(mixed.lasting),
        )
        return replace(blend, correlation=correlation)

    def mix(
        self, family: BorrowingFamily, series: Series, states: Floats, link: Floats, steps: Floats
    ) -> Mixed:
        """For observations that the filter forecast at `link`, from so many steps before.

        The averages' `states` are moved on in place.
        """
        averages = self.averages
        at = np.flatnonzero(steps > 0)
        targets = series.at(at)
        series = averages.winsorised(family, series, states)
        usual = averages.follow(family, series, states, targets, at)
        shape = averages.shape[averages.slot(targets)]
        rates = _side_by_side(family, link[at], averages.rates(family, usual, targets, shape))
        mixed = Mixed.unchanged(len(series))
        for whole, part in zip(mixed, self._mixed(family, rates, steps[at]), strict=True):
            whole[at] = part
        return mixed

    def _mixed(self, family: BorrowingFamily, rates: Floats, steps: Floats) -> Mixed:
        """The moments of a mixture, so that forecasts which disagree widen the range.

        Of the added variance, what is already missing one step ahead is each count's own.
        """
        of_averages = weights_at(family, self.weights, rates, steps)
        weights = np.vstack([np.maximum(1 - of_averages.sum(axis=0), 0), of_averages])
        mean = _within_bounds(family, (weights * rates).sum(axis=0))
        slope = family.variance_function(mean)
        between = (weights * ((rates - mean) / slope) ** 2).sum(axis=0)
        knots = np.arange(len(self.weights))
        added = np.interp(log_distance(steps), knots, self.added_variances)
        passing = np.minimum(added, self.added_variances[0])
        return Mixed(
            shift=family.location(mean) - family.location(rates[0]),
            share=weights[0] * family.variance_function(rates[0]) / slope,
            lasting=np.minimum(between, _MOST_BETWEEN) + added - passing,
            passing=passing,
        )

    def write(self) -> dict[str, Any]:
        return self.averages.write() | {
            "weights": self.weights,
            "added_variances": self.added_variances,
            "correlation": self.correlation,
        }

    @staticmethod
    def read(saved: dict[str, Any], calendar: Calendar) -> "Blend":
        return Blend(
            Averages.read(saved, calendar),
            floats(saved["weights"]),
            floats(saved["added_variances"]),
            saved["correlation"],
        )


def _side_by_side(family: BorrowingFamily, link: Floats, averages: Floats) -> Floats:
    """The filter's rates, and then the averages'."""
    return _within_bounds(family, np.vstack([family.inverse_link(link), averages]))


def _within_bounds(family: BorrowingFamily, rates: Floats) -> Floats:
    return np.clip(rates, _LEAST_RATE, family.on_means.ceiling - LEAST_COMPLEMENT)
