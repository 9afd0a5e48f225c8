import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import polars_neb as neb
from polars_neb._methods.qp import shortest_steps
from polars_neb._mixtures import smooth
from tests.helpers import shrunk


def shortest_step(rows, slack, **options):
    [step], [status] = shortest_steps(rows[None], slack[None], np.zeros(1, int), **options)
    assert status == "Solved"
    return step


def test_step_matches_an_independent_solver():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(30, 8)) * 10.0 ** rng.integers(-3, 4, (30, 1))
    slack = rows @ rng.normal(size=8) + np.abs(rows[:, 0])
    reference = optimize.minimize(
        lambda z: z @ z,
        np.zeros(8),
        constraints=optimize.LinearConstraint(rows, ub=slack),
        tol=1e-12,
    )
    assert_allclose(shortest_step(rows, slack), reference.x, atol=1e-5)


def test_a_far_constraint_that_binds_is_brought_back(solver_calls):
    # x ≥ 1 + 0.1 y and x ≤ 0.3 y - 1 meet at y = 10, so w ≥ y - 5 binds too.
    rows = np.array([[-1, 0.1, 0], [1, -0.3, 0], [0, 1, -1]])
    assert_allclose(shortest_step(rows, np.array([-1.0, -1, 5]), reach=1), [2, 10, 5], atol=1e-5)
    assert [len(each[3]) for each in solver_calls.arguments] == [2, 3]


def test_a_feasible_start_needs_no_solver(solver_calls):
    assert not shortest_step(np.eye(2), np.array([1.0, np.inf])).any()
    assert not solver_calls.arguments


def test_an_infeasible_program_fails_alone():
    # z ≤ the first bound, and -z ≤ the second.
    bounds = np.array([[5.0, -2], [-1, -1], [-3, 9]])
    rows = np.tile([[1.0], [-1.0]], (3, 1, 1))
    steps, statuses = shortest_steps(rows, bounds, owner=np.zeros(3, int))
    assert list(statuses) == ["Solved", "PrimalInfeasible", "Solved"]
    assert_allclose(steps[:, 0], [2, 0, -3], atol=1e-6)


def test_an_owners_programs_share_one_call_and_keep_their_own_steps(solver_calls):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(7, 12, 5)) * (rng.random((7, 12, 5)) < 0.8)
    slack = np.einsum("pij,pj->pi", rows, rng.normal(size=(7, 5))) + rng.random((7, 12))
    together = shortest_steps(rows, slack, np.array([0, 0, 0, 2, 5, 5, 5])).step
    assert len(solver_calls.arguments) == 3
    assert_allclose(together, list(map(shortest_step, rows, slack)), atol=1e-5)


@pytest.mark.parametrize("method", ["neb", "neb_paper"])
def test_a_failure_is_reported_and_leaves_other_groups_untouched(solver_calls, method):
    frame = pl.DataFrame(
        {"y": np.random.default_rng(0).poisson(4.0, 1200), "g": np.arange(1200) % 8}
    )
    options = {"by": "g", "method": method, "bandwidth": 2}
    healthy = frame.select(neb.shrink("y", **options))["y"].to_numpy()

    solver_calls.fail = {len(solver_calls.arguments)}
    with pytest.warns(neb.FallbackWarning, match=r"1 group.*MaxIterations"):
        model = neb.fit(frame, "y", **options)
    statuses = model.summary["status"].to_numpy()
    failed = np.isin(frame["g"], np.flatnonzero(statuses == "fallback: MaxIterations"))
    result = model.transform(frame)["y_shrunk"].to_numpy()
    assert_array_equal(result[~failed], healthy[~failed])
    safe = frame.select(neb.shrink("y", by="g", method="mixture"))["y"].to_numpy()
    assert_allclose(result[failed], safe[failed])

    solver_calls.fail = range(10**6)
    with pytest.warns(neb.FallbackWarning) as caught:
        everything = frame.select(neb.shrink("y", method=method, bandwidth=2).over("g"))
    assert len(caught) == 1
    assert everything["y"].is_between(2, 7).all()


def test_a_linear_algebra_error_costs_only_its_own_group(monkeypatch):
    frame = pl.DataFrame({"g": np.repeat(range(5), 3), "y": [1, 2, 6] * 3 + [5, 7, 99] + [0, 3, 4]})
    healthy, real = frame.select(neb.shrink("y", by="g"))["y"], smooth.fit_components

    def fussy(family, batch):
        if (batch.count == 99).any():
            raise np.linalg.LinAlgError
        return real(family, batch)

    monkeypatch.setattr(smooth, "fit_components", fussy)
    with pytest.warns(neb.FallbackWarning, match="linear algebra"):
        model = neb.fit(frame, "y", by="g")
    assert_allclose(
        model.transform(frame)["y_shrunk"], np.where(frame["g"] == 3, frame["y"], healthy)
    )


def test_tiny_and_constant_groups_need_no_solver(solver_calls):
    options = {"family": "binomial", "trials": 8, "method": "neb_paper"}
    for counts in ([5], [3] * 40, [0] * 40, [8] * 40):
        shrunk(counts, **options)
    assert not solver_calls.arguments
    shrunk([3, 4, 6] * 10, **options)
    assert solver_calls.arguments
