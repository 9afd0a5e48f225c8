"""Binning, and counting in batches."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from polars_neb._input import histograms
from polars_neb._pipeline import streaming
from tests.helpers import shrunk


def large_group(family, scale, n=12_000):
    rng = np.random.default_rng(0)
    size, truth = scale * rng.lognormal(0, 1, n), rng.beta(4, 2, n)
    if family == "poisson":
        return rng.poisson(size * truth), size, {"exposure": size}
    size = np.ceil(size).astype(int)
    return rng.binomial(size, truth), size, {"family": family, "trials": size}


@pytest.mark.parametrize("scale", [3, 300])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_binning_changes_estimates_by_a_sliver_of_their_noise(family, scale, monkeypatch):
    y, size, options = large_group(family, scale)
    binned = shrunk(y, **options)
    monkeypatch.setattr(histograms, "IS_BINNED", "units < 0")
    difference = (binned - shrunk(y, **options)) * np.sqrt(size)
    assert 0 < np.sqrt(np.mean(difference**2)) < 0.01


def test_each_row_of_a_binned_group_uses_its_own_exposure():
    y, size, options = large_group("poisson", 3)
    zeros = shrunk(y, **options)[y == 0][np.argsort(size[y == 0])]
    assert (np.diff(zeros) < 0).all()


@pytest.mark.parametrize("n", [200, 12_000])
@pytest.mark.parametrize("factor", [1 / 365.25, 1e12])
def test_exposure_units_only_rescale(n, factor):
    y, size, _ = large_group("poisson", 30, n)
    assert_allclose(shrunk(y, exposure=size * factor) * factor, shrunk(y, exposure=size), rtol=1e-7)


def test_one_common_rate_gives_nearly_that_rate():
    rng = np.random.default_rng(0)
    size = rng.lognormal(1, 1, 20_000)
    assert_allclose(shrunk(rng.poisson(2 * size), exposure=size), 2, rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"exposure": "s"}])
def test_batch_size_does_not_matter(options, monkeypatch):
    y, size, _ = large_group("poisson", 30)
    frame = pl.DataFrame({"y": y, "s": size, "g": np.arange(len(y)) % 9 == 0})
    expected = frame.select(neb.shrink("y", by="g", **options))["y"]
    for module in (histograms, streaming):
        monkeypatch.setattr(module, "BATCH_ROWS", 700)
    assert_allclose(frame.select(neb.shrink("y", by="g", **options))["y"], expected, rtol=1e-7)
    model = neb.fit(frame.lazy(), "y", by="g", **options)
    assert_allclose(model.transform(frame)["y_shrunk"], expected, rtol=1e-7)


def test_a_bin_of_unbroken_runs_never_has_more_successes_than_trials():
    rng = np.random.default_rng(0)
    trials = np.tile(np.arange(1, 16), 40)
    frame = pl.DataFrame({"y": trials, "s": trials, "w": rng.lognormal(5, 3, len(trials))})
    frame = frame.with_columns(g=pl.int_range(pl.len()) // 30)
    model = neb.fit(frame, "y", "binomial", trials="s", weights="w", by="g")
    cells = model._contents.fitted.priors.cells
    assert (cells.count <= cells.size).all()
    assert model.transform(frame)["y_shrunk"].min() > 0.99
