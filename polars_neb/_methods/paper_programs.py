"""The paper's quadratic programs, for a stack of groups and every λ.

With c a group's histogram and K the Gaussian kernel, the objective is n² times the paper's:

    rᵀ K r + RIDGE Σ c h²

    squared loss:  y + h = (y + 1) u / ratio,  r(y) = c(y) (y + h(y)) - (y + 1) c(y + 1)
    scaled loss:   h = 1 - ratio × u,          r(y) = c(y - 1) - c(y) (1 - h(y))

The unknown u is δ under squared loss and 1 / δ under scaled loss. Both h and r are affine in it,
and every constraint is a bound on u or on its steps. Tied counts share one unknown.

Shapes: the first axis is groups, and the second is λ where that matters.
"""

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import LEAST_LOG, TINY, Floats, Mask, dot, spans
from polars_neb._methods.interface import RuleSpec
from polars_neb._methods.natural import KERNEL_REACH, Group
from polars_neb._methods.solver import SolverError, shortest_step

SOLVED = "Solved"
#: Added to the diagonal of the n by n kernel matrix, which is close to singular.
RIDGE = 1e-3
# With more distinct counts than this, the rule is linear between this many of them.
_MOST_UNKNOWNS = 200
# Rows of the kernel matrix at a time, which keeps memory linear in the distinct counts.
_KNOTS_AT_A_TIME = 256
# The least ratio of neighbouring frequencies: the paper's strict positivity, made closed.
_LEAST_RATIO = 1e-3
# It matters only from about 10^10 units, where RIDGE is below rounding.
_JITTER = 1e-13
# The bounds are at least this far apart, in proportion.
_LEAST_ROOM = 1e-6
# In worst violations. Further constraints seldom bind, and the program is half as large without.
_CONSTRAINT_REACH = 1.0


def has_unknown(spec: RuleSpec, count: Floats, size: Floats) -> Mask:
    """No data identify the scaled-loss rule at the lowest count, or the other at the highest."""
    return count > spec.family.lowest if spec.scaled else count < spec.family.top(size)


class Programs:
    def __init__(self, spec: RuleSpec, stack: Group) -> None:
        """The groups have their unknowns at the same places among their cells."""
        family = spec.family
        self._spec = spec
        self._stack = stack
        is_free = has_unknown(spec, stack.count[0], stack.size[0])
        self._count = stack.count[:, is_free]
        #: The counts at which the result is θ's squared-loss rule.
        self.knots = self._count - spec.scaled
        ratio = family.ratio(self.knots, stack.size[:, is_free])
        # `_flat` is u for a flat histogram. A cell adds `_r_offset` to r at its count + `_step`.
        if spec.scaled:
            self._flat = 1 / ratio
            self._h_slope = -ratio
            self._h_offset = np.ones_like(ratio)
            self._step = 1
            self._r_offset = stack.units * (stack.count < family.top(stack.size))
        else:
            self._flat = ratio
            self._h_slope = (self._count + 1) / ratio
            self._h_offset = -self._count
            self._step = -1
            self._r_offset = -stack.count * stack.units * (stack.count > family.lowest)
        self._r_slope = stack.units[:, is_free] * self._h_slope
        n_knots = self.knots.shape[1]
        #: The knots that have an unknown of their own.
        self._kept = np.linspace(0, n_knots - 1, min(n_knots, _MOST_UNKNOWNS)).round().astype(int)

    def solve(self, bandwidths: Floats, bounds: Floats) -> tuple[Floats, NDArray[np.object_]]:
        """θ's squared-loss rule at the knots, and each program's status.

        `bounds` is groups by the user's two, in each group's own units.
        """
        hessian, linear = self.quadratics(bandwidths)
        whiten = _inverse_root(hessian)
        unconstrained = -dot(whiten, linear[:, :, None] @ whiten)
        low, high = self._limits(bounds)
        constraints, slack = self._constraints(whiten, unconstrained, low, high)

        steps = np.zeros_like(unconstrained)
        statuses = np.full(steps.shape[:2], SOLVED, dtype=object)
        for program in map(tuple, np.argwhere(~(slack >= 0).all(axis=2)).tolist()):
            try:
                steps[program] = shortest_step(
                    constraints[program], slack[program], _CONSTRAINT_REACH
                )
            except SolverError as error:
                statuses[program] = str(error)
        u = self._at_every_knot(np.clip(unconstrained + dot(whiten, steps[:, :, None]), low, high))
        return 1 / u if self._spec.scaled else u, statuses

    def quadratics(self, bandwidths: Floats) -> tuple[Floats, Floats]:
        """H and q such that the objective is uᵀ H u + 2 qᵀ u plus a constant."""
        groups, n_knots = self.knots.shape
        hessian = np.zeros((groups, len(bandwidths), len(self._kept), len(self._kept)))
        linear = np.zeros((*hessian.shape[:3], 1))
        reach = KERNEL_REACH * bandwidths.max() + 1
        for rows in spans(n_knots, _KNOTS_AT_A_TIME):
            count = self._count[:, rows, None]
            own, basis = self._basis(rows)
            design = basis.swapaxes(2, 3) * self._r_slope[:, None, None, rows]

            knots = _within(self._count, count, reach)
            others, their_basis = self._basis(knots)
            between_knots = _gaussian(count - self._count[:, None, knots], bandwidths)
            between_knots *= self._r_slope[:, None, None, knots]
            hessian[:, :, own, others] += design @ between_knots @ their_basis

            cells = _within(self._stack.count, count, reach)
            distance = count - self._stack.count[:, None, cells] - self._step
            offsets = _gaussian(distance, bandwidths) @ self._r_offset[:, None, cells, None]
            linear[:, :, own] += design @ offsets

            hessian[:, :, own, own] += RIDGE * design * self._h_slope[:, None, None, rows] @ basis
            linear[:, :, own] += RIDGE * design @ self._h_offset[:, None, rows, None]
        return hessian, linear[..., 0]

    def _basis(self, knots: slice) -> tuple[slice, Floats]:
        """The unknowns that u at these knots is interpolated from, and their shares in it.

        The shares are groups by 1 by knots by unknowns. They are exact for a flat histogram.
        """
        kept = self._kept
        if len(kept) == self.knots.shape[1]:
            return knots, np.eye(knots.stop - knots.start)[None, None]
        index = np.arange(knots.start, knots.stop)
        left = kept[1:-1].searchsorted(index, side="right")
        before = self.knots[:, kept[left]]
        along = (self.knots[:, knots] - before) / (self.knots[:, kept[left + 1]] - before)
        hats = np.zeros((*along.shape, left[-1] + 2 - left[0]))
        hats[:, index - knots.start, left - left[0]] = 1 - along
        hats[:, index - knots.start, left - left[0] + 1] = along
        unknowns = slice(left[0], left[-1] + 2)
        shares = hats * self._flat[:, knots, None] / self._flat[:, None, kept[unknowns]]
        return unknowns, shares[:, None]

    def _at_every_knot(self, u: Floats) -> Floats:
        blocks = map(self._basis, spans(self.knots.shape[1], _KNOTS_AT_A_TIME))
        return np.concatenate(
            [u[:, :, own] @ basis[:, 0].swapaxes(1, 2) for own, basis in blocks], 2
        )

    def _limits(self, bounds: Floats) -> tuple[Floats, Floats]:
        """Bounds on u, as groups by 1 by 1: from positivity, the family's range and the user's."""
        family = self._spec.family
        size = self._stack.size[:, :1]
        limit = np.vectorize(family.natural_limit)(self._stack.count[:, -1:], size)
        ends = np.clip(bounds, 0, min(family.ceiling, 1 / TINY))
        low, high = np.minimum(family.to_natural(ends, size), limit).T
        if self._spec.scaled:
            low, high = 1 / np.maximum([high, low], TINY)
        low = np.maximum(low, _LEAST_RATIO * self._flat.min(axis=1))
        high = np.maximum(high, low * (1 + _LEAST_ROOM))
        return low[:, None, None], high[:, None, None]

    def _constraints(
        self, whiten: Floats, u: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Floats]:
        """A and b such that u + whiten @ z is allowed if A z ≤ b."""
        if self._spec.monotone:  # then only the ends can reach the limits
            order = slice(None, None, -1 if self._spec.scaled else 1)
            rising = u[:, :, order]
            moves = whiten[:, :, order]
            constraints = [-moves[:, :, :1], moves[:, :, -1:], -np.diff(moves, axis=2)]
            slack = [rising[:, :, :1] - low, high - rising[:, :, -1:], np.diff(rising)]
        else:
            constraints = [-whiten, whiten]
            slack = [u - low, high - u]
        return np.concatenate(constraints, axis=2), np.concatenate(slack, axis=2)


def _gaussian(distance: Floats, bandwidths: Floats) -> Floats:
    """exp(-d² / 2λ²), with an axis for λ after that for groups."""
    exponent = distance[:, None] ** 2 * (-0.5 / bandwidths[:, None, None] ** 2)
    return np.asarray(np.exp(np.maximum(exponent, LEAST_LOG, out=exponent), out=exponent))


def _within(sources: Floats, targets: Floats, reach: float) -> slice:
    """The columns of sorted sources that are within reach of some group's targets."""
    first = (sources < targets[:, 0] - reach).sum(axis=1).min()
    stop = (sources <= targets[:, -1] + reach).sum(axis=1).max()
    return slice(first, stop)


def _inverse_root(hessian: Floats) -> Floats:
    """W such that Wᵀ H W = I. It is triangular, which halves the solver's work."""
    scale = 1 / np.sqrt(np.einsum("...ii->...i", hessian))
    scaled = hessian * scale[..., None] * scale[..., None, :] + _JITTER * np.eye(scale.shape[-1])
    root = np.linalg.cholesky(scaled).swapaxes(-1, -2)
    return np.asarray(scale[..., None] * np.linalg.inv(root))
