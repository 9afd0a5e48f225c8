"""What a Spark user expects of the call itself: names, reads, shuffles, errors and warnings."""

import os
import subprocess
import sys
from contextlib import suppress

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_neb as neb
from tests.helpers import BORROWING, shops
from tests.input.test_options import RULE_OPTIONS, check_door
from tests.spark.helpers import MARKS, last_column, to_spark
from tests.test_docs import ROOT

pytestmark = MARKS
with suppress(ImportError):
    from pyspark.sql import functions as F

    from polars_neb import spark as on_spark
    from polars_neb.spark import _executors, _fitting, _logs, _scoring

ROUTES = pytest.mark.parametrize("limit", [2**26, 0], ids=["broadcast", "joined"])


@pytest.fixture(scope="module")
def rows(spark, tmp_path_factory):
    return to_spark(spark, shops(100), tmp_path_factory.mktemp("rows") / "shops.parquet")


def run(frame):
    frame.write.format("noop").mode("overwrite").save()


@ROUTES
@pytest.mark.parametrize("options", [{}, {"exposure": "days"}, {"unit": "shop"}], ids=str)
def test_the_result_behaves_like_with_column(rows, options, limit, monkeypatch):
    monkeypatch.setattr(_scoring, "MOST_BROADCAST_BYTES", limit)
    frame = rows.withColumn("Y_SHRUNK", F.lit("old")).alias("a")
    frame = frame.select("*", F.lit(1).alias("twice"), F.lit(2).alias("twice"))
    scored = on_spark.shrink(frame, "y", by="g", **options)
    assert scored.columns == frame.withColumn("y_shrunk", F.lit(0.0)).columns
    whole = {
        row.position: row.y_shrunk for row in scored.select("a.position", "y_shrunk").collect()
    }
    some = scored.filter(rows.y > 3).limit(5).collect()
    assert [row.y_shrunk for row in some] == pytest.approx([whole[row.position] for row in some])
    assert len(some) == 5


def test_reserved_keywords(spark, rows):
    spark.conf.set("spark.sql.ansi.enforceReservedKeywords", "true")
    try:
        scored = on_spark.posterior(rows, "y", exposure="days", **BORROWING["all"])
        assert scored.filter(F.col("y_posterior.mean") > 0).count() == 300
    finally:
        spark.conf.unset("spark.sql.ansi.enforceReservedKeywords")


@ROUTES
@pytest.mark.parametrize("base", ["days", 2.0])
def test_an_exposure_that_wobbles_between_reads(rows, base, limit, monkeypatch):
    monkeypatch.setattr(_scoring, "MOST_BROADCAST_BYTES", limit)

    def wobble():
        import random

        return 1 + 2**-52 * random.randrange(2)

    steady = F.col(base) if base == "days" else F.lit(base)
    frame = rows.withColumn("e", steady * F.udf(wobble, "double").asNondeterministic()())
    assert on_spark.shrink(frame, "y", exposure="e", by="g").dropna().count() == 300


@ROUTES
@pytest.mark.parametrize(
    "options",
    [BORROWING["pool"], {"by": "g", "exposure": "days"}, BORROWING["all"]],
    ids=["counts", "sizes", "all"],
)
def test_reads_of_the_source(spark, rows, options, limit, monkeypatch):
    monkeypatch.setattr(_scoring, "MOST_BROADCAST_BYTES", limit)
    seen = spark.sparkContext.accumulator(0)

    def watch(batches):
        for batch in batches:
            seen.add(len(batch))
            yield batch

    source = rows.mapInArrow(watch, rows.schema)
    run(on_spark.shrink(source, "y", **options))
    assert 2 * 300 <= (before := seen.value) <= 3 * 300
    run(on_spark.transform(neb.fit(shops(100), "y", **options), source))
    assert seen.value == before + 300


def test_transform_does_not_shuffle(rows, capsys):
    on_spark.transform(neb.fit(shops(), "y", **BORROWING["pool and covariates"]), rows).explain()
    plan = capsys.readouterr().out
    assert "ArrowEvalPython" in plan
    assert "Exchange" not in plan


@ROUTES
def test_errors_and_warnings_reach_the_driver_as_they_are(rows, limit, monkeypatch):
    monkeypatch.setattr(_scoring, "MOST_BROADCAST_BYTES", limit)
    with pytest.raises(ValueError, match="covariate 'copy' is the count itself"):
        on_spark.shrink(rows.withColumn("copy", rows.y * 1.0), "y", by="kind", covariates="copy")
    with pytest.warns(neb.FallbackWarning, match="no effect in the 3 group") as caught:
        on_spark.shrink(rows, "y", by="kind", exposure="days", bandwidth=3)
    assert sum(each.category is neb.FallbackWarning for each in caught) == 1


def test_a_fallback_warns_once_and_shows_in_the_summary(rows, monkeypatch):
    class Failing(_fitting.Executor):
        def groups(self, batches):
            from unittest import mock

            import numpy as np

            with mock.patch("polars_neb._methods.neb.fit", side_effect=np.linalg.LinAlgError):
                yield from super().groups(batches)

    monkeypatch.setattr(_fitting, "Executor", Failing)
    with pytest.warns(neb.FallbackWarning, match="solver failed") as caught:
        model = on_spark.fit(rows, "y", by="kind")
    assert sum(each.category is neb.FallbackWarning for each in caught) == 1
    assert model.summary["status"].str.starts_with("fallback").all()


def test_counts_that_change_between_reads_are_not_left_null(rows):
    def anything():
        import random

        return random.randrange(10**9)

    frame = rows.withColumn("y", F.udf(anything, "long").asNondeterministic()())
    with pytest.raises(Exception, match="changed since the call"):
        run(on_spark.shrink(frame, "y"))


def test_an_executor_never_cuts_a_group_in_two(monkeypatch):
    monkeypatch.setattr(_executors, "_ROWS_AT_A_TIME", 5)
    hashes = sorted([number % 4 for number in range(30)] + [9] * 20 + [10, 11])
    batches = pl.DataFrame({"hash": hashes}).to_arrow().to_batches(max_chunksize=3)
    parts = [part["hash"].to_pylist() for part in _executors._whole_runs(batches)]
    assert [value for part in parts for value in part] == hashes
    assert sum(len(set(part)) for part in parts) == len(set(hashes))
    assert len(parts) > 2


def test_unseen_groups(rows):
    model = neb.fit(shops().filter(pl.col("kind") != "0"), "y", by="kind")
    scored = on_spark.transform(model, rows, name="rate", unseen="null")
    assert [
        row.kind for row in scored.filter("rate IS NULL").select("kind").distinct().collect()
    ] == ["0"]
    with pytest.raises(Exception, match="no rule for group kind='0'"):
        run(on_spark.transform(model, rows, unseen="raise"))


def test_a_spark_expression_serves_spark_and_is_not_saved(rows, tmp_path):
    assert on_spark.fit(rows, rows.y, by=F.col("g")).transform(shops(5))["y_shrunk"].min() >= 0
    model = on_spark.fit(rows, "y", exposure=F.col("days") * 2)
    assert on_spark.transform(model, rows).dropna().count() == 300
    with pytest.raises(ValueError, match="withColumn on Spark"):
        model.save(tmp_path / "model")


@pytest.mark.parametrize(
    "key",
    [
        "array(id % 2)",
        "named_struct('a', id % 2)",
        "make_ym_interval(CAST(id % 2 AS INT))",
        "timestamp_seconds(id % 2)",
        "CAST(id % 2 AS DECIMAL(20, 3))",
        "collate(element_at(array('a', 'b', 'A', 'B'), CAST(id AS INT) + 1), 'UTF8_LCASE')",
    ],
)
def test_keys_of_sparks_own_types(spark, key):
    frame = spark.range(4).selectExpr("id", f"{key} AS g", "id % 2 * 50 + id AS y")
    found, expected = (
        [
            row.y_shrunk
            for row in on_spark.shrink(frame, "y", by=by).drop("g").orderBy("id").collect()
        ]
        for by in ("g", F.col("id") % 2)
    )
    assert found == pytest.approx(expected)


def test_a_models_keys_are_compared_as_the_columns_collation_says(spark):
    frame = pl.DataFrame({"g": ["US"] * 20 + ["fr"] * 20, "y": [10, 14] * 10 + [0, 1] * 10})
    rows = spark.sql("SELECT collate('us', 'UTF8_LCASE') AS g, 10 AS y")
    model = neb.fit(frame, "y", by="g")
    expected = model.transform(frame)["y_shrunk"][0]
    assert on_spark.transform(model, rows).first().y_shrunk == pytest.approx(expected)
    both = neb.fit(frame.with_columns(pl.col("g").replace("fr", "Us")), "y", by="g")
    with pytest.raises(ValueError, match="takes some of the model's keys for one"):
        on_spark.transform(both, rows)


def test_a_key_computed_by_a_function_serves_transform(rows):
    model = on_spark.fit(rows, "y", by=F.lower("kind"))
    assert on_spark.transform(model, rows, unseen="raise").dropna().count() == 300


def test_a_bad_row_that_a_join_removed_is_not_scored(spark, rows):
    spoilt = rows.withColumn("y", F.when(rows.position == 7, -1).otherwise(rows.y))
    good = spoilt.join(spark.range(8, 300).toDF("position"), "position")
    scored = on_spark.transform(neb.fit(shops(), "y"), good)
    assert scored.filter("y_shrunk > 0").count() == 292


@pytest.mark.parametrize("options", [{"exposure": pl.col("days") * 2}, BORROWING["time"]], ids=str)
def test_a_stream(spark, options, tmp_path):
    frame, answer = shops(50), "predicted" if "unit" in options else "shrunk"
    schema = to_spark(spark, frame, tmp_path / "rows.parquet").schema
    stream, model = (
        spark.readStream.schema(schema).parquet(str(tmp_path)),
        neb.fit(frame, "y", **options),
    )
    writer = on_spark.transform(model, stream, answer=answer).writeStream.format("memory")
    writer.queryName(answer).trigger(availableNow=True).start().awaitTermination()
    expected = (model.predict if "unit" in options else model.transform)(frame)[:, -1:]
    assert_frame_equal(last_column(spark.table(answer)).to_frame(), expected)
    if "unit" in options:
        with pytest.raises(ValueError, match="foreachBatch"):
            on_spark.transform(model, stream)


def test_a_unit_is_never_cut_in_two(monkeypatch):
    monkeypatch.setattr(_scoring, "_BATCH_ROWS", 4)
    places = [place for length in (3, 11, 1, 1, 6, 2) for place in range(1, length + 1)]
    batches = pl.DataFrame({"place": places}).to_arrow().to_batches(max_chunksize=3)
    merged = _scoring._merged((batch.to_struct_array() for batch in batches), True)
    parts = [part.field("place").to_pylist() for part in merged]
    assert [place for part in parts for place in part] == places
    assert [part[0] for part in parts] == [1] * len(parts)
    assert len(parts) > 1


def test_too_many_units_for_the_driver(rows, monkeypatch):
    monkeypatch.setattr(_fitting, "_UNIT_BYTES", 1 << 24)
    with pytest.raises(ValueError, match=r"spark\.driver\.maxResultSize.*remember=False"):
        on_spark.fit(rows, "y", unit="shop")
    on_spark.fit(rows, "y", unit="shop", remember=False)


def test_too_many_waiting_rows_for_the_driver(rows, monkeypatch):
    monkeypatch.setattr(_logs, "_WAITING_BYTES", 1 << 24)
    options = {"unit": "shop", "time": "week", "until": 3}
    with pytest.raises(ValueError, match=r"spark\.driver\.maxResultSize.*remember=False"):
        on_spark.fit(rows, "y", **options)
    model = on_spark.fit(rows, "y", **options, remember=False)
    assert model.summary["waiting"].item() == rows.filter("week > 3").count()


def test_through_spark_connect():
    """In a process of its own, since one process holds one kind of session."""
    code = """
import numpy as np, polars as pl, polars_neb as neb
from pyspark.sql import SparkSession
from polars_neb import spark as on_spark
from polars_neb.spark import _scoring
from tests.helpers import BORROWING, shops

builder = SparkSession.builder.remote("local[2]").config("spark.sql.shuffle.partitions", "2")
builder = builder.config("spark.driver.maxResultSize", "4m")
spark = builder.config("spark.connect.grpc.binding.address", "127.0.0.1").getOrCreate()
frame, options = shops().with_row_index().cast({"index": pl.Int64}), BORROWING["all"]
rows = spark.createDataFrame(frame.to_arrow())
assert "connect" in type(rows).__module__
expected = frame.select(neb.shrink("y", **options))["y"]
for _scoring.MOST_BROADCAST_BYTES in (2**26, 0):
    fitted = on_spark.transform(on_spark.fit(rows, "y", **options), rows)
    for scored in (fitted, on_spark.shrink(rows, "y", **options)):
        found = pl.DataFrame(scored.filter(rows.y >= 0).toArrow()).sort("index")["y_shrunk"]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
assert on_spark.posterior(rows, "y", above=rows.threshold).first().y_posterior.above >= 0

# More rules than the driver may collect.
_scoring.MOST_BROADCAST_BYTES = 2**26
many = spark.range(120_000).selectExpr("id AS g", "id % 7 AS y", "1 + id % 3 AS s")
for exposure in (None, "s"):
    scored = on_spark.shrink(many, "y", exposure=exposure, by="g")
    assert scored.filter(f"abs(y_shrunk - y / {exposure or 1}) < 1e-9").count() == 120_000
spark.stop()
"""
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]


def test_sparks_doors_share_the_options_of_polars():
    check_door(on_spark.shrink)
    check_door(on_spark.fit)
    check_door(on_spark.posterior, lacks=RULE_OPTIONS)
    check_door(on_spark.predict, lacks=RULE_OPTIONS)


def test_a_fit_leaves_the_sessions_settings_as_they_were(spark, rows):
    before = spark.conf.getAll
    on_spark.fit(rows, "y", by="g")
    assert spark.conf.getAll == before
