"""Learning how units' own rates move, about the common component."""

from dataclasses import replace

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, as_floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.subsampling import every_nth
from polars_neb._stages.time import hyperpriors
from polars_neb._stages.time.clock import Clock, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.estimation import fit_dynamics
from polars_neb._stages.time.filter import Parameters
from polars_neb._stages.time.serial_correlation import drift_z_score
from polars_neb._stages.time.series import Series
from polars_neb._stages.units.observations import Observations
from polars_neb._stages.units.overdispersion import fit_overdispersion
from polars_neb._stages.units.working_prior import working_prior

# The observations that parameters are learned from: as a rule, and where events are rare.
_USUAL_OBSERVATIONS = 20_000
_MOST_OBSERVATIONS = 60_000
# Long series are cut to their latest observations, so that the sample holds this many.
_LEAST_SERIES = 12


def fit_own(family: BorrowingFamily, series: Series, clock: Clock) -> Dynamics:
    """All observations have a size, and their offsets hold the common component."""
    sample = _sample(family, series)
    return _within_the_scatter(family, sample, _by_likelihood(family, series, sample, clock))


def _by_likelihood(
    family: BorrowingFamily, series: Series, sample: Series, clock: Clock
) -> Dynamics:
    start = _start(family, series, clock)
    beta = family.sizing.caps_count
    steps = (clock.moments(series.times) - clock.origin) / clock.step
    candidates = clock.candidates(sample.times)
    seasons: tuple[Season, ...] = ()
    of_start = hyperpriors.of_the_working_prior(start, beta)
    always = hyperpriors.STEADY
    if series.truncated.any():
        # A unit that took long to enter a log may be a slow one, or a new one.
        always = always | of_start | hyperpriors.of_lateness(float(steps.max()))
    if not inclusion.is_included(drift_z_score(family, series, steps), inclusion.DRIFT):
        steady = fit_dynamics(Dynamics(beta, clock, start), always, sample, candidates)
        if not steady.seasons:
            return steady
        # A season may have hidden the drift.
        seasons = steady.seasons
        candidates = []

    lengths = series.lengths
    length = float(lengths @ lengths / lengths.sum())
    free = always | of_start | hyperpriors.of_drift(length)
    return fit_dynamics(Dynamics(beta, clock, start, seasons), free, sample, candidates)


def _within_the_scatter(family: BorrowingFamily, series: Series, model: Dynamics) -> Dynamics:
    """Overdispersion can be no more than all the scatter within units, by moments.

    The likelihood assumes a shape, and finds far too much in goods that are sold by the crate.
    """
    ones = np.ones(series.n_series)
    group = np.zeros(series.n_series, np.intp)
    observations = Observations(
        ones, series.number, *series.at_baseline(family), series.size, np.ones(len(series))
    )
    scatter = fit_overdispersion(family, observations, group, 1)
    fitted = model.parameters
    information = series.size.mean() * family.variance_function(scatter.mean)[0]
    excess = fitted.linear + fitted.quadratic * information
    share = float(min(scatter.excess[0] / (excess + TINY), 1))
    bounded = fitted._replace(linear=share * fitted.linear, quadratic=share * fitted.quadratic)
    return replace(model, parameters=bounded)


def _start(family: BorrowingFamily, series: Series, clock: Clock) -> Parameters:
    """Nothing moves, and the working prior is that of the units' totals."""
    count, size = map(series.sum, series.at_baseline(family))
    one_group = np.zeros(len(count), np.intp)
    mean, variance = working_prior(family, count, size, np.ones(len(count)), one_group, 1)
    events = series.sum(np.min(family.scarce(series.count, series.size), axis=0))
    usual_events = np.median((events / np.maximum(series.lengths, 1))[size > 0])
    return Parameters(
        usual_events=float(usual_events),
        prior_mean=float(mean[0]),
        prior_variance=float(variance[0]),
        origin=clock.origin,
        step=clock.step,
    )


def _sample(family: BorrowingFamily, series: Series) -> Series:
    has_event = np.min(family.scarce(series.count, series.size), axis=0) > 0
    most = min(_USUAL_OBSERVATIONS / (2 * has_event.mean() + TINY), _MOST_OBSERVATIONS)
    most = max(most, _USUAL_OBSERVATIONS)
    if len(series) <= most:
        return series
    lengths = series.lengths
    longest = most / min(int(np.count_nonzero(lengths)), _LEAST_SERIES)
    from_the_end = series.starts[series.number + 1] - np.arange(len(series))
    keys = [series.sum(series.count * from_the_end), series.sum(series.count)]
    cost = as_floats(np.minimum(lengths, longest))
    chosen = every_nth(np.zeros(len(lengths), np.intp), cost, keys, most)
    return series.at(chosen[series.number] & (from_the_end <= longest)).renumbered()[1]
