"""Time Spark, Parquet to Parquet, beside a window average, on two local executors.

python benchmarks/on_spark.py
"""

import os
import sys
import tempfile
from pathlib import Path

from _measure import side_by_side
from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F
from speed import counts

from polars_neb.spark import shrink

CASES = {
    "Equal sizes": {"column": "y"},
    "Unequal trials": {"column": "hits", "family": "binomial", "trials": "trials"},
}


def main():
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
    builder = SparkSession.builder.master("local-cluster[2,1,2048]")
    for name, value in {"ui.enabled": False, "ui.showConsoleProgress": False}.items():
        builder = builder.config(f"spark.{name}", value)
    spark = builder.getOrCreate()
    print("| 5M rows, 1,000 groups | `shrink` | Window average | Ratio |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        counts(5_000_000, 1000).write_parquet(source := Path(folder, "in.parquet"))

        def job(step):
            result = step(spark.read.parquet(str(source)))
            result.write.mode("overwrite").parquet(str(Path(folder, "out")))

        def average(rows):
            return rows.withColumn("mean", F.avg("y").over(Window.partitionBy("g")))

        for name, options in CASES.items():
            ours, theirs = side_by_side(
                lambda options=options: job(lambda rows: shrink(rows, by="g", **options)),
                lambda: job(average),
                rounds=6,
            )
            print(f"| {name} | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.2f} |", flush=True)
    spark.stop()


if __name__ == "__main__":
    main()
