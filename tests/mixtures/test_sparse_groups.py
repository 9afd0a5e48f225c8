"""Groups with little to go on must not look sure of themselves."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_neb as neb
from tests.helpers import FAMILIES, NAMED, shrunk

YEARS = [0.003, 200, 250, 120, 160]


def beliefs(y, s=1, level=0.9, family="poisson"):
    size = {"exposure" if family == "poisson" else "trials": "s"}
    belief = neb.posterior("y", family, level=level, **size)
    return pl.DataFrame({"y": y, "s": s}).select(belief).unnest("y")


def test_one_lucky_event_does_not_top_the_ranking():
    views = np.array([1, 1000, 1200, 800])
    clicks = np.array([1, 20, 31, 9])
    assert shrunk(clicks, family="binomial", trials=views)[0] < 0.03
    assert shrunk(views - clicks, family="binomial", trials=views)[0] > 0.97
    assert beliefs([1, 20, 31, 9, 14], YEARS)["upper"][0] < 0.5
    beside_one_unit = shrunk([1, 0, 0, 0, 0, 23], exposure=[0.003] * 5 + [13.7])
    assert beside_one_unit.max() < 3


def test_many_events_in_a_tiny_exposure_are_believed():
    assert shrunk([60, 20, 31, 9, 14], exposure=YEARS)[0] == pytest.approx(60 / 0.003, rel=0.1)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("sizes", [[1], [2, 2, 2], [1, 5, 40], [3] * 30])
def test_intervals_without_an_event_are_no_narrower_than_jeffreys(sizes, level):
    zeros, tail = [0] * len(sizes), (1 + level) / 2
    rate, chance = stats.gamma(0.5, scale=1 / sum(sizes)), stats.beta(0.5, sum(sizes) + 0.5)
    poisson = beliefs(zeros, sizes, level)
    assert poisson["upper"].is_between(rate.ppf(tail), 8 * rate.ppf(tail)).all()
    assert (poisson["sd"] > rate.std()).all()
    assert (poisson["mean"] < 1e-5).all()
    assert (beliefs(zeros, sizes, level, "binomial")["upper"] >= chance.ppf(tail)).all()
    assert (beliefs(sizes, sizes, level, "binomial")["lower"] <= 1 - chance.ppf(tail)).all()


def test_zeros_beside_large_counts_keep_an_interval():
    assert beliefs([0, 0, 0, 50, 60])["upper"][0] > stats.gamma(0.5, scale=1 / 3).ppf(0.95)


def test_risks_without_an_event_are_no_lower_than_jeffreys():
    summary = neb.fit(pl.DataFrame({"y": [0, 0, 0]}), "y").summary
    assert min(summary.select("risk", "raw_risk").row(0)) >= stats.gamma(0.5, scale=1 / 3).moment(2)


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("seen", [[0] * 4, [0], [0, 1, 0, 0], [2, 2]])
def test_new_counts_lie_between_the_groups_level_and_raw(name, seen):
    options = FAMILIES[name] | ({"trials": 100} if name == "binomial" else {})
    new = pl.DataFrame({"y": [3, 5, 12, 40, 100]})
    estimate = neb.fit(pl.DataFrame({"y": seen}), "y", **options).transform(new)["y_shrunk"]
    estimate *= options.get("trials", 1)
    assert ((estimate > np.mean(seen) + 0.05) & (estimate <= new["y"])).all()


@pytest.mark.parametrize("n", [1, 3, 10, 30])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_coverage_with_rare_events(family, n):
    rng = np.random.default_rng(0)
    truth = rng.beta(2, 60, 1000 * n)
    size = {"exposure" if family == "poisson" else "trials": 3}
    y = rng.poisson(3 * truth) if family == "poisson" else rng.binomial(3, truth)
    rows = pl.DataFrame({"y": y, "truth": truth, "g": np.arange(len(y)) // n})
    rows = rows.with_columns(belief=neb.posterior("y", family, by="g", **size)).unnest("belief")
    covered = pl.col("truth").is_between("lower", "upper").mean()
    assert rows.select(covered).item() >= 0.86
    assert rows.filter(pl.sum("y").over("g") == 0).select(covered).item() >= 0.8


def test_a_few_busy_units_among_small_counts_get_near_their_bayes_rule():
    rng, rates, chances = np.random.default_rng(0), np.array([0.4, 4]), np.array([0.97, 0.03])
    truth, size = rng.choice(rates, 20_000, p=chances), rng.lognormal(0, 0.7, 20_000)
    y = rng.poisson(truth * size)
    belief = chances * stats.poisson.pmf(y[:, None], size[:, None] * rates)
    bayes = belief @ rates / belief.sum(axis=1)
    ours = shrunk(y, exposure=size, by=np.arange(len(y)) // 2000)
    assert np.mean((ours - truth) ** 2) < 1.06 * np.mean((bayes - truth) ** 2)


def test_all_successes_beside_all_failures_is_no_proof_that_rates_are_0_or_1():
    found = beliefs([3, 0], 3, family="binomial")
    jeffreys = stats.beta(3.5, 0.5).ppf(0.05)
    assert found["lower"][0] == pytest.approx(jeffreys, abs=0.05)
    assert found["upper"][1] == pytest.approx(1 - jeffreys, abs=0.05)


@pytest.mark.parametrize("units", [2, 3, 5])
def test_intervals_hold_in_groups_of_a_few_units_with_a_few_trials(units):
    rng = np.random.default_rng(0)
    rate, trials = rng.beta(1, 1, 6000), rng.integers(1, 5, 6000)
    frame = pl.DataFrame({"y": rng.binomial(trials, rate), "n": trials})
    belief = neb.posterior("y", "binomial", trials="n", by=pl.int_range(pl.len()) // units)
    found = frame.select(belief).unnest("y")
    assert np.mean((found["lower"].to_numpy() < rate) & (rate < found["upper"].to_numpy())) > 0.82
