"""Time `pool`, `unit` and `covariates` beside their alternatives.

python benchmarks/borrowing_speed.py
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from _known_priors import observe
from _measure import run_r, side_by_side

import polars_neb as neb

COVARIATES = ["x", "z", "idle", "kind"]


def grouped(rows, groups, bursty=False):
    """Rows of groups or units. Only a group's rows differ in their rates, unless it is bursty."""
    rng = np.random.default_rng(0)
    group = rng.integers(groups, size=rows)
    rate = rng.lognormal(1, 0.5, groups)[group] * (rng.gamma(5, 0.2, rows) if bursty else 1)
    return pl.DataFrame({"g": group, "y": rng.poisson(rate)})


def described(rows, levels=8, seed=0):
    """Rows whose rate has a curve, an interaction and an effect for each level."""
    rng = np.random.default_rng(seed)
    (x, z, idle), kind = rng.random((3, rows)), rng.integers(levels, size=rows)
    centre = np.sin(4 * x) + 3 * (x - 0.5) * (z - 0.5) + rng.normal(0, 0.3, levels)[kind]
    truth = np.exp(centre) * rng.gamma(8, 1 / 8, rows)
    frame = observe(rng, "poisson", rng.lognormal(0.5, 0.7, rows), truth, x=x, z=z, idle=idle)
    names = pl.format("k{}", pl.Series(kind))
    return frame.with_columns(kind=names, level=names)


def query(frame, **options):
    exposure = {"exposure": "s"} if "s" in frame.columns else {}
    return partial(frame.select, neb.shrink("y", **exposure, **options))


def beside(work, ours, theirs, rival, rounds=3):
    ours, theirs = side_by_side(ours, theirs, rounds=rounds)
    print(f"| {work} | {ours:.2f} s | {theirs:.2f} s, {rival} | {ours / theirs:.2f} |", flush=True)


def against_glmer(rows):
    frame = described(rows)
    with tempfile.TemporaryDirectory() as folder:
        frame.write_csv(given := Path(folder, "rows.csv"))
        theirs = run_r("glmer.R", given, rates := Path(folder, "rates.csv"))
        if theirs is None:
            return
        estimates = query(frame, covariates=COVARIATES)()["y"], pl.read_csv(rates)["rate"]
    loss = np.divide(*(((each - frame["truth"]) ** 2).mean() for each in estimates))
    (ours,) = side_by_side(query(frame, covariates=COVARIATES))
    print(
        f"| `covariates`, {rows:,} rows | {ours:.2f} s | {theirs:.1f} s, `glmer` | "
        f"{ours / theirs:.2f}, at {loss:.2f} of its squared loss |",
        flush=True,
    )


def main():
    print("| Work | polars-neb | Beside it | Ratio |\n" + "| --- " * 4 + "|")
    frame = grouped(10**6, 100_000, bursty=True)
    pooled, separate = query(frame, by="g", pool=True), query(frame, by="g")
    beside("`pool`, 1M rows, 100,000 groups", pooled, separate, "without `pool`")
    for bursty in (False, True):
        frame = grouped(10**7, 100_000, bursty)
        work = f"`unit`, 10M {'bursty' if bursty else 'steady'} rows, 100,000 units"
        mean = partial(frame.select, pl.col("y").mean().over("g"))
        beside(work, query(frame, unit="g"), mean, "`mean().over`")
    for rows in (5000, 50_000):
        against_glmer(rows)


if __name__ == "__main__":
    main()
