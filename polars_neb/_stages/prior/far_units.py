"""Units far above all that their prior was fitted to, such as a lone giant.

A prior's wide trace is worth up to a hundredth of a usual size, which leaves a far count near its
raw value. But a far unit's size may be smaller than that, as given or once it is discounted for
overdispersion. Such a unit's prior gets one more trace, at its own raw rate.
"""

import numpy as np

from polars_neb._core.arrays import Floats, Mask, broadcast
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.prior.evidence import seen_at_baseline
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows

# A far unit has this many times its prior's mean rate, and more events than luck gives a tiny size.
_FAR = 50
_LUCKY_EVENTS = 1.5
# Without `unit`, only a row whose size is under this share of its prior's scale needs the trace.
_SMALL = 0.1
# The trace's weight, and the events that it is worth.
_WEIGHT = 1e-11
_SHAPE = 0.01


def are_far(priors: Priors, rows: Rows) -> Mask:
    """By row. A probability is bounded, so only a Poisson unit can be so far."""
    family = priors.spec.family
    if not (family.sizing.rescales and "borrowing" in family.offers):
        return np.zeros(len(rows), dtype=bool)
    count, size = seen_at_baseline(family, rows)
    is_high = count > np.maximum(_FAR * size * priors.prior_mean[rows.group], _LUCKY_EVENTS)
    is_small = size < _SMALL * priors.scale[rows.group]
    return np.asarray(is_high & (is_small | (rows.membership is not None)))


def with_own_traces(prior: Prior, count: Floats, size: Floats, is_far: Mask) -> Prior:
    """For a prior that is laid out row by row."""
    rate = _SHAPE * np.where(is_far, size / count, 1)
    return prior.beside(Prior(*broadcast(_WEIGHT * is_far, _SHAPE, rate[None, None])))
