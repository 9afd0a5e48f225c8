"""Forecasts shrunk toward what a unit usually does (Bates and Granger, 1969).

The filter's parameters are learned one step ahead, so nothing in it knows that a burst will pass or
that a promotion will come again. Its forecast is therefore mixed with plain averages:

    mean rate = (1 - Σ w) × the filter's + Σ w × an average

The averages come from `baselines.py`. The history is forecast again from earlier origins, and the
weights w are learned from those forecasts' errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, sums_by
from polars_neb._core.calendar import YEAR
from polars_neb._core.inclusion import inclusion_weight
from polars_neb._core.jit import inlined, kernel
from polars_neb._families.base import BorrowingFamily
from polars_neb._families.likelihoods import LEAST_COMPLEMENT, complement_of
from polars_neb._stages.time.baselines import Baselines
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.common import FittedLayer
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.series import Series

# --------------------------------------------------------------------------------------------------
# The fitted filter's forecasts of its own history, from 1, 2, 4, ... steps before each count.

_LEAST_STEPS = 12
_MOST_FORECASTS = 40_000
_MOST_DISTANCES = 10
# Shares of the history: the start, from which nothing is forecast, and the longest distance.
_WARM_UP = 0.25
_LONGEST = 0.4
# Multiples of these irrational numbers fall evenly between 0 and 1, which spreads a sample over
# series, times and distances.
_OF_SERIES, _OF_TIME, _OF_DISTANCE = np.sqrt([2, 3, 5])


class Replay(NamedTuple):
    """By forecast, in order of origin."""

    #: The observation that is forecast, and the first of its series that was not yet known.
    target: Ints
    origin: Ints
    #: Since the last one that was.
    steps: Floats
    #: Of the mean rate, with the offset and the common component.
    link: Floats
    #: Of that link: the unit's own part, and the common component's.
    own_variance: Floats
    common_variance: Floats
    quadratic: Floats


def rolling_origin(
    family: BorrowingFamily, own: Dynamics, layers: Sequence[FittedLayer], series: Series
) -> Replay | None:
    """None if the history is too short. Offsets do not hold the common component."""
    moments = own.calendar.moments(series.times)
    if np.ptp(moments) < _LEAST_STEPS * own.calendar.step:
        return None
    target, origin, cutoff = _choose_origins(series, moments, own.calendar)
    if not len(target):
        return None
    targets = series.at(target)
    common = np.zeros(len(targets))
    common_variance = np.zeros(len(targets))
    realised = series.offset
    for layer in layers:
        shift, more_variance = layer.replay(target, targets.times, cutoff)
        common += shift
        common_variance += more_variance
        realised = realised + layer.realised
    forecast = own.replay(
        replace(series, offset=realised),
        replace(targets, offset=targets.offset + common),
        origin,
        own.new_states(series.n_series),
    )
    link = family.location(forecast.anchor) + forecast.shift + targets.offset + common
    variance = forecast.variance + forecast.weight**2 * forecast.anchor_variance
    return Replay(
        target, origin, forecast.steps, link, variance, common_variance, forecast.quadratic
    )


def _choose_origins(
    series: Series, moments: Floats, calendar: Calendar
) -> tuple[Ints, Ints, Floats]:
    """A sample of targets at each distance, their origins, and the moments that are known up to."""
    step = (moments - moments.min()) / calendar.step
    span = step.max()
    longest = _LONGEST * span
    if series.times.local is not None:  # or the year before a target would not yet be known
        longest = min(longest, YEAR / calendar.moment_length / calendar.step)
    distances = 2.0 ** np.arange(_MOST_DISTANCES)
    distances = distances[distances <= longest]

    # A series' sample depends on its first counts, and not on its place or on any other series.
    is_early = step <= _WARM_UP * span
    signature = series.sum(is_early * np.round(np.sqrt(series.count) * (1 + np.round(step))))
    phase = _OF_SERIES * signature[series.number] + _OF_TIME * np.round(step)
    share = _MOST_FORECASTS / (len(series) * max(len(distances), 1))
    place = series.number * (span + 1) + step
    first = series.starts[series.number]

    found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    for index, distance in enumerate(distances):
        is_sampled = (phase + _OF_DISTANCE * index) % 1 < share
        target = np.flatnonzero(is_sampled & (step - distance >= _WARM_UP * span))
        # Half a step of slack, for times that are uneven.
        back = distance - 0.5
        origin = place.searchsorted(place[target] - back)
        has_begun = origin > first[target]
        cutoff = moments[target] - back * calendar.step
        found.append((target[has_begun], origin[has_begun], cutoff[has_begun]))
    target, origin, cutoff = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(origin, kind="stable")
    return target[order], origin[order], cutoff[order]


# --------------------------------------------------------------------------------------------------
# The averages' weights, by the quasi-likelihood of forecasts that were replayed.
#
# Weights are at least 0, and sum to at most 1. They are learned at distances of 1, 2, 4, ... steps,
# and for a filter that is far below the recent average, level with it, or far above. They are
# linear between those knots. Each has a normal prior about its value at the distance before, which
# is 0 at first. So where the history has no precedent, the filter's forecast is kept.
#
# Few forecasts are far above the recent average, so the last knot also learns from its neighbour.
# With n such forecasts, which is 0 where there is no precedent:
#
#     prior mean = its weight at the distance before + n / (n + 1) × its neighbour's change since

# The filter's link less the recent average's. The first is a stop, which learns nothing from dips.
_GAP_KNOTS = np.array([-5.0, -3.0, -1.5, -0.6, 0.0, 0.6, 1.5])
# Of a weight: from one distance to the next, and of the last knot's about its neighbour's.
_PRIOR_SD = 0.5
_LAST_KNOT_SD = 0.25
# Errors at neighbouring times are correlated, so about this many count as one.
_DESIGN_EFFECT = 3.0
_SCORING_STEPS = 5
# Each step but the last goes this share of the way, which keeps every mean above 0.
_DAMPING = 0.75
_SWEEPS = 40


class Learned(NamedTuple):
    #: Distances by gaps by averages.
    weights: Floats
    #: In quasi log likelihood, over the filter alone.
    gain: float


def learn_weights(
    family: BorrowingFamily, rates: Floats, steps: Floats, count: Floats, size: Floats
) -> Learned:
    """`rates` has the filter's forecasts and then each average's, by forecasts."""
    distance = nearest_distance(steps)
    nearness = _nearness(_gap(family, rates), _GAP_KNOTS)
    weights = np.zeros((distance.max() + 1, len(_GAP_KNOTS), len(rates) - 1))
    before = np.zeros(weights.shape[1:])
    gain = 0.0
    for index, at_distance in enumerate(weights):
        at = np.flatnonzero(distance == index)
        replayed = _Replayed(rates[0, at], (rates[1:, at] - rates[0, at]).T, count[at], size[at])
        for knot in range(len(_GAP_KNOTS)):
            prior, sd = before[knot], _PRIOR_SD
            if knot == len(_GAP_KNOTS) - 1:
                met = nearness[knot, at].sum() / _DESIGN_EFFECT
                prior = prior + met / (met + 1) * (at_distance - before)[knot - 1]
                sd = _LAST_KNOT_SD
            gain += maximise_quasi_likelihood(
                family.sizing.caps_count, replayed, nearness[knot, at], prior, sd, at_distance[knot]
            )
        before = at_distance
    return Learned(weights, gain)


def weights_at(family: BorrowingFamily, weights: Floats, rates: Floats, steps: Floats) -> Floats:
    """Averages by forecasts. Less than a step ahead, they fall to 0."""
    knots = np.arange(len(weights), dtype=np.float64)
    by_distance = _nearness(log_distance(steps), knots) * np.minimum(steps, 1)
    by_gap = _nearness(_gap(family, rates), _GAP_KNOTS)
    return as_floats(
        sum(near * (weights[:, knot].T @ by_distance) for knot, near in enumerate(by_gap))
    )


def cluster_effect(
    family: BorrowingFamily, targets: Series, cell: Ints, rates: Floats, weights: Floats
) -> float:
    """Kish's design effect: so many forecasts in a cell count as one, as they share their luck.

        score = (blend - filter) × residual / V,  effect = Σ (a cell's sum of scores)² / Σ score²

    Without it a few lucky days would bring in a blend, and hold back units that really change.
    """
    change = (weights * (rates[1:] - rates[0])).sum(axis=0)
    rate = _bounded_rates(family, rates[0] + change)
    score = change * (targets.count - targets.size * rate) / family.variance_function(rate)
    return max(float(np.sum(sums_by(cell, score) ** 2) / (np.sum(score**2) + TINY)), 1.0)


def nearest_distance(steps: Floats) -> Ints:
    """Its place among 1, 2, 4, ..."""
    return np.round(log_distance(steps)).astype(np.int64)


def log_distance(steps: Floats) -> Floats:
    return as_floats(np.log2(np.maximum(steps, 1)))


def _gap(family: BorrowingFamily, rates: Floats) -> Floats:
    return family.location(rates[0]) - family.location(rates[1])


def _nearness(values: Floats, knots: Floats) -> Floats:
    """Knots by values: the weights of linear interpolation, which is level beyond the ends."""
    return np.array([np.interp(values, knots, only) for only in np.eye(len(knots))])


class _Replayed(NamedTuple):
    #: The filter's, and forecasts by averages of their differences from it.
    rate: Floats
    differences: Floats
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats


@kernel
def maximise_quasi_likelihood(
    is_binomial: bool,
    data: _Replayed,
    nearness: Floats,
    prior: Floats,
    prior_sd: float,
    weights: Floats,
) -> float:
    """Fill in `weights` by Fisher scoring, with Pearson's dispersion. Gives their gain.

    With d a forecast's differences and V the variance function at its mixed rate:

        score = Σ nearness × d × residual / V,  information = Σ nearness × size × d dᵀ / V
    """
    n = len(weights)
    score = np.empty(n)
    information = np.empty((n, n))
    proposal = np.empty(n)
    # From equal weights, since the filter's rate alone may be next to 0.
    weights[:] = 1 / (n + 1)
    gain = 0.0
    for step in range(_SCORING_STEPS):
        dispersion = _DESIGN_EFFECT * _add_up(
            is_binomial, data, nearness, weights, score, information
        )
        gain = 0.0
        for i in range(n):
            gain += weights[i] * score[i] / dispersion
            score[i] = score[i] / dispersion - (weights[i] - prior[i]) / prior_sd**2
            for j in range(n):
                information[i, j] /= dispersion
                gain += weights[i] * information[i, j] * weights[j] / 2
            information[i, i] += 1 / prior_sd**2
            proposal[i] = weights[i]
        _maximise_quadratic(score, information, proposal)
        share = _DAMPING if step < _SCORING_STEPS - 1 else 1.0
        for i in range(n):
            weights[i] += share * (proposal[i] - weights[i])
    return gain


@inlined
def _add_up(
    is_binomial: bool,
    data: _Replayed,
    nearness: Floats,
    weights: Floats,
    score: Floats,
    information: Floats,
) -> float:
    """Fill in the score and the information. Gives the dispersion, which is at least 1."""
    score[:] = 0
    information[:] = 0
    squares = 0.0
    total = TINY
    for at in range(len(nearness)):
        if nearness[at] == 0:
            continue
        difference = data.differences[at]
        rate = data.rate[at]
        for i in range(len(weights)):
            rate += weights[i] * difference[i]
        precision = nearness[at] / (rate * complement_of(is_binomial, rate))
        residual = data.count[at] - data.size[at] * rate
        squares += precision * residual**2 / data.size[at]
        total += nearness[at]
        for i in range(len(weights)):
            score[i] += precision * difference[i] * residual
            for j in range(len(weights)):
                information[i, j] += precision * data.size[at] * difference[i] * difference[j]
    return max(squares / total, 1.0)


@inlined
def _maximise_quadratic(gradient: Floats, curvature: Floats, weights: Floats) -> None:
    """Coordinate ascent on the simplex: weight moves between two forecasts at a time.

    `gradient` is that at `weights`, and both are changed in place.
    """
    n = len(weights)
    for _ in range(_SWEEPS):
        for i in range(n):
            left = 1.0
            for k in range(n):
                left -= weights[k]
            move = min(max(gradient[i] / curvature[i, i], -weights[i]), left)
            weights[i] += move
            for k in range(n):
                gradient[k] -= curvature[k, i] * move
            for j in range(i):
                between = curvature[i, i] + curvature[j, j] - 2 * curvature[i, j]
                move = min(max((gradient[i] - gradient[j]) / between, -weights[i]), weights[j])
                weights[i] += move
                weights[j] -= move
                for k in range(n):
                    gradient[k] -= (curvature[k, i] - curvature[k, j]) * move


# --------------------------------------------------------------------------------------------------
# The link variance that replayed forecasts lacked, for their 90% ranges to hold 90% of the counts.
#
# This is conformal calibration, which only ever widens. A count's range is taken to be a gamma's.
# With c its squared coefficient of variation, Wilson and Hilferty's approximation has its ends at
#
#     (count / mean)^(1/3) = 1 - σ² ± z σ,  σ² = c / 9

_LEVEL = 0.9
_Z = 1.645
# More would add little to a range's upper end.
_MOST_ADDED = 1.0


def missing_variances(
    family: BorrowingFamily, targets: Series, rate: Floats, variance: Floats, linear: float
) -> Floats:
    """By forecast: what its link's `variance` lacks for its range to reach its count."""
    count = targets.count
    if family.sizing.caps_count:  # the rarer outcome is the nearer to a gamma
        count = np.where(rate > 0.5, targets.size - count, count)
        rate = np.minimum(rate, 1 - rate)
    mean = targets.size * rate
    # Ranges end on whole numbers, so a count is reached from half an event away.
    nearest = np.clip(mean, count - 0.5, count + 0.5)
    excess = np.cbrt(nearest / mean) - 1
    sigma = np.abs(_Z - np.sqrt(np.maximum(_Z**2 - 4 * excess, 0))) / 2
    complement = family.variance_function(rate) / rate
    noise = (1 + linear) * complement / mean
    return as_floats((9 * sigma**2 - noise) / complement**2 - variance)


def added_variance(missing: Floats) -> float:
    return float(np.clip(np.quantile(missing, _LEVEL), 0, _MOST_ADDED)) if len(missing) else 0.0


def missing_correlation(
    cell: Ints, residual: Floats, common_sd: Floats, lasting_sd: Floats
) -> float:
    """Between the lasting deviations of units that were forecast together, as a `cell` is.

    By moments, over the pairs in a cell, with all three in events:

        E[residual × residual] = common_sd × common_sd + correlation × lasting_sd × lasting_sd
    """

    def products(values: Floats) -> float:
        return float(np.sum(sums_by(cell, values) ** 2 - sums_by(cell, values**2)))

    unexplained = products(residual) - products(common_sd)
    possible = products(lasting_sd)
    return float(np.clip(unexplained / possible, 0, 1)) if possible > 0 else 0.0


# --------------------------------------------------------------------------------------------------
# The blend of one model: learning it, and what it does to a forecast's mean and variance.

# The gain in quasi log likelihood at which a blend is half included, and that from none to all.
_HALF_GAIN = 6.0
_RAMP = 6.0
_LEAST_RATE = 1e-100
# A far average of little weight would otherwise give a gamma so wide that its range is 0 to 0.
_MOST_BETWEEN = 3.0


class CombinedForecast(NamedTuple):
    """What the blend does to each of the filter's forecasts. Variances are on the link scale."""

    #: From the link of the filter's mean rate to that of the blend's.
    shift: Floats
    #: The share of the unit's own filter's variance that is kept.
    share: Floats
    #: What is added: to all of a unit's forecasts together, and to each count alone.
    lasting: Floats
    passing: Floats

    @staticmethod
    def unchanged(length: int) -> "CombinedForecast":
        return CombinedForecast(
            np.zeros(length), np.ones(length), np.zeros(length), np.zeros(length)
        )


@dataclass(frozen=True)
class Combination:
    averages: Baselines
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
    ) -> "Combination | None":
        """None if the filter alone did as well. Offsets do not hold the common component."""
        averages = Baselines.started(family, own, seasons, series)

        def new_states() -> Floats:
            return np.full((series.n_series, averages.width), np.nan)

        series = averages.winsorised(family, series, new_states())
        averages, shape = averages.with_shape(family, series, replay.target)
        if averages.years:
            averages = averages.updated(family, series, new_states())
        targets = series.at(replay.target)
        usual = averages.filter(family, series, new_states(), targets, replay.origin)
        rates = _side_by_side(family, replay.link, averages.rates(family, usual, targets, shape))
        weights, gain = learn_weights(family, rates, replay.steps, targets.count, targets.size)
        # Units are forecast together in a cell: for one period, and from one distance.
        distance = nearest_distance(replay.steps)
        period = np.unique(own.calendar.moments(targets.times), return_inverse=True)[1]
        cell = period * len(weights) + distance
        of_averages = weights_at(family, weights, rates, replay.steps)
        gain /= cluster_effect(family, targets, cell, rates, of_averages)
        included = inclusion_weight(gain, _HALF_GAIN, _RAMP)
        if not included > 0:
            return None

        weights *= included
        blend = Combination(averages, weights, np.zeros(len(weights)))
        mixed = blend._mixed(family, rates, replay.steps)
        rate = _bounded_rates(family, family.shifted(rates[0], mixed.shift))
        variance = mixed.share * replay.own_variance + replay.common_variance
        variance += mixed.lasting + replay.quadratic
        missing = missing_variances(family, targets, rate, variance, own.parameters.linear)
        added = [added_variance(missing[distance == each]) for each in range(len(weights))]
        blend = Combination(averages, weights, included * np.array(added))

        mixed = blend._mixed(family, rates, replay.steps)
        slope = targets.size * family.variance_function(rate)
        correlation = missing_correlation(
            cell,
            residual=targets.count - targets.size * rate,
            common_sd=slope * np.sqrt(replay.common_variance),
            lasting_sd=slope * np.sqrt(mixed.lasting),
        )
        return replace(blend, correlation=correlation)

    def mix(
        self, family: BorrowingFamily, series: Series, states: Floats, link: Floats, steps: Floats
    ) -> CombinedForecast:
        """For observations that the filter forecast at `link`, from so many steps before.

        The averages' `states` are moved on in place.
        """
        averages = self.averages
        at = np.flatnonzero(steps > 0)
        targets = series.at(at)
        series = averages.winsorised(family, series, states)
        usual = averages.filter(family, series, states, targets, at)
        shape = averages.shape[averages.slot(targets)]
        rates = _side_by_side(family, link[at], averages.rates(family, usual, targets, shape))
        mixed = CombinedForecast.unchanged(len(series))
        for whole, part in zip(mixed, self._mixed(family, rates, steps[at]), strict=True):
            whole[at] = part
        return mixed

    def _mixed(self, family: BorrowingFamily, rates: Floats, steps: Floats) -> CombinedForecast:
        """The moments of a mixture, so that forecasts which disagree widen the range.

        Of the added variance, what is already missing one step ahead is each count's own.
        """
        of_averages = weights_at(family, self.weights, rates, steps)
        weights = np.vstack([np.maximum(1 - of_averages.sum(axis=0), 0), of_averages])
        mean = _bounded_rates(family, (weights * rates).sum(axis=0))
        slope = family.variance_function(mean)
        between = (weights * ((rates - mean) / slope) ** 2).sum(axis=0)
        knots = np.arange(len(self.weights))
        added = np.interp(log_distance(steps), knots, self.added_variances)
        passing = np.minimum(added, self.added_variances[0])
        return CombinedForecast(
            shift=family.location(mean) - family.location(rates[0]),
            share=weights[0] * family.variance_function(rates[0]) / slope,
            lasting=np.minimum(between, _MOST_BETWEEN) + added - passing,
            passing=passing,
        )


def _side_by_side(family: BorrowingFamily, link: Floats, averages: Floats) -> Floats:
    """The filter's rates, and then the averages'."""
    return _bounded_rates(family, np.vstack([family.inverse_link(link), averages]))


def _bounded_rates(family: BorrowingFamily, rates: Floats) -> Floats:
    return np.clip(rates, _LEAST_RATE, family.on_means.ceiling - LEAST_COMPLEMENT)
