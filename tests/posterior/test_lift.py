"""`lift`, beside the classical interval, the Bayes rule and simulated truth."""

import runpy
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import special, stats

import polars_neb as neb

SIZED = {"poisson": {"exposure": "size"}, "binomial": {"family": "binomial", "trials": "size"}}
Z = stats.norm.ppf(0.95)


def table(y, size, truth=1.0):
    """From arrays of arms by units by any rows. Arm 0 is the control."""
    y, size, truth = np.broadcast_arrays(y, size, truth)
    arm, unit = np.indices(y.shape)[:2].reshape(2, -1)
    columns = {"y": y.ravel(), "size": size.ravel(), "truth": truth.ravel()}
    return pl.DataFrame({"unit": unit, "arm": arm, **columns})


def lifted(frame, family="poisson", **options):
    options = {"arm": "arm", "control": 0, "unit": "unit"} | SIZED[family] | options
    return frame.with_columns(lift=neb.lift("y", **options)).unnest("lift")


def coverage(result):
    return result.select(pl.col("truth").is_between("lower", "upper").mean()).item()


def experiment(seed=0, units=600, sd=0.2, means=(0.05,), events=30):
    rng = np.random.default_rng(seed)
    truth = np.exp([np.zeros(units), *(rng.normal(mean, sd, units) for mean in means)])
    size = np.ceil(rng.lognormal(np.log(events / 0.03), 0.7, truth.shape)).astype(int)
    return table(rng.poisson(size * truth * rng.gamma(8, 0.03 / 8, units)), size, truth)


@pytest.mark.parametrize("family", SIZED)
@pytest.mark.parametrize(
    ("y", "size"),
    [((400, 500), (9000, 9000)), ((60, 900), (400, 4000)), ((850, 930), (1000, 1000))],
)
def test_one_comparison_has_about_the_classical_interval(family, y, size):
    y, size = np.array(y), np.array(size)
    row = lifted(table(y[:, None], size[:, None]), family, unit=None).row(1, named=True)
    log_ratio = np.diff(np.log(y / size))[0]
    error = np.sqrt(np.sum(1 / y - (family == "binomial") / size))
    found = np.log([row["lower"], row["ratio"], row["upper"]])
    assert_allclose((found - log_ratio) / error, [-Z, 0, Z], atol=0.15)
    assert row["above"] == pytest.approx(stats.norm.cdf(log_ratio / error), abs=0.02)


def test_it_is_near_the_bayes_rule_with_arms_of_unequal_sizes():
    frame = experiment(units=1500)
    result = lifted(frame).filter(arm=1)
    y, size = (frame[name].to_numpy().reshape(2, -1, 1) for name in ("y", "size"))
    grid = np.linspace(-1.5, 1.5, 301)
    likelihood = stats.binom.pmf(y[1], y.sum(0), special.expit(grid + np.log(size[1] / size[0])))
    posterior = likelihood * stats.norm.pdf(grid, 0.05, 0.2)
    truth = result["truth"].log().to_numpy()
    best = np.mean((posterior @ grid / posterior.sum(axis=1) - truth) ** 2)
    assert np.mean((result["ratio"].log().to_numpy() - truth) ** 2) < 1.06 * best
    assert 0.87 < coverage(result) < 0.94


def test_identical_arms_have_no_winners():
    result = lifted(experiment(sd=0, means=(0,)))
    assert result["ratio"].log().abs().quantile(0.99) < 0.1
    assert coverage(result) > 0.99
    assert ((result["above"] - 0.5).abs() > 0.475).sum() <= 3


def test_high_conversion_rates_have_the_binomials_narrower_intervals():
    rng = np.random.default_rng(0)
    rate = special.expit(rng.normal(2, 0.4, 800) + rng.normal(0, [[0], [0.3]], (2, 800)))
    result = lifted(table(rng.binomial(400, rate), 400, rate / rate[0]), "binomial")
    assert 0.85 < coverage(result) < 0.94
    assert (result["upper"] / result["lower"]).log().median() < 2 * Z * np.sqrt(2 * 0.13 / 350)


def few_trials(usual_rate, changed, most_trials=8, units=1500):
    """`changed` gives the arm's log odds from the control's. Each 300 units are a group."""
    rng = np.random.default_rng(0)
    log_odds = rng.normal(special.logit(usual_rate), 0.6, units)
    rate = special.expit([log_odds, changed(rng, log_odds)])
    size = rng.integers(1, most_trials + 1, rate.shape)
    frame = table(rng.binomial(size, rate), size, rate / rate[0])
    return frame.with_columns(g=pl.col("unit") // 300)


@pytest.mark.parametrize("most_trials", [3, 8, 30])
def test_a_few_failures_between_identical_arms_are_no_large_lift(most_trials):
    frame = few_trials(0.93, lambda rng, log_odds: log_odds, most_trials)
    result = lifted(frame, "binomial", by="g")
    assert result["ratio"].log().abs().max() < 0.5
    assert coverage(result) > 0.99


@pytest.mark.parametrize("usual_rate", [0.7, 0.93])
def test_intervals_hold_with_few_trials_at_high_rates(usual_rate):
    frame = few_trials(usual_rate, lambda rng, log_odds: rng.normal(log_odds, 0.6), 30)
    assert 0.84 < coverage(lifted(frame, "binomial", by="g")) < 0.95


def test_intervals_allow_for_the_units_own_rate_being_unknown():
    frame = few_trials(0.93, lambda rng, log_odds: log_odds - 1, 100)
    assert coverage(lifted(frame, "binomial")) > 0.87


@pytest.mark.parametrize("y", [(994, 1000), (1000, 980), (300, 900)])
def test_one_comparison_of_high_rates_is_like_two_jeffreys_posteriors(y):
    y = np.array(y)[:, None]
    row = lifted(table(y, 1000), "binomial").row(1, named=True)
    control, arm = np.random.default_rng(0).beta(y + 0.5, 1000.5 - y, (2, 100_000))
    ends = np.quantile(arm / control, [0.05, 0.95])
    assert_allclose([row["lower"], row["upper"]], ends, atol=0.15 * (ends[1] - ends[0]))
    assert row["above"] == pytest.approx(np.mean(arm > control), abs=0.02)


@pytest.mark.parametrize(
    ("y", "most"), [((300, 0), 0.4), ((297, 3), 0.45), ((300, 15), 0.8), ((297, 15), 0.8)]
)
def test_a_collapse_in_a_small_arm_among_steady_units_is_sure(y, most):
    rng = np.random.default_rng(0)
    size = np.column_stack([[300, 30], np.full((2, 100), 300)])
    count = rng.binomial(size, rng.beta(100, 1, 101))
    count[:, 0] = y
    row = lifted(table(count, size), "binomial", above=most).row(101, named=True)
    assert row["lower"] < row["ratio"] < row["upper"] < most
    assert row["lower"] < max(y[1], 0.5) / 30 < row["upper"]
    assert row["above"] < 0.05


def test_each_end_of_a_lone_interval_holds_when_the_control_nearly_never_fails():
    rate = np.array([[0.999], [0.5]])
    y = np.random.default_rng(0).binomial(1000, rate, (2, 500))
    result = lifted(table(y, 1000, rate / rate[0]), "binomial", unit=None, by="unit")
    assert (result["truth"] < result["lower"]).mean() < 0.08
    assert (result["truth"] > result["upper"]).mean() < 0.08


def test_matched_pairs_give_the_usual_pairs_ratio():
    frame = few_trials(0.3, lambda rng, log_odds: log_odds + 0.8, most_trials=1, units=4000)
    truth = frame.filter(arm=1)["truth"].median()
    assert lifted(frame, "binomial")["ratio"].median() == pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize("y", [0, 50])
def test_a_group_whose_trials_all_end_alike_has_no_answer(y):
    assert lifted(table(np.full((2, 3), y), 50), "binomial")["ratio"].is_null().all()


def test_an_arm_that_does_nothing_is_not_pulled_toward_one_that_works():
    result = lifted(experiment(sd=0, means=(0, 0.3), events=5))
    medians = result.group_by("arm").agg(pl.median("ratio")).sort("arm")["ratio"]
    assert medians.to_list() == [None, pytest.approx(1, abs=0.05), pytest.approx(1.35, abs=0.07)]


def test_arms_whose_names_are_new_in_each_unit_still_share_a_prior():
    frame = experiment(means=(0.05, 0.05))
    renamed = frame.with_columns(arm=pl.col("arm").sign() * (pl.col("arm") + 10 * pl.col("unit")))
    assert_frame_equal(lifted(renamed).drop("arm"), lifted(frame).drop("arm"))


def test_overdispersed_days_widen_the_interval():
    rng = np.random.default_rng(0)
    truth = np.exp(rng.normal(0, [[0], [0.2]], (2, 400)))[..., None]
    days = table(rng.poisson(40 * truth * rng.gamma(5, 0.2, (2, 400, 10))), 1, truth)
    summed = days.group_by("unit", "arm").agg(pl.sum("y", "size"), pl.first("truth"))
    assert 0.86 < coverage(lifted(days)) < 0.95
    assert coverage(lifted(summed)) < 0.6


def test_a_row_for_each_trial_or_a_weight_is_the_sum():
    frame = experiment(units=40, events=3)
    cell = np.repeat(np.arange(frame.height), frame["size"])
    trials = frame[cell].with_columns(
        y=pl.int_range(pl.len()).over("unit", "arm") < pl.col("y"), size=1
    )
    fields = ["ratio", "lower", "upper", "above"]
    expected = lifted(frame, "binomial")[fields]
    assert_frame_equal(lifted(trials, "binomial")[fields], expected[cell])
    tally = trials.group_by("unit", "arm", "y", "size").len()
    weighted = lifted(tally, "binomial", weights="len").filter(~pl.col("y")).sort("arm", "unit")
    assert_frame_equal(weighted[fields], expected)


@pytest.mark.parametrize("family", SIZED)
def test_rows_that_cannot_be_compared_are_null_and_those_without_events_get_the_prior(family):
    odd = pl.DataFrame(
        [
            (-1, 1, 5, 100),  # no control
            (None, 0, 5, 100),
            (None, 1, 5, 100),
            (0, None, 500, 1000),
            (0, 1, None, 1000),
            (-2, 0, 0, 10),  # no event
            (-2, 1, 0, 1000),
            (-3, 0, 0, 0),  # no exposure
            (-3, 1, 9, 100),
        ],
        schema=["unit", "arm", "y", "size"],
        orient="row",
    )
    frame = experiment(means=(0.3,)).drop("truth")
    result = lifted(pl.concat([odd, frame]), family)
    assert result["ratio"][:9].is_not_null().arg_true().to_list() == [6, 8]
    for row in (6, 8):
        found = np.log(result.select("lower", "ratio", "upper").row(row))
        assert_allclose(found, 0.3 + 0.2 * np.array([-Z, 0, Z]), atol=0.07)
    assert_allclose(result["ratio"][9:], lifted(frame, family)["ratio"], rtol=0.01)


@pytest.mark.parametrize("y", [(0, 5), (5, 0), (0, 1)])
def test_an_arm_without_events_has_a_finite_ratio_like_jeffreys(y):
    row = lifted(table(np.array(y)[:, None], 100)).row(1, named=True)
    shapes = np.array(y[::-1]) + 0.5
    log_ratio = -np.diff(special.digamma(shapes))[0]
    assert np.log(row["ratio"]) == pytest.approx(log_ratio, abs=0.2)
    assert row["above"] == pytest.approx(stats.beta.sf(0.5, *shapes), abs=0.08)
    assert (row["lower"] == 0, row["upper"] == np.inf) == (y[1] == 0, y[0] == 0)


@pytest.mark.parametrize("family", SIZED)
def test_above_is_read_from_the_same_posterior_as_the_interval(family):
    once = few_trials(0.8, lambda rng, log_odds: rng.normal(log_odds - 1, 0.3), 40, units=50)
    frame = pl.concat([once, once]).with_row_index()
    first = lifted(frame, family, level=0.8)
    bar = pl.when(pl.col("index") < 100).then("lower").otherwise("upper")
    result = lifted(frame.with_columns(first.select(bar=bar)), family, above="bar").filter(arm=1)
    is_bounded = result["bar"].log().is_finite().to_numpy()
    assert is_bounded.mean() > 0.95
    expected = np.repeat([0.9, 0.1], 50)
    assert_allclose(result["above"].filter(is_bounded), expected[is_bounded], atol=2e-3)


def test_groups_are_independent_through_every_door():
    frame = experiment(units=300).with_columns(g=pl.col("unit") % 3, arm=pl.col("arm") == 1)
    options = {"exposure": "size", "arm": "arm", "control": False, "unit": "unit"}
    by = frame.select(neb.lift("y", by="g", **options))
    over = frame.reverse().lazy().select(pl.col("y").neb.lift(**options).over("g")).collect()
    assert_frame_equal(over.reverse().unnest("y"), by.unnest("y"))
    alone = frame.filter(g=1).select(neb.lift("y", **options))
    assert_frame_equal(alone.unnest("y"), by.filter(frame["g"] == 1).unnest("y"))
    assert frame.clear().select(neb.lift("y", **options)).schema == by.schema


def test_mistakes():
    frame = experiment(units=5).with_columns(pl.format("v{}", "arm").cast(pl.Categorical))
    with pytest.raises(ValueError, match=r"control='V0'; the arms in 'arm' are 'v0', 'v1'"):
        lifted(frame, control="V0")
    with pytest.raises(neb.InvalidCountError, match="negative"):
        lifted(frame.with_columns(-pl.col("y")), control="v0")
    with pytest.raises(ValueError, match="valid: 'poisson', 'binomial'"):
        neb.lift("y", "geometric", arm="arm", control=0)
    with pytest.raises(TypeError, match="control takes one value"):
        neb.lift("y", arm="arm", control=pl.col("first"))


def test_the_example_finds_the_leagues_rise_in_home_runs(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lifts.py"])
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "lifts.py"))
    league = found["batting"].group_by("season").agg(pl.sum("home_runs") / pl.sum("at_bats"))
    rate = dict(league.rows())
    assert found["players"]["ratio"].median() == pytest.approx(rate[2019] / rate[2018], abs=0.04)
    assert "724 players" in capsys.readouterr().out


@pytest.mark.parametrize("sizes", [(18, 2), (2, 18)])
def test_a_placebo_in_a_small_arm_has_no_lift(sizes):
    rng = np.random.default_rng(0)
    size = np.array(sizes)[:, None]
    result = lifted(table(rng.binomial(size, rng.beta(4, 5, 3000)), size), "binomial")
    assert result["ratio"].median() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("family", SIZED)
@pytest.mark.parametrize("trials", [1, 3, 30])
def test_a_tiny_arm_with_no_event_is_no_winner(family, trials):
    frame = table(np.array([[100], [0]]), np.array([[1000], [trials]]))
    row = lifted(frame, family, unit=None).row(1, named=True)
    assert row["above"] == pytest.approx(stats.gamma.sf(0.1 * trials, 0.5), abs=0.08)
    assert row["lower"] < 0.1 / trials


def test_a_short_period_of_bursty_days_is_no_fall():
    rng = np.random.default_rng(0)
    unit, day = np.indices((200, 100)).reshape(2, -1)
    y = rng.poisson(rng.lognormal(1, 0.7, 200)[unit] * rng.gamma(0.1, 10, len(unit)))
    result = lifted(pl.DataFrame({"unit": unit, "arm": day // 90, "y": y, "size": 1})).filter(arm=1)
    assert result["ratio"].median() == pytest.approx(1, abs=0.2)
    assert (result["upper"] < 1).mean() < 0.1


def one_in_forty(seed, sizes, ratio):
    rng = np.random.default_rng(seed)
    size, truth = np.full((2, 40), 100.0), np.array([np.ones(40), rng.lognormal(0, 0.05, 40)])
    size[:, 0], truth[1, 0] = sizes, ratio
    return table(rng.poisson(size * truth), size, truth).with_columns(g=seed)


@pytest.mark.parametrize(("sizes", "ratio"), [((200, 4), 5), ((15, 300), 0.2), ((400, 40), 0.1)])
def test_a_lone_large_change_with_unequal_arms_is_in_its_interval(sizes, ratio):
    frame = pl.concat(one_in_forty(seed, sizes, ratio) for seed in range(60))
    assert coverage(lifted(frame, by="g").filter(unit=0)) > 0.75


def test_an_outlier_with_no_event_in_one_arm_is_bounded_on_one_side_only():
    y = np.random.default_rng(0).poisson(5, (2, 30))
    y[:, 0] = 0, 50
    row = lifted(table(y, 1)).row(30, named=True)
    assert 10 < row["lower"] < 60
    assert row["upper"] == np.inf


def test_one_more_event_among_five_units_hardly_moves_the_others():
    rng = np.random.default_rng(0)
    y = rng.poisson(8 * rng.lognormal(0, 0.6, (2, 1000)))
    more = y.copy()
    more[1, ::5] += 1
    before, after = (
        lifted(table(each, 1), by=pl.col("unit") // 5).filter(pl.col("unit") % 5 > 0, arm=1)
        for each in (y, more)
    )
    moves = (after["lower"] / before["lower"]).log().abs().fill_nan(0)
    assert moves.max() < 0.25


@pytest.mark.parametrize("family", SIZED)
@pytest.mark.parametrize(("clusters", "spread"), [(10, 0), (10, 1), (200, 1.5)])
def test_placebos_hold_with_clusters_of_any_sizes(family, clusters, spread):
    rng = np.random.default_rng(0)
    size = np.ceil(rng.lognormal(4, spread, (2, 20_000 // min(clusters, 40), clusters))).astype(int)
    frame = table(rng.binomial(size, rng.beta(3, 30, size.shape)), size)
    assert 0.86 <= coverage(lifted(frame, family, unit=None, by="unit")) <= 0.94


def test_ten_equal_cities_an_arm_have_students_interval():
    y = np.random.default_rng(0).poisson(np.random.default_rng(1).normal(5000, 400, (2, 1, 10)))
    row = lifted(table(y, 1)).row(10, named=True)
    error = np.sqrt(np.sum(y.var(axis=2, ddof=1) / y.mean(axis=2) ** 2) / 10)
    width = np.log(row["upper"] / row["lower"]) / 2
    assert width == pytest.approx(stats.t.ppf(0.95, 18) * error, rel=0.04)


#: Coronary deaths of British doctors by age (Doll and Hill, 1966), and deaths under tolbutamide by
#: age (University Group Diabetes Program, 1970). Counts, sizes, and the Mantel-Haenszel ratio.
PUBLISHED = {
    "poisson": (
        [[2, 12, 28, 28, 31], [32, 104, 206, 186, 102]],
        [[18790, 10673, 5710, 2585, 1462], [52407, 43248, 28612, 12663, 5317]],
        1.42,
    ),
    "binomial": ([[5, 16], [8, 22]], [[120, 85], [106, 98]], 1.33),
}


@pytest.mark.parametrize("family", SIZED)
def test_strata_give_mantel_and_haenszels_ratio_with_greenland_and_robins_variance(family):
    (y0, y1), (n0, n1) = map(np.array, PUBLISHED[family][:2])
    n = n0 + n1
    above, below = np.sum(y1 * n0 / n), np.sum(y0 * n1 / n)
    terms = ((y0 + y1) * n0 * n1 - (family == "binomial") * y0 * y1 * n) / n**2
    error = np.sqrt(terms.sum() / above / below)
    row = lifted(table([y0, y1], [n0, n1]), family, unit=None, strata="unit").row(-1, named=True)
    assert row["ratio"] == pytest.approx(PUBLISHED[family][2], rel=0.02)
    assert_allclose(
        [row["lower"], row["upper"]], above / below * np.exp([-Z * error, Z * error]), rtol=0.02
    )


def ramped(units, noise=0.0, seed=0):
    """The arm's share of the traffic rises as a sale ends. It is 10% better on every day."""
    rng = np.random.default_rng(seed)
    arm, _, day = np.indices((2, units, 14))
    share = np.where(day < 7, 0.1, 0.5)
    size = np.round(4000 * np.where(arm, share, 1 - share)).astype(int)
    rate = np.where(day < 7, 0.08, 0.04) * rng.lognormal(0, 0.2, (units, 14)) * 1.1**arm
    rate *= rng.lognormal(0, noise, size.shape)
    return table(rng.binomial(size, rate), size, 1.1).with_columns(day=day.ravel())


@pytest.mark.parametrize("family", SIZED)
@pytest.mark.parametrize("noise", [0, 0.2])
def test_strata_cancel_a_ramp_and_leave_the_noise_of_each_arms_day(family, noise):
    frame = ramped(1500, noise)
    assert lifted(frame, family)["ratio"].median() < 0.95
    assert lifted(frame, family, strata="day")["ratio"].median() == pytest.approx(1.1, abs=0.01)
    assert 0.86 < coverage(lifted(frame, family, unit=None, by="unit", strata="day")) < 0.95


def test_a_stratum_that_lacks_an_arm_says_nothing_and_a_null_is_one_of_its_own():
    frame = ramped(5)
    expected = lifted(frame, strata="day")["ratio"]
    alone = frame.filter(day=0, arm=0).with_columns(y=pl.col("y") * 9, day=pl.col("day") + 99)
    assert_allclose(
        lifted(pl.concat([frame, alone]), strata="day")["ratio"][: frame.height], expected
    )
    assert_allclose(lifted(frame, strata=pl.col("day").replace(3, None))["ratio"], expected)
    apart = lifted(frame.with_columns(day="arm"), strata="day")
    assert apart["ratio"].is_null().all()


def test_strata_combine_with_groups_weights_arms_and_engines():
    frame = ramped(6).with_columns(g=pl.col("unit") % 2)
    frame = pl.concat(
        [
            frame,
            ramped(6, seed=1)
            .filter(arm=1)
            .with_columns(arm=pl.col("arm") + 1, g=pl.col("unit") % 2),
        ]
    )
    options = {
        "exposure": "size",
        "arm": "arm",
        "control": 0,
        "strata": ["unit", pl.col("day") // 2],
    }
    by = frame.select(neb.lift("y", by="g", **options)).unnest("y")
    over = frame.lazy().select(neb.lift("y", **options).over("g")).collect(engine="streaming")
    assert_frame_equal(over.unnest("y"), by)
    two_arms = frame.filter(pl.col("arm") < 2).select(neb.lift("y", by="g", **options)).unnest("y")
    assert_allclose(two_arms["ratio"], by["ratio"][: two_arms.height], rtol=0.01)
    weighted = frame.select(neb.lift("y", by="g", weights=pl.lit(2), **options))
    twice = pl.concat([frame, frame]).select(neb.lift("y", by="g", **options))
    assert_frame_equal(weighted.unnest("y"), twice[: frame.height].unnest("y"))


@pytest.mark.parametrize("arm", [0, 1])
def test_a_mistyped_row_among_clusters_never_reverses_a_lift(arm):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(1, 30, (2, 1, 30)))

    def ratio(typed):
        y[arm, 0, 0] = typed
        return lifted(table(y, 1))["ratio"][-1] ** (2 * arm - 1)

    clean = ratio(30)
    assert ratio(999_999) == pytest.approx(clean, rel=0.05)
    assert all(ratio(typed) > 0.95 * clean for typed in (300, 1000, 3000, 10_000, 30_000))
