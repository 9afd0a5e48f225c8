"""`Model.future` and `backtest`, beside the same rows built and forecast by hand."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import MONDAY, reloaded, till_receipts, weeks

LOG = till_receipts(days=40, rate=1)
DAILY = {"unit": "item", "time": "at", "every": "1d"}
DAY = pl.col("day")
PARIS = pl.col("t").dt.replace_time_zone("Europe/Paris")


def test_the_future_starts_after_the_last_whole_period():
    model = reloaded(neb.fit(LOG, "y", by="kind", **DAILY | {"every": "1w"}))
    mondays = pl.DataFrame({"at": [MONDAY + timedelta(35), MONDAY + timedelta(42)]})
    expected = LOG.select("kind", "item").unique().join(mondays, how="cross")
    assert_frame_equal(model.future(2), expected.sort("kind", "item", "at"))
    assert model.total(model.future(2))["expected"].item() == pytest.approx(
        LOG.height * 14 / 40, rel=0.15
    )


@pytest.mark.parametrize(
    ("times", "typed"),
    [
        ([3, 5, 7, 9, 11, 13], pl.col("t")),
        ([0.5, 1.0, 1.5, 2.0, 2.5, 3.0], pl.col("t")),
        ([timedelta(hours=6 * n) for n in range(6)], pl.col("t")),
        ([date(2026, 1, 5) + timedelta(7 * n) for n in range(6)], pl.col("t")),
        ([date(2026, month, 15) for month in range(1, 7)], pl.col("t")),
        ([date(2026, month, 1) for month in range(1, 7)], pl.col("t").dt.month_end()),
        ([datetime(2026, 3, day, 9) for day in range(25, 31)], PARIS),
        ([datetime(2026, 3, 1, hour) for hour in range(6)], PARIS.dt.cast_time_unit("ms")),
    ],
)
def test_without_every_the_future_takes_the_usual_step(times, typed):
    times = pl.DataFrame({"t": times}).select(typed)
    table = pl.DataFrame({"u": ["a", "b"]}).join(times[:4], how="cross").with_columns(y=3)
    future = neb.fit(table[:-1], "y", unit="u", time="t").future(2)
    assert_frame_equal(future, pl.DataFrame({"u": ["a", "b"]}).join(times[4:], how="cross"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "item"}, "without time"),
        (DAILY | {"remember": False}, "remember=False"),
        (DAILY | {"time": pl.col("at") - timedelta(hours=4)}, "as a column first"),
    ],
)
def test_a_model_with_no_future_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        neb.fit(pl.concat([LOG, LOG[:200].with_columns(y=0)]), "y", **options).future(1)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_backtest_of_a_log_is_what_a_loop_by_hand_gives(zone):
    log = LOG.filter((pl.col("item") > 0) | (DAY > 34))
    log = log.with_columns(pl.col("at").dt.replace_time_zone(zone))
    options = DAILY | {"covariates": pl.col("at").dt.day() == 10}
    found = neb.backtest(log.lazy(), "y", horizon=3, origins=2, level=0.8, **options)
    sold = log.group_by("item", pl.col("at").dt.truncate("1d")).agg(pl.sum("y"))
    by_hand = []
    for origin in (34, 37):
        past = log.filter(origin > DAY)
        model = neb.fit(past, "y", **options)
        ahead = model.predict(model.future(3), 0.8).unnest("y_predicted")
        days = origin - pl.min("day").clip(origin - 12)
        recent = past.group_by("item").agg(average=(origin - 12 <= DAY).sum() / days)
        by_hand.append(
            ahead.join(sold, ["item", "at"], "left")
            .join(recent, "item")
            .with_columns(
                pl.col("y").fill_null(0), origin=pl.min("at"), step=pl.col("at").rank("dense")
            )
        )
    columns = ["item", "origin", "at", "step", "y", "expected", "lower", "upper", "average"]
    expected = (
        pl.concat(by_hand)
        .select(columns)
        .cast({"step": pl.Int64, "y": pl.Int64})
        .sort("item", "at")
    )
    assert_frame_equal(found, expected)


def test_a_backtest_of_a_table_takes_its_sizes_groups_and_covariates():
    table = weeks(40).rename({"shop": "step"})
    options = {"exposure": "days", "unit": "step", "time": "week", "by": "g", "pool": True}
    options |= {"covariates": "kind"}
    found = neb.backtest(table, "y", horizon=2, origins=1, **options)
    last = table["week"].max()
    ahead = table.filter(pl.col("week") >= last - 1).sort("g", "step", "week")
    past = table.filter(pl.col("week") < last - 1)
    expected = neb.fit(past, "y", **options).predict(ahead)["y_predicted"].struct["expected"]
    assert_allclose(found["expected"], expected)
    rates = (
        past.filter(pl.col("week") >= last - 9).group_by("step").agg(r=pl.sum("y") / pl.sum("days"))
    )
    ahead = ahead.join(rates, "step", maintain_order="left")
    assert_allclose(found["average"], ahead["r"] * ahead["days"])
    assert found.columns[:5] == ["g", "step", "origin", "week", "step_"]


def test_a_backtest_of_rows_stamped_at_any_hour_counts_days():
    rng = np.random.default_rng(0)
    item, day = np.indices((10, 20)).reshape(2, -1)
    table = pl.DataFrame({"item": item, "y": rng.poisson(2, 200)}).with_columns(
        at=MONDAY
        + pl.duration(days=pl.Series(day), minutes=pl.Series(rng.integers(1440, size=200)))
    )
    found = neb.backtest(table, "y", horizon=3, origins=1, unit="item", time="at")
    assert found["step"].to_list() == [1, 2, 3] * 10


def test_a_backtest_of_a_binomial_log_forecasts_all_of_a_periods_trials():
    log = LOG.with_columns(y=pl.int_range(pl.len()) % 2)
    options = DAILY | {"every": "1w", "horizon": 1, "origins": 1}
    found = neb.backtest(log, "y", "binomial", trials=1, **options)
    assert found["expected"].sum() == pytest.approx(found["y"].sum(), rel=0.1)
    as_column = neb.backtest(log.with_columns(n=1), "y", "binomial", trials="n", **options)
    assert_frame_equal(found, as_column)


def test_a_column_keeps_its_name_beside_a_key_that_is_computed_from_it():
    found = neb.backtest(LOG, "y", horizon=1, origins=1, by=pl.col("item") % 2, **DAILY)
    assert (found["item"].n_unique(), found["item_"].n_unique()) == (20, 2)


def test_future_times_that_their_dtype_cannot_hold_are_widened():
    log = LOG.with_columns((DAY + 88).cast(pl.Int8))
    future = neb.fit(log, "y", unit="item", time="day", every=1).future(2)
    assert future["day"][:2].to_list() == [128, 129]


def test_a_backtest_leaves_out_an_unfinished_period():
    found = neb.backtest(LOG, "y", horizon=1, origins=1, **DAILY | {"every": "1w"})
    assert found["y"].sum() == LOG.filter(DAY.is_between(28, 34)).height


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (DAILY | {"horizon": 10}, ValueError, "40 whole period.*fewer origins"),
        (DAILY | {"horizon": 0}, ValueError, "horizon must be 1 or more"),
        (DAILY | {"horizon": 1, "evry": 1}, TypeError, "evry"),
        ({"unit": "item", "horizon": 1}, ValueError, "needs unit=... and time="),
    ],
)
def test_a_wrong_backtest_says_what_to_write(options, error, message):
    with pytest.raises(error, match=message):
        neb.backtest(LOG, "y", **options)


def test_a_model_shows_the_options_that_it_was_given():
    model = reloaded(neb.fit(LOG, "y", **DAILY, by=["kind", DAY * 0], prior=neb.Prior(strength=2)))
    assert repr(model) == (
        f"<Model of 'y': poisson, 2 group(s), by=['kind', {DAY * 0}], unit='item', time='at', "
        "every='1d', prior=Prior(mean=None, strength=2.0)>"
    )
    assert "every='2d'" in repr(neb.fit(LOG, "y", **DAILY | {"every": timedelta(2)}))
    model = neb.fit(LOG[:5], "y", "binomial", trials=3, bounds=(None, 0.5))
    assert repr(model) == "<Model of 'y': binomial, 1 group(s), trials=3.0, bounds=(None, 0.5)>"
