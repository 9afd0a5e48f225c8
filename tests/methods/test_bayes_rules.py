"""Each method against the Bayes rule of the prior that made the data."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from tests.helpers import FAMILIES, LOSSES, METHODS, shrunk

GRID = (np.arange(200) + 0.5) / 200


def model(name):
    """θ and the mean on a grid of equally likely values, and the counts' distribution."""
    if name in ("poisson", "series"):
        rate = 1 + 7 * GRID
        return rate, rate, stats.poisson(rate)
    chance = 0.15 + 0.5 * GRID
    if name == "binomial":
        return chance / (1 - chance), chance, stats.binom(12, chance)
    r = FAMILIES[name].get("size", 1)
    return chance, r * chance / (1 - chance), stats.nbinom(r, 1 - chance)


def regret(name, method, loss, target, n):
    """The share by which the fitted rule's risk exceeds the Bayes rule's."""
    natural, mean, distribution = model(name)
    truth, k = natural if target == "natural" else mean, loss == "scaled"
    y = np.arange(13 if name == "binomial" else 60)
    joint = distribution.pmf(y[:, None]) / distribution.pmf(y[:, None]).sum()
    units = np.random.default_rng(1).multinomial(n, joint.sum(axis=1))
    estimate = shrunk(y, weights=units, method=method, loss=loss, target=target, **FAMILIES[name])
    weight = joint / truth**k
    bayes = weight @ truth / weight.sum(axis=1)
    # Not identified: a count of 0 under scaled loss, and the odds when no trial failed.
    known = (y >= k) & ~((y == 12) & (name == "binomial") & (target == "natural") & (not k))
    ours, least = ((weight * (x[:, None] - truth) ** 2)[known].sum() for x in (estimate, bayes))
    return ours / least - 1


CASES = [
    case
    for method in ("neb", "neb_paper", "mixture", "npmle", "robbins")
    for case in product(METHODS[method], [method], LOSSES, ("mean", "natural"))
    if case[0] != "truncated_poisson"  # its Bayes rule is in its own tests
]


@pytest.mark.parametrize(("name", "method", "loss", "target"), CASES)
def test_rule_approaches_the_bayes_rule(name, method, loss, target):
    small, large = (regret(name, method, loss, target, n) for n in (200, 10**9))
    assert large < min(small, 0.005)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("method", "name"),
    [("bgr", "poisson"), *product(("tweedie", "tweedie_gauss"), METHODS["tweedie"])],
)
def test_approximate_rivals_come_close(method, name, loss):
    assert regret(name, method, loss, "mean", 10**5) < 0.2


@pytest.mark.parametrize("target", ["mean", "natural"])
@pytest.mark.parametrize("k", [0, 1])
def test_negative_binomial_is_within_five_percent_of_bayes(target, k):
    rng = np.random.default_rng(0)
    theta = rng.beta(5, 6, 20_000)
    y = rng.negative_binomial(4, 1 - theta)
    truth, bayes = theta, (5 + y - k) / (15 + y - k)
    if target == "mean":
        truth, bayes = 4 * theta / (1 - theta), 4 * (5 + y - k) / (9 + k)
    ours = shrunk(y, family="negative_binomial", size=4, target=target, loss=LOSSES[k])
    # Scaled loss is 0 at a count of 0 by definition.
    ours, least = (((x - truth) ** 2 / truth**k)[y >= k].mean() for x in (ours, bayes))
    assert ours < 1.05 * least


@pytest.mark.parametrize("k", [0, 1])
@pytest.mark.parametrize("method", ["auto", "npmle"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_unequal_sizes_reach_the_bayes_rule(family, method, k):
    rng, atoms = np.random.default_rng(0), np.array([0.1, 0.45])
    truth, size = rng.choice(atoms, 6000), rng.integers(1, 50, 6000)
    if family == "poisson":
        y, sizes = rng.poisson(size * truth), {"exposure": size}
        weight = stats.poisson.pmf(y[:, None], size[:, None] * atoms) / atoms**k
    else:
        y, sizes = rng.binomial(size, truth), {"trials": size}
        weight = stats.binom.pmf(y[:, None], size[:, None], atoms) / atoms**k
    estimate = shrunk(y, family=family, method=method, loss=LOSSES[k], **sizes)
    bayes = weight @ atoms / weight.sum(axis=1)
    ours, least = (((x - truth) ** 2 / truth**k)[y >= k].mean() for x in (estimate, bayes))
    assert ours < 1.03 * least
