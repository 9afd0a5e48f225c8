"""The paper's estimator (Definitions 1A and 1B), on distinct counts, with λ by its ARE."""

import numpy as np

from polars_neb._core.arrays import LEAST_LOG, TINY, Floats, dot
from polars_neb._families.interface import NaturalRule
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.natural import (
    Group,
    bracket,
    fit_each,
    kernel_blocks,
    risk_estimate,
    through,
)
from polars_neb._methods.solver import SolverError, shortest_step

BANDWIDTHS = tuple(np.linspace(10, 100, 10).tolist())
#: Added to the diagonal of the n by n kernel matrix, which is close to singular.
RIDGE = 1e-3
# With more distinct counts than this, the rule is linear between this many of them.
_MOST_UNKNOWNS = 200
# The least ratio of neighbouring frequencies: the paper's strict positivity, made closed.
_LEAST_RATIO = 1e-3
# It matters only from about 10^10 units, where RIDGE is below rounding.
_JITTER = 1e-13
# The bounds are at least this far apart, in proportion.
_LEAST_ROOM = 1e-6
# In worst violations. Further constraints seldom bind, and the program is half as large without.
_REACH = 1.0


def fit(given: BatchToFit) -> BatchEstimates:
    result = fit_each(given, _fit_group)
    # Removes what interpolation and the solver's tolerance leave.
    result.estimate = np.minimum(result.estimate, given.family.ceiling)
    if given.spec.monotone:
        result.estimate = np.maximum.accumulate(result.estimate, axis=1)
    return result


def _fit_group(spec: RuleSpec, group: Group) -> tuple[NaturalRule, float]:
    program = Program(spec, group)
    bandwidths, rules = program.solve(np.array(spec.bandwidth or BANDWIDTHS))
    smooth = through(program.knots, rules, cubic=True)
    risks = risk_estimate(spec.family, group, smooth, spec.scaled)
    best = int(np.argmin(np.where(np.isnan(risks), np.inf, risks)))
    return through(program.knots, rules[best], cubic=False), float(bandwidths[best])


class Program:
    """One group's program. Its objective is rᵀ K r + RIDGE Σ c h², n² times the paper's.

    The unknown u is δ under squared loss and 1 / δ under scaled loss. Both h and r are affine in
    it, and every constraint is a bound on u or on its steps. Tied counts share one unknown.
    """

    def __init__(self, spec: RuleSpec, group: Group) -> None:
        family, scaled = spec.family, spec.scaled
        self.spec, self.group = spec, group
        count, size, units = group.count, group.size, group.units
        # Whole numbers, because 2^53 + 1 is no float.
        whole = count.astype(np.int64)
        free = count > family.lowest if scaled else count < family.top(size)
        self.knots = count[free] - scaled
        ratio = family.ratio(self.knots, size[free])
        if scaled:  # h = 1 - w and w = ratio * u; r(y) = c(y - 1) - c(y) w(y)
            self.even = 1 / ratio
            self.h_slope = -ratio
            self.h_offset = np.ones_like(ratio)
            neighbour = whole + 1
            known = units * (count < family.top(size))
        else:  # y + h = (y + 1) u / ratio; r(y) = c(y) (y + h(y)) - (y + 1) c(y + 1)
            self.even = ratio
            self.h_slope = (count[free] + 1) / ratio
            self.h_offset = -count[free]
            neighbour = whole - 1
            known = -count * units * (count > family.lowest)
        points, place = np.unique(np.concatenate([whole, neighbour]), return_inverse=True)
        self.points = (points - points[0]).astype(np.float64)
        self.units = units[free]
        self.r_offset = np.bincount(place[len(count) :], known, len(points)).astype(np.float64)
        #: The point at which each knot's unknown enters r.
        self.entry = place[: len(count)][free]
        self.kept = np.arange(len(ratio))
        if len(ratio) > _MOST_UNKNOWNS:
            self.kept = np.linspace(0, len(ratio) - 1, _MOST_UNKNOWNS).round().astype(np.intp)

    def _basis(self, knots: slice) -> tuple[slice, Floats]:
        """The unknowns that u at these knots is interpolated from, and knots by their shares.

        It is exact for u proportional to `even`.
        """
        if len(self.kept) == len(self.knots):
            return knots, np.eye(knots.stop - knots.start)
        left, along = bracket(self.knots[self.kept], self.knots[knots])
        unknowns = slice(left[0], left[-1] + 2)
        rows = np.arange(len(left))
        hats = np.zeros((len(left), left[-1] + 2 - left[0]))
        hats[rows, left - left[0]] = 1 - along
        hats[rows, left - left[0] + 1] = along
        return unknowns, hats * self.even[knots, None] / self.even[self.kept[unknowns]]

    def quadratics(self, bandwidths: Floats) -> tuple[Floats, Floats]:
        """For each λ, H and q such that the objective is uᵀ H u + 2 qᵀ u plus a constant."""
        hessian = np.zeros((len(bandwidths), len(self.kept), len(self.kept)))
        linear = np.zeros(hessian.shape[:2])
        r_slope = self.units * self.h_slope
        widest = float(bandwidths.max())
        for rows, points, distance in kernel_blocks(self.points[self.entry], self.points, widest):
            exponent = (distance * (widest / bandwidths[:, None, None])) ** 2 / 2
            own, basis = self._basis(rows)
            design = basis.T * r_slope[rows]
            left = design @ np.exp(np.maximum(-exponent, LEAST_LOG))
            linear[:, own] += left @ self.r_offset[points] + RIDGE * design @ self.h_offset[rows]
            hessian[:, own, own] += RIDGE * (design * self.h_slope[rows]) @ basis
            near = slice(*np.searchsorted(self.entry, [points.start, points.stop]))
            others, basis = self._basis(near)
            between = left[:, :, self.entry[near] - points.start] * r_slope[near]
            hessian[:, own, others] += between @ basis
        return hessian, linear

    def solve(self, bandwidths: Floats) -> tuple[Floats, Floats]:
        """The λ whose programs were solved, and θ's squared-loss rule at the knots for each."""
        hessian, linear = self.quadratics(bandwidths)
        scale = 1 / np.sqrt(np.einsum("bii->bi", hessian))
        scaled = hessian * scale[:, :, None] * scale[:, None] + _JITTER * np.eye(len(self.kept))
        # Triangular, which halves the constraints' entries and the solver's time.
        root = np.linalg.cholesky(scaled).swapaxes(1, 2)
        whiten = scale[:, :, None] * np.linalg.inv(root)
        u = -dot(whiten, linear[:, None] @ whiten)

        low, high = self._limits()
        if self.spec.monotone:  # then only the ends can reach the limits
            order = slice(None, None, -1 if self.spec.scaled else 1)
            rising = u[:, order]
            moves = whiten[:, order]
            constraints = [-moves[:, :1], moves[:, -1:], moves[:, :-1] - moves[:, 1:]]
            slack = [rising[:, :1] - low, high - rising[:, -1:], rising[:, 1:] - rising[:, :-1]]
        else:
            constraints = [-whiten, whiten]
            slack = [u - low, high - u]
        constraint_matrices = np.concatenate(constraints, axis=1)
        slacks = np.concatenate(slack, axis=1)
        solved = np.ones(len(bandwidths), dtype=bool)
        failure = SolverError()
        for index in np.flatnonzero(~(slacks >= 0).all(axis=1)):
            try:
                step = shortest_step(constraint_matrices[index], slacks[index], _REACH)
                u[index] += whiten[index] @ step
            except SolverError as error:
                solved[index], failure = False, error
        if not solved.any():
            raise failure
        u = np.clip(u[solved], low, high)
        if len(self.kept) < len(self.knots):
            relative = through(self.knots[self.kept], u / self.even[self.kept], cubic=False)
            u = self.even * relative(self.knots)
        return bandwidths[solved], 1 / u if self.spec.scaled else u

    def _limits(self) -> tuple[float, float]:
        """Bounds on u, from positivity, the family's range and the user's bounds."""
        family = self.spec.family
        size = self.group.size[:1]
        limit = family.natural_limit(self.group.count[-1], size[0])
        ends = np.clip(self.group.bounds, 0, min(family.ceiling, 1 / TINY))
        low, high = np.minimum(family.to_natural(ends, size), limit)
        if self.spec.scaled:
            low, high = 1 / max(high, TINY), 1 / max(low, TINY)
        low = max(low, _LEAST_RATIO * self.even.min())
        return float(low), float(max(high, low * (1 + _LEAST_ROOM)))
