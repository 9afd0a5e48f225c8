"""`every`: a log gives what its table of periods gives, built here by hand."""

import io
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import orders

TABLE, LOG = orders()
LOGGED = {"unit": "item", "time": "at", "every": "1d"}


def on_days(frame):
    return frame.with_columns(pl.col("at").dt.truncate("1d"))


@pytest.mark.parametrize("ask", [neb.shrink, neb.posterior, neb.predict])
@pytest.mark.parametrize(
    "more", [{}, {"by": "kind", "pool": True}, {"covariates": ["kind", "at"]}], ids=list
)
def test_each_row_gets_its_periods_answer(ask, more):
    # A row of 0 starts each item on the first day, so that nothing is unknown.
    log = pl.concat([TABLE.filter(day=0).with_columns(y=0 * pl.col("y")), LOG]).sample(
        fraction=1, shuffle=True, seed=0
    )
    by_hand = TABLE.select("item", "at", answer=ask("y", unit="item", time="at", **more))
    expected = on_days(log).join(by_hand, ["item", "at"], maintain_order="left").select("answer")
    found = log.select(answer=ask("y", **LOGGED, **more))
    assert_frame_equal(found, expected, rel_tol=1e-4)


def test_a_saved_model_scores_the_log_as_the_expression_does():
    neb.fit(LOG.lazy(), "y", **LOGGED).save(file := io.BytesIO())
    model = neb.load(io.BytesIO(file.getvalue()))
    assert_allclose(
        model.transform(LOG)["y_shrunk"], LOG.select(neb.shrink("y", **LOGGED))["y"], rtol=1e-6
    )
    assert model.units["last_time"].unique().to_list() == [TABLE["at"].max()]
    today = LOG.filter(day=39).with_columns(pl.col("at") + timedelta(days=1))
    summed = on_days(today).group_by("item", "at").agg(pl.sum("y"))
    expected = (
        on_days(today).drop("y").join(model.predict(summed), ["item", "at"], maintain_order="left")
    )
    assert_frame_equal(
        model.predict(today.lazy()).collect()[["y_predicted"]], expected[["y_predicted"]]
    )


def test_slow_sellers_are_forecast_at_their_true_rates():
    table, log = orders(1500, level=-3)
    future = table.filter(pl.col("item").is_in(log["item"].implode()), day=39).with_columns(
        pl.col("at") + timedelta(days=1)
    )
    found = neb.fit(log, "y", **LOGGED).predict(future)["y_predicted"].struct["rate"]
    assert found.sum() == pytest.approx(future["truth"].sum(), rel=0.08)
    with pytest.raises(ValueError, match='every="1d"'):
        neb.fit(log, "y", unit="item", time="at")


def test_items_that_took_long_to_sell_once_are_forecast_as_slow_sellers():
    rng = np.random.default_rng(0)
    rate = rng.lognormal(-2, 1.5, 5000)
    count = rng.poisson(rate[:, None], (len(rate), 60))
    item, day = count.nonzero()
    log = pl.DataFrame({"item": item, "day": day, "y": count[item, day]})
    model = neb.fit(log, "y", unit="item", time="day", every=1)
    late = np.flatnonzero((count > 0).argmax(axis=1) >= 45)
    found = model.predict(pl.DataFrame({"item": late, "day": 60}))["y_predicted"].struct["rate"]
    assert found.sum() == pytest.approx(rate[late].sum(), rel=0.3)


def test_an_event_with_no_time_is_an_invalid_row():
    log = LOG.with_columns(at=pl.when(pl.int_range(pl.len()) % 50 > 0).then("at"))
    past, new = log.filter(pl.col("day") < 30), log.filter(pl.col("day") >= 30)
    model = neb.fit(past.drop_nulls(), "y", **LOGGED)
    for door in (
        lambda: neb.fit(log, "y", **LOGGED),
        lambda: log.select(neb.shrink("y", **LOGGED)),
        lambda: model.update(new),
    ):
        with pytest.raises(neb.InvalidCountError, match="'at': the time null"):
            door()
    assert_frame_equal(neb.fit(past, "y", **LOGGED, on_invalid="null").units, model.units)


@pytest.mark.parametrize(
    ("every", "times", "rows"),
    [
        (
            "1d",
            pl.Series(
                [datetime(2026, 3, 27, 23, 30), datetime(2026, 3, 31, 0, 10)]
            ).dt.replace_time_zone("Europe/Paris"),
            5,
        ),
        (
            "1h",
            pl.Series(
                [datetime(2026, 10, 25, 0, 30), datetime(2026, 10, 25, 4, 0)]
            ).dt.replace_time_zone("Europe/Paris"),
            6,
        ),
        (
            "1h",
            pl.Series(
                [datetime(2026, 1, 1, 0, 50), datetime(2026, 1, 1, 1, 10)]
            ).dt.replace_time_zone("Asia/Kolkata"),
            2,
        ),
        ("1mo", pl.Series([date(2024, 1, 31), date(2024, 5, 1)]), 5),
        ("1q", pl.Series([date(2024, 3, 31), date(2025, 1, 1)]), 5),
        ("1w", pl.Series([date(2026, 1, 4), date(2026, 1, 5)]), 2),
        (timedelta(minutes=10), pl.Series([timedelta(0), timedelta(minutes=35)]), 4),
        (0.1, pl.Series([0.3, 0.7]), 5),
        (7, pl.Series([6, 21]), 4),
    ],
)
def test_periods_follow_the_local_calendar(every, times, rows):
    units = neb.fit(
        pl.DataFrame({"u": 1, "t": times, "y": 3}), "y", unit="u", time="t", every=every
    ).units
    assert (units["rows"].item(), units["events"].item(), units["last_time"].dtype) == (
        rows,
        6,
        times.dtype,
    )
    if isinstance(every, str):
        assert units["last_time"].item() == times.dt.truncate(every)[-1]


@pytest.mark.parametrize(
    "sized",
    [{"exposure": "s"}, {"family": "binomial", "trials": "s"}, {"family": "binomial", "trials": 1}],
    ids=str,
)
def test_sizes_are_summed_and_an_absent_period_says_nothing(sized):
    log = LOG.with_columns(y=pl.int_range(pl.len()) % 3 // 2, s=1)
    table = on_days(log).group_by("item", "at").agg(pl.sum("y", "s"))
    summed = {name: "s" if value == 1 else value for name, value in sized.items()}
    expected = neb.fit(table, "y", unit="item", time="at", **summed).units
    assert_frame_equal(neb.fit(log, "y", **LOGGED, **sized).units, expected, rel_tol=1e-4)


def test_a_null_count_is_no_zero():
    log = pl.DataFrame({"u": 1, "t": [0, 2, 3, 5], "y": [4, 5, None, 6]})
    model = neb.fit(log, "y", unit="u", time="t", every=1)
    assert model.units["rows"].item() == 5
    assert model.transform(log)["y_shrunk"].is_null().to_list() == [False, False, True, False]


@pytest.mark.parametrize(
    "times",
    [
        pl.Series(np.arange(2000) / 10, dtype=pl.Float32),
        pl.Series(np.arange(2000, dtype=np.float32) * np.float32(0.1)),
        pl.Series((17_000_000_000 + np.arange(2000)) / 10),
    ],
    ids=["Float32", "computed Float32", "epoch seconds"],
)
def test_rounded_times_fall_in_their_own_periods(times):
    log = pl.DataFrame({"u": 1, "t": times, "y": 1})
    found = log.select(neb.predict("y", unit="u", time="t", every=0.1)).unnest("y")
    exact = log.select(neb.predict("y", unit="u", time=pl.int_range(2000), every=1)).unnest("y")
    assert_allclose(found["at_least"], exact["at_least"], rtol=1e-3)


def test_a_period_that_does_not_divide_an_hour_follows_the_clock_when_it_changes():
    times = pl.Series([datetime(2026, 3, 8, 0, 10), datetime(2026, 3, 8, 4, 35)])
    log = pl.DataFrame({"u": 1, "t": times.dt.replace_time_zone("America/New_York"), "y": 1})
    last = neb.fit(log, "y", unit="u", time="t", every="45m").units["last_time"].item()
    assert (last.hour, last.minute) == (4, 30)


def test_a_negative_count_is_told_what_to_do_about_returns():
    with pytest.raises(neb.InvalidCountError, match="returns"):
        neb.fit(LOG.with_columns(y=-1), "y", **LOGGED)


def test_each_row_keeps_its_own_threshold():
    found = (
        LOG.with_columns(limit=pl.int_range(pl.len()) % 2 * 1000)
        .select("limit", neb.posterior("y", above="limit", **LOGGED))
        .unnest("y")
    )
    assert_allclose(found["above"], found["limit"] == 0, atol=1e-6)
    assert_allclose(found["mean"], LOG.select(neb.shrink("y", **LOGGED))["y"])


def test_compare_scores_a_log_by_its_periods():
    candidates = {"by item": LOGGED, "all alike": {}}
    assert neb.compare(LOG, "y", candidates)["candidate"][-1] == "all alike"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"every": "1ms"}, ValueError, r"gives [\d,]+ periods.*coarser"),
        ({"every": "daily"}, ValueError, "every must be"),
        ({"every": "0d"}, ValueError, "every must be"),
        ({"every": -1}, ValueError, "every must be"),
        ({"every": 1}, TypeError, "every must be a duration"),
        ({"time": "day"}, TypeError, "every must be a number"),
        ({"time": pl.col("at").dt.date(), "every": "1h"}, ValueError, "whole days"),
        ({"time": None}, ValueError, "every needs time"),
    ],
)
def test_mistakes_say_what_to_write(options, error, message):
    with pytest.raises(error, match=message):
        neb.fit(LOG, "y", **LOGGED | options)
