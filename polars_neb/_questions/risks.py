"""Each group's posterior expected loss per unit, of the estimates and of the raw values."""

import numpy as np

from polars_neb._core.arrays import Floats, as_floats, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.mixtures import conditioned, measured
from polars_neb._stages.prior.learned import PriorAndData
from polars_neb._stages.rows import Rows
from polars_neb._stages.stage import Use


def risks(estimator: Estimator, units: Rows) -> Floats:
    """Two risks by groups, from a row for each unit or kind of unit. NaN where one is infinite."""
    priors = estimator.fitted.priors
    family, scaled = priors.spec.family, priors.spec.scaled
    # A loss is in the square of the rate's units, or under scaled loss in those units.
    power = 1 if scaled else 2

    def losses(rows: Rows, estimate: Floats, use: Use) -> Floats:
        def measure(given: PriorAndData, some: Rows) -> Floats:
            distribution = conditioned(family, given, some)
            guesses = estimate[given.at] * given.scale, family.raw(given.count, given.size)
            each = [distribution.expected_loss(guess[None], scaled)[0] for guess in guesses]
            return as_floats(np.array(each) / given.scale**power)

        return measured(estimator.fitted.prior, rows, use, measure, 2)

    with arithmetic():
        uncorrected = estimator.uncorrected(units)
        start = np.clip(uncorrected[0], *priors.spec.bounds)
        shrunk, raw = losses(units, start, "risks")
        if family.ceiling == np.inf:  # a correction stretches the posterior along with the estimate
            stretch = estimator.corrected(units, uncorrected) / start
            shrunk *= np.nan_to_num(stretch, nan=1, posinf=1) ** power
        # The widened prior alone understates a raw value's error in a group that has few events.
        own = priors.stores["estimates"].lengths[units.group] > 0
        raw[own] = np.maximum(raw[own], losses(units.at(own), start[own], "estimates")[1])
        totals = [
            sums_by(units.group, units.weight * each, priors.n_groups) for each in (shrunk, raw)
        ]
        means = np.array(totals) / sums_by(units.group, units.weight, priors.n_groups)
    return np.where(np.isfinite(means), means, np.nan)
