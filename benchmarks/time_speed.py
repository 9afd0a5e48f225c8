"""Time histories of several shapes, the nightly job, several keys, and a first call.

python benchmarks/time_speed.py
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from _measure import extra_memory_mib, seconds, side_by_side
from real_speed import daily, shrink

import polars_neb as neb

OVER_TIME = {"unit": "u", "time": "day"}
SMALL_JOB = """
import numpy as np, polars as pl, polars_neb as neb
rng = np.random.default_rng(0)
unit, day = np.divmod(np.arange(6000), 60)
y = rng.poisson(rng.gamma(3, 1, 100)[unit])
pl.DataFrame(dict(u=unit, day=day, x=rng.random(6000), y=y)).select({})
"""


def row(work, ours, theirs, what):
    print(f"| {work} | {ours:.2f} s | {theirs:.2f} s, {what} | {ours / theirs:.2f} |", flush=True)


def clicks(rows, ads=5000):
    """Every time is distinct, and a few ads have most of the rows."""
    rng = np.random.default_rng(0)
    ad = rng.zipf(1.3, rows) % ads
    moments = pl.Series(np.sort(rng.integers(30 * 86_400 * 10**6, size=rows))).cast(pl.Datetime)
    return pl.DataFrame({"u": ad, "day": moments, "y": rng.binomial(1, rng.beta(2, 30, ads)[ad])})


def shapes():
    usual = daily(10_000)
    works = {
        "`predict`": partial(usual.select, neb.predict("y", **OVER_TIME)),
        "20 series of 50,000 days": shrink(daily(20, 50_000), **OVER_TIME),
        "A million clicks": shrink(clicks(10**6), family="binomial", trials=1, **OVER_TIME),
    }
    theirs, *ours = side_by_side(shrink(usual, **OVER_TIME), *works.values(), rounds=2)
    for work, time in zip(works, ours, strict=True):
        row(work, time, theirs, "`shrink` on 10,000 units by 100 days")


def nightly(units, days, path):
    """Seconds to fit, and to load, update and save; and the model."""
    rows, fitted = daily(units, days + 1), []
    past, today = rows.filter(pl.col("day") < days).rechunk(), rows.filter(day=days)
    fitting = seconds(lambda: fitted.append(neb.fit(past, "y", **OVER_TIME)))
    fitted[0].save(path)
    (night,) = side_by_side(lambda: neb.load(path).update(today).save(path.with_suffix(".new")))
    return fitting, night, fitted[0]


def the_job(folder):
    fitting, night, model = nightly(100_000, 100, folder / "model")
    row("Load, update and save 100,000 units", night, fitting, "fitting their 100 days")
    short, long = (nightly(10_000, days, folder / "model")[1] for days in (100, 1000))
    row("The same for 10,000 units after 1,000 days", long, short, "after 100 days")
    unit, step = np.divmod(np.arange(100_000 * 14), 14)
    future = pl.DataFrame({"u": unit, "day": 100 + step})
    total = partial(model.total, future, by="u")
    memory = extra_memory_mib(total)
    times = side_by_side(total, partial(model.predict, future), rounds=1)
    row(f"`total` of 100,000 units over 14 days ({memory:.0f} MiB)", *times, "`predict`")


def stores_and_items(rows):
    """Ten rows for each pair of 100 stores and many items."""
    rng = np.random.default_rng(0)
    store, item = rng.integers(100, size=rows), rng.integers(rows // 1000, size=rows)
    rate = np.exp(rng.normal(0, 0.5, 100)[store] + rng.normal(0, 0.5, rows // 1000)[item])
    frame = pl.DataFrame({"store": store, "item": item, "y": rng.poisson(rate)})
    return frame.with_columns(both=pl.col("store") * rows + pl.col("item"))


def keys():
    for rows, rounds in ((10**7, 1), (10**6, 3)):
        frame = stores_and_items(rows)
        for option, more in (("unit", {}), ("by", {"pool": True})):
            works = [shrink(frame, **{option: key}, **more) for key in (["store", "item"], "both")]
            times = side_by_side(*works, rounds=rounds)
            row(f"Two keys in `{option}`, {rows // 10**6}M rows", *times, "one joined key")
    works = [partial(frame.select, call("y", unit="both")) for call in (neb.predict, neb.shrink)]
    row("`predict`, with its five folds", *side_by_side(*works, rounds=2), "`shrink`")


def first_calls(folder):
    def process(code, cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
        return partial(subprocess.run, [sys.executable, "-c", code], env=environment, check=True)

    (bare,) = side_by_side(process("import polars, scipy.stats", "none"))
    calls = {
        "shrink": 'neb.shrink("y")',
        "predict": 'neb.predict("y", unit="u", time="day", covariates="x")',
    }
    for name, call in calls.items():
        job, rival = process(SMALL_JOB.format(call), name), "importing Polars and SciPy"
        row(f"A process that runs one `{name}`, compiling", seconds(job), bare, rival)
        row("The same from the cache", *side_by_side(job), bare, rival)


if __name__ == "__main__":
    print("| Work | polars-neb | Beside it | Ratio |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        first_calls(Path(scratch))
        shapes()
        keys()
        the_job(Path(scratch))
