"""Forecasts of things that pass and things that come back, and the blend's kernels."""

import io
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import polars_neb as neb
from polars_neb._families import FAMILIES
from polars_neb._stages.base import Times
from polars_neb._stages.time.baselines import Baselines
from polars_neb._stages.time.calendar import Calendar, Season
from polars_neb._stages.time.combination import (
    learn_weights,
    missing_correlation,
    missing_variances,
    weights_at,
)
from polars_neb._stages.time.series import Series

KEYS = {"unit": "shop", "time": "day"}
STEP = pl.col("step")
POISSON = FAMILIES["poisson"]()


def table(count, days, unit="d", **columns):
    """`count` and the other columns are shops by periods. Step 1 follows the first `days`."""
    shop, period = np.indices(count.shape).reshape(2, -1)
    columns = {name: each.ravel() for name, each in columns.items()}
    frame = pl.DataFrame({"shop": shop, "step": period - days + 1, "y": count.ravel(), **columns})
    later = pl.format("{}" + unit, STEP + days - 1)
    return frame.with_columns(day=pl.lit(date(2021, 1, 4)).dt.offset_by(later))


def fitted(frame, *family, **options):
    return neb.fit(frame.filter(STEP <= 0), "y", *family, **KEYS, **options)


def forecasts(model, frame):
    return model.predict(frame.filter(STEP > 0)).unnest("y_predicted")


@cache
def stock_outs():
    """They last 10 days on average, and shops 0 to 3 are in one. A promotion doubles sales."""
    rng = np.random.default_rng(0)
    out = np.zeros((16, 228), bool)
    for day in range(1, 228):
        out[:, day] = rng.random(16) < np.where(out[:, day - 1], 0.9, 0.02)
    out[:4, 190:200] = True
    promoted = rng.random(out.shape) < 0.3
    frame = table(rng.poisson(10 * ~out * 2**promoted), 200, promoted=promoted)
    return frame, fitted(frame, covariates="promoted")


def test_a_stock_out_ends_as_others_have_and_covariates_still_act():
    frame, model = stock_outs()
    found = forecasts(model, frame.with_columns(promoted=False)).filter(pl.col("shop") < 4)
    assert found.filter(step=1)["expected"].mean() < 2.5
    # The chain's stationary share in stock is 0.1 / (0.1 + 0.02).
    assert found.filter(step=28)["expected"].mean() == pytest.approx(10 / 1.2, rel=0.3)
    assert found.filter(step=28)["upper"].min() >= 10
    promoted = forecasts(model, frame.with_columns(promoted=True)).filter(pl.col("shop") < 4)
    assert_allclose(promoted["expected"] / found["expected"], 2, rtol=0.1)


def test_predict_total_and_sample_are_one_distribution():
    frame, model = stock_outs()
    future = frame.filter(STEP > 0, shop=0).drop("y")
    expected, lower, upper = model.total(future).row(0)
    assert expected == pytest.approx(forecasts(model, future)["expected"].sum())
    sums = np.array(model.sample(future, 4000, seed=0).to_series(-1).to_list()).sum(axis=0)
    assert sums.mean() == pytest.approx(expected, rel=0.05)
    assert np.quantile(sums, 0.95) == pytest.approx(upper, rel=0.15)
    # Whether stock returns is one event for all days, so their sum is far wider than a Poisson.
    assert upper - lower > 3 * 3.29 * expected**0.5


def test_the_averages_are_saved_and_nights_of_updates_equal_one():
    frame, model = stock_outs()
    model.save(file := io.BytesIO())
    nightly = neb.load(io.BytesIO(file.getvalue()))
    for step in (1, 2, 3):
        nightly = nightly.update(frame.filter(step=step))
    at_once = model.update(frame.filter(STEP.is_between(1, 3)))
    one, other = (forecasts(each, frame.filter(STEP > 3))["rate"] for each in (nightly, at_once))
    assert_allclose(one, other, rtol=1e-6)


def test_an_expression_forecasts_rows_with_no_count_as_a_model_does():
    frame, model = stock_outs()
    hidden = frame.with_columns(y=pl.when(STEP <= 0).then("y"))
    found = hidden.select("step", neb.predict("y", **KEYS, covariates="promoted").struct.unnest())
    assert_allclose(found.filter(STEP > 0)["rate"], forecasts(model, frame)["rate"], rtol=0.01)


def test_a_huge_last_count_leaves_the_other_shops_alone():
    frame = stock_outs()[0]
    is_it = (pl.col("shop") == 9) & (STEP == 0)
    wrong = frame.with_columns(y=pl.when(is_it).then(10**9).otherwise("y"))
    others = frame.filter(pl.col("shop") != 9)
    found, calm = (forecasts(fitted(each), others)["rate"] for each in (wrong, frame))
    assert (found / calm - 1).abs().mean() < 0.03


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_promotions_that_recur_are_in_the_mean_and_in_the_range(family):
    rng = np.random.default_rng(0)
    chance = 0.02 * np.where(rng.random((30, 84)) < 0.2, 10, 1)
    frame = table(rng.binomial(3000, chance), 80, "w")
    size = {"trials" if family == "binomial" else "exposure": 3000}
    found = forecasts(fitted(frame, family, **size), frame)
    assert found["rate"].median() == pytest.approx(0.02 * (0.8 + 0.2 * 10), rel=0.25)
    assert found.select(pl.col("y").is_between("lower", "upper").mean()).item() > 0.75


@cache
def crowds():
    """Three shops in twelve have crowds that build up and leave within a few days."""
    rng = np.random.default_rng(0)
    link = signal.lfilter([1], [1, -0.75], rng.normal(0, 0.6, (12, 301)))
    return table(rng.poisson(300 * np.exp(link * (np.arange(12) < 3)[:, None])), 300)


def test_the_latest_counts_follow_the_few_shops_that_swing(monkeypatch):
    def deviance():
        found = crowds().with_columns(neb.predict("y", **KEYS).struct.unnest()).filter(STEP > -200)
        return special.kl_div(found["y"].to_numpy(), found["expected"].to_numpy()).sum()

    with_them = deviance()
    rates = Baselines.rates
    monkeypatch.setattr(Baselines, "rates", lambda *arguments: rates(*arguments)[:2])
    assert deviance() > 1.03 * with_them


def test_a_mistyped_last_count_is_not_carried_on():
    is_it = (pl.col("shop") == 0) & (STEP == 0)
    wrong = crowds().with_columns(y=pl.when(is_it).then(10**6).otherwise("y"))
    found, calm = (forecasts(fitted(each), each)["rate"][0] for each in (wrong, crowds()))
    assert found < 3 * calm


def test_a_dip_of_earlier_years_comes_back_and_passes():
    rng = np.random.default_rng(0)
    dates = np.datetime64("2021-01-04") + np.arange(1110)
    is_dip = (dates - dates.astype("M8[Y]")).astype(int) >= 358
    truth = np.full((5, 1), 2000) * np.where(is_dip, 0.6, 1)
    frame = table(rng.poisson(truth * rng.lognormal(0, 0.02, truth.shape)), 1075, truth=truth)
    found = forecasts(fitted(frame), frame)
    for days in found.partition_by("truth"):
        assert days["expected"].mean() == pytest.approx(days["truth"][0], rel=0.12)


def test_a_change_with_no_precedent_stands():
    rng = np.random.default_rng(0)
    shop, day = np.indices((30, 128))
    # Dips that pass are common, but no shop has risen before.
    is_dip = np.repeat(rng.random((30, 32)) < 0.1, 4, axis=1) & (shop >= 3)
    truth = 50 * np.where(is_dip, 0.2, 1) * np.where((shop < 3) & (day >= 95), 5, 1)
    frame = table(rng.poisson(truth), 100)
    model = fitted(frame)
    assert model._contents.fitted.time.of(0).blend
    assert forecasts(model, frame).filter(shop=0, step=28)["expected"].item() > 0.7 * 250


@pytest.mark.kernel
def test_the_averages_are_weighted_means_of_winsorised_counts():
    count = np.array([3.0, 5, 2, 900, 4, 7, 1, 6, 2, 8])
    series = Series.from_table(count[None], np.ones((1, 10)), Times(np.arange(10.0)))
    averages = Baselines(Calendar(0, 1, 1, 0), Season("2 steps", 2, 2.0), np.zeros(2), 2, 4.0, 0.25)
    states = np.full((1, averages.width), np.nan)
    series = averages.winsorised(POISSON, series, states)
    usual = averages.filter(POISSON, series, states, series.at(np.array([9])), np.array([9]))

    count[3] = 4 * (0.99 * 5 + 2)
    prior = np.array([1, 0.25])

    def sums(values, memory):
        weight = np.exp(-np.arange(len(values))[::-1] / memory)
        return np.array([weight @ values, weight.sum()])

    recent, long = (np.divide(*sums(count[1:9], 2 * each) + prior) for each in (8, 64))
    events, size = sums(count[1:9:2], 8)
    assert_allclose(usual.long, long)
    assert_allclose(usual.recent, recent * (events + 5) / (size * recent + 5))

    states[:] = np.nan
    expected = averages.filter(POISSON, series, states, series, np.arange(10)).recent[1:9]
    latest = np.minimum(count[1:9], 4 * (expected + 2))
    ratio = (sums(latest, 1)[0] + 5) / (sums(expected, 1)[0] + 5)
    assert_allclose(usual.latest, usual.recent * ratio)


@pytest.mark.kernel
@pytest.mark.parametrize("truth", [[0.3, 0.5], [0.0, 1.0], [0.7, -0.2]])
def test_with_much_evidence_the_weights_have_the_least_deviance(truth):
    rng = np.random.default_rng(0)
    rates = rng.uniform(40, 100, (3, 20_000))
    rates[0] *= 10  # far above the recent average, at one knot
    rates[0] = np.maximum(rates[0], 5 * rates[1])
    count = rng.poisson(rates[0] + truth @ (rates[1:] - rates[0])).astype(float)
    ones = np.ones(len(count))

    def deviance(weights):
        mean = rates[0] + weights @ (rates[1:] - rates[0])
        return np.mean(mean - count * np.log(mean))

    simplex = optimize.LinearConstraint([[1, 1]], ub=1)
    best = optimize.minimize(
        deviance, [0.3, 0.3], bounds=[(0, 1)] * 2, constraints=simplex, tol=1e-12
    )
    weights = learn_weights(POISSON, rates, ones, count, ones).weights
    assert_allclose(weights[0], [[0, 0]] * 6 + [best.x], atol=0.01)


def test_a_rare_surge_is_weighed_as_smaller_ones_were():
    """Every excursion of the filter has passed, but the counts hardly show that of far ones."""
    rng = np.random.default_rng(0)
    usual = np.append(rng.uniform(40, 100, 2000), np.full(60, 0.001))
    filtered = usual * np.exp(np.where(usual > 1, rng.uniform(0.2, 0.6, len(usual)), 1.5))
    ones = np.ones(len(usual))
    count = rng.poisson(usual).astype(float)
    weights = learn_weights(POISSON, np.array([filtered, usual]), ones, count, ones).weights

    def weight_at(gap):
        return weights_at(POISSON, weights, np.array([[np.exp(gap)], [1]]), np.ones(1)).item()

    assert weight_at(1.5) == pytest.approx(1, abs=0.1)
    assert weight_at(-1.5) == pytest.approx(0, abs=0.05)  # it has no precedent
    assert weight_at(-5) == pytest.approx(0, abs=0.05)  # nor has a stop


@pytest.mark.parametrize("tail", [0.05, 0.95])
def test_the_missing_variance_is_that_of_a_gamma_whose_range_ends_at_the_count(tail):
    variance = np.array([0.01, 0.1, 0.4])
    count = stats.gamma(1 / variance, scale=1e6 * variance).ppf(tail)
    series = Series.from_table(count[None], np.ones((1, 3)), Times(np.arange(3.0)))
    found = missing_variances(POISSON, series, np.full(3, 1e6), variance / 4, 0.0)
    assert_allclose(found, 0.75 * variance, rtol=0.04)


def test_a_shop_that_has_stopped_is_not_brought_back_by_the_dips_of_others():
    rng = np.random.default_rng(0)
    shop, day = np.indices((30, 160))
    is_dip = np.repeat(rng.random((30, 40)) < 0.1, 4, axis=1)
    frame = table(rng.poisson(50 * np.where(is_dip, 0.2, 1) * ((shop > 0) | (day < 100))), 100)
    model = fitted(frame).update(frame.filter(STEP.is_between(1, 20)))
    assert forecasts(model, frame.filter(shop=0, step=48))["expected"].item() < 0.1 * 50


@pytest.mark.parametrize("correlation", [0, 0.4, 1])
def test_the_correlation_that_the_common_component_leaves_is_found(correlation):
    rng, cell = np.random.default_rng(0), np.repeat(np.arange(5000), 8)
    common, shared = rng.normal(size=(2, 5000))[:, cell]
    lasting = correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=len(cell))
    sd = rng.uniform(1, 3, len(cell))
    found = missing_correlation(cell, sd * (common / 2 + lasting), sd / 2, sd)
    assert found == pytest.approx(correlation, abs=0.05)
