"""The weak priors of the filter's parameters. Each is normal on the scale of its log."""

from typing import NamedTuple

import numpy as np

from polars_neb._stages.time.filter import Parameters


class Free(NamedTuple):
    """A parameter to learn: its prior's median and the sd of its log, and its bounds."""

    median: float
    sd: float = 3.0
    least: float = 1e-14
    most: float = 10.0
    #: If given, the prior is of its ratio to this other parameter. The bounds are still its own.
    per: str | None = None


LAYER_SPIKES = Free(0.005, sd=2, least=1e-4, most=0.1)
LAYER_BREAKS = Free(0.0005, sd=1, least=1e-5, most=0.02)
#: Of units that do not drift. A history with no far count shows that spikes and breaks are both
#: rare, but not which is the rarer. The prior is on their ratio, so that it still decides that.
STEADY = {
    "linear": Free(0.03, most=1e4),
    "quadratic": Free(0.003),
    "spike_chance": Free(1e-3, sd=2, least=1e-6, most=0.02),
    # Spikes may be commoner than breaks, or two high counts would always make a new level.
    "break_chance": Free(0.02, sd=3, least=1e-8, most=0.005, per="spike_chance"),
}
#: The same, for single trials. They can be neither overdispersed nor spikes.
STEADY_TRIALS = {"break_chance": Free(1e-4, sd=2, least=1e-8, most=0.03)}
#: In the order of `SeasonVariances`.
OF_A_SEASON = (Free(0.02), Free(0.02), Free(0.01, most=1))
# Before any evidence: a link variance that a unit's drift might have over its whole history.
_MODEST_VARIANCE = 0.03
# A half-life of one step. A quicker departure is overdispersion, and no change in the rate.
_FASTEST_REVERSION = 0.7


def of_a_layer(change: float) -> dict[str, Free]:
    """`change` is the variance of a usual step, which the parts share out between them."""
    return {
        "level_variance": Free(change / 3),
        "slope_variance": Free(change / 20),
        "damping_rate": Free(0.15, sd=1, least=0.05, most=1),
        "departure_variance": Free(change / 3),
        "reversion_rate": Free(0.5, sd=1.5, least=1e-4),
        "quadratic": Free(change / 6),
        "spike_chance": LAYER_SPIKES,
        "break_chance": LAYER_BREAKS,
    }


def of_drift(length: float) -> dict[str, Free]:
    """For units with about so many observations. Each part is modest over that length."""
    return {
        "level_variance": Free(_MODEST_VARIANCE / length),
        "slope_variance": Free(_MODEST_VARIANCE / length**2),
        "damping_rate": Free(min(2 / length, 0.2), sd=1.5, least=1e-6),
        "departure_variance": Free(_MODEST_VARIANCE),
        "reversion_rate": Free(length**-0.5, sd=1.5, least=1e-6, most=_FASTEST_REVERSION),
        "taylor_power": Free(0.2, sd=1.5, least=1e-3, most=0.4),
    }


def of_the_working_prior(start: Parameters, beta: bool) -> dict[str, Free]:
    """Near its estimate by moments. A chance stays well short of 1."""
    mean = start.prior_mean
    highest = (1 + mean) / 2 if beta else np.inf
    return {
        "prior_variance": Free(start.prior_variance, sd=1, most=20),
        "prior_mean": Free(mean, sd=0.5, least=mean / 100, most=highest),
    }


def of_lateness(steps: float) -> dict[str, Free]:
    """For a log of so many steps. A unit that enters at its end may have half the usual rate."""
    return {"lateness": Free(1 / (1 + steps), sd=2)}
