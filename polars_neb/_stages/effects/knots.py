"""Where a curve's knots go: at even steps on a scale that skew and outliers do not stretch.

position = (a value's rank + the value itself, winsorised) / 2,  each from 0 to 1
"""

import math

import numpy as np

from polars_neb._core.arrays import UNDER_A_HALF, Floats, Ints
from polars_neb._core.kernels import inlined, kernel

_MOST_KNOTS = 64
#: Ranks at which each tail gets knots, so that a line in the logarithm stays straight there.
TAILS = (0.002, 0.005, 0.012)
#: So few distinct values have no tails.
FEW_VALUES = 4


@kernel
def lay_knots(values: Floats, weight: Floats, order: Ints) -> tuple[Floats, Floats]:
    """The knots and their positions. `order` sorts the values, with NaN last."""
    distinct = np.empty(len(values))
    rank = np.zeros(len(values))
    n = _rank(values, weight, order, distinct, rank)
    position = np.zeros(n)
    if n < 2:
        return distinct[:n], position

    is_knot = np.zeros(n, dtype=np.bool_)
    is_knot[0] = is_knot[n - 1] = True
    for tail in TAILS:
        is_knot[_first_from(rank, n, tail)] = is_knot[_first_from(rank, n, 1 - tail)] = True
    low = distinct[_first_from(rank, n, TAILS[0])]
    high = distinct[_first_from(rank, n, 1 - TAILS[0])]
    if n <= FEW_VALUES or low == high:
        low = distinct[0]
        high = distinct[n - 1]
    for i in range(n):
        position[i] = (rank[i] + (min(max(distinct[i], low), high) - low) / (high - low)) / 2
    first = position[0]
    last = position[n - 1]
    for i in range(n):
        position[i] = (position[i] - first) / (last - first)

    for i in range(1, n):
        if _step(position[i]) != _step(position[i - 1]):
            is_knot[i] = True
            # Both sides of a long step are kept, so that a gap or a common value has its own.
            is_knot[i - 1] |= position[i] - position[i - 1] > 1 / _MOST_KNOTS
    n_knots = 0
    for i in range(n):
        n_knots += is_knot[i]
    knots = np.empty((2, n_knots))
    at = 0
    for i in range(n):
        if is_knot[i]:
            knots[0, at] = distinct[i]
            knots[1, at] = position[i]
            at += 1
    return knots[0], knots[1]


@inlined
def _rank(values: Floats, weight: Floats, order: Ints, distinct: Floats, rank: Floats) -> int:
    """Fill in the distinct values and their midranks, from 0 to 1. Gives their number."""
    n = 0
    for row in order:
        if np.isnan(values[row]):
            break
        if n == 0 or values[row] != distinct[n - 1]:
            distinct[n] = values[row]
            n += 1
        rank[n - 1] += weight[row]
    total = 0.0
    for i in range(n):
        total += rank[i]
        rank[i] = total - rank[i] / 2
    for i in range(n):
        rank[i] /= total
    return n


@inlined
def _first_from(rank: Floats, n: int, least: float) -> int:
    """The first value of at least this rank, or else the last."""
    i = 0
    while i < n - 1 and rank[i] < least:
        i += 1
    return i


@inlined
def _step(position: float) -> int:
    return math.floor(position * (_MOST_KNOTS - 1) + UNDER_A_HALF)
