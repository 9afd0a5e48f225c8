"""Periods with no row of any unit, beside a table that has null counts there."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from polars_neb._logs import outages
from tests.helpers import MONDAY, reloaded, till_receipts

DAY = pl.col("day")
LOG = till_receipts(items=12, rate=8).with_columns(pl.col("at").dt.date())
DAILY = {"unit": "item", "time": "at", "every": "1d"}
UNKNOWN = "no unit has a count"


def on(day):
    return MONDAY + timedelta(day)


def periods(model):
    return model.units["rows"].max()


@pytest.mark.parametrize(
    "options", [DAILY, DAILY | {"time": "day", "every": 1}], ids=["dates", "numbers"]
)
@pytest.mark.parametrize("nights", [1, 7, 24])
def test_lost_nights_are_unknown(options, nights):
    is_lost = DAY.is_between(60 - nights, 59)
    cells = LOG.select("item").unique().join(LOG.select("day", "at").unique(), how="cross")
    table = cells.join(LOG.group_by("item", "day").agg(pl.sum("y")), ["item", "day"], "left")
    table = table.with_columns(y=pl.when(~is_lost).then(pl.col("y").fill_null(0)))
    expected = neb.fit(table, "y", **options | {"every": None}).units
    with pytest.warns(UserWarning, match=f"{UNKNOWN} in {nights} period"):
        model = reloaded(neb.fit(LOG.filter(~is_lost), "y", **options))
    assert_frame_equal(model.units, expected, rel_tol=0.02)
    last_rates = model.transform(LOG.filter(~is_lost)).filter(day=69).unique("item")
    assert_frame_equal(
        last_rates.select("item", rate="y_shrunk").sort("item"),
        model.units.join(last_rates, "item", "semi").select("item", "rate").sort("item"),
        rel_tol=1e-3,
    )


def test_a_nightly_job_passes_over_lost_nights_as_one_update_does():
    start = model = neb.fit(LOG.filter(DAY < 56), "y", **DAILY)
    with pytest.warns(UserWarning, match=UNKNOWN):
        at_once = start.update(LOG.filter(DAY >= 59))
    for day in (56, 57, 58):
        with pytest.warns(UserWarning, match=UNKNOWN):
            model = reloaded(model.update(LOG.clear(), until=on(day + 1)))
        assert model.future(1)["at"][0] == on(day + 1).date()
    with pytest.warns(UserWarning, match=UNKNOWN):
        model = model.update(LOG.filter(DAY >= 59))
    assert periods(model) == 70 - 3
    assert_frame_equal(model.units, at_once.units, rel_tol=1e-6)


def test_a_mistyped_until_costs_nothing():
    start = neb.fit(LOG.filter(DAY < 56), "y", **DAILY)
    with pytest.warns(UserWarning, match=UNKNOWN):
        model = reloaded(start.update(LOG.filter(day=56), until=on(57 + 365)))
    assert_frame_equal(model.units, start.update(LOG.filter(day=56)).units)
    model = model.update(LOG.filter(day=57), until=on(58))
    expected = start.update(LOG.filter(DAY.is_between(56, 57)))
    assert_frame_equal(model.units, expected.units, rel_tol=1e-6)
    assert_frame_equal(model.future(1), expected.future(1))


@pytest.mark.parametrize(
    "options", [DAILY, DAILY | {"time": "day", "every": 1}], ids=["dates", "numbers"]
)
def test_a_weekday_that_is_always_shut_is_zeros(options):
    log = LOG.filter(DAY % 7 != 2)
    model = reloaded(neb.fit(log.filter(DAY < 56), "y", **options))
    for day in range(56, 70):
        model = model.update(log.filter(day=day))
    assert periods(model) == 70


def test_nights_are_zeros_in_an_hourly_log():
    log = till_receipts(days=17, items=2, rate=300)
    assert periods(neb.fit(log, "y", **DAILY | {"every": "1h"})) == 16 * 24 + 12


def test_a_holiday_explains_a_closure_and_a_month_or_a_weekend_does_not():
    shut = [on(day).date() for day in (20, 33, 61)]
    log = LOG.filter(~pl.col("at").is_in(shut))
    model = neb.fit(log.filter(DAY < 56), "y", **DAILY, covariates=pl.col("at").is_in(shut))
    assert periods(reloaded(model).update(log.filter(DAY >= 56))) == 70
    for covariate in (pl.col("at").dt.month(), pl.col("at").dt.weekday() > 5):
        with pytest.warns(UserWarning, match=f"{UNKNOWN} in 3 period"):
            assert periods(neb.fit(log, "y", **DAILY, covariates=covariate)) == 67


def test_a_count_of_zero_says_that_all_were_shut():
    log = pl.concat([LOG.filter(DAY != 30), LOG.filter(day=30)[:1].with_columns(y=0 * pl.col("y"))])
    assert periods(neb.fit(log, "y", **DAILY)) == 70


def test_one_busy_shops_totals_do_not_fall_to_zero_by_chance():
    totals = LOG.filter(~DAY.is_between(50, 53)).group_by("at").agg(pl.sum("y"), item=0)
    with pytest.warns(UserWarning, match=UNKNOWN):
        assert periods(neb.fit(totals, "y", **DAILY)) == 66


def test_a_warning_points_at_the_users_own_line():
    frame = pl.DataFrame({"day": np.r_[:20, 23:40].repeat(100), "item": 0, "y": 1})
    with pytest.warns(UserWarning, match="no unit has a count") as caught:
        neb.fit(frame, "y", unit="item", time="day", every=1)
    assert [each.filename for each in caught] == [__file__]


def stream(rows_a_day, days=64, seed=0):
    """A steady log of three items, round the clock."""
    rng = np.random.default_rng(seed)
    seconds = np.sort(rng.integers(days * 86_400, size=round(rows_a_day * days)))
    at = np.datetime64(MONDAY, "us") + seconds.astype("timedelta64[s]")
    columns = {"at": at, "day": seconds // 86_400, "item": rng.integers(3, size=len(at))}
    return pl.DataFrame(columns).with_columns(y=1)


@pytest.mark.parametrize(("every", "rows_a_day", "days"), [("1h", 100, 1), ("1d", 5, 10)])
def test_a_run_of_quiet_periods_is_judged_as_a_whole(every, rows_a_day, days):
    log = stream(rows_a_day)
    model = neb.fit(log, "y", **DAILY | {"every": every}, until=on(64))
    with pytest.warns(UserWarning, match=UNKNOWN):
        after = model.update(log.clear(), until=on(64 + days))
    assert after.units["rate"].sum() == pytest.approx(model.units["rate"].sum(), rel=0.05)


@pytest.mark.parametrize("most_judged", [None, 2])
def test_three_lost_hours_of_a_quiet_log_are_unknown(most_judged, monkeypatch):
    log = stream(135, days=28)
    hourly = DAILY | {"every": "1h"}
    model = neb.fit(log.filter(DAY < 27), "y", **hourly, until=on(27))
    monkeypatch.setattr(outages, "_MOST_JUDGED", most_judged or outages._MOST_JUDGED)
    with pytest.warns(UserWarning, match=f"{UNKNOWN} in 3 period"):
        model.update(log.filter(DAY == 27, pl.col("at").dt.hour() < 21), until=on(28))


def test_periods_that_are_far_too_fine_are_refused_before_they_are_laid_out():
    with pytest.raises(ValueError, match="every"):
        neb.fit(stream(20), "y", **DAILY | {"every": "1us"})


def by_day(rows):
    """A log with so many rows on each day."""
    day = np.arange(len(rows)).repeat(rows)
    return pl.DataFrame({"item": 0, "at": day, "y": 1}).with_columns(
        at=MONDAY + pl.duration(days="at")
    )


def test_an_empty_day_is_chance_where_days_differ_widely_and_not_where_they_are_steady():
    rng = np.random.default_rng(0)
    is_kept = np.arange(100) != 60
    uneven = 1 + rng.poisson(rng.gamma(1.5, 14, 100))
    assert periods(neb.fit(by_day(uneven * is_kept), "y", **DAILY, until=on(100))) == 100
    with pytest.warns(UserWarning, match=f"{UNKNOWN} in 1 period"):
        neb.fit(by_day(rng.poisson(12, 100) * is_kept), "y", **DAILY, until=on(100))


def test_a_longer_log_needs_a_longer_gap():
    def fitted(days):
        rows = np.where(np.arange(days) == days - 3, 0, 9)
        return neb.fit(by_day(rows), "y", **DAILY, until=on(days))

    assert periods(fitted(1000)) == 1000
    with pytest.warns(UserWarning, match=UNKNOWN):
        fitted(50)


def test_empty_days_are_zeros_where_rows_come_in_bursts():
    log = stream(25, days=300)
    is_active = np.random.default_rng(1).random(300) < 0.6
    is_active[[0, -1]] = True
    assert periods(neb.fit(log.filter(is_active[log["day"]]), "y", **DAILY, until=on(300))) == 300


def test_a_few_rows_past_midnight_do_not_stand_for_a_lost_night():
    log = stream(500)
    is_early = pl.col("at") < on(60) + timedelta(minutes=20)
    model = neb.fit(log.filter(is_early), "y", **DAILY, until=on(60))
    with pytest.warns(UserWarning, match=UNKNOWN):
        lost = reloaded(model.update(log.clear(), until=on(61)))
    assert_frame_equal(lost.units, model.units)
    rest = log.filter(~is_early, day=60)
    found = lost.update(rest, until=on(61))
    assert_frame_equal(found.units, model.update(rest, until=on(61)).units, rel_tol=1e-6)
    with pytest.warns(UserWarning, match=UNKNOWN):
        assert periods(lost.update(log.filter(day=61), until=on(62))) == 61


def test_a_few_rows_far_ahead_of_a_quiet_log_wait():
    log = stream(6)
    model = neb.fit(log.filter(DAY < 63), "y", **DAILY, until=on(63))
    incident = log.tail(5).with_columns(at=on(73) + timedelta(hours=23))
    with pytest.warns(UserWarning, match="5 row.*far ahead"):
        model = model.update(pl.concat([log.filter(day=63), incident]))
    assert model.future(1)["at"][0] <= on(64)
