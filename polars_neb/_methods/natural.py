"""What the methods that estimate θ's rule one group at a time have in common."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import Floats, dot, reciprocal_or_zero, spans
from polars_neb._core.constants import MATRIX_ROWS_AT_A_TIME
from polars_neb._families.base import Family, NaturalRule
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec

#: In widths: a Gaussian kernel is below rounding from here.
KERNEL_REACH = 9


@dataclass(frozen=True)
class Group:
    """One histogram, whose units share a size; or a stack of them, with the cells last."""

    count: Floats
    size: Floats
    units: Floats


def fit_each(
    given: BatchToFit, fit_group: Callable[[RuleSpec, Group], tuple[NaturalRule, float]]
) -> BatchEstimates:
    groups = (Group(*given.batch.unpadded(row)) for row in range(len(given.batch)))
    return from_rules(given, (fit_group(given.spec, group) for group in groups))


def from_rules(given: BatchToFit, rules: Iterable[tuple[NaturalRule, float]]) -> BatchEstimates:
    """Turn each group's squared-loss rule for θ, and its bandwidth, into estimates."""
    spec, family, batch = given.spec, given.family, given.batch
    estimate = np.zeros_like(batch.count)
    bandwidth = np.full(len(batch), np.nan)
    for row, (rule, its_bandwidth) in enumerate(rules):
        bandwidth[row] = its_bandwidth
        count = batch.count[row]
        size = batch.size[row]
        if spec.scaled:
            # By Lemma 1, the scaled-loss rule at y is the squared-loss rule at y - 1.
            theta = rule(np.maximum(count - 1, family.lowest))
            if not family.natural:
                theta = np.minimum(theta, family.natural_limit(count[-1], size[0]))
            estimate[row] = np.where(count > family.lowest, family.from_natural(theta, size), 0)
        else:
            estimate[row] = family.from_natural_rule(count, size, rule)
    return BatchEstimates(estimate, bandwidth=bandwidth)


def risk_estimate(family: Family, group: Group, rule: NaturalRule, scaled: bool) -> Floats:
    """The paper's ARE (Definitions 2A, 2B, 3A and 3B), for any family and one rule or a stack.

    It rests on E[θ f(Y)] = E[f(Y - 1) a_(Y-1) / a_Y].
    """
    count, size = group.count, group.size
    last = family.top(size) - 1
    unbiased = family.ratio(count - 1, size)
    points = [np.minimum(count, last), np.maximum(count - 1, family.lowest)]
    both = rule(np.concatenate(points, axis=-1))
    at, below = np.split(both, 2, axis=-1)
    below = np.where(count > family.lowest, below, 0.0)
    if scaled:
        terms = unbiased + at**2 * reciprocal_or_zero(family.ratio(count, size)) - 2 * below
    else:
        if (count > last).any():
            at = Family.from_natural_rule(family, count, size, rule)
        terms = unbiased * (family.ratio(np.maximum(count - 2, -1), size) - 2 * below) + at**2
    return np.asarray(dot(terms, group.units) / group.units.sum(axis=-1))


def kernel_blocks(
    targets: Floats, sources: Floats, width: float
) -> Iterator[tuple[slice, slice, Floats]]:
    """Pieces of the matrix of (target - source) / width, wherever a Gaussian of it is not nil.

    Both are sorted. Going piece by piece keeps memory linear in their lengths.
    """
    for rows in spans(len(targets), MATRIX_ROWS_AT_A_TIME):
        first = np.searchsorted(sources, targets[rows][0] - KERNEL_REACH * width)
        last = np.searchsorted(sources, targets[rows][-1] + KERNEL_REACH * width, side="right")
        yield rows, slice(first, last), (targets[rows, None] - sources[first:last]) / width
