"""Slopes that vary by the keys of `unit`."""

import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.helpers import reloaded

WEEKS = 61


def festivals(stores, items, family="poisson"):
    """Every twelfth week triples the sales of every fifth item. The last week is such a one."""
    rng = np.random.default_rng(0)
    store, item, week = np.indices((stores, items, WEEKS)).reshape(3, -1)
    is_festival, is_festive = week % 12 == 0, item % 5 == 0
    rate = rng.lognormal(2, 0.4, items)[item] * rng.lognormal(0, 0.2, stores)[store]
    rate *= np.where(is_festival & is_festive, 3, 1)
    y = rng.poisson(rate) if family == "poisson" else rng.binomial(200, rate / 200)
    keys = {"store": store, "item": [f"secret {each}" for each in item], "week": week}
    frame = pl.DataFrame(keys | {"festival": is_festival, "festive": is_festive, "y": y})
    frame = frame.with_columns(truth=rate)
    return frame.filter(week < WEEKS - 1), frame.filter(week == WEEKS - 1)


def over_the_truth(model, rows):
    """For the other items, and for the festive ones."""
    expected = model.total(rows.drop("y"), by="festive")["expected"]
    return expected / rows.group_by("festive").agg(pl.sum("truth")).sort("festive")["truth"]


@pytest.mark.parametrize("time", [None, "week"])
@pytest.mark.parametrize(
    ("stores", "items", "options"),
    [
        (1, 60, {"unit": "item"}),
        (3, 20, {"unit": ["store", "item"]}),
        (3, 20, {"unit": ["store", "item"], "family": "binomial", "trials": 200}),
        (4, 15, {"unit": "item", "by": "store", "pool": True}),
        (2, 30, {"unit": "item", "by": "store"}),
    ],
    ids=["one key", "two keys", "binomial", "pool", "by"],
)
def test_a_festival_lifts_its_own_items(stores, items, options, time):
    past, coming = festivals(stores, items, options.get("family", "poisson"))
    options = options | {"covariates": "festival", "time": time}
    model = reloaded(neb.fit(past, "y", **options))
    assert_allclose(over_the_truth(model, coming), 1, atol=0.12)
    ranges = model.predict(coming)["y_predicted"].struct.unnest()
    assert coming["y"].is_between(ranges["lower"], ranges["upper"]).mean() > 0.83
    estimates = past.select(neb.shrink("y", **options))["y"]
    assert_allclose(model.transform(past)["y_shrunk"], estimates, rtol=1e-5)


def test_an_update_and_a_log_keep_the_slopes():
    past, coming = festivals(1, 60)
    options = {"unit": "item", "time": "week", "every": 1, "covariates": pl.col("week") % 12 == 0}
    model = neb.fit(past.filter(pl.col("week") < 47), "y", **options, until=47)
    model = model.update(past.filter(pl.col("week").is_between(47, 48)), until=49)
    assert_allclose(over_the_truth(model, coming), 1, atol=0.12)
    truth = past.filter(week=48).sort("item")["truth"]
    assert (model.units["rate"] / truth).is_between(0.6, 1.5).all()


def test_a_new_item_gets_the_shared_effect_and_a_wider_range():
    model = neb.fit(festivals(1, 60)[0], "y", unit="item", covariates="festival")
    new = pl.DataFrame({"item": "new", "festival": [False, True]})
    ordinary, festive = model.predict(new)["y_predicted"]
    assert festive["rate"] / ordinary["rate"] == pytest.approx(1.4, abs=0.15)
    assert festive["upper"] / festive["rate"] > 1.1 * ordinary["upper"] / ordinary["rate"]


def test_a_model_that_forgets_its_units_has_no_slopes_by_their_names():
    model = neb.fit(festivals(1, 60)[0], "y", unit="item", covariates="festival", remember=False)
    model.save(file := io.BytesIO())
    assert "secret" not in str(pl.read_parquet(file.getvalue()).rows())


def test_drift_is_not_taken_for_a_slope_on_a_covariate_that_changes_slowly():
    rng = np.random.default_rng(0)
    unit, week = np.indices((60, 60)).reshape(2, -1)
    price, drift = rng.normal(0, 0.1, (2, 60, 60)).cumsum(axis=2).reshape(2, -1)
    y = rng.poisson(20 * np.exp(drift - 0.5 * price))
    frame = pl.DataFrame({"unit": unit, "week": week, "price": price, "y": y})
    model = neb.fit(frame, "y", unit="unit", time="week", covariates="price")
    cheap, dear = (
        model.predict(model.future(1).with_columns(price=each))["y_predicted"].struct["rate"]
        for each in (-0.5, 0.5)
    )
    assert (dear / cheap).log().std() < 0.02
