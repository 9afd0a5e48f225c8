"""The default against its rivals, the coverage of its intervals, and its risk estimates.

python benchmarks/accuracy.py [--units 20000] [--seed 0]
"""

import argparse
from unittest.mock import patch

import clarabel
import numpy as np
import polars as pl
from _known_priors import SIZE_OPTION, observe
from scipy import stats
from tqdm import tqdm

import polars_neb as neb

GROUP_SIZES = (20, 100, 2000)
RIVALS = ("raw", "conjugate", "npmle", "neb_paper", "mixture")
POINT_MASSES = ("two points", "five points")


def spread(rng, n):
    return rng.lognormal(1, 1, n)


def some_trials(rng, n):
    return np.ceil(rng.lognormal(3.5, 1, n))


def blend(rng, share, first, second):
    return np.where(rng.random(len(second)) < share, first, second)


# name: (family, the size or a draw of sizes, a draw of true values)
PRIORS = {
    "gamma": ("poisson", 1, lambda r, n: r.gamma(3, 2, n)),
    "rare events": ("poisson", 1, lambda r, n: r.gamma(1, 0.4, n)),
    "uniform": ("poisson", 1, lambda r, n: r.uniform(1, 20, n)),
    "lognormal": ("poisson", 1, lambda r, n: r.lognormal(1, 1, n)),
    "nearly one rate": ("poisson", 1, lambda r, n: r.gamma(50, 0.1, n)),
    "two points": ("poisson", 1, lambda r, n: r.choice([2.0, 14.0], n)),
    "five points": ("poisson", 1, lambda r, n: r.choice([3.0, 18, 45, 85, 140], n)),
    "mostly idle": ("poisson", 1, lambda r, n: blend(r, 0.6, 0.05, r.gamma(5, 1.5, n))),
    "beta, 15 trials": ("binomial", 15, lambda r, n: r.beta(3, 6, n)),
    "logit-normal, 300 trials": ("binomial", 300, lambda r, n: 1 / (1 + r.lognormal(3, 0.8, n))),
    "lognormal, unequal exposure": ("poisson", spread, lambda r, n: r.lognormal(0, 0.7, n)),
    "uniform, unequal trials": ("binomial", some_trials, lambda r, n: r.uniform(0.1, 0.5, n)),
}


def measure(rng, family, sizes, prior, groups, n):
    size = sizes(rng, groups * n) if callable(sizes) else np.full(groups * n, sizes)
    truth = prior(rng, groups * n)
    frame = observe(rng, family, size, truth, g=np.repeat(np.arange(groups), n))
    options = {"family": family, "by": "g", SIZE_OPTION[family]: "s"}

    def true_loss(estimate, k):
        return ((frame.select(estimate).to_series().to_numpy() - truth) ** 2 / truth**k).mean()

    result = {}
    for k, loss in enumerate(("squared", "scaled")):
        ours = true_loss(neb.shrink("y", loss=loss, **options), k)
        theirs = {"raw": true_loss(pl.col("y") / pl.col("s"), k)}
        for method in RIVALS[1:]:
            if method == "neb_paper" and callable(sizes):  # it needs equal sizes
                theirs[method] = np.nan
            else:
                theirs[method] = true_loss(neb.shrink("y", loss=loss, method=method, **options), k)
        with patch("clarabel.DefaultSolver", wraps=clarabel.DefaultSolver) as solver:
            summary = neb.fit(frame, "y", loss=loss, **options).summary
        result[loss, "corrected"] = summary["bandwidth"].is_not_null().mean()
        result[loss, "programs"] = solver.call_count / groups
        result |= {(loss, name): ours / value for name, value in theirs.items()}
        result[loss, "risk"] = summary["risk"].mean() / ours
        result[loss, "raw_risk"] = summary["raw_risk"].mean() / theirs["raw"]
    belief = frame.select(neb.posterior("y", level=0.9, **options)).unnest("y")
    covered = (belief["lower"].to_numpy() <= truth) & (truth <= belief["upper"].to_numpy())
    return result | {"coverage": covered.mean()}


def table(title, results, columns, digits=2):
    """A row per prior; each cell gives the three group sizes."""
    print(f"\n{title}\n\n| Prior | {' | '.join(columns)} |\n" + "| --- " * (len(columns) + 1) + "|")
    for name, by_size in results.items():
        cells = (" / ".join(f"{x[key]:.{digits}f}" for x in by_size) for key in columns.values())
        print(f"| {name} | {' | '.join(cells)} |")


def means(title, results, priors, loss):
    print(f"\n{title}: geometric mean, the same by group size, least and most")
    for key in (*RIVALS, "risk", "raw_risk"):
        ratios = np.array([[case[loss, key] for case in results[name]] for name in priors])
        ratios = ratios[~np.isnan(ratios[:, 0])]
        by_size = " / ".join(f"{mean:.3f}" for mean in stats.gmean(ratios))
        mean = stats.gmean(ratios.ravel())
        print(f"  {key}: {mean:.3f}, {by_size}, {ratios.min():.3f} to {ratios.max():.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=20_000, help="per prior and group size")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    results = {
        name: [measure(rng, *case, max(arguments.units // n, 1), n) for n in GROUP_SIZES]
        for name, case in tqdm(PRIORS.items())
    }
    table("Squared loss over each rival's", results, {x: ("squared", x) for x in RIVALS})
    columns = {"90% coverage": "coverage", "risk": ("squared", "risk")}
    table("Calibration", results, columns | {"raw_risk": ("squared", "raw_risk")})
    for loss in ("squared", "scaled"):
        means(f"{loss} loss, all priors", results, PRIORS, loss)
    means("squared loss, point masses", results, POINT_MASSES, "squared")
    means("squared loss, the other priors", results, PRIORS.keys() - POINT_MASSES, "squared")
    equal = [results[name] for name, (_, sizes, _) in PRIORS.items() if not callable(sizes)]
    print("\nWith equal sizes, the share of groups that the default corrects, and that need a QP")
    for key in ("corrected", "programs"):
        shares = np.mean([[case["squared", key] for case in each] for each in equal], axis=0)
        print(f"  {key}: " + " / ".join(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
