"""One comparison's likelihood for its log ratio θ, and its posterior under a prior on a grid.

Given the sum n of two Poisson counts, the arm's is binomial and the unit's own level drops out:

    y | n ~ Binomial(n, p),   logit(p) = θ + offset,   offset = log(arm's size / control's size)

With D the deviance at θ, the likelihood is exp(-D / 2). Where the variance was estimated on ν
degrees of freedom it is (1 + D / ν)^(-(ν + 1) / 2), which gives Student's interval.

Integrals are by the trapezoidal rule. The prior's grid is merged with the comparison's own nodes,
since a likelihood may be far narrower than the grid's steps.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.constants import HALF_AN_EVENT
from polars_neb._core.jit import kernel

#: A comparison's own nodes, in standard errors from its estimate.
OWN_NODES = 2.2 * np.sinh(np.linspace(-2.6, 2.6, 33))
# Below this log likelihood, no prior can make a node count.
_NEGLIGIBLE = -60.0


class Shares(NamedTuple):
    """By comparison: y, n, the offset, and 1 / ν."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    events: Floats
    offset: Floats
    doubt: Floats


@kernel
def likelihood_at_nodes(
    shares: Shares, at: int, grid: Floats, nodes: Floats, cell: Ints, likelihood: Floats
) -> int:
    """Fills the merged nodes, their steps of the grid and their likelihood. Gives their number."""
    y, n, offset, doubt = shares.count[at], shares.events[at], shares.offset[at], shares.doubt[at]
    rest = max(n - y, 0.0)
    saturated = 0.0
    if y > 0:
        saturated += y * math.log(y / n)
    if rest > 0:
        saturated += rest * math.log(rest / n)
    estimate = math.log((y + HALF_AN_EVENT) / (rest + HALF_AN_EVENT)) - offset
    error = math.sqrt(1 / (y + HALF_AN_EVENT) + 1 / (rest + HALF_AN_EVENT))

    length, own = 0, 0
    for step in range(len(grid)):
        while own < len(OWN_NODES) and estimate + error * OWN_NODES[own] < grid[step]:
            if step > 0:
                nodes[length], cell[length] = estimate + error * OWN_NODES[own], step - 1
                length += 1
            own += 1
        nodes[length], cell[length] = grid[step], min(step, len(grid) - 2)
        length += 1

    highest = -np.inf
    for node in range(length):
        log_odds = nodes[node] + offset
        log_failure = -max(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))
        deviance = max(2 * (saturated - y * log_odds - n * log_failure), 0.0)
        if doubt > 0:
            likelihood[node] = -(1 + 1 / doubt) / 2 * math.log1p(doubt * deviance)
        else:
            likelihood[node] = -deviance / 2
        highest = max(highest, likelihood[node])
    for node in range(length):
        relative = likelihood[node] - highest
        likelihood[node] = math.exp(relative) if relative > _NEGLIGIBLE else 0.0
    return length


@kernel
def likelihood_by_grid_point(shares: Shares, first: int, grid: Floats, found: Floats) -> None:
    """Comparisons by grid points: ∫ likelihood × the tent that rises to 1 at that point."""
    most = len(grid) + len(OWN_NODES)
    nodes, likelihood, cell = np.empty(most), np.empty(most), np.empty(most, np.int64)
    found[:] = 0
    for row in range(len(found)):
        length = likelihood_at_nodes(shares, first + row, grid, nodes, cell, likelihood)
        for node in range(length):
            width = (nodes[min(node + 1, length - 1)] - nodes[max(node - 1, 0)]) / 2
            step = cell[node]
            along = (nodes[node] - grid[step]) / (grid[step + 1] - grid[step])
            found[row, step] += likelihood[node] * width * (1 - along)
            found[row, step + 1] += likelihood[node] * width * along


@kernel
def describe(
    shares: Shares,
    at: Ints,
    grids: Floats,
    grid_of: Ints,
    densities: Floats,
    density_of: Ints,
    tail: float,
    threshold: Floats,
    found: Floats,
) -> None:
    """By these comparisons: θ's mean, sd, two quantiles, and probability above the threshold.

    Each has a row of `grids`, and one of `densities`, which are its prior's at the grid's points.
    """
    most = grids.shape[1] + len(OWN_NODES)
    nodes, posterior, cell = np.empty(most), np.empty(most), np.empty(most, np.int64)
    below = np.empty(most)
    for row in range(len(at)):
        grid, density = grids[grid_of[at[row]]], densities[density_of[at[row]]]
        length = likelihood_at_nodes(shares, at[row], grid, nodes, cell, posterior)
        for node in range(length):
            step = cell[node]
            along = (nodes[node] - grid[step]) / (grid[step + 1] - grid[step])
            posterior[node] *= density[step] * (1 - along) + density[step + 1] * along

        below[0], first_moment, second_moment = 0.0, 0.0, 0.0
        for node in range(1, length):
            half_width = (nodes[node] - nodes[node - 1]) / 2
            left, right = posterior[node - 1] * half_width, posterior[node] * half_width
            below[node] = below[node - 1] + left + right
            first_moment += left * nodes[node - 1] + right * nodes[node]
            second_moment += left * nodes[node - 1] ** 2 + right * nodes[node] ** 2
        total = below[length - 1]
        mean = first_moment / total
        found[row, 0] = mean
        found[row, 1] = math.sqrt(max(second_moment / total - mean**2, 0.0))
        found[row, 2] = _quantile(nodes[:length], posterior, below, tail * total)
        found[row, 3] = _quantile(nodes[:length], posterior, below, (1 - tail) * total)
        found[row, 4] = 1 - _mass_below(nodes[:length], posterior, below, threshold[row]) / total


@kernel
def _quantile(nodes: Floats, density: Floats, below: Floats, mass: float) -> float:
    """The density is straight between two nodes, so the mass there is a quadratic."""
    node = 0
    while node < len(nodes) - 2 and below[node + 1] < mass:
        node += 1
    slope = (density[node + 1] - density[node]) / (nodes[node + 1] - nodes[node])
    wanted = mass - below[node]
    root = math.sqrt(max(density[node] ** 2 + 2 * slope * wanted, 0.0))
    return float(nodes[node] + 2 * wanted / (density[node] + root))


@kernel
def _mass_below(nodes: Floats, density: Floats, below: Floats, value: float) -> float:
    if math.isnan(value):
        return math.nan
    if value <= nodes[0]:
        return 0.0
    for node in range(len(nodes) - 1):
        if value < nodes[node + 1]:
            distance = value - nodes[node]
            slope = (density[node + 1] - density[node]) / (nodes[node + 1] - nodes[node])
            return float(below[node] + distance * (density[node] + slope * distance / 2))
    return float(below[len(nodes) - 1])
