"""The Bayes rule of one gamma or beta prior, fitted by maximum likelihood."""

from polars_neb._methods.problem import Fit, Problem
from polars_neb._priors.prior import Prior
from polars_neb._priors.smooth import fit_one


def fit(problem: Problem) -> Fit:
    family = problem.conjugate_family
    best = fit_one(family, problem.batch, steps=200, tolerance=1e-10)
    return problem.under(Prior.of(best.weight, *family.shapes(best.location, best.concentration)))
