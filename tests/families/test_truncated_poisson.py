import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import polars_neb as neb
from tests.helpers import covers, loss_of, shrunk

TRUNCATED = {"family": "truncated_poisson"}
PRIORS = {
    "gamma": stats.gamma(0.8),
    "lognormal": stats.lognorm(0.9),
    "uniform": stats.uniform(0.2, 5),
}


def seen_units(truth, spread):
    rng = np.random.default_rng(1)
    size = rng.lognormal(0, spread, len(truth))
    frame = pl.DataFrame({"y": rng.poisson(truth * size), "s": size, "truth": truth})
    return frame.filter(pl.col("y") > 0).head(20_000)


def bayes_loss(frame, atoms):
    """Leaving out the zeros does not change what a count says about its own rate."""
    y, size, truth = frame.to_numpy().T
    belief = special.softmax(y[:, None] * np.log(atoms) - size[:, None] * atoms, axis=1)
    return np.mean((belief @ atoms - truth) ** 2)


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("name", PRIORS)
def test_near_the_bayes_rule_and_calibrated(name, spread):
    frame = seen_units(PRIORS[name].rvs(60_000, random_state=0), spread)
    atoms = PRIORS[name].ppf((np.arange(600) + 0.5) / 600)
    inside = pl.col("truth") < atoms[-2]  # beyond its atoms the reference is no Bayes rule
    ours = frame.with_columns(estimate=neb.shrink("y", exposure="s", **TRUNCATED)).filter(inside)
    loss = ((ours["estimate"] - ours["truth"]) ** 2).mean()
    assert loss < 1.05 * bayes_loss(frame.filter(inside), atoms)
    assert 0.87 < covers(frame, exposure="s", **TRUNCATED).mean() < 0.93


def test_slow_units_are_missed_more_often_where_exposure_is_short():
    atoms = np.array([0.3, 0.3, 0.3, 4])
    frame = seen_units(np.tile(atoms, 20_000), 1.5)
    assert loss_of(frame, exposure="s", **TRUNCATED) < 1.03 * bayes_loss(frame, atoms)


@pytest.mark.parametrize("method", ["auto", "conjugate"])
@pytest.mark.parametrize(("loss", "shift"), [("squared", 0), ("scaled", -1)])
def test_a_gamma_population_gives_its_textbook_rule(method, loss, shift):
    y = np.arange(1, 80)
    units = 1e7 * stats.nbinom.pmf(y, 1.5, 0.5)
    estimate = shrunk(y, weights=units, method=method, loss=loss, **TRUNCATED)
    assert_allclose(estimate[:8], (1.5 + y[:8] + shift) / 2, rtol=0.02)


def test_a_lone_count_gets_its_maximum_likelihood_rate():
    y = np.array([2, 3, 10, 10**9])
    rate = shrunk(y, by=y, **TRUNCATED)
    assert_allclose(rate / -np.expm1(-rate), y)


def test_ones_alone_mean_a_low_rate_that_is_not_zero():
    assert 0 < shrunk([1] * 200, **TRUNCATED)[0] < shrunk([1] * 5, **TRUNCATED)[0] < 1


def test_zeros_and_borrowing_are_refused():
    with pytest.raises(neb.InvalidCountError, match="count 0 is below"):
        shrunk([0, 1], **TRUNCATED)
    with pytest.raises(ValueError, match="valid: 'poisson', 'binomial'"):
        neb.shrink("y", by="g", pool=True, **TRUNCATED)


def test_a_saved_model_serves_new_counts_and_exposures(tmp_path):
    frame = seen_units(PRIORS["gamma"].rvs(3000, random_state=0), 1)
    neb.fit(frame, "y", exposure="s", **TRUNCATED).save(tmp_path / "model")
    scored = neb.load(tmp_path / "model").transform(frame)
    assert_allclose(scored["y_shrunk"], shrunk(frame["y"], exposure=frame["s"], **TRUNCATED))
