"""How time and memory grow with ten times the rows, and ten times the groups, units or levels.

python benchmarks/growth.py [name ...]

Each size runs in a fresh process, after a small run that loads the compiled loops.
"""

import json
import sys
from functools import partial

import numpy as np
import polars as pl
from _measure import extra_memory_mib, in_fresh_process, seconds
from borrowing_speed import described, grouped
from real_speed import daily, sized, texts
from speed import counts
from time_speed import stores_and_items

import polars_neb as neb

ROWS = 300_000
OVER_TIME = {"unit": "u", "time": "day"}
TRIALS = {"family": "binomial", "trials": "trials", "by": "g"}
EXPOSURES = {"exposure": "s", "by": "g"}


def asking(table, ask=neb.shrink, count="y", **options):
    return lambda rows: partial(table(rows).select, ask(count, **options))


def in_hundreds(table):
    """In groups or units of a hundred rows."""
    return lambda rows: table(rows, rows // 100)


def history(rows):
    return daily(rows // 100)


def log(rows):
    return history(rows).filter(pl.col("y") > 0)


def with_a_model(use):
    """A tenth as many units as rows, with ten days of history and ten days ahead."""

    def work(rows):
        both = daily(rows // 10, 20)
        model = neb.fit(both.filter(pl.col("day") < 10), "y", **OVER_TIME)
        return partial(use, model, both.filter(pl.col("day") >= 10))

    return work


CASES = {
    "shrink": asking(in_hundreds(counts), by="g"),
    "neb_paper": asking(lambda rows: counts(rows // 3, rows // 300), by="g", method="neb_paper"),
    "trials": asking(in_hundreds(counts), count="hits", **TRIALS),
    "posterior": asking(in_hundreds(counts), neb.posterior, "hits", **TRIALS),
    "predict": asking(in_hundreds(counts), neb.predict, "hits", **TRIALS),
    "prior": asking(in_hundreds(sized), prior=neb.Prior(mean=1.5), **EXPOSURES),
    "pool": asking(in_hundreds(sized), pool=True, **EXPOSURES),
    "covariates": asking(in_hundreds(sized), covariates=["x", "z"], **EXPOSURES),
    "pooled covariates": asking(in_hundreds(sized), covariates=["x", "z"], pool=True, **EXPOSURES),
    "levels": asking(in_hundreds(described), exposure="s", covariates=["x", "z", "idle", "level"]),
    "texts": asking(lambda rows: texts(rows // 3, 50), covariates=pl.exclude("y")),
    "unit": asking(in_hundreds(partial(grouped, bursty=True)), unit="g"),
    "unit keys": asking(stores_and_items, unit=["store", "item"]),
    "pooled keys": asking(stores_and_items, by=["store", "item"], pool=True),
    "folds": asking(stores_and_items, neb.predict, unit="both", folds=5),
    "time": asking(history, **OVER_TIME),
    "predict with time": asking(history, neb.predict, **OVER_TIME),
    "every": asking(log, every=1, **OVER_TIME),
    "update": with_a_model(lambda model, rows: model.update(rows)),
    "total": with_a_model(lambda model, rows: model.total(rows, by="u")),
    "sample": with_a_model(lambda model, rows: model.sample(rows, 10)),
}


def child(name, rows):
    """Seconds and extra MiB."""
    CASES[name](6000)()
    work, taken = CASES[name](int(rows)), []
    memory = extra_memory_mib(lambda: taken.append(seconds(work)))
    return min(*taken, seconds(work)), memory


def main(names):
    print("| Work | The usual size | Ten times that: time | Memory |\n" + "| --- " * 4 + "|")
    for name in names or CASES:
        usual, large = (np.array(in_fresh_process(__file__, name, n)) for n in (ROWS, 10 * ROWS))
        ratios = "{:.1f} | {:.1f}".format(*(large / usual))
        print(f"| {name} | {usual[0]:.2f} s, {usual[1]:.0f} MiB | {ratios} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(child(*sys.argv[2:])))
    else:
        main(sys.argv[1:])
