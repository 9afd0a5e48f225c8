"""The Bayes rule of the smooth prior. It takes any sizes."""

from polars_neb._methods.base import BatchEstimates, BatchToFit


def fit(given: BatchToFit) -> BatchEstimates:
    return given.under(given.prior())
