"""Input that would give a wrong number must give the right one, or say why not."""

import io
import re
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from polars_neb._input import sampling
from tests.helpers import reloaded, shops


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


X, Y = pl.col("x"), pl.col("y")


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": X - X.mean()},
        {"covariates": pl.len().over("x")},
        {"covariates": (X - X.mean()).shift()},
        {"by": X.rank("dense")},
        {"exposure": X / X.max()},
        {"unit": "x", "time": pl.int_range(pl.len())},
    ],
    ids=["centred", "counted", "lagged and centred", "ranked", "scaled", "numbered"],
)
def test_a_models_expression_may_not_look_at_other_rows(options):
    with pytest.raises(ValueError, match=r"looks at other rows.*with_columns"):
        neb.fit(levels([1, 2, 3]).sort("x"), "y", **options)


@pytest.mark.parametrize(
    "covariate",
    [
        pl.format("2026-01-0{}", X).str.to_datetime(),
        X.map_batches(np.log, return_dtype=pl.Float64),
        X.is_in([1, 2]),
    ],
    ids=["parsed", "mapped", "listed"],
)
def test_an_expression_of_one_row_is_fitted_and_draws_no_warning(covariate):
    frame = levels([1, 2, 3])
    found = neb.fit(frame, "y", covariates=covariate).transform(frame)["y_shrunk"]
    assert_allclose(found, frame.select(neb.shrink("y", covariates=covariate))["y"], rtol=1e-6)


def test_the_order_of_the_rows_does_not_choose_between_a_shift_and_a_tilt():
    frame = levels([1, 2, 3]).with_row_index()
    estimate = neb.shrink("y", covariates=X.is_in([1, 2]))
    orders = [frame.sample(fraction=1, shuffle=True, seed=seed) for seed in range(10)]
    found = np.array([each.with_columns(estimate).sort("index")["y"] for each in orders])
    assert_allclose(found, np.broadcast_to(found[0], found.shape), rtol=1e-6)


def test_a_models_lag_needs_the_rows_that_it_looks_back_at():
    frame = shops(200)
    model = neb.fit(frame, "y", covariates=pl.col("days").shift().over("shop"))
    model.transform(frame.filter(pl.col("week") > 1))
    with pytest.raises(ValueError, match="null in every row"):
        model.transform(frame.lazy().filter(week=4)).collect()


@pytest.mark.parametrize(
    "covariate",
    [
        Y.sqrt(),
        Y > 0,
        Y.mean().over("g"),
        Y.median().over("g"),
        Y.rolling_mean(3),
        Y.rank(),
        Y.shift() + Y,
        Y.cum_sum().over("g"),
        pl.sum_horizontal(pl.all()),
    ],
    ids=str,
)
def test_a_covariate_that_the_rows_own_count_moves_is_refused(covariate):
    frame = pl.DataFrame({"y": np.random.default_rng(0).poisson(3, 300), "g": np.arange(300) // 3})
    for door in (
        lambda: frame.select(neb.shrink("y", covariates=covariate)),
        lambda: frame.select(Y.neb.predict(covariates=covariate).over(pl.col("g") % 2)),
        lambda: neb.compare(frame, "y", {"leaky": {"covariates": covariate}}),
        lambda: neb.fit(frame, "y", covariates=covariate),
    ):
        with pytest.raises(ValueError, match="own count"):
            door()


@pytest.mark.parametrize(
    "covariate",
    [
        Y.shift(),
        Y.shift().rolling_mean(3),
        ((Y.sum() - Y) / (pl.len() - 1)).over("g"),
        Y.cum_sum() - Y,
    ],
    ids=str,
)
def test_a_covariate_of_other_rows_counts_is_not(covariate):
    frame = pl.DataFrame({"y": np.random.default_rng(0).poisson(3, 900), "g": np.arange(900) // 3})
    assert_allclose(frame.select(neb.shrink("y", covariates=covariate))["y"], 3, atol=0.8)


def named_shops():
    return shops(60).with_columns(
        pl.format("Shop {}", "shop").alias("shop"), g=pl.format("g{}", pl.col("g") % 3)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"by": "g"},
        {"by": "g", "pool": True, "unit": "shop"},
        {"unit": ["g", "shop"], "time": "week"},
    ],
    ids=list,
)
@pytest.mark.filterwarnings("ignore:key .* differ only in spaces")
def test_a_key_in_another_spelling_is_the_fitted_one(options):
    frame = named_shops()
    model, new = neb.fit(frame.filter(pl.col("week") < 4), "y", **options), frame.filter(week=4)
    messy = new.with_columns(
        (" " + pl.col("shop")).alias("shop"), pl.col("g").str.to_uppercase().cast(pl.Categorical)
    )
    with pytest.warns(UserWarning, match="spaces, case or number format"):
        assert model.transform(messy)["y_shrunk"].equals(model.transform(new)["y_shrunk"])
    assert model.total(messy).equals(model.total(new))
    if "unit" in options:
        assert model.update(messy).units.equals(model.update(new).units)


def test_keys_that_the_fit_tells_apart_by_case_stay_apart():
    codes = [first + second for first in "abcdef" for second in "xX"] + ["gx"]
    frame = pl.DataFrame({"code": codes * 3, "y": np.arange(39) % 4})
    model = neb.fit(frame, "y", unit="code").update(pl.DataFrame({"code": ["gX", "1.10"], "y": 1}))
    assert model.update(pl.DataFrame({"code": ["1.1"], "y": 2})).units.height == 16


@pytest.mark.parametrize("more", [{}, {"time": "week"}, {"by": "kind", "pool": True}], ids=list)
def test_a_model_that_remembers_no_units_saves_no_value_of_their_keys(more):
    model = neb.fit(named_shops(), "y", unit=["g", "shop"], remember=False, **more)
    model.save(file := io.BytesIO())
    saved = pl.read_parquet(io.BytesIO(file.getvalue())).write_json()
    saved += str(pl.read_parquet_metadata(io.BytesIO(file.getvalue())))
    assert not re.search(r"Shop \d|\bg\d", saved)
    assert reloaded(model).transform(named_shops()).equals(model.transform(named_shops()))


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
