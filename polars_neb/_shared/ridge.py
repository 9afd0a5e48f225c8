"""An additive fit by penalised scoring, with each term's penalty estimated as it goes.

Rows enter only through tables of slots, so a step costs a few passes for each pair of terms.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from polars_neb._arrays import Floats, Ints, dot, offsets_of
from polars_neb._shared.axes import Axis, Values

# A factor with more slots than this stays out of the dense system.
_WIDE = 100
_LONGEST_STEP = 1.5
# Degrees of freedom that a term must earn, which lets a useless one fade to nothing.
_TOLL = 0.02


class _Term(NamedTuple):
    axis: int
    basis: Floats
    columns: slice


class Ridge:
    """The widest factor is eliminated exactly; any other wide one is updated in turn."""

    def __init__(self, axes: list[Axis], values: list[Values], units: Floats, start: float) -> None:
        self.axes, self.values = axes, values
        # The intercept is a last axis with one slot.
        self.slot = [axis.slot(column) for axis, column in zip(axes, values, strict=True)]
        self.slot.append(np.zeros(len(units), dtype=np.intp))
        self.tables = [*(np.zeros(axis.slots) for axis in axes), np.array([start])]
        wide = [i for i, axis in enumerate(axes) if axis.slots > _WIDE and not axis.is_curve]
        self.wide = sorted(wide, key=lambda i: -axes[i].slots)
        bases = {i: axis.basis(self._sum(i, units)) for i, axis in enumerate(axes) if i not in wide}
        bases[len(axes)] = np.ones((1, 1))
        edges = offsets_of(np.array([basis.shape[1] for basis in bases.values()])).tolist()
        self.terms = [
            _Term(i, basis, slice(*edges[n : n + 2])) for n, (i, basis) in enumerate(bases.items())
        ]
        # A curve's null level has a penalty of its own, after those of the axes and the intercept.
        self.owner = np.repeat(list(bases), np.diff(edges))
        for term in self.terms[:-1]:
            self.owner[term.columns.stop - 1] += axes[term.axis].is_curve * (len(axes) + 1)
        self.penalty = np.full(2 * len(axes) + 1, 10.0)
        self.penalty[len(axes)] = 1e-8
        self.freedom = np.zeros(len(self.penalty))
        self.weights = np.append(np.zeros(len(self.owner) - 1), start)
        #: Each slot's information, with its penalty.
        self.precision = [np.ones(len(table)) for table in self.tables]

    def predict(self) -> Floats:
        total = np.full(len(self.slot[-1]), self.tables[-1][0])
        for axis, table, values in zip(self.axes, self.tables, self.values, strict=False):
            total += axis.read(table, values)
        return total

    def _sum(self, axis: int, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.slot[axis], values, len(self.tables[axis])), np.float64)

    def _cross(self, left: int, right: int, weight: Floats) -> Floats:
        height, width = len(self.tables[left]), len(self.tables[right])
        if width == 1:
            return self._sum(left, weight)[:, None]
        flat = np.bincount(self.slot[left] * width + self.slot[right], weight, height * width)
        return np.asarray(flat.reshape(height, width), np.float64)

    def step(self, weight: Floats, score: Floats) -> None:
        """One step, given each row's information about its prediction, and its score."""
        penalty = self.penalty[self.owner]
        hessian = np.diag(penalty)
        for left, right in combinations_with_replacement(self.terms, 2):
            block = left.basis.T @ self._cross(left.axis, right.axis, weight) @ right.basis
            hessian[left.columns, right.columns] += block
        hessian = np.triu(hessian) + np.triu(hessian, 1).T
        pull = np.concatenate([self._sum(term.axis, score) @ term.basis for term in self.terms])
        pull -= penalty * self.weights
        self.precision = [self._sum(i, weight) + self.penalty[i] for i in range(len(self.tables))]
        self.variance = {i: 1 / self.precision[i] for i in self.wide}
        before = self.predict() if self.wide[1:] else score

        for widest in self.wide[:1]:
            cross = np.hstack([self._cross(widest, t.axis, weight) @ t.basis for t in self.terms])
            lean = cross / self.precision[widest][:, None]
            wide_pull = self._sum(widest, score) - self.penalty[widest] * self.tables[widest]
            hessian -= lean.T @ cross
            pull -= wide_pull @ lean
        self.covariance = np.linalg.inv(hessian + np.diag(1e-10 * np.diag(hessian)))
        move = self.covariance @ pull
        move *= _LONGEST_STEP / max(np.abs(move).max(), _LONGEST_STEP)
        self.weights += move
        for term in self.terms:
            self.tables[term.axis] = term.basis @ self.weights[term.columns]
        for widest in self.wide[:1]:
            self._move(widest, wide_pull / self.precision[widest] - lean @ move)
            self.spill = lean @ self.covariance
            self.variance[widest] += dot(self.spill, lean)
        for other in self.wide[1:]:
            left_over = self._sum(other, score - weight * (self.predict() - before))
            left_over -= self.penalty[other] * self.tables[other]
            self._move(other, left_over / self.precision[other])
        self._update_penalties(1 - penalty * np.diag(self.covariance))

    def _move(self, axis: int, step: Floats) -> None:
        self.tables[axis] = self.tables[axis] + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    def _update_penalties(self, freedom: Floats) -> None:
        """MacKay's rule: a term's variance is its sum of squares over its degrees of freedom."""
        self.freedom, squares = (
            np.asarray(np.bincount(self.owner, values, len(self.penalty)), np.float64)
            for values in (freedom, self.weights**2)
        )
        for axis in self.wide:
            self.freedom[axis] = (1 - self.penalty[axis] * self.variance[axis]).sum()
            squares[axis] = self.tables[axis] @ self.tables[axis]
        aim = (np.maximum(self.freedom, 0) + _TOLL) / (squares + 1e-12)
        self.penalty = np.clip(np.minimum(aim, 10 * self.penalty), 1e-2, 1e9)
        self.penalty[len(self.axes)] = 1e-8

    def doubt(self, rows: Ints) -> Floats:
        """The variance of these rows' predictions, as of the last step."""
        slot, total = [each[rows] for each in self.slot], np.zeros(len(rows))
        for left, right in combinations_with_replacement(self.terms, 2):
            table = left.basis @ self.covariance[left.columns, right.columns] @ right.basis.T
            total += (1 if left is right else 2) * table[slot[left.axis], slot[right.axis]]
        for axis in self.wide:
            total += self.variance[axis][slot[axis]]
        for widest in self.wide[:1]:
            for term in self.terms:
                total -= 2 * dot(
                    self.spill[slot[widest], term.columns], term.basis[slot[term.axis]]
                )
        return np.maximum(total, 0)
