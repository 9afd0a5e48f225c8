"""Forecasts of simulated shops, against their true rates: seasons, trends and shocks."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from polars_neb._stages.time import mle

SHOPS, DAYS, AHEAD = 60, 84, 21
SHOP, DAY = np.indices((SHOPS, DAYS + AHEAD)).reshape(2, -1)
USUAL, FEW = np.random.default_rng(1).lognormal(2.8, 0.5, SHOPS)[SHOP], SHOP < 4
STEP = pl.col("step")


def forecasts(times, seen=1, **options):
    """The truth is `times` the usual rate, and the past is also distorted by `seen`."""
    count = np.random.default_rng(2).poisson(USUAL * times * seen)
    frame = pl.DataFrame(
        {"shop": SHOP, "step": DAY - DAYS + 1, "truth": USUAL * times, "usual": USUAL, "y": count}
    )
    frame = frame.with_columns(
        day=date(2026, 3, 2) + pl.duration(days=pl.Series(DAY)), holiday=DAY % 17 == 3
    )
    model = neb.fit(frame.filter(STEP <= 0), "y", unit="shop", time="day", **options)
    return model, model.predict(frame.filter(STEP > 0)).unnest("y_predicted")


def share(rows, of="truth"):
    return rows["expected"].sum() / rows[of].sum()


def test_each_shop_has_its_own_week():
    model, found = forecasts(np.where(DAY % 7 >= 5, np.where(SHOP % 3, 0.4, 2), 1))
    assert model.summary["seasons"].to_list() == [["week"]]
    assert (found["expected"] / found["truth"]).log().abs().mean() < 0.07


def test_no_season_is_found_in_steady_counts_and_none_is_stored():
    model, found = forecasts(1)
    assert model.summary["seasons"].to_list() == [[]]
    assert model._contents.units["state"].list.len().max() < 30
    assert (found["expected"] / found["truth"]).log().abs().mean() < 0.03


def test_a_trend_goes_on():
    found = forecasts(np.exp(np.where(SHOP % 2, -0.015, 0.015) * (DAY - DAYS / 2)))[1].filter(
        step=10
    )
    for half in [found.filter(pl.col("shop") % 2 == side) for side in (0, 1)]:
        assert share(half) == pytest.approx(1, abs=0.12)


def test_one_huge_count_moves_nothing():
    calm, found = (
        forecasts(1, seen)[1].filter(step=1)
        for seen in (1, np.where((SHOP == 0) & (DAY == 70), 5000, 1))
    )
    assert_allclose(found["expected"], found["truth"], rtol=0.12)
    assert found["upper"].sum() == pytest.approx(calm["upper"].sum(), rel=0.02)


def test_a_huge_first_count_is_not_handed_on_to_new_shops():
    model, found = forecasts(1, np.where((SHOP == 0) & (DAY == 0), 5000, 1))
    assert_allclose(found["expected"], found["truth"], rtol=0.12)
    new = model.predict(found.select("day", shop=-1))["y_predicted"].struct["rate"]
    assert_allclose(new, USUAL.mean(), rtol=0.1)


@pytest.mark.parametrize(
    ("before", "after"), [(1, 0), (0, 1), (1, 3)], ids=["stop", "start", "jump"]
)
def test_a_new_level_is_followed_within_days_and_no_other_shop_follows(before, after):
    found = forecasts(np.where(FEW, np.where(DAY < DAYS - 5, before, after), 1))[1].filter(step=1)
    assert share(found.filter(pl.col("shop") < 4), "usual") == pytest.approx(
        after, rel=0.2, abs=0.1
    )
    assert share(found.filter(pl.col("shop") >= 4)) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("covariates", [None, "day"])
@pytest.mark.parametrize("shut", [[DAYS - 1], [DAYS - 7], [DAYS - 4, DAYS - 3, DAYS - 2]], ids=str)
def test_days_when_all_are_shut_are_forgotten(shut, covariates):
    found = forecasts(np.where(DAY % 7 >= 5, 0.5, 1), ~np.isin(DAY, shut), covariates=covariates)[1]
    by_day = found.filter(STEP >= 7).group_by("step").agg(pl.sum("expected") / pl.sum("truth"))
    assert_allclose(by_day["expected"], 1, atol=0.12)


@pytest.mark.parametrize("who", [SHOP >= 0, SHOP == 0], ids=["all", "one"])
def test_two_days_shut_are_not_yet_the_end_but_twelve_are(who):
    def after(days):
        found = forecasts(1, ~(who & (DAYS - days <= DAY)))[1]
        return found.filter(shop=0, step=7)

    assert share(after(2)) > 0.6
    assert after(2)["upper"].item() > USUAL[0]
    assert share(after(12)) < 0.1


def test_a_holiday_is_a_covariate():
    found = forecasts(np.where(DAY % 17 == 3, 0.3, 1), covariates="holiday")[1]
    for days in found.partition_by("holiday"):
        assert share(days) == pytest.approx(1, abs=0.08)


def test_one_surge_is_no_season():
    shop, week = np.indices((20, 156)).reshape(2, -1)
    count = np.random.default_rng(0).poisson(20 * np.where((week >= 70) & (week < 78), 4, 1))
    frame = pl.DataFrame({"shop": shop, "week": week, "y": count})
    frame = frame.with_columns(day=date(2023, 1, 2) + pl.duration(weeks="week"))
    model = neb.fit(
        frame.filter(pl.col("week") < 104), "y", unit="shop", time="day", covariates="day"
    )
    rate = model.predict(frame.filter(pl.col("week") >= 104))["y_predicted"].struct["rate"]
    # From the calm rate up to the history's mean, and with no peak a year after the surge.
    assert rate.is_between(0.9 * 20, 1.15 * count[week < 104].mean()).all()


def test_hours_follow_the_local_clock_and_weekends_have_their_own_shape():
    at = pl.datetime_range(
        datetime(2026, 3, 2), datetime(2026, 4, 12, 23), "1h", time_zone="Europe/Paris", eager=True
    )
    frame = pl.DataFrame({"shop": range(8)}).join(at.to_frame("at"), how="cross")
    peak = pl.when(pl.col("at").dt.weekday() > 5).then(15).otherwise(8)
    frame = frame.with_columns(truth=2 + 20 * (pl.col("at").dt.hour() == peak).cast(int))
    frame = frame.with_columns(y=np.random.default_rng(0).poisson(frame["truth"]))
    is_past = pl.col("at").dt.ordinal_day() < 96  # the clocks change on day 88
    model = neb.fit(frame.filter(is_past), "y", unit="shop", time="at")
    found = model.predict(frame.filter(~is_past)).unnest("y_predicted")
    for _, hours in found.group_by(pl.col("at").dt.hour().is_in([8, 15]), "truth"):
        assert share(hours) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("months", [1, 3])
def test_any_day_of_a_month_or_quarter_is_that_period(months):
    starts = pl.date_range(date(2018, 1, 1), date(2025, 12, 1), f"{months}mo", eager=True)
    frame = pl.DataFrame({"shop": range(10)}).join(starts.to_frame("at"), how="cross")
    frame = frame.with_columns(truth=30 + 60 * (pl.col("at").dt.month() > 12 - months).cast(int))
    frame = frame.with_columns(y=np.random.default_rng(0).poisson(frame["truth"]))
    model = neb.fit(frame.filter(pl.col("at").dt.year() < 2025), "y", unit="shop", time="at")
    future = frame.filter(pl.col("at").dt.year() == 2025)
    ends = future.with_columns(pl.col("at").dt.offset_by(f"{months - 1}mo").dt.month_end())
    at_starts, at_ends = (
        model.predict(each)["y_predicted"].struct["rate"] for each in (future, ends)
    )
    assert_allclose(at_ends, at_starts)
    assert_allclose(at_starts, future["truth"], rtol=0.15)


def test_evenly_spaced_numbers_have_cycles():
    shop, step = np.indices((10, 120)).reshape(2, -1)
    count = np.random.default_rng(0).poisson(np.where(step % 12 == 5, 40, 10))
    model = neb.fit(
        pl.DataFrame({"shop": shop, "t": step / 4, "y": count}), "y", unit="shop", time="t"
    )
    assert model.summary["seasons"].to_list() == [["12 steps"]]


@pytest.mark.parametrize("period", ["hours", "days", "weeks"])
def test_one_row_a_period_may_be_stamped_at_any_time_in_it(period):
    rng = np.random.default_rng(0)
    shop, step = np.indices((10, 45)).reshape(2, -1)
    frame = pl.DataFrame({"shop": shop, "y": rng.poisson(np.where(step % 7 == 5, 30, 10))})
    length = timedelta(**{period: 1})
    found = []
    for into in (0, rng.random(len(shop))):
        times = [datetime(2026, 3, 2) + length * each for each in (step + into).tolist()]
        rows = frame.with_columns(at=pl.Series(times))
        model = neb.fit(rows.filter(step < 40), "y", unit="shop", time="at")
        found.append(model.predict(rows.filter(step >= 40))["y_predicted"].struct["rate"])
    assert_allclose(*found, rtol=1e-6)


def test_a_shared_week_leaves_a_total_as_narrow_as_its_counts():
    """Shops are steady, so a fortnight's total has little more than Poisson noise."""
    model, found = forecasts(np.where(DAY % 7 == 5, 0.02, 1))
    expected, lower, upper = model.total(found.filter(STEP <= 14).select("shop", "day")).row(0)
    assert upper - lower < 0.1 * expected


def test_total_and_sample_agree_a_century_ahead():
    walk = np.random.default_rng(0).normal(0, 0.08, DAYS + AHEAD).cumsum()
    model, found = forecasts(np.exp(walk[DAY]))
    future = found.filter(step=1).select("shop", day=date(2126, 3, 2))
    expected, _, upper = model.total(future).row(0)
    sums = np.array(model.sample(future, 2000, seed=0).to_series(-1).to_list()).sum(axis=0)
    assert upper > 2 * expected
    assert np.quantile(sums, 0.95) == pytest.approx(upper, rel=0.3)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    growth = np.exp(np.where(SHOP % 2, -0.015, 0.015) * DAY)
    assert forecasts(growth)[0].summary["status"].to_list() == ["ok"]
    monkeypatch.setattr(mle, "_MOST_STEPS", 1)
    assert forecasts(growth)[0].summary["status"].to_list() == ["not converged: time"]


def test_a_gross_error_on_the_last_day_does_not_change_what_shops_share():
    shared = np.exp(np.random.default_rng(0).normal(0, 0.05, DAYS + AHEAD).cumsum())[DAY]
    is_wrong = (SHOP == 0) & (DAY == DAYS - 1)
    calm, found = (
        forecasts(shared / 10, seen)[1].filter(pl.col("shop") > 0)["rate"]
        for seen in (1, np.where(is_wrong, 1e9, 1))
    )
    assert_allclose(found, calm, rtol=0.02)
