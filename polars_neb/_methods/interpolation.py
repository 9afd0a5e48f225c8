"""Rules for unobserved counts, from their values at knots. Past the ends they are straight."""

import numpy as np
from scipy import linalg

from polars_neb._core.arrays import Floats
from polars_neb._families.base import NaturalRule


def through(knots: Floats, values: Floats) -> NaturalRule:
    """One rule, linear between its knots."""

    def rule(count: Floats) -> Floats:
        if len(knots) == 1:
            return values * np.ones_like(count)
        left = knots[1:-1].searchsorted(count, side="right")
        along = (count - knots[left]) / (knots[left + 1] - knots[left])
        return np.asarray(np.maximum((1 - along) * values[left] + along * values[left + 1], 0))

    return rule


def natural_splines(knots: Floats, values: Floats) -> NaturalRule:
    """Several rules for each of several groups. A spline is the line between two knots, plus

        width² / 6 × Σ over the segment's ends of (t³ - t) × the second derivative there

    where t is that end's share in the line.

    Shapes: `knots` is groups by knots, `values` groups by rules by knots, and the counts that the
    result takes are groups by 1 by counts.
    """
    if knots.shape[1] == 1:
        return lambda count: values * np.ones_like(count)
    widths = np.diff(knots)[:, None]
    second = _second_derivatives(widths, values)

    def rule(count: Floats) -> Floats:
        by_group = zip(knots, count, strict=True)
        left = np.array([own[1:-1].searchsorted(each, side="right") for own, each in by_group])

        def at_end(table: Floats, end: int) -> Floats:
            return np.take_along_axis(table, left + end, axis=2)

        width = at_end(widths, 0)
        along = (count - at_end(knots[:, None], 0)) / width
        line = (1 - along) * at_end(values, 0) + along * at_end(values, 1)
        t = np.clip(along, 0, 1)
        bend = ((1 - t) ** 3 - (1 - t)) * at_end(second, 0) + (t**3 - t) * at_end(second, 1)
        return np.asarray(np.maximum(line + width**2 / 6 * bend, 0))

    return rule


def _second_derivatives(widths: Floats, values: Floats) -> Floats:
    """At the knots. All groups' tridiagonal systems are solved as one, end to end."""
    groups, rules, knots = values.shape
    second = np.zeros(values.shape)
    if knots > 2:
        before = widths[:, 0, :-1]
        after = widths[:, 0, 1:]
        bands = np.array([before, 2 * (before + after), after])
        bands[0, :, 0] = bands[2, :, -1] = 0  # between one group and the next
        changes = 6 * np.diff(np.diff(values) / widths)
        by_knot = changes.swapaxes(1, 2).reshape(-1, rules)
        solved = linalg.solve_banded((1, 1), bands.reshape(3, -1), by_knot, check_finite=False)
        second[:, :, 1:-1] = solved.reshape(groups, -1, rules).swapaxes(1, 2)
    return second
