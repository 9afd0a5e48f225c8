"""Time every question with every option, on three shapes of table.

python benchmarks/cliffs.py [binomial]
"""

import sys
import warnings
from functools import partial

import numpy as np
import polars as pl
from _measure import seconds

import polars_neb as neb

ROWS = 200_000
DAYS = 10
OVER_TIME = {"unit": "u", "time": "day"}
OPTIONS = {
    "None": {},
    "`pool`": {"pool": True},
    "`prior`": {"prior": neb.Prior(mean=0.2)},
    "`unit`": {"unit": "u"},
    "Two keys in `unit`": {"unit": ["u", "kind"]},
    "`covariates`": {"covariates": "x"},
    "`covariates`, `unit`": {"covariates": "x", "unit": "u"},
    "`covariates`, `pool`": {"covariates": "x", "pool": True},
    "`time`, `pool`": {**OVER_TIME, "pool": True},
    "`every`, `pool`": {**OVER_TIME, "every": 1, "pool": True},
    "`time`": OVER_TIME,
}
QUESTIONS = (neb.shrink, neb.posterior, neb.predict)


def tables(family):
    rng = np.random.default_rng(0)
    unit, day = np.divmod(np.arange(ROWS), DAYS)
    rate = rng.beta(4, 16, ROWS // DAYS)[unit]
    size = np.ceil(rng.lognormal(2.5, 0.5, ROWS)).astype(int)
    count = rng.binomial(size, rate) if family == "binomial" else rng.poisson(size * rate)
    columns = {"u": unit, "kind": unit % 7, "day": day, "x": rng.random(ROWS), "s": size}
    groups = {
        "4 groups": unit % 4,
        "2,000 groups": unit // 10,
        "A long tail": (rng.zipf(1.5, ROWS // DAYS) % 2000)[unit],
    }
    return {name: pl.DataFrame({"g": g, "y": count, **columns}) for name, g in groups.items()}


def main(family="poisson"):
    warnings.simplefilter("ignore", neb.FallbackWarning)
    frames = tables(family)
    sized = {"trials" if family == "binomial" else "exposure": "s", "by": "g"}
    print(f"| Options | {' | '.join(frames)} |\n" + "| --- " * (len(frames) + 1) + "|")
    for name, options in OPTIONS.items():
        queries = [ask("y", family, **sized, **options) for ask in QUESTIONS]
        frames["4 groups"].head(2000).select(queries[0])  # loads the compiled loops
        cells = (
            " / ".join(f"{seconds(partial(frame.select, query)):.1f}" for query in queries)
            for frame in frames.values()
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
