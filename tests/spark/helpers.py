import numpy as np
import polars as pl
import pytest

# PySpark's own deprecations and unclosed sockets are not ours to fail on.
MARKS = [pytest.mark.spark, pytest.mark.filterwarnings("ignore")]


def to_spark(spark, frame, path):
    """Through Parquet, with the dtypes that Spark lacks widened as a writer would."""
    from pyspark.sql import functions as F

    wide = {pl.Int128: pl.Decimal(38, 0), pl.Categorical: pl.String, pl.Enum: pl.String}
    columns = [x.cast(wide.get(x.dtype.base_type(), x.dtype)) for x in frame.get_columns()]
    kept = [x for x in columns if x.dtype != pl.Null]
    pl.DataFrame([*kept, pl.Series("position", np.arange(len(frame)))]).write_parquet(path)
    nulls = {x.name: F.lit(None) for x in columns if x.dtype == pl.Null}
    return spark.read.parquet(str(path)).withColumns(nulls)


def last_column(scored):
    """In the order of the rows that `to_spark` was given."""
    return pl.DataFrame(scored.toArrow()).sort("position")[:, -1]
