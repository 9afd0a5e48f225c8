from contextlib import suppress

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.contract import Contract
from tests.helpers import POISSON_SERIES, stores
from tests.test_docs import ROOT, run_blocks

# PySpark's own deprecations and unclosed sockets are not ours to fail on.
pytestmark = [pytest.mark.spark, pytest.mark.filterwarnings("ignore")]
with suppress(ImportError):
    from pyspark.sql import functions as F

    import polars_neb.spark


def to_spark(spark, frame, path):
    """Through Parquet, with the dtypes that Spark lacks widened as a writer would."""
    wide = {pl.Int128: pl.Decimal(38, 0), pl.Categorical: pl.String, pl.Enum: pl.String}
    columns = [x.cast(wide.get(x.dtype.base_type(), x.dtype)) for x in frame.get_columns()]
    kept = [x for x in columns if x.dtype != pl.Null]
    pl.DataFrame([*kept, pl.Series("position", np.arange(len(frame)))]).write_parquet(path)
    nulls = {x.name: F.lit(None) for x in columns if x.dtype == pl.Null}
    return spark.read.parquet(str(path)).withColumns(nulls)


@pytest.fixture
def door(spark, tmp_path):
    def through_spark(frame, column="y", **options):
        rows = to_spark(spark, frame, tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet")
        result = polars_neb.spark.shrink(rows, column, name="estimate", **options)
        assert result.columns == [*rows.columns, "estimate"]
        return pl.DataFrame(result.select("position", "estimate").toArrow()).sort("position")[
            "estimate"
        ]

    return through_spark


class TestSpark(Contract):
    pass


def test_two_executor_processes(spark):
    def parent(_):
        import os
        import time

        time.sleep(0.5)
        return os.getppid()

    assert len(set(spark.sparkContext.parallelize(range(24), 24).map(parent).collect())) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"column": "y"},
        {"column": "y", "family": POISSON_SERIES, "loss": "scaled", "weights": "trials"},
        {"column": "hits", "family": "binomial", "trials": "trials"},
        {"column": "events", "exposure": "years"},
    ],
)
def test_equals_polars_with_null_keys_and_binned_groups(door, options, monkeypatch):
    monkeypatch.setattr(polars_neb.spark, "_ROWS_PER_TASK", 2000)
    frame = stores(groups=40, n=250).with_columns(g=pl.when(pl.col("g") < 20).then("g"))
    expected = frame.select(neb.shrink(by="g", **options)).to_series()
    assert_allclose(door(frame, by="g", **options), expected, rtol=1e-7)


def test_spark_expressions_and_the_default_name(spark):
    rows = spark.createDataFrame([(1, 4), (2, 9), (3, 4)], "id int, y int")
    result = polars_neb.spark.shrink(rows, "y", exposure=F.lit(2), by=F.col("id") % 2)
    assert [row.y_shrunk for row in result.orderBy("id").collect()] == [2, 4.5, 2]
    with pytest.raises(ValueError, match="unequal"):
        polars_neb.spark.shrink(rows, "y", exposure="id", method="neb")


def test_the_manual_runs(spark):
    assert run_blocks(ROOT / "docs" / "spark.md") > 0


@pytest.mark.parametrize("interval", ["3 DAY", "72 HOUR", "3 YEAR", "36 MONTH"])
def test_the_advice_for_an_interval_runs(spark, interval):
    rows = spark.sql(f"SELECT 6 AS y, INTERVAL {interval} AS t")
    with pytest.raises(TypeError) as error:
        polars_neb.spark.shrink(rows, "y", exposure="t")
    advice = eval(str(error.value).split("first: ")[1])
    assert polars_neb.spark.shrink(rows, "y", exposure=advice).drop("t").first().y_shrunk == 2
