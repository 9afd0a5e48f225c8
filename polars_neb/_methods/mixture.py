"""The Bayes rule of the smooth prior. It takes any sizes."""

from polars_neb._methods.problem import Fit, Problem


def fit(problem: Problem) -> Fit:
    return problem.under(problem.smooth_prior)
