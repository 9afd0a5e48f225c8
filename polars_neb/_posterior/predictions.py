"""The posterior predictive of each row's count: negative binomials or beta-binomials, mixed."""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
from polars_neb._core.constants import HALF_AN_EVENT
from polars_neb._families.quantiles import predicted_counts
from polars_neb._mixtures.histograms import rescaled
from polars_neb._mixtures.prior import mean_rate
from polars_neb._posterior.conditioning import conditioned, measured
from polars_neb._stages.base import Dispersion, Rows
from polars_neb._stages.loop import Fitted
from polars_neb._stages.prior.fit import Priors
from polars_neb._stages.prior.stage import PriorAndData

# No more is granted than this share of what the posterior for intervals expects.
_MOST_SHARE = 0.5


class Prediction(NamedTuple):
    #: The mean rate of the count's distribution. See `centres`.
    centre: Floats
    #: The range of the count.
    lower: Floats
    upper: Floats
    #: The probabilities of a count as low as the row's own, and as high.
    at_most: Floats
    at_least: Floats


def centres(priors: Priors, group: Ints, estimate: Floats, wide_mean: Floats) -> Floats:
    """The means of the distributions that ranges and draws come from, in the priors' scale.

    That is the estimate, unless it is about 0. An event may then yet come, so half of one is
    granted in the whole size of the group. `wide_mean` is the mean under the prior for intervals.
    """
    family = priors.spec.family.borrowing
    size = priors.totals[group, 1] + 2 * HALF_AN_EVENT * family.sizing.caps_count
    granted = HALF_AN_EVENT / (size + TINY)
    centre = np.maximum(estimate, np.minimum(granted, _MOST_SHARE * wide_mean))
    if family.sizing.caps_count:
        centre = np.minimum(centre, 1 - np.minimum(granted, _MOST_SHARE * (1 - wide_mean)))
    return np.asarray(centre)


def predict(
    fitted: Fitted, rows: Rows, estimate: Floats, dispersion: Dispersion, level: float
) -> Prediction:
    family = fitted.family.borrowing

    def measure(given: PriorAndData, some: Rows) -> Floats:
        rates = conditioned(family, given, some).as_prior()
        mixture = rates.weight[0], rates.a[0], rates.b[0]
        wide_mean = mean_rate(family, rates)
        centre = centres(fitted.priors, some.group, estimate[given.at] * given.scale, wide_mean)
        columns = [
            centre,
            rescaled(some.size, given.scale),
            some.count,
            dispersion.linear[given.at],
            dispersion.quadratic[given.at],
        ]
        found = predicted_counts(family.sizing.caps_count, *mixture, np.array(columns), level)
        found[:2] *= some.size > 0
        return np.vstack([centre / given.scale, found])

    return Prediction(*measured(fitted.prior, rows, "intervals", measure, len(Prediction._fields)))
