"""Loss and interval coverage of `pool`, `unit` and `covariates`, where the truth is known.

python benchmarks/borrowing.py [--seed 0]
"""

import argparse

import numpy as np
import polars as pl
from _known_priors import SIZE_OPTION, observe
from scipy.special import expit

import polars_neb as neb


def trials(rng, n):
    return np.ceil(rng.lognormal(3.2, 1, n))


def level(rng, group, sd):
    return rng.normal(0, sd, group.max() + 1)[group]


def noise(rng, n, shape):
    return rng.gamma(shape, 1 / shape, n)


# name: (family, a draw of sizes and true values, given each row's group)
POOLED = {
    "groups alike": ("poisson", lambda r, g: (1, r.lognormal(0.5, 0.6, len(g)))),
    "levels differ": (
        "poisson",
        lambda r, g: (1, np.exp(level(r, g, 0.7) + 1) * noise(r, len(g), 5)),
    ),
    "rare claims": (
        "poisson",
        lambda r, g: (
            r.uniform(0.2, 4, len(g)),
            np.exp(level(r, g, 0.5) - 2) * noise(r, len(g), 3),
        ),
    ),
    "conversion": (
        "binomial",
        lambda r, g: (trials(r, len(g)), expit(r.normal(level(r, g, 0.6) - 2.5, 0.5))),
    ),
}
# name: (family, a draw of lasting rates, a draw of rows' sizes and their own rates)
REPEATED = {
    "steady": ("poisson", lambda r, n: r.lognormal(0, 0.7, n), lambda r, t: (1, t)),
    "good and bad days": (
        "poisson",
        lambda r, n: r.gamma(4, 1.5, n),
        lambda r, t: (1, t * noise(r, len(t), 3)),
    ),
    "clustered events": (
        "poisson",
        lambda r, n: r.gamma(3, 1, n),
        lambda r, t: (1, r.gamma(t / 2, 2)),
    ),
    "single trials": ("binomial", lambda r, n: r.beta(3, 9, n), lambda r, t: (1, t)),
    "drifting chances": (
        "binomial",
        lambda r, n: r.beta(8, 50, n),
        lambda r, t: (trials(r, len(t)), r.beta(30 * t, 30 * (1 - t))),
    ),
}
# name: (family, a draw of sizes and true values, given x and z uniform on 0 to 1)
COVARIATES = {
    "no effect": ("poisson", lambda r, x, z: (1, r.lognormal(1, 0.5, len(x)))),
    "a curve": (
        "poisson",
        lambda r, x, z: (
            r.lognormal(1, 1, len(x)),
            np.exp(np.cos(4 * x) - 1) * noise(r, len(x), 6),
        ),
    ),
    "an interaction": (
        "poisson",
        lambda r, x, z: (1, np.exp(1.2 + 5 * (x - 0.4) * (z - 0.5)) * noise(r, len(x), 8)),
    ),
    "spread varies": ("poisson", lambda r, x, z: (1, 6 * noise(r, len(x), np.exp(4 - 3.5 * x)))),
    "odds and spread vary": (
        "binomial",
        lambda r, x, z: (trials(r, len(x)), expit(r.normal(z - 2, 0.15 + 0.7 * x))),
    ),
}


def score(frame, family, options, rivals, kind):
    """Squared loss over each rival's, coverage in all and by kind of row, and compare's regret."""
    common = {"family": family, SIZE_OPTION[family]: "s"}

    def loss(estimate):
        return frame.select((estimate - pl.col("truth")).pow(2).mean()).item()

    ours = loss(neb.shrink("y", **common, **options))
    ratios = [ours / loss(rival(common)) for rival in rivals]
    belief = frame.select("truth", neb.posterior("y", **common, **options), kind=kind).unnest("y")
    rows = belief.select("kind", covered=pl.col("truth").is_between("lower", "upper"))
    kinds = rows.group_by("kind").mean().sort("kind")["covered"]
    # What following `compare` costs, among these options, none, and plain groups of them.
    candidates = {"ours": options, "none": {}, "mixture": options | {"method": "mixture"}}
    if keys := options.get("by") or options.get("unit"):
        candidates["separate"] = {"by": keys}
    losses = {name: loss(neb.shrink("y", **common, **each)) for name, each in candidates.items()}
    chosen = neb.compare(frame, "y", candidates, **common)["candidate"][0]
    return *ratios, rows["covered"].mean(), *kinds, losses[chosen] / min(losses.values())


def with_options(**options):
    return lambda common: neb.shrink("y", **common, **options)


def pooled(rng, family, draw):
    lengths = np.concatenate([rng.integers(1, 4, 4000), rng.integers(4, 60, 250)])
    group = np.repeat(np.arange(len(lengths)), lengths)
    frame = observe(rng, family, *draw(rng, group), g=group)
    rivals = with_options(), with_options(by="g")
    return score(frame, family, {"by": "g", "pool": True}, rivals, pl.len().over("g") > 3)


def repeated(rng, family, draw_lasting, draw_rows):
    unit = np.repeat(np.arange(8000), np.ceil(rng.lognormal(1, 0.8, 8000)).astype(int))
    truth = draw_lasting(rng, 8000)[unit]
    frame = observe(rng, family, *draw_rows(rng, truth), u=unit).with_columns(truth=truth)
    total = pl.sum("y").over("u"), pl.sum("s").over("u")

    def summed(common):
        sizes = {SIZE_OPTION[family]: total[1], "weights": 1 / pl.len().over("u")}
        return neb.shrink(total[0], **common | sizes)

    rivals = lambda common: total[0] / total[1], summed
    return score(frame, family, {"unit": "u"}, rivals, pl.len().over("u") > 3)


def covariates(rng, family, draw, n=10_000):
    x, z, idle = rng.random((3, n))
    frame = observe(rng, family, *draw(rng, x, z), x=x, z=z, idle=idle)
    options = {"covariates": ["x", "z", "idle"]}
    rivals = with_options(), with_options(**options, method="mixture")
    return score(frame, family, options, rivals, (pl.col("x") * 3).floor())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    for measure, cases, heads in (
        (pooled, POOLED, "`pool` | No groups | Separate groups | Coverage | 1 to 3 rows | More"),
        (repeated, REPEATED, "`unit` | Raw | Shrunk totals | Coverage | 1 to 3 rows | More"),
        (
            covariates,
            COVARIATES,
            "`covariates` | None | mixture | Coverage | Low x | Middle | High",
        ),
    ):
        print(f"\n| {heads} | `compare` |\n" + "| --- " * (heads.count("|") + 2) + "|")
        for name, case in cases.items():
            figures = " | ".join(f"{figure:.2f}" for figure in measure(rng, *case))
            print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
