"""The campaign's second half: loss and coverage by kind of group, where the truth is known."""

from itertools import product

import numpy as np
import polars as pl

import polars_neb as neb

# name: a draw of rates with a mean near 1
SHAPES = {
    "gamma": lambda r, n: r.gamma(3, 1 / 3, n),
    "lognormal": lambda r, n: r.lognormal(-0.3, 0.8, n),
    "uniform": lambda r, n: r.uniform(0.1, 1.9, n),
}
# name: a draw of exposures or trials
SIZES = {
    "equal": lambda r, n: np.full(n, 20),
    "spread": lambda r, n: np.ceil(r.lognormal(2.5, 1.2, n)).astype(int),
    "some tiny": lambda r, n: np.where(r.random(n) < 0.3, 1, r.integers(300, 900, n)),
}
LEVELS, ROWS = (0.003, 0.03), (1, 3, 10, 30)
SIZE_OPTION = {"poisson": "exposure", "binomial": "trials"}
# What any kind of group must meet: loss over the reference's, and coverage of 90% intervals.
MOST_LOSS, LEAST_COVERAGE = 1.15, 0.8


def observe(rng, family, size, truth, **columns):
    """A frame of counts y, drawn for the given sizes s and true values."""
    size = np.broadcast_to(size, truth.shape)
    poisson = family == "poisson"
    count = rng.poisson(size * truth) if poisson else rng.binomial(size.astype(int), truth)
    return pl.DataFrame({"y": count, "s": size, "truth": truth, **columns})


def simulate(rng, family, shape, sizes, level, rows, groups):
    size = SIZES[sizes](rng, rows * groups)
    truth = np.minimum(level * SHAPES[shape](rng, rows * groups), 0.99)
    return observe(rng, family, size, truth, g=np.arange(len(size)) // rows)


def score(frame, family, **options):
    """Each row's kind of group, its errors in units of the level, and whether it was covered."""
    plain = {"family": family, "by": "g", SIZE_OPTION[family]: "s"}
    events, truth = pl.sum("y").over("g"), pl.col("truth")
    belief = neb.posterior("y", **plain, **options)
    estimates = {
        "ours": neb.shrink("y", **plain, **options),
        "conjugate": neb.shrink("y", method="conjugate", **plain),
        "raw": pl.col("y") / pl.col("s"),
    }
    has_tiny_size = ((pl.col("y") > 0) & (pl.col("s") * 50 < pl.max("s"))).any().over("g")
    kind = (
        pl.when(events == 0)
        .then(pl.lit("no event"))
        .when(has_tiny_size)
        .then(pl.lit("an event in a tiny size"))
        .when(events <= 3)
        .then(pl.lit("1 to 3 events"))
        .otherwise(pl.lit("more events"))
    )
    return (
        frame.with_columns(belief=belief)
        .unnest("belief")
        .select(
            *(((x - truth) / truth.mean()).pow(2).alias(name) for name, x in estimates.items()),
            kind=kind,
            rows=pl.len().over("g"),
            covered=truth.is_between("lower", "upper"),
        )
    )


def check(rng, groups, **options):
    """Print a row per kind and size of group, and return how many miss a limit."""
    cases = list(product(SIZE_OPTION, SHAPES, SIZES, LEVELS, ROWS))
    frames = ((simulate(rng, *case, max(groups // len(cases), 50)), case[0]) for case in cases)
    scores = pl.concat(score(frame, family, **options) for frame, family in frames)
    table = (
        scores.group_by("kind", "rows")
        .agg(
            units=pl.len(),
            conjugate=pl.sum("ours") / pl.sum("conjugate"),
            raw=pl.sum("ours") / pl.sum("raw"),
            coverage=pl.mean("covered"),
        )
        .sort("kind", "rows")
    )
    with pl.Config(tbl_rows=-1, float_precision=2, tbl_formatting="ASCII_MARKDOWN"):
        print(table)
    missed = (pl.max_horizontal("conjugate", "raw") > MOST_LOSS) | (
        pl.col("coverage") < LEAST_COVERAGE
    )
    return table.filter(missed).height
