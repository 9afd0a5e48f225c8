"""The strength of a prior whose mean is given, by each group's marginal likelihood.

Where means vary, the strength is either the same for all rows, or inversely proportional to the
variance function, which makes the prior equally wide on the link scale. The likelihood chooses.
"""

from functools import partial

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    dot,
    spans,
    summing,
    sums_by,
)
from polars_neb._core.softmax import normalise_logs
from polars_neb._core.threads import in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Effective, Rows, distinct_numbers
from polars_neb._stages.subsampling import every_nth

# A prior of no strength has no shapes.
_LEAST_STRENGTH = 1e-100
# The logs of the strengths that are tried, over a usual unit's size; then steps about the best.
_COARSE = np.arange(-8.0, 8.5, 1.0)
_FINE = np.linspace(-2.5, 2.5, 11)
_LEAST_STEP = 0.25
# The log Bayes factor that a strength must gain to vary with the mean.
_VARYING_PENALTY = 2.0
# A count that its mean all but rules out moves the log likelihood by at most this much.
_MOST_SURPRISE = 30.0
_MOST_UNITS = 20_000
_UNITS_AT_A_TIME = 8192


def fit_strengths(
    family: BorrowingFamily, units: Rows, at_baseline: Effective
) -> tuple[Floats, Floats]:
    """By group: the strength at its average mean, or NaN if it has no data, and the power of the
    variance function that it is divided by.

    From a row for each unit, and its effective count and size.
    """
    assert units.predictor
    base, shift = units.predictor.base, units.predictor.shift
    count, size = family.moved(*at_baseline, shift, base)
    is_fitted = as_floats((size > 0) & (units.weight > 0))
    varies = np.zeros(units.n_groups, dtype=bool)
    if not is_fitted.any():
        return np.full(units.n_groups, np.nan), as_floats(varies)
    kept = every_nth(units.group, is_fitted, [shift, size, count], _MOST_UNITS)
    mean = units.usual_rates(family)[kept]
    relative = family.variance_function(base[kept]) / family.variance_function(mean)
    data = units.group[kept], units.weight[kept], count[kept], size[kept], mean
    strength, evidence = _fit_strength(family, units.n_groups, *data, np.ones(len(mean)))
    if shift.any():
        varying, its_evidence = _fit_strength(family, units.n_groups, *data, relative)
        varies = its_evidence > evidence + _VARYING_PENALTY
        strength = np.where(varies, varying, strength)
    return strength, as_floats(varies)


def conjugate_shapes(
    family: BorrowingFamily, mean: Floats, strength: Floats
) -> tuple[Floats, Floats]:
    strength = np.maximum(strength, _LEAST_STRENGTH)
    nothing = np.zeros(1)
    return family.posterior_shapes(strength * mean, strength, nothing, nothing)


def _fit_strength(
    family: BorrowingFamily,
    n_groups: int,
    group: Ints,
    weight: Floats,
    count: Floats,
    size: Floats,
    mean: Floats,
    factor: Floats,
) -> tuple[Floats, Floats]:
    """By group: the strength at the posterior mean of its log, and the log marginal likelihood.

    The hyperprior is uniform on a usual unit's shrinkage, strength / (strength + size).
    """
    usual = sums_by(group, weight * np.log(size), n_groups) / sums_by(group, weight, n_groups)

    def log_likelihood(strengths: Floats, units: slice) -> tuple[Ints, Floats]:
        """Some units' groups, and those groups by the strengths that are tried."""
        groups, place = distinct_numbers(group[units])
        strength = strengths[group[units]].T * factor[units]
        shapes = conjugate_shapes(family, mean[units], strength)
        each = family.log_marginal(count[units], size[units], *shapes)
        most_surprise = _MOST_SURPRISE * np.maximum(np.log1p(count[units]), 1) ** 2
        each = np.maximum(each, each.max(axis=0) - most_surprise)
        return groups, summing(place, len(groups), weight[units]) @ each.T

    def log_posterior(logs: Floats) -> Floats:
        """Groups by the logs that are tried, over the usual size."""
        # A uniform shrinkage makes the log of strength / size logistic.
        total = -2 * np.log(2 * np.cosh(logs / 2))
        of_block = partial(log_likelihood, np.exp(usual[:, None] + logs))
        for groups, part in in_parallel(of_block, list(spans(len(group), _UNITS_AT_A_TIME))):
            total[groups] += part
        return np.asarray(total)

    logs = np.tile(_COARSE, (n_groups, 1))
    for _ in range(2):
        chance = normalise_logs(log_posterior(logs), axis=1)[0]
        centre = dot(chance, logs)
        spread = np.sqrt(dot(chance, (logs - centre[:, None]) ** 2)) + TINY
        spread = np.maximum(spread, _LEAST_STEP * (logs[:, 1] - logs[:, 0]))
        logs = centre[:, None] + spread[:, None] * _FINE
    chance, evidence = normalise_logs(log_posterior(logs), axis=1)
    return np.exp(usual + dot(chance, logs)), evidence + np.log(logs[:, 1] - logs[:, 0])
