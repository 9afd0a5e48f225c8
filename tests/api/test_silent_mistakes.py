"""Input that would give a wrong number must give the right one, or say why not."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from polars_neb._input import sampling
from tests.helpers import shops


def levels(names):
    rng = np.random.default_rng(0)
    code = rng.integers(len(names), size=900)
    return pl.DataFrame({"x": pl.Series(names)[code], "y": rng.poisson(1 + 4 * code)})


@pytest.mark.parametrize(
    ("names", "written"),
    [(["1", "2", "3"], "3.0"), (["1", "2", "3"], "3 "), ([False, True], "True"), (["a", "b"], "B")],
)
def test_a_level_in_another_spelling_is_read_as_fitted_with_a_warning(names, written):
    model = neb.fit(levels(names), "y", covariates="x")
    expected = model.transform(pl.DataFrame({"x": names[-1], "y": 2}))["y_shrunk"].item()
    with pytest.warns(UserWarning, match="spaces, case or number format"):
        found = model.transform(pl.DataFrame({"x": written, "y": 2}))["y_shrunk"].item()
    assert found == expected > 4
    assert model.transform(pl.DataFrame({"x": "new", "y": 2}))["y_shrunk"].item() < expected


def test_zoned_and_naive_datetimes_are_not_taken_for_each_other():
    naive = levels([datetime(2026, 1, 1, hour) for hour in range(6)])
    zoned = naive.with_columns(pl.col("x").dt.replace_time_zone("Asia/Tokyo"))
    for fitted, scored in ((naive, zoned), (zoned, naive)):
        with pytest.raises(TypeError, match="only one has a time zone"):
            neb.fit(fitted, "y", covariates="x").transform(scored)
    model = neb.fit(zoned, "y", covariates="x")
    elsewhere = zoned.with_columns(pl.col("x").dt.convert_time_zone("UTC"))
    assert_allclose(model.transform(elsewhere)["y_shrunk"], model.transform(zoned)["y_shrunk"])


@pytest.mark.parametrize(
    "options",
    [{"covariates": pl.col("x") - pl.col("x").mean()}, {"by": pl.col("x").rank("dense")}],
    ids=list,
)
def test_an_expression_that_looks_across_rows_draws_a_warning(options):
    frame = levels([1, 2, 3])
    with pytest.warns(UserWarning, match="looks at other rows"):
        neb.fit(frame, "y", **options).transform(frame[:1])


def test_a_covariate_from_the_rows_own_count_is_refused_and_a_lagged_one_is_not():
    frame = pl.DataFrame({"y": np.random.default_rng(0).poisson(3, 2000)})
    with pytest.raises(ValueError, match="own count"):
        neb.shrink("y", covariates=pl.col("y").sqrt())
    model = neb.fit(frame, "y", covariates=pl.col("y").shift())
    assert_allclose(model.transform(frame)["y_shrunk"], 3, atol=0.5)


def test_one_odd_group_leaves_the_others_their_covariates():
    frame = pl.DataFrame(
        {
            "g": [0, 1] * 20 + [2],
            "x": [0, 1, 2, 3, 4] * 8 + [0],
            "y": [0, 1, 4, 9, 16] * 8 + [0],
            "e": [1.0] * 40 + [1e-12],
            "w": [1] * 40 + [2000],
        }
    )
    options = {"by": "g", "pool": True, "covariates": "x", "exposure": "e", "weights": "w"}
    assert frame.select(neb.shrink("y", **options))[0, 0] < 0.2


def test_a_sample_depends_on_no_scale_and_no_keys_dtype(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS", 2500)
    frame = shops(2500)
    other = frame.with_columns(pl.col("days") * 7, pl.col("age") * 12, pl.col("g").cast(pl.String))
    rate = neb.shrink("y", exposure="days", covariates=["age", "kind"], by="g", pool=True)
    assert_allclose(other.select(rate * 7)["y"], frame.select(rate)["y"], rtol=1e-5)


def test_a_count_that_is_off_by_rounding_gets_the_advice_to_round():
    with pytest.raises(neb.InvalidCountError, match=r"round it first"):
        pl.DataFrame({"y": [14.000000000000002]}).select(neb.shrink("y"))


@pytest.mark.parametrize("by", [None, "g"])
def test_a_bad_count_in_a_lazy_query_is_the_only_error(by):
    rows = pl.LazyFrame({"y": [1, -2], "g": 0})
    model = neb.fit(rows.head(1), "y", by=by)
    for query in (rows.select(neb.shrink("y", by=by)), model.transform(rows)):
        with pytest.raises(neb.InvalidCountError) as caught:
            query.collect()
        assert caught.value.__context__ is None
