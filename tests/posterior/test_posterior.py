import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_series_equal
from scipy import stats

import polars_neb as neb
from polars_neb._posterior import intervals
from tests.helpers import FAMILIES, NAMED, stores


def beliefs(frame, **options):
    return frame.select(neb.posterior("y", **options)).unnest("y")


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial", "geometric"])
def test_a_large_conjugate_sample_gives_the_textbook_posterior(name):
    y, r = np.arange(13 if name == "binomial" else 400), FAMILIES[name].get("size", 1)
    marginal, exact = {
        "poisson": (stats.nbinom(3, 1 / 3), stats.gamma(3 + y, scale=2 / 3)),
        "binomial": (stats.betabinom(12, 3, 7), stats.beta(3 + y, 19 - y)),
    }.get(name, (stats.betanbinom(r, 7, 3), stats.betaprime(3 + y, 7 + r, scale=r)))
    frame = pl.DataFrame({"y": y, "n": np.round(1e7 * marginal.pmf(y))})
    result = beliefs(frame, level=0.8, weights="n", **FAMILIES[name])
    expected = np.column_stack([exact.mean(), exact.std(), *exact.interval(0.8)])
    assert_allclose(result.to_numpy()[:10], expected[:10], rtol=0.01)


@pytest.mark.parametrize(("groups", "n"), [(100, 100), (5, 2000)])
@pytest.mark.parametrize(
    "prior", [stats.gamma(2, scale=2), stats.lognorm(0.8, scale=3), stats.uniform(1, 9)]
)
@pytest.mark.parametrize("spread", [0, 0.8])
def test_intervals_cover(prior, spread, groups, n):
    rng = np.random.default_rng(0)
    truth, years = prior.rvs(groups * n, random_state=rng), rng.lognormal(0, spread, groups * n)
    frame = pl.DataFrame(
        {"y": rng.poisson(truth * years), "e": years, "g": np.arange(groups * n) % groups}
    )
    lower, upper = beliefs(frame, exposure="e", by="g").select("lower", "upper").to_numpy().T
    assert 0.87 <= ((lower <= truth) & (truth <= upper)).mean() <= 0.93


@pytest.mark.parametrize("target", ["mean", "natural"])
@pytest.mark.parametrize("name", NAMED)
def test_mean_is_the_default_estimate_and_lies_in_the_interval(name, target):
    frame, options = stores().with_columns(pl.col("y") % 13), FAMILIES[name] | {"target": target}
    result = frame.select(pl.col("y").neb.posterior(**options).over("g")).unnest("y")
    mixture = frame.select(mean=neb.shrink("y", by="g", **options))
    assert_series_equal(result["mean"], mixture["mean"])
    # An interval is stretched to hold its mean, which here it must do with room to spare.
    room = pl.min_horizontal(pl.col("mean") - pl.col("lower"), pl.col("upper") - pl.col("mean"))
    finite = result.filter(pl.col("sd").is_finite())  # odds with no failure have no mean
    assert finite.select((room / (pl.col("upper") - pl.col("lower"))).min()).item() > 0.02
    assert (result["sd"] > 0).all()


@pytest.mark.parametrize("y", [[0] * 30, [7], [2**53, 2**53 - 10**8], [0, 1, 10**12]])
@pytest.mark.parametrize(
    "options", [{}, {"family": "binomial", "trials": 2**53}, {"family": "geometric"}]
)
def test_degenerate_groups_still_have_a_width(y, options):
    result = beliefs(pl.DataFrame({"y": y}), **options)
    assert np.isfinite(result.to_numpy()).all()
    assert (result["upper"] > result["lower"]).all()


def test_interpolated_intervals_match_exact_ones(monkeypatch):
    rng = np.random.default_rng(0)
    years = np.append(0, rng.lognormal(0, 1.5, 5000))
    frame = pl.DataFrame({"y": rng.poisson(years * rng.uniform(1, 15, 5001)), "e": years})
    interpolated = beliefs(frame, exposure="e")
    monkeypatch.setattr(intervals, "_MOST_EXACT", 10**6)
    exact = beliefs(frame, exposure="e")
    assert (
        0
        < np.abs((interpolated.to_numpy() - exact.to_numpy()).T / exact["sd"].to_numpy()).max()
        < 0.01
    )


def test_a_correction_stretches_the_sd_as_it_does_the_mean(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(
        {"y": rng.poisson(rng.uniform(0.5, 15, 20_000)), "g": np.arange(20_000) % 200}
    )
    corrected = beliefs(frame, by="g")
    monkeypatch.setattr("polars_neb._methods.neb._LEAST_UNITS", np.inf)
    plain = beliefs(frame, by="g")
    stretch = corrected["mean"] / plain["mean"]
    assert (stretch - 1).abs().max() > 0.02
    assert_allclose(corrected["sd"] / plain["sd"], stretch, rtol=1e-6)
