"""What `pool`, `unit` and `covariates` promise alone and together, through every Polars door."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.helpers import BORROWING, LOSSES, SIZED, reloaded, shops

FRAME = shops()
each_option = pytest.mark.parametrize("name", BORROWING)


def estimates(frame, column="y", **options):
    return frame.select(neb.shrink(column, **options)).to_series().to_numpy()


@each_option
@pytest.mark.parametrize("family", SIZED)
def test_the_doors_agree(name, family):
    options = BORROWING[name] | SIZED[family]
    model = reloaded(neb.fit(FRAME.lazy(), **options))
    scored = model.transform(FRAME.lazy(), name="estimate").collect(engine="streaming")
    assert_allclose(scored["estimate"], estimates(FRAME, **options), rtol=1e-6)

    asked = {"level": 0.8, "above": "threshold"}
    belief = FRAME.select(neb.posterior(**options, **asked)).to_series().struct.unnest()
    assert_allclose(belief["mean"], estimates(FRAME, **options), rtol=1e-9)
    saved = model.posterior(FRAME.lazy(), name="belief", **asked).collect()["belief"]
    assert_allclose(saved.struct.unnest(), belief, rtol=1e-5, atol=1e-9)
    assert model.summary["risk"].is_finite().fill_null(False).all()
    assert (model.summary["risk"] < model.summary["raw_risk"]).mean() > 0.8


@each_option
def test_order_chunks_and_the_units_of_exposure_do_not_matter(name):
    options = BORROWING[name] | SIZED["poisson"]
    frame = FRAME.with_columns(expected=estimates(FRAME, **options))
    frame = frame.sample(fraction=1, shuffle=True, seed=0).with_columns(pl.col("days") * 24)
    frame = pl.concat(list(frame.iter_slices(170)), rechunk=False)
    assert_allclose(estimates(frame, **options) * 24, frame["expected"], rtol=1e-4)


@each_option
def test_a_weight_is_a_repeated_row(name):
    options = BORROWING[name] | SIZED["binomial"]
    frame = FRAME.with_columns(w=pl.int_range(pl.len()) % 3)
    place = np.repeat(np.arange(frame.height), frame["w"])
    weighted = estimates(frame, weights="w", **options)
    assert np.isfinite(weighted).all()
    assert_allclose(weighted[place], estimates(frame[place], **options), rtol=1e-4)


@each_option
def test_null_and_invalid_rows_are_left_out(name):
    options = BORROWING[name] | SIZED["poisson"]
    frame = pl.concat([FRAME[:2].with_columns(y=pl.Series([None, -4])), FRAME])
    with pytest.raises(neb.InvalidCountError, match=r"negative \(1 row"):
        neb.fit(frame, **options)
    model = neb.fit(frame, on_invalid="null", **options)
    expected = np.append([np.nan] * 2, estimates(FRAME, **options))
    assert_allclose(estimates(frame, on_invalid="null", **options), expected, rtol=1e-6)
    assert_allclose(model.transform(frame)["y_shrunk"], expected, rtol=1e-6)


@each_option
@pytest.mark.parametrize("height", [0, 40])
def test_empty_or_all_null(name, height):
    frame, options = FRAME.head(height).with_columns(y=None), BORROWING[name]
    model = reloaded(neb.fit(frame, "y", **options))
    for result in (
        frame.select(neb.shrink("y", **options)),
        frame.select(neb.posterior("y", **options)),
        model.transform(frame),
        model.posterior(frame),
    ):
        assert result.to_series(-1).null_count() == height
    assert model.transform(FRAME)["y_shrunk"].is_null().all()
    assert model.effects.is_empty()
    assert (model.summary["status"] == "no data").all()


@each_option
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("target", ["mean", "natural"])
def test_new_rows_are_monotone_in_range_and_within_bounds(name, loss, target):
    options = BORROWING[name] | SIZED["binomial"] | {"loss": loss, "target": target}
    model = neb.fit(FRAME, **options, bounds=(None, 0.4))
    some = FRAME[::120].with_columns(trials=30, g=pl.col("g").shift(1, fill_value=-5))
    new = some.drop("hits").join(
        pl.DataFrame({"hits": range(31)}), how="cross", maintain_order="left_right"
    )
    new = new.with_columns(shop=-1 - pl.int_range(pl.len()))  # none that the model remembers
    table = model.transform(new)["hits_shrunk"].to_numpy().reshape(-1, 31)
    assert (np.diff(table) >= -1e-9).all()
    assert table.max() == 0.4
    assert ((table[:, 0] == 0) if loss == "scaled" else (table[:, 0] > 0)).all()


@each_option
def test_a_far_outlier_stays_near_raw_and_harms_nobody(name):
    options = BORROWING[name] | SIZED["poisson"]
    odd = FRAME[:1].with_columns(y=pl.lit(10**9, pl.Int64), days=1.0, shop=pl.lit(-1, pl.Int64))
    result, before = estimates(pl.concat([odd, FRAME]), **options), estimates(FRAME, **options)
    # One bursty row says little about its unit's lasting rate.
    assert abs(np.log(result[0] / 1e9)) < (1 if "unit" in options else 0.02)
    assert np.mean((result[1:] - FRAME["rate"]).to_numpy() ** 2) < 1.15 * np.mean(
        (before - FRAME["rate"]).to_numpy() ** 2
    )


@each_option
def test_zero_size_gives_a_prior_mean(name):
    frame = pl.concat(
        [FRAME[:1].with_columns(y=0, days=0.0, shop=-1), FRAME], how="vertical_relaxed"
    )
    for loss in LOSSES:
        result = estimates(frame, **BORROWING[name], **SIZED["poisson"], loss=loss)
        assert np.quantile(FRAME["rate"], 0.02) < result[0] < np.quantile(FRAME["rate"], 0.98)


@pytest.mark.parametrize("name", ["unit", "covariates"])
def test_without_pool_groups_are_independent(name):
    options, half = BORROWING[name] | SIZED["poisson"], pl.col("g") % 2
    together = estimates(FRAME, by=half, **options)
    assert_allclose(FRAME.select(neb.shrink(**options).over(half))["y"], together, rtol=1e-9)
    alone = estimates(FRAME.filter(half == 0), **options)
    assert_allclose(together[FRAME["g"].to_numpy() % 2 == 0], alone, rtol=1e-6)
    model = reloaded(neb.fit(FRAME, by=half, **options))
    assert_allclose(model.transform(FRAME)["y_shrunk"], together, rtol=1e-6)


@each_option
@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    rows=st.sampled_from([1, 2, 7, 60, 150]),
    counts=st.lists(st.sampled_from([0, 0, 1, 2, 9, 500, 10**9, 2**45]), min_size=1, max_size=4),
    spare=st.lists(st.sampled_from([0, 0, 1, 30, 10**12]), min_size=1, max_size=3),
    family=st.sampled_from(list(SIZED)),
    loss=st.sampled_from(LOSSES),
)
@pytest.mark.usefixtures("any_counts")
def test_awkward_counts_give_finite_estimates_and_ordered_intervals(
    name, seed, rows, counts, spare, family, loss
):
    rng = np.random.default_rng(seed)
    y = rng.choice(counts, rows)
    trials = np.maximum(y + rng.choice(spare, rows), 1)
    frame = FRAME[:rows].with_columns(y=y, hits=y, trials=trials, days=trials**0.5)
    options = BORROWING[name] | SIZED[family]
    result = estimates(frame, **options, loss=loss)
    assert ((result >= 0) & (result <= (1 if family == "binomial" else 2**46))).all()
    belief = frame.select(neb.posterior(**options)).to_series().struct.unnest()
    assert np.isfinite(belief.to_numpy()).all()
    assert (belief["lower"] < belief["upper"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": True}, "needs by"),
        ({"unit": "u", "family": "geometric"}, "unit cannot serve .* valid: 'poisson', 'binomial'"),
        ({"covariates": "x", "method": "npmle"}, "valid: 'auto', 'neb', 'mixture'"),
        ({"by": "g", "pool": True, "bandwidth": 2}, "valid with it"),
        ({"covariates": ["x", pl.col("y")]}, "cannot be one of its own covariates"),
        ({"covariates": [f"x{i}" for i in range(51)]}, "limit of 50"),
    ],
)
def test_other_combinations_are_refused_when_built(options, message):
    with pytest.raises(ValueError, match=message):
        neb.shrink("y", **options)


@pytest.mark.parametrize(
    "door", [estimates, lambda frame, **options: neb.fit(frame, "y", **options)]
)
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariates": pl.selectors.integer()}, ValueError, "own covariates"),
        ({"covariates": (pl.col("y") * 1.0).alias("copy")}, ValueError, "own count"),
        ({"covariates": pl.concat_list("age", "age")}, TypeError, "'age' has dtype List"),
    ],
)
def test_bad_covariates_are_named(door, options, error, message):
    with pytest.raises(error, match=message):
        door(FRAME, **options)


def test_too_many_levels():
    frame = pl.DataFrame({"y": 0, "id": np.arange(100_001).astype(str)})
    with pytest.raises(ValueError, match="'id' has more than the limit of 100,000 levels"):
        estimates(frame, covariates="id")


@pytest.mark.parametrize(
    "same",
    [
        pl.col("age") * 1e200,
        pl.col("age").cast(pl.Decimal(10, 2)),
        date(2001, 1, 1) + pl.duration(days="age"),
        datetime(2001, 1, 1) + pl.duration(seconds="age"),
        pl.duration(hours="age", time_unit="ns"),
    ],
    ids=["huge", "Decimal", "Date", "Datetime", "Duration"],
)
def test_a_curve_does_not_depend_on_its_scale_or_dtype(same):
    expected = estimates(FRAME, covariates="age")
    assert_allclose(estimates(FRAME.with_columns(age=same), covariates="age"), expected, rtol=1e-3)


def test_a_model_reads_times_in_any_unit_and_refuses_another_kind():
    frame = FRAME.with_columns(age=pl.col("age") * timedelta(hours=1))
    model = neb.fit(frame, "y", covariates="age")
    coarser = model.transform(frame.cast({"age": pl.Duration("ms")}))
    assert_allclose(coarser["y_shrunk"], model.transform(frame)["y_shrunk"])
    with pytest.raises(TypeError, match=r"'age' has dtype Int64.*fitted on a duration"):
        model.transform(FRAME.lazy())


def test_idle_covariates_are_harmless():
    frame = FRAME.with_columns(
        one=1, word=pl.lit("a"), none=None, id=pl.int_range(pl.len()).cast(str), twin="age"
    )
    idle = ["one", "word", "none", "id"]
    assert_allclose(estimates(frame, covariates=idle), estimates(frame))
    expected = estimates(frame, covariates="age")
    assert_allclose(estimates(frame, covariates=["age", *idle]), expected)
    assert np.abs(estimates(frame, covariates=["age", "twin"]) / expected - 1).mean() < 0.02


@pytest.mark.parametrize("name", ["pool", "all"])
def test_row_order_and_door_do_not_matter_once_the_fit_is_on_a_sample(name):
    frame = shops(15_000).with_columns(
        pl.col("shop").cast(str), g=pl.format("g{}", pl.col("g") * 200 + pl.col("shop") % 200)
    )
    expected = estimates(frame, **BORROWING[name])
    assert_allclose(estimates(frame.reverse(), **BORROWING[name])[::-1], expected, rtol=1e-7)
    model = neb.fit(frame, "y", **BORROWING[name])
    assert_allclose(model.transform(frame)["y_shrunk"], expected, rtol=1e-7)


def test_a_few_large_counts_with_no_others_are_no_gross_errors():
    frame = pl.DataFrame({"shop": 0, "week": [1, 2], "y": [500, 520]})
    assert_allclose(estimates(frame, column="y", unit="shop", time="week"), 510, rtol=0.03)
