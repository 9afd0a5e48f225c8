"""What a user takes for granted, on simulated worlds, under every set of borrowing options.

The campaign runs these at length, and the tests run a few.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

import polars_neb as neb

OPTIONS = {
    "pool": {"by": "region", "pool": True},
    "covariates": {"covariates": ["x", "idle"]},
    "unit": {"unit": "shop"},
    "time": {"time": "week"},
}
CHOICES = [
    chosen
    for length in range(5)
    for chosen in combinations(OPTIONS, length)
    if "unit" in chosen or "time" not in chosen
]


class World(NamedTuple):
    family: str
    #: On the link scale: the usual rate, and the spread of regions, of x's effect and of shops.
    centre: float
    spreads: tuple[float, float, float]
    size: float
    #: How a unit's repeated rows scatter.
    noise: str


WORLDS = {
    "visits": World("poisson", 0.3, (0.45, 0.35, 0.5), 2, "good days"),
    "crates of ten": World("poisson", 0.4, (0.35, 0.3, 0.7), 3, "crates"),
    "threads of replies": World("poisson", 0.2, (0.4, 0.4, 0.6), 5, "threads"),
    "long tail": World("poisson", -0.7, (0.6, 0.4, 1.2), 1.5, "steady"),
    "conversions": World("binomial", -2.6, (0.35, 0.4, 0.45), 40, "good days"),
    "rare defects": World("binomial", -6.5, (0.5, 0.3, 0.6), 400, "steady"),
}


def simulate(rng, world, shops, weeks):
    region, x = rng.integers(shops // 8, size=shops), rng.uniform(-1.7, 1.7, shops)
    parts = rng.normal(size=shops // 8)[region], x, rng.normal(size=shops)
    odds = np.exp(world.centre + np.dot(world.spreads, parts))
    frame = pl.DataFrame(
        {"shop": range(shops), "region": region, "x": x, "idle": rng.random(shops)}
    )
    shop = np.repeat(np.arange(shops), weeks)
    size = np.ceil(world.size * rng.lognormal(0, 0.5, len(shop)))
    truth = odds[shop] / (1 + odds[shop] * (world.family == "binomial"))
    noise = world.noise if weeks > 1 else "steady"
    if world.family == "binomial":
        today = rng.beta(25 * truth, 25 * (1 - truth)) if noise == "good days" else truth
        y = rng.binomial(size.astype(int), today)
    elif noise == "crates":
        y = 10 * rng.poisson(size * truth / 10)
    elif noise == "threads":  # each has a geometric length of mean 4
        threads = rng.poisson(size * truth / 4)
        y = threads + rng.negative_binomial(threads + 1e-9, 1 / 4)
    else:
        y = rng.poisson(size * truth * (rng.gamma(3, 1 / 3, len(shop)) if noise != "steady" else 1))
    return frame[shop].with_columns(week=np.arange(len(shop)) % weeks, truth=truth, s=size, y=y)


def broken(rng, world, shops, choices=CHOICES):
    """Describes each law that does not hold."""
    frames, losses = {weeks: simulate(rng, world, shops, weeks) for weeks in (1, 5)}, {}
    for chosen in choices:
        frame = frames[5 if "unit" in chosen else 1]
        options = {
            "family": world.family,
            "exposure" if world.family == "poisson" else "trials": "s",
        }
        options |= {key: value for name in chosen for key, value in OPTIONS[name].items()}
        laws, losses[chosen] = _measure(frame, options)
        for name in {"pool", "covariates", "time"}.intersection(chosen):
            if (fewer := tuple(each for each in chosen if each != name)) in losses:
                laws[f"loss over that without {name}"] = losses[chosen] / losses[fewer], 0, 1.05
        for law, (value, low, high) in laws.items():
            if not low <= value <= high:
                yield f"{' + '.join(chosen) or 'plain'}: {law} is {value:.3f}"


def _measure(frame, options):
    """Each law's value and limits, and the loss at each unit's last row."""
    model, truth, estimate = neb.fit(frame, "y", **options), pl.col("truth"), pl.col("y_shrunk")
    rows = model.posterior(model.transform(frame)).unnest("y_posterior")
    last = pl.col("week") == pl.max("week")
    covered = truth.is_between("lower", "upper").mean()

    def loss(values):
        return rows.select(
            ((values - truth) ** 2 / (truth + truth.mean())).filter(last).mean()
        ).item()

    fifths = rows.group_by(estimate.rank("ordinal") * 5 // (rows.height + 1)).agg(it=covered)["it"]
    raw = pl.sum("y").over("shop") / pl.sum("s").over("shop")
    nothing = {"y": 0, "s": 0, "shop": -1 - pl.col("shop"), "region": -1, "x": pl.lit(None, float)}
    new_units = model.posterior(frame.with_columns(**nothing)).unnest("y_posterior")
    laws = {
        "estimates over events": (rows["y_shrunk"].dot(rows["s"]) / rows["y"].sum(), 0.94, 1.06),
        "loss over the raw rates'": (loss(estimate) / loss(raw), 0, 1.02),
        "coverage": (rows.select(covered).item(), 0.84, 0.98),
        "coverage in the worst fifth": (fifths.min(), 0.72, 1),
        "gap from posterior's mean": ((rows["mean"] / rows["y_shrunk"] - 1).abs().max(), 0, 1e-6),
        "a new unit's rate over the mean": (
            new_units["mean"].mean() / rows["truth"].mean(),
            0.85,
            1.17,
        ),
        "new units' coverage": (new_units.select(covered).item(), 0.83, 0.99),
    }
    if "time" not in options:
        error = rows.select((estimate - truth).pow(2).mean()).item()
        risk = model.summary["risk"].dot(model.summary["units"]) / model.summary["units"].sum()
        laws["risk over the true loss"] = risk / error, 0.5, 2
    if options["family"] == "poisson":
        giant = frame.filter(shop=0).with_columns(shop=-1, s=1, y=5000)
        laws["a steady giant's share"] = model.transform(giant)["y_shrunk"][-1] / 5000, 0.6, 1.1
    return laws, loss(estimate)
