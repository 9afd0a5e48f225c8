"""Ways to cut a component's units in two, by their rates on the variance-stabilised scale.

low   parts low rates from high ones, where that removes the most variance (Otsu's threshold)
gap   parts them at the widest gap, which frees an outlier
"""

import numpy as np

from polars_neb._core.arrays import Floats, Ints, dot, pick
from polars_neb._families.interface import ConjugateFamily
from polars_neb._mixtures.histograms import Batch

# Values this near, in proportion, are tied.
_TIED = 1e-9
_ROUNDING = 1e-12
_LEAST_MASS = 1e-60


def cuts_of(family: ConjugateFamily, batch: Batch, members: Floats, signal: Floats) -> Floats:
    """The share of each cell that goes to one side, as groups by kinds by components by cells.

    `signal` is each component's variance over that of a usual unit's noise.
    """
    rate = family.stabilise(batch.count - family.lowest, batch.size) / np.sqrt(batch.size)
    order = np.argsort(rate.astype(np.float32), axis=1, kind="stable")
    # Units with little size say little about where a cut belongs.
    relative_size = batch.size / (dot(batch.size, batch.units) / batch.total)[:, None]
    own_signal = signal[:, :, None] * relative_size[:, None]
    mass = members * own_signal / (1 + own_signal)
    ranked = np.take_along_axis(rate, order, axis=1)
    threshold = _otsu_thresholds(ranked, np.take_along_axis(mass, order[:, None], 2))

    low = rate[:, None] <= threshold * (1 + _ROUNDING)
    cuts = [low]
    # Only heavy tails and overdispersion need the gap.
    if family.heavy_tailed or batch.misfit is not None:
        before_gap = pick(ranked, first_best(np.diff(ranked)))
        cuts.append(np.broadcast_to((rate <= before_gap[:, None])[:, None], low.shape))
    return np.stack(cuts, axis=1, dtype=np.float64)


def _otsu_thresholds(rate: Floats, mass: Floats) -> Floats:
    """As groups by components by 1, from cells in order of their rates.

    The threshold has the most variance between its two sides:

        between = (Σ below it of mass × (rate - mean))² / (mass below × mass above)
    """
    below = mass.cumsum(axis=2)
    total = below[:, :, -1:] + _LEAST_MASS
    moment = (mass * rate[:, None]).cumsum(axis=2)
    deviation = moment - below * (moment[:, :, -1:] / total)
    between = deviation**2 / np.maximum(below * (total - below), _ROUNDING * total**2)
    return np.take_along_axis(rate, first_best(between), axis=1)[:, :, None]


def first_best(values: Floats) -> Ints:
    """Like argmax, but ties go to the first even when rounding has blurred them."""
    best = values.max(axis=-1, keepdims=True)
    return np.asarray((values >= best - _TIED * np.abs(best)).argmax(axis=-1))
