"""The range of the link scale on which latent classes are laid out.

It starts as the range of the ungrouped prior. It is stretched to the counts, since the prior's
tails are only a gamma's or a beta's. Then it is cut back where no count could tell values apart.
"""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import Prior

# A lighter component does not stretch the grid.
_LEAST_WEIGHT = 0.002
# A component reaches this many standard deviations, shifted by a bounded multiple of its skewness.
_REACH = 2.9
_PER_SKEW = 1.2
_MOST_SKEW_SHIFT = 1.8
# On the link scale: how far the grid goes past the counts, and at most past the ungrouped prior.
_TAIL_MARGIN = 0.25
_LONGEST_TAIL = 2.0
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


def link_grid(family: BorrowingFamily, prior: Prior, batch: Batch, points: int) -> Floats:
    """Evenly spaced values, for a batch of one group that holds all the units."""
    count = batch.count[0]
    size = batch.size[0]
    standard_error = np.sqrt(count + 1)
    overall = float(family.link(batch.units @ count, batch.units @ size)[0])

    def highest(counts: Floats) -> float:
        return float(family.link(np.maximum(counts, 0), size, _NEXT_TO_NONE).max())

    prior_low, prior_high = _range_of(family, prior)
    counts_low = family.link(np.minimum(count + standard_error, family.top(size)), size).min()
    counts_high = highest(count - standard_error)
    first = np.clip(counts_low - _TAIL_MARGIN, prior_low - _LONGEST_TAIL, prior_low)
    last = np.clip(counts_high + _TAIL_MARGIN, prior_high, prior_high + _LONGEST_TAIL)

    possible = max(family.link(count + standard_error, size).max(), overall)
    mean, variance = moves.moments(family, prior)
    plausible = np.minimum(mean + _PLAUSIBLE * np.sqrt(variance), family.top(np.ones(1)))
    supported = max(highest(count - standard_error - 1), family.location(plausible)[0])
    last = min(last, possible + _HEADROOM, supported + _HEADROOM)

    floor, ceiling = _distinguishable(family, size, overall)
    first = max(first, floor)
    last = min(last, ceiling)
    return np.linspace(first, max(last, first) + _LEAST_WIDTH, points)


def _range_of(family: BorrowingFamily, prior: Prior) -> tuple[float, float]:
    heavy = prior.weight.ravel() > _LEAST_WEIGHT
    mean, sd, skewness = family.log_odds_shape(prior.a.ravel()[heavy], prior.b.ravel()[heavy])
    shift = np.clip(_PER_SKEW * skewness, -_MOST_SKEW_SHIFT, _MOST_SKEW_SHIFT)
    return (mean + sd * (shift - _REACH)).min(), (mean + sd * (shift + _REACH)).max()


def _distinguishable(family: BorrowingFamily, size: Floats, overall: float) -> tuple[float, float]:
    large = np.quantile(size, _LARGE_QUANTILE, keepdims=True)
    no_events = float(family.link(0 * large, large, _NO_EVENTS)[0])
    floor = min(no_events, overall - _LEAST_HALF_WIDTH)
    if not family.sizing.caps_count:
        return floor, np.inf
    no_failures = float(family.link(large, large, _NO_EVENTS)[0])
    return floor, max(no_failures, overall + _LEAST_HALF_WIDTH)
