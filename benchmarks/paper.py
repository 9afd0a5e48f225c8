"""Rerun Tables 1 to 4 of Banerjee, Liu, Mukherjee and Sun, and draw risk against n.

python benchmarks/paper.py [--repetitions 50] [--figure docs/images/risk.png]
"""

import argparse
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib import pyplot as plt
from scipy import special, stats
from tqdm import tqdm

import polars_neb as neb

LOSSES = ("squared", "scaled")
SIZES = range(500, 5001, 500)
COUNTS = np.arange(320)


def either(rng, share, first, second):
    return np.where(rng.random(len(second)) < share, first, second)


def odds(chance):
    return chance / (1 - chance)


class Scenario(NamedTuple):
    prior: object
    trials: int = 0
    #: The share of counts that are Conway-Maxwell-Poisson, with ν = 0.8.
    cmp_share: float = 0.0

    def pmf(self, theta):
        theta = theta[:, None]
        if self.trials:
            return stats.binom.pmf(COUNTS[: self.trials + 1], self.trials, theta / (1 + theta))
        return sum(
            share * special.softmax(COUNTS * np.log(theta) - nu * special.gammaln(COUNTS + 1), 1)
            for share, nu in ((1 - self.cmp_share, 1.0), (self.cmp_share, 0.8))
            if share
        )

    def draw(self, rng, n):
        theta = self.prior(rng, n)
        below = self.pmf(theta).cumsum(axis=1)[:, :-1]
        return theta, (below < rng.random((n, 1))).sum(axis=1)

    def bayes_rules(self, rng):
        """The oracle's rule for each loss, under the model that made the data."""
        theta = self.prior(rng, 100_000)
        moments = np.stack([np.ones_like(theta), theta, 1 / theta]) @ self.pmf(theta) + 1e-300
        return moments[1] / moments[0], moments[0] / moments[2]


# The second parameter of each gamma is its scale.
SCENARIOS = {
    "Poisson": [
        Scenario(lambda r, n: r.uniform(0.5, 15, n)),
        Scenario(lambda r, n: either(r, 0.75, r.gamma(5, 1, n), r.gamma(10, 1, n))),
        Scenario(lambda r, n: either(r, 0.5, 10.0, r.gamma(5, 2, n)), cmp_share=0.2),
        Scenario(lambda r, n: np.linspace(1, 5, n), cmp_share=1.0),
    ],
    "Binomial": [
        Scenario(lambda r, n: odds(either(r, 0.4, 0.5, r.beta(2, 5, n))), trials=5),
        Scenario(lambda r, n: either(r, 0.8, 0.5, r.gamma(1, 2, n)), trials=10),
        Scenario(lambda r, n: r.chisquare(2, n), trials=5),
        Scenario(lambda r, n: odds(either(r, 0.5, r.beta(1, 1, n), r.beta(1, 3, n))), trials=10),
    ],
}
# The paper's tables in order: each method's risk over NEB's, in scenarios 1 to 4.
PUBLISHED = {
    ("Poisson", "scaled"): {
        "KM": "1.10 1.04 1.17 1.37",
        "TF Gauss": "1.03 1.01 1.10 1.25",
        "TF OR": "1.00 1.02 1.14 1.22",
        "BGR": "1.22 1.07 1.16 1.37",
        "NEB OR": "1.00 1.00 0.90 1.00",
    },
    ("Poisson", "squared"): {
        "KM": "1.00 1.00 1.59 1.21",
        "TF Gauss": "1.00 1.01 1.51 1.08",
        "TF OR": "1.07 1.12 1.66 1.12",
        "BGR": "1.01 1.01 1.55 1.15",
        "NEB OR": "1.00 1.00 0.90 1.00",
    },
    ("Binomial", "scaled"): {
        "KM": "1.22 1.38 1.26 1.03",
        "TF Gauss": "1.23 1.51 1.34 1.08",
        "TF OR": ">10 >10 >10 >10",
        "NEB OR": "1.00 1.00 1.00 1.00",
    },
    ("Binomial", "squared"): {
        "KM": "1.01 1.08 1.08 1.06",
        "TF Gauss": "1.06 1.06 1.09 1.17",
        "TF OR": ">10 >10 >10 >10",
        "NEB OR": "1.00 0.99 0.99 1.00",
    },
}


def risks(scenario, oracle, rng, n, repetitions, every_method):
    """Each method's risk under both losses."""
    theta, count = map(
        np.array, zip(*(scenario.draw(rng, n) for _ in range(repetitions)), strict=True)
    )
    frame = pl.DataFrame({"y": count.ravel(), "run": np.repeat(np.arange(repetitions), n)})
    family = {"family": "binomial", "trials": scenario.trials} if scenario.trials else {}

    def fit(target="natural", **options):
        estimate = frame.select(neb.shrink("y", by="run", target=target, **family, **options))
        return estimate.to_numpy().reshape(theta.shape)

    def losses(estimate, k):
        return ((estimate - theta) ** 2 / theta**k).mean(axis=1)

    def best_per_run(estimates, k):
        best = np.argmin([losses(estimate, k) for estimate in estimates], axis=0)
        return np.array(estimates)[best, np.arange(repetitions)]

    def as_in_paper(method):
        """The paper's rivals estimate the mean under squared loss, whatever is scored."""
        mean = fit("mean", method=method)
        return odds(mean) if scenario.trials else mean

    rivals = {"KM": as_in_paper("npmle")}
    if every_method:
        rivals["TF Gauss"] = as_in_paper("tweedie_gauss")
        widths = np.geomspace(0.3, 10, 16)
        rivals["TF OR"] = best_per_run([fit(method="tweedie", bandwidth=h) for h in widths], 0)
        if not scenario.trials:
            rivals["BGR"] = as_in_paper("bgr")
    result = {}
    for k, loss in enumerate(LOSSES):
        estimates = dict(rivals)
        if every_method:
            grid = [fit(loss=loss, method="neb_paper", bandwidth=x) for x in range(10, 101, 10)]
            estimates["NEB OR"] = best_per_run(grid, k)
            estimates["npmle, for this loss"] = fit(loss=loss, method="npmle")
        estimates["neb_paper"] = fit(loss=loss, method="neb_paper")
        estimates["default"] = fit(loss=loss)
        estimates["Bayes oracle"] = oracle[k][count]
        result[loss] = {name: losses(estimate, k).mean() for name, estimate in estimates.items()}
    return result


def print_tables(results):
    for number, ((model, loss), published) in enumerate(PUBLISHED.items(), 1):
        columns = [results[model, index, SIZES[-1]][loss] for index in range(4)]
        print(f"\n**Table {number}: {model}, {loss} loss**\n")
        print("| Method | Scenario 1 | 2 | 3 | 4 |\n" + "| --- " * 5 + "|")
        for name in columns[0]:
            cells = [f"{column[name] / column['neb_paper']:.2f}" for column in columns]
            if name in published:
                cells = map("{} ({})".format, cells, published[name].split())
            print(f"| {name} | {' | '.join(cells)} |")


def draw(results, path):
    figure, axes = plt.subplots(4, 4, figsize=(12, 10), sharex=True, layout="constrained")
    for (model, loss), row in zip(PUBLISHED, axes, strict=True):
        for index, panel in enumerate(row):
            for name in results[model, index, SIZES[0]][loss]:
                curve = [results[model, index, n][loss][name] for n in SIZES]
                style = {"color": "black", "ls": "--"} if name == "Bayes oracle" else {}
                panel.plot(SIZES, curve, label=name, **style)
            panel.set_title(f"{model} {index + 1}, {loss} loss", fontsize=10)
    axes[-1, -1].set_yscale("log")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("n")
    figure.supylabel("risk")
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=50)
    parser.add_argument("--figure", default="docs/images/risk.png")
    arguments = parser.parse_args()
    rng, results, oracles = np.random.default_rng(2020), {}, {}
    for model, index, n in tqdm(list(product(SCENARIOS, range(4), SIZES))):
        scenario = SCENARIOS[model][index]
        if scenario not in oracles:
            oracles[scenario] = scenario.bayes_rules(rng)
        results[model, index, n] = risks(
            scenario, oracles[scenario], rng, n, arguments.repetitions, n == SIZES[-1]
        )
    print_tables(results)
    draw(results, arguments.figure)


if __name__ == "__main__":
    main()
