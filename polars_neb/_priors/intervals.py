"""Quantiles of a posterior that is a mixture."""

import numpy as np
from scipy.optimize import elementwise

from polars_neb._arrays import Floats
from polars_neb._families.interface import ConjugateFamily
from polars_neb._priors.prior import Posterior

# A component is dropped if its share is below this much of the tail being sought.
_NEGLIGIBLE = 1e-4


def quantile(family: ConjugateFamily, posterior: Posterior, probability: float) -> Floats:
    """The target's quantile in each cell of a posterior with one row of cells."""
    size = posterior.arguments[1][0, 0]
    a, b = np.broadcast_arrays(
        *(shape[0] for shape in family.posterior_shapes(*posterior.arguments))
    )
    matters = posterior.shares[0] > _NEGLIGIBLE * min(probability, 1 - probability)
    shares = np.where(matters, posterior.shares[0], 0.0)
    shares /= shares.sum(axis=0)

    # A mixture's quantile lies between its components'.
    each = np.full(a.shape, np.nan)
    each[matters] = family.quantile(probability, a[matters], b[matters])
    low = np.fmin.reduce(each, axis=0)
    width = np.fmax.reduce(each, axis=0) - low

    def excess(along: Floats, cells: Floats) -> Floats:
        at = cells.astype(np.intp)
        component, place = np.nonzero(matters[:, at])
        pairs = component, at[place]
        below = family.distribution((low[at] + along * width[at])[place], a[pairs], b[pairs])
        return np.asarray(np.bincount(place, shares[pairs] * below, len(at)) - probability)

    unsettled = np.flatnonzero(width > 0)
    if len(unsettled):
        root = elementwise.find_root(
            excess, (-0.01, 1.01), args=(unsettled,), tolerances={"xatol": 1e-8, "fatol": 1e-8}
        )
        # Rounding can spoil a bracket, but only one so narrow that any point in it will do.
        low[unsettled] += np.nan_to_num(root.x, nan=0.5) * width[unsettled]
    return family.from_log_odds(low, size)
