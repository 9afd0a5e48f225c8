import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from polars_neb._families import FAMILIES, likelihoods

Y = np.arange(13.0)
MARGINALS = {
    "poisson": (2.5, lambda a, b: stats.nbinom.logpmf(Y, a, b / (b + 2.5))),
    "binomial": (12.0, lambda a, b: stats.betabinom.logpmf(Y, 12, a, b)),
    "negative_binomial": (4.0, lambda a, b: stats.betanbinom.logpmf(Y, 4, b, a)),
}


pytestmark = pytest.mark.kernel


def test_the_marginals_equal_sums_of_log_gamma_over_any_shapes():
    rng = np.random.default_rng(0)
    count, other = rng.poisson(rng.lognormal(1, 2, (2, 3, 1, 20))).astype(float)
    a, b = rng.lognormal(0, 4, (2, 3, 4, 1))
    size, total = other + 0.5, count + other
    exact = stats.nbinom.logpmf(count, a, b / (b + size)) - stats.poisson.logpmf(count, count)
    assert_allclose(likelihoods.gamma_poisson(count, size, a, b)[0], exact, atol=1e-5)
    raw = special.xlogy(count, count) + special.xlogy(other, other) - special.xlogy(total, total)
    exact = special.betaln(a + count, b + other) - special.betaln(a, b) - raw
    value, by_location, by_concentration = likelihoods.beta_binomial(count, other, a, b, 0.0)
    assert_allclose(value, exact, atol=1e-5)
    digamma = special.digamma
    slope = digamma(a + count) - digamma(a) - digamma(a + b + total) + digamma(a + b)
    assert_allclose((by_location + by_concentration * a / (a + b)) / a, slope, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", MARGINALS)
def test_marginal_ratios_match_scipy(name):
    size, exact = MARGINALS[name]
    first, second = (
        FAMILIES[name]().log_marginal(Y, np.array([size]), np.array([a]), np.array([b]))
        for a, b in ((0.4, 1.7), (30.0, 9.0))
    )
    assert_allclose(first - second, exact(0.4, 1.7) - exact(30.0, 9.0), atol=1e-5)


@pytest.mark.parametrize("name", MARGINALS)
def test_scores_are_derivatives(name):
    family, size = FAMILIES[name](), np.array([MARGINALS[name][0]])

    def at(location, log_concentration):
        shapes = family.shapes(np.array([location]), np.exp([log_concentration]))
        return family.likelihood(Y, size, *shapes)

    _, by_location, by_concentration = at(0.3, 1.0)
    assert_allclose(by_location, (at(0.3001, 1)[0] - at(0.2999, 1)[0]) / 2e-4, atol=1e-6)
    assert_allclose(by_concentration, (at(0.3, 1.0001)[0] - at(0.3, 0.9999)[0]) / 2e-4, atol=1e-6)


def test_marginal_keeps_its_digits_at_the_largest_counts():
    mean, z = 4e15, np.array([0.0, 1.0, 3.0])
    count = np.round(mean + z * np.sqrt(mean))
    a = np.array([mean])  # doubles the variance, and the marginal is all but normal
    logs = FAMILIES["poisson"]().log_marginal(count, np.ones(1), a, a / mean)
    assert_allclose(logs - logs[0], -(z**2) / 4, atol=1e-4)


@pytest.mark.kernel
@pytest.mark.parametrize("mean", [1e-3, 2.0, 40.0])
@pytest.mark.parametrize("variance", [1e-4, 0.3, 20.0])
def test_one_counts_predictive_chance_is_the_negative_binomials(mean, variance):
    shape = 1 / (variance + 0.5 / mean)
    found = [likelihoods.predictive(False, y, 4.0, mean / 4, variance, 0.5) for y in Y]
    assert_allclose(found, stats.nbinom.pmf(Y, shape, shape / (shape + mean)), rtol=1e-6)
