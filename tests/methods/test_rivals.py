import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.helpers import shrunk

# Claims per policy in a Belgian portfolio of 1958, with the estimates of Efron and Hastie (2016),
# Computer Age Statistical Inference, table 6.1.
CLAIMS, POLICIES = np.arange(8), [7840, 1317, 239, 42, 14, 4, 4, 1]


def test_robbins_gives_the_published_estimates():
    estimate = shrunk(CLAIMS, weights=POLICIES, method="robbins")[:7]
    assert [float(f"{x:.3g}") for x in estimate] == [0.168, 0.363, 0.527, 1.33, 1.43, 6.0, 1.75]


def test_conjugate_gives_the_published_estimates():
    estimate = shrunk(CLAIMS, weights=POLICIES, method="conjugate")[:7]
    assert_allclose(estimate, [0.164, 0.398, 0.633, 0.87, 1.10, 1.34, 1.57], atol=0.01)


def test_conjugate_is_the_maximum_likelihood_beta():
    rng = np.random.default_rng(0)
    m = rng.integers(1, 80, 300)
    y = rng.binomial(m, rng.beta(0.7, 5, 300))
    fit = optimize.minimize(lambda t: -stats.betabinom.logpmf(y, m, *np.exp(t)).sum(), [0, 0])
    a, b = np.exp(fit.x)
    estimate = shrunk(y, family="binomial", trials=m, method="conjugate")
    assert_allclose(estimate, (a + y) / (a + b + m), rtol=1e-3)


def test_bgr_follows_its_three_steps():
    y, units, h = np.array([0, 1, 2, 3, 6, 7, 15]), np.array([9, 4, 7, 1, 3, 2, 1]), 0.8
    z = np.arange(60)
    noise = stats.poisson.pmf(z - y[:, None], h)
    frequency = units @ noise
    robbins = z[1:] * frequency[1:] / frequency[:-1] - h
    expected = optimize.isotonic_regression(noise[:, :-1] @ robbins, weights=units).x
    assert_allclose(shrunk(y, weights=units, method="bgr", bandwidth=h), expected, atol=1e-8)


def test_bgr_thinning_prefers_smoothing_for_a_small_sample():
    y = np.random.default_rng(0).poisson(10, 100)
    chosen = shrunk(y, method="bgr", bandwidth=[0.01, 3])
    assert_allclose(chosen, shrunk(y, method="bgr", bandwidth=3))


def test_tweedie_is_the_slope_of_a_kernel_density():
    y = np.random.default_rng(0).poisson(8, 200)
    density = stats.gaussian_kde(y, 2 / y.std(ddof=1))
    slope = (density.logpdf(y + 1e-5) - density.logpdf(y - 1e-5)) / 2e-5
    expected = np.exp(special.digamma(y + 1) + slope)
    assert_allclose(shrunk(y, method="tweedie", bandwidth=2), expected, rtol=1e-6)


def test_tweedie_gauss_pools_counts_that_are_within_noise():
    y = np.array([98, 100, 101, 103])
    assert shrunk(y, method="tweedie_gauss") == pytest.approx(
        np.sqrt(y + 0.25).mean() ** 2, rel=5e-3
    )
