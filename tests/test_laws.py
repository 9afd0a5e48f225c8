import numpy as np
import polars as pl
import pytest

import polars_neb as neb
from benchmarks._laws import CHOICES, OPTIONS, WORLDS, broken, simulate
from tests.helpers import loss_of

QUICK = [(), ("covariates",), ("pool", "covariates"), ("unit",), ("unit", "time"), CHOICES[-1]]


@pytest.mark.parametrize("name", ["visits", "crates of ten", "threads of replies", "conversions"])
def test_the_laws_hold(name):
    assert list(broken(np.random.default_rng(0), WORLDS[name], 1600, QUICK)) == []


@pytest.mark.parametrize("chosen", QUICK, ids=" + ".join)
def test_one_event_in_one_trial_is_taken_for_luck(chosen):
    frame = simulate(np.random.default_rng(0), WORLDS["rare defects"], 1600, 1 + ("unit" in chosen))
    frame = pl.concat([frame[:1].with_columns(shop=-1, y=1, s=1), frame], how="vertical_relaxed")
    options = {key: value for name in chosen for key, value in OPTIONS[name].items()}
    lucky = frame.select(neb.shrink("y", "binomial", trials="s", **options))[0, 0]
    assert lucky < 10 * frame["truth"].mean()


def test_orders_of_twelve_or_nothing_beat_the_raw_means():
    rng, shop = np.random.default_rng(0), np.repeat(np.arange(800), 36)
    truth = 12 * rng.beta(2, 6, 800)[shop]
    frame = pl.DataFrame({"shop": shop, "truth": truth, "y": 12 * rng.binomial(1, truth / 12)})
    raw = frame.select((pl.mean("y").over("shop") - pl.col("truth")).pow(2).mean()).item()
    assert loss_of(frame, unit="shop") < 0.9 * raw


def test_slopes_that_differ_between_large_pooled_groups():
    rng = np.random.default_rng(0)
    group, x = rng.integers(12, size=4000), rng.normal(size=4000)
    truth = np.exp(1 + rng.normal(0, 0.4, 12)[group] * x) * rng.gamma(25, 0.04, 4000)
    frame = pl.DataFrame({"g": group, "x": x, "truth": truth, "y": rng.poisson(truth)})
    pooled, apart = (loss_of(frame, by="g", covariates="x", pool=pool) for pool in (True, False))
    assert pooled < 1.05 * apart


def test_a_row_with_no_exposure_gets_what_its_neighbours_tend_to():
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 6000))
    truth = np.exp(1 + 7 * (x - 0.5) * (z - 0.5))
    frame = pl.DataFrame({"x": x, "z": z, "s": 1, "y": rng.poisson(truth)})
    model = neb.fit(frame, "y", exposure="s", covariates=["x", "z"])
    corners = pl.DataFrame({"x": 0.95, "z": [0.95, 0.05], "s": 0, "y": 0})
    assert model.transform(corners)["y_shrunk"].to_list() == pytest.approx([11.2, 0.66], rel=0.2)
