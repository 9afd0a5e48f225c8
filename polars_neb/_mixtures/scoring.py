"""One step of Levenberg-Marquardt for a mixture, with the outer product of scores as curvature:

    step = (Σ over cells of units × score scoreᵀ + ridge)⁻¹ gradient

A mixture of k components has 3k parameters: the logs of the weights, the locations, and the logs of
the concentrations.

Shapes: a figure of a component is groups by components, and of a cell, groups by cells.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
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


@kernel
def sum_scores(
    shares: Floats,
    by_location: Floats,
    by_concentration: Floats,
    unseen: Floats,
    units: Floats,
    information: Floats,
    point: Point,
    scores: Floats,
) -> None:
    """Fill in what the cells say at a point. Each component's scores are centred on its own mean.

    The first three arrays are groups by components by cells. `unseen` is 3 by those: what units
    that are not in the table add to each kind of score. It has no cells if every unit is there.
    `scores` is room for one group's, as parameters by cells.
    """
    groups, k, cells = shares.shape
    for group in range(groups):
        own = units[group]
        gradient = point.gradient[group]
        total = 0.0
        for j in range(k):
            point.units[group, j] = inner(own, shares[group, j]) + TINY
            total += point.units[group, j]
        for j in range(k):
            share = shares[group, j]
            held = point.units[group, j]
            usual = weighted_inner(own, share, information[group]) / held
            point.information[group, j] = max(usual, LEAST_INFORMATION)
            gradient[j] = held - point.weight[group, j] * total
            gradient[k + j] = weighted_inner(own, share, by_location[group, j])
            gradient[2 * k + j] = weighted_inner(own, share, by_concentration[group, j])
            mean_share = held / total
            for cell in range(cells):
                scores[j, cell] = share[cell] - mean_share
            _centre(share, by_location[group, j], gradient[k + j] / held, scores[k + j])
            _centre(
                share, by_concentration[group, j], gradient[2 * k + j] / held, scores[2 * k + j]
            )
        for i in range(3 * k if unseen.shape[3] else 0):
            gradient[i] += inner(own, unseen[i // k, group, i % k])
            for cell in range(cells):
                scores[i, cell] += unseen[i // k, group, i % k, cell]
        for i in range(3 * k):
            for j in range(i + 1):
                point.outer_product[group, i, j] = weighted_inner(own, scores[i], scores[j])


@inlined
def _centre(share: Floats, score: Floats, mean: float, centred: Floats) -> None:
    for cell in range(len(share)):
        centred[cell] = share[cell] * (score[cell] - mean)


def propose(
    point: Point, curvature: Floats, groups: Ints, damping: Floats
) -> tuple[Floats, Floats]:
    """For some groups: the three kinds of parameter after one step, and the gain it promises.

    Spread moves as log(1 / concentration + 1 / information), the log of a unit's total variance.
    On that scale a point mass is a finite step away, and every unit holds like information.
    """
    k = point.weight.shape[1]
    proposal = np.empty((3, len(groups), k))
    promise = np.empty(len(groups))
    room = np.empty((3 * k, 3 * k)), np.empty((3, 3 * k))
    _propose(point, curvature, groups, damping, proposal, promise, *room)
    return proposal, promise


@kernel
def _propose(
    point: Point,
    curvature: Floats,
    groups: Ints,
    damping: Floats,
    proposal: Floats,
    promise: Floats,
    matrix: Floats,
    vectors: Floats,
) -> None:
    k = point.weight.shape[1]
    step = vectors[0]
    ridge = vectors[1]
    # Of each parameter, by the one that the step is taken in.
    derivative = vectors[2]
    for row in range(len(groups)):
        group = groups[row]
        for j in range(k):
            concentration = point.concentration[group, j]
            information = point.information[group, j]
            reliability = information / (information + concentration)
            # A concentration that presses against its bound is held there.
            slope = point.gradient[group, 2 * k + j]
            held = slope > 0 and concentration >= _POINT_MASS * (1 + information) / 2
            held = held or (slope < 0 and concentration <= LEAST_CONCENTRATION)
            derivative[j] = derivative[k + j] = 1
            derivative[2 * k + j] = 0 if held else -1 / reliability
            ridge[j] = damping[row] * point.units[group, j] + _RIDGE_UNITS
            ridge[k + j] = ridge[j] * (curvature[row, j] * reliability + _LEAST_ABOUT_LOCATION)
            ridge[2 * k + j] = ridge[j] * _ABOUT_SPREAD
        for i in range(3 * k):
            step[i] = derivative[i] * point.gradient[group, i]
            for j in range(i + 1):
                matrix[i, j] = derivative[i] * derivative[j] * point.outer_product[group, i, j]
            matrix[i, i] += ridge[i] + _JITTER * matrix[i, i]
        promise[row] = _solve(matrix, step) / 2

        for i in range(3 * k):
            step[i] = min(max(step[i], -_LONGEST_STEP), _LONGEST_STEP)
        for j in range(k):
            information = point.information[group, j]
            growth = math.expm1(step[2 * k + j])
            spread = (1 + growth) / point.concentration[group, j] + growth / information
            proposal[0, row, j] = point.weight[group, j] * math.exp(step[j])
            proposal[1, row, j] = point.location[group, j] + step[k + j]
            proposal[2, row, j] = 1 / max(spread, 1 / (_POINT_MASS * (1 + information)))


@inlined
def _solve(matrix: Floats, vector: Floats) -> float:
    """vector ← matrix⁻¹ vector, by Cholesky's factor. Gives vectorᵀ matrix⁻¹ vector.

    The factor overwrites the lower triangle, with the reciprocals on its diagonal.
    """
    size = len(vector)
    quadratic = 0.0
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for m in range(j):
                rest -= matrix[i, m] * matrix[j, m]
            matrix[i, j] = rest * matrix[j, j] if j < i else 1 / np.sqrt(rest)
        for j in range(i):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] *= matrix[i, i]
        quadratic += vector[i] ** 2
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[j, i] * vector[j]
        vector[i] *= matrix[i, i]
    return quadratic
