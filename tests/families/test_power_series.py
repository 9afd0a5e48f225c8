import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import polars_neb as neb
from tests.helpers import POISSON_SERIES, shrunk

BINOMIAL_SERIES = neb.PowerSeries(lambda y: -special.gammaln(y + 1) - special.gammaln(9 - y))


@pytest.mark.parametrize("method", ["neb_paper", "robbins"])
@pytest.mark.parametrize("loss", ["squared", "scaled"])
def test_series_of_a_named_family_gives_its_results(method, loss):
    rng = np.random.default_rng(0)
    y = rng.binomial(8, rng.beta(2, 3, 500))
    options = {"method": method, "loss": loss}
    assert_allclose(shrunk(y, family=POISSON_SERIES, **options), shrunk(y, **options), rtol=1e-4)
    odds = shrunk(y, family="binomial", trials=8, target="natural", **options)
    assert_allclose(shrunk(y, family=BINOMIAL_SERIES, **options), odds, rtol=1e-4)


def test_support_that_starts_at_one():
    theta, y = np.linspace(0.2, 0.8, 50), np.arange(1, 60)
    pmf = stats.logser.pmf(y[:, None], theta)
    family = neb.PowerSeries(lambda y: np.where(y > 0, -np.log(y), -np.inf))
    estimate = shrunk(y, family=family, weights=1e6 * pmf.mean(axis=1))
    assert_allclose(estimate[:8], (pmf @ theta / pmf.sum(axis=1))[:8], rtol=0.01)
    with pytest.raises(neb.InvalidCountError, match="count 0 is below"):
        shrunk([0, 1], family=family)


def test_function_of_one_count_and_a_stated_maximum():
    family = neb.PowerSeries(lambda y: math.log(math.comb(8, y)), max_count=8)
    y = [0, 1, 1, 2, 3, 5, 8]
    assert_allclose(shrunk(y, family=family), shrunk(y, family=BINOMIAL_SERIES), rtol=1e-6)
    with pytest.raises(neb.InvalidCountError, match="count 9 is above"):
        shrunk([9, 1], family=family)


def test_counts_beyond_the_table_keep_their_unbiased_estimate():
    y = np.array([1, 2, 3, 4, 10**5, 2**53])
    assert_allclose(shrunk(y, family=POISSON_SERIES)[-2:], y[-2:], rtol=1e-6)


@pytest.mark.parametrize("log_a", [lambda y: np.where(y % 2, -np.inf, 0.0), lambda y: np.nan])
def test_unusable_coefficients_are_refused(log_a):
    with pytest.raises(ValueError, match="unbroken run"):
        neb.PowerSeries(log_a)
