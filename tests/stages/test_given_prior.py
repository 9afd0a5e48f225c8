"""`Prior`, against the conjugate formulas and the true strength."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_neb as neb
from tests.helpers import loss_of, reloaded, weeks

SIZES = {"poisson": {"exposure": "n"}, "binomial": {"family": "binomial", "trials": "n"}}
each_family = pytest.mark.parametrize("family", SIZES)


def tariffs(family, strength, rows=3000):
    rng = np.random.default_rng(0)
    mean, n = rng.uniform(0.02, 0.3, rows), rng.integers(1, 120, rows)
    strength = strength(mean)
    if family == "poisson":
        truth = rng.gamma(strength * mean, 1 / strength)
    else:
        truth = rng.beta(strength * mean, strength * (1 - mean))
    y = rng.poisson(n * truth) if family == "poisson" else rng.binomial(n, truth)
    return pl.DataFrame({"y": y, "n": n, "tariff": mean, "truth": truth}).with_columns(
        strength=strength, g=pl.col("n") % 2
    )


@each_family
@pytest.mark.parametrize("more", [{}, {"by": "g"}, {"unit": "u"}], ids=list)
@pytest.mark.parametrize("mean", [0.02, "m"])
def test_with_both_parts_a_row_has_its_conjugate_posterior(family, more, mean):
    frame = pl.DataFrame(
        {"y": [6, 0, 1, 0], "n": [50, 9, 1, 0], "m": 0.02, "g": [0, 0, 1, 2], "u": range(4)}
    )
    options = SIZES[family] | more | {"prior": neb.Prior(mean=mean, strength=200)}
    a, total = 4 + frame["y"].to_numpy(), 200 + frame["n"].to_numpy()
    law = stats.gamma(a, scale=1 / total) if family == "poisson" else stats.beta(a, total - a)
    model = reloaded(neb.fit(frame, "y", **options))
    for found in (
        frame.select(neb.posterior("y", **options))["y"],
        model.posterior(frame)["y_posterior"],
    ):
        assert_allclose(found.struct["mean"], a / total, rtol=1e-9)
        assert_allclose(
            [found.struct["lower"], found.struct["upper"]],
            [law.ppf(0.05), law.ppf(0.95)],
            rtol=1e-3,
        )
    assert_allclose(frame.select(neb.shrink("y", **options))["y"], a / total, rtol=1e-9)
    assert_allclose(frame.select(neb.predict("y", **options))["y"].struct["rate"], 0.02)


@each_family
@pytest.mark.parametrize(
    "strength", [lambda m: 15, lambda m: 300, lambda m: 6 / m], ids=["weak", "strong", "relative"]
)
def test_a_learned_strength_is_nearly_as_good_as_the_true_one(family, strength):
    frame = tariffs(family, strength)
    learned, known = (
        loss_of(frame, **SIZES[family], prior=neb.Prior("tariff", each))
        for each in (None, "strength")
    )
    assert learned < 1.04 * known


@each_family
@pytest.mark.parametrize("more", [{}, {"by": "g"}, {"by": "g", "pool": True}], ids=list)
def test_one_fits_prior_can_be_handed_to_another(family, more):
    frame = tariffs(family, lambda m: 40).with_columns(
        y=pl.Series(
            np.random.default_rng(1).binomial(60, np.random.default_rng(2).beta(4, 36, 3000))
        ),
        n=60,
    )
    model = neb.fit(frame, "y", **SIZES[family], **more)
    mean, strength = model.summary.select("prior_mean", "prior_strength").row(0)
    assert mean == pytest.approx(0.1, rel=0.05)
    given = neb.fit(frame, "y", **SIZES[family], prior=neb.Prior(mean, strength))
    assert given.summary.select("prior_mean", "prior_strength").row(0) == pytest.approx(
        (mean, strength)
    )
    assert (
        given.transform(frame)["y_shrunk"] - model.transform(frame)["y_shrunk"]
    ).abs().mean() < 0.003
    assert given.rules.height == frame["y"].n_unique()


def test_a_strength_alone_shrinks_toward_the_learned_mean():
    frame = tariffs("poisson", lambda m: 40)
    found = frame.select(neb.shrink("y", exposure="n", prior=neb.Prior(strength=10)))["y"]
    assert_allclose(found, (frame["y"] + 10 * frame["truth"].mean()) / (frame["n"] + 10), rtol=0.03)


@pytest.mark.parametrize("time", [None, "week"])
def test_a_mean_that_varies_within_a_unit_is_its_offset(time):
    frame = weeks(drift=0).with_columns(lift=2.0 ** (pl.col("week") * (1 + pl.col("shop")) % 3))
    frame = frame.with_columns(truth=pl.col("truth") * pl.col("lift"), tariff=3 * pl.col("lift"))
    frame = frame.with_columns(y=np.random.default_rng(0).poisson(frame["truth"]))
    options = {"unit": "shop", "time": time}
    assert loss_of(frame, **options, prior=neb.Prior("tariff")) < 0.3 * loss_of(frame, **options)
    new = pl.DataFrame({"shop": [-1], "week": 16, "tariff": 5.0})
    found = neb.fit(frame, "y", **options, prior=neb.Prior("tariff")).predict(new)["y_predicted"][0]
    assert found["rate"] == pytest.approx(5, rel=0.05)


def test_compare_takes_a_prior():
    candidates = {"tariff": {"prior": neb.Prior(pl.col("tariff"))}, "plain": {}}
    assert (
        neb.compare(tariffs("poisson", lambda m: 300), "y", candidates, exposure="n")["candidate"][
            0
        ]
        == "tariff"
    )


def test_nulls_and_mistakes():
    frame = pl.DataFrame({"y": [1, 2, 3], "m": [0.5, None, 1.5]})
    assert frame.select(neb.shrink("y", prior=neb.Prior("m", 1)))["y"].to_list() == pytest.approx(
        [0.75, None, 2.25]
    )
    with pytest.raises(ValueError, match=r"'m': the prior's mean 1\.5 is a chance above 1"):
        frame.select(neb.shrink("y", "binomial", trials=5, prior=neb.Prior("m")))
    with pytest.raises(ValueError, match="prior's strength"):
        neb.Prior(strength=-1)
    with pytest.raises(ValueError, match="prior's mean"):
        neb.shrink("y", "binomial", trials=5, prior=neb.Prior(2))
    for options in (
        {"covariates": "m"},
        {"by": "m", "pool": True},
        {"method": "npmle"},
        {"family": "geometric"},
    ):
        with pytest.raises(ValueError, match="prior"):
            neb.shrink("y", prior=neb.Prior(1), **options)


@pytest.mark.parametrize("unit", [None, "u"])
@pytest.mark.parametrize(("y", "s"), [([], []), ([0, 0], [0, 0]), ([None, None], [1, 2])])
def test_a_strength_is_not_learned_from_no_information(y, s, unit):
    frame = pl.DataFrame({"y": y, "s": s, "u": range(len(y))}).cast(pl.Int64)
    options = {"exposure": "s", "unit": unit, "prior": neb.Prior(mean=0.3)}
    assert frame.select(neb.shrink("y", **options))["y"].null_count() == len(y)
    assert neb.fit(frame, "y", **options).summary["prior_strength"].to_list() == [None]
