"""The Bayes rule of one gamma or beta prior, fitted by maximum likelihood."""

from polars_neb._methods.interface import BatchEstimates, BatchToFit
from polars_neb._mixtures.ascent import ascend, is_far
from polars_neb._mixtures.prior import Prior
from polars_neb._mixtures.smooth import fit_one
from polars_neb._mixtures.winsorising import winsorised

_MOST_STEPS = 200
_TOLERANCE = 1e-10


def fit(given: BatchToFit) -> BatchEstimates:
    family, batch = given.family.conjugate, given.batch
    # An outlier's moments would start the search near a second, much too wide, maximum.
    near = fit_one(family, winsorised(family, batch)).point
    start = (near.weight, near.location, near.concentration)
    best = ascend(family, batch, start, _MOST_STEPS, _TOLERANCE)
    shapes = family.shapes(best.point.location, best.point.concentration)
    result = given.under(Prior.of(best.point.weight, *shapes))
    result.is_far = is_far(best.shortfall, batch)
    return result
