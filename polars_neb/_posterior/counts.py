"""The posterior predictive of each row's count: negative binomials or beta-binomials, mixed."""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.tails.predictive import predicted_counts
from polars_neb._mixtures.histograms import rescaled
from polars_neb._posterior.mixtures import conditioned, measured
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.learned import PriorAndData
from polars_neb._stages.rows import Rows
from polars_neb._stages.stage import Dispersion


class Prediction(NamedTuple):
    rate: Floats
    #: The range of the count.
    lower: Floats
    upper: Floats
    #: The probabilities of a count as low as the row's own, and as high.
    at_most: Floats
    at_least: Floats


def predict(
    fitted: Fitted, rows: Rows, estimate: Floats, dispersion: Dispersion, level: float
) -> Prediction:
    family = fitted.family.borrowing

    def measure(given: PriorAndData, some: Rows) -> Floats:
        rates = conditioned(family, given, some).as_prior()
        mixture = rates.weight[0].T, rates.a[0].T, rates.b[0].T
        columns = [
            estimate[given.at] * given.scale,
            rescaled(some.size, given.scale),
            some.count,
            dispersion.linear[given.at],
            dispersion.quadratic[given.at],
        ]
        found = predicted_counts(family.sizing.caps_count, *mixture, np.array(columns), level)
        found[0] /= given.scale
        found[1:3] *= some.size > 0
        return found

    return Prediction(*measured(fitted.prior, rows, "intervals", measure, len(Prediction._fields)))
