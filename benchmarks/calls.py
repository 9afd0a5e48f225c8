"""Time every public call beside the cheapest work of its kind.

python benchmarks/calls.py rivals   # beside SciPy, Polars and our own other calls
python benchmarks/calls.py calls    # through each interface, on 500 rows and on five million
"""

import sys
from functools import partial

import numpy as np
import polars as pl
from _measure import side_by_side
from real_speed import daily
from scipy import special
from time_speed import OVER_TIME, clicks

import polars_neb as neb

ROWS, GROUPS = 10**6, 10_000
SINGLE_TRIALS = {"family": "binomial", "trials": 1}
FOLDS, SMOOTHING = 5, 20


def claims(rows, groups):
    """Groups of very unequal sizes are left to `cliffs.py`."""
    rng = np.random.default_rng(0)
    group, x, size = (
        rng.integers(groups, size=rows),
        rng.normal(size=rows),
        rng.lognormal(0, 1, rows),
    )
    rate = rng.lognormal(0.5, 0.5, groups)[group] * rng.gamma(4, 1 / 4, rows) * np.exp(0.3 * x)
    return pl.DataFrame({"g": group, "x": x, "s": size, "y": rng.poisson(size * rate)})


def ranges(call):
    frame = claims(ROWS, GROUPS)
    model = neb.fit(frame, "y", by="g", pool=True, exposure="s", covariates="x")
    shape = frame["y"].to_numpy()[:, None] + 4.0
    return partial(getattr(model, call), frame), partial(special.gammaincinv, shape, [0.05, 0.95])


def encoding():
    rng = np.random.default_rng(0)
    unit = rng.integers(GROUPS, size=ROWS)
    frame = pl.DataFrame({"u": unit, "y": rng.binomial(1, rng.beta(2, 20, GROUPS)[unit])})
    fold, y = pl.int_range(pl.len()) % FOLDS, pl.col("y")
    events, rows = (each.over("u") - each.over("u", fold) for each in (y.sum(), pl.len()))
    smoothed = (events + SMOOTHING * y.mean()) / (rows + SMOOTHING)
    ours = neb.predict("y", unit="u", **SINGLE_TRIALS)
    return partial(frame.select, ours), partial(frame.select, smoothed)


def updating():
    log = clicks(120_000)
    fit = partial(neb.fit, log.head(60_000), "y", **SINGLE_TRIALS, **OVER_TIME)
    return partial(fit().update, log.tail(60_000)), fit


def many_histories():
    frame = daily(10_000, 20)
    by_groups = (neb.shrink("y", by=pl.col("u") % n, **OVER_TIME) for n in (2000, 4))
    return [partial(frame.select, each) for each in by_groups]


def long_table():
    frame = daily(100_000)
    mean = pl.col("y").cast(float).ewm_mean_by("day", half_life="7i").over("u")
    return partial(frame.select, neb.shrink("y", **OVER_TIME)), partial(frame.select, mean)


RIVALS = {
    "Pooled `Model.posterior`, over SciPy's gamma quantiles": partial(ranges, "posterior"),
    "Pooled `Model.predict`, over the same": partial(ranges, "predict"),
    "`predict` of single trials, over a smoothed out-of-fold mean": encoding,
    "`update` with 60,000 clicks, over fitting as many": updating,
    "`time` in 2,000 groups, over the same rows in 4": many_histories,
    "`time` on ten million rows, over `ewm_mean_by`": long_table,
}


def rivals():
    print("| Work | Time | Times as long |\n" + "| --- " * 3 + "|")
    for name, works in RIVALS.items():
        ours, theirs = side_by_side(*works(), rounds=2)
        print(f"| {name} | {ours:.2f} s | {ours / theirs:.1f} |", flush=True)


def history_of_claims(rows):
    """Groups have 250 rows, units ten, and a history ten days."""
    frame = claims(rows, max(rows // 250, 1)).sort("g").with_row_index("row")
    return frame.with_columns(u=pl.col("row") // 10, day=pl.col("row") % 10, arm=pl.col("row") % 2)


def public_calls(rows):
    frame = history_of_claims(rows)
    plain = {"exposure": "s"}
    model = neb.fit(frame, "y", by="g", **plain)
    history = neb.fit(frame.filter(pl.col("day") < 9), "y", **plain, **OVER_TIME)
    lift = partial(neb.lift, arm="arm", control=0, unit="u")
    works = {"A grouped mean": partial(frame.select, pl.col("y").mean().over("g"))}
    for name, call in (*((each, getattr(neb, each)) for each in EXPRESSIONS), ("lift", lift)):
        works[f"`{name}` with `by`"] = partial(frame.select, call("y", by="g", **plain))
        works[f"`{name}` with `.over`"] = partial(frame.select, call("y", **plain).over("g"))
    works["`fit`"] = partial(neb.fit, frame, "y", by="g", **plain)
    for name in ("transform", "posterior", "predict"):
        works[f"`Model.{name}`"] = partial(getattr(model, name), frame)
    works["`Model.total`"] = partial(model.total, frame, by="g")
    works["`Model.sample`, 10 draws"] = partial(model.sample, frame, 10)
    works["`Model.update`, a day"] = partial(history.update, frame.filter(day=9))
    works["`Model.future`, 10 days"] = partial(history.future, 10)
    return {
        name: side_by_side(work, rounds=1 + 2 * (rows < ROWS))[0] for name, work in works.items()
    }


EXPRESSIONS = ("shrink", "posterior", "predict")


def calls():
    small, large = public_calls(500), public_calls(5 * ROWS)
    print("| Call | 500 rows | Five million rows |\n" + "| --- " * 3 + "|")
    for name in small:
        print(f"| {name} | {1000 * small[name]:.1f} ms | {large[name]:.2f} s |")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["rivals", "calls"]:
        {"rivals": rivals, "calls": calls}[part]()
