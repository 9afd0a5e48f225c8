"""The effects stage's linear algebra against dense formulas, and stacks against lone fits."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_neb as neb
from polars_neb._stages.covariates import mean_model
from polars_neb._stages.covariates.pirls import Factor, Factors, Information, Ridge
from polars_neb._stages.covariates.terms import lay_knots


@pytest.mark.kernel
def test_knots_are_values_at_the_mean_of_their_rank_and_their_scale():
    rng = np.random.default_rng(0)
    values = np.append(rng.lognormal(0, 1, 3000).round(2), [np.nan] * 9)
    knots, position = lay_knots(values, np.ones(len(values)), values.argsort())
    known = values[:3000]
    rank = stats.percentileofscore(known, knots, kind="mean") / 100
    low, high = knots[np.searchsorted(rank, [0.002, 0.998])]
    expected = rank + (np.clip(knots, low, high) - low) / (high - low)
    assert_allclose(position, (expected - expected[0]) / np.ptp(expected), atol=1e-12)
    assert (knots[0], knots[-1]) == (known.min(), known.max())
    assert 64 <= len(knots) < 100


@pytest.mark.kernel
def test_a_units_information_is_the_inverse_of_its_covariance():
    rng = np.random.default_rng(0)
    unit, within = np.repeat([0, 1, 2], [4, 1, 3]), rng.uniform(0.5, 3, 8)
    covariance = np.diag(1 / within) + 0.7 * (unit[:, None] == unit)
    total = np.bincount(unit, within)[unit]
    information = Information(within / (1 + 0.7 * total), within, within / total, unit)
    assert_allclose(information.times(np.eye(8)), np.linalg.inv(covariance), atol=1e-12)


def gaussian_steps(columns, y, factors, steps, monkeypatch):
    """Penalties stay at their first value, 10, so that the solution has a closed form."""
    name = "polars_neb._stages.covariates.pirls.fellner_schall_update"
    monkeypatch.setattr(name, lambda penalty, *_: penalty)
    ridge = Ridge(columns, np.array([0, 1, 1]), np.array([0, 0.15]), factors)
    for _ in range(steps):
        ridge.step(Information(np.full(y.size, 3.0)), 3 * (y.ravel() - ridge.predict()))
    return ridge


def solved(design, y):
    penalty = np.diag([0] + [10] * (design.shape[1] - 1))
    covariance = np.linalg.inv(3 * design.T @ design + penalty)
    return covariance @ (3 * y @ design), covariance


def test_a_step_solves_each_ridge_regression_of_a_stack(monkeypatch):
    rng = np.random.default_rng(0)
    columns = np.dstack([np.ones((4, 30, 1)), rng.normal(size=(4, 30, 2))])
    y = rng.normal(size=(4, 30))
    ridge = gaussian_steps(columns, y, None, 1, monkeypatch)
    for fit in range(4):
        weights, covariance = solved(columns[fit], y[fit])
        assert_allclose(ridge.weights[fit], weights, atol=1e-7)
        assert_allclose(ridge.covariance[fit], covariance, atol=1e-7)


@pytest.mark.parametrize("layout", ["nested", "crossed"])
def test_a_few_steps_on_wide_factors_reach_the_joint_solution(layout, monkeypatch):
    rng = np.random.default_rng(0)
    fine = rng.integers(60, size=3000)
    coarse = fine // 6 if layout == "nested" else rng.integers(10, size=3000)
    columns = np.column_stack([np.ones(3000), rng.normal(size=(3000, 2))])
    y = rng.normal(0, 0.4, 10)[coarse] + rng.normal(0, 0.3, 60)[fine] + rng.normal(size=3000)
    factors = Factors([Factor(coarse, 10, True), Factor(fine, 60, True)])
    ridge = gaussian_steps(columns[None], y, factors, 4, monkeypatch)
    weights = solved(np.hstack([columns, np.eye(10)[coarse], np.eye(60)[fine]]), y)[0]
    assert_allclose(np.concatenate([ridge.weights[0], *factors.tables]), weights, atol=2e-3)


def unlike_groups():
    """Groups of like lengths, so that they are stacked, with unlike covariates and effects."""
    rng = np.random.default_rng(0)
    parts = []
    for group, n in enumerate([600, 640, 680, 700, 720, 740, 760, 780, 30, 33, 8]):
        x, z, side = rng.lognormal(0, 0.2 + group % 3, n), rng.random(n), rng.choice([-1, 1], n)
        kind = rng.integers(2 + group % 4, size=n)
        truth = [
            np.exp(1 + 7 * (z - 0.5) * (stats.rankdata(x) / n - 0.5)),
            np.exp(2 + 0.3 * kind) * rng.gamma(np.exp(5 - 5 * z), np.exp(5 * z - 5)),
            np.where(rng.random(n) < z, 30.0, 2.0),
            12 * (1 + 0.9 * z * side),
        ][group % 4]
        x[: group % 2 * 7] = np.nan
        columns = {"x": x, "z": z, "kind": kind.astype(str), "y": rng.poisson(truth)}
        parts.append(pl.DataFrame(columns).with_columns(g=group, u=pl.int_range(n) // 3))
    return pl.concat(parts).sample(fraction=1, shuffle=True, seed=0)


@pytest.mark.parametrize("more", [{}, {"unit": "u"}], ids=["rows", "units"])
def test_stacked_groups_get_what_each_gets_alone(more):
    frame, options = unlike_groups(), {"covariates": ["x", "z", "kind"], **more}
    model = neb.fit(frame, "y", by="g", **options)
    fitted = [each for each in model._contents.fitted.effects.own if each]
    assert any(each.pairs for each in fitted)
    assert more or (any(each.spreads for each in fitted) and any(each.tilt for each in fitted))
    for _, group in model.transform(frame).group_by("g"):
        assert_allclose(group["y_shrunk"], group.select(neb.shrink("y", **options))["y"], rtol=1e-4)


def test_a_failed_regression_costs_only_its_own_group(monkeypatch):
    frame = unlike_groups()
    healthy = frame.select(neb.shrink("y", by="g", covariates="z"))["y"].to_numpy()
    real, failing = mean_model.MeanModel._maximise, frame["g"].to_numpy() == 2

    def fussy(self):
        if (self.stack.rows.group == 2).any():
            raise np.linalg.LinAlgError
        real(self)

    monkeypatch.setattr(mean_model.MeanModel, "_maximise", fussy)
    with pytest.warns(neb.FallbackWarning, match="1 group.*linear algebra"):
        found = frame.select(neb.shrink("y", by="g", covariates="z"))["y"].to_numpy()
    assert_allclose(found[~failing], healthy[~failing], rtol=1e-4)
    assert_allclose(found[failing], frame.filter(failing).select(neb.shrink("y"))["y"])


@pytest.mark.parametrize(
    "options",
    [{"covariates": "x"}, {"prior": neb.Prior(mean=10 * pl.col("z") + 1)}],
    ids=["null covariates", "a stated mean"],
)
def test_the_order_of_a_units_unlike_rows_changes_nothing(options):
    frame = unlike_groups().filter(g=0)
    frame = frame.with_columns(x=pl.when(pl.int_range(pl.len()) % 4 > 0).then("z"))
    asked = neb.shrink("y", unit="u", **options)
    assert_allclose(frame.select(asked), frame.reverse().select(asked).reverse(), rtol=1e-5)
