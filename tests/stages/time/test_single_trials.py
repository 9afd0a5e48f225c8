"""With one trial a row, a row's estimate and interval are those of the rate of rows like it."""

import numpy as np
import polars as pl
import pytest

import polars_neb as neb

TRIAL = {"family": "binomial", "trials": 1}
POOLED = TRIAL | {"by": "g", "pool": True}


def log(chances, rows):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(len(chances)), rows)
    y = rng.binomial(1, np.asarray(chances)[group])
    return pl.DataFrame({"g": group, "y": y, "x": rng.random(len(y))})


def test_pure_noise_leaves_no_gap_between_ones_and_zeros():
    frame = log([0.27] * 4000, 5).with_columns(rate=neb.shrink("y", **POOLED))
    assert np.ptp(frame.group_by("y").mean()["rate"].to_numpy()) < 0.008


@pytest.mark.parametrize("covariates", [None, "x"])
def test_a_large_groups_rows_get_its_rate(covariates):
    frame = log([0.144, 0.05, 0.3, 0.2, 0.1], 2000)
    belief = frame.select("g", neb.posterior("y", **POOLED, covariates=covariates)).unnest("y")
    ends = belief.filter(g=0).select("lower", "upper").to_numpy()
    assert 0.11 < ends.min() < 0.14 < ends.max() < 0.18


@pytest.mark.parametrize(("groups", "rows", "chance"), [(20, 300, 0.2), (30, 500, 0.3)])
def test_a_group_with_no_event_is_known_as_finely_as_its_data_allow(groups, rows, chance):
    frame = log([0] + [chance] * (groups - 1), rows)
    belief = frame.select(neb.posterior("y", **POOLED))["y"][0]
    assert belief["lower"] < 0.3 / rows < belief["upper"] < 3.5 / rows


@pytest.mark.parametrize("method", ["auto", "mixture"])
def test_a_level_with_no_events_leaves_the_others_at_their_own_rates(method):
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=3000)
    frame = pl.DataFrame({"kind": kind.astype(str), "y": rng.binomial(2, 0.3 * kind)})
    rate = neb.shrink("y", "binomial", trials=2, covariates="kind", method=method)
    means = frame.with_columns(rate=rate).group_by("kind").mean()
    assert np.allclose(means["rate"], means["y"] / 2, atol=0.01)
