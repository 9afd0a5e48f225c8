"""Forecasts that one count or one strike must not move, and that a real change must."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import polars_neb as neb
from polars_neb._stages.time.common import Shared
from tests.helpers import reloaded

KEYS = {"unit": "u", "time": "t"}
U, STEP = pl.col("u"), pl.col("step")


def table(rate, seed=0, days=1):
    """Poisson counts of rates that are units by steps, so many days apart."""
    unit, step = np.indices(rate.shape).reshape(2, -1)
    count = np.random.default_rng(seed).poisson(rate.ravel())
    frame = pl.DataFrame({"u": unit, "step": step, "truth": rate.ravel(), "y": count, "n": 1.0})
    return frame.with_columns(t=date(2019, 1, 7) + pl.duration(days=STEP * days))


def rates(model, rows):
    return model.predict(rows)["y_predicted"].struct["rate"].to_numpy()


@cache
def shops():
    """With good and bad days. The model has seen 50 of them."""
    rng = np.random.default_rng(0)
    frame = table(rng.lognormal(2.5, 0.5, (80, 1)) * rng.lognormal(0, 0.15, 60))
    return frame, neb.fit(frame.filter(STEP < 50), "y", exposure="n", **KEYS)


def first_shop_times(rows, **factors):
    return rows.with_columns(
        pl.col(name) * pl.when(U == 0).then(factor).otherwise(1) for name, factor in factors.items()
    )


@pytest.mark.parametrize("mistake", [{"y": 10**5}, {"y": 10**11}, {"n": 10**7}])
@pytest.mark.parametrize("n_shops", [1, 80])
def test_a_gross_error_in_an_update_moves_no_other_unit(mistake, n_shops):
    frame, model = shops()
    today = frame.filter(STEP == 50, n_shops > U)
    later = frame.filter(STEP > 50, U > 0)
    spoilt = model.update(first_shop_times(today, **mistake))
    assert_allclose(rates(spoilt, later), rates(model.update(today), later), rtol=0.05)


def test_a_count_ten_times_too_high_waits_for_a_second_to_agree():
    frame, model = shops()
    high = first_shop_times(frame.with_columns(y=pl.col("truth").round()), y=10)
    high = high.with_columns(y=pl.when(U == 0).then("y").otherwise(frame["y"]))
    later = frame.filter(STEP > 52, U == 0)
    once = model.update(high.filter(STEP == 50))
    clean = model.update(frame.filter(STEP == 50))
    assert_allclose(rates(once, later), rates(clean, later), rtol=0.15)
    twice = once.update(high.filter(STEP == 51))
    assert rates(twice, later).sum() == pytest.approx(10 * rates(model, later).sum(), rel=0.2)


def test_where_jumps_are_common_one_high_count_is_believed():
    rng = np.random.default_rng(0)
    frame = table(20 * np.where((rng.random((80, 52)) < 0.008).cumsum(axis=1) % 2, 4, 1))
    model = neb.fit(frame.filter(STEP < 50), "y", **KEYS)
    later = frame.filter(STEP == 51, U == 0)
    once = model.update(first_shop_times(frame, y=4).filter(STEP == 50))
    assert rates(once, later) > 2.5 * rates(model, later)


def with_dips(starts, units):
    """Weekly sales with a season, of which each dip takes nearly all for seven weeks."""
    rng = np.random.default_rng(1)
    week = np.arange(180)
    shared = rng.lognormal(0, 0.08, 52)[week % 52] * rng.lognormal(0, 0.02, 180)
    for start in starts:
        shared *= np.interp(week - start, [0, 1, 7, 8, 16], [1, 0.01, 0.01, 0.2, 1])
    rate = rng.lognormal(6, 0.5, (units, 1)) * shared * rng.lognormal(0, 0.04, (units, 180))
    return table(rate, days=7)


@pytest.mark.parametrize("units", [1, 12])
def test_a_strike_is_no_season_but_its_own_weeks_are_estimated(units):
    frame = with_dips([64], units)
    past, ahead = frame.filter(STEP < 168), frame.filter(STEP >= 168)
    model = reloaded(neb.fit(past, "y", **KEYS))
    found = model.predict(ahead).unnest("y_predicted")
    assert found["expected"].sum() == pytest.approx(ahead["truth"].sum(), rel=0.06)
    assert (found["upper"] - found["lower"]).sum() < 0.4 * ahead["truth"].sum()
    strike = model.transform(past).filter(STEP.is_between(65, 71))
    assert strike["y_shrunk"].sum() == pytest.approx(strike["y"].sum(), rel=0.2)


def test_a_closure_of_every_year_is_forecast():
    frame = with_dips([12, 64, 116, 168], 12)
    ahead = frame.filter(STEP.is_between(170, 174))
    model = neb.fit(frame.filter(STEP < 168), "y", **KEYS)
    assert rates(model, ahead).sum() < 0.2 * frame.filter(STEP.is_between(160, 164))["truth"].sum()


def test_an_event_that_a_covariate_explains_is_not_winsorised():
    is_fair = np.isin(np.arange(400), [60, 170, 290, 399])
    drift = np.exp(np.random.default_rng(0).normal(0, 0.03, (6, 400)).cumsum(axis=1))
    frame = table(8 * drift * np.where(is_fair, 2000, 1)).with_columns(fair=np.tile(is_fair, 6))
    model = neb.fit(frame.filter(STEP < 390), "y", covariates="fair", **KEYS)
    ahead = frame.filter(STEP == 399)
    assert rates(model, ahead).sum() == pytest.approx(ahead["truth"].sum(), rel=0.2)


def test_a_days_total_allows_for_all_of_the_good_and_bad_days():
    """No average can foresee them, so blending must not narrow the range."""
    widths = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        shared = np.exp(rng.normal(0, 0.2, 51) + rng.normal(0, 0.03, 51).cumsum())
        frame = table(rng.lognormal(2, 0.5, (100, 1)) * shared, seed)
        model = neb.fit(frame.filter(STEP < 50), "y", **KEYS)
        _, lower, upper = model.total(frame.filter(STEP == 50)).row(0)
        widths.append(np.log(upper / lower) / (2 * 1.645))
    # With a random walk of sd 0.03 under noise of sd 0.2, the best forecast's error has sd 0.216.
    assert np.mean(widths) == pytest.approx(0.216, rel=0.1)


@pytest.mark.kernel
@pytest.mark.parametrize("counts_passes", [False, True])
def test_flaky_tests_are_followed_better_than_by_the_best_fading_mean(counts_passes):
    rng = np.random.default_rng(3)
    is_flaky = np.zeros((60, 150), dtype=bool)
    for run in range(1, 150):
        is_flaky[:, run] = rng.random(60) < np.where(is_flaky[:, run - 1], 0.98, 0.004)
    chance = np.where(is_flaky, 0.5, 0.995 if counts_passes else 0.005)
    outcome = 1.0 * (rng.random(chance.shape) < chance)
    frame = table(chance).with_columns(y=outcome.ravel())
    found = frame.select(neb.predict("y", "binomial", trials=1, **KEYS).struct.field("rate"))

    def fading_mean(kept):
        events, runs = signal.lfilter([0, 1], [1, -kept], [outcome, np.ones_like(outcome)])
        return (events + outcome.mean()) / (runs + 1)

    def error(forecasts):
        return np.mean((forecasts.ravel() - chance.ravel()) ** 2)

    best = min(error(fading_mean(kept)) for kept in (0.7, 0.8, 0.9, 0.95))
    assert error(found["rate"].to_numpy()) < best


@pytest.mark.parametrize("factor", [10, 40])
def test_an_exposure_with_an_extra_digit_hardly_moves_other_units(factor):
    rng = np.random.default_rng(0)
    unit, day = np.indices((15, 90)).reshape(2, -1)
    size = np.where(unit == 0, 30.0, 10.0)
    y = rng.poisson(size * 0.4 * rng.lognormal(0, 0.25, 90)[day])
    frame = pl.DataFrame({"unit": unit, "day": day, "size": size, "y": y})
    model = neb.fit(frame.filter(pl.col("day") < 89), "y", unit="unit", time="day", exposure="size")
    last = frame.filter(day=89)
    mistyped = last.with_columns(pl.col("size") * np.where(last["unit"] == 0, factor, 1))
    ahead = last.filter(pl.col("unit") > 0).drop("y").with_columns(day=90)
    clean, found = (model.update(each).total(ahead).row(0) for each in (last, mistyped))
    assert found == pytest.approx(clean, rel=0.1)


def test_predictions_within_a_table_hold_the_good_and_bad_days_that_units_share():
    rng = np.random.default_rng(0)
    unit, day = np.indices((40, 150)).reshape(2, -1)
    y = rng.poisson(200 * rng.lognormal(0, 0.3, 150)[day])
    frame = pl.DataFrame({"unit": unit, "day": day, "y": y})
    found = frame.with_columns(p=neb.predict("y", unit="unit", time="day")).unnest("p")
    held = found.filter(pl.col("day") > 20).select(pl.col("y").is_between("lower", "upper").mean())
    assert held.item() == pytest.approx(0.9, abs=0.06)
    # The blend widens ranges that are too narrow, so the common level's own variance is read too.
    [layer] = neb.fit(frame, "y", unit="unit", time="day")._contents.fitted.time.of(0).layers
    ahead = Shared(*layer.path[0].T).ahead_variance
    assert np.median(ahead) == pytest.approx(0.3**2, rel=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_good_and_bad_days_do_not_teach_the_blend_to_hold_back_a_real_change(seed):
    rng = np.random.default_rng(seed)
    rate = rng.lognormal(3.5, 0.3, (80, 1)) * rng.lognormal(0, 0.15, 70)
    rate[:4, 50:] *= [[2], [2], [0.5], [0.5]]
    frame = table(rate, seed)
    model = neb.fit(frame.filter(STEP < 50), "y", **KEYS)
    model = model.update(frame.filter(STEP.is_between(50, 59)))
    later = frame.filter(STEP >= 60)
    error = (rates(model, later) / later["truth"].to_numpy()).reshape(80, -1).mean(axis=1)
    assert_allclose(error[:4].reshape(2, 2).mean(axis=1) / error[4:].mean(), 1, atol=0.12)


@pytest.mark.parametrize("step", [2, 4])
def test_a_size_with_a_zero_too_many_leaves_the_other_units_total_alone(step):
    size = np.geomspace(10, 400, 48)
    frame = table(size[:, None] * np.exp([-0.05, -0.07, 0, 0, 0.14, 0.14]))
    frame = frame.with_columns(n=pl.Series(size).gather(frame["u"]))
    past, others = frame.filter(STEP < 5), frame.filter(STEP == 5, U < 47)
    mistyped = past.with_columns(n=pl.when(U == 47, step == STEP).then(4000.0).otherwise("n"))
    clean, found = (
        np.array(neb.fit(each, "y", exposure="n", **KEYS).total(others).row(0))
        for each in (past, mistyped)
    )
    assert_allclose(found, clean, rtol=0.02)
