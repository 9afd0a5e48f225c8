import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from polars_neb._families import FAMILIES
from polars_neb._methods.neb import SteinProblem
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import MixturePrior
from tests.helpers import shrunk

COUNT = np.array([[0.0, 1, 2, 3, 5, 6, 9]])
UNITS = np.array([[4.0, 9, 1, 6, 2, 3, 1]])


def stein(name, units, a=2.0, b=3.0):
    size = np.full_like(COUNT, {"poisson": 1, "binomial": 9, "negative_binomial": 4}[name])
    start = MixturePrior.of(*np.array([1.0, a, b])[:, None, None])
    return SteinProblem(FAMILIES[name](), Batch(COUNT, size, units), start)


def correction(problem, bandwidth, ridge):
    fit = problem.candidates(bandwidth, np.array([ridge]), np.arange(1))
    at, below = problem.movement(np.array([0]), fit.rotation @ fit.coefficients.transpose(0, 2, 1))
    return at[0, 0] / problem.sd_at[0], below[0, 0] / problem.sd_below[0]


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial"])
def test_closed_form_leave_one_out_equals_refitting(name):
    full, score = stein(name, UNITS), 0.0
    own, lower, _ = (term[0] for term in full.terms)
    for cell, units in enumerate(UNITS[0]):
        at, below = (x[cell] for x in correction(stein(name, UNITS - np.eye(7)[cell]), 4, 0.7))
        score += units * at * (own[cell] * at - 2 * full.residual_at[0, cell])
        score += units * below * (lower[cell] * below - 2 * full.residual_below[0, cell])
    assert full.candidates(4, np.array([0.7]), np.arange(1)).score[0, 0] == pytest.approx(
        score, rel=1e-9
    )


def test_correction_minimises_the_kernelised_stein_discrepancy():
    """Against the dense formula g = (K C + ρ I)⁻¹ K (b - C δ₀), with the reflected kernel."""
    v = np.arange(10.0)
    c = np.bincount(COUNT[0].astype(int), UNITS[0])
    start = (2 + v) / 4
    residual = ((v + 1) * np.append(c[1:], 0) - c * start) / np.sqrt(start + 0.1)
    z = 2 + 2 * np.sqrt(v + 0.625) - 2 * np.sqrt(0.625)
    period = 2 * (z[-1] + 1)
    kernel = sum(
        np.exp(-((z[:, None] + sign * z + lap * period) ** 2) / (2 * 4))
        for sign in (-1, 1)
        for lap in (-1, 0, 1)
    )
    dense = np.linalg.solve(kernel * c + 3 * np.eye(10), kernel @ residual)
    assert_allclose(correction(stein("poisson", UNITS), 4, 3.0)[0], dense[c > 0], atol=1e-5)


def test_correction_repairs_what_the_start_cannot_express():
    # No Poisson mixture is this narrow, so the Robbins rule falls, and only the correction can.
    y = np.arange(21)
    units = 1e6 * np.exp(-((y - 10) ** 2) / 12)
    robbins = (y[:-1] + 1) * units[1:] / units[:-1]
    assert_allclose(shrunk(y, weights=units, monotone=False)[7:14], robbins[7:14], rtol=0.02)
    assert (np.diff(shrunk(y, weights=units)) >= 0).all()


def test_at_most_one_program_a_group(solver_calls):
    y = np.random.default_rng(0).poisson(4.0, 4000)
    shrunk(y, by=np.arange(4000) % 20, bandwidth=[1, 2, 4])
    assert 0 < len(solver_calls.arguments) <= 20


def test_a_given_bandwidth_is_used():
    frame = pl.DataFrame({"y": np.random.default_rng(0).poisson(np.linspace(1, 15, 300))})
    narrow, wide = (neb.fit(frame, "y", bandwidth=x) for x in (0.5, 30))
    assert (narrow.summary["bandwidth"][0], wide.summary["bandwidth"][0]) == (0.5, 30)
    assert not narrow.rules.equals(wide.rules)


@pytest.mark.parametrize("method", ["auto", "neb_paper"])
def test_bounds_hold_and_huge_ones_change_nothing(method):
    y = np.random.default_rng(0).poisson(np.linspace(1, 15, 300))
    bounded = shrunk(y, method=method, exposure=2, bounds=(2, 5))
    assert (bounded.min(), bounded.max()) == pytest.approx((2, 5), rel=1e-4)
    assert_allclose(shrunk(y, method=method, bounds=(-1e30, 1e30)), shrunk(y, method=method))


@pytest.mark.parametrize("scale", [1e4, 1e8, 1e12])
def test_rounding_is_not_amplified_at_large_counts(scale):
    y = np.round(np.random.default_rng(0).gamma(0.8, scale, 200))
    options = {"family": "negative_binomial", "size": 4, "bandwidth": 4}
    nudged = shrunk(y, weights=np.full(200, 1 + 3e-16), **options)
    assert_allclose(nudged, shrunk(y, **options), rtol=1e-6)
