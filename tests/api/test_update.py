"""`Model.update`, beside a new fit and beside scoring the same rows."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import orders, reloaded, weeks

WEEK = pl.col("week")
# Some shops, and one whole group, arrive after the fit.
FRAME = weeks(150, together=0.15).filter(
    (WEEK >= 13) | ((pl.col("shop") % 10 > 0) & (pl.col("g") != 4))
)
PAST, NEXT = FRAME.filter(WEEK < 12), FRAME.filter(week=15)
TIMED = {"exposure": "days", "unit": "shop", "time": "week"}
OPTIONS = {
    "time": TIMED,
    "apart": TIMED | {"by": "g"},
    "pooled": TIMED | {"by": "g", "pool": True, "covariates": ["age", "kind"]},
    "keys": TIMED | {"unit": ["kind", "shop"]},
    "prior": TIMED | {"prior": neb.Prior(mean=pl.col("age") / 20 + 1)},
    "no time": {"exposure": "days", "unit": "shop"},
    "no time, pooled": {
        "exposure": "days",
        "unit": "shop",
        "by": "g",
        "pool": True,
        "covariates": "age",
    },
}


def rates(model, rows=NEXT):
    return model.predict(rows)["y_predicted"].struct["rate"]


@pytest.mark.parametrize("name", OPTIONS)
def test_days_at_once_or_in_turn_give_one_model_about_as_good_as_a_new_fit(name):
    model = neb.fit(PAST, "y", **OPTIONS[name])
    before, in_turn = rates(model), model
    for week in (12, 13, 14):
        in_turn = reloaded(in_turn.update(FRAME.filter(week=week)))
    at_once = model.update(FRAME.filter(WEEK.is_between(12, 14)).reverse().lazy())
    assert_allclose(rates(at_once), rates(in_turn), rtol=1e-6)
    assert_frame_equal(at_once.units, in_turn.units, rel_tol=1e-5)
    assert_allclose(rates(model), before, rtol=0)

    refit = neb.fit(FRAME.filter(WEEK < 15), "y", **OPTIONS[name])
    totals = [
        name
        for name in refit.units.columns
        if name in ("shop", "rows", "events", "size", "last_time")
    ]
    assert_frame_equal(at_once.units[totals], refit.units[totals])
    # A new fit also learns the drift afresh, so it differs by more than rounding.
    assert (at_once.units["rate"] / refit.units["rate"]).log().abs().median() < 0.1
    ours, theirs = ((rates(each) / NEXT["truth"]).log().pow(2).mean() for each in (at_once, refit))
    assert ours < 1.15 * theirs


@pytest.mark.parametrize("together", [0, 0.1])
def test_a_slump_after_the_fit_is_followed_even_by_a_new_shop(together):
    frame = weeks(drift=0, together=together)
    slump = frame.filter(WEEK >= 12).with_columns(y=pl.col("truth") * pl.col("days") / 2)
    slump = slump.with_columns(y=np.random.default_rng(0).poisson(slump["y"]))
    model = neb.fit(frame.filter(WEEK < 12), "y", **TIMED).update(slump.filter(WEEK < 15))
    future = frame.filter(week=15)
    for rows in (future, future.with_columns(shop=-1)):
        assert rates(model, rows).sum() == pytest.approx(future["truth"].sum() / 2, rel=0.15)


def test_a_log_gives_zeros_to_units_with_no_row():
    table, log = orders()
    options = {"unit": "item", "time": "at", "every": "1d", "covariates": "kind"}
    model = neb.fit(log.filter(pl.col("day") < 30), "y", **options)
    new, known = log.filter(pl.col("day") >= 30), model.units["item"].implode()
    later = table.filter(pl.col("day") >= 30, pl.col("item").is_in(known))
    from_table = model.update(later, until=datetime(2026, 2, 14))
    in_turn = model.update(new.filter(pl.col("day") < 33)).update(new.filter(pl.col("day") >= 33))
    assert_frame_equal(in_turn.units, model.update(new).units, rel_tol=1e-6)
    assert_frame_equal(
        in_turn.units.filter(pl.col("item").is_in(known)), from_table.units, rel_tol=1e-3
    )
    with pytest.raises(ValueError, match="at or before"):
        in_turn.update(new.filter(day=39))


def test_a_job_run_twice_counts_nothing_twice():
    day = FRAME.filter(week=12)
    model = neb.fit(PAST, "y", **TIMED).update(day)
    with pytest.raises(ValueError, match=rf"{day.height} row.*shop=\d+.*late=\"skip\""):
        model.update(day)
    for same in (model.update(day, late="skip"), model.update(day.clear())):
        assert_frame_equal(same.units, model.units)
    both = model.update(FRAME.filter(WEEK.is_in([12, 13])), late="skip")
    assert_frame_equal(both.units, model.update(FRAME.filter(week=13)).units)


def test_keys_of_another_dtype_are_the_same_units():
    model = neb.fit(
        PAST.cast({"shop": pl.UInt8, "kind": pl.Enum(["0", "1", "2"])}), "y", by="kind", **TIMED
    )
    new = FRAME.filter(week=12)
    more = pl.concat(
        [new, new[:1].with_columns(shop=1000, kind=pl.lit("9"))], how="vertical_relaxed"
    )
    units = model.update(more).units
    assert units["rows"].to_list() == [13] * model.units.height + [1]
    assert units.select("kind", "shop").row(-1) == ("9", 1000)


@pytest.mark.parametrize(
    ("options", "message"), [({}, "unit="), ({"unit": "shop", "remember": False}, "remember=True")]
)
def test_a_model_without_units_says_what_to_do(options, message):
    with pytest.raises(ValueError, match=message):
        neb.fit(PAST, "y", **options).update(NEXT)


def test_a_part_of_a_units_history_is_refused():
    model = neb.fit(PAST, "y", **TIMED)
    many_rows_a_week = pl.concat([FRAME.filter(week=11)] * 12)
    for door in (model.transform, model.posterior):
        for part in (FRAME.filter(WEEK >= 11), many_rows_a_week):
            with pytest.raises(ValueError, match=r"part of the fitted history.*model\.update"):
                door(part)
        door(FRAME)
        door(FRAME.filter(WEEK >= 12))


def test_a_sample_of_a_fitted_log_is_not_read_as_quieter_days():
    log = orders(level=1)[1]
    model = neb.fit(log, "y", unit="item", time="at", every="1d")
    with pytest.raises(ValueError, match="part of the fitted history"):
        model.transform(log.gather_every(2))


@pytest.mark.parametrize("every", [None, 1])
def test_rows_that_were_taken_in_are_not_predicted_from_their_own_future(every):
    today = FRAME.filter(week=12)
    model = neb.fit(PAST, "y", **TIMED, every=every).update(today)
    for door in (
        lambda: model.predict(today),
        lambda: model.predict(today.lazy().drop("y")).collect(),
        lambda: model.predict(FRAME.filter(WEEK <= 12).drop("y")),
        lambda: model.total(today),
        lambda: model.sample(today, 2),
    ):
        with pytest.raises(ValueError, match=r"neb\.predict or neb\.backtest"):
            door()


def test_a_whole_history_is_predicted_from_its_earlier_rows():
    model = neb.fit(PAST, "y", **TIMED)
    found = rates(model, pl.concat([PAST, NEXT]))
    expected = PAST.select(neb.predict("y", **TIMED))["y"].struct["rate"]
    assert_allclose(found, pl.concat([expected, rates(model)]), rtol=1e-4)


@pytest.mark.parametrize("name", ["no time", "no time, pooled"])
def test_without_time_a_frame_that_is_sent_again_is_refused(name):
    first, second = FRAME.filter(week=12), FRAME.filter(week=13)
    model = reloaded(neb.fit(PAST, "y", **OPTIONS[name]).update(first).update(second))
    for frame in (PAST, first.reverse(), second.cast({"shop": pl.Int16})):
        with pytest.raises(ValueError, match="count twice"):
            model.update(frame)
        assert_frame_equal(model.update(frame, late="skip").units, model.units)


def test_quiet_frames_may_be_equal_by_chance():
    quiet = FRAME.filter(week=11).with_columns(y=(pl.int_range(pl.len()) < 2).cast(int), days=1.0)
    model = neb.fit(PAST, "y", **OPTIONS["no time"]).update(quiet).update(quiet)
    assert model.units["events"].sum() == PAST["y"].sum() + 4
