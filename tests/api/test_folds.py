"""`folds`, beside the same thing done by hiding counts."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from polars_neb._pipeline.folds import assign_folds
from tests.helpers import BORROWING, shops

FRAME = shops()


@pytest.mark.parametrize("name", [name for name in BORROWING if "time" not in name])
def test_a_row_is_predicted_from_the_other_folds(name):
    options, fold = (
        BORROWING[name] | {"exposure": "days"},
        assign_folds(np.zeros(FRAME.height, int), 4),
    )
    found = FRAME.select(neb.predict("y", folds=4, **options)).unnest("y")
    for number in (0, 3):
        model = neb.fit(FRAME.filter(fold != number), "y", **options)
        expected = model.predict(FRAME.filter(fold == number))["y_predicted"].struct.unnest()
        for field in ("rate", "at_most"):
            assert (
                found.filter(fold == number)[field] - expected[field]
            ).abs().mean() < 0.06 * expected[field].mean()


@pytest.mark.parametrize("name", ["keys", "covariates", "pool", "all"])
def test_a_rows_own_count_does_not_move_its_rate(name):
    rows = FRAME[:200]
    changed = rows.with_columns(rows["y"].clone().scatter(7, 500))
    before, after = (
        each.select(neb.predict("y", folds=3, **BORROWING[name]))["y"].struct["rate"]
        for each in (rows, changed)
    )
    assert after[7] == pytest.approx(before[7], rel=1e-9)
    assert after[6] != pytest.approx(before[6], rel=0.01)


@pytest.mark.parametrize("folds", [pl.col("shop") % 3, "kind", "shop"])
def test_rows_with_one_value_of_the_column_do_not_see_each_other(folds):
    rows = FRAME[:240].with_columns(kind=pl.col("kind").replace("1", None))
    changed = rows.with_columns(rows["y"].clone().scatter(7, 500))
    before, after = (
        each.select(neb.predict("y", unit="g", folds=folds))["y"].struct["rate"]
        for each in (rows, changed)
    )
    assert_allclose(after[6:9], before[6:9], rtol=1e-9)
    assert after.mean() > 1.1 * before.mean()


def test_a_columns_values_are_the_folds_in_any_order_of_rows():
    options = {"unit": "g", "exposure": "days"}
    found = FRAME.reverse().select(neb.predict("y", folds="kind", **options)).reverse()
    is_held = FRAME["kind"] == "2"
    expected = neb.fit(FRAME.filter(~is_held), "y", **options).predict(FRAME.filter(is_held))
    assert_allclose(
        found["y"].filter(is_held).struct["rate"], expected["y_predicted"].struct["rate"], rtol=1e-6
    )


def test_folds_are_even_in_a_table_that_repeats_itself():
    fold = assign_folds(np.zeros(1000, int), 5)
    assert_allclose(np.bincount(fold), 200)
    assert np.bincount(fold[::5]).min() > 20


@pytest.mark.parametrize("folds", [3, "week"])
def test_by_and_over_agree(folds):
    by, over = neb.predict("y", by="kind", folds=folds), neb.predict("y", folds=folds).over("kind")
    assert_frame_equal(FRAME.select(by), FRAME.select(over))


@pytest.mark.parametrize("options", [{"folds": 1}, {"folds": 5, "unit": "u", "time": "t"}])
def test_mistakes(options):
    with pytest.raises(ValueError, match="folds"):
        neb.predict("y", **options)


def test_more_folds_than_rows_leave_out_one_row_at_a_time():
    rows = FRAME[:6]
    assert_frame_equal(*(rows.select(neb.predict("y", folds=folds)) for folds in (6, 2**70)))
    alone = rows[:1].select(neb.predict("y", folds=5, prior=neb.Prior(mean=2.0)))
    assert alone["y"].to_list() == [None]


def test_a_weighted_rows_repeats_are_spread_over_all_folds():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(200), 30)
    pupils = pl.DataFrame({"school": school, "y": rng.binomial(1, rng.beta(4, 4, 200)[school])})
    tally = pupils.group_by("school", "y").len().sort("school", "y")
    options = {"family": "binomial", "trials": 1, "unit": "school", "folds": 5}

    def brier_score(frame, weight, **more):
        rate = frame.select(neb.predict("y", **options, **more))["y"].struct["rate"]
        return np.average((rate - frame["y"]) ** 2, weights=weight)

    weighted = brier_score(tally, tally["len"], weights="len")
    assert weighted == pytest.approx(brier_score(pupils, None), rel=0.015)


def test_by_default_a_units_rates_do_not_rank_its_counts():
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({"u": np.arange(4000) % 10, "y": rng.poisson(2, 4000)})
    rows = rows.with_columns(pl.col("y") * (1 + pl.col("u") % 2))
    rate = neb.predict("y", unit="u").struct["rate"]
    by_unit = rows.with_columns(rate=rate).group_by("u").agg(pl.corr("rate", "y"))
    assert by_unit["rate"].min() > -0.3  # with only the row left out, it is -1
    assert_frame_equal(rows.select(neb.predict("y")), rows.select(neb.predict("y", folds=5)))


def test_rows_with_no_count_are_predicted_from_all_the_others():
    past, new = FRAME.filter(pl.col("week") < 4), FRAME.filter(week=4).with_columns(y=None)
    options = {"unit": "shop", "exposure": "days"}
    found = pl.concat([past, new]).select(neb.predict("y", **options))["y"].tail(new.height)
    expected = neb.fit(past, "y", **options).predict(new)["y_predicted"]
    assert_allclose(found.struct["rate"], expected.struct["rate"], rtol=1e-4)


def test_a_number_of_folds_has_the_limit_of_a_column():
    rows = FRAME[:60]
    assert_frame_equal(*(rows.select(neb.predict("y", folds=folds)) for folds in (50, 10**9)))


def test_folds_may_be_a_struct():
    rows = FRAME[:90].with_columns(one=pl.format("{} {}", "kind", "week"))
    found = rows.select(neb.predict("y", folds=pl.struct("kind", "week")))
    assert_frame_equal(found, rows.select(neb.predict("y", folds="one")))
