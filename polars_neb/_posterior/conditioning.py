"""A row's prior is conditioned on its effective count. Every answer is read from the result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, as_floats, spans
from polars_neb._core.constants import ROWS_AT_A_TIME, WIDE_ROWS_AT_A_TIME
from polars_neb._core.threads import free_threads, in_parallel
from polars_neb._families.base import BorrowingFamily, Family
from polars_neb._mixtures.histograms import LEAST_SIZE
from polars_neb._mixtures.prior import (
    MixturePosterior,
    average,
    bayes_rule,
    component_means,
    match_moments,
    shift_prior,
    widen_prior,
)
from polars_neb._stages.base import FilteredState, Rows, Use
from polars_neb._stages.prior.stage import LearnedPrior, PriorAndData

# Rows are measured in about this many blocks for each thread, within these lengths.
_BLOCKS_A_THREAD = 2
# Drift can widen a component until its harmonic mean is 0. It keeps this share of its mean.
_LEAST_HARMONIC_SHARE = 0.1
#: A beta needs a mean below 1.
BELOW_ONE = 1 - 1e-15
_NOTHING = np.zeros(1)

#: Fields by rows, for some rows and their priors. `at` says where they are among all rows.
Measure = Callable[[PriorAndData, Rows], Floats]


def measured(prior: LearnedPrior, rows: Rows, use: Use, measure: Measure, n_fields: int) -> Floats:
    """Fields by rows; NaN for a row whose group has no prior."""
    found = np.full((n_fields, len(rows)), np.nan)

    def fill(span: slice) -> None:
        some = rows.at(span)
        for given in prior.for_rows(some, use):
            at = span.start + given.at
            found[:, at] = measure(given._replace(at=at), some.at(given.at))

    length = min(
        max(len(rows) // (_BLOCKS_A_THREAD * free_threads()), WIDE_ROWS_AT_A_TIME), ROWS_AT_A_TIME
    )
    in_parallel(fill, list(spans(len(rows), length)))
    return found


def conditioned(family: Family, given: PriorAndData, rows: Rows) -> MixturePosterior:
    """Of the row's rate, in the prior's scale. With time, `FilteredState` moves each component."""
    # Rows that have seen nothing keep their prior's weights.
    shares = None if (given.size > LEAST_SIZE).any() else given.prior.weight
    start = MixturePosterior(family, given.prior, given.count[None], given.size[None], shares)
    if not rows.now:
        return start
    means = family.borrowing
    components = start.as_prior()
    mean = _blended(means, component_means(means, components), given, rows, rows.now)
    variance = rows.now.weight**2 * means.on_means.variance(
        _NOTHING, _NOTHING, components.a, components.b
    )
    present = match_moments(means, components.weight, mean, variance)
    present = widen_prior(means, shift_prior(means, present, rows.now.shift), rows.now.variance)
    nothing = np.zeros((1, len(rows)))
    return MixturePosterior(family, present, nothing, nothing, present.weight)


def _blended(
    family: BorrowingFamily, start: Floats, given: PriorAndData, rows: Rows, now: FilteredState
) -> Floats:
    """weight × θ + (1 - weight) × anchor, under the row's covariates and in its prior's scale."""
    anchor = family.shifted(now.anchor, rows.predictor.shift) if rows.predictor else now.anchor
    blend = now.weight * start + (1 - now.weight) * anchor * given.scale
    return as_floats(np.clip(blend, TINY, family.on_means.ceiling * BELOW_ONE))


def at_least_one(family: Family, count: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Under scaled loss a fraction of an event gives 0, so an effective one counts as whole."""
    return family.with_more_events(count, size, np.where(count > 0, np.maximum(1 - count, 0), 0))


def best_estimate(family: Family, scaled: bool, given: PriorAndData, rows: Rows) -> Floats:
    """The Bayes rule: the mean or, under scaled loss, the harmonic mean.

    With no data it is the mean, under either loss.
    """
    count, size = (
        at_least_one(family, given.count, given.size) if scaled else (given.count, given.size)
    )
    has_data = size > LEAST_SIZE
    if rows.now and (scaled or not family.borrowing.targets_the_mean):
        distribution = conditioned(family, given._replace(count=count, size=size), rows)
        estimate = distribution.mean()[0]
        if scaled:
            estimate = np.where(has_data, _harmonic(family, distribution) * (count > 0), estimate)
        return as_floats(np.minimum(estimate, family.ceiling))
    estimate = bayes_rule(family, given.prior, count[None], size[None], scaled)[0]
    if not has_data.all():
        means = family.prior_mean(size, given.prior.a[0], given.prior.b[0])
        estimate = np.where(has_data, estimate, (given.prior.weight[0] * means).sum(axis=0))
    if rows.now:  # a mean needs no more of the posterior than its own
        blend = _blended(family.borrowing, estimate, given, rows, rows.now)
        estimate = family.borrowing.shifted(blend, rows.now.shift)
    return as_floats(np.minimum(estimate, family.ceiling))


def _harmonic(family: Family, distribution: MixturePosterior) -> Floats:
    least = _LEAST_HARMONIC_SHARE * family.mean(*distribution.arguments) + TINY
    inverse = np.minimum(family.inverse_mean(*distribution.arguments), 1 / least)
    return as_floats(1 / average(distribution.shares, inverse)[0])


class Corrected(NamedTuple):
    estimate: Floats
    #: The prior's own rule, and the step from it to the estimate on the link scale.
    start: Floats
    correction: Floats
