"""The mixture's fit, against SciPy's distributions and a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from polars_neb._core.arrays import normalise_logs, shares_of
from polars_neb._families.binomial import Binomial
from polars_neb._families.poisson import Poisson
from polars_neb._families.truncated_poisson import TruncatedPoisson
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.smooth import cuts_of, evaluate, maximise

pytestmark = pytest.mark.kernel
START = np.array([[[0.5, 0.5]], [[-2.0, 0.0]], [[5.0, 5.0]]])


def two_kinds(family):
    rng = np.random.default_rng(0)
    size = rng.choice([10.0, 25.0], 3000)
    rate = np.where(rng.random(3000) < 0.3, rng.beta(3, 30, 3000), rng.beta(20, 12, 3000))
    count = (
        rng.binomial(size.astype(int), rate)
        if family.sizing.caps_count
        else rng.poisson(size * rate)
    )
    cells, units = np.unique([count, size], axis=1, return_counts=True)
    seen = cells[0] >= family.lowest
    return Batch(cells[:1, seen], cells[1:, seen], 1.0 * units[None, seen])


def log_likelihood(family, batch, weight, location, concentration):
    count, size = batch.count.T, batch.size.T
    if family.sizing.caps_count:
        mean = special.expit(location)
        chance = stats.betabinom.pmf(count, size, concentration * mean, concentration * (1 - mean))
        return batch.units[0] @ np.log(chance @ weight / weight.sum())
    counts = stats.nbinom(concentration, concentration / (concentration + size * np.exp(location)))
    seen = counts.sf(family.lowest - 1)
    # A truncated mixture's weights are among the seen units of size 1.
    at_one = stats.nbinom(concentration, concentration / (concentration + np.exp(location)))
    weight = weight / at_one.sf(family.lowest - 1)
    return batch.units[0] @ np.log(counts.pmf(count) @ weight / (seen @ weight))


FAMILIES = pytest.mark.parametrize("family", [Poisson(), Binomial(), TruncatedPoisson()])


def objective(family, batch):
    def at(flat):
        weight, location, concentration = flat.reshape(3, -1)
        return -log_likelihood(family, batch, np.exp(weight), location, np.exp(concentration))

    return at


def flat(weight, location, concentration):
    return np.ravel([np.log(weight), location, np.log(concentration)])


@FAMILIES
def test_the_gradient_is_that_of_the_likelihood(family):
    batch = two_kinds(family)
    numeric = -optimize.approx_fprime(flat(*START), objective(family, batch), 1e-7)
    assert_allclose(
        evaluate(family, batch, *START).point.gradient[0], numeric, rtol=1e-3, atol=0.01
    )


@FAMILIES
def test_the_climb_reaches_the_maximum(family):
    batch = two_kinds(family)
    loss = objective(family, batch)
    best = optimize.minimize(loss, flat(*START), method="L-BFGS-B", bounds=[(-8, 8)] * 6).fun
    found = maximise(family, batch, tuple(START), 200, 1e-6).point
    assert loss(flat(*START)) > best + 50
    assert loss(flat(*found[:3])) < best + 0.01


def test_shares_are_a_softmax_and_keep_a_nan():
    rng = np.random.default_rng(0)
    logs, weight = rng.normal(0, 30, (2, 3, 7)), np.array([0.2, 0, 0.8])[None, :, None]
    logs[1, 0, 4] = np.nan
    shares, log_totals = shares_of(logs.copy(), weight)
    assert_allclose(log_totals, np.log((weight * np.exp(logs)).sum(axis=1)))
    assert_allclose(shares, weight * np.exp(logs - log_totals[:, None]), atol=1e-200)


@pytest.mark.parametrize("shape", [(3, 4, 9), (3, 4, 1), (1, 4, 9), (1, 1, 1)])
def test_weights_may_be_shared_along_any_axis_and_may_be_zero(shape):
    rng = np.random.default_rng(0)
    logs, weight = rng.normal(0, 30, (3, 4, 9)), rng.random(shape)
    weight[:, 1:2] = 0
    shares, log_totals = shares_of(logs, weight)
    assert_allclose(log_totals, special.logsumexp(logs, axis=1, b=weight))
    assert_allclose(shares, weight * np.exp(logs - log_totals[:, None]), atol=1e-200)


@pytest.mark.parametrize("axis", [0, 1])
def test_logs_are_normalised_along_either_axis(axis):
    logs = np.random.default_rng(0).normal(0, 30, (5, 37))
    shares, log_totals = normalise_logs(logs, axis)
    assert_allclose(shares, special.softmax(logs, axis))
    assert_allclose(log_totals, special.logsumexp(logs, axis))


def test_the_low_cut_leaves_the_least_variance_within_its_sides():
    rng = np.random.default_rng(0)
    count, units = np.arange(25.0), rng.integers(1, 30, 25) * 1.0
    batch = Batch(count[None], np.ones((1, 25)), units[None])
    low = cuts_of(Poisson(), batch, units[None, None], np.ones((1, 1)))[0, 0, 0]

    def within(side):
        return units[side].sum() * np.cov(np.sqrt(count[side]), aweights=units[side], bias=True)

    best = min(range(1, 25), key=lambda cut: within(count < cut) + within(count >= cut))
    assert low.tolist() == (count < best).tolist()
