"""Time Spark, Parquet to Parquet, on two local executors.

python benchmarks/on_spark.py average   # `shrink` beside a window average
python benchmarks/on_spark.py calls     # every call, on 500 rows and on five million
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from _measure import side_by_side
from calls import history_of_claims
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from speed import counts

from polars_neb import spark as neb

CASES = {
    "Equal sizes": {"column": "y"},
    "Unequal trials": {"column": "hits", "family": "binomial", "trials": "trials"},
}


def started():
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
    builder = SparkSession.builder.master("local-cluster[2,1,2048]")
    for name, value in {"ui.enabled": False, "ui.showConsoleProgress": False}.items():
        builder = builder.config(f"spark.{name}", value)
    return builder.getOrCreate()


def stored(spark, frame, folder):
    frame.write_parquet(path := folder / f"{frame.height}-{frame.width}.parquet")
    return spark.read.parquet(str(path))


def job(step, rows, folder):
    result = step(rows)
    if isinstance(result, DataFrame):
        result.write.mode("overwrite").parquet(str(folder / "out"))


def window_average(rows):
    return rows.withColumn("mean", F.avg("y").over(Window.partitionBy("g")))


def average(spark, folder):
    print("| 5M rows, 1,000 groups | `shrink` | Window average | Ratio |\n" + "| --- " * 4 + "|")
    rows = stored(spark, counts(5_000_000, 1000), folder)
    for name, options in CASES.items():
        steps = partial(neb.shrink, by="g", **options), window_average
        works = (partial(job, step, rows, folder) for step in steps)
        ours, theirs = side_by_side(*works, rounds=6)
        print(f"| {name} | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.2f} |", flush=True)


def public_calls(rows, folder, rounds):
    plain = {"column": "y", "exposure": "s", "by": "g"}
    model = neb.fit(rows, **plain)
    history = neb.fit(rows.filter("day < 9"), "y", exposure="s", unit="u", time="day")
    steps = {
        "A window average": window_average,
        "`shrink`": partial(neb.shrink, **plain),
        "`posterior`": partial(neb.posterior, **plain),
        "`predict`": partial(neb.predict, folds=F.col("row") % 5, **plain),
        "`fit`": partial(neb.fit, **plain),
        "`Model.transform`": partial(neb.transform, model),
        "`Model.posterior`": partial(neb.transform, model, answer="posterior"),
        "`Model.predict`": partial(neb.transform, model, answer="predicted"),
        "`Model.update`, a day": lambda rows: neb.update(history, rows.filter("day = 9")),
    }
    return {
        name: side_by_side(partial(job, step, rows, folder), rounds=rounds)[0]
        for name, step in steps.items()
    }


def calls(spark, folder):
    small = public_calls(stored(spark, history_of_claims(500), folder), folder, rounds=3)
    large = public_calls(stored(spark, history_of_claims(5_000_000), folder), folder, rounds=1)
    print("| Call | 500 rows | Five million rows |\n" + "| --- " * 3 + "|")
    for name in small:
        print(f"| {name} | {small[name]:.1f} s | {large[name]:.1f} s |")


if __name__ == "__main__":
    with started() as spark, tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[1:] or ["average", "calls"]:
            {"average": average, "calls": calls}[part](spark, Path(folder))
