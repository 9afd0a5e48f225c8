"""`lift` beside the Bayes rule, shrinking each arm, and raw ratios; and its time, and `top`'s.

python benchmarks/lifts.py [accuracy] [speed]
"""

import sys

import numpy as np
import polars as pl
from _measure import side_by_side
from scipy import special, stats

import polars_neb as neb

#: The log of the true ratio is a mixture of normals: its weights, means and sds.
PRIORS = {
    "Small changes": ([1], [0.03], [0.08]),
    "Large changes": ([1], [-0.1], [0.5]),
    "Most unchanged, a fifth lose a third": ([0.8, 0.2], [0, -0.4], [0.02, 0.1]),
    "A few very large": ([0.9, 0.1], [0, 0], [0.07, 0.7]),
}
# The control's rate is a gamma with this shape and mean.
SHAPE, MEAN_RATE = 3, 0.04
LOG_RATIOS = np.linspace(-3.5, 3.5, 1401)
SEGMENTS_IN_ALL = 12_000
LIFT = {"arm": "arm", "control": 0, "unit": "segment", "exposure": "views"}


def simulate(rng, prior, segments):
    """Counts and sizes as arms by segments, and the true log ratios."""
    weights, means, sds = map(np.array, prior)
    component = rng.choice(len(weights), segments, p=weights)
    truth = rng.normal(means[component], sds[component])
    views = np.ceil(rng.lognormal(6.5, 1, segments) * rng.lognormal(0, 0.3, (2, segments)))
    rate = rng.gamma(SHAPE, MEAN_RATE / SHAPE, segments) * np.exp([0 * truth, truth])
    return rng.poisson(views * rate), views, truth


def as_frame(clicks, views, per_test):
    arm, segment = np.indices(clicks.shape).reshape(2, -1)
    columns = {"clicks": clicks.ravel(), "views": views.ravel()}
    return pl.DataFrame({"test": segment // per_test, "segment": segment, "arm": arm, **columns})


def bayes_rule(prior, clicks, views):
    """The posterior mean of the log ratio, with the control's rate integrated out."""
    weights, means, sds = map(np.array, prior)
    control, arm = clicks[..., None]
    size = SHAPE / MEAN_RATE + views[0, :, None] + views[1, :, None] * np.exp(LOG_RATIOS)
    likelihood = special.softmax(arm * LOG_RATIOS - (SHAPE + control + arm) * np.log(size), axis=1)
    posterior = likelihood * (stats.norm.pdf(LOG_RATIOS[:, None], means, sds) @ weights)
    return posterior @ LOG_RATIOS / posterior.sum(axis=1)


def accuracy():
    print("| True ratios | Segments | `lift` | Each arm shrunk | Raw | 90% intervals hold |")
    print("| --- " * 6 + "|")
    for name, prior in PRIORS.items():
        clicks, views, truth = simulate(np.random.default_rng(0), prior, SEGMENTS_IN_ALL)
        best = np.mean((bayes_rule(prior, clicks, views) - truth) ** 2)
        for per_test in (60, 1500):
            frame = as_frame(clicks, views, per_test)
            lifts = frame.select(neb.lift("clicks", by="test", **LIFT)).unnest("clicks")
            ratio, lower, upper = lifts[SEGMENTS_IN_ALL:, :3].select(pl.all().log()).to_numpy().T
            arms = frame.select(neb.shrink("clicks", exposure="views", by=["test", "arm"]))
            rivals = (arms.to_numpy().reshape(2, -1), (clicks + 0.5) / views)
            estimates = [ratio, *(np.log(rate[1] / rate[0]) for rate in rivals)]
            losses = " | ".join(f"{np.mean((each - truth) ** 2) / best:.2f}" for each in estimates)
            held = np.mean((lower <= truth) & (truth <= upper))
            print(f"| {name} | {per_test:,} | {losses} | {held:.0%} |", flush=True)


def speed():
    print("| Segments | In a test | `lift` over `posterior` | Binomial | With `top` over without |")
    print("| --- " * 5 + "|")
    binomial = {"family": "binomial", "trials": "views", "exposure": None, "by": "test"}
    for segments, per_test in ((200_000, 200_000), (50_000, 100), (50_000, 5)):
        clicks, views, _ = simulate(np.random.default_rng(0), PRIORS["Large changes"], segments)
        frame = as_frame(np.minimum(clicks, views), views, per_test).lazy()
        plain, lift, top, of_trials, lift_of_trials = side_by_side(
            frame.select(neb.posterior("clicks", exposure="views", by="test")).collect,
            frame.select(neb.lift("clicks", by="test", **LIFT)).collect,
            frame.select(neb.posterior("clicks", exposure="views", by="test", top=0.1)).collect,
            frame.select(neb.posterior("clicks", **binomial)).collect,
            frame.select(neb.lift("clicks", **LIFT | binomial)).collect,
        )
        ratios = (lift / plain, lift_of_trials / of_trials, top / plain)
        print(f"| {segments:,} | {per_test:,} |", *(f"{each:.1f} |" for each in ratios))


if __name__ == "__main__":
    for part in (accuracy, speed):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
