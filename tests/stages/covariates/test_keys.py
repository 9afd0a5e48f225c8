"""Several keys: each is evidence, against simulated stores and items with known rates."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.helpers import loss_of, reloaded

RNG = np.random.default_rng(0)
STORE, ITEM = RNG.integers(25, size=3000), RNG.integers(80, size=3000)
STORES, ITEMS = RNG.normal(0, 0.5, 25), RNG.normal(0, 0.7, 80)
TRUTH = np.exp(STORES[STORE] + ITEMS[ITEM] + RNG.normal(0, 0.2, (25, 80))[STORE, ITEM])
FRAME = pl.DataFrame(
    {
        "store": STORE,
        "item": ITEM,
        "truth": TRUTH,
        "y": RNG.poisson(TRUTH),
        "day": np.arange(3000) % 9,
    }
)
FRAME = FRAME.with_columns(pair=pl.col("store") * 100 + pl.col("item"))
WAYS = {
    "unit": lambda keys: {"unit": keys},
    "time": lambda keys: {"unit": keys, "time": "day"},
    "pool": lambda keys: {"by": keys, "pool": True},
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@each_way
def test_crossed_and_nested_keys_beat_one_joined_key_in_any_order(way):
    joined, crossed = loss_of(FRAME, **way("pair")), loss_of(FRAME, **way(["store", "item"]))
    assert crossed < 0.45 * joined
    assert loss_of(FRAME, **way(["item", "store"])) == pytest.approx(crossed, rel=0.01)
    assert loss_of(FRAME, **way(["pair", "item"])) < 0.85 * joined


@each_way
def test_a_key_that_tells_nothing_costs_nothing(way):
    frame = FRAME.with_columns(idle=pl.col("pair").hash(0) % 7)
    assert loss_of(frame, **way(["idle", "pair"])) < 1.02 * loss_of(frame, **way("pair"))


@each_way
def test_an_unseen_pair_borrows_from_both_keys_of_any_dtype(way):
    model = reloaded(neb.fit(FRAME, "y", **way(["store", "item"])))
    pairs = FRAME.select("store").unique().join(FRAME.select("item").unique(), how="cross")
    new = pairs.join(FRAME, ["store", "item"], "anti").with_columns(day=9)
    found = model.predict(new)["y_predicted"].struct["rate"]
    assert np.corrcoef(found.log(), STORES[new["store"]] + ITEMS[new["item"]])[0, 1] > 0.9
    assert_allclose(
        model.predict(new.cast({"item": pl.Float32}))["y_predicted"].struct["rate"], found
    )
    effects = model.effects.filter(covariate="item")
    assert np.corrcoef(effects["effect"], ITEMS[effects["value"].cast(int)])[0, 1] > 0.9


def test_a_models_tables_are_as_they_are_with_one_key():
    assert "ratio" not in neb.fit(FRAME, "y", unit=["store", "item"]).units.columns
    frame = FRAME.with_columns(n=pl.col("y") + 5 + pl.col("day"))
    for options in ({}, {"family": "binomial", "trials": "n"}):
        model = neb.fit(frame, "y", by=["store", "item"], pool=True, **options)
        joined = frame.join(model.rules, model.rules.columns[:-1], "left", maintain_order="left")
        assert_allclose(joined["y_shrunk"], model.transform(frame)["y_shrunk"])


def test_a_key_may_have_more_levels_than_a_covariate(monkeypatch):
    monkeypatch.setattr("polars_neb._input.sampling.MOST_LEVELS", 50)
    assert loss_of(FRAME, by=["store", "item"], pool=True) < 0.3
    with pytest.raises(ValueError, match="levels"):
        loss_of(FRAME, covariates=pl.col("item").cast(pl.String))


def test_a_keys_new_value_is_like_its_values_and_not_like_their_rows():
    """The few films that most people rate are the best liked."""
    rng = np.random.default_rng(0)
    film = np.repeat(np.arange(420), [400] * 20 + [8] * 400)
    liked = np.where(np.arange(420) < 20, 0.8, rng.beta(8, 12, 420))
    viewer = rng.integers(2000, size=len(film))
    frame = pl.DataFrame({"film": film, "viewer": viewer, "y": rng.binomial(1, liked[film])})
    model = neb.fit(frame, "y", "binomial", trials=1, unit=["film", "viewer"])
    new = model.predict(pl.DataFrame({"film": -1, "viewer": range(200)}))["y_predicted"]
    assert new.struct["rate"].mean() == pytest.approx(liked.mean(), abs=0.05)
