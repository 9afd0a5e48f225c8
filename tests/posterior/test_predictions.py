import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import special, stats

import polars_neb as neb
from tests.helpers import BORROWING, SIZED, largest_batch, shops, weeks

FRAME, OPTIONS = shops().drop("rate"), {"none": {}, "by": {"by": "kind"}} | BORROWING


def predicted(frame, column="y", **options):
    return frame.select(neb.predict(column, **options)).to_series().struct.unnest()


def of_model(model, frame, **options):
    return model.predict(frame, **options).to_series(-1).struct.unnest()


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_tails_and_ends_are_scipys_under_a_prior_of_one_component(name):
    law, y = stats.nbinom(3, 1 / 3), np.arange(70)
    options = {"family": name}
    if name == "binomial":
        law, y, options = stats.betabinom(40, 3, 9), np.arange(41), options | {"trials": 40}
    table = pl.DataFrame({"y": y, "n": 1e9 * law.pmf(y)})
    found = predicted(table, weights="n", **options)
    assert found.dtypes == [pl.Float64] * 2 + [pl.Int64] * 2 + [pl.Float64] * 2
    assert_allclose(found["expected"], law.mean(), rtol=2e-3)
    assert_allclose(found["at_most"], law.cdf(y), atol=2e-3)
    assert_allclose(found["at_least"][:22], law.sf(y - 1)[:22], rtol=0.05)
    lower, upper = found.select("lower", "upper").row(0)
    assert lower == law.ppf(0.05)
    assert law.cdf(upper - 1) < 0.9 + law.cdf(lower - 1) <= law.cdf(upper)


@pytest.mark.parametrize("sized", SIZED.values(), ids=SIZED)
@pytest.mark.parametrize("more", [{}, BORROWING["all"]], ids=["alone", "all"])
def test_a_back_test_is_honest(sized, more):
    frame = weeks(together=0.05)
    found = predicted(frame, **sized, **{"unit": "shop", "time": "week"} | more)
    count = frame[sized["column"]]
    assert 0.89 < ((found["lower"] <= count) & (count <= found["upper"])).mean() < 0.97
    assert found["expected"].sum() == pytest.approx(count.sum(), rel=0.03)
    assert max((found[side] < 0.01).mean() for side in ("at_most", "at_least")) < 0.02


@pytest.mark.parametrize("options", [{"unit": "g"}, BORROWING["pool"], {}], ids=list)
def test_on_pure_noise_a_rate_says_nothing_of_its_own_count(options):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"y": rng.poisson(3, 10_000), "g": rng.integers(2000, size=10_000)})
    rate = predicted(frame, **options)["rate"].round(9)
    assert rate.n_unique() == 1 or abs(np.corrcoef(rate, frame["y"])[0, 1]) < 0.04


@pytest.mark.parametrize("name", OPTIONS)
def test_a_saved_model_needs_no_count_and_streams(name):
    neb.fit(FRAME, "y", exposure="days", **OPTIONS[name]).save(file := io.BytesIO())
    model, rows = neb.load(io.BytesIO(file.getvalue())), FRAME.with_columns(week=5)
    found = of_model(model, rows)
    assert found.null_count().sum_horizontal().item() == 0
    assert_allclose(found["expected"], found["rate"] * rows["days"])
    assert_allclose(of_model(model, rows.with_columns(pl.col("y") * 9))["rate"], found["rate"])
    blind = model.predict(rows.drop("y").lazy()).collect(engine="streaming")["y_predicted"]
    expected = found.with_columns(pl.lit(None, pl.Float64).alias(x) for x in found.columns[-2:])
    assert_frame_equal(blind.struct.unnest(), expected)
    assert_frame_equal(of_model(model, rows[5:6]), found[5:6])
    assert largest_batch(model.predict, rows) < 4 * rows.height


@pytest.mark.parametrize("name", OPTIONS)
def test_tomorrows_rows_can_sit_in_todays_table(name):
    options, tomorrow = (
        OPTIONS[name] | SIZED["binomial"],
        FRAME[::3].with_columns(hits=None, week=5),
    )
    both = pl.concat([FRAME, tomorrow], how="vertical_relaxed")
    found = predicted(both, **options)[FRAME.height :]
    assert_allclose(found["rate"], of_model(neb.fit(FRAME, **options), tomorrow)["rate"], rtol=0.06)
    assert found["at_most"].is_null().all()
    assert (found["upper"] <= tomorrow["trials"]).all()


def test_a_row_is_predicted_from_its_units_other_rows():
    found = predicted(FRAME.with_columns(y=FRAME["y"].clone().scatter(0, 40)), unit="shop")["rate"]
    before = predicted(FRAME, unit="shop")["rate"]
    assert found[0] == pytest.approx(before[0], rel=0.05)
    assert found[1] > 1.5 * before[1]


@pytest.mark.parametrize("count", [10**11, 7_590_143_468_751_628])
def test_the_largest_counts_lie_in_the_middle_of_their_own_prediction(count):
    frame = pl.DataFrame({"y": [count, 3, 5, 1] * 5, "u": list(range(4)) * 5})
    found = of_model(neb.fit(frame, "y", unit="u"), frame[:1])
    assert found.select("at_most", "at_least").row(0) == pytest.approx((0.5, 0.5), abs=0.01)


def test_odds_no_size_and_other_families():
    chance, odds = (predicted(FRAME, **SIZED["binomial"], target=x) for x in ("mean", "natural"))
    assert_frame_equal(odds, chance.with_columns(pl.col("rate") / (1 - pl.col("rate"))))
    idle = of_model(neb.fit(FRAME, "y", exposure="days"), pl.DataFrame({"y": [0], "days": 0}))
    assert idle.row(0)[1:] == pytest.approx((0, 0, 0, 1, 1))
    with pytest.raises(ValueError, match="valid: 'poisson', 'binomial'"):
        neb.predict("y", "negative_binomial")
    with pytest.raises(ValueError, match="valid: 'poisson', 'binomial'"):
        neb.fit(FRAME, "y", "geometric").predict(FRAME)


def test_units_are_listed_with_their_totals_and_rates():
    options = {"exposure": "days", "unit": "shop", "by": "kind"}
    units = neb.fit(FRAME, "y", **options).units
    rows = FRAME.with_columns(belief=neb.posterior("y", **options)).unnest("belief")
    expected = rows.group_by("kind", "shop").agg(
        pl.len().cast(pl.Int64).alias("rows"),
        pl.sum("y").alias("events"),
        pl.sum("days").alias("size"),
        pl.first("mean").alias("rate"),
        pl.first("lower", "upper"),
    )
    assert_frame_equal(units, expected.sort("kind", "shop"), rel_tol=1e-4)


def test_a_league_table_does_not_blame_a_unit_for_its_rows_covariates():
    rng, hospital = np.random.default_rng(0), np.repeat(np.arange(300), 120)
    own, sickness = rng.normal(0, 0.35, 300), rng.normal(size=300)
    risk = 0.8 * (sickness[hospital] + rng.normal(size=len(hospital))) - 2
    chance = special.expit(risk + own[hospital])
    frame = pl.DataFrame({"hospital": hospital, "risk": risk, "died": rng.binomial(1, chance)})
    units = neb.fit(frame, "died", "binomial", trials=1, unit="hospital", covariates="risk").units
    truth = np.bincount(hospital, chance) / units["expected"]
    assert 0.85 < ((units["ratio_lower"] < truth) & (truth < units["ratio_upper"])).mean() < 0.96
    assert units["expected"].sum() == pytest.approx(units["events"].sum(), rel=0.02)
    assert abs(np.corrcoef(units["ratio"], sickness)[0, 1]) < 0.15
    assert np.corrcoef(units["ratio"], own)[0, 1] > 0.7


@pytest.mark.parametrize("time", [None, "week"])
def test_a_model_that_forgets_holds_no_units_key(time):
    frame, files = FRAME.with_columns(shop=pl.format("secret {}", "shop")), {}
    for remember in (True, False):
        model = neb.fit(frame, "y", unit="shop", time=time, remember=remember)
        model.save(file := io.BytesIO())
        files[remember] = str(pl.read_parquet(file.getvalue()).rows())
    assert ("secret" in files[True], "secret" in files[False]) == (True, False)
    assert of_model(model, frame.with_columns(week=5))["rate"].round(9).n_unique() == 1
    with pytest.raises(ValueError, match="remember=False"):
        model.units  # noqa: B018


def tails_mean(model, most):
    found = of_model(model, pl.DataFrame({"y": range(1, most + 1), "u": 1}))
    return found["expected"][0], found["at_least"].sum()


def test_the_expected_count_is_the_mean_of_the_tails():
    model = neb.fit(pl.DataFrame({"y": [0, 1, 0, 9, 2, 0, 4], "u": 1}), "y", unit="u")
    expected, of_tails = tails_mean(model, 400)
    assert expected == pytest.approx(of_tails, rel=1e-3)


@pytest.mark.parametrize(
    ("count", "options"),
    [(0, {}), (5, {"family": "binomial", "trials": 5})],
    ids=["zeros", "fives"],
)
def test_the_tails_grant_up_to_half_of_an_outcome_that_never_came(count, options):
    model = neb.fit(pl.DataFrame({"y": [count] * 7, "u": 1}), "y", unit="u", **options)
    expected, of_tails = tails_mean(model, options.get("trials", 400))
    assert expected == count
    assert 0.01 < abs(of_tails - count) < 0.5 / 7


def test_the_odds_of_a_group_with_no_failure_are_finite():
    frame = pl.DataFrame({"y": [5, 5]})
    model = neb.fit(frame, "y", "binomial", trials=5, target="natural")
    assert 10 <= of_model(model, frame)["rate"][0] < 100


def test_ranges_of_busy_units_hold_days_that_differ_in_proportion():
    rng = np.random.default_rng(0)
    unit = np.arange(400).repeat(12)
    rate = rng.lognormal(4, 1.2, 400)[unit]
    past, new = (
        pl.DataFrame({"u": unit, "y": rng.poisson(rate * rng.gamma(10, 0.1, len(unit)))})
        for _ in range(2)
    )
    busy = new.filter(rate > 200)
    found = of_model(neb.fit(past, "y", unit="u"), busy)
    assert busy["y"].is_between(found["lower"], found["upper"]).mean() == pytest.approx(
        0.9, abs=0.04
    )
