"""Time the tables that people have: a size on every row, and the borrowing options.

python benchmarks/real_speed.py
"""

from functools import partial

import numpy as np
import polars as pl
from _measure import side_by_side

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


def against_groups(rows, **options):
    frame, plain = sized(rows, rows // 100), {"exposure": "s", "by": "g"}
    return shrink(frame, **plain, **options), shrink(frame, **plain)


def against_average(rows):
    frame = daily(rows // 10)
    average = pl.col("y").ewm_mean_by("day", half_life="10i").over("u")
    return shrink(frame, unit="u", time="day"), partial(frame.select, average)


def against_fewer(rows):
    frames = texts(rows // 10, 50), texts(rows // 10, 5)
    return [shrink(frame, covariates=frame.columns[1:]) for frame in frames]


# name: its rival, and what gives the two queries for a size
CASES = {
    "`pool`": ("`by` alone", partial(against_groups, pool=True)),
    "`pool` and two covariates": (
        "`by` alone",
        partial(against_groups, pool=True, covariates=["x", "z"]),
    ),
    "Two covariates, groups apart": ("`by` alone", partial(against_groups, covariates=["x", "z"])),
    "`unit` and `time`": ("`ewm_mean_by`", against_average),
    "50 text covariates": ("five of them", against_fewer),
}


def main():
    print("| Work | polars-neb | Beside it | Ratio |\n" + "| --- " * 4 + "|")
    for name, (rival, queries) in CASES.items():
        ours, theirs = side_by_side(*queries(10**6), rounds=2)
        print(
            f"| {name} | {ours:.1f} s | {theirs:.2f} s, {rival} | {ours / theirs:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
