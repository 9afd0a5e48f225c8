import numpy as np
import polars as pl
from scipy import special

import polars_neb as neb

POISSON_SERIES = neb.PowerSeries(lambda y: -special.gammaln(y + 1))
FAMILIES = {
    "poisson": {"family": "poisson"},
    "binomial": {"family": "binomial", "trials": 12},
    "negative_binomial": {"family": "negative_binomial", "size": 4},
    "geometric": {"family": "geometric"},
    "series": {"family": POISSON_SERIES},
}
NAMED = list(FAMILIES)[:4]
METHODS = {
    "auto": list(FAMILIES),
    "neb": list(FAMILIES),
    "neb_paper": list(FAMILIES),
    "robbins": list(FAMILIES),
    "mixture": NAMED,
    "conjugate": NAMED,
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
