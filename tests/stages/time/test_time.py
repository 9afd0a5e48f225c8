import io
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from polars_neb._core import inclusion
from tests.helpers import BORROWING, covers, loss_of, weeks

FRAME, WEEK = weeks(together=0.15), pl.col("week")
OPTIONS = {"exposure": "days", "unit": "shop", "time": "week"}
each_kind = pytest.mark.parametrize("more", [{}, BORROWING["all"]], ids=["alone", "all"])


def estimates(frame, **more):
    return frame.select(neb.shrink("y", **OPTIONS | more))["y"].to_numpy()


@each_kind
def test_it_beats_no_time_and_any_fading_average_and_its_intervals_cover(more):
    ours = loss_of(FRAME, **OPTIONS | more)
    assert ours < 0.4 * loss_of(FRAME, **OPTIONS | more | {"time": None})
    for half_life in (0.3, 0.6, 1, 2):
        y, days = (pl.col(x).ewm_mean(half_life=half_life).over("shop") for x in ("y", "days"))
        assert ours < 0.92 * FRAME.select((y / days - pl.col("truth")).pow(2).mean()).item()
    assert 0.86 < covers(FRAME, **OPTIONS | more).mean() < 0.95


@pytest.mark.parametrize(
    "clock",
    [
        WEEK * 604_800.0 + 1e9,
        date(2026, 1, 5) + pl.duration(weeks=WEEK),
        (datetime(2026, 1, 5) + pl.duration(minutes=WEEK)).dt.replace_time_zone("Asia/Tokyo"),
        pl.duration(seconds=WEEK),
    ],
    ids=["seconds", "Date", "Datetime", "Duration"],
)
def test_any_clock_and_any_order_give_the_same(clock):
    order = np.random.default_rng(0).permutation(FRAME.height)
    assert_allclose(estimates(FRAME[order], time=clock), estimates(FRAME)[order], rtol=1e-4)


def test_rows_at_one_time_are_one_observation():
    halves = [
        FRAME.with_columns(y=part, days=pl.col("days") / 2)
        for part in (pl.col("y") // 3, pl.col("y") - pl.col("y") // 3)
    ]
    assert_allclose(estimates(pl.concat(halves)), np.tile(estimates(FRAME), 2), rtol=0.01)


def test_units_with_times_of_their_own():
    jittered = FRAME.with_columns(week=WEEK + pl.col("shop") * 1e-6)
    assert loss_of(jittered, **OPTIONS) < 1.1 * loss_of(FRAME, **OPTIONS)


def test_a_null_time_is_left_out():
    frame = pl.concat([FRAME[:1].with_columns(week=None, y=999), FRAME], how="vertical_relaxed")
    assert_allclose(estimates(frame), np.append(np.nan, estimates(FRAME)))


@each_kind
def test_the_summary_does_not_depend_on_row_order(more):
    models = (neb.fit(each, "y", **OPTIONS | more) for each in (FRAME, FRAME.reverse()))
    assert_frame_equal(*(each.summary for each in models), rel_tol=1e-4)


@each_kind
def test_no_row_sees_its_units_future(more):
    later = pl.when(WEEK > 7, pl.col("shop") < 2).then(pl.col("y") * 4).otherwise("y")
    changed, model = FRAME.with_columns(y=later), neb.fit(FRAME, "y", **OPTIONS | more)
    assert_allclose(estimates(changed, **more)[:8], estimates(FRAME, **more)[:8], rtol=0.05)
    assert_allclose(*(model.transform(each)["y_shrunk"][:8] for each in (changed, FRAME)))


@each_kind
def test_a_saved_model_goes_on_from_where_each_unit_stood(more):
    neb.fit(FRAME.filter(WEEK < 13), "y", **OPTIONS | more).save(file := io.BytesIO())
    model = neb.load(io.BytesIO(file.getvalue()))
    whole = model.transform(FRAME)
    # Some units bring their whole history, and the others only what is new.
    wanted = (WEEK >= 13) | (pl.col("shop") % 7 == 0)
    found = model.transform(FRAME.filter(wanted))["y_shrunk"]
    assert_allclose(found, whole.filter(wanted)["y_shrunk"], rtol=0.03)
    alone = model.transform(FRAME.filter(WEEK >= 13, shop=3))["y_shrunk"]
    assert_allclose(alone, found.filter(FRAME.filter(wanted)["shop"] == 3))


def test_a_longer_gap_forgets_more():
    model = neb.fit(weeks(), "y", **OPTIONS)
    seen = pl.DataFrame(
        {"shop": [-1, -1, -2, -2], "week": [0, 1, 0, 9], "y": [20, 3] * 2, "days": 1}
    )
    _, soon, _, late = model.transform(seen)["y_shrunk"]
    assert soon > 1.3 * late


@pytest.mark.parametrize("two_kinds", [False, True])
def test_rates_that_stand_still_get_what_no_time_gives(two_kinds):
    frame = weeks(600, drift=0)
    if two_kinds:
        rate = np.where(frame["shop"] % 4, 0.05, 2) * frame["days"].to_numpy()
        frame = frame.with_columns(y=np.random.default_rng(1).poisson(rate))
    gap = np.abs(estimates(frame)[15::16] / estimates(frame, time=None)[15::16] - 1)
    assert np.quantile(gap, 0.99) < 0.02
    assert gap.max() < 0.05  # a last count that is far out may be the start of a break
    assert neb.fit(frame, "y", **OPTIONS).summary["half_life"].item() is None


@pytest.mark.parametrize("memory", [0.6, 0.85])
def test_the_half_life_is_the_true_one_in_the_columns_units(memory):
    frame, truth = weeks(800, 24, memory=memory), np.log(0.5) / np.log(memory)
    assert neb.fit(frame, "y", **OPTIONS).summary["half_life"].item() == pytest.approx(truth, 0.3)
    dated = frame.with_columns(week=date(2026, 1, 5) + pl.duration(weeks=WEEK))
    model = neb.fit(dated, "y", **OPTIONS)
    assert model.summary["half_life"].item() / timedelta(weeks=1) == pytest.approx(truth, 0.3)
    assert model.units["last_time"].unique().to_list() == [dated["week"].max()]


@pytest.mark.parametrize(
    "sharing", [{"covariates": "kind"}, {"by": "kind", "pool": True}], ids=list
)
def test_drift_that_units_share_is_followed_together(sharing):
    frame = weeks(drift=0, together=0.3)
    assert loss_of(frame, **OPTIONS, **sharing) < 0.5 * loss_of(frame, **OPTIONS)


def test_good_and_bad_days_are_not_taken_for_drift(monkeypatch):
    monkeypatch.setattr(inclusion, "DRIFT", -np.inf)  # as when its test fires by chance
    frame, rng = weeks(length=6, drift=0), np.random.default_rng(0)
    frame = frame.with_columns(days=10 * pl.col("days"))
    good_or_bad = rng.lognormal(-0.245, 0.7, frame.height)
    frame = frame.with_columns(y=rng.poisson(frame["truth"] * frame["days"] * good_or_bad))
    raw = frame.select((pl.col("y") / pl.col("days") - pl.col("truth")).pow(2).mean()).item()
    assert loss_of(frame, **OPTIONS) < 0.35 * raw


def test_mistakes_say_what_to_write():
    with pytest.raises(ValueError, match="time needs unit="):
        neb.shrink("y", time="week")
    with pytest.raises(TypeError, match=r"str\.to_datetime"):
        estimates(FRAME.cast({"week": pl.String}))
    dated = FRAME.cast({"week": pl.Int32}).cast({"week": pl.Date})
    for fitted, scored in ((FRAME, dated), (dated, FRAME)):
        with pytest.raises(TypeError, match=r"time 'week' has dtype .* fitted on a"):
            neb.fit(fitted, "y", **OPTIONS).transform(scored)


def test_compare_holds_out_the_last_periods():
    candidates = {"now": {"unit": "shop", "time": "week"}, "ever": {"unit": "shop"}, "plain": {}}
    scores = neb.compare(FRAME, "y", candidates, exposure="days")
    assert scores["candidate"][0] == "now"
    # The truth scores about 1. Forecasts from the past cannot, so nothing later has leaked in.
    assert scores["loss"][0] > 1.5


def test_plot_draws_units_over_time():
    figure = neb.fit(FRAME, "y", **OPTIONS).plot(max_groups=2)
    busiest = FRAME.group_by("shop").agg(pl.sum("y")).sort("y")["shop"][-1]
    assert (len(figure.axes), figure.axes[0].get_title()) == (2, f"shop={busiest}")
    assert_allclose(figure.axes[0].lines[1].get_ydata(), estimates(FRAME)[FRAME["shop"] == busiest])


@pytest.mark.parametrize("target", ["mean", "natural"])
def test_without_drift_scaled_loss_ends_where_the_units_totals_do(target):
    rng, row = np.random.default_rng(0), np.arange(3000)
    wins = rng.binomial(8, rng.beta(3, 0.4, 300)[row // 10])  # many never lose
    frame = pl.DataFrame({"u": row // 10, "day": row % 10, "y": wins})
    options = {"family": "binomial", "trials": 8, "loss": "scaled", "target": target, "unit": "u"}
    both = frame.select(
        "day", timed=neb.shrink("y", time="day", **options), whole=neb.shrink("y", **options)
    ).filter(day=9)
    assert np.allclose(both["timed"], both["whole"], rtol=0.1)


@pytest.mark.parametrize(("chance", "minutes"), [(0.5, 15), (0.2, 30), (0.01, 60)])
def test_shared_periods_of_a_click_log_hold_a_few_clicks_but_no_more_than_an_hour(chance, minutes):
    rng = np.random.default_rng(0)
    when = pl.Series(rng.integers(4 * 86_400 * 10**6, size=4000)).cast(pl.Datetime)
    log = pl.DataFrame({"u": np.arange(4000) % 20, "t": when, "y": rng.binomial(1, chance, 4000)})
    model = neb.fit(log, "y", "binomial", trials=1, unit="u", time="t")
    assert model._contents.fitted.time.of(0).layers[0].width == minutes * 60 * 10**6
