"""Every option gives Polars' numbers, whether rules are broadcast or joined."""

import io
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import (
    BORROWING,
    POISSON_SERIES,
    SIZED,
    orders,
    shops,
    stores,
    till_receipts,
    weeks,
)
from tests.spark.helpers import MARKS, last_column, to_spark

pytestmark = MARKS
with suppress(ImportError):
    from pyspark.sql import Window
    from pyspark.sql import functions as F

    from polars_neb import spark as on_spark
    from polars_neb.spark import _logs, _scoring, _tally

ROW = pl.int_range(pl.len())
FRAME = shops().with_columns(
    pl.when(ROW % 97 > 0).then(pl.col("y", "hits", "shop")),
    g=pl.when(pl.col("g") > 0).then("g"),
    region=pl.col("g") % 3,
    w=ROW % 3,
)
OPTIONS = BORROWING | {
    "plain": {"by": "g"},
    "separate": {"by": "region", "unit": "shop", "covariates": "age", "weights": "w"},
}


@pytest.fixture(scope="module")
def rows(spark, tmp_path_factory):
    return to_spark(spark, FRAME, tmp_path_factory.mktemp("rows") / "shops.parquet")


@pytest.fixture(params=["broadcast", "joined"])
def route(request, monkeypatch):
    if request.param == "joined":
        monkeypatch.setattr(_scoring, "MOST_BROADCAST_BYTES", 0)


@pytest.mark.parametrize("name", OPTIONS)
def test_shrink_and_posterior(rows, route, name):
    options = OPTIONS[name] | SIZED["poisson"]
    expected = FRAME.select(neb.shrink(**options)).to_series()
    assert_allclose(last_column(on_spark.shrink(rows, **options)), expected, rtol=1e-5)
    options = OPTIONS[name] | SIZED["binomial"] | {"level": 0.8, "above": "threshold"}
    expected = FRAME.select(neb.posterior(**options)).to_series().struct.unnest()
    found = last_column(on_spark.posterior(rows, **options))
    assert found.name == "hits_posterior"
    assert_frame_equal(found.struct.unnest(), expected, rel_tol=1e-4)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_model_moves_both_ways(spark, rows, route, name, tmp_path):
    options = OPTIONS[name] | SIZED["poisson"]
    on_spark.fit(rows, **options).save(file := io.BytesIO())
    theirs, ours = neb.load(io.BytesIO(file.getvalue())), neb.fit(FRAME, **options)
    assert_frame_equal(theirs.summary, ours.summary, rel_tol=1e-3)
    new = FRAME.with_columns(pl.col("g", "region") + 1, pl.col("y") * 2).drop("w")
    expected = ours.transform(new)["y_shrunk"]
    assert_allclose(theirs.transform(new)["y_shrunk"], expected, rtol=1e-5)
    scored = on_spark.transform(ours, to_spark(spark, new, tmp_path / "new.parquet"))
    assert_allclose(last_column(scored), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"column": "y", "method": "neb_paper", "bounds": (1, 9)},
        {"column": "y", "family": POISSON_SERIES, "loss": "scaled", "weights": "trials"},
        {"column": "hits", "family": "binomial", "trials": "trials", "pool": True},
        {"column": "events", "exposure": "years", "method": "neb"},
    ],
)
def test_binned_groups_and_other_rules(spark, options, monkeypatch, tmp_path):
    monkeypatch.setattr(_tally, "_GIANT_ROWS", 5500)
    g = pl.col("g")
    frame = stores(60, 250).with_columns(g=pl.when(g < 20).then(0).when(g < 35).then(g))
    expected = frame.select(neb.shrink(by="g", **options)).to_series()
    scored = on_spark.shrink(to_spark(spark, frame, tmp_path / "a.parquet"), by="g", **options)
    assert_allclose(last_column(scored), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["pool", "unit", "covariates", "all"])
def test_a_sampled_fit_loses_under_one_percent(spark, name, monkeypatch, tmp_path):
    monkeypatch.setattr(_tally, "_MOST_DISTINCT", 40_000)
    frame, options = shops(40_000), BORROWING[name] | SIZED["poisson"]
    frame = frame.with_columns(g=pl.col("g") * 100 + pl.col("shop") % 100)
    model = on_spark.fit(to_spark(spark, frame, tmp_path / "a.parquet"), **options)
    whole = neb.fit(frame, **options)
    sampled, exact = (x.transform(frame)["y_shrunk"] - frame["rate"] for x in (model, whole))
    assert not np.allclose(sampled, exact)
    assert (sampled**2).mean() < 1.01 * (exact**2).mean()
    assert_allclose(model.summary["units"], whole.summary["units"], rtol=0.01)


def test_a_sample_depends_on_no_scale_and_no_keys_type(spark, monkeypatch, tmp_path):
    monkeypatch.setattr(_tally, "_MOST_DISTINCT", 2000)
    rows = to_spark(spark, shops(3000), tmp_path / "a.parquet")
    other = rows.withColumns({"days": rows.days * 7, "age": rows.age * 12, "g": rows.g.cast("int")})
    options = BORROWING["pool and covariates"] | SIZED["poisson"]
    first, second = (last_column(on_spark.shrink(each, **options)) for each in (rows, other))
    assert_allclose(second * 7, first, rtol=1e-5)


@pytest.mark.parametrize("name", ["plain", "pool and covariates", "unit", "all with time"])
def test_predictions_and_remembered_units(spark, route, name, tmp_path):
    frame = weeks(90, 10, together=0.2).with_columns(
        fold=pl.col("week") % 2,
        y=pl.when(pl.col("week") < 9).then("y"),
        week=date(2026, 1, 5) + pl.duration(weeks="week"),
    )
    rows, options = to_spark(spark, frame, tmp_path / "a.parquet"), OPTIONS[name] | SIZED["poisson"]
    folds = None if "time" in options else "kind" if name == "plain" else "fold"
    expected = frame.select(neb.predict(**options, folds=folds)).unnest("y")
    found = last_column(on_spark.predict(rows, **options, folds=folds))
    assert_frame_equal(found.struct.unnest(), expected, rel_tol=1e-4)
    theirs, ours = on_spark.fit(rows, **options), neb.fit(frame, **options)
    if "unit" in options:
        assert_frame_equal(theirs.units, ours.units, rel_tol=1e-4)
    found = last_column(on_spark.transform(ours, rows, answer="posterior"))
    assert_frame_equal(found.to_frame(), ours.posterior(frame)[:, -1:], rel_tol=1e-6)
    ahead = on_spark.transform(ours, rows.filter("y IS NULL").drop("y"), answer="predicted")
    expected = ours.predict(frame.filter(pl.col("y").is_null()).drop("y"))[:, -1:]
    assert_frame_equal(last_column(ahead).to_frame(), expected, rel_tol=1e-6)


def test_a_models_polars_expressions_run_on_spark(rows):
    exposure, key = pl.col("days").clip(0.5, 3) * 2, pl.col("age").cut([20, 40])
    model = neb.fit(FRAME, "y", exposure=exposure, by=key)
    assert_allclose(
        last_column(on_spark.transform(model, rows)), model.transform(FRAME)["y_shrunk"]
    )
    with pytest.raises(ValueError, match="looks at other rows"):
        on_spark.transform(neb.fit(FRAME, "y", exposure=pl.col("days") / pl.max("days")), rows)


@pytest.mark.parametrize("options", [{"by": "g", "weights": "w"}, BORROWING["pool"]], ids=str)
def test_counts_alone(rows, route, options):
    expected = FRAME.select(neb.posterior("y", above=2, **options)).unnest("y")
    found = last_column(on_spark.posterior(rows, "y", above=2, **options))
    assert_frame_equal(found.struct.unnest(), expected, rel_tol=1e-4)


@pytest.mark.parametrize("odd", [float("nan"), float("inf")])
def test_a_time_that_is_not_finite_is_left_out(spark, tmp_path, odd):
    frame = weeks(60).cast({"week": pl.Float64})
    frame = pl.concat([frame, frame[:1].with_columns(week=odd)])
    options = {"column": "y", "unit": "shop", "time": "week"}
    found = last_column(on_spark.shrink(to_spark(spark, frame, tmp_path / "rows"), **options))
    assert_allclose(found, frame.select(neb.shrink(**options)).to_series(), rtol=1e-4)


@pytest.mark.parametrize(
    ("session", "named"),
    [("+05:30", "Asia/Kolkata"), ("GMT+8", "Asia/Shanghai"), ("PST", "America/Los_Angeles")],
)
def test_any_spelling_of_the_sessions_zone(spark, tmp_path, session, named):
    hour = np.arange(24 * 30)
    instants = pl.Series(1_767_225_600_000_000 + hour * 3_600_000_000).cast(
        pl.Datetime("us", "UTC")
    )
    frame = pl.DataFrame({"at": instants.dt.convert_time_zone(named)})
    weekend = frame["at"].dt.weekday().to_numpy() > 5
    frame = frame.with_columns(y=np.random.default_rng(0).poisson(np.where(weekend, 30, 3)))
    rows, before = (
        to_spark(spark, frame, tmp_path / "rows"),
        spark.conf.get("spark.sql.session.timeZone"),
    )
    spark.conf.set("spark.sql.session.timeZone", session)
    try:
        found = last_column(on_spark.shrink(rows, "y", covariates="at"))
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    assert_allclose(found, frame.select(neb.shrink("y", covariates="at")).to_series(), rtol=1e-4)


def test_a_nan_unit_key_is_remembered(spark, tmp_path):
    frame = pl.DataFrame({"u": [1.0, 2.0, float("nan")] * 4, "y": [1, 5, 20] * 4})
    model = on_spark.fit(to_spark(spark, frame, tmp_path / "rows"), "y", unit="u")
    assert_frame_equal(model.units, neb.fit(frame, "y", unit="u").units, rel_tol=1e-5)


@pytest.mark.parametrize("more", [{}, {"by": "kind", "pool": True}], ids=list)
def test_a_log_is_fitted_scored_and_updated(spark, tmp_path, more):
    zone = spark.conf.get("spark.sql.session.timeZone")
    log = orders()[1].with_columns(pl.col("at").dt.replace_time_zone(zone))
    past, new = log.filter(pl.col("day") < 37), log.filter(pl.col("day") >= 37)
    options = {"column": "y", "unit": "item", "time": "at", "every": "1d"} | more
    rows = to_spark(spark, past, tmp_path / "past")
    expected = past.select(neb.shrink(**options)).to_series()
    assert_allclose(last_column(on_spark.shrink(rows, **options)), expected, rtol=1e-4)
    model = on_spark.update(on_spark.fit(rows, **options), to_spark(spark, new, tmp_path / "new"))
    assert_frame_equal(model.units, neb.fit(past, **options).update(new).units, rel_tol=1e-4)


def test_a_logs_unfinished_week_and_stray_row_wait(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(_logs, "_MOST_TIMES", 700)  # so that times are sampled
    log = till_receipts(days=42)
    log = pl.concat([log, log[:1].with_columns(pl.col("at").dt.offset_by("70y"))])
    log = log.with_columns(
        pl.col("at").dt.replace_time_zone(spark.conf.get("spark.sql.session.timeZone"))
    )
    past, new = log.filter(pl.col("day") < 37), log.filter(pl.col("day") >= 37)
    options = {"column": "y", "unit": "item", "by": "kind", "time": "at", "every": "1w"}
    rows = to_spark(spark, past, tmp_path / "past")
    model, expected = on_spark.fit(rows, **options), neb.fit(past, **options)
    assert model.summary["waiting"].to_list() == expected.summary["waiting"].to_list()
    assert_allclose(
        last_column(on_spark.transform(model, rows)), expected.transform(past)[:, -1], rtol=1e-4
    )
    until = date(2026, 2, 23)
    model = on_spark.update(model, to_spark(spark, new, tmp_path / "new"), until=until)
    assert_frame_equal(model.units, expected.update(new, until=until).units, rel_tol=1e-4)


def test_covariates_of_absent_periods_come_from_the_whole_log(spark, tmp_path):
    from pyspark.sql import functions as F

    shut = [9, 20, 33]
    log = till_receipts(days=42, items=40, rate=1).filter(~pl.col("day").is_in(shut))
    log = log.with_columns(sale=(pl.col("day") + pl.col("kind")) % 5 == 0)
    options = {"column": "y", "unit": ["kind", "item"], "time": "day", "every": 1}
    rows = to_spark(spark, log, tmp_path / "log")
    in_polars = options | {"covariates": ["sale", pl.col("day").is_in(shut)]}
    expected = log.select(neb.shrink(**in_polars)).to_series()
    found = on_spark.shrink(rows, **options, covariates=["sale", F.col("day").isin(shut)])
    assert_allclose(last_column(found), expected, rtol=1e-3)
    assert_allclose(
        last_column(on_spark.transform(neb.fit(log, **in_polars), rows)), expected, rtol=1e-3
    )


@pytest.mark.parametrize(
    "prior", [neb.Prior(2.0, 3.0), neb.Prior("threshold")], ids=["both", "a column"]
)
def test_a_given_prior(rows, prior):
    options = {"column": "y", "by": "region", "prior": prior}
    assert_allclose(
        last_column(on_spark.shrink(rows, **options)),
        FRAME.select(neb.shrink(**options))["y"],
        rtol=1e-5,
    )


@pytest.mark.parametrize("options", [{}, {"exposure": "day"}], ids=list)
def test_missing_zeros_are_refused(spark, tmp_path, options):
    rows = to_spark(spark, orders()[1].filter(pl.col("day") > 0), tmp_path / "log")
    with pytest.raises(ValueError, match="zeros are missing"):
        on_spark.shrink(rows, "y", **options)


@pytest.mark.parametrize("options", [{}, {"exposure": "size"}], ids=list)
def test_a_code_for_unknown_is_refused(spark, tmp_path, options):
    y = np.append(np.random.default_rng(0).poisson(2, 500), [2**31 - 1] * 5 + [10**6 + 1])
    rows = to_spark(spark, pl.DataFrame({"y": y}).with_columns(size=2.0), tmp_path / "rows")
    with pytest.raises(ValueError, match="exactly 2147483647 in 5 rows"):
        on_spark.shrink(rows, "y", **options)


def sales_log(is_shut):
    """Days with a sale, of ten shops. A shop sells nothing where `is_shut`."""
    shop, day = np.indices((10, 60)).reshape(2, -1)
    table = pl.DataFrame({"shop": shop, "day": day, "y": np.random.default_rng(0).poisson(3, 600)})
    return table.filter(pl.col("y") > 0, ~is_shut)


@pytest.mark.parametrize("with_key", [False, True])
def test_a_holiday_that_names_its_frame_is_known_in_absent_periods(spark, with_key, tmp_path):
    def holiday(column):
        return (column("day") + column("shop") if with_key else column("day")) % 9 == 8

    log = sales_log(holiday(pl.col))
    rows = to_spark(spark, log, tmp_path / "a.parquet")
    options = {"unit": "shop", "time": "day", "every": 1}
    past, new = log.filter(pl.col("day") < 50), log.filter(pl.col("day") >= 50)
    ours = neb.fit(past, "y", **options, covariates=holiday(pl.col))
    theirs = on_spark.fit(
        rows.filter("day < 50"), "y", **options, covariates=holiday(rows.__getitem__)
    )
    assert_allclose(theirs.effects["effect"], ours.effects["effect"], rtol=1e-4)
    updated = on_spark.update(theirs, rows.filter("day >= 50"))
    assert_frame_equal(updated.units, ours.update(new).units, rel_tol=1e-3)


def test_lost_nights_are_unknown(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(_logs, "_MOST_TIMES", 15)
    log = sales_log(pl.col("day").is_between(30, 33))
    options = {"unit": "shop", "time": "day", "every": 1}
    found = on_spark.fit(to_spark(spark, log, tmp_path / "a.parquet"), "y", **options).units
    assert found["rows"].max() == 56
    assert_frame_equal(found, neb.fit(log, "y", **options).units, rel_tol=1e-4)


def test_a_timestamp_with_no_zone_is_not_given_the_sessions(spark, tmp_path):
    log = sales_log(pl.lit(False)).with_columns(at=datetime(2024, 3, 9) + pl.duration(hours="day"))
    options = {"unit": "shop", "time": "at", "every": "1h", "until": datetime(2024, 3, 11, 3)}
    ours = neb.fit(log, "y", **options, covariates=pl.col("at").dt.hour() > 8)
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "PST")
    try:
        rows = to_spark(spark, log, tmp_path / "a.parquet")
        theirs = on_spark.fit(rows, "y", **options, covariates=F.hour("at") > 8)
        forgetful = on_spark.fit(rows, "y", **options, remember=False)
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    assert_frame_equal(theirs.units, ours.units, rel_tol=1e-3)
    for model in (theirs, forgetful):
        assert model.summary["waiting"].item() == ours.summary["waiting"].item() > 0


def test_what_polars_refuses_is_refused(spark, tmp_path):
    log = (
        sales_log(pl.lit(False))
        .filter(pl.col("y") > 2)
        .with_columns(pl.col("y") - 2, price=pl.int_range(pl.len()) % 3)
    )
    rows = to_spark(spark, log, tmp_path / "a.parquet")
    whole = rows.withColumn("y", F.col("y") - 1)
    daily = {"unit": "shop", "time": "day", "every": 1}
    by_shop = Window.partitionBy("shop")
    untimed = rows.withColumn("day", F.when(F.col("day") != 7, F.col("day")))
    for message, call in (
        ("zeros are missing", lambda: on_spark.shrink(rows, "y")),
        ("zeros are missing", lambda: on_spark.fit(rows, "y", unit="shop", time="day")),
        ("zeros are missing", lambda: on_spark.posterior(rows, "y", exposure=F.col("price") + 1)),
        ("own count", lambda: on_spark.shrink(whole, "y", covariates=F.avg("y").over(by_shop))),
        ("own count", lambda: on_spark.fit(whole, "y", covariates=whole["y"] > 0)),
        ("other rows", lambda: on_spark.fit(whole, "y", covariates=F.max("day").over(by_shop))),
        ("column of folds", lambda: on_spark.predict(whole, "y")),
        ("'price' is unknown", lambda: on_spark.fit(rows, "y", **daily, covariates="price")),
        ("the time null", lambda: on_spark.fit(untimed, "y", **daily)),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    on_spark.shrink(whole, "y", covariates=F.lag("y").over(by_shop.orderBy("day")))


def test_a_key_in_another_spelling_is_the_fitted_one(spark, route, tmp_path):
    frame = FRAME.with_columns(shop=pl.format("shop {}", "shop"), g=pl.format("g{}", "g"))
    model = neb.fit(frame, "y", by="g", pool=True, unit="shop")
    shouted = pl.col("shop", "g").str.to_uppercase()
    messy = pl.concat([frame[::2].with_columns(shouted), frame[1::2]])
    found = last_column(on_spark.transform(model, to_spark(spark, messy, tmp_path / "a.parquet")))
    assert_allclose(
        found, model.transform(pl.concat([frame[::2], frame[1::2]]))["y_shrunk"], rtol=1e-6
    )
