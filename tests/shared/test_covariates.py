import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.helpers import covers, loss_of

CENTRES = {
    "curve": lambda x, z, kind: np.sin(4 * x) + 0.3 * kind,
    "interaction": lambda x, z, kind: 1 + 7 * (x - 0.5) * (z - 0.5),
    "flat": lambda x, z, kind: 1.5 + 0 * x,
}
ALL = ["x", "z", "kind"]


def table(centre, shape=lambda x: 8, n=6000, seed=0):
    rng = np.random.default_rng(seed)
    (x, z), kind = rng.random((2, n)), rng.integers(4, size=n)
    mean, a = np.exp(CENTRES[centre](x, z, kind)), shape(x)
    truth = mean * rng.gamma(a, 1 / a, n)
    y = rng.poisson(truth)
    columns = {"x": x, "z": z, "kind": kind.astype(str), "bayes": (a + y) / (a / mean + 1)}
    return pl.DataFrame({"y": y, "truth": truth, **columns})


def bayes_loss(frame):
    return ((frame["bayes"] - frame["truth"]) ** 2).mean()


@pytest.mark.parametrize("method", ["auto", "mixture"])
@pytest.mark.parametrize("centre", ["curve", "flat"])
def test_near_the_bayes_rule_with_useless_covariates_too(centre, method):
    frame = table(centre)
    assert loss_of(frame, covariates=ALL, method=method) < 1.03 * bayes_loss(frame)


def test_the_correction_finds_an_interaction_with_one_program_at_most(solver_calls):
    frame = table("interaction")
    start = loss_of(frame, covariates=ALL, method="mixture")
    assert not solver_calls.arguments
    assert loss_of(frame, covariates=ALL) < 0.7 * start
    assert len(solver_calls.arguments) <= 1


def test_a_failed_program_leaves_the_start_and_says_so(solver_calls):
    frame, solver_calls.fail = table("interaction"), {0}
    with pytest.warns(neb.FallbackWarning, match="MaxIterations"):
        model = neb.fit(frame, "y", covariates=ALL)
    assert model.summary["status"].item() == "fallback: MaxIterations"
    error = (model.transform(frame)["y_shrunk"] - frame["truth"]).pow(2).mean()
    assert error < 1.1 * loss_of(frame, covariates=ALL, method="mixture")


def test_a_varying_spread_is_learned_and_covered_in_each_third():
    frame = table("flat", lambda x: np.exp(4 - 4 * x))
    assert loss_of(frame, covariates=ALL) < 1.04 * bayes_loss(frame)
    covered = frame.select(covers(frame, covariates=ALL), third=(pl.col("x") * 3).floor())
    assert 0.87 < covered["covered"].mean() < 0.93
    assert covered.group_by("third").mean()["covered"].is_between(0.84, 0.95).all()


def test_a_rows_count_does_not_leak_into_its_prior_through_tiny_levels():
    frame = table("flat").with_columns(pair=(pl.int_range(pl.len()) // 2).cast(pl.String))
    assert loss_of(frame, covariates="pair") < 1.02 * loss_of(frame)


def test_effects_are_the_true_ones():
    effects = neb.fit(table("curve"), "y", covariates=ALL).effects
    x, z, kind = (effects.filter(covariate=name) for name in ALL)
    assert effects.columns == ["covariate", "value", "effect", "lower", "upper"]
    assert (x["effect"] - (4 * x["value"].cast(float)).sin()).std() < 0.05
    assert z["effect"].abs().max() < 0.03
    assert kind["value"].to_list() == list("0123")
    assert_allclose(kind["effect"].diff()[1:], 0.3, atol=0.06)


@pytest.mark.parametrize("missing", [None, float("nan"), float("inf")])
def test_a_missing_number_is_a_level_of_its_own(missing):
    frame = table("curve").with_columns(z=pl.when(kind="3").then(missing).otherwise("z"))
    effects = neb.fit(frame, "y", covariates=["x", "z"]).effects
    expected = 0.9 - np.log(np.exp([0, 0.3, 0.6]).mean())
    assert effects.filter(pl.col("value").is_null())["effect"].item() == pytest.approx(
        expected, abs=0.06
    )


def test_new_values_have_no_effect_of_their_own():
    model = neb.fit(table("curve"), "y", covariates=["x", "kind"])
    new = pl.DataFrame({"y": 2, "x": [1.0, 50, 1, 1, 1], "kind": ["1", "1", "new", None, "2"]})
    edge, beyond, unseen, null, higher = model.transform(new)["y_shrunk"]
    assert (beyond, null) == (edge, unseen)
    assert edge < unseen < 1.2 * higher
