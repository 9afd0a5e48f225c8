import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_neb as neb
from polars_neb._families.binomial import Binomial
from polars_neb._stages.overdispersion import Overdispersion
from polars_neb._stages.units import Sums, effective
from tests.helpers import covers, loss_of, reloaded, shops, shrunk


def days(shape=None, units=2500, seed=0):
    """Up to eight rows a unit, whose own rates are gamma about the unit's if there is a shape."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), rng.integers(1, 9, units))
    truth = rng.gamma(5, 1.2, units)[unit]
    today = truth * (rng.gamma(shape, 1 / shape, len(unit)) if shape else 1)
    return pl.DataFrame({"u": unit, "y": rng.poisson(today), "truth": truth})


def test_near_the_bayes_rule_of_the_true_model():
    frame, rate = days(3), stats.gamma(5, scale=1.2).ppf(np.linspace(0.001, 0.999, 300))
    unit, belief = frame["u"].to_numpy(), np.ones((2500, 300))
    np.multiply.at(belief, unit, stats.nbinom.pmf(frame.select("y"), 3, 3 / (3 + rate)))
    bayes = (belief @ rate / belief.sum(axis=1))[unit]
    assert loss_of(frame, unit="u") < 1.02 * np.mean((bayes - frame["truth"].to_numpy()) ** 2)


@pytest.mark.parametrize("shape", [None, 3])
def test_burstiness_is_found_and_intervals_allow_for_it(shape):
    frame = days(shape)
    found = neb.fit(frame, "y", unit="u").summary["burstiness"].item()
    assert found == pytest.approx(6 / shape if shape else 0, rel=0.15)
    covered = frame.select(covers(frame, unit="u"), few=pl.len().over("u") <= 3)
    assert covered.group_by("few").mean()["covered"].is_between(0.87, 0.93).all()


def test_a_click_log_is_its_totals():
    rng = np.random.default_rng(0)
    ad = rng.integers(300, size=20_000)
    log = pl.DataFrame({"ad": ad, "clicked": rng.random(20_000) < rng.beta(2, 12, 300)[ad]})
    totals = log.group_by("ad").agg(pl.sum("clicked"), pl.len()).sort("ad")
    expected = shrunk(totals["clicked"], family="binomial", trials=totals["len"])[ad]
    result = log.select(neb.shrink("clicked", "binomial", trials=1, unit="ad"))
    assert_allclose(result["clicked"], expected, rtol=1e-9)


@pytest.mark.parametrize("unit", [pl.int_range(pl.len()), pl.lit(None), pl.lit(None, pl.String)])
def test_a_row_per_unit_and_null_units_are_as_no_unit(unit):
    frame = days(3, units=60).with_columns(u=unit)
    assert_allclose(frame.select(neb.shrink("y", unit="u"))["y"], shrunk(frame["y"]), rtol=1e-9)


def test_equal_totals_of_exposure_stay_equal_in_any_order_of_adding():
    rng = np.random.default_rng(0)
    years = rng.permuted(np.tile([0.1, 0.2, 0.3, 0.7], (500, 1)), axis=1).ravel()
    unit = np.arange(2000) // 4
    y = rng.poisson(years * rng.choice([1, 9], 500)[unit])
    expected = shrunk(np.bincount(unit, y), exposure=1.3)[unit]
    assert_allclose(shrunk(y, exposure=years, unit=unit), expected, rtol=1e-9)


def test_groups_may_reuse_their_units_names():
    frame = pl.concat([days(units=80, seed=g).with_columns(g=g) for g in (0, 1)])
    apart = [part.select(neb.shrink("y", unit="u")) for part in frame.partition_by("g")]
    assert_allclose(frame.select(neb.shrink("y", by="g", unit="u")), pl.concat(apart), rtol=1e-9)


def test_transform_gathers_the_new_rows():
    model = neb.fit(days(3), "y", unit="u")
    rows = pl.DataFrame({"u": [-1, -2, -2, -2, -2], "y": [15, 15, 14, 16, 15]})
    new = pl.concat([row.lazy() for row in rows.iter_slices(1)])  # each row is a batch
    once, *often = model.transform(new).collect(engine="streaming")["y_shrunk"]
    assert 6 < once < often[0] < 15
    assert len(set(often)) == 1


def test_bursts_do_not_bias_the_level():
    frame = shops(8000).with_columns(estimate=neb.shrink("y", exposure="days", unit="shop"))
    assert frame["estimate"].mean() == pytest.approx(frame["rate"].mean(), rel=0.015)


def test_the_order_of_a_units_exposures_does_not_make_sizes_unequal():
    rng = np.random.default_rng(0)
    days = rng.permuted(np.tile([0.1, 0.2, 0.3], (200, 1)), axis=1).ravel()
    frame = pl.DataFrame({"y": rng.poisson(5 * days), "days": days, "shop": np.arange(600) // 3})
    assert neb.fit(frame, "y", exposure="days", unit="shop").summary["method"].item() == "neb"


def test_ratings_that_are_steadier_than_the_binomial_are_believed_sooner():
    """Each rating is one of the two whole numbers next to its item's mean."""
    rng = np.random.default_rng(0)
    item = np.repeat(np.arange(1500), rng.integers(1, 9, 1500))
    truth = rng.beta(6, 3, 1500)[item]
    frame = pl.DataFrame(
        {"u": item, "y": np.floor(4 * truth + rng.random(len(item))), "truth": truth}
    )
    options = {"family": "binomial", "trials": 4, "unit": "u"}

    # Bühlmann's credibility, at the true variances.
    within, between = np.mean((frame["y"].to_numpy() / 4 - truth) ** 2), stats.beta(6, 3).var()
    weight = pl.len().over("u") / (pl.len().over("u") + within / between)
    credible = weight * pl.mean("y").over("u") / 4 + (1 - weight) * 2 / 3
    least = frame.select(((credible - pl.col("truth")) ** 2).mean()).item()
    assert loss_of(frame, **options) < 1.1 * least
    assert 0.85 < frame.select(covers(frame, **options))["covered"].mean() < 0.95
    assert -0.85 < neb.fit(frame, "y", **options).summary["burstiness"].item() < -0.65


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize(
    "more",
    [{}, {"by": "g"}, {"by": "g", "pool": True}, {"covariates": "x"}, {"time": "day"}],
    ids=["plain", "by", "pool", "covariates", "time"],
)
def test_rows_with_a_null_unit_and_named_units_each_have_their_own_prior(family, more):
    rng = np.random.default_rng(0)
    unit, day = np.indices((300, 40)).reshape(2, -1)
    is_guest = rng.random(len(unit)) < 0.25
    rate = np.where(is_guest, 0.4, rng.beta(5, 95, 300)[unit])
    y = rng.poisson(rate) if family == "poisson" else rng.binomial(1, rate)
    frame = pl.DataFrame({"u": unit, "g": unit % 3, "day": day, "x": rng.random(len(y)), "y": y})
    frame = frame.with_columns(u=pl.when(pl.Series(~is_guest)).then("u"))
    options = (
        {"family": family, "unit": "u"} | more | ({"trials": 1} if family == "binomial" else {})
    )

    estimate = frame.select(neb.shrink("y", **options))["y"].to_numpy()
    assert_allclose([estimate[~is_guest].mean(), estimate[is_guest].mean()], [0.05, 0.4], rtol=0.15)
    model = reloaded(neb.fit(frame, "y", **options))
    assert_allclose(model.transform(frame)["y_shrunk"], estimate, rtol=1e-6)
    new = pl.DataFrame({"u": [-1, None] * 100, "g": 0, "day": 40, "x": 0.5})
    assert_allclose(model.predict(new)["y_predicted"].struct["rate"][:2], [0.05, 0.4], rtol=0.25)
    assert model.total(new)["expected"].item() == pytest.approx(45, rel=0.2)


def test_a_pooled_group_of_only_null_units_has_its_own_level():
    frame = days(units=400).with_columns(g=pl.col("u") % 10)
    is_guest = pl.col("g") == 0
    frame = frame.with_columns(u=pl.when(~is_guest).then("u"), y=pl.col("y") * (1 + 4 * is_guest))
    model = neb.fit(frame, "y", unit="u", by="g", pool=True)
    guests = frame.filter(is_guest)
    assert model.total(guests)["expected"].item() == pytest.approx(guests["y"].sum(), rel=0.1)


def test_rounding_never_leaves_a_unit_more_successes_than_trials():
    """A whole number of successes is kept as it is, while the trials beside it are rounded down."""
    ones = np.ones(1)
    sums = Sums(2 * ones, (2**46 + 98) * ones, (2**46 + 133.5) * ones, ones, ones, ones)
    steady = Overdispersion(*np.zeros((len(Overdispersion._fields), 1)))
    count, size = effective(Binomial(), steady, sums)
    assert count <= size
