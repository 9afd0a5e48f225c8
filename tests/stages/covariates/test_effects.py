from datetime import datetime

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


def test_the_default_finds_an_interaction():
    frame = table("interaction")
    start = loss_of(frame, covariates=ALL, method="mixture")
    assert loss_of(frame, covariates=ALL) < 0.7 * start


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


def test_intervals_of_effects_cover_the_true_ones():
    hits = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x, kind, levels = rng.random(1500), rng.integers(12, size=1500), rng.normal(0, 0.3, 12)
        y = rng.poisson(np.exp(np.sin(4 * x) + levels[kind]) * rng.gamma(8, 0.25, 1500))
        frame = pl.DataFrame({"y": y, "x": x, "kind": kind.astype(str)})
        effects = neb.fit(frame, "y", covariates=["x", "kind"]).effects
        value = effects["value"].cast(float).to_numpy()
        curve = np.sin(4 * value) - np.sin(4 * x).mean()
        steps = levels[value.astype(int)] - levels.mean()
        truth = pl.Series(np.where(effects["covariate"] == "x", curve, steps))
        hits.append(effects.select("covariate", hit=pl.lit(truth).is_between("lower", "upper")))
    assert pl.concat(hits).group_by("covariate").mean()["hit"].is_between(0.84, 0.97).all()


def test_a_rate_in_proportion_to_a_skewed_covariate_is_followed_into_its_tail():
    centres = []
    for rng in map(np.random.default_rng, range(5)):
        x = rng.lognormal(0, 1.5, 5000)
        frame = pl.DataFrame({"y": rng.poisson(0.1 * x), "x": x})
        lowest = frame.with_columns(rate=neb.shrink("y", covariates="x")).sort("x").head(250)
        centres.append(lowest["rate"].sum() / (0.1 * lowest["x"].sum()))
    assert np.mean(centres) == pytest.approx(1, abs=0.2)


def test_the_hours_of_a_zoned_datetime_are_local():
    ends = datetime(2025, 1, 1), datetime(2025, 12, 31)
    when = pl.datetime_range(*ends, "1h", time_zone="America/New_York", eager=True)
    truth = np.where(when.dt.hour() == 9, 30.0, 3.0)
    frame = pl.DataFrame({"when": when, "y": np.random.default_rng(0).poisson(truth)})
    rate = neb.fit(frame, "y", covariates="when").predict(frame)["y_predicted"].struct["rate"]
    by_hour = frame.with_columns(rate).group_by(pl.col("when").dt.hour()).agg(pl.mean("rate"))
    assert by_hour.sort("when")["rate"][8:11].to_list() == pytest.approx([3, 30, 3], rel=0.35)


def test_a_group_that_never_fails_harms_no_other():
    rng = np.random.default_rng(0)
    x, sure = rng.random(1200), np.arange(1200) < 360
    chance = np.where(sure, 1, 0.2 + 0.3 * x)
    frame = pl.DataFrame({"g": sure, "x": x, "y": rng.binomial(30, chance)})
    model = neb.fit(frame, "y", "binomial", trials=30, by="g", pool=True, covariates="x")
    assert model.summary["status"].to_list() == ["ok", "ok"]
    assert_allclose(model.transform(frame)["y_shrunk"], chance, atol=0.05)


@pytest.mark.parametrize("size", ["exposure", "trials"])
def test_a_level_without_events_leaves_the_others_as_sharp_as_they_are_alone(size):
    rng = np.random.default_rng(0)
    x, closed = rng.random(1200), np.arange(1200) < 360
    rate = np.where(closed, 0, 0.2 + 0.3 * x)
    y = rng.binomial(30, rate) if size == "trials" else rng.poisson(30 * rate)
    frame = pl.DataFrame({"x": x, "closed": closed, "y": y})
    options = {"family": "binomial" if size == "trials" else "poisson", size: 30}
    asked = neb.posterior("y", covariates=["x", "closed"], **options)
    among = frame.select(asked).filter(~closed).unnest("y")
    alone = frame.filter(~closed).select(asked).unnest("y")
    assert_allclose(among["mean"], rate[~closed], atol=0.05)
    assert among["sd"].mean() < 1.5 * alone["sd"].mean()


def test_two_trials_a_row_do_not_turn_a_large_effect_into_spread():
    rng = np.random.default_rng(0)
    x, rare = rng.random(1200), np.arange(1200) < 360
    chance = np.where(rare, 0.01, 0.2 + 0.3 * x)
    frame = pl.DataFrame({"x": x, "rare": rare, "y": rng.binomial(2, chance)})
    found = frame.select(neb.shrink("y", "binomial", trials=2, covariates=["x", "rare"]))["y"]
    assert np.mean((found.to_numpy() - chance) ** 2) < 0.04**2


def test_a_large_groups_risk_is_sampled_alike_in_huge_units_of_exposure():
    frame = table("curve", n=2500).with_columns(s=1 + pl.col("z"))
    risks = [
        neb.fit(frame.with_columns(pl.col("s") * unit), "y", exposure="s", covariates="x")
        .summary["risk"]
        .item()
        * unit**2
        for unit in (1.0, 2.0**200)
    ]
    assert risks[1] == pytest.approx(risks[0], rel=1e-4)


@pytest.mark.parametrize(("levels", "rows"), [(2, 1500), (6, 1500), (150, 6000), (None, 1500)])
def test_the_interval_of_a_weak_effect_holds_it(levels, rows):
    """Effects are about one standard error. No levels means a number."""
    rng = np.random.default_rng(0)
    held, widths = [], []
    for _ in range(40 if levels != 150 else 12):
        if levels:
            x = np.arange(rows) % levels
            error = np.sqrt((levels - 1) / rows)
            effect = np.resize([1, -1], levels) * error * (1.3 if levels < 150 else 0.3)
            frame = pl.DataFrame({"x": x.astype(str), "y": rng.poisson(np.exp(effect[x]))})
        else:
            x = rng.uniform(-1, 1, rows)
            error = np.sqrt(3 / rows)
            frame = pl.DataFrame({"x": x, "y": rng.poisson(np.exp(1.3 * error * x))})
        found = neb.fit(frame, "y", covariates="x").effects
        value = found["value"].cast(pl.Float64).to_numpy()
        truth = effect[value.astype(int)] if levels else 1.3 * error * (value - x.mean())
        held.append(
            np.mean((found["lower"].to_numpy() < truth) & (truth < found["upper"].to_numpy()))
        )
        widths.append((found["upper"] - found["lower"]).mean() / error)
    assert np.mean(held) > 0.75
    assert np.mean(widths) < 2 * 1.65 * 1.3  # an estimate that is not shrunk would do for less


def test_a_covariate_that_separates_a_few_rows_rules_out_no_event():
    x = np.linspace(-2, 2, 80)
    frame = pl.DataFrame({"x": x, "y": x > 1})
    model = neb.fit(frame, "y", "binomial", trials=1, covariates="x")
    low, high = model.predict(pl.DataFrame({"x": [0.0, 2.0]}))["y_predicted"].struct["rate"]
    assert 1e-3 < low < 0.1
    assert 0.9 < high < 1 - 1e-4


def new_rates(model, rows):
    return model.posterior(pl.DataFrame(rows).with_columns(y=0, s=1e-6))[
        "y_posterior"
    ].struct.unnest()


def test_a_thinly_seen_levels_interval_holds_the_error_of_its_effect():
    """Units are alike within a level, so all the doubt about a new one is in its effect."""
    rng = np.random.default_rng(0)
    truth = rng.lognormal(1, 0.7, 300)
    level = np.append(np.arange(300).repeat(2), np.zeros(3000, int))
    frame = pl.DataFrame({"kind": level.astype(str), "s": 1.0, "y": rng.poisson(truth[level])})
    model = neb.fit(frame, "y", exposure="s", covariates="kind")
    found = new_rates(model, {"kind": np.arange(300).astype(str)})
    assert (
        0.85
        < np.mean((found["lower"].to_numpy() < truth) & (truth < found["upper"].to_numpy()))
        < 0.99
    )


def test_a_row_that_lacks_a_value_has_the_spread_of_its_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    frame = pl.DataFrame({"x": x, "s": 1.0, "y": rng.poisson(np.exp(2 + 0.6 * x))})
    model = neb.fit(frame, "y", exposure="s", covariates="x")
    found = new_rates(model, {"x": [0.0, None]})
    known, unknown = found["sd"] / found["mean"]
    assert known < 0.15
    assert unknown == pytest.approx(np.sqrt(np.expm1(0.6**2)), rel=0.2)
