"""Gross errors, null units and slopes by key give Polars' numbers."""

from contextlib import suppress

import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_neb as neb
from tests.spark.helpers import MARKS, last_column, to_spark
from tests.stages.covariates.test_key_slopes import festivals

pytestmark = MARKS
with suppress(ImportError):
    from polars_neb import spark as on_spark

ROW = pl.int_range(pl.len())
PAST, COMING = festivals(4, 15)
SPOILT = PAST.with_columns(
    y=pl.when(ROW == 5).then(4_006_381_333_931).otherwise("y"),
    item=pl.when(ROW % 11 > 0).then("item"),
)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "store", "unit": "item", "covariates": "festival"},
        {"by": "store", "pool": True, "unit": "item", "covariates": "festival", "time": "week"},
    ],
    ids=["by", "time"],
)
def test_estimates_and_forecasts(spark, tmp_path, options):
    rows = to_spark(spark, SPOILT, tmp_path / "past.parquet")
    expected = SPOILT.select(neb.shrink("y", **options))["y"]
    assert_allclose(last_column(on_spark.shrink(rows, "y", **options)), expected, rtol=1e-4)

    coming = COMING.with_columns(item=pl.when(ROW > 0).then("item"))
    expected = neb.fit(SPOILT, "y", **options).predict(coming)["y_predicted"].struct["rate"]
    model = on_spark.fit(rows, "y", **options)
    ahead = to_spark(spark, coming, tmp_path / "coming.parquet")
    found = on_spark.transform(model, ahead, answer="predicted")
    assert_allclose(last_column(found).struct["rate"], expected, rtol=1e-4)
    assert expected.max() < 100
