"""Learning how units' own rates move, about the common component."""

from dataclasses import replace

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, as_floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.subsampling import every_nth
from polars_neb._stages.time.clock import Clock, Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.estimation import Free, fit_dynamics
from polars_neb._stages.time.filter import Parameters
from polars_neb._stages.time.serial_correlation import drift_z_score
from polars_neb._stages.time.series import Series
from polars_neb._stages.units.observations import Observations
from polars_neb._stages.units.overdispersion import fit_overdispersion
from polars_neb._stages.units.working_prior import working_prior

# The observations that parameters are learned from: as a rule, and where events are rare.
_USUAL_OBSERVATIONS, _MOST_OBSERVATIONS = 20_000, 60_000
# Long series are cut to their latest observations, so that the sample holds this many.
_LEAST_SERIES = 12
# Before any evidence: a link variance that a unit's drift might have over its whole history.
_MODEST_VARIANCE = 0.03

_STEADY = {
    "linear": Free(0.03, most=1e4),
    "quadratic": Free(0.003),
    # Any more common, and the zeros of lumpy counts would pass for closures.
    "spike_chance": Free(1e-3, 2, 1e-6, 0.005),
    "break_chance": Free(1e-4, 2, 1e-6, 0.005),
}


def fit_own(family: BorrowingFamily, series: Series, clock: Clock) -> Dynamics:
    """All observations have a size, and their offsets hold the common component."""
    sample = _sample(family, series)
    return _within_the_scatter(family, sample, _by_likelihood(family, series, sample, clock))


def _by_likelihood(
    family: BorrowingFamily, series: Series, sample: Series, clock: Clock
) -> Dynamics:
    start, beta = _start(family, series, clock), family.sizing.caps_count
    steps = (clock.moments(series.times) - clock.origin) / clock.step
    candidates = clock.candidates(sample.times)
    seasons: tuple[Season, ...] = ()
    of_start = {
        "prior_variance": Free(start.prior_variance, 1, most=20),
        "prior_mean": Free(
            start.prior_mean,
            0.5,
            start.prior_mean / 100,
            (1 + start.prior_mean) / 2 if beta else np.inf,
        ),
    }
    always = _STEADY
    if series.truncated.any():
        # A unit that took long to enter a log may be a slow one, or a new one.
        always = _STEADY | of_start | {"lateness": Free(1 / (1 + float(steps.max())), 2)}
    if not inclusion.is_included(drift_z_score(family, series, steps), inclusion.DRIFT):
        steady = fit_dynamics(Dynamics(beta, clock, start), always, sample, candidates)
        if not steady.seasons:
            return steady
        seasons, candidates = steady.seasons, []  # a season may have hidden the drift

    lengths = series.lengths
    length = float(lengths @ lengths / lengths.sum())
    free = (
        always
        | of_start
        | {
            "level_variance": Free(_MODEST_VARIANCE / length),
            "slope_variance": Free(_MODEST_VARIANCE / length**2),
            "damping_rate": Free(min(2 / length, 0.2), 1.5, 1e-6),
            "departure_variance": Free(_MODEST_VARIANCE),
            "reversion_rate": Free(length**-0.5, 1.5, 1e-6),
            "taylor_power": Free(0.2, 1.5, 1e-3, 0.4),
        }
    )
    return fit_dynamics(Dynamics(beta, clock, start, seasons), free, sample, candidates)


def _within_the_scatter(family: BorrowingFamily, series: Series, model: Dynamics) -> Dynamics:
    """Overdispersion can be no more than all the scatter within units, by moments.

    The likelihood assumes a shape, and finds far too much in goods that are sold by the crate.
    """
    ones, group = np.ones(series.n_series), np.zeros(series.n_series, np.intp)
    observations = Observations(
        ones, series.number, *series.at_baseline(family), series.size, np.ones(len(series))
    )
    scatter, fitted = fit_overdispersion(family, observations, group, 1), model.parameters
    information = series.size.mean() * family.variance_function(scatter.mean)[0]
    excess = fitted.linear + fitted.quadratic * information
    share = float(min(scatter.excess[0] / (excess + TINY), 1))
    bounded = fitted._replace(linear=share * fitted.linear, quadratic=share * fitted.quadratic)
    return replace(model, parameters=bounded)


def _start(family: BorrowingFamily, series: Series, clock: Clock) -> Parameters:
    """Nothing moves, and the working prior is that of the units' totals."""
    count, size = map(series.sum, series.at_baseline(family))
    mean, variance = working_prior(
        family, count, size, np.ones(len(count)), np.zeros(len(count), np.intp), 1
    )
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
    chosen = every_nth(
        np.zeros(len(lengths), np.intp), as_floats(np.minimum(lengths, longest)), keys, most
    )
    return series.at(chosen[series.number] & (from_the_end <= longest)).renumbered()[1]
