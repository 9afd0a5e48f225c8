"""The filter's kernels, beside dense normal algebra and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from polars_neb._core.arrays import order_by
from polars_neb._stages.base import Times
from polars_neb._stages.time import filter
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.dynamics import Dynamics, SeasonVariances
from polars_neb._stages.time.series import Series
from polars_neb._stages.time.state import KNOWN, Parameters
from polars_neb._stages.time.unit_dynamics import pair_sums

pytestmark = pytest.mark.kernel
CALENDAR, TIME = Calendar(0, 1.0, 1.0, 0.0), np.array([0.0, 1, 2, 5, 6, 7, 11, 12, 13, 16])
# Variances so small, and counts so large, that the model is all but normal.
MOVING = Dynamics(
    False,
    CALENDAR,
    Parameters(2e-6, 1e-6, 0.2, 3e-5, 0.3, quadratic=1e-5, prior_mean=1e5, prior_variance=1e-4),
    (Season("4 steps", 4, 4.0),),
    (SeasonVariances(2e-5, 0.0, 0.0),),
)


def one_series(count, size, time=TIME):
    return Series.from_table(count[None] * 1.0, size[None] * 1.0, Times(time))


def signal_covariance(time):
    """From each process's own covariance function. The slope's is integrated on a fine grid."""
    model, gaps = MOVING.parameters, np.abs(time[:, None] - time)
    grid = np.arange(0.01, time.max(), 0.02)
    before = 0.02 * (grid < time[:, None])
    slope = model.slope_variance * np.exp(-model.damping_rate * np.abs(grid[:, None] - grid))
    walk = model.level_variance * np.minimum(time[:, None], time)
    departure = model.departure_variance * np.exp(-model.reversion_rate * gaps)
    return before @ slope @ before.T + walk + departure + 2e-5 * (gaps % 4 == 0)


def conditioned(seen):
    """The log rates' covariance at all times, and the gain on the first `seen` log counts."""
    prior = signal_covariance(TIME) + MOVING.parameters.prior_variance
    noise = np.eye(seen) * (1e-5 + MOVING.parameters.quadratic)
    gain = prior[:, :seen] @ np.linalg.inv(prior[:seen, :seen] + noise)
    return prior - gain @ prior[:seen], gain


def log_rates(found):
    return np.log(found.anchor / 1e5) + found.shift


def variances(found):
    return found.variance + found.weight**2 * found.anchor_variance


def test_filtering_and_forecasting_equal_conditioning_a_normal_on_all_counts_at_once():
    logs = np.random.default_rng(0).normal(0, 0.006, len(TIME))
    series, states = one_series(1e5 * np.exp(logs), np.ones(len(TIME))), MOVING.new_states(1)
    filtered = MOVING.filter(series.at(np.arange(7)), states, with_own_count=True).forecasts
    for seen in range(1, 8):
        covariance, gain = conditioned(seen)
        assert log_rates(filtered)[seen - 1] == pytest.approx(
            gain[seen - 1] @ logs[:seen], abs=1e-4
        )
        assert variances(filtered)[seen - 1] == pytest.approx(
            covariance[seen - 1, seen - 1], rel=0.03
        )
    ahead = MOVING.forecast(series.at(np.arange(7, 10)), states)
    assert_allclose(log_rates(ahead), gain[7:] @ logs[:7], atol=1e-4)
    assert_allclose(variances(ahead), np.diag(covariance)[7:], rtol=0.03)


@pytest.mark.parametrize("is_binomial", [False, True])
def test_a_rate_that_stands_still_has_its_sums_and_its_conjugate_predictive(is_binomial):
    count, size = np.array([1, 0, 3, 2, 0, 1, 4, 0, 0, 2]), np.arange(10, 20)
    model = Dynamics(is_binomial, CALENDAR, Parameters(prior_mean=0.2, prior_variance=0.5))
    verdicts, found = model.filter(
        one_series(count, size), model.new_states(1), with_own_count=True
    )
    assert_allclose(found[:3], [np.cumsum(count), np.cumsum(size), np.ones(10)], rtol=1e-9)
    strength = 1 / (0.5 * 0.2 * (0.8 if is_binomial else 1))
    a, total = 0.2 * strength + np.cumsum(count)[:-1], strength + np.cumsum(size)[:-1]
    exact = (
        stats.betabinom(size[1:], a, total - a)
        if is_binomial
        else stats.nbinom(a, total / (total + size[1:]))
    )
    assert_allclose(verdicts.log_probability[1:], exact.logpmf(count[1:]), atol=1e-6)


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ([9000, 20, 20], 20),
        ([60, 60, 60], 60),
        ([0] * 8, 0),
        ([0, 0, 0, 20], 20),
        ([2, 2, 2, 2, 20, 20], 20),
    ],
    ids=["spike", "jump", "stop", "closure", "holiday week"],
)
def test_spikes_leave_no_trace_and_breaks_are_followed(later, expected):
    count = np.array([20] * 30 + later)
    model = Dynamics(
        False, CALENDAR, Parameters(spike_chance=1e-3, break_chance=1e-4, prior_mean=20.0)
    )
    series = one_series(count, np.ones(len(count)), np.arange(len(count)) * 1.0)
    found = model.filter(series, model.new_states(1), with_own_count=True).forecasts
    assert 1e5 * np.exp(log_rates(found))[-1] == pytest.approx(expected, rel=0.15, abs=0.5)


def test_sums_and_paths_have_the_signals_covariance():
    rng, exact = np.random.default_rng(0), signal_covariance(TIME)
    weight = rng.random(len(TIME))
    given = False, MOVING.parameters, MOVING.design, MOVING.observed(one_series(0 * weight, weight))
    variance = filter.variances_of_sums(*given, MOVING.new_states(1))
    assert variance[0] == pytest.approx(weight @ exact @ weight, rel=1e-3)
    root = np.eye(len(TIME))  # paths are linear in their normals
    assert_allclose(filter.simulate(*given, MOVING.new_states(1), root), np.diag(exact), rtol=1e-3)
    assert_allclose(root @ root.T, exact, rtol=1e-3)


def test_the_sums_over_pairs():
    first, second = np.random.default_rng(0).normal(size=(2, len(TIME)))
    near = np.triu(np.exp(-np.abs(TIME[:, None] - TIME) / 3), 1)[4:, 4:]
    exact = [
        first[4:] @ near @ first[4:],
        second[4:] @ near @ second[4:],
        near.sum(),
        np.sum(near**2),
    ]
    assert_allclose(pair_sums(np.array([0, 4, 10]), TIME / 3, first, second)[:, 1], exact)


def test_the_counting_sort_is_a_stable_sort():
    number = np.random.default_rng(0).integers(7, size=100)
    first = np.searchsorted(np.sort(number), np.arange(7))
    assert np.array_equal(order_by(number, first), np.argsort(number, kind="stable"))


def test_a_replay_is_a_forecast_from_the_counts_before_its_origin():
    count = np.random.default_rng(0).poisson(1e5, len(TIME))
    series = one_series(count, np.ones(len(TIME)))
    target, origin = np.array([9, 5, 8]), np.array([7, 2, 2])
    replayed = MOVING.replay(series, series.at(target), origin, MOVING.new_states(1))
    for at in range(3):
        states = MOVING.new_states(1)
        MOVING.update_states(MOVING.observed(series.at(np.arange(origin[at]))), states)
        alone = MOVING.forecast(series.at(target[[at]]), states)
        assert_allclose(np.array(replayed)[:, at], np.ravel(alone))


@pytest.mark.parametrize("slots", [4, 24], ids=["harmonics", "an effect for each slot"])
def test_a_season_drifts_by_its_renewal(slots):
    """A slot's effect is a random walk, so its gain on a last count is the local level model's."""
    season, renewal, noise = 1e-4, 0.5, 1e-4
    model = Dynamics(
        False,
        CALENDAR,
        Parameters(prior_mean=1 / noise, prior_variance=KNOWN),
        (Season("cycle", slots, float(slots)),),
        (SeasonVariances(season, 0.0, renewal),),
    )
    count = np.full(30 * slots + 1, 1 / noise)
    count[-1] *= 1.01
    series = one_series(count, np.ones(len(count)), np.arange(len(count)) * 1.0)
    found = model.filter(series, model.new_states(1), with_own_count=True).forecasts
    ratio = renewal * season / noise
    gain = (np.sqrt(ratio**2 + 4 * ratio) - ratio) / 2
    assert np.log(found.anchor[-1] * noise) + found.shift[-1] == pytest.approx(
        0.01 * gain, rel=0.05
    )


def test_by_taylors_law_a_higher_series_drifts_less():
    parameters = Parameters(
        level_variance=1e-3, taylor_power=0.4, usual_events=97.0, quadratic=0.01
    )
    model = Dynamics(False, CALENDAR, parameters._replace(prior_mean=100.0))
    for height in (7, 97, 9997):
        states = model.new_states(1)
        model.update_states(model.observed(one_series(np.full(10, height), np.ones(10))), states)
        found = model.forecast(one_series(np.zeros(2), np.ones(2), np.array([20.0, 30])), states)
        scale = ((height + 3) / 100) ** -0.4
        assert np.diff(found.variance)[0] == pytest.approx(10 * 1e-3 * scale)
        assert_allclose(found.quadratic, 0.01 * scale)


def test_reopening_after_a_closure_does_not_overshoot():
    count = np.array([500] * 30 + [0, 0, 0, 500, 500])
    model = Dynamics(
        False, CALENDAR, Parameters(spike_chance=5e-3, break_chance=5e-4, prior_mean=500.0)
    )
    series = one_series(count, np.ones(len(count)), np.arange(len(count)) * 1.0)
    found = model.filter(series, model.new_states(1), with_own_count=True).forecasts
    rate = found.anchor * np.exp(found.shift)
    assert rate[-2] < 1.1 * 500
    assert rate[-1] == pytest.approx(500, rel=0.05)


def test_a_series_that_begins_after_a_run_of_zeros_is_not_forecast_far_too_high():
    parameters = Parameters(spike_chance=2e-4, break_chance=7e-4, prior_mean=40, prior_variance=0.3)
    model = Dynamics(False, CALENDAR, parameters)
    for zeros in range(20, 200, 15):
        count = np.append(np.zeros(zeros), [40, 40, 40, 40])
        series = one_series(count, np.ones(len(count)), np.arange(len(count), dtype=float))
        found = model.filter(series, model.new_states(1)).forecasts
        rates = (found.anchor * np.exp(found.shift))[zeros:]
        assert rates.max() < 60
        assert rates[-1] == pytest.approx(40, rel=0.2)
