import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from polars_neb._families import FAMILIES
from polars_neb._families.stirling import remainder

Y = np.arange(13.0)
MARGINALS = {
    "poisson": (2.5, lambda a, b: stats.nbinom.logpmf(Y, a, b / (b + 2.5))),
    "binomial": (12.0, lambda a, b: stats.betabinom.logpmf(Y, 12, a, b)),
    "negative_binomial": (4.0, lambda a, b: stats.betanbinom.logpmf(Y, 4, b, a)),
}


def test_stirling_remainder_matches_log_gamma():
    x = np.geomspace(1e-6, 1e5, 200)
    value, slope = remainder(x, with_slope=True)
    exact = special.gammaln(x) - x * np.log(x) + x - np.log(2 * np.pi) / 2 + 1
    assert_allclose(value, exact, atol=2e-6, rtol=0)
    assert_allclose(slope, special.digamma(x) - np.log(x), rtol=2e-5)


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
        return family.likelihood(Y, size, *shapes, True)

    _, by_location, by_concentration = at(0.3, 1.0)
    assert_allclose(by_location, (at(0.3001, 1)[0] - at(0.2999, 1)[0]) / 2e-4, atol=1e-6)
    assert_allclose(by_concentration, (at(0.3, 1.0001)[0] - at(0.3, 0.9999)[0]) / 2e-4, atol=1e-6)


def test_marginal_keeps_its_digits_at_the_largest_counts():
    mean, z = 4e15, np.array([0.0, 1.0, 3.0])
    count = np.round(mean + z * np.sqrt(mean))
    a = np.array([mean])  # doubles the variance, and the marginal is all but normal
    logs = FAMILIES["poisson"]().log_marginal(count, np.ones(1), a, a / mean)
    assert_allclose(logs - logs[0], -(z**2) / 4, atol=1e-4)


@pytest.mark.parametrize("b", [0.3, 10, 40, 1e4, 1e7])
@pytest.mark.parametrize("a", [0.3, 10, 15, 1e3])
def test_a_betas_distribution_and_density_match_scipy(a, b):
    chance = np.concatenate([[1e-8, 1e-3], np.linspace(0.01, 0.99, 197)])
    exact, family = stats.betaprime(a, b), FAMILIES["binomial"]()
    ratio = special.betaincinv(a, b, chance) / special.betaincinv(b, a, 1 - chance)
    chance = special.betainc(a, b, ratio / (1 + ratio))
    arguments = np.log(ratio), np.full_like(chance, a), np.full_like(chance, b)
    below = family.distribution(*arguments)
    assert_allclose(below, chance, atol=2e-4)
    assert_allclose(below, chance, rtol=0.01)
    assert_allclose(family.density(*arguments)[0], exact.pdf(ratio) * ratio, rtol=0.01)
