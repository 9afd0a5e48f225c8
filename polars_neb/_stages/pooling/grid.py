"""The range of the link scale on which latent classes are laid out.

It starts as the range of the ungrouped prior. That prior's tails are only a gamma's or a beta's,
so the range is extended to the most extreme units and groups. It is then cut back where no count
could tell values apart.
"""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.pooling.parameters import POINTS
from polars_neb._stages.pooling.sample import GroupSample

# A lighter component does not extend the grid.
_LEAST_WEIGHT = 0.002
# A component reaches this many standard deviations, shifted by a bounded multiple of its skewness.
_REACH = 2.9
_PER_SKEW = 1.2
_MOST_SKEW_SHIFT = 1.8
# On the link scale: how far the grid goes past the units, and at most past the ungrouped prior.
_TAIL_MARGIN = 0.25
_LONGEST_TAIL = 2.0
# How far it goes past the most extreme group, in that group's standard errors.
_GROUP_MARGIN = 2.0
# On the link scale: how far it may go above the highest rate that the counts support.
_HEADROOM = 1.0
# One event may be chance. Rates that only it supports are cut at so many of the prior's sds.
_PLAUSIBLE = 4
# Rates that would give a large unit this few events, or failures, all look alike.
_LARGE_QUANTILE = 0.9
_NO_EVENTS = 0.01
# Even so, the grid may go this far either side of the overall rate.
_LEAST_HALF_WIDTH = 3.5
# Stands in for a count of 0, whose link is infinite.
_NEXT_TO_NONE = 1e-30
_LEAST_WIDTH = 1e-9


def link_grid(family: BorrowingFamily, prior: Prior, units: Batch, sample: GroupSample) -> Floats:
    """Evenly spaced values. `units` is one group that holds all of the sample's."""
    count = units.count[0]
    size = units.size[0]
    lower, upper = _one_standard_error(family, count, size)
    groups_low, groups_high = _range_of_groups(family, sample.units @ count, sample.units @ size)
    low = min(upper.min() - _TAIL_MARGIN, groups_low)
    high = max(lower.max() + _TAIL_MARGIN, groups_high)

    prior_low, prior_high = _range_of_prior(family, prior)
    first = np.clip(low, prior_low - _LONGEST_TAIL, prior_low)
    last = np.clip(high, prior_high, prior_high + _LONGEST_TAIL)

    overall = float(family.link(units.units @ count, units.units @ size)[0])
    floor, ceiling = _distinguishable(family, size, overall)
    first = max(first, floor)
    last = min(last, ceiling, _highest_supported(family, prior, count, size) + _HEADROOM)
    return np.linspace(first, max(last, first) + _LEAST_WIDTH, POINTS)


def _one_standard_error(
    family: BorrowingFamily, count: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """The link of each raw rate, less and plus about one standard error."""
    standard_error = np.sqrt(count + 1)
    lower = family.link(np.maximum(count - standard_error, 0), size, _NEXT_TO_NONE)
    return lower, family.link(np.minimum(count + standard_error, family.top(size)), size)


def _range_of_groups(family: BorrowingFamily, events: Floats, size: Floats) -> tuple[float, float]:
    """All that is plausible for the most surely low group, and for the most surely high one.

    A grid that ended sooner would cut off their posteriors.
    """
    events, size = events[size > 0], size[size > 0]
    lower, upper = _one_standard_error(family, events, size)
    level = family.link(events, size)
    information = np.min(family.scarce(events, size), axis=0)
    margin = _GROUP_MARGIN / np.sqrt(np.maximum(information, 1))
    return (level - margin)[upper.argmin()], (level + margin)[lower.argmax()]


def _range_of_prior(family: BorrowingFamily, prior: Prior) -> tuple[float, float]:
    heavy = prior.weight.ravel() > _LEAST_WEIGHT
    mean, sd, skewness = family.log_odds_shape(prior.a.ravel()[heavy], prior.b.ravel()[heavy])
    shift = np.clip(_PER_SKEW * skewness, -_MOST_SKEW_SHIFT, _MOST_SKEW_SHIFT)
    return (mean + sd * (shift - _REACH)).min(), (mean + sd * (shift + _REACH)).max()


def _highest_supported(family: BorrowingFamily, prior: Prior, count: Floats, size: Floats) -> float:
    """Otherwise one event in a tiny size would get a class at its own raw rate."""
    mean, variance = moves.moments(family, prior)
    plausible = np.minimum(mean + _PLAUSIBLE * np.sqrt(variance), family.top(np.ones(1)))
    one_fewer = _one_standard_error(family, np.maximum(count - 1, 0), size)[0]
    return float(max(one_fewer.max(), family.location(plausible)[0]))


def _distinguishable(family: BorrowingFamily, size: Floats, overall: float) -> tuple[float, float]:
    large = np.quantile(size, _LARGE_QUANTILE, keepdims=True)
    no_events = float(family.link(0 * large, large, _NO_EVENTS)[0])
    floor = min(no_events, overall - _LEAST_HALF_WIDTH)
    if not family.sizing.caps_count:
        return floor, np.inf
    no_failures = float(family.link(large, large, _NO_EVENTS)[0])
    return floor, max(no_failures, overall + _LEAST_HALF_WIDTH)
