"""Ridge regressions by Fisher scoring, many at once, with each term's penalty estimated as it goes.

With X the design, W the rows' information, u their scores and Λ the diagonal of penalties:

    β ← β + (XᵀWX + Λ)⁻¹ (Xᵀu - Λβ)

A term is a set of columns that share one penalty, the inverse of their prior variance.

Shapes: the design is fits by rows by columns, of which the first is the intercept. Rows' figures
are flat, fit after fit, and cover only the fits that are still `active`.
"""

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, dot
from polars_neb._stages.effects.factors import Factors
from polars_neb._stages.effects.information import Information
from polars_neb._stages.effects.penalties import FIRST_PENALTY, LONGEST_STEP, better_penalty

# A step is still far from the fit if it moves a usual prediction by this much on the link scale,
# beyond so many times what noise would.
_FAR = 0.15
_TIMES_NOISE = 3
# The intercept's penalty.
_FREE = 1e-8
# Keeps duplicated columns invertible.
_JITTER = 1e-10


class Ridge:
    def __init__(
        self, columns: Floats, term: Ints, hyperpriors: Floats, factors: Factors | None
    ) -> None:
        """`term` is each column's. Only a lone fit may have `factors`."""
        fits, _, width = columns.shape
        self.columns = self._active_columns = columns
        self.term = term
        self.hyperpriors = hyperpriors
        self.factors = factors
        self.active: Ints = np.arange(fits)
        self.weights = np.zeros((fits, width))
        self.covariance = np.zeros((fits, width, width))
        #: By fit and term. The last step was taken under `used_penalty`.
        self.penalty = np.full((fits, len(hyperpriors)), FIRST_PENALTY)
        self.penalty[:, 0] = _FREE
        self.used_penalty = self.penalty.copy()
        self.term_df = np.zeros(self.penalty.shape)
        self._in_term = 1.0 * (term[:, None] == np.arange(len(hyperpriors)))
        self._real_width = columns.any(axis=1).sum(axis=1)

    @property
    def effective_df(self) -> Floats:
        """By fit."""
        of_factors = self.factors.effective_df.sum() if self.factors else 0
        return np.asarray(self.term_df.sum(axis=1) + of_factors)

    def go_on_with(self, going: Mask) -> None:
        """The other active fits stay as they are."""
        self.active = self.active[going]
        self._active_columns = self._active_columns[going]

    def predict(self) -> Floats:
        total = self._times(self.weights[self.active])
        return total + self.factors.predict() if self.factors else total

    def _times(self, weights: Floats) -> Floats:
        return (self._active_columns @ weights[:, :, None]).ravel()

    def step(self, information: Information, score: Floats) -> None:
        active = self.active
        columns = self._active_columns
        penalty = self.penalty[active][:, self.term]
        weights = self.weights[active]
        hessian = information.products(columns)
        diagonal = np.einsum("fii->fi", hessian)
        diagonal += penalty
        gradient = (score.reshape(len(active), 1, -1) @ columns)[:, 0] - penalty * weights
        if self.factors:
            self.factors.eliminate(columns[0], information, score, hessian[0], gradient[0])
        diagonal *= 1 + _JITTER
        covariance = np.asarray(np.linalg.inv(hessian), np.float64)
        move = dot(covariance, gradient[:, None])

        # Far from the fit, the weights do not yet show which terms matter.
        total_information = information.between.reshape(len(active), -1).sum(axis=1)
        near = _FAR**2 * total_information + _TIMES_NOISE * self._real_width[active]
        is_far = dot(move, gradient) > near
        move *= LONGEST_STEP / np.maximum(np.abs(move).max(axis=1, keepdims=True), LONGEST_STEP)
        weights += move
        if self.factors:
            moved = self._times(move)
            hold = bool(is_far[0])
            weights[0, 0] += self.factors.step(
                information, score, move[0], moved, covariance[0], hold
            )
            self.factors.update_penalties(hold)

        term_df = (1 - penalty * np.einsum("fii->fi", covariance)) @ self._in_term
        used = self.penalty[active]
        better = better_penalty(used, term_df, self.hyperpriors, weights**2 @ self._in_term)
        self.weights[active] = weights
        self.covariance[active] = covariance
        self.term_df[active] = term_df
        self.used_penalty[active] = used
        self.penalty[active, 1:] = np.where(is_far[:, None], used, better)[:, 1:]

    def evidence(self, term: int) -> Floats:
        """By fit: the log Bayes factor for a term against its being zero (Savage and Dickey)."""
        own = np.flatnonzero(self.term == term)
        covariance = self.covariance[:, own[:, None], own]
        weights = self.weights[:, own]
        volume = np.linalg.slogdet(covariance * self.used_penalty[:, term, None, None])[1]
        distance = (weights[:, None] @ np.linalg.solve(covariance, weights[:, :, None])).ravel()
        return np.asarray((distance + volume) / 2)
