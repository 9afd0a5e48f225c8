"""Where a log ends. A log with a mishap is compared with the same log, cut by hand."""

from datetime import datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import MONDAY, reloaded, till_receipts

LOG = till_receipts()
DAY = pl.col("day")
KEYS = {"unit": "item", "time": "at"}
DAILY = KEYS | {"every": "1d"}
WEEKLY = KEYS | {"every": "1w"}
AS_DATES = pl.col("at").dt.date()
TABLE = (
    LOG.select("item", "kind")
    .unique()
    .join(LOG.select("day").unique(), how="cross")
    .join(LOG.group_by("item", "day").agg(pl.sum("y")), ["item", "day"], "left")
    .with_columns(pl.col("y").fill_null(0), at=MONDAY + pl.duration(days="day"))
    .sort("item", "day")
)
KINDS = {"log": (LOG, DAILY), "table": (TABLE, KEYS)}


def on(day):
    return MONDAY + timedelta(day)


def one_row(day, minutes=5):
    at = on(day) + timedelta(minutes=minutes)
    return LOG[:1].with_columns(day=pl.lit(day, pl.Int64), at=at).select(LOG.columns)


def joined(*frames):
    return pl.concat(frames, how="diagonal_relaxed")


def waiting(model):
    return model.summary["waiting"].sum()


def assert_same_units(model, other):
    assert_frame_equal(model.units, other.units, rel_tol=1e-6)


@pytest.fixture(scope="module")
def daily():
    return neb.fit(LOG.filter(DAY < 56), "y", **DAILY)


@pytest.mark.parametrize("time", [pl.col("at"), AS_DATES], ids=["timestamps", "dates"])
@pytest.mark.parametrize("days", [1, 6])
def test_an_unfinished_week_waits(time, days):
    log = LOG.with_columns(time)
    model = neb.fit(log.filter(56 + days > DAY), "y", by="kind", **WEEKLY)
    assert_same_units(model, neb.fit(log.filter(DAY < 56), "y", by="kind", **WEEKLY))
    by_kind = log.filter(DAY.is_between(56, 55 + days)).group_by("kind").len().sort("kind")
    assert model.summary["waiting"].to_list() == by_kind["len"].to_list()


@pytest.mark.parametrize("time", [pl.col("at"), AS_DATES], ids=["timestamps", "dates"])
def test_seven_nights_give_what_one_week_does_and_none_counts_twice(time):
    log = LOG.with_columns(time)
    model = neb.fit(log.filter(DAY < 58), "y", **WEEKLY)
    at_once = model.update(log.filter(DAY.is_between(58, 62)))
    with_overlap = model
    for day in range(58, 63):
        model = reloaded(model.update(log.filter(day=day)))
        with pytest.raises(ValueError, match="count twice"):
            model.update(log.filter(day=day))
        model = model.update(log.filter(day=day), late="skip")
        with_overlap = with_overlap.update(log.filter(DAY.is_between(day - 2, day)), late="skip")
    assert waiting(model) == 0
    assert model.units["events"].sum() == log.filter(DAY < 63).height
    assert_same_units(model, at_once)
    assert_same_units(with_overlap, at_once)


def test_a_months_last_night_is_not_late():
    log = till_receipts(days=300).with_columns(pl.col("at") - timedelta(4))  # from 1 January
    model = neb.fit(log.filter(DAY < 209), "y", **KEYS, every="1mo")
    for day in range(209, 212):  # to 31 July
        model = model.update(log.filter(day=day))
    assert (waiting(model), model.units["last_time"][0]) == (0, datetime(2026, 7, 1))


def test_every_usual_night_is_whole_even_when_the_shop_shuts_early(daily):
    for day in range(56, 70):
        daily = daily.update(LOG.filter(day=day))
        assert waiting(daily) == 0


@pytest.mark.parametrize("every", ["1mo", "1q", "1y"])
@pytest.mark.parametrize("offset", ["0d", "-1d"], ids=["first day", "last day"])
def test_periods_of_unequal_length_are_whole(every, offset):
    starts = pl.date_range(datetime(2021, 1, 1), datetime(2029, 1, 1), every, eager=True)
    for periods in (2, 3, 4):
        table = starts[:periods].to_frame("at").join(pl.select(item=pl.int_range(9)), how="cross")
        table = table.with_columns(pl.col("at").dt.offset_by(offset), y=3)
        assert waiting(neb.fit(table, "y", **KEYS, every=every)) == 0


@pytest.mark.parametrize("time", [pl.col("at"), AS_DATES], ids=["timestamps", "dates"])
def test_an_order_from_after_midnight_joins_the_next_night(time):
    log = LOG.with_columns(time)
    spilled = one_row(57).with_columns(time)
    start = neb.fit(log.filter(DAY < 56), "y", **DAILY)
    model = reloaded(start.update(joined(log.filter(day=56), spilled)))
    assert waiting(model) == 1
    next_night = joined(log.filter(day=57), spilled)  # another order, just like it
    if time is not AS_DATES:
        next_night = log.filter(day=57)
    whole = start.update(joined(log.filter(day=56), spilled, next_night))
    assert_same_units(model.update(next_night), whole)


def test_a_late_order_that_is_like_a_waiting_one_is_no_repeat():
    log = LOG.with_columns(AS_DATES)
    model = neb.fit(log.filter(DAY < 59), "y", **WEEKLY)
    night = joined(log.filter(day=57)[:1], log.filter(day=59))
    model = model.update(night)
    assert waiting(model) == log.filter(DAY.is_between(56, 59)).height + 1
    assert waiting(model.update(night, late="skip")) == waiting(model)


def test_a_morning_waits_for_its_afternoon(daily):
    day = LOG.filter(day=56)
    morning = pl.col("at").dt.hour() < 13
    model = daily.update(day.filter(morning))
    assert_same_units(model, daily)
    assert_same_units(model.update(day.filter(~morning)), daily.update(day))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("day", [69, 2_900_000])
def test_a_row_far_ahead_waits_and_makes_no_other_late(kind, day):
    rows, options = KINDS[kind]
    clean = neb.fit(rows.filter(DAY < 56), "y", **options)
    when = f"1 row.*{on(day):%F}.*far ahead"
    with pytest.warns(UserWarning, match=when):
        fitted = neb.fit(joined(rows.filter(DAY < 56), one_row(day)), "y", **options)
    assert_same_units(fitted, clean)
    with pytest.warns(UserWarning, match=when):
        updated = clean.update(joined(rows.filter(day=56), one_row(day)))
    for model in (fitted.update(rows.filter(day=56)), updated):
        model = reloaded(model).update(rows.filter(DAY.is_between(57, 67)))
        model = model.update(rows.filter(day=68))
        assert waiting(model) == 1
        assert_same_units(model, clean.update(rows.filter(DAY.is_between(56, 68))))


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_far_ahead_is_taken_in_when_the_log_gets_there(kind):
    rows, options = KINDS[kind]
    with pytest.warns(UserWarning, match="far ahead"):
        model = neb.fit(joined(rows.filter(DAY < 56), one_row(68, 0)), "y", **options)
    model = model.update(rows.filter(DAY.is_between(56, 67))).update(rows.filter(DAY >= 68))
    assert (waiting(model), model.units["events"].sum()) == (0, LOG.height + 1)


def test_a_warning_calls_a_weight_a_weight():
    rows = joined(LOG.filter(DAY < 56), one_row(-20_000))
    with pytest.warns(UserWarning, match=r"rows of weight 2\.718 in all, at 1971"):
        neb.fit(rows, "y", weights=pl.lit(np.e), **DAILY)


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_far_before_is_left_out(kind):
    rows, options = KINDS[kind]
    clean = neb.fit(rows.filter(DAY < 56), "y", **options)
    stray = one_row(-20_000)
    with pytest.warns(UserWarning, match="1 row.*1971.*far before"):
        assert_same_units(neb.fit(joined(rows.filter(DAY < 56), stray), "y", **options), clean)
    night = rows.filter(day=56)
    with pytest.warns(UserWarning, match="far before"):
        assert_same_units(clean.update(joined(night, stray)), clean.update(night))


@pytest.mark.parametrize("kind", KINDS)
def test_rows_of_a_till_that_is_set_to_next_year_wait(kind):
    rows, options = KINDS[kind]
    rows = rows.filter(DAY < 56)
    misdated = rows.sample(fraction=0.02, seed=0).with_columns(pl.col("at").dt.offset_by("1y"))
    with pytest.warns(UserWarning, match="far ahead"):
        model = neb.fit(joined(rows, misdated), "y", **options)
    assert waiting(model) == misdated.height
    assert_same_units(model, neb.fit(rows, "y", **options))


@pytest.mark.filterwarnings("ignore:.*no unit has a count")
def test_a_night_with_the_wrong_year_waits_but_a_shop_may_open_again(daily):
    night, next_night = LOG.filter(day=56), LOG.filter(day=57)
    with pytest.warns(UserWarning, match="far ahead"):
        model = daily.update(night.with_columns(pl.col("at").dt.offset_by("1y")))
    assert_same_units(model.update(night), daily.update(night))
    assert waiting(daily.update(night.with_columns(pl.col("at") + timedelta(14)))) == 0
    with pytest.warns(UserWarning, match="far ahead"):
        model = daily.update(night.with_columns(pl.col("at") + timedelta(70)))
    model = model.update(next_night.with_columns(pl.col("at") + timedelta(70)))
    assert (waiting(model), model.units["last_time"][0]) == (0, on(127))


@pytest.mark.filterwarnings("ignore:.*no unit has a count")
def test_a_mistyped_date_waits_in_a_log_that_has_quiet_seasons():
    is_quiet = DAY.is_between(10, 25) | DAY.is_between(30, 42) | DAY.is_between(46, 55)
    log = joined(LOG.filter(~is_quiet), *map(one_row, (15, 20, 35, 40, 50, 54)))
    model = neb.fit(log.filter(DAY < 58), "y", **DAILY)
    with pytest.warns(UserWarning, match="1 row.*clearly fewer"):
        mistyped = model.update(joined(log.filter(day=58), one_row(61)))
    assert_same_units(mistyped, model.update(log.filter(day=58)))


def test_a_calendar_that_runs_ahead_waits():
    calendar = TABLE.with_columns(y=0, promoted=(DAY + pl.col("item")) % 5 == 0)
    log = LOG.join(calendar.select("item", "day", "promoted"), ["item", "day"])
    options = DAILY | {"covariates": "promoted"}
    clean = neb.fit(joined(log, calendar).filter(DAY < 42), "y", **options)
    with pytest.warns(UserWarning, match="wait as a calendar"):
        model = neb.fit(joined(log.filter(DAY < 42), calendar), "y", **options)
    assert_same_units(model, clean)
    with pytest.warns(UserWarning, match="wait as a calendar"):
        model = reloaded(model).update(joined(log.filter(day=42), calendar.filter(DAY >= 42)))
    assert_same_units(model, clean.update(joined(log, calendar).filter(day=42)))


def test_a_small_file_of_dates_may_be_like_rows_that_wait(daily):
    day = LOG.filter(day=56).with_columns(pl.col("at").dt.truncate("1d"))
    model = daily.update(day, until=on(56))
    assert waiting(model.update(day[:2], until=on(56))) == day.height + 2
    with pytest.raises(ValueError, match="count twice"):
        model.update(day[:2], until=on(56)).update(day[:2], until=on(56))


def test_a_holiday_stays_on_its_day_in_a_frame_of_another_zone():
    log = LOG.with_columns(pl.col("at").dt.replace_time_zone("Asia/Tokyo"))
    holiday = (pl.col("at").dt.ordinal_day() % 9 == 0).alias("holiday")
    for options in (DAILY, WEEKLY):
        model = neb.fit(log.filter(~holiday), "y", **options, covariates=holiday)
        future = model.future(10)
        in_utc = future.lazy().with_columns(pl.col("at").dt.convert_time_zone("UTC"))
        found = model.predict(in_utc).collect()
        assert found["y_predicted"].equals(model.predict(future)["y_predicted"])


def test_orders_for_the_coming_days_wait_until_they_add_up_to_a_day(daily):
    ahead = [one_row(day) for day in range(56, 80)]
    with pytest.warns(UserWarning, match="24 row.*clearly fewer"):
        assert_same_units(neb.fit(joined(LOG.filter(DAY < 56), *ahead), "y", **DAILY), daily)
    model, sent = daily, []
    for day in range(56, 60):
        sent.append(joined(LOG.filter(day=day), one_row(day + 1), one_row(day + 2, 6)))
        with pytest.warns(UserWarning, match="clearly fewer"):
            model = reloaded(model.update(sent[-1]))
    assert waiting(model) == 3
    assert_same_units(model, daily.update(joined(*sent), until=on(60)))
    for_good = joined(*(one_row(day, minutes) for day in range(56, 100) for minutes in (5, 6, 7)))
    assert daily.update(for_good).units["last_time"][0] == on(99)


def test_hourly_files_with_until_give_what_the_day_does(daily):
    model, day = daily, LOG.filter(day=56)
    for hour in range(8, 24):
        rows = day.filter(pl.col("at").dt.hour() == hour)
        model = model.update(rows, until=on(56) + timedelta(hours=hour + 1))
    assert_same_units(model, daily.update(day))


def test_a_week_that_a_holiday_cut_short_is_no_measure_for_the_next():
    log = LOG.filter(DAY < 61, ~DAY.is_between(24, 27))
    assert waiting(neb.fit(log, "y", **WEEKLY)) == log.filter(DAY >= 56).height


def test_times_that_thin_out_gradually_are_not_stray():
    rng = np.random.default_rng(1)
    visits = pl.DataFrame({"item": np.arange(600) % 30, "at": rng.exponential(size=600)})
    assert waiting(neb.fit(visits.with_columns(y=rng.poisson(1, 600)), "y", **KEYS)) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_until_holds_back_later_rows(kind):
    rows, options = KINDS[kind]
    clean = neb.fit(rows.filter(DAY < 56), "y", **options)
    model = neb.fit(rows.lazy(), "y", **options, until=on(56).date())
    assert_same_units(model, clean)
    assert waiting(model) == rows.filter(DAY >= 56).height
    model = reloaded(model).update(rows.clear(), until=on(60))
    assert_same_units(model, clean.update(rows.filter(DAY.is_between(56, 59))))


def test_until_after_a_sparse_logs_last_row_gives_zeros():
    log = LOG.filter(DAY < 56, pl.col("item") == 0).gather_every(3)
    model = neb.fit(log, "y", **DAILY, until=on(56))
    zeros = model.units.select("item", at=on(57), y=0)
    assert_same_units(model.update(LOG.clear(), until=on(58)), model.update(zeros, until=on(58)))
    assert model.update(LOG.clear(), until=on(58)).units["rows"].max() == 58
    assert neb.fit(log, "y", **DAILY, until=on(58)).units["rows"].max() == 58
    assert_same_units(model.update(LOG.clear(), until=on(3)), model)


@pytest.mark.parametrize("summed", [False, True], ids=["orders", "totals"])
@pytest.mark.parametrize("day", [61, 62], ids=["a busy Saturday", "a quiet Sunday"])
def test_half_a_day_of_dates_waits_for_its_other_half(summed, day):
    rng = np.random.default_rng(0)
    log = till_receipts(items=200, rate=6).with_columns(AS_DATES)
    log = log.filter(rng.random(log.height) < np.array([0.4] * 5 + [1, 0.2])[log["day"] % 7])
    is_early = pl.Series(rng.random(log.filter(day=day).height) < 0.5)
    past, today = log.filter(day > DAY), log.filter(day=day)
    frames = [past, today.filter(is_early), today.filter(~is_early), today]
    if summed:
        frames = [each.group_by("item", "at").agg(pl.sum("y")) for each in frames]
    past, early, late, today = frames
    model = neb.fit(past, "y", **DAILY)
    assert waiting(model) == waiting(model.update(today)) == 0
    with pytest.warns(UserWarning, match="clearly fewer.*until="):
        halfway = reloaded(model.update(early))
    assert_same_units(halfway, model)
    assert_same_units(halfway.update(late), model.update(today))
    assert waiting(model.update(early, until=on(day + 1))) == 0


def test_a_fall_in_a_table_with_a_row_for_every_unit_is_real():
    fallen = TABLE.filter(DAY < 57).with_columns(y=pl.when(day=56).then(0).otherwise("y"))
    assert waiting(neb.fit(fallen, "y", **DAILY)) == 0


@pytest.mark.parametrize("late", ["raise", "skip"])
@pytest.mark.parametrize("shares", [(0.6, 0.4), (0.3, 0.7), (0.2, 0.2, 0.6)])
def test_different_files_for_one_date_are_all_counted(shares, late):
    log = till_receipts(items=3, rate=60).with_columns(AS_DATES)
    model = start = neb.fit(log.filter(DAY < 56), "y", **DAILY)
    day = log.filter(day=56)
    file = np.random.default_rng(0).choice(len(shares), day.height, p=shares)
    for number in range(len(shares)):
        model = model.update(day.filter(file == number), until=on(56), late=late)
    with pytest.raises(ValueError, match="count twice"):
        model.update(day.filter(file == 0), until=on(56))
    assert_same_units(model.update(day.clear(), until=on(57)), start.update(day))


@pytest.mark.parametrize(("items", "rate"), [(3, 200), (300, 1)])
def test_a_dates_whole_file_may_follow_its_morning(items, rate):
    log = till_receipts(items=items, rate=rate)
    morning = log.filter(pl.col("at").dt.hour() < 14, day=56).with_columns(AS_DATES)
    log = log.with_columns(AS_DATES)
    start = neb.fit(log.filter(DAY < 56), "y", **DAILY)
    model = start.update(morning, until=on(56))
    with pytest.raises(ValueError, match="wait in it already"):
        model.update(log.filter(day=56))
    assert_same_units(
        model.update(log.filter(day=56), late="skip"), start.update(log.filter(day=56))
    )


@pytest.mark.parametrize(
    "until", [on(56).date(), on(56), datetime(2026, 3, 1, 15, tzinfo=timezone.utc)], ids=str
)
def test_until_is_on_the_logs_own_clock(until):
    log = LOG.with_columns(pl.col("at").dt.replace_time_zone("Asia/Tokyo"))
    assert waiting(neb.fit(log, "y", **DAILY, until=until)) == LOG.filter(DAY >= 56).height


@pytest.mark.parametrize(
    ("options", "until", "error", "message"),
    [
        (DAILY, 5, TypeError, "until must be a date or datetime"),
        (DAILY, "2026-02-01", TypeError, "until must be a date or datetime"),
        (DAILY, on(9).replace(tzinfo=timezone.utc), TypeError, "until has a time zone"),
        (DAILY, on(0), ValueError, "nothing to fit"),
        ({"unit": "item", "time": "day", "every": 1}, np.nan, ValueError, "finite"),
        ({"unit": "item"}, on(9), ValueError, "until needs time"),
    ],
)
def test_a_wrong_until_says_what_to_write(options, until, error, message):
    with pytest.raises(error, match=message):
        neb.fit(LOG, "y", **options, until=until)


def test_late_rows_that_are_no_repeat_are_not_dropped_in_silence(daily):
    forgotten = LOG.filter(day=54)[:10]
    with pytest.raises(ValueError, match=r"may lose them.*until=.*settled"):
        daily.update(forgotten)
    with pytest.warns(UserWarning, match="most of the frame"):
        assert_same_units(daily.update(forgotten, late="skip"), daily)


@pytest.mark.parametrize("kind", KINDS)
def test_a_waiting_row_gets_its_units_rate_from_before(kind):
    rows, options = KINDS[kind]
    past = rows.filter(DAY < 56)
    frame = joined(past, one_row(70).with_columns(y=500), one_row(-9000).with_columns(y=500))
    with pytest.warns(UserWarning, match="far (ahead|before)"):
        found = frame.select(neb.shrink("y", **options))["y"]
    with pytest.warns(UserWarning, match="far (ahead|before)"):
        scored = neb.fit(frame, "y", **options).transform(frame)["y_shrunk"]
    assert_allclose(found[:-2], past.select(neb.shrink("y", **options))["y"], rtol=1e-6)
    forecast = neb.fit(past, "y", **options).predict(one_row(70))["y_predicted"].struct["rate"]
    assert found[-2] == pytest.approx(forecast.item(), rel=0.02)
    assert found[-1] == pytest.approx(4.5, rel=0.3)
    assert_allclose(scored, found, rtol=1e-6)


def test_under_over_each_group_has_its_own_end():
    clean = TABLE.filter((DAY < 40) | (pl.col("kind") == 1))
    rate = neb.shrink("y", **KEYS).over("kind")
    with pytest.warns(UserWarning, match="far ahead"):
        found = joined(clean, one_row(60).with_columns(y=500)).select(rate)["y"]
    assert_allclose(found[:-1], clean.select(rate)["y"], rtol=1e-6)
    assert found[-1] < 10


@pytest.mark.parametrize("kind", KINDS)
def test_compare_does_not_score_on_a_stray_row(kind):
    rows, options = KINDS[kind]
    rows = rows.filter(DAY < 15, pl.col("item") < 10)
    with pytest.warns(UserWarning, match="far ahead"):
        found = neb.compare(joined(rows, one_row(500)), "y", {"timed": options})
    assert_frame_equal(found, neb.compare(rows, "y", {"timed": options}))


def test_a_model_that_remembers_no_units_keeps_no_waiting_ones():
    model = reloaded(neb.fit(LOG.filter(DAY < 58), "y", **WEEKLY, remember=False))
    assert waiting(model) == LOG.filter(DAY.is_between(56, 57)).height
    assert sorted(model._contents.waiting.columns) == ["group", "withheld"]
