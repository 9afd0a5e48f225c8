"""One step of Levenberg-Marquardt for a mixture, with the outer product of scores as curvature:

    step = (Σ over cells of units × score scoreᵀ + ridge)⁻¹ gradient

A mixture of k components has 3k parameters: the logs of the weights, the locations, and the logs of
the concentrations.

Shapes: a figure of a component is groups by components, and of a cell, groups by cells.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot
from polars_neb._core.elementary import inner, weighted_inner
from polars_neb._core.kernels import inlined, kernel

LEAST_CONCENTRATION = 1e-3
#: The least information in a component's usual unit.
LEAST_INFORMATION = 1e-9
# A component this many times more concentrated than its units' information is a point mass for
# any purpose. Any more, and its score would be rounding error.
_POINT_MASS = 1e6
_LONGEST_STEP = 2.0
# The ridge is as if from this many units, plus the damping's share of the component's own.
_RIDGE_UNITS = 0.5
# A unit's information about the log of a variance.
_ABOUT_SPREAD = 0.5
# Keep a location's ridge positive, and the matrix so where parameters are confounded.
_LEAST_ABOUT_LOCATION = 1e-12
_JITTER = 1e-9


class Point(NamedTuple):
    """Mixtures' parameters, and what their cells say there."""

    weight: Floats
    location: Floats
    concentration: Floats
    #: The units that a component holds, and the information in a usual one of them.
    units: Floats
    information: Floats
    #: Groups by parameters, and groups by parameters by parameters, of which the lower triangle.
    gradient: Floats
    outer_product: Floats

    def at(self, groups: Ints) -> "Point":
        return Point(*(each.take(groups, axis=0) for each in self))


@kernel
def sum_scores(
    shares: Floats,
    by_location: Floats,
    by_concentration: Floats,
    units: Floats,
    information: Floats,
    point: Point,
    all_scores: Floats,
) -> None:
    """Fill in what the cells say at a point. Each component's scores are centred on its own mean.

    The first three arrays are groups by components by cells. `all_scores` is groups by parameters
    by cells; or it has one group, and is only room to work in.
    """
    groups, k, cells = shares.shape
    for group in range(groups):
        own = units[group]
        scores = all_scores[group % len(all_scores)]
        gradient = point.gradient[group]
        total = 0.0
        for j in range(k):
            point.units[group, j] = inner(own, shares[group, j]) + TINY
            total += point.units[group, j]
        for j in range(k):
            share = shares[group, j]
            held = point.units[group, j]
            usual = weighted_inner(own, share, information[group]) / held
            point.information[group, j] = usual + LEAST_INFORMATION
            gradient[j] = held - point.weight[group, j] * total
            gradient[k + j] = weighted_inner(own, share, by_location[group, j])
            gradient[2 * k + j] = weighted_inner(own, share, by_concentration[group, j])
            mean_share = held / total
            mean_location = gradient[k + j] / held
            mean_concentration = gradient[2 * k + j] / held
            for cell in range(cells):
                scores[j, cell] = share[cell] - mean_share
            _centre(share, by_location[group, j], mean_location, scores[k + j])
            _centre(share, by_concentration[group, j], mean_concentration, scores[2 * k + j])
        for i in range(3 * k):
            for j in range(i + 1):
                point.outer_product[group, i, j] = weighted_inner(own, scores[i], scores[j])


@inlined
def _centre(share: Floats, score: Floats, mean: float, centred: Floats) -> None:
    for cell in range(len(share)):
        centred[cell] = share[cell] * (score[cell] - mean)


def propose(point: Point, curvature: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """The three kinds of parameter after one step, and the gain that it promises.

    Spread moves as log(1 / concentration + 1 / information), the log of a unit's total variance.
    On that scale a point mass is a finite step away, and every unit holds like information.
    The point's outer product is overwritten.
    """
    weight, location, concentration, units, information, gradient, matrix = point
    k = weight.shape[1]
    signal_share = reliability(point)
    most_concentration = _POINT_MASS * (1 + information)
    # A concentration that presses against its bound is held there, by an infinite ridge.
    is_held = np.where(
        gradient[:, 2 * k :] > 0,
        concentration >= most_concentration / 2,
        concentration <= LEAST_CONCENTRATION,
    )
    for_weight = damping[:, None] * units + _RIDGE_UNITS
    for_location = for_weight * (curvature * signal_share + _LEAST_ABOUT_LOCATION)
    # The log of the total variance changes by -reliability for each step in log concentration.
    for_concentration = np.where(is_held, np.inf, for_weight * _ABOUT_SPREAD * signal_share**2)

    step = gradient.copy()
    _solve(matrix, np.hstack([for_weight, for_location, for_concentration]), step)
    promise = dot(step, gradient) / 2

    step[:, 2 * k :] *= -signal_share
    np.clip(step, -_LONGEST_STEP, _LONGEST_STEP, out=step)
    growth = np.expm1(step[:, 2 * k :])
    spread = (1 + growth) / concentration + growth / information
    proposal = (
        weight * np.exp(step[:, :k]),
        location + step[:, k : 2 * k],
        1 / np.maximum(spread, 1 / most_concentration),
    )
    return np.array(proposal), promise


def reliability(point: Point) -> Floats:
    """By component: the share of its units' variance that is in their rates, and is not noise."""
    return point.information / (point.information + point.concentration)


@kernel
def _solve(matrix: Floats, ridge: Floats, vector: Floats) -> None:
    """By group: vector ← (matrix + diag(ridge))⁻¹ vector, by Gaussian elimination.

    Only the lower triangle is read, and it is overwritten. LAPACK is slower on systems this small.
    """
    groups, size = vector.shape
    for group in range(groups):
        for i in range(size):
            matrix[group, i, i] = matrix[group, i, i] * (1 + _JITTER) + ridge[group, i]
        for pivot in range(size):
            for i in range(size - 1, pivot, -1):
                factor = matrix[group, i, pivot] / matrix[group, pivot, pivot]
                for j in range(i, pivot, -1):
                    matrix[group, i, j] -= factor * matrix[group, j, pivot]
                vector[group, i] -= factor * vector[group, pivot]
        for i in range(size - 1, -1, -1):
            rest = vector[group, i]
            for j in range(i + 1, size):
                rest -= matrix[group, j, i] * vector[group, j]
            vector[group, i] = rest / matrix[group, i, i]
