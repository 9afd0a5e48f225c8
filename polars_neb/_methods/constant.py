"""One value for a whole group, where its data identify nothing more.

That is a group with one distinct count and size, or one of single binomial trials.
"""

import numpy as np

from polars_neb._core.arrays import dot
from polars_neb._families.beta import odds
from polars_neb._methods.base import BatchEstimates, BatchToFit


def fit(given: BatchToFit) -> BatchEstimates:
    family, batch = given.family, given.batch
    single_trials = batch.count[:, -1] > batch.count[:, 0]
    successes = dot(batch.count, batch.units) / batch.total
    pooled = np.where(
        single_trials,
        odds(successes) if family.natural else successes,
        family.raw(batch.count[:, 0], batch.size[:, 0]),
    )
    at_bottom = given.spec.scaled & (batch.count <= family.scaled_zero)
    estimate = np.where(at_bottom, 0.0, pooled[:, None])
    prior = given.prior()
    if family.scaled_zero < family.lowest:  # a unit that had an event cannot have a rate of 0
        estimate = np.where(estimate > 0, estimate, given.under(prior).estimate)
    return BatchEstimates(estimate, prior)
