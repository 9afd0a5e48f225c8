"""Covariates in periods with no row. A log is compared with its table, which has every row."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import reloaded

FIRST = date(2026, 1, 5)
DAY = pl.col("day")
KEYS = {"unit": ["store", "item"], "time": "at"}
SPECIAL = [FIRST + timedelta(day) for day in (9, 20, 33, 41, 52, 55)]
ON_A_SPECIAL_DAY = pl.col("at").is_in(SPECIAL)
IN_ONE_STORE = ON_A_SPECIAL_DAY & (pl.col("store") == 1)
FOR_ONE_UNIT = ((DAY * 7 + pl.col("item") * 3 + pl.col("store") * 5) % 11 == 0) & (DAY > 0)


def sales(flag, uplift=3.0):
    """The table, and its log: the days with a sale, and the first, which starts every unit."""
    store, item, day = np.indices((2, 25, 60)).reshape(3, -1)
    table = pl.DataFrame({"store": store, "item": item, "day": day})
    table = table.with_columns(at=FIRST + pl.duration(days="day")).with_columns(flag=flag)
    rng = np.random.default_rng(0)
    rate = rng.lognormal(0, 0.4, 25)[item] * np.where(table["flag"], uplift, 1)
    table = table.with_columns(y=rng.poisson(rate))
    return table, table.filter((pl.col("y") > 0) | (DAY == 0))


def forecasts(model, table):
    return model.predict(table.filter(day=59))["y_predicted"].struct["rate"]


CASES = {
    "shared by all": (ON_A_SPECIAL_DAY, 3, "flag", {}),
    "shared under a key": (IN_ONE_STORE, 3, "flag", {}),
    "shared under by": (IN_ONE_STORE, 3, "flag", {"unit": "item", "by": "store", "pool": True}),
    "shut, so no row": (ON_A_SPECIAL_DAY, 0, ON_A_SPECIAL_DAY, {}),
    "one store shut": (IN_ONE_STORE, 0, IN_ONE_STORE, {}),
    "one group shut": (IN_ONE_STORE, 0, IN_ONE_STORE, {"unit": "item", "by": "store"}),
    "steady": (pl.col("item") % 2 == 0, 3, "flag", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_log_gives_what_its_table_does(case):
    flag, uplift, covariate, more = CASES[case]
    table, log = sales(flag, uplift)
    options = KEYS | more | {"covariates": covariate}
    found = neb.fit(log.filter(DAY < 50), "y", **options, every="1d")
    expected = neb.fit(table.filter(DAY < 50), "y", **options)
    assert_frame_equal(found.effects, expected.effects, abs_tol=1e-3)
    for nights in (DAY.is_between(50, 52), DAY == 53, DAY.is_between(54, 58)):
        found = reloaded(found).update(log.filter(nights))
        expected = expected.update(table.filter(nights))
    assert_allclose(forecasts(found, table), forecasts(expected, table), rtol=1e-3)


def test_an_expression_and_compare_know_a_holiday_with_no_row():
    table, log = sales(ON_A_SPECIAL_DAY, 0)
    options = KEYS | {"covariates": ON_A_SPECIAL_DAY}
    expected = table.with_columns(rate=neb.shrink("y", **options)).join(
        log, ["store", "item", "day"], "semi", maintain_order="left"
    )
    assert_allclose(log.select(neb.shrink("y", **options, every="1d"))["y"], expected["rate"], 1e-3)
    candidates = {"without": {}, "with": {"covariates": ON_A_SPECIAL_DAY}}
    ranked = neb.compare(log, "y", candidates, **KEYS, every="1d")
    assert ranked["candidate"][0] == "with"
    assert ranked["excess"][1] > 5 * ranked["se"][1]


def effect(model):
    return np.exp(model.effects.filter(covariate="flag").sort("value")["effect"].diff()[1])


@pytest.mark.parametrize("calendar", [False, pl.col("flag")], ids=["sales", "and promotions"])
@pytest.mark.parametrize(
    "flag", [FOR_ONE_UNIT, (DAY + pl.col("item")) % 7 == 0], ids=["own", "by item"]
)
def test_a_covariate_that_is_unknown_where_nothing_sold_is_refused(flag, calendar):
    table, _ = sales(flag)
    log = table.filter((pl.col("y") > 0) | calendar)
    options = KEYS | {"covariates": "flag", "every": "1d"}
    model = neb.fit(table.filter(DAY < 50), "y", **options)
    for door in (
        lambda: neb.fit(log, "y", **options),
        lambda: log.select(neb.shrink("y", **options)),
        lambda: model.update(log.filter(DAY.is_between(50, 52))),
        lambda: model.transform(log.filter(DAY.is_between(50, 52))),
    ):
        with pytest.raises(ValueError, match=r"'flag' is unknown.*every unit and period"):
            door()


def test_days_on_which_all_are_shut_need_no_covariate():
    table, _ = sales(FOR_ONE_UNIT)
    model = neb.fit(table.filter(DAY % 7 < 6), "y", **KEYS, covariates="flag", every="1d")
    assert effect(model) == pytest.approx(3, rel=0.1)


def test_a_few_absent_periods_get_the_units_usual_value():
    table, _ = sales(FOR_ONE_UNIT)
    options = KEYS | {"covariates": "flag"}
    log = table.filter((pl.col("y") > 0) | pl.col("flag") | (pl.col("item") > 0) | (DAY == 0))
    found = neb.fit(log.filter(DAY < 50), "y", **options, every="1d")
    expected = neb.fit(table.filter(DAY < 50), "y", **options)
    assert effect(found) == pytest.approx(effect(expected), rel=1e-3)
    # A unit whose last row was on promotion is not on promotion ever after.
    for day in range(50, 54):
        found = reloaded(found).update(log.filter(day=day))
        expected = expected.update(table.filter(day=day))
    assert_allclose(forecasts(found, table), forecasts(expected, table), rtol=1e-3)
