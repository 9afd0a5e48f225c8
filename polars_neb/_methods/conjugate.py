"""The Bayes rule of one gamma or beta prior, fitted by maximum likelihood."""

from polars_neb._methods.problem import Fit, Problem
from polars_neb._priors.ascent import ascend
from polars_neb._priors.luck import without_luck
from polars_neb._priors.prior import Prior
from polars_neb._priors.smooth import fit_one


def fit(problem: Problem) -> Fit:
    family, batch = problem.conjugate_family, problem.batch
    # A lucky unit's moments would start the climb near a second, much too wide, maximum.
    near = fit_one(family, without_luck(family, batch))
    best = ascend(family, batch, (near.weight, near.location, near.concentration), 200, 1e-10)
    return problem.under(Prior.of(best.weight, *family.shapes(best.location, best.concentration)))
