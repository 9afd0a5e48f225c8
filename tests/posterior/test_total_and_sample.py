"""`total` and `sample`, beside closed forms, each other, `predict` and the counts that came."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import special, stats

import polars_neb as neb
from tests.helpers import BORROWING, SIZED, orders, weeks

FRAME = weeks(200, 26, together=0.1)
PAST, FUTURE = FRAME.filter(pl.col("week") < 18), FRAME.filter(pl.col("week") >= 18)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_one_units_total_under_a_given_prior_has_its_closed_form(family):
    size = {"poisson": "exposure", "binomial": "trials"}[family]
    options = {size: 50, "unit": "u", "prior": neb.Prior(mean=0.1, strength=30)}
    model = neb.fit(pl.DataFrame({"u": [1], "y": [8]}), "y", family, **options)
    law = stats.nbinom(11, 80 / 580) if family == "poisson" else stats.betabinom(500, 11, 69)
    future = pl.DataFrame({"u": [1] * 10})
    expected, lower, upper = model.total(future).row(0)
    assert expected == pytest.approx(law.mean())
    assert_allclose([lower, upper], law.ppf([0.05, 0.95]), atol=1)
    sums = model.sample(future, 4000, seed=0)["y_draws"].to_numpy().sum(axis=0)
    assert (
        np.abs(np.mean(sums[:, None] <= np.arange(200), axis=0) - law.cdf(np.arange(200))).max()
        < 0.03
    )


@pytest.mark.parametrize("family", SIZED)
@pytest.mark.parametrize("name", ["pool", "unit", "time", "all with time"])
def test_totals_draws_and_predictions_agree(name, family):
    model = neb.fit(PAST, **BORROWING[name] | SIZED[family])
    future = FUTURE.filter(pl.col("shop") < 40).with_columns(
        pl.col("shop", "g") + 1000 * (pl.col("shop") < 4)
    )
    predicted = model.predict(future, name="p")["p"].struct.unnest()
    draws = model.sample(future, 1500, seed=0, name="d")["d"].to_numpy()
    assert_allclose(draws.mean(axis=1), predicted["expected"], rtol=0.15, atol=0.1)
    at_most = np.mean(draws <= future[SIZED[family]["column"]].to_numpy()[:, None], axis=1)
    assert np.abs(at_most - predicted["at_most"].to_numpy()).mean() < 0.02
    for key in ("shop", "week"):
        found = model.total(future, by=key)
        members = found[key].to_numpy()[:, None] == future[key].to_numpy()
        assert_allclose(found["expected"], members @ predicted["expected"].to_numpy(), rtol=1e-6)
        widths = np.diff(np.quantile(members @ draws, [0.05, 0.95], axis=1), axis=0)
        assert (found["upper"] - found["lower"]).sum() == pytest.approx(widths.sum(), rel=0.12)


def test_a_shops_total_holds_its_count_and_independent_weeks_would_not():
    model = neb.fit(PAST, **BORROWING["time"] | SIZED["poisson"] | {"covariates": "kind"})
    came = FUTURE.group_by("shop").agg(pl.sum("y")).sort("shop")["y"]
    found = model.total(FUTURE.drop("y").lazy(), by="shop")
    assert 0.84 < came.is_between(found["lower"], found["upper"]).mean() < 0.97
    weekly = (
        model.predict(FUTURE)
        .unnest("y_predicted")
        .group_by("shop")
        .agg(pl.sum("upper"), independent=(pl.col("upper") - pl.col("lower")).pow(2).sum().sqrt())
    )
    assert found["upper"].sum() < 0.95 * weekly["upper"].sum()
    assert (found["upper"] - found["lower"]).sum() > 1.5 * weekly["independent"].sum()


def test_rates_are_drawn_from_the_posterior_and_a_seed_fixes_them():
    ads = PAST.filter(week=0)
    model = neb.fit(ads, "hits", "binomial", trials="trials", unit="shop")
    drawn = model.sample(ads, 2000, of="rate", seed=1)
    assert drawn["hits_draws"].dtype == pl.Array(pl.Float64, 2000)
    assert_allclose(
        np.quantile(drawn["hits_draws"].to_numpy(), 0.95, axis=1), model.units["upper"], rtol=0.08
    )
    assert_frame_equal(drawn, model.sample(ads, 2000, of="rate", seed=1))
    assert not drawn.equals(model.sample(ads, 2000, of="rate", seed=2))


def test_a_logs_period_counts_once():
    table, log = orders()
    model = neb.fit(log.filter(pl.col("day") < 39), "y", unit="item", time="at", every="1d")
    day = table.filter(day=39)
    assert_frame_equal(model.total(pl.concat([day, day]), by="kind"), model.total(day, by="kind"))
    draws = model.sample(pl.concat([day, day]), 5, seed=0)["y_draws"].to_numpy()
    assert np.array_equal(*np.split(draws, 2))


def test_rows_without_a_prediction_and_no_rows():
    model = neb.fit(PAST, "y", exposure="days", unit="shop", time="week", by="kind")
    rows = FUTURE[:16].with_columns(days=pl.when(pl.int_range(16) > 0).then("days"))
    assert model.total(rows, by="shop")["upper"].is_null().to_list() == [True, False]
    assert model.sample(rows, 3)["y_draws"].is_null().arg_true().to_list() == [0]
    assert model.total(FUTURE.with_columns(kind=pl.lit("new")), unseen="null").row(0) == (None,) * 3
    assert model.total(rows.clear()).row(0) == (0, 0, 0)
    assert model.total(rows.clear(), by="shop").shape == (0, 4)
    assert model.sample(rows.clear(), 3)["y_draws"].dtype == pl.Array(pl.Int64, 3)


def test_mistakes():
    model = neb.fit(PAST, "y")
    for arguments, message in (
        ((10**7,), "limit"),
        ((0,), "n must be"),
        ((5, "mean"), "unknown of"),
    ):
        with pytest.raises(ValueError, match=message):
            model.sample(FUTURE, *arguments)
    with pytest.raises(ValueError, match="valid: 'poisson', 'binomial'"):
        neb.fit(PAST, "y", "geometric").total(FUTURE)


@pytest.mark.parametrize("key", ["shop", "week", None])
def test_totals_do_not_depend_on_how_keys_are_batched(key, monkeypatch):
    model = neb.fit(PAST, **BORROWING["all with time"] | SIZED["poisson"])
    whole = model.total(FUTURE, by=key)
    monkeypatch.setattr("polars_neb._posterior.totals.ROWS_AT_A_TIME", 300)
    assert_frame_equal(model.total(FUTURE, by=key), whole)


def test_without_units_a_rate_is_drawn_given_its_own_count():
    arms = pl.DataFrame({"wins": [100, 133, 199]})
    model = neb.fit(arms, "wins", "binomial", trials=400)
    draws = model.sample(arms, 500, of="rate", seed=0)["wins_draws"].to_numpy()
    assert (draws.argmax(axis=0) == 2).all()
    assert_allclose(draws.mean(axis=1), arms["wins"] / 400, atol=0.01)


def test_rows_under_a_given_prior_share_nothing():
    model = neb.fit(pl.DataFrame({"y": [0, 1, 0], "m": 0.5}), "y", prior=neb.Prior("m", 2))
    _, *ends = model.total(pl.DataFrame({"m": [0.5] * 1000})).row(0)
    assert_allclose(ends, stats.nbinom(1000, 2 / 3).ppf([0.05, 0.95]), atol=1)


def test_trials_that_are_nearly_certain_have_a_nearly_certain_total():
    trials = pl.DataFrame({"p": [0.01, 0.99] * 500, "y": [0, 1] * 500})
    model = neb.fit(trials, "y", "binomial", trials=1, prior=neb.Prior("p", 1e4))
    assert_allclose(model.total(trials.drop("y")).row(0), [500, 495, 505], atol=1)


def test_the_units_of_an_unseen_group_share_its_level():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(300), 12)
    rate = 5 * rng.gamma(4, 0.25, 300)[group] * rng.gamma(20, 0.05, len(group))
    frame = pl.DataFrame({"g": group, "y": rng.poisson(rate)})
    new = frame.filter(group >= 100)
    totals = neb.fit(frame.filter(group < 100), "y", by="g").total(new, by="g")
    came = new.group_by("g").agg(pl.sum("y")).sort("g")["y"]
    assert 0.82 < came.is_between(totals["lower"], totals["upper"]).mean() < 0.96


def test_a_total_has_the_draws_ends_when_what_units_share_is_very_uncertain():
    rng = np.random.default_rng(0)
    shop, week = np.indices((20, 90)).reshape(2, -1)
    y = rng.poisson(200 * np.exp(rng.normal(0, 0.25, 90).cumsum())[week])
    model = neb.fit(
        pl.DataFrame({"shop": shop, "week": week, "y": y}), "y", unit="shop", time="week"
    )
    future = model.future(40).filter(pl.col("week") > 120)
    sums = model.sample(future, 3000, seed=0)["y_draws"].to_numpy().sum(axis=0)
    assert_allclose(model.total(future).row(0)[1:], np.quantile(sums, [0.05, 0.95]), rtol=0.3)


def book(rng, n, effects):
    """Policies in 12 regions and of any age. A tenth are on offer, in any month of any broker."""
    region, age, broker = rng.integers(12, size=n), rng.random(n), rng.integers(100, size=n)
    offer = rng.random(n) < 0.1
    rate = 0.3 * np.exp(effects[region] + age + 0.5 * offer)
    columns = {"region": region.astype(str), "age": age, "broker": broker, "offer": offer}
    return pl.DataFrame(columns | {"band": (4 * age).astype(int), "y": rng.poisson(rate)})


@pytest.mark.parametrize(
    ("key", "options"),
    [("region", {}), ("band", {}), ("offer", {"unit": "broker"}), (None, {})],
)
def test_totals_allow_for_the_errors_of_effects_and_no_more(key, options):
    """A new book is so large that the errors of the fit are most of its totals' errors."""
    z_scores = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        effects = rng.normal(0, 0.3, 12)
        past, new = book(rng, 1500, effects), book(rng, 15_000, effects)
        model = neb.fit(past, "y", covariates=["region", "age", "offer"], **options)
        totals = model.total(new, by=key)
        came = new.group_by(key).agg(pl.sum("y")).sort(key)["y"] if key else new["y"].sum()
        sd = (totals["upper"] - totals["lower"]) / (2 * stats.norm.ppf(0.95))
        z_scores += ((came - totals["expected"]) / sd).to_list()
    assert 0.65 < np.sqrt(np.mean(np.square(z_scores))) < 1.25

    few = new[:3000]
    draws = model.sample(few, 1000, seed=0)["y_draws"].to_numpy()
    totals = model.total(few, by=key)
    members = totals[key].to_numpy()[:, None] == few[key].to_numpy() if key else np.ones((1, 3000))
    widths = np.diff(np.quantile(members @ draws, [0.05, 0.95], axis=1), axis=0)[0]
    assert_allclose(totals["upper"] - totals["lower"], widths, rtol=0.15)


def test_the_rows_of_an_unseen_level_share_its_effect():
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(500), 40)
    y = rng.poisson(rng.lognormal(0, 0.4, 500)[level])
    frame = pl.DataFrame({"level": level.astype(str), "y": y})
    new = frame.filter(level >= 200)
    totals = neb.fit(frame.filter(level < 200), "y", covariates="level").total(new, by="level")
    came = new.group_by("level").agg(pl.sum("y")).sort("level")["y"]
    assert 0.82 < came.is_between(totals["lower"], totals["upper"]).mean() < 0.96


@pytest.mark.parametrize("trials", [10**9, 10**13])
def test_rare_events_in_many_trials_have_the_poissons_ranges(trials):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"y": rng.poisson(rng.gamma(4, 5, 50))})
    models = neb.fit(frame, "y", "binomial", trials=trials), neb.fit(frame, "y", exposure=trials)
    assert_allclose(*(model.total(frame).row(0) for model in models), rtol=0.02)
    assert_allclose(
        *(model.predict(frame)["y_predicted"][0]["upper"] for model in models), rtol=0.06
    )


def test_a_units_total_has_the_draws_ends_under_fast_drift():
    rng = np.random.default_rng(0)
    shop, week = np.indices((30, 60)).reshape(2, -1)
    y = rng.poisson(40 * np.exp(rng.normal(0, 0.25, (30, 60)).cumsum(axis=1).ravel()))
    frame = pl.DataFrame({"shop": shop, "week": week, "y": y})
    model = neb.fit(frame, "y", unit="shop", time="week")
    future = model.future(50).sort("shop")
    sums = model.sample(future, 1000, seed=0)["y_draws"].to_numpy().reshape(30, 50, -1).sum(axis=1)
    totals = model.total(future, by="shop").select("lower", "upper").to_numpy()
    ratios = totals / np.quantile(sums, [0.05, 0.95], axis=1).T
    assert_allclose(np.median(ratios, axis=0), 1, atol=0.15)


@pytest.mark.parametrize("trials", [1, 5])
@pytest.mark.parametrize("groups", ["fitted", "new"])
def test_pooled_groups_share_the_error_in_the_mean_of_their_levels(trials, groups):
    """Groups are so small that they borrow most of their levels, as units would."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(400), 3)
    y = rng.binomial(trials, rng.beta(8, 24, 400)[group])
    frame = pl.DataFrame({"g": group, "y": y})
    new = pl.DataFrame({"g": np.tile(group, 10) if groups == "fitted" else 400 + np.arange(12_000)})
    pooled, as_units = (
        neb.fit(frame, "y", "binomial", trials=trials, **options).total(new)
        for options in ({"by": "g", "pool": True}, {"unit": "g"})
    )
    width = pl.col("upper") - pl.col("lower")
    assert pooled.select(width).item() == pytest.approx(as_units.select(width).item(), rel=0.25)


def test_draws_have_the_predicted_mean_where_a_units_probabilities_differ():
    rng = np.random.default_rng(0)
    unit, x = np.repeat(np.arange(300), 8), np.tile([0] * 7 + [1], 300)
    y = rng.binomial(1, special.expit(-2.5 + 4 * x + rng.normal(0, 1.2, 300)[unit]))
    frame = pl.DataFrame({"unit": unit, "x": x, "y": y})
    model = neb.fit(frame, "y", "binomial", trials=1, unit="unit", covariates="x")
    drawn = model.sample(frame, 400, of="rate", seed=0)["y_draws"].to_numpy().mean(axis=1)
    rate = model.predict(frame)["y_predicted"].struct["rate"].to_numpy()
    assert_allclose(np.bincount(x, drawn), np.bincount(x, rate), rtol=0.03)


@pytest.mark.parametrize("n_groups", [4, 24])
@pytest.mark.parametrize("shared_sd", [0.0, 0.15])
def test_a_total_over_groups_that_were_fitted_apart_allows_for_their_common_days(
    n_groups, shared_sd
):
    rng = np.random.default_rng(0)
    unit, day = np.indices((24, 400)).reshape(2, -1)
    rate = 30 * rng.gamma(9, 1 / 9, 24)[unit] * rng.lognormal(0, shared_sd, 400)[day]
    frame = pl.DataFrame({"u": unit, "g": unit % n_groups, "day": day, "y": rng.poisson(rate)})
    days = pl.col("day")
    model = neb.fit(frame.filter(days < 150), "y", by="g", unit="u", time="day")
    model = model.update(frame.filter(days.is_between(150, 389)))
    daily = frame.group_by("day").agg(pl.sum("y"))["y"]
    found = model.total(frame.filter(days >= 390), by="day")
    assert_allclose(found["upper"] - found["lower"], 2 * 1.645 * daily.std(), rtol=0.3)
