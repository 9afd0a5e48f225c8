"""The paper's estimator (Definitions 1A and 1B), on distinct counts, with λ by its ARE.

Each group has a quadratic program for each λ. Groups with equally many distinct counts are set up
together, as a stack, since a small program takes longer to set up than to solve.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import LEAST_LOG, TINY, Floats, Ints, Mask, dot, spans
from polars_neb._core.constants import MATRIX_ROWS_AT_A_TIME
from polars_neb._core.jit import kernel
from polars_neb._families.base import NaturalRule
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.interpolation import natural_splines, through
from polars_neb._methods.natural import KERNEL_REACH, Group, from_rules, risk_estimate
from polars_neb._methods.qp import SOLVED, shortest_steps

# --------------------------------------------------------------------------------------------------
# The paper's quadratic programs, for a stack of groups and every λ.
#
# With c a group's histogram and K the Gaussian kernel, the objective is n² times the paper's:
#
#     rᵀ K r + RIDGE Σ c h²
#
#     squared loss:  y + h = (y + 1) u / ratio,  r(y) = c(y) (y + h(y)) - (y + 1) c(y + 1)
#     scaled loss:   h = 1 - ratio × u,          r(y) = c(y - 1) - c(y) (1 - h(y))
#
# The unknown u is δ under squared loss and 1 / δ under scaled loss. Both h and r are affine in it,
# and every constraint is a bound on u or on its steps. Tied counts share one unknown.
#
# Shapes: the first axis is groups, and the second is λ where that matters.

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
_CONSTRAINT_REACH = 1.5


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
        broken = np.nonzero(~(slack >= 0).all(axis=2))
        steps[broken], statuses[broken] = shortest_steps(
            constraints[broken], slack[broken], broken[0], _CONSTRAINT_REACH
        )
        u = self._at_every_knot(np.clip(unconstrained + dot(whiten, steps[:, :, None]), low, high))
        return 1 / u if self._spec.scaled else u, statuses

    def quadratics(self, bandwidths: Floats) -> tuple[Floats, Floats]:
        """H and q such that the objective is uᵀ H u + 2 qᵀ u plus a constant."""
        groups, n_knots = self.knots.shape
        hessian = np.zeros((groups, len(bandwidths), len(self._kept), len(self._kept)))
        linear = np.zeros((*hessian.shape[:3], 1))
        reach = KERNEL_REACH * bandwidths.max() + 1
        for rows in spans(n_knots, MATRIX_ROWS_AT_A_TIME):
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
        blocks = map(self._basis, spans(self.knots.shape[1], MATRIX_ROWS_AT_A_TIME))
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
    roots = np.linalg.cholesky(scaled).reshape(-1, *scaled.shape[-2:])
    inverses = _triangular_inverses(roots).reshape(scaled.shape)
    return np.asarray(scale[..., None] * inverses.swapaxes(-1, -2))


@kernel
def _triangular_inverses(lower: Floats) -> Floats:
    """By forward substitution. NumPy's general inverse takes five times as long."""
    inverses = np.zeros(lower.shape)
    for matrix in range(len(lower)):
        inverse = inverses[matrix]
        for i in range(len(inverse)):
            inverse[i, i] = 1
            for k in range(i):
                factor = lower[matrix, i, k]
                for j in range(k + 1):
                    inverse[i, j] -= factor * inverse[k, j]
            for j in range(i + 1):
                inverse[i, j] /= lower[matrix, i, i]
    return inverses


# --------------------------------------------------------------------------------------------------
# The paper's estimator (Definitions 1A and 1B), on distinct counts, with λ by its ARE.

BANDWIDTHS = tuple(np.linspace(10, 100, 10).tolist())
# Entries in a stack's kernel matrices, for each λ.
_STACK_ENTRIES = 50_000


def fit(given: BatchToFit) -> BatchEstimates:
    spec = given.spec
    bandwidths = np.array(spec.bandwidth or BANDWIDTHS)
    rules: dict[int, tuple[NaturalRule, float]] = {}
    failures = {}
    for rows, stack in _stacks(given):
        programs = Programs(spec, stack)
        values, statuses = programs.solve(bandwidths, np.outer(given.scale[rows], spec.bounds))
        risks = _risks(given, stack, programs.knots, values)
        # The least risk among the programs that were solved.
        choices = np.lexsort([risks, statuses != SOLVED])[:, 0]
        for place, (row, best) in enumerate(zip(rows.tolist(), choices.tolist(), strict=True)):
            rules[row] = through(programs.knots[place], values[place, best]), bandwidths[best]
            if statuses[place, best] != SOLVED:
                failures[row] = statuses[place, best]

    result = from_rules(given, (rules[row] for row in range(len(given.batch))))
    result.failures = failures
    # Removes what interpolation and the solver's tolerance leave.
    result.estimate = np.minimum(result.estimate, given.family.ceiling)
    if spec.monotone:
        result.estimate = np.maximum.accumulate(result.estimate, axis=1)
    return result


def _stacks(given: BatchToFit) -> Iterator[tuple[Ints, Group]]:
    """Rows of the batch whose programs have one shape, and their histograms without padding."""
    batch = given.batch
    is_cell = batch.units > 0
    is_unknown = is_cell & has_unknown(given.spec, batch.count, batch.size)
    shapes = np.column_stack([is_cell.sum(axis=1), is_unknown.sum(axis=1)])
    for cells, unknowns in np.unique(shapes, axis=0).tolist():
        same = np.flatnonzero((shapes == (cells, unknowns)).all(axis=1))
        for span in spans(len(same), max(_STACK_ENTRIES // cells**2, 1)):
            rows = same[span]
            columns = (batch.count, batch.size, batch.units)
            yield rows, Group(*(each[rows, :cells] for each in columns))


def _risks(given: BatchToFit, stack: Group, knots: Floats, values: Floats) -> Floats:
    """The ARE, as groups by λ. It reads each rule at unobserved counts from a cubic spline."""
    for_every_rule = Group(stack.count[:, None], stack.size[:, None], stack.units[:, None])
    rules = natural_splines(knots, values)
    risks = risk_estimate(given.family, for_every_rule, rules, given.spec.scaled)
    return np.where(np.isnan(risks), np.inf, risks)
