"""Each row's posterior standard deviation and interval."""

import numpy as np

from polars_neb._arrays import Floats, Ints
from polars_neb._families.base import ConjugateFamily
from polars_neb._fitting import Fitted
from polars_neb._priors.intervals import quantile
from polars_neb._priors.prior import Posterior, Prior
from polars_neb._threads import in_parallel


def describe(fitted: Fitted, group: Ints, count: Floats, size: Floats, level: float) -> Floats:
    """Mean, sd, lower and upper as 4 by rows; NaN in a row with a negative count."""
    rules, family = fitted.rules, fitted.rules.settings.family
    if not isinstance(family, ConjugateFamily):
        raise TypeError("intervals need a family with a conjugate prior")
    result = np.full((4, len(group)), np.nan)
    result[0] = rules.apply(group, count, size)
    known = np.flatnonzero(~np.isnan(result[0]))

    def fill(block: tuple[Ints, Prior]) -> None:
        rows, prior = known[block[0]], block[1]
        unit = rules.unit[group[rows]]
        mean = result[0, rows] * unit
        posterior = Posterior(family, prior, count[None, rows], (size[rows] / unit)[None])
        sd = np.sqrt(posterior.expected_loss(mean[None], scaled=False)[0])
        lower, upper = (quantile(family, posterior, (1 + x) / 2) for x in (-level, level))
        result[1:, rows] = np.array([sd, lower, upper]) / unit

    for _ in in_parallel(fill, list(fitted.cautious.per_row(group[known]))):
        pass
    result[2], result[3] = np.minimum(result[2], result[0]), np.maximum(result[3], result[0])
    return result
