import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.interpolate import CubicSpline

from polars_neb._families import FAMILIES
from polars_neb._methods import neb_paper
from polars_neb._methods.base import RuleSpec
from polars_neb._methods.interpolation import natural_splines
from polars_neb._methods.natural import Group, risk_estimate
from tests.helpers import shrunk

Y = np.random.default_rng(3).poisson(np.linspace(0.5, 9, 60)).astype(float)
COUNT, PLACE, UNITS = np.unique(Y, return_inverse=True, return_counts=True)


def brute_force(h, scaled, bandwidth):
    """The sum of κ over all pairs of units, plus the stated ridge."""
    u, v, hu, hv = Y[:, None], Y[None], h[:, None], h[None]

    def kernel(a, b):
        return np.exp(-((a - b) ** 2) / (2 * bandwidth**2))

    both = kernel(u + 1, v + 1) - kernel(u + 1, v) - kernel(u, v + 1) + kernel(u, v)
    if scaled:
        by_v, by_u = kernel(u, v + 1) - kernel(u, v), kernel(u + 1, v) - kernel(u, v)
        kappa = hu * hv * kernel(u, v) + hu * by_v + hv * by_u + both
    else:
        by_v, by_u = (kernel(u + 1, v + 1) - kernel(a, b) for a, b in ((u + 1, v), (u, v + 1)))
        kappa = hu * hv * kernel(u, v) + hu * v * by_v + hv * u * by_u + u * v * both
    return kappa.sum() + neb_paper.RIDGE * h @ h


def h_of(unknown, scaled):
    """The paper's h for each unit, from δ (squared loss) or 1 / δ (scaled loss)."""
    return 1 - Y * np.append(0, unknown)[PLACE] if scaled else unknown[PLACE] - Y


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("bandwidth", [1.5, 10])
def test_collapsed_objective_equals_the_sum_over_pairs(scaled, bandwidth):
    stack = Group(COUNT[None], np.ones((1, len(COUNT))), 1.0 * UNITS[None])
    program = neb_paper.Programs(RuleSpec(FAMILIES["poisson"](), scaled), stack)
    hessian, linear = (both[0, 0] for both in program.quadratics(np.array([bandwidth, 50])))
    constant = brute_force(h_of(np.zeros(len(linear)), scaled), scaled, bandwidth)
    for u in np.random.default_rng(0).uniform(0.1, 5, (3, len(linear))):
        collapsed = u @ hessian @ u + 2 * linear @ u + constant
        assert collapsed == pytest.approx(
            brute_force(h_of(u, scaled), scaled, bandwidth), rel=1e-10
        )


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("bounds", [(0.01, 1e9), (2.0, 6.0)])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # older SLSQP
def test_solution_matches_an_independent_solver(scaled, bounds):
    loss, sign = ("scaled", -1) if scaled else ("squared", 1)
    estimate = shrunk(
        COUNT, weights=UNITS, method="neb_paper", loss=loss, bandwidth=2, bounds=bounds
    )
    ours = estimate[scaled:] ** sign
    reference = optimize.minimize(
        lambda u: brute_force(h_of(u, scaled), scaled, 2) / 100,
        np.full(len(ours), 4.0**sign),
        method="SLSQP",
        jac="3-point",
        bounds=[sorted(np.power(bounds, sign))] * len(ours),
        constraints={"type": "ineq", "fun": lambda u: sign * np.diff(u)},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert_allclose(ours, reference.x, rtol=2e-3)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial", "geometric"])
def test_risk_estimate_is_unbiased_for_a_fixed_rule(name, scaled):
    theta, size = 0.6, {"binomial": 7.0, "negative_binomial": 3.0}.get(name, 1.0)
    y = np.arange(8.0 if name == "binomial" else 120.0)
    pmf = {
        "poisson": stats.poisson(theta),
        "binomial": stats.binom(size, theta / (1 + theta)),
    }.get(name, stats.nbinom(size, 1 - theta)).pmf(y)

    def rule(count):
        return 0.3 + 0.1 * count

    estimate = np.where(y > 0, rule(y - 1), 0) if scaled else rule(y)
    risk = pmf @ (estimate - theta) ** 2 / theta**scaled
    if name == "binomial":  # the boundary term: Stein's identity has no count above m
        risk -= (
            theta * pmf[-1] if scaled else theta**2 * pmf[-2:].sum() - 2 * theta * pmf[-1] * rule(7)
        )
    group = Group(y, np.full_like(y, size), pmf)
    assert risk_estimate(FAMILIES[name](natural=True), group, rule, scaled) == pytest.approx(risk)


def test_many_distinct_counts_use_fewer_unknowns_to_the_same_effect(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(9, 20, 20_000))
    assert len(np.unique(y)) > neb_paper._MOST_UNKNOWNS
    reduced = shrunk(y, method="neb_paper", bandwidth=40)
    monkeypatch.setattr(neb_paper, "_MOST_UNKNOWNS", 1000)
    assert np.abs(reduced - shrunk(y, method="neb_paper", bandwidth=40)).mean() < 0.5


def test_monotone_can_be_switched_off():
    free = shrunk(COUNT, weights=UNITS, method="neb_paper", bandwidth=1, monotone=False)
    assert (np.diff(free) < 0).any()


@pytest.mark.filterwarnings("ignore::polars_neb.FallbackWarning")
@pytest.mark.parametrize("loss", ["squared", "scaled"])
def test_interpolated_chances_stay_below_one(loss):
    y = np.random.default_rng(0).lognormal(14, 2, 300).round()
    options = {"family": "negative_binomial", "size": 4, "target": "natural", "bandwidth": 10}
    assert shrunk(y, method="neb_paper", loss=loss, **options).max() <= 1


def test_a_failed_program_costs_only_its_own_bandwidth(solver_calls):
    options = {"weights": UNITS, "method": "neb_paper", "bounds": (2, 6)}
    solver_calls.fail = {0, 1}  # both together, and then the first alone
    rest = shrunk(COUNT, bandwidth=[1, 2], **options)
    assert_allclose(rest, shrunk(COUNT, bandwidth=2, **options), rtol=1e-6)


@pytest.mark.parametrize("knots", [[0, 4], [0, 3, 9], [0, 1, 2, 5, 6, 14]])
def test_the_spline_is_scipys_natural_one(knots):
    knots = np.outer([1.0, 2.0], knots)
    values = 50 + np.random.default_rng(0).normal(size=(2, 3, knots.shape[1]))
    counts = np.linspace(0, knots[:, -1], 15, axis=1)
    found = natural_splines(knots, values)(counts[:, None])
    for group in range(2):
        spline = CubicSpline(knots[group], values[group], axis=-1, bc_type="natural")
        assert_allclose(found[group], spline(counts[group]))


@pytest.mark.parametrize("loss", ["squared", "scaled"])
def test_stacked_groups_get_what_each_gets_alone(loss):
    rng = np.random.default_rng(0)
    y = rng.binomial(6, rng.beta(2, 2, (30, 25)))
    options = {"family": "binomial", "trials": 6, "method": "neb_paper", "loss": loss}
    together = shrunk(y.ravel(), by=np.arange(y.size) // 25, **options)
    assert_allclose(together, np.hstack([shrunk(each, **options) for each in y]), rtol=1e-9)
