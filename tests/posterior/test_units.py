"""`Model.units`, beside its units' own totals and a refit."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special

import polars_neb as neb

DEATHS = {"family": "binomial", "trials": "cases", "unit": "hospital"}


def hospitals(n=150, months=8, noise=0.0, seed=0):
    """Patients get sicker by the month, so no one row is typical of its hospital."""
    rng = np.random.default_rng(seed)
    hospital, month = np.indices((n, months)).reshape(2, -1)
    severity = rng.normal(month / 4, 0.6)
    own = rng.normal(0, 0.3, n)[hospital] + rng.normal(0, noise, len(month))
    cases = np.ceil(rng.lognormal(6, 1, len(month))).astype(int)
    y = rng.binomial(cases, special.expit(severity - 4 + own))
    columns = {"severity": severity, "risk": special.expit(severity - 4), "cases": cases, "y": y}
    return pl.DataFrame({"hospital": hospital, "month": month, **columns})


@pytest.mark.parametrize("told", [{"covariates": "severity"}, {"prior": neb.Prior(mean="risk")}])
def test_a_large_units_rate_is_its_raw_rate_after_a_fit_and_after_an_update(told):
    frame = hospitals()
    early, late = frame.filter(pl.col("month") < 3), frame.filter(pl.col("month") >= 3)
    fitted = neb.fit(frame, "y", **DEATHS, **told)
    for model in (fitted, neb.fit(early, "y", **DEATHS, **told).update(late)):
        large = model.units.filter(pl.col("events") > 300)
        assert large.height > 30
        assert_allclose(large["rate"], large["events"] / large["size"], rtol=0.06)


def test_no_unit_is_flagged_against_its_own_totals():
    units = neb.fit(hospitals(1500, noise=0.5), "y", **DEATHS, covariates="severity").units
    has_more = pl.col("events") > pl.col("expected")
    assert units.filter(pl.col("ratio_lower") > 1).height > 50
    assert units.filter(pl.col("ratio_lower") > 1, ~has_more).is_empty()
    assert units.filter(pl.col("ratio_upper") < 1, has_more).is_empty()


def test_a_units_rate_does_not_depend_on_how_its_rows_came_in_updates():
    frame = hospitals().with_columns(cases=pl.col("cases") // 50 + 1)
    frame = frame.with_columns(y=np.random.default_rng(0).binomial(frame["cases"], frame["risk"]))
    options = DEATHS | {"covariates": "severity", "prior": neb.Prior(strength=10)}
    model = neb.fit(frame.filter(pl.col("month") < 4), "y", **options)
    later = frame.filter(pl.col("month") >= 4)
    in_turn = model.update(later.filter(pl.col("month") < 7)).update(later.filter(month=7))
    assert_allclose(in_turn.units["rate"], model.update(later).units["rate"], rtol=0.02)
