"""What the methods that estimate θ's rule one group at a time have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from polars_neb._core.arrays import Floats, Ints, reciprocal_or_zero, spans
from polars_neb._families.interface import Family, NaturalRule
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.solver import SolverError

_TARGETS_AT_A_TIME = 256
# In widths: a Gaussian kernel is below rounding from here.
_REACH = 9


@dataclass(frozen=True)
class Group:
    """One histogram, whose units share a size, with the user's bounds in its own units."""

    count: Floats
    size: Floats
    units: Floats
    bounds: tuple[float, float] = (-np.inf, np.inf)


def fit_each(
    given: BatchToFit, fit_group: Callable[[RuleSpec, Group], tuple[NaturalRule, float]]
) -> BatchEstimates:
    """Turn each group's squared-loss rule for θ, and its bandwidth, into estimates."""
    spec, family, batch = given.spec, given.family, given.batch
    estimate = np.zeros_like(batch.count)
    bandwidth = np.full(len(batch), np.nan)
    failures = {}
    for row in range(len(batch)):
        low, high = np.multiply(spec.bounds, given.scale[row])
        try:
            rule, bandwidth[row] = fit_group(spec, Group(*batch.unpadded(row), (low, high)))
        except SolverError as error:
            failures[row] = str(error)
            continue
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
    return BatchEstimates(estimate, bandwidth=bandwidth, failures=failures)


def risk_estimate(family: Family, group: Group, rule: NaturalRule, scaled: bool) -> Floats:
    """The paper's ARE (Definitions 2A, 2B, 3A and 3B), for any family and one rule or a stack.

    It rests on E[θ f(Y)] = E[f(Y - 1) a_(Y-1) / a_Y].
    """
    count, size = group.count, group.size
    last = family.top(size) - 1
    unbiased = family.ratio(count - 1, size)
    points = [np.minimum(count, last), np.maximum(count - 1, family.lowest)]
    both = rule(np.concatenate(points))
    at = both[..., : len(count)]
    below = np.where(count > family.lowest, both[..., len(count) :], 0.0)
    if scaled:
        terms = unbiased + at**2 * reciprocal_or_zero(family.ratio(count, size)) - 2 * below
    else:
        if (count > last).any():
            at = Family.from_natural_rule(family, count, size, rule)
        terms = unbiased * (family.ratio(np.maximum(count - 2, -1), size) - 2 * below) + at**2
    return np.asarray(terms @ group.units / group.units.sum())


def bracket(knots: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Each point's segment between two knots, and how far along it; past an end, beyond 0 to 1."""
    left = np.searchsorted(knots[1:-1], points, side="right")
    return left, (points - knots[left]) / (knots[left + 1] - knots[left])


def through(knots: Floats, values: Floats, cubic: bool) -> NaturalRule:
    """A rule for unobserved counts too: straight lines or, inside the knots, a natural spline.

    `values` may be a stack of rules, with the knots last. A spline is the line, plus

        width² / 6 × Σ over the segment's ends of (t³ - t) × the second derivative there

    where t is that end's share in the line.
    """
    widths = knots[1:] - knots[:-1]

    def rule(count: Floats) -> Floats:
        if len(knots) == 1:
            return values * np.ones_like(count)
        left, along = bracket(knots, count)
        found = (1 - along) * values[..., left] + along * values[..., left + 1]
        if cubic and len(inside := np.flatnonzero((along > 0) & (along < 1))):
            left = left[inside]
            along = along[inside]
            second = _second_derivatives(widths, values)
            bend = ((1 - along) ** 3 - (1 - along)) * second[..., left]
            bend += (along**3 - along) * second[..., left + 1]
            found[..., inside] += widths[left] ** 2 / 6 * bend
        return np.asarray(np.maximum(found, 0))

    return rule


def _second_derivatives(widths: Floats, values: Floats) -> Floats:
    """A natural spline's, at its knots. SciPy's spline takes longer to set up than a whole fit."""
    second = np.zeros(values.shape)
    if len(widths) > 1:
        slopes = (values[..., 1:] - values[..., :-1]) / widths
        bands = np.array([widths[:-1], 2 * (widths[:-1] + widths[1:]), widths[1:]])
        changes = 6 * (slopes[..., 1:] - slopes[..., :-1])
        second[..., 1:-1] = linalg.solve_banded((1, 1), bands, changes.T, check_finite=False).T
    return second


def kernel_blocks(
    targets: Floats, sources: Floats, width: float
) -> Iterator[tuple[slice, slice, Floats]]:
    """Pieces of the matrix of (target - source) / width, wherever a Gaussian of it is not nil.

    Both are sorted. Going piece by piece keeps memory linear in their lengths.
    """
    for rows in spans(len(targets), _TARGETS_AT_A_TIME):
        first = np.searchsorted(sources, targets[rows][0] - _REACH * width)
        last = np.searchsorted(sources, targets[rows][-1] + _REACH * width, side="right")
        yield rows, slice(first, last), (targets[rows, None] - sources[first:last]) / width
