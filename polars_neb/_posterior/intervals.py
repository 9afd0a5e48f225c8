"""Each row's posterior mean, standard deviation, interval and probability above a threshold.

They are read from the posterior under the wider prior for intervals. Where the Stein correction
moves an estimate along the link scale, the whole posterior moves with it.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Mask, as_floats
from polars_neb._core.constants import ROUNDING
from polars_neb._families.base import ConjugateFamily
from polars_neb._mixtures.prior import average, chance_above, interval
from polars_neb._posterior.conditioning import Corrected, conditioned, measured
from polars_neb._stages.base import Rows, Use
from polars_neb._stages.loop import Fitted
from polars_neb._stages.prior.stage import PriorAndData

# Quantiles are slow to find. A group with more distinct rows than this has them interpolated in
# exposure, between nodes that are this many to a standard deviation of the count, or a small count.
_MOST_EXACT = 4096
_NODES_PER_SD = 8
_SMALL_COUNT = 16
# The fields of `_summaries`.
_SUMMARIES = 5


class Description(NamedTuple):
    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats
    #: The probability of exceeding the threshold; NaN if there is none.
    above: Floats


def describe(
    fitted: Fitted, rows: Rows, corrected: Corrected, level: float, threshold: Floats | None
) -> Description:
    family = fitted.family.conjugate
    scale = fitted.priors.scale[rows.group]
    estimate, start, correction = corrected
    uncorrected = None if threshold is None else _moved(family, threshold, -correction, rows.size)
    many = _are_many(fitted, rows)
    mean, variance, lower, upper, above = _summaries(fitted, rows, level, uncorrected, ~many)
    if many.any():
        lower[many], upper[many] = _interpolated(fitted, rows.at(many), level)

    # By the delta method: the derivative of the corrected value by the uncorrected one.
    room = np.nan_to_num((1 - estimate / family.ceiling) / (1 - start / family.ceiling), nan=1)
    slope = np.exp(correction) * room**2
    sd = np.sqrt(variance + (mean - start * scale) ** 2) / scale * slope
    lower, upper = (_moved(family, end, correction, rows.size) for end in (lower, upper))
    lower = np.minimum(lower, estimate * (1 - ROUNDING))
    upper = np.maximum(upper, np.minimum(estimate * (1 + ROUNDING), family.ceiling))
    return Description(estimate, sd, lower, upper, above)


def probability_above(fitted: Fitted, rows: Rows, correction: Floats, threshold: Floats) -> Floats:
    """The last field of `describe`, without the cost of the others."""
    family = fitted.family.conjugate
    uncorrected = _moved(family, threshold, -correction, rows.size)

    def measure(given: PriorAndData, some: Rows) -> Floats:
        distribution = conditioned(family, given, some)
        return chance_above(family, distribution, uncorrected[given.at] * given.scale)

    return as_floats(measured(fitted.prior, rows, "intervals", measure, 1)[0])


def link_moments(fitted: Fitted, rows: Rows, use: Use, least_events: float) -> Floats:
    """The mean and the standard deviation of link(rate), under the prior for this use."""
    family = fitted.family.conjugate

    def measure(given: PriorAndData, some: Rows) -> Floats:
        mixture = conditioned(family, given, some).as_prior()
        a, b = np.maximum([mixture.a, mixture.b], least_events)
        means, sds, _ = family.log_odds_shape(a, b)
        mean = average(mixture.weight, means)
        variance = average(mixture.weight, sds**2 + (means - mean) ** 2)
        return np.vstack([mean - np.log(given.scale), np.sqrt(variance)])

    return measured(fitted.prior, rows, use, measure, 2)


def _moved(family: ConjugateFamily, target: Floats, shift: Floats, size: Floats) -> Floats:
    """Along the link scale."""
    inside = (target > 0) & (target < family.ceiling) & (shift != 0)
    if not inside.any():
        return target
    return np.where(
        inside, family.from_log_odds(family.to_log_odds(target, size) + shift, size), target
    )


def _summaries(
    fitted: Fitted, rows: Rows, level: float, threshold: Floats | None, with_ends: Mask
) -> Floats:
    """The posterior's mean and variance in its prior's scale, its two ends, and its tail."""
    family = fitted.family.conjugate

    def measure(given: PriorAndData, some: Rows) -> Floats:
        distribution = conditioned(family, given, some)
        found = np.full((_SUMMARIES, len(some)), np.nan)
        found[:2] = np.vstack(distribution.moments())
        has_ends = with_ends[given.at]
        wanted = slice(None) if has_ends.all() else np.flatnonzero(has_ends)  # spares a copy
        found[2:4, wanted] = interval(family, distribution, level, wanted) / given.scale[wanted]
        if threshold is not None:
            found[4] = chance_above(family, distribution, threshold[given.at] * given.scale)
        return found

    return measured(fitted.prior, rows, "intervals", measure, _SUMMARIES)


def _are_many(fitted: Fitted, rows: Rows) -> Mask:
    priors = fitted.priors
    plain = (
        priors.spec.family.sizing.rescales
        and rows.membership is None
        and not (rows.predictor or rows.given)
    )
    crowded = np.bincount(rows.group, minlength=priors.n_groups) > _MOST_EXACT
    return np.asarray((crowded & priors.has_unequal_sizes)[rows.group] & (rows.size > 0) & plain)


def _interpolated(fitted: Fitted, rows: Rows, level: float) -> Floats:
    """Two ends by rows, linear in their logs between exact ones at exposures on each side."""
    priors = fitted.priors

    def nodes_per_log(count: Floats) -> Floats:
        return _NODES_PER_SD * np.sqrt(_SMALL_COUNT + count)

    count = np.asarray(rows.count, np.float64)
    node, along = np.divmod(np.log(rows.size / priors.scale[rows.group]) * nodes_per_log(count), 1)
    keys = np.tile([node, count, rows.group], 2)
    keys[0, len(rows) :] += 1
    order = np.lexsort(keys)
    is_new = np.diff(keys[:, order], prepend=np.nan).any(axis=0)
    node, count, group = keys[:, order[is_new]]
    group = group.astype(np.intp)
    size = np.exp(node / nodes_per_log(count)) * priors.scale[group]
    at_nodes = Rows(rows.n_groups, group, count, size, np.ones(len(size)))
    ends = _summaries(fitted, at_nodes, level, None, np.ones(len(size), dtype=bool))[2:4]
    place = np.empty(len(order), dtype=np.intp)
    place[order] = np.cumsum(is_new) - 1
    left, right = np.split(np.log(np.maximum(ends, TINY))[:, place], 2, axis=1)
    return np.asarray(np.exp(left + along * (right - left)))
