"""A dynamic generalised linear model of counts (West, Harrison and Migon, 1985).

For one series, on the link scale:

    link(rate) = link(θ) + offset + level + departure + seasons
    level      a random walk, with a damped slope
    departure  an Ornstein-Uhlenbeck process, which reverts
    seasons    harmonics of each cycle and, for a long cycle, an effect for each slot
    count      ~ the family at that rate, with linear and quadratic overdispersion

The starting rate θ is left open, as in an augmented Kalman filter, so that any prior can be put on
it afterwards. What the counts say of θ is kept as one effective count and size. The other states
are normal given θ, with a `mean` at θ's working estimate, a `sensitivity` to link(θ), and a
`covariance`. Where nothing drifts, the effective count and size are just the sums.

Each count is ordinary, a spike that leaves no trace, or a break to a new level (Harrison and
Stevens' multi-process model). One break at a time is kept pending, until later counts settle it.

Shapes: series i owns observations `starts[i]` up to `starts[i + 1]`, in order of time, and row i of
`states`. Gaps are measured in steps.
"""

from polars_neb._stages.time.filter.paths import simulate, variances_of_sums
from polars_neb._stages.time.filter.recursion import Forecasts, Targets, Tries, Verdicts, run
from polars_neb._stages.time.filter.state import (
    COUNT,
    HEAD,
    KNOWN,
    LAST_MOMENT,
    SEEN,
    SIZE,
    TRENDS,
    Observed,
    Parameters,
    SeasonalDesign,
    effective_totals,
    state_width,
)

__all__ = [
    "COUNT",
    "HEAD",
    "KNOWN",
    "LAST_MOMENT",
    "SEEN",
    "SIZE",
    "TRENDS",
    "Forecasts",
    "Observed",
    "Parameters",
    "SeasonalDesign",
    "Targets",
    "Tries",
    "Verdicts",
    "effective_totals",
    "run",
    "simulate",
    "state_width",
    "variances_of_sums",
]
