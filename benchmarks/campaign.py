"""Fit many awkward groups with every family and method, and count what goes wrong.

Then draw sparse groups from known priors, and compare loss and coverage with simple references.
Last, check the laws that a user takes for granted, under every set of borrowing options.

python benchmarks/campaign.py [--groups 100000] [--seed 0] [--slice]
"""

import argparse
import sys
import warnings
from collections import Counter
from itertools import product

import _known_priors
import _laws
import numpy as np
import polars as pl
from scipy import special
from tqdm import tqdm

import polars_neb as neb
from polars_neb._input import plausibility

POISSON_SERIES = neb.PowerSeries(lambda y: -special.gammaln(y + 1))
NAMED = ("poisson", "binomial", "negative_binomial", "geometric")
TRUNCATED = "truncated_poisson"
# method: its families, and its share of the groups
METHODS = {
    "auto": ((*NAMED, TRUNCATED, POISSON_SERIES), 0.62),
    "mixture": ((*NAMED, TRUNCATED), 0.1),
    "conjugate": ((*NAMED, TRUNCATED), 0.1),
    "robbins": ((*NAMED, POISSON_SERIES), 0.04),
    "neb_paper": ((*NAMED, TRUNCATED, POISSON_SERIES), 0.04),
    "npmle": (NAMED, 0.04),
    "tweedie": (NAMED[:2], 0.03),
    "tweedie_gauss": (NAMED[:2], 0.02),
    "bgr": (NAMED[:1], 0.01),
}
# Every set of borrowing options, twice.
SLICE_TABLES = 48
FAR_TIME = 1e12
UNEQUAL = ("auto", "mixture", "conjugate", "npmle")
MONOTONE = ("auto", "mixture", "conjugate", "neb_paper", "npmle", "bgr")


def rates(rng, n):
    scale = 10 ** rng.choice([rng.uniform(-2, 2), rng.uniform(-3, 15)], p=[0.8, 0.2])
    shapes = [
        lambda: np.ones(n),
        lambda: rng.gamma(10 ** rng.uniform(-1.5, 2), size=n),
        lambda: rng.lognormal(0, rng.uniform(0.1, 4), n),
        lambda: rng.choice(rng.lognormal(0, 2, rng.integers(2, 6)), n),
        lambda: rng.uniform(size=n) * (rng.random(n) < rng.random()),
        lambda: np.append(np.ones(n - 1), 10 ** rng.uniform(1, 12)),
    ]
    return np.minimum(scale * shapes[rng.integers(len(shapes))](), 8e15)


def one_group(rng, family, unequal):
    n = int(rng.choice([1, 2, 3, 10, 30, 100, 300], p=[0.03, 0.07, 0.1, 0.3, 0.25, 0.2, 0.05]))
    rate = rates(rng, n)
    spread = rng.lognormal(0, rng.uniform(0.01, 4), n) * (rng.random(n) > 0.05) if unequal else 1
    if family == "binomial":
        trials = rng.choice([1, 2, 5, 30, 1e3, 1e6, 1e12, 2**53])
        size = np.minimum(np.ceil(trials * spread * np.ones(n)), 2**53)
        count = rng.binomial(size.astype(np.int64), rate / (1 + rate))
    elif family in ("poisson", TRUNCATED):
        size = 10.0 ** rng.choice([0, 0, -30, 30])
        count, size = rng.poisson(np.minimum(rate * spread, 8e15)), size * spread * np.ones(n)
    else:
        count, size = rng.poisson(np.minimum(rate * rng.exponential(size=n), 8e15)), np.ones(n)
    if family == TRUNCATED:
        count, size = np.maximum(count, 1), np.where(size > 0, size, size.max() or 1)
    weights = [np.ones(n), np.ones(n), rng.integers(0, 50, n), rng.lognormal(0, 6, n)]
    return count, size, weights[rng.integers(4)].astype(float)


def frame_of(rng, groups, family, unequal):
    parts = [one_group(rng, family, unequal and rng.random() < 0.5) for _ in range(groups)]
    count, size, weight = map(np.concatenate, zip(*parts, strict=True))
    group = np.repeat(np.arange(groups), [len(part[0]) for part in parts])
    return pl.DataFrame({"g": group, "y": count, "s": size, "w": weight})


def faults(frame, model, family, method, target, is_counted=True):
    """The number of groups with each kind of wrong result."""
    estimate = pl.col("y_shrunk")
    informed = ((pl.col("s") > 0) & (pl.col("w") > 0) & is_counted).any()
    chance = (family == "binomial") == (target == "mean") and family in NAMED[1:]
    sized = pl.col("s") > 0
    ordered = estimate.filter(sized).sort_by(pl.col("y").filter(sized))
    checks = {
        "not finite": informed & ~estimate.is_finite().fill_null(False).all(),
        "out of range": (estimate < 0).any()
        | ((estimate > 1).any() & (chance and method != "robbins")),
        "not monotone": (ordered.diff() < -1e-7 * ordered).any()
        & (pl.col("s").filter(sized).n_unique() == 1)
        & (method in MONOTONE),
    }
    return model.transform(frame).group_by("g").agg(**checks).drop("g").sum().row(0, named=True)


def borrowing_faults(rng, tables):
    """Awkward groups linked by every set of borrowing options. Returns the wrong results."""
    wrong, tally, groups = 0, Counter(), 0
    cases = list(product(NAMED[:2], (False, True), (None, "unit", "time"), (False, True)))
    for index in tqdm(range(tables), desc="borrowing", leave=False, disable=None):
        family, pool, unit, covariates = cases[index % len(cases)]
        frame = frame_of(rng, int(rng.choice([2, 10, 60])), family, True)
        unit_of = rng.integers(max(frame.height // 3, 1), size=frame.height)
        x = rng.choice([0, 1e300, np.nan, 1, 2, 3, -5], frame.height) * rng.random(frame.height)
        frame = frame.with_columns(u=unit_of, x=x[unit_of], k=(unit_of % 7).astype(str))
        frame = frame.with_columns(t=rng.choice([0, 1, 2, 2.5, FAR_TIME], frame.height))
        loss, target = (str(rng.choice(x)) for x in (("squared", "scaled"), ("mean", "natural")))
        options = {"by": "g", "pool": pool, "weights": "w", "target": target}
        options |= {"unit": "u" if unit else None, "covariates": ["x", "k"] if covariates else None}
        options["time"] = "t" if unit == "time" else None
        options[_known_priors.SIZE_OPTION[family]] = "s"
        model = neb.fit(frame, "y", family, loss, **options)
        groups += model.summary.height
        tally.update(x for x in model.summary["status"] if x.startswith("fallback"))
        # Rows with other units or covariates need not be in the order of their counts.
        method = "" if unit or covariates else "auto"
        # Rows far ahead of all others wait, with a warning.
        is_counted = pl.col("t") < FAR_TIME if unit == "time" else True
        found = faults(frame, model, family, method, target, is_counted)
        belief = model.posterior(frame).unnest("y_posterior").drop_nulls("mean")
        ordered = pl.col("mean").is_between("lower", "upper") & pl.col("upper").is_not_nan()
        found["no interval"] = belief.filter(~ordered.fill_null(False))["g"].n_unique()
        ahead = model.predict(frame).unnest("y_predicted").drop_nulls("rate")
        sound = (pl.col("lower") <= pl.col("upper")) & (pl.sum_horizontal("^at_.*$") > 0.99)
        found["no prediction"] = ahead.filter(~sound.fill_null(False))["g"].n_unique()
        if any(found.values()):
            wrong += sum(found.values())
            tqdm.write(f"  wrong: table {index}, {family}, {loss}, {options}: {found}")
    print(f"borrowing: {groups} groups, {tally.total() / groups:.3%} fell back {dict(tally)}")
    return wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--slice", action="store_true", help="only awkward tables, for a minute")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", neb.FallbackWarning)
    # Weights over many orders of magnitude often look like missing zeros, or like a code for
    # "unknown". Both would be refused.
    plausibility.learns_a_prior = lambda options: False
    rng, wrong = np.random.default_rng(arguments.seed), 0
    if arguments.slice:
        return int(borrowing_faults(rng, SLICE_TABLES) > 0)
    for method in arguments.methods:
        families, share = METHODS[method]
        cases = list(product(families, ("squared", "scaled"), ("mean", "natural")))
        groups, tally = int(np.ceil(arguments.groups * share / len(cases))), Counter()
        for family, loss, target in tqdm(cases, desc=method, leave=False, disable=None):
            frame = frame_of(rng, groups, family, method in UNEQUAL)
            size = {
                "poisson": {"exposure": "s"},
                TRUNCATED: {"exposure": "s"},
                "binomial": {"trials": "s"},
                "negative_binomial": {"size": float(rng.choice([0.3, 4, 1000]))},
            }.get(family, {})
            options = {"by": "g", "weights": "w", "target": target, "method": method}
            model = neb.fit(frame, "y", family, loss, **options, **size)
            tally.update(x for x in model.summary["status"] if x.startswith("fallback"))
            found = {k: n for k, n in faults(frame, model, family, method, target).items() if n}
            if found:
                wrong += sum(found.values())
                tqdm.write(f"  wrong: {method}, {family}, {loss}, {target}: {found}")
        total = groups * len(cases)
        print(f"{method}: {total} groups, {tally.total() / total:.3%} fell back {dict(tally)}")
    wrong += borrowing_faults(rng, max(arguments.groups // 250, 16))
    for pool in (False, True):
        print(f"Known priors, pool={pool}")
        wrong += _known_priors.check(rng, arguments.groups, pool=pool)
    for name, world in _laws.WORLDS.items():
        laws = list(_laws.broken(rng, world, 4000))
        print(f"{name}: {len(laws)} laws broken", *laws, sep="\n  ", flush=True)
        wrong += len(laws)
    print(f"{wrong} wrong results")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
