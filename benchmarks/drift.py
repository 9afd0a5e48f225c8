"""Loss and coverage of `time` and `predict`, where the true rates are known.

python benchmarks/drift.py [--seed 0]
"""

import argparse

import numpy as np
import polars as pl

import polars_neb as neb

UNITS, DAYS, FIRST_SCORED = 1500, 40, 10
OPTIONS = {"exposure": "s", "unit": "u", "time": "day"}


def fading(rng, keep, sd):
    path = [rng.normal(0, sd, UNITS)]
    for _ in range(DAYS - 1):
        path.append(keep * path[-1] + rng.normal(0, sd * np.sqrt(1 - keep**2), UNITS))
    return np.transpose(path)


def jumps(rng):
    later = np.arange(DAYS) >= rng.integers(2 * DAYS, size=(UNITS, 1))
    return later * rng.normal(0, 0.7, (UNITS, 1))


def together(rng):
    return fading(rng, 0.95, 0.2) + 0.5 * np.sin(np.arange(DAYS) / 5)


# name: a draw of the changes in log rates, as units by days, and the variance of a day's own factor
WORLDS = {
    "no drift": (lambda rng: np.zeros((UNITS, DAYS)), 0),
    "slow drift": (lambda rng: fading(rng, 0.98, 0.5), 0),
    "fast drift": (lambda rng: fading(rng, 0.7, 0.5), 0),
    "sudden jumps": (jumps, 0),
    "moving together": (together, 0),
    "drift and bursts": (lambda rng: fading(rng, 0.95, 0.4), 0.3),
}


def simulate(rng, changes, daily_variance):
    truth = np.exp(rng.normal(0.5, 0.6, (UNITS, 1)) + changes(rng)).ravel()
    size, (unit, day) = rng.uniform(1, 4, len(truth)), np.divmod(np.arange(len(truth)), DAYS)
    today = truth * (
        rng.gamma(1 / daily_variance, daily_variance, len(truth)) if daily_variance else 1
    )
    y = rng.poisson(size * today)
    return pl.DataFrame({"u": unit, "day": day, "s": size, "truth": truth, "y": y})


def average(half_life):
    events, size = (pl.col(name).ewm_mean(half_life=half_life).over("u") for name in "ys")
    return events / size


def score(frame):
    def scored(values):
        return frame.select(values.filter(pl.col("day") >= FIRST_SCORED).mean()).item()

    def loss(estimate):
        return scored((estimate - pl.col("truth")) ** 2 / pl.col("truth"))

    belief, ahead = (
        frame.select(ask("y", **OPTIONS)).unnest("y") for ask in (neb.posterior, neb.predict)
    )
    ours = loss(pl.lit(belief["mean"]))
    return (
        ours / min(loss(average(half_life)) for half_life in np.geomspace(0.3, 300, 25)),
        scored(pl.col("truth").is_between(belief["lower"], belief["upper"])),
        scored(pl.col("y").is_between(ahead["lower"], ahead["upper"])),
        scored(pl.lit(ahead["expected"])) / scored(pl.col("y")),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    print("| Rates | Loss | Rate covered | Next count covered | Forecast total |")
    print("| --- " * 5 + "|")
    for name, world in WORLDS.items():
        figures = " | ".join(f"{figure:.2f}" for figure in score(simulate(rng, *world)))
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
