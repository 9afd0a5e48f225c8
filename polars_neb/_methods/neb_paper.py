"""The paper's estimator (Definitions 1A and 1B), on distinct counts, with λ by its ARE."""

import numpy as np
from scipy import interpolate, linalg, sparse

from polars_neb._arrays import Floats
from polars_neb._families.interface import NaturalRule
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.natural import Group, fit_each, kernel_blocks, risk_estimate, through
from polars_neb._methods.solver import shortest_step

BANDWIDTHS = tuple(np.linspace(10, 100, 10).tolist())
#: Added to the diagonal of the n by n kernel matrix, which is close to singular.
RIDGE = 1e-3
# With more distinct counts than this, the rule is linear between this many of them.
_MOST_UNKNOWNS = 200
# The least ratio of neighbouring frequencies: the paper's strict positivity, made closed.
_LEAST_RATIO = 1e-3


def fit(given: BatchToFit) -> BatchEstimates:
    result = fit_each(given, _fit_group)
    # Removes what interpolation and the solver's tolerance leave.
    result.estimate = np.minimum(result.estimate, given.family.ceiling)
    if given.spec.monotone:
        result.estimate = np.maximum.accumulate(result.estimate, axis=1)
    return result


def _fit_group(spec: RuleSpec, group: Group) -> tuple[NaturalRule, float]:
    program = Program(spec, group)
    bandwidths = spec.bandwidth or BANDWIDTHS
    rules = [program.solve(bandwidth) for bandwidth in bandwidths]
    risks = [
        risk_estimate(spec.family, group, through(program.knots, values, cubic=True), spec.scaled)
        for values in rules
    ]
    best = int(np.argmin(risks))
    return through(program.knots, rules[best], cubic=False), bandwidths[best]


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
            self.even, self.h_slope, self.h_offset = 1 / ratio, -ratio, np.ones_like(ratio)
            neighbour, known = whole + 1, units * (count < family.top(size))
        else:  # y + h = (y + 1) u / ratio; r(y) = c(y) (y + h(y)) - (y + 1) c(y + 1)
            self.even, self.h_slope, self.h_offset = ratio, (count[free] + 1) / ratio, -count[free]
            neighbour, known = whole - 1, -count * units * (count > family.lowest)
        points, place = np.unique(np.concatenate([whole, neighbour]), return_inverse=True)
        self.points = (points - points[0]).astype(np.float64)
        self.units = units[free]
        self.r_offset = np.bincount(place[len(count) :], known, len(points)).astype(np.float64)
        self.r_slope = sparse.csr_array(
            (self.units * self.h_slope, (place[: len(count)][free], np.arange(len(ratio)))),
            shape=(len(points), len(ratio)),
        )
        self.kept = np.unique(
            np.linspace(0, len(ratio) - 1, _MOST_UNKNOWNS).round().astype(np.intp)
        )
        self.basis = self._hats()

    def _hats(self) -> "sparse.csr_array[np.float64]":
        """Interpolates u from the kept knots to all, exactly so for u proportional to `even`."""
        if len(self.kept) == len(self.knots):
            return sparse.csr_array(sparse.identity(len(self.knots)))
        at = self.knots[self.kept]
        hats = interpolate.BSpline.design_matrix(self.knots, np.pad(at, 1, mode="edge"), 1)
        stretch, undo = sparse.diags_array(self.even), sparse.diags_array(1 / self.even[self.kept])
        return sparse.csr_array(stretch @ hats @ undo)

    def quadratic(self, bandwidth: float) -> tuple[Floats, Floats]:
        """H and q such that the objective is uᵀ H u + 2 qᵀ u plus a constant."""
        design = sparse.csr_array(self.r_slope @ self.basis)
        penalised = sparse.csr_array(self.basis.multiply(self.h_slope[:, None]))
        weighted = sparse.csr_array(penalised.multiply(RIDGE * self.units[:, None]))
        hessian, linear = (weighted.T @ penalised).toarray(), weighted.T @ self.h_offset
        for rows, columns, distance in kernel_blocks(self.points, self.points, bandwidth):
            left = design[rows].T @ np.exp(-(distance**2) / 2)
            hessian += left @ design[columns]
            linear += left @ self.r_offset[columns]
        return hessian, linear

    def solve(self, bandwidth: float) -> Floats:
        """θ's squared-loss rule at the knots."""
        hessian, linear = self.quadratic(bandwidth)
        scale = 1 / np.sqrt(np.diag(hessian))
        # The second ridge matters only from about 10^10 units, where RIDGE is below rounding.
        root = linalg.cholesky(hessian * scale * scale[:, None] + 1e-13 * np.eye(len(scale)))
        whiten = scale[:, None] * linalg.solve_triangular(root, np.eye(len(scale)))
        free = -whiten @ (whiten.T @ linear)

        low, high = self._limits()
        constraints, slack = [-whiten, whiten], [free - low, high - free]
        if self.spec.monotone:
            sign = -1 if self.spec.scaled else 1
            constraints.append(-sign * np.diff(whiten, axis=0))
            slack.append(sign * np.diff(free))
        step = shortest_step(np.vstack(constraints), np.hstack(slack))
        u: Floats = self.basis @ np.clip(free + whiten @ step, low, high)
        return 1 / u if self.spec.scaled else u

    def _limits(self) -> tuple[float, float]:
        """Bounds on u, from positivity, the family's range and the user's bounds."""
        family, size = self.spec.family, self.group.size[:1]
        limit = family.natural_limit(self.group.count[-1], size[0])
        ends = np.clip(self.group.bounds, 0, min(family.ceiling, 1e300))
        low, high = np.minimum(family.to_natural(ends, size), limit)
        if self.spec.scaled:
            low, high = 1 / max(high, 1e-300), 1 / max(low, 1e-300)
        low = max(low, _LEAST_RATIO * self.even.min())
        return float(low), float(max(high, low * (1 + 1e-6)))
