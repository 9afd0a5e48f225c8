import numpy as np
import pytest
from scipy import stats

import polars_neb as neb
from polars_neb._methods import npmle
from polars_neb._mixtures.npmle import best_weights
from tests.helpers import shrunk


def test_weights_meet_the_optimality_conditions():
    rng = np.random.default_rng(0)
    y, units = np.unique(rng.poisson(rng.lognormal(1, 1, 3000)), return_counts=True)
    likelihood = stats.poisson.pmf(y[:, None], np.linspace(0.1, np.sqrt(y.max()), 150) ** 2)
    weight, gap = best_weights(likelihood, units.astype(float))
    gradient = units / units.sum() / (likelihood @ weight) @ likelihood
    assert weight.min() >= 0
    assert weight.sum() == pytest.approx(1)
    assert gradient.max() - 1 == pytest.approx(gap, abs=1e-9)
    assert gap < 1e-6


def test_a_missed_gap_is_reported(monkeypatch):
    monkeypatch.setattr(npmle, "best_weights", lambda x, _: (np.ones(x.shape[1]), 0.1))
    with pytest.warns(neb.FallbackWarning, match="KKT gap"):
        shrunk([1, 5, 9], method="npmle")


@pytest.mark.parametrize("method", ["npmle", "tweedie_gauss"])
def test_a_range_too_wide_for_the_grid_stays_near_raw(method):
    y = np.round(np.geomspace(1e3, 1e9, 500))
    assert np.abs((shrunk(y, method=method) - y) / np.sqrt(y)).max() < 4
