import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_neb as neb
from polars_neb._families.poisson import Poisson
from polars_neb._mixtures.smooth import Components
from polars_neb._stages import pooling_em
from polars_neb._stages.pooling_em import _shares_in_every_class
from tests.helpers import covers, loss_of, shrunk

POOLED = {"by": "g", "pool": True}


def households(groups=3000, sd=0.6, seed=0):
    """One to three rows in a group, with gamma rates about the group's lognormal level."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rng.integers(1, 4, groups))
    truth = rng.lognormal(0.5, sd, groups)[g] * rng.gamma(6, 1 / 6, len(g))
    return pl.DataFrame({"g": g, "y": rng.poisson(truth), "truth": truth})


def test_near_the_bayes_rule_of_the_true_model():
    frame = households()
    g, y = frame["g"].to_numpy(), frame["y"].to_numpy()[:, None]
    level = np.exp(0.5 + 0.6 * stats.norm.ppf(np.linspace(0.001, 0.999, 300)))
    belief = np.ones((3000, 300))
    np.multiply.at(belief, g, stats.nbinom.pmf(y, 6, 6 / (6 + level)))
    bayes = (belief[g] * (6 + y) / (6 / level + 1)).sum(axis=1) / belief[g].sum(axis=1)
    assert loss_of(frame, **POOLED) < 1.02 * np.mean((bayes - frame["truth"].to_numpy()) ** 2)


@pytest.mark.parametrize("sd", [0, 0.6, 1.5])
def test_as_good_as_grouping_or_not_and_calibrated(sd):
    # Coverage on one table of this size varies by about two points.
    frames = [households(sd=sd, seed=seed) for seed in range(3)]
    frame = frames[0]
    assert loss_of(frame, **POOLED) < 1.02 * min(loss_of(frame), loss_of(frame, by="g"))
    assert 0.87 < np.mean([covers(each, **POOLED).mean() for each in frames]) < 0.93


def test_a_group_without_events_is_not_told_zero():
    frame = households().with_columns(estimate=neb.shrink("y", **POOLED))
    silent = frame.filter(pl.sum("y").over("g") == 0)
    assert silent["estimate"].mean() == pytest.approx(silent["truth"].mean(), rel=0.1)


@pytest.mark.parametrize("odd", ["near a billion", "huge"])
def test_an_odd_group_keeps_its_own_fit_and_spoils_no_other(odd):
    rng, frame = np.random.default_rng(1), households()
    truth = rng.gamma(50, 2e7, 30) if odd == "near a billion" else rng.choice([2.0, 30], 200_000)
    own = pl.DataFrame({"g": -1, "y": rng.poisson(truth), "truth": truth}, frame.schema)
    both = pl.concat([frame, own]).with_columns(estimate=neb.shrink("y", **POOLED))
    others = both.head(frame.height)
    assert ((others["estimate"] - others["truth"]) ** 2).mean() < 1.02 * loss_of(frame, **POOLED)
    assert_allclose(both["estimate"][frame.height :], shrunk(own["y"]), rtol=1e-9)


def test_one_group_is_nearly_as_without_pool():
    frame = households(300).with_columns(g=0)
    assert loss_of(frame, **POOLED) == pytest.approx(loss_of(frame), rel=0.02)


def test_unseen_and_empty_groups_get_what_is_known_of_all():
    frame = pl.concat([households(), pl.DataFrame({"g": -1, "y": None})], how="diagonal_relaxed")
    model = neb.fit(frame, "y", **POOLED)
    new = pl.DataFrame({"y": range(8)})
    unseen, empty = (model.transform(new.with_columns(g=g))["y_shrunk"] for g in (-2, -1))
    assert_allclose(unseen, empty)
    assert_allclose(unseen, neb.fit(frame, "y").transform(new)["y_shrunk"], rtol=0.06)


def test_the_summary_shows_that_larger_groups_borrow_less():
    model = neb.fit(households(), "y", **POOLED)
    by_size = model.summary.group_by("units").agg(pl.mean("borrowed")).sort("units")["borrowed"]
    assert 1 > by_size[0] > by_size[1] > by_size[2] > 0


@pytest.mark.parametrize("seed", [1, 5])
def test_the_top_of_the_ranking_is_not_cut_off(seed):
    frame = households(seed=seed).with_columns(estimate=neb.shrink("y", **POOLED))
    top = frame.sort("y").tail(20)
    assert top["estimate"].mean() == pytest.approx(top["truth"].mean(), rel=0.15)


def test_if_pooling_fails_groups_are_fitted_alone_with_a_warning(monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError

    frame = households(50)
    monkeypatch.setattr("polars_neb._stages.pooling_em.learn_classes", broken)
    with pytest.warns(neb.FallbackWarning, match="pooling failed"):
        model = neb.fit(frame, "y", **POOLED)
    assert_allclose(model.transform(frame)["y_shrunk"], shrunk(frame["y"], by=frame["g"]))
    assert model.summary["status"].unique().to_list() == ["fallback: pooling failed"]


def test_a_group_passes_from_its_classes_to_its_own_prior_by_degrees(monkeypatch):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(30), 60)
    y = rng.poisson(
        np.where(group == 0, np.resize([8, 32], len(group)), rng.gamma(6, 3, len(group)))
    )
    frame = pl.DataFrame({"g": group, "y": y})

    def answers(margin):
        """If every group's own prior beats its classes by so much."""
        margins = lambda given, bar: np.full(len(bar), margin)  # noqa: E731
        monkeypatch.setattr("polars_neb._stages.prior.fit._margins", margins)
        found = frame.select(neb.posterior("y", by="g", pool=True, exposure=7)).unnest("y")
        return found.select("mean", "upper").to_numpy()

    def distance(first, second):
        return np.abs(np.log(answers(first) / answers(second))).max()

    assert distance(-0.001, 100) > 0.3
    assert max(distance(-0.001, 0.001), distance(3.999, 4.001)) < 0.05


def test_only_a_light_component_apart_from_the_others_is_in_every_class():
    weight, location, concentration = [0.96, 0.02, 0.02], [3.0, 3.1, 8.0], [4.0, 0.2, 1e6]
    columns = np.array([weight, location, concentration, [58, 1, 1], *np.ones((5, 3))])
    shares = _shares_in_every_class(Poisson(), Components(*columns[:, None]))
    assert shares[:3].max() < 1e-3
    assert shares[3] > 0.9


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_merged_runs_of_components_keep_each_rows_interval(monkeypatch, family):
    rng = np.random.default_rng(0)
    g = np.arange(3000) % 100
    rate = rng.lognormal(0.5, 0.5, 100)[g] * rng.gamma(4, 1 / 4, len(g))
    frame = pl.DataFrame({"g": g, "y": rng.poisson(rate)})
    options = POOLED | ({"trials": 200} if family == "binomial" else {})

    def fitted():
        model = neb.fit(frame, "y", family, **options)
        runs = model._contents.fitted.priors.pooling.classes.interval_runs
        return len(runs), model.posterior(frame)["y_posterior"].struct.unnest()

    n_merged, merged = fitted()
    monkeypatch.setattr(pooling_em, "_LONGEST_RUN", 1)
    n_whole, whole = fitted()
    assert n_merged < 0.6 * n_whole
    for field in ("sd", "lower", "upper"):
        assert ((merged[field] - whole[field]) / whole["sd"]).abs().max() < 0.02


@pytest.mark.parametrize("curve", ["a peak in part of the range", "several waves"])
def test_a_large_group_gets_its_own_curve_however_unlike_the_others_it_is(curve):
    rng = np.random.default_rng(0)
    g = np.arange(6000) % 4
    x = rng.random(len(g))
    if curve == "several waves":
        own = np.sin(15 * x) - 2 * x
    else:
        x[g == 0] *= 0.3
        own = 1 - 200 * (x - 0.18) ** 2
    truth = 50 * np.exp(np.where(g == 0, own, x))
    frame = pl.DataFrame({"g": g, "x": x, "y": rng.poisson(truth * rng.gamma(5, 0.2, len(g)))})
    model = neb.fit(frame, "y", **POOLED, covariates="x")
    predicted = model.predict(frame.filter(g=0))["y_predicted"].struct.unnest()
    truth = truth[g == 0]
    assert np.abs(np.log(predicted["rate"].to_numpy() / truth)).mean() < 0.2
    # With a known curve, the range would end at about 1.9 times the mean.
    assert np.median(predicted["upper"].to_numpy() / truth) < 2.3


@pytest.mark.parametrize("n_groups", [6, 120])
def test_a_low_group_does_not_inherit_the_giants_of_others(n_groups):
    rng = np.random.default_rng(0)
    g = np.arange(7200) % n_groups
    rate = np.array([0.2, 10, 15, 20, 25, 30])[g % 6] * rng.gamma(2, 0.5, len(g))
    rate[[1, 2, 3]] = 600, 900, 1200
    frame = pl.DataFrame({"g": g, "y": rng.poisson(100 * rate)})
    model = neb.fit(frame, "y", **POOLED)
    low = frame.filter(pl.col("g") % 6 == 0)
    expected = model.predict(low)["y_predicted"].struct["expected"].sum()
    assert expected == pytest.approx(low["y"].sum(), rel=0.05)


def test_a_group_whose_sizes_vanish_beside_the_others_is_fitted_alone():
    frame = households(200).select("g", "y", s=10.0 ** (30 - 12 * (pl.col("g") % 7 - 3).clip(0)))
    tiny = pl.DataFrame({"g": -1, "y": [0, 0, 1, 1, 2, 2, 3, 3, 3, 5], "s": 1e-30})
    both = pl.concat([frame, tiny.cast(frame.schema)])
    pooled = both.select(neb.shrink("y", exposure="s", **POOLED)).tail(tiny.height)
    assert_allclose(pooled["y"], tiny.select(neb.shrink("y", exposure="s"))["y"], rtol=0.01)
