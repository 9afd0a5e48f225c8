"""Periods and next times on any calendar, beside those that Polars works out."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_series_equal

import polars_neb as neb
from tests.helpers import reloaded

KEYS = {"unit": "u", "time": "t"}
T = pl.col("t")
#: Each zone, and days on which its clocks changed.
CHANGES = {
    "Europe/Berlin": (date(2024, 3, 31), date(2024, 10, 27)),
    "America/New_York": (date(2024, 3, 10), date(2024, 11, 3)),
    "America/Santiago": (date(2024, 4, 7), date(2024, 9, 8)),
    "Australia/Lord_Howe": (date(2024, 4, 7), date(2024, 10, 6)),
    "Asia/Kathmandu": (date(2024, 2, 29), date(2024, 12, 31)),
}
N_TIMES = 60


def table_at(times, units=3):
    rows = pl.DataFrame({"u": range(units)}).join(times.to_frame("t"), how="cross").sort("u", "t")
    return rows.with_columns(y=np.random.default_rng(0).poisson(5, rows.height))


def on_the_clock(times, zone):
    """A time that the clocks skip is as long after the day before's as it usually is."""

    def zoned(local):
        return local.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")

    return zoned(times).fill_null(zoned(times - timedelta(1)) + timedelta(1)) if zone else times


def stepped(end, step, unit, n=N_TIMES):
    offset = pl.format("-{}" + unit, pl.int_range(n - 1, -1, -1) * step)
    return pl.select(t=pl.lit(end).dt.offset_by(offset))["t"]


def random_numbers(rng):
    dtype, step = [
        (pl.Int16, 3),
        (pl.UInt64, 1),
        (pl.Float64, 0.25),
        (pl.Float32, 0.1),
        (pl.Decimal(7, 2), 0.05),
    ][rng.integers(5)]
    numbers = np.round((rng.integers(5000) + np.arange(N_TIMES)) * step, 2)
    return pl.Series("t", numbers).cast(pl.String).cast(dtype)


def random_dates(rng, kind):
    """They end within a few days after a change of clocks, or else anywhere in a month."""
    zone = str(rng.choice(list(CHANGES)))
    day = CHANGES[zone][rng.integers(2)] + timedelta(int(rng.integers(6)))
    end = datetime(day.year, day.month, day.day) + timedelta(minutes=int(rng.choice([0, 150, 540])))
    zone = zone if rng.random() < 0.7 else None
    if kind == "real time":
        times = stepped(end, int(rng.choice([10, 60, 90, 360])), "m").dt.replace_time_zone("UTC")
        times = times.dt.convert_time_zone(zone) if zone else times.dt.replace_time_zone(None)
        return times.dt.cast_time_unit(rng.choice(["ms", "us", "ns"]))
    if kind == "days":
        times = stepped(end, int(rng.choice([1, 1, 2, 7, 14, 28, 30, 91])), "d")
    elif kind == "months":
        times = stepped(end.replace(month=1, day=rng.choice([1, 15, 28, 29, 30, 31])), 1, "mo", 400)
        times = times.gather_every(rng.choice([1, 1, 3, 5]), rng.integers(12))
        times = times[: N_TIMES - rng.integers(12)]
    elif kind == "weekdays":
        times = stepped(end, 1, "d", 4 * N_TIMES)
        weekdays = [[1, 2, 3, 4, 5], [2, 3, 4, 5, 6, 7], [1, 3, 5], [6, 7]][rng.integers(4)]
        times = times.filter(times.dt.weekday().is_in(weekdays))[-N_TIMES:]
    else:
        times = stepped(end, 1, "h", 500)
        closing = 17 - 5 * (times.dt.weekday() == 6).cast(pl.Int8)
        times = times.filter((times.dt.weekday() < 7) & times.dt.hour().is_between(9, closing))
        return on_the_clock(times, zone)
    return on_the_clock(times, zone) if zone or rng.random() < 0.5 else times.dt.date()


def random_times(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    return random_numbers(rng) if kind == "numbers" else random_dates(rng, kind)


KINDS = ["numbers", "real time", "days", "months", "weekdays", "opening hours"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_future_continues_a_tables_own_times(kind):
    for seed in range(12):
        times = random_times(kind, seed)
        model = reloaded(neb.fit(table_at(times[:-5], units=1), "y", **KEYS))
        assert_series_equal(model.future(5)["t"], times[-5:], check_exact=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_backtest_is_a_fit_by_hand_on_any_calendar(kind):
    for seed in range(3):
        times = random_times(kind, seed)
        table = table_at(times)
        found = neb.backtest(table, "y", horizon=5, origins=1, **KEYS)
        is_past = T.is_in(times[:-5].implode())
        ahead = neb.fit(table.filter(is_past), "y", **KEYS).predict(table.filter(~is_past))
        assert_series_equal(found["t"], ahead["t"])
        assert found["step"].to_list() == [1, 2, 3, 4, 5] * 3
        assert_allclose(found["expected"], ahead["y_predicted"].struct["expected"], rtol=1e-9)


DAYS = pl.date_range(date(2022, 1, 1), date(2024, 12, 31), eager=True).to_frame("t")
MONTH = T.dt.truncate("1mo")


@pytest.mark.parametrize(
    "is_due",
    [
        T.dt.day().is_in([1, 15]),
        (T.dt.day() == 15) | (T.dt.month_end() == T),
        (T.dt.weekday() == 2) & T.dt.day().is_between(8, 14),
        T.filter(T.dt.weekday() < 6).max().over(MONTH) == T,
    ],
    ids=["1st and 15th", "15th and last", "second Tuesday", "last working day"],
)
def test_the_future_keeps_to_days_of_the_month(is_due):
    times = DAYS.filter(is_due)["t"]
    for n in (6, 7):
        assert_series_equal(
            neb.fit(table_at(times[:-n], 1), "y", **KEYS).future(n)["t"], times[-n:]
        )


def test_a_last_row_that_the_clocks_moved_does_not_move_the_next():
    times = on_the_clock(stepped(datetime(2024, 4, 2, 2, 30), 1, "d", 20), "Europe/Berlin")
    assert_series_equal(neb.fit(table_at(times[:-2]), "y", **KEYS).future(2)["t"][:2], times[-2:])


def test_one_days_outage_closes_no_hours():
    hours = stepped(datetime(2025, 1, 15, 7), 1, "h", 240)
    times = hours.filter(~hours.is_between(datetime(2025, 1, 9, 3), datetime(2025, 1, 9, 9)))
    future = neb.fit(table_at(times, 1), "y", **KEYS).future(168)["t"]
    assert (future.diff().drop_nulls() == timedelta(hours=1)).all()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe", "Asia/Kathmandu"])
@pytest.mark.parametrize("every", ["30m", "1h", "4h", "1d"])
@pytest.mark.parametrize("change", [0, 1])
def test_a_logs_periods_are_those_of_truncate(zone, every, change):
    middle = datetime.combine(CHANGES[zone][change], datetime.min.time())
    ends = middle - timedelta(4), middle + timedelta(3)
    times = pl.datetime_range(*ends, "15m", time_zone="UTC", eager=True).dt.convert_time_zone(zone)
    log = pl.DataFrame({"u": 0, "t": times, "y": 1})
    try:
        counts = log.group_by(T.dt.truncate(every)).agg(pl.sum("y")).sort("t")[:-1]
    except pl.exceptions.ComputeError:
        pytest.skip("older Polars cannot truncate to a time that the clocks skip")
    n = counts.height * 2 // 3
    options = KEYS | {"every": every}
    found = neb.backtest(
        log, "y", horizon=n, origins=1, until=times.dt.truncate(every)[-1], **options
    )
    assert found.select("t", "y").equals(counts[-n:].cast({"y": pl.Int64}))
    model = reloaded(neb.fit(log, "y", until=counts["t"][-n], **options))
    assert_series_equal(model.future(n)["t"], counts["t"][-n:])


@pytest.mark.parametrize(
    "stamp",
    [
        pl.duration(minutes=120 + pl.int_range(pl.len()) * 7 % 30),
        pl.duration(hours=pl.col("u") % 2),
        pl.duration(minutes=pl.int_range(pl.len()) * 7 % 20 - 10),
    ],
    ids=["within half an hour", "at two times", "about midnight"],
)
def test_a_backtest_counts_days_however_they_are_stamped(stamp):
    table = table_at(stepped(datetime(2025, 1, 15), 1, "d", 20), 30).with_columns(T + stamp)
    found = neb.backtest(table, "y", horizon=3, origins=1, **KEYS)
    assert found["step"].to_list() == [1, 2, 3] * 30


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Decimal(6, 1)])
@pytest.mark.parametrize("every", [None, 1])
def test_tenths_are_forecast_as_whole_numbers_are(dtype, every):
    whole = table_at(pl.Series(range(60)))
    tenths = whole.with_columns((T / 10).round(1).cast(pl.String).cast(dtype))
    options = KEYS | {"horizon": 14, "origins": 1}
    expected = neb.backtest(whole, "y", every=every, **options)["expected"]
    found = neb.backtest(tenths, "y", every=every and every / 10, **options)["expected"]
    assert_allclose(found, expected, rtol=1e-6)
    for until in (4.6, tenths["t"][46]):
        model = neb.fit(tenths, "y", every=every and every / 10, until=until, **KEYS)
        assert model.summary["waiting"].item() == 3 * 14


@pytest.mark.parametrize("year", [2023, 2024])
def test_last_years_christmas_eve_is_found_after_a_leap_day_too(year):
    days = pl.date_range(date(year - 3, 8, 1), date(year, 12, 31), eager=True)
    is_eve = (T.dt.month() == 12) & (T.dt.day() == 24)
    is_fair = (T.dt.month() == 6) & (T.dt.day() == 3)
    table = table_at(days, 6).with_columns(rate=200 * (1 + (is_eve | is_fair)))
    table = table.with_columns(y=np.random.default_rng(1).poisson(table["rate"]))
    model = neb.fit(table.filter(date(year, 12, 15) > T), "y", **KEYS)
    ahead = model.predict(table.filter(date(year, 12, 15) <= T))
    assert_allclose(ahead["y_predicted"].struct["rate"], ahead["rate"], rtol=0.25)


def test_too_many_periods_are_refused_before_any_is_laid_out():
    table = table_at(stepped(datetime(2025, 1, 15), 1, "d", 20)).with_columns(n=1.5)
    for options in (KEYS, KEYS | {"every": "1d"}):
        model = neb.fit(table, "y", **options)
        with pytest.raises(ValueError, match=r"60,000,000; ask for at most 20000000"):
            model.future(10**12)
        with pytest.raises(ValueError, match="past the last time"):
            model.future(3 * 10**6)
    with pytest.raises(ValueError, match="60,000,000; pass a coarser every"):
        neb.backtest(table, "y", horizon=7, every="1ms", exposure="n", **KEYS)


@pytest.mark.parametrize("names", [("", "^t.*$", "*"), ("^t.*$", "*", ""), ("*", "", "^t.*$")])
@pytest.mark.parametrize("every", [None, 1])
def test_column_names_are_plain_text(names, every):
    plain = table_at(pl.Series(range(12)))
    table = pl.DataFrame(dict(zip(names, plain.get_columns(), strict=True)))
    unit, time, count = names
    found = neb.backtest(table, count, horizon=2, origins=1, unit=unit, time=time, every=every)
    assert found.columns[:5] == [unit, "origin", time, "step", count]
    assert (
        found.rows() == neb.backtest(plain, "y", horizon=2, origins=1, every=every, **KEYS).rows()
    )
    future = neb.fit(table, count, unit=unit, time=time, every=every).future(1)
    assert future.to_dict(as_series=False) == {unit: [0, 1, 2], time: [12, 12, 12]}
