"""The compiled tails and quantiles, beside SciPy's distributions and plain sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from polars_neb._families.quantiles import beta_tails, chance_above, predicted_counts, quantiles

pytestmark = pytest.mark.kernel
CHANCES = np.array([1e-8, 1e-3, 0.05, 0.3, 0.5, 0.8, 0.999])


@pytest.mark.parametrize("b", [0.3, 9, 40, 1e4, 1e7, np.inf])
@pytest.mark.parametrize("a", [0.3, 9, 15, 1e3])
def test_a_betas_tails_and_density(a, b):
    exact = stats.gamma(a) if np.isinf(b) else stats.betaprime(a, b)
    points, mode = exact.ppf(CHANCES), a if np.isinf(b) else a / b
    found = np.array([beta_tails(np.log(x / mode), a, b, 0.0) for x in points]).T
    assert_allclose(found[0], exact.cdf(points), atol=2e-4)
    assert_allclose(found[:2], [exact.cdf(points), exact.sf(points)], rtol=0.01)
    assert_allclose(found[2], exact.pdf(points) * points, rtol=0.01)


def test_a_mixtures_quantiles_and_tail():
    rng = np.random.default_rng(0)
    weight, (a, b) = rng.dirichlet(np.ones(4) / 2, 30), 0.2 + rng.lognormal(1.5, 1.5, (2, 30, 4))
    mixture = True, weight.T, a.T, b.T

    def below(point, row):
        return weight[row] @ special.betainc(a[row], b[row], special.expit(point))

    ends = quantiles(*mixture, 0.05, 1.645)
    for side, chance in enumerate((0.05, 0.95)):
        assert_allclose([below(x, row) for row, x in enumerate(ends[side])], chance, atol=3e-4)
    medians = [optimize.brentq(lambda x, i=row: below(x, i) - 0.5, -99, 30) for row in range(30)]
    assert_allclose(chance_above(*mixture, np.array(medians)), 0.5, atol=3e-4)


@pytest.mark.parametrize("is_beta", [False, True])
@pytest.mark.parametrize("step", [0.03, 0.08, 0.3])
def test_a_long_row_of_narrow_components_keeps_its_quantiles(is_beta, step):
    link = -4 + step * np.arange(-40, 40)
    weight = special.softmax(-((link + 4) ** 2) / (2 * (8 * step) ** 2))
    a = np.full(len(link), 60.0)
    b = a / np.exp(link)
    ends = quantiles(is_beta, weight[:, None], a[:, None], b[:, None], 0.05, 1.645)
    below = (
        special.betainc(a, b, special.expit(ends))
        if is_beta
        else special.gammainc(a, b * np.exp(ends))
    )
    assert_allclose(below @ weight, [0.05, 0.95], atol=4e-4)


@pytest.mark.parametrize("shape", [0.05, 1.0, 3.0])
@pytest.mark.parametrize("share", [0.002, 0.04])
def test_a_wide_component_among_narrow_ones_is_counted_exactly_enough(shape, share):
    weight = np.array([(1 - share) / 2, share, (1 - share) / 2])
    a = np.array([40, shape, 60])
    ends = quantiles(False, weight[:, None], a[:, None], a[:, None], 0.05, 1.645)
    assert_allclose(special.gammainc(a, a * np.exp(ends)) @ weight, [0.05, 0.95], atol=1e-5)


LAWS = {
    f"{trials} trials, {shapes}": (True, trials, *shapes, stats.betabinom(trials, *shapes))
    for trials in (1, 9, 150, 5000)
    for shapes in ((0.3, 0.6), (2, 300), (40, 7), (9000, 5000))
} | {
    f"negative binomial {a}, {b}": (False, 2, a, b, stats.nbinom(a, b / (b + 2)))
    for a, b in ((0.01, 1), (0.5, 0.001), (3, 1), (200, 0.3))
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_a_counts_range_and_tails(law):
    beta, size, a, b, exact = law
    mass = exact.pmf(np.arange(size + 1 if beta else 100_000))
    at_most, at_least = np.cumsum(mass), np.cumsum(mass[::-1])[::-1]
    counts = np.unique(np.searchsorted(at_most, [*CHANCES, 1 - 1e-6]).clip(max=len(mass) - 1))
    one = np.ones((1, len(counts)))
    rows = np.array([(exact.mean() / size, size, count, 0, 0) for count in counts]).T
    lower, upper, below, above = predicted_counts(beta, one, a * one, b * one, rows, 0.9)
    assert_allclose(below, at_most[counts], atol=1e-3)
    assert_allclose([below, above], [at_most[counts], at_least[counts]], rtol=0.05)
    least = np.searchsorted(at_most, 0.05)
    most = np.searchsorted(at_most, 0.9 + at_most[least] - mass[least])
    assert_allclose([lower[0], upper[0]], [least, most], rtol=2e-3)


def test_the_parts_of_a_mixture_keep_its_shape():
    weight, a, b = np.array([[[0.6, 0.3, 0.1]], [[2.0, 60, 400]], [[4.0, 6, 10]]])
    counts = np.arange(200)
    at_most = stats.nbinom.cdf(counts[:, None], a, b / (b + 1)) @ weight[0]
    rows = np.array([[weight[0] @ (a / b)[0], 1, 12, 0, 0]]).T
    lower, upper, below, _ = predicted_counts(False, weight.T, a.T, b.T, rows, 0.9)[:, 0]
    assert (lower, upper) == (0, np.searchsorted(at_most, 0.9))
    assert below == pytest.approx(at_most[12], abs=2e-4)
