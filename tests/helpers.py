import io
from datetime import datetime
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy import special

import polars_neb as neb
from polars_neb._api.scoring import Scorer

POISSON_SERIES = neb.PowerSeries(lambda y: -special.gammaln(y + 1))
FAMILIES = {
    "poisson": {"family": "poisson"},
    "binomial": {"family": "binomial", "trials": 12},
    "negative_binomial": {"family": "negative_binomial", "size": 4},
    "geometric": {"family": "geometric"},
    "series": {"family": POISSON_SERIES},
    "truncated_poisson": {"family": "truncated_poisson"},
}
NAMED = list(FAMILIES)[:4]
METHODS = {
    "auto": list(FAMILIES),
    "neb": list(FAMILIES),
    "neb_paper": list(FAMILIES),
    "robbins": list(FAMILIES),
    "mixture": [*NAMED, "truncated_poisson"],
    "conjugate": [*NAMED, "truncated_poisson"],
    "npmle": NAMED,
    "tweedie": NAMED[:2],
    "tweedie_gauss": NAMED[:2],
    "bgr": NAMED[:1],
}
LOSSES = ("squared", "scaled")


def shrunk(y, **options):
    """Estimates for counts; an option given as a list or array becomes a column."""
    columns = {k: x for k, x in options.items() if k not in ("bounds", "bandwidth") and np.ndim(x)}
    frame = pl.DataFrame({"y": y, **columns})
    expression = neb.shrink("y", **options | {name: name for name in columns})
    return frame.select(expression).to_series().to_numpy()


def stores(groups=6, n=80, seed=0):
    """Interleaved groups with plain counts, counts with exposures, and hits in trials."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(groups), n))
    rate, years = rng.gamma(2, 1 + g % 5), rng.lognormal(0, 0.8, len(g))
    trials = rng.integers(1, 60, len(g))
    return pl.DataFrame(
        {
            "g": g,
            "y": rng.poisson(rate),
            "events": rng.poisson(rate * years),
            "years": years,
            "hits": rng.binomial(trials, rate / (10 + rate)),
            "trials": trials,
        }
    )


BORROWING = {
    "pool": {"by": "g", "pool": True},
    "unit": {"unit": "shop"},
    "covariates": {"covariates": ["age", "kind"]},
    "pool and unit": {"by": "g", "pool": True, "unit": "shop"},
    "pool and covariates": {"by": "g", "pool": True, "covariates": ["age", "kind"]},
    "time": {"unit": "shop", "time": "week"},
    "all with time": {
        "by": "g",
        "pool": True,
        "unit": "shop",
        "covariates": ["age", "kind"],
        "time": "week",
    },
    "keys": {"by": ["kind", "g"], "pool": True, "unit": ["age", "shop"]},
    "all": {"by": "g", "pool": True, "unit": "shop", "covariates": ["age", "kind"]},
}
SIZED = {
    "poisson": {"column": "y", "exposure": "days"},
    "binomial": {"column": "hits", "family": "binomial", "trials": "trials"},
}


def shops(n=400, seed=0):
    """Shops in groups, with an age and a kind that matter, and three bursty rows each."""
    rng = np.random.default_rng(seed)
    g, age, kind = rng.integers(0, 40, n), rng.integers(0, 60, n), rng.integers(0, 3, n)
    rate = np.exp(rng.normal(0, 0.4, 40)[g] + age / 50 + 0.3 * kind) * rng.gamma(8, 1 / 8, n)
    columns = {"shop": np.arange(n), "g": g, "age": age, "kind": kind.astype(str), "rate": rate}
    frame = pl.DataFrame(columns)[np.repeat(np.arange(n), 3)]
    today = frame["rate"].to_numpy() * rng.gamma(6, 1 / 6, 3 * n)
    days, trials = rng.lognormal(0, 0.6, 3 * n), rng.integers(1, 60, 3 * n)
    hits = rng.binomial(trials, today / (today + 10))
    counts = {"y": rng.poisson(today * days), "days": days, "hits": hits, "trials": trials}
    return frame.with_columns(
        **counts, week=np.tile([1, 2, 4], n), threshold=rng.lognormal(-0.5, 1, 3 * n)
    )


def weeks(n=300, length=16, seed=0, memory=0.85, drift=0.5, together=0.0):
    """Shops whose rates wander, alone and, in each kind, together."""
    rng = np.random.default_rng(seed)
    path = rng.normal(0, drift, (n, length))
    for week in range(1, length):
        path[:, week] = memory * path[:, week - 1] + np.sqrt(1 - memory**2) * path[:, week]
    shop, week = np.indices((n, length)).reshape(2, -1)
    shared = np.cumsum(rng.normal(0, together, (3, length)), axis=1)[shop % 3, week]
    truth = np.exp(1 + rng.normal(0, 0.5, n)[shop] + path.ravel() + shared)
    days, trials = rng.uniform(1, 5, len(shop)), rng.integers(20, 200, len(shop))
    counts = {"y": rng.poisson(truth * days), "hits": rng.binomial(trials, truth / (truth + 20))}
    frame = pl.DataFrame({"shop": shop, "week": week, "g": shop % 15, "age": shop * 7 % 60})
    return frame.with_columns(
        kind=(shop % 3).astype(str), truth=truth, days=days, trials=trials, **counts
    )


def loss_of(frame, **options):
    """The mean squared error of the estimates of y against the column `truth`."""
    return frame.select((neb.shrink("y", **options) - pl.col("truth")).pow(2).mean()).item()


def covers(frame, **options):
    """Whether each row's 90% interval holds its `truth`."""
    belief = frame.select("truth", neb.posterior("y", **options)).unnest("y")
    return belief.select(covered=pl.col("truth").is_between("lower", "upper")).to_series()


def largest_batch(door, frame, copies=4):
    """The most rows that a model scores at once, in a streamed query over copies of a frame."""
    heights, score = [], Scorer.score

    def watched(self, rows, whole):
        heights.append(rows.height)
        return score(self, rows, whole)

    with patch.object(Scorer, "score", watched), pl.Config(streaming_chunk_size=frame.height):
        door(pl.concat([frame.lazy()] * copies)).collect(engine="streaming")
    return max(heights)


def orders(items=120, days=40, level=-0.5, seed=0):
    """Each item's daily counts with their true rates, and a log with a row for each event."""
    rng, (item, day) = np.random.default_rng(seed), np.indices((items, days)).reshape(2, -1)
    truth = np.exp(level + 0.4 * (item % 3) + rng.normal(0, 0.8, items)[item])
    table = pl.DataFrame(
        {
            "item": item,
            "kind": (item % 3).astype(str),
            "day": day,
            "truth": truth,
            "y": rng.poisson(truth),
        }
    )
    table = table.with_columns(at=datetime(2026, 1, 5) + pl.duration(days="day"))
    log = table[np.repeat(np.arange(table.height), table["y"])]
    seconds = pl.Series(rng.integers(86_400, size=log.height))
    return table, log.with_columns(
        pl.col("at") + pl.duration(seconds=seconds), y=pl.lit(1, pl.Int64)
    )


MONDAY = datetime(2026, 1, 5)


def till_receipts(days=70, items=20, rate=4.0, seed=0):
    """A row for each sale, from 8 to 20 o'clock, and on Sundays to 14."""
    rng = np.random.default_rng(seed)
    item, day = np.indices((items, days)).reshape(2, -1)
    sold = rng.poisson(rate * rng.lognormal(0, 0.5, items)[item])
    item, day = item.repeat(sold), day.repeat(sold)
    seconds = pl.Series(rng.integers(8 * 3600, np.where(day % 7 == 6, 14, 20) * 3600))
    log = pl.DataFrame({"item": item, "kind": item % 2, "day": day, "y": 1})
    return log.with_columns(at=MONDAY + pl.duration(days="day", seconds=seconds))


def reloaded(model):
    model.save(file := io.BytesIO())
    return neb.load(io.BytesIO(file.getvalue()))
