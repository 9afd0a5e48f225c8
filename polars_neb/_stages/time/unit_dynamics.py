"""Learning how units' own rates move, about the common component."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    joined,
    median,
    offsets_of,
    on_a_grid,
    rounded,
)
from polars_neb._core.jit import kernel
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.overdispersion import (
    LARGEST_COUNT,
    Observations,
    fit_overdispersion,
    working_prior,
)
from polars_neb._stages.sampling import every_nth
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.mle import (
    STEADY,
    STEADY_TRIALS,
    Estimate,
    Problem,
    drift_hyperpriors,
    lateness_hyperpriors,
    select_seasons,
    starting_rate_hyperpriors,
)
from polars_neb._stages.time.series import Series, SeriesBatch
from polars_neb._stages.time.state import Parameters

# --------------------------------------------------------------------------------------------------
# A test of whether series drift at all, which assumes nothing of how their levels differ.
#
# The likelihood cannot decide this, since drift would also make up for the working prior's shape.
# Each series' residuals about its own mean are standardised, and pairs of them are multiplied:
#
#     T = Σ over pairs of exp(-gap / range) × residual × residual
#
# Its mean and variance are those under any order of a series' observations.

# The ranges that are tried, as powers of a usual series' length in steps.
_RANGE_POWERS = (0.0, 0.4, 0.8)
# Smaller squares, in proportion, are what rounding leaves of a constant series.
_LEAST_SQUARES = 1e-20
# A series whose scatter is all in one count varies less under reordering, but by at least this.
_LEAST_VARIANCE_SHARE = 0.1
_LEAST_VARIANCE = 1e-6


def drift_z_scores(family: BorrowingFamily, batch: SeriesBatch, steps: Floats) -> Floats:
    """By scope: the largest over the ranges. Each observation has a size, and a time in `steps`."""
    series = batch.series
    number, lengths = series.number, series.lengths
    count, size = batch.at_baseline(family)
    events = series.sum(count)
    exposure = series.sum(size) + TINY
    residual = (count - size * (events / exposure)[number]) / np.sqrt(size + TINY)
    residual *= events[number] < LARGEST_COUNT
    freedom = np.maximum(lengths - 1, 0)
    squares = series.sum(residual**2) + _LEAST_SQUARES * events / exposure + TINY
    residual *= np.sqrt(freedom / squares)[number]
    share = np.sqrt(size / exposure[number])

    # A series that expects next to no event in an observation says little of their order.
    information = exposure / np.maximum(lengths, 1) * family.variance_function(events / exposure)
    weight = information / (1 + information) * (series.sum(residual**2) > 0.5)
    pairs = np.maximum(lengths * freedom / 2, 1)
    concentration = series.sum(residual**4) / np.maximum(freedom, 1) ** 2
    light_tails = np.maximum(1 - concentration, _LEAST_VARIANCE_SHARE)
    total = batch.sum_over_series
    usual_length = np.maximum(total(lengths * freedom) / np.maximum(total(freedom), 1), 1)
    scores = []
    for power in _RANGE_POWERS:
        time = steps / batch.by_observation(usual_length**power)
        products, by_chance, nearness, squares = pair_sums(series.starts, time, residual, share)
        variance = np.maximum(squares - nearness**2 / pairs, 0) * light_tails
        null_variance = total(weight**2 * variance) + _LEAST_VARIANCE
        scores.append(total(weight * (products + by_chance)) / np.sqrt(null_variance))
    return as_floats(np.nan_to_num(scores).max(axis=0))


@kernel
def pair_sums(starts: Ints, time: Floats, first: Floats, second: Floats) -> Floats:
    """Four sums over each series' pairs, with k = exp(-gap): of k first first, k second second,
    k and k².
    """
    sums = np.zeros((4, len(starts) - 1))
    for series in range(len(starts) - 1):
        of_first = 0.0
        of_second = 0.0
        of_ones = 0.0
        of_squares = 0.0
        for at in range(starts[series] + 1, starts[series + 1]):
            kept = math.exp(time[at - 1] - time[at])
            of_first = kept * (of_first + first[at - 1])
            of_second = kept * (of_second + second[at - 1])
            of_ones = kept * (of_ones + 1)
            of_squares = kept**2 * (of_squares + 1)
            sums[0, series] += of_first * first[at]
            sums[1, series] += of_second * second[at]
            sums[2, series] += of_ones
            sums[3, series] += of_squares
    return sums


# --------------------------------------------------------------------------------------------------
# Learning how units' own rates move, about the common component.

# The observations that parameters are learned from: as a rule, and where events are rare.
_USUAL_OBSERVATIONS = 20_000
_MOST_OBSERVATIONS = 60_000
# Long series are cut to their latest observations, so that the sample holds this many.
_LEAST_SERIES = 12
# A few repeated times leave a table one of single trials.
_NEARLY_ALL = 0.9


def fit_unit_dynamics(
    family: BorrowingFamily, scopes: Sequence[Series], calendars: Sequence[Calendar]
) -> list[Dynamics]:
    """By scope. All observations have a size, and their offsets hold the common component.

    The search gets the same figures whatever the order of the rows or the unit of exposure.
    """
    scopes = [replace(each, offset=on_a_grid(each.offset)) for each in scopes]
    if family.sizing.caps_count:
        return _fit(family, scopes, calendars)
    largest = [float(each.size.max()) for each in scopes]
    scopes = [
        replace(each, count=rounded(each.count), size=rounded(each.size / unit))
        for each, unit in zip(scopes, largest, strict=True)
    ]
    return list(map(_in_given_sizes, _fit(family, scopes, calendars), largest))


def _in_given_sizes(model: Dynamics, unit: float) -> Dynamics:
    fitted = model.parameters
    return replace(model, parameters=fitted._replace(prior_mean=fitted.prior_mean / unit))


def _fit(
    family: BorrowingFamily, scopes: Sequence[Series], calendars: Sequence[Calendar]
) -> list[Dynamics]:
    batch = SeriesBatch.of(scopes)
    samples = [_sample(family, each) for each in scopes]
    steps = [calendar.steps(each.times) for calendar, each in zip(calendars, scopes, strict=True)]
    z_scores = drift_z_scores(family, batch, joined(steps))
    drifts = inclusion.inclusion_weight(z_scores, inclusion.DRIFT, inclusion.SHORT_RAMP).tolist()
    starts = _starts(family, batch, calendars)
    steady = list(map(_steady_problem, starts, scopes, samples))
    candidates = [
        calendar.candidates(each.times) for calendar, each in zip(calendars, samples, strict=True)
    ]

    def fit(problems: dict[int, Problem]) -> dict[int, Estimate]:
        fitted = select_seasons(list(problems.values()), [candidates[scope] for scope in problems])
        return dict(zip(problems, fitted, strict=True))

    still = fit({scope: problem for scope, problem in enumerate(steady) if drifts[scope] < 1})
    # A season may have hidden the drift. One that is in doubt is then tried again.
    sure = dict[int, tuple[Season, ...]]()
    for scope, (model, weights) in still.items():
        if weights:
            weighed = list(zip(model.seasons, weights, strict=True))
            sure[scope] = tuple(season for season, weight in weighed if weight == 1)
            candidates[scope] = [season for season, weight in weighed if weight < 1]
            drifts[scope] = max(drifts[scope], *weights)
    drifting = (scope for scope, weight in enumerate(drifts) if weight)
    moving = fit({i: _with_drift(steady[i], scopes[i], sure.get(i, ())) for i in drifting})

    models = {scope: each.model for scope, each in (still | moving).items()}
    for scope in still.keys() & moving.keys():
        models[scope] = models[scope].shrunk_toward(still[scope].model, drifts[scope])
    return _within_the_scatter(family, SeriesBatch.of(samples), [models[i] for i in sorted(models)])


def _steady_problem(start: Dynamics, series: Series, sample: Series) -> Problem:
    are_single_trials = start.is_binomial and np.mean(series.size == 1) > _NEARLY_ALL
    free = STEADY_TRIALS if are_single_trials else STEADY
    if series.truncated.any():
        # A unit that took long to enter a log may be a slow one, or a new one.
        free = free | starting_rate_hyperpriors(start.parameters, start.is_binomial)
        free = free | lateness_hyperpriors(float(start.calendar.steps(series.times).max()))
    return Problem(start, free, sample)


def _with_drift(steady: Problem, series: Series, seasons: tuple[Season, ...]) -> Problem:
    start = steady.template
    usual_length = float(series.lengths @ series.lengths / series.lengths.sum())
    free = {
        **steady.free,
        **starting_rate_hyperpriors(start.parameters, start.is_binomial),
        **drift_hyperpriors(usual_length),
    }
    return Problem(replace(start, seasons=seasons), free, steady.series)


def _within_the_scatter(
    family: BorrowingFamily, batch: SeriesBatch, models: Sequence[Dynamics]
) -> list[Dynamics]:
    """Overdispersion can be no more than all the scatter within units, by moments.

    The likelihood assumes a shape, and finds far too much in goods that are sold by the crate.
    """
    series = batch.series
    count, size = batch.at_baseline(family)
    observations = Observations(
        np.ones(series.n_series), series.number, count, size, series.size, np.ones(len(series))
    )
    scatter = fit_overdispersion(family, observations, batch.scope_of_series, len(batch))
    usual_size = batch.sum(series.size) / batch.n_observations
    information = usual_size * family.variance_function(scatter.mean)
    return list(map(_bounded, models, scatter.excess.tolist(), information.tolist()))


def _bounded(model: Dynamics, most_excess: float, information: float) -> Dynamics:
    fitted = model.parameters
    excess = fitted.linear + fitted.quadratic * information
    # The filter knows no counts that are steadier than their family.
    share = min(max(most_excess, 0) / (excess + TINY), 1)
    bounded = fitted._replace(linear=share * fitted.linear, quadratic=share * fitted.quadratic)
    return replace(model, parameters=bounded)


def _starts(
    family: BorrowingFamily, batch: SeriesBatch, calendars: Sequence[Calendar]
) -> list[Dynamics]:
    """Nothing moves, and the working prior is that of the units' totals."""
    series = batch.series
    count, size = map(series.sum, batch.at_baseline(family))
    units = np.ones(len(count))
    prior = working_prior(family, count, size, units, batch.scope_of_series, len(batch))
    mean = family.inverse_link(on_a_grid(family.location(prior[0])))
    variance = rounded(prior[1])
    events = series.sum(np.min(family.scarce(series.count, series.size), axis=0))
    events /= np.maximum(series.lengths, 1)
    starts = []
    for scope, (first, stop) in enumerate(pairwise(offsets_of(batch.n_series))):
        parameters = Parameters(
            usual_events=median(events[first:stop]),
            prior_mean=float(mean[scope]),
            prior_variance=float(variance[scope]),
            origin=calendars[scope].origin,
            step=calendars[scope].step,
        )
        starts.append(Dynamics(family.sizing.caps_count, calendars[scope], parameters))
    return starts


def _sample(family: BorrowingFamily, series: Series) -> Series:
    if len(series) <= _USUAL_OBSERVATIONS:
        return series
    has_event = np.min(family.scarce(series.count, series.size), axis=0) > 0
    most = min(_USUAL_OBSERVATIONS / (2 * has_event.mean() + TINY), _MOST_OBSERVATIONS)
    most = max(most, _USUAL_OBSERVATIONS)
    if len(series) <= most:
        return series
    lengths = series.lengths
    longest = most / min(int(np.count_nonzero(lengths)), _LEAST_SERIES)
    from_the_end = series.starts[series.number + 1] - np.arange(len(series))
    keys = [series.sum(series.count * from_the_end), series.sum(series.count)]
    # Many sparse series have the same counts. Their last sizes and offsets tell those apart.
    keys = [series.sum(each * (from_the_end == 1)) for each in (series.offset, series.size)] + keys
    cost = as_floats(np.minimum(lengths, longest))
    chosen = every_nth(np.zeros(len(lengths), np.intp), cost, keys, most)
    return series.at(chosen[series.number] & (from_the_end <= longest)).renumbered()[1]
