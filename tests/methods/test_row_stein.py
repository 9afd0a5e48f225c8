import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from polars_neb._families import FAMILIES
from polars_neb._methods.row_stein import MODES, Knots, RowProblem, constrain, risk_terms
from polars_neb._mixtures import tuning
from tests.helpers import shrunk

each_family = pytest.mark.parametrize("name", ["poisson", "binomial"])


def start(count, size, x):
    return (count + 1 + x) / (size + 8)


def correction(count, size, x):
    return 0.02 * np.sin(count + 3 * x) / (1 + size / 9)


@each_family
def test_the_risk_estimate_is_unbiased_with_unequal_sizes_and_covariates(name):
    """Exact sums over every count. For trials, the rule is that for one trial fewer."""
    family = FAMILIES[name]()
    for truth, size, x, weight in (
        (0.3, 1.0, 0.2, 2.0),
        (0.1, 7.0, 0.9, 0.5),
        (0.8, 25.0, 0.4, 1.0),
    ):
        y = np.arange(size + 1 if name == "binomial" else 150)
        sizes = np.full_like(y, size)
        if name == "poisson":
            chance = seen = stats.poisson.pmf(y, size * truth)
        else:
            chance, seen = (stats.binom.pmf(y, trials, truth) for trials in (size, size - 1))
        states = family.stein_rows(y, sizes)
        risk = risk_terms(family, y, sizes, [weight] * 2, *(start(*state, x) for state in states))
        estimated = chance @ risk.change(*(correction(*state, x) for state in states))
        before, step = (rule(y, states[0][1], x) for rule in (start, correction))
        change = seen @ ((before + step - truth) ** 2 - (before - truth) ** 2)
        assert estimated == pytest.approx(weight * change, rel=1e-9)


def problem(name, units):
    rng, family = np.random.default_rng(0), FAMILIES[name]()
    size, x = rng.integers(1, 20, 40).astype(float), rng.random(40)
    count = rng.binomial(size.astype(int), 0.3).astype(float)
    states = family.stein_rows(count, size)
    risk = risk_terms(family, count, size, [size] * 2, *(start(*state, x) for state in states))
    bases = (np.cos(np.outer(y / (s + 1) + x, np.arange(5))) for y, s in states)
    return RowProblem(risk, units, *bases)


@each_family
def test_leave_one_out_equals_refitting(name):
    units = 1.0 + np.arange(40) % 3
    full, total = problem(name, units), 0
    for row in range(40):
        weights = problem(name, units - (np.arange(40) == row)).solve(2.0)[0]
        total += units[row] * full.risk.change(full.at @ weights, full.below @ weights)[row]
    assert full.solve(2.0)[2] == pytest.approx(total, rel=1e-9)


@each_family
def test_the_program_agrees_with_an_independent_solver(name):
    rng, family = np.random.default_rng(1), FAMILIES[name]()
    knots = Knots.of(family, rng.uniform(0.1, 0.8, 4), np.full(4, 5.0), rng.uniform(2, 20, 4))
    features, mode = rng.normal(size=(4, 6)), np.arange(6) % 3
    free, whiten = rng.normal(0, 0.8, 6), np.triu(rng.normal(0, 0.2, (6, 6)), 1) + np.eye(6)
    low, high = knots.limits(family)

    def slack(weights):
        values = knots.start + knots.scale * ((features * weights) @ MODES[:, mode].T)
        return np.hstack([values - low, high - values, np.diff(values)]).ravel()

    reference = optimize.minimize(
        lambda weights: np.sum(np.linalg.solve(whiten, weights - free) ** 2),
        np.zeros(6),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert slack(free).min() < 0
    assert_allclose(constrain(family, knots, features, mode, free, whiten), reference.x, atol=1e-4)


def test_neb_corrects_unequal_sizes_where_its_start_is_wrong(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COMPONENTS", 1)
    rng = np.random.default_rng(0)
    truth, years = rng.choice([2.0, 9.0], 6000), rng.lognormal(0, 0.4, 6000)
    y = rng.poisson(truth * years)
    corrected, plain = (shrunk(y, exposure=years, method=m) - truth for m in ("neb", "mixture"))
    assert corrected @ corrected < 0.9 * (plain @ plain)
