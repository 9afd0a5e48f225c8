"""Time the tables that people have: a size on every row, and the borrowing options.

python benchmarks/real_speed.py [--tenfold]
"""

import json
import sys
from functools import partial

import numpy as np
import polars as pl
from _measure import extra_memory_mib, in_fresh_process, seconds, side_by_side
from speed import counts

import polars_neb as neb


def sized(rows, groups):
    """Each row has its own exposure and trials. Groups differ in level, and two numbers matter."""
    rng = np.random.default_rng(0)
    group, (x, z) = rng.integers(groups, size=rows), rng.random((2, rows))
    rate = np.exp(rng.normal(0, 0.4, groups)[group] + 0.6 * x + 0.3 * np.sin(5 * z))
    rate, years = rate * rng.gamma(6, 1 / 6, rows), rng.lognormal(0.5, 0.7, rows)
    return pl.DataFrame({"g": group, "x": x, "z": z, "s": years, "y": rng.poisson(rate * years)})


def daily(units, days=100):
    """Each day's rows in turn. Rates drift, alone and together, and days are bursty."""
    rng = np.random.default_rng(0)
    lasting, own, parts = rng.normal(0.5, 0.6, units), rng.normal(0, 0.4, units), []
    for day in range(days):
        own = 0.95 * own + rng.normal(0, 0.125, units)
        rate = np.exp(lasting + own + 0.2 * np.sin(day / 9)) * rng.gamma(10, 0.1, units)
        parts.append(pl.DataFrame({"u": np.arange(units), "day": day, "y": rng.poisson(rate)}))
    return pl.concat(parts, rechunk=True)


def texts(rows, covariates):
    rng = np.random.default_rng(0)
    codes = rng.integers(90, size=(covariates, rows))
    rate = np.exp(sum(rng.normal(0, 0.08, 90)[code] for code in codes)) * rng.gamma(6, 0.4, rows)
    columns = {f"x{index}": pl.Series(code).cast(pl.String) for index, code in enumerate(codes)}
    return pl.DataFrame({"y": rng.poisson(rate), **columns})


def shrink(frame, **options):
    return partial(frame.select, neb.shrink("y", **options))


def against_groups(times, **options):
    frame, plain = sized(times * 10**6, times * 10_000), {"exposure": "s", "by": "g"}
    return shrink(frame, **plain, **options), shrink(frame, **plain)


def binomial(times, ask):
    frame = counts(times * 10**6, times * 10_000)
    return [partial(frame.select, ask("hits", "binomial", trials="trials", by="g"))]


def against_average(times):
    frame = daily(times * 100_000)
    average = pl.col("y").ewm_mean_by("day", half_life="10i").over("u")
    return shrink(frame, unit="u", time="day"), partial(frame.select, average)


def against_fewer(times):
    frames = texts(times * 100_000, 50), texts(times * 100_000, 5)
    return [shrink(frame, covariates=frame.columns[1:]) for frame in frames]


# name: its rival, and what gives the two queries for a multiple of the usual size
CASES = {
    "Binomial `shrink`": (None, partial(binomial, ask=neb.shrink)),
    "Binomial `posterior`": (None, partial(binomial, ask=neb.posterior)),
    "`pool`": ("`by` alone", partial(against_groups, pool=True)),
    "`pool` and two covariates": (
        "`by` alone",
        partial(against_groups, pool=True, covariates=["x", "z"]),
    ),
    "Two covariates, groups apart": ("`by` alone", partial(against_groups, covariates=["x", "z"])),
    "`unit` and `time`": ("`ewm_mean_by`", against_average),
    "50 text covariates": ("five of them", against_fewer),
}


def child(name, times):
    """Seconds and extra MiB, in a process that has done nothing else large."""
    ours, taken = CASES[name][1](int(times))[0], []
    memory = extra_memory_mib(lambda: taken.append(seconds(ours)))
    return taken[0], memory


def main():
    if "--tenfold" in sys.argv:
        print("| Work | The usual size | Ten times the size |\n" + "| --- " * 3 + "|")
        for name in CASES:
            found = (in_fresh_process(__file__, name, times) for times in (1, 10))
            cells = " | ".join("{:.1f} s, {:,.0f} MiB".format(*each) for each in found)
            print(f"| {name} | {cells} |", flush=True)
        return
    print("| Work | polars-neb | Beside it | Ratio |\n" + "| --- " * 4 + "|")
    for name, (rival, queries) in CASES.items():
        if rival is None:  # speed.py times it beside its rival
            continue
        ours, theirs = side_by_side(*queries(1), rounds=2)
        print(
            f"| {name} | {ours:.1f} s | {theirs:.2f} s, {rival} | {ours / theirs:.1f} |", flush=True
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(child(*sys.argv[2:])))
    else:
        main()
