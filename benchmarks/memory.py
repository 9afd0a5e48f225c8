"""Peak memory of a Parquet to Parquet job on 20 and 100 million rows. Needs 8 GB of disk.

python benchmarks/memory.py
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from _measure import in_fresh_process, memory_mib

import polars_neb as neb

ROWS_PER_FILE = 5_000_000
N_UNITS = 100_000
CASES = {
    "one exposure": {"column": "y", "by": "g"},
    "continuous exposures": {"column": "events", "exposure": "years", "by": "g"},
    "pooled groups": {"column": "y", "by": "g", "pool": True},
    "four covariates": {"column": "events", "exposure": "years", "covariates": list("abck")},
}
# A model with units is fitted on the first file's rows, since the fit needs their history.
UNITS = {"column": "y", "unit": "u", "time": "day"}


def write_files(folder):
    rng = np.random.default_rng(0)
    for index in range(20):
        rate, years = rng.uniform(0.5, 15, ROWS_PER_FILE), rng.lognormal(0, 1, ROWS_PER_FILE)
        a, b, c = rng.random((3, ROWS_PER_FILE), np.float32)
        columns = {"y": rng.poisson(rate), "events": rng.poisson(rate * years * np.exp(a * b))}
        kind = pl.Series(rng.integers(8, size=ROWS_PER_FILE)).cast(pl.String)
        columns |= {"years": years, "a": a, "b": b, "c": c, "k": kind}
        group = rng.integers(200, size=ROWS_PER_FILE)
        day, unit = np.divmod(np.arange(ROWS_PER_FILE) + index * ROWS_PER_FILE, N_UNITS)
        columns |= {"u": unit, "day": day}
        pl.DataFrame({"g": group, **columns}).write_parquet(folder / f"in-{index:02}.parquet")


def job(folder, files, case):
    rows = pl.scan_parquet(sorted(folder.glob("in-*"))[:files])
    start, history = time.perf_counter(), pl.scan_parquet(folder / "in-00.parquet")
    model = neb.fit(rows, **CASES[case]) if case in CASES else neb.fit(history, **UNITS)
    fitted, fit_peak = time.perf_counter(), memory_mib()
    if case not in CASES:  # a model forecasts only what comes after its history
        rows = rows.filter(pl.col("day") >= ROWS_PER_FILE // N_UNITS)
    (model.transform if case in CASES else model.predict)(rows).sink_parquet(folder / "out.parquet")
    return [fitted - start, fit_peak, time.perf_counter() - fitted, memory_mib()]


def main():
    print("| Data | Rows | Fit | Peak after fit | Score | Peak in all |\n" + "| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for case in (*CASES, "`predict`, with `unit` and `time`"):
            for files in (4, 20):
                figures = in_fresh_process(__file__, folder, files, case)
                cells = "{:.1f} s | {:.0f} MiB | {:.1f} s | {:.0f} MiB".format(*figures)
                print(f"| {case} | {files * ROWS_PER_FILE // 10**6}M | {cells} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(job(Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])))
    else:
        main()
