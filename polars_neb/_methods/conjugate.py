"""The Bayes rule of one gamma or beta prior, fitted by maximum likelihood."""

from polars_neb._methods.base import BatchEstimates, BatchToFit
from polars_neb._mixtures.prior import MixturePrior
from polars_neb._mixtures.smooth import fit_one, is_far, maximise, winsorised

_MOST_STEPS = 200
_TOLERANCE = 1e-10


def fit(given: BatchToFit) -> BatchEstimates:
    family, batch = given.family.conjugate, given.batch
    # An outlier's moments would start the search near a second, much too wide, maximum.
    near = fit_one(family, winsorised(family, batch)).point
    start = (near.weight, near.location, near.concentration)
    best = maximise(family, batch, start, _MOST_STEPS, _TOLERANCE)
    shapes = family.shapes(best.point.location, best.point.concentration)
    result = given.under(MixturePrior.of(best.point.weight, *shapes))
    result.is_far = is_far(best.shortfall, batch)
    return result
