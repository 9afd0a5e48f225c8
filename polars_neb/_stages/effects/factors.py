"""Random effects with too many levels to be columns of a design, for one fit.

The widest factor that is the same in all of a unit's rows has a diagonal information, P. It is
eliminated exactly. With C the information that it shares with anything else, that is left with

    its own information - Cᵀ P⁻¹ C   (the Schur complement)

The columns take a Newton step on all of that matrix. The other factors then take one each on its
diagonal, which is all of it where factors are nested. So the cost grows only in step with their
number.

Shapes: a factor has a slot for each row, and a table by slots.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot, spans, summing, sums_by
from polars_neb._stages.effects.bases import HYPERPRIOR
from polars_neb._stages.effects.information import Information, gram
from polars_neb._stages.effects.penalties import FIRST_PENALTY, LONGEST_STEP, better_penalty
from polars_neb._stages.rows import distinct_numbers

_SLOTS_AT_A_TIME = 4096


class Factor(NamedTuple):
    slot: Ints
    slots: int
    #: Whether all rows of a unit have the same slot.
    steady: bool

    def totals(self, values: Floats) -> Floats:
        return sums_by(self.slot, values, self.slots)


class _Crossing(NamedTuple):
    """The pairs of slots that rows have, in one factor and in the eliminated one."""

    #: By row.
    pair: Ints
    #: By pair.
    own: Ints
    eliminated: Ints

    @staticmethod
    def of(factor: Factor, eliminated: Factor) -> "_Crossing":
        codes, pair = distinct_numbers(
            eliminated.slot.astype(np.int64) * factor.slots + factor.slot
        )
        return _Crossing(pair, codes % factor.slots, codes // factor.slots)


class Factors:
    def __init__(self, factors: list[Factor]) -> None:
        self.factors = factors
        self.tables = [np.zeros(each.slots) for each in factors]
        self.variances: list[Floats] = [np.full(each.slots, 1 / FIRST_PENALTY) for each in factors]
        self.penalty = np.full(len(factors), FIRST_PENALTY)
        #: The last step was taken under this.
        self.used_penalty = self.penalty
        self.effective_df = np.zeros(len(factors))
        steady = [index for index, each in enumerate(factors) if each.steady]
        self._exact = max(steady, key=lambda index: factors[index].slots, default=None)
        self._crossings = {
            index: _Crossing.of(each, factors[self._exact])
            for index, each in enumerate(factors)
            if self._exact is not None and index != self._exact
        }
        self._is_used = [np.bincount(each.slot, minlength=each.slots) > 0 for each in factors]

    def predict(self) -> Floats:
        pairs = zip(self.factors, self.tables, strict=True)
        return np.asarray(sum(table[factor.slot] for factor, table in pairs))

    def eliminate(
        self,
        columns: Floats,
        information: Information,
        score: Floats,
        hessian: Floats,
        gradient: Floats,
    ) -> None:
        """Turn the columns' Hessian and gradient into their Schur complements, in place."""
        if self._exact is None:
            return
        factor = self.factors[self._exact]
        self._precision, self._gradient = self._alone(self._exact, information, score)
        self._shared = summing(factor.slot, factor.slots, information.between) @ columns
        hessian -= gram(self._shared[None], 1 / self._precision[None])[0]
        gradient -= (self._gradient / self._precision) @ self._shared

    def step(
        self,
        information: Information,
        score: Floats,
        move: Floats,
        moved: Floats,
        covariance: Floats,
        is_far: bool,
    ) -> float:
        """After the columns' weights made `move`, which `moved` each row's prediction.

        Gives what all levels have in common. The intercept takes that, with no penalty.

        While the columns are far from their fit, factors that vary within units wait. A period
        would otherwise take a part of its holiday's effect, and be slow to give it back.
        """
        if self._exact is not None:
            step = (self._gradient - self._shared @ move) / self._precision
            moved = moved + self._move(self._exact, step)
            blocks = (self._shared[at] for at in spans(len(self._shared), _SLOTS_AT_A_TIME))
            through_columns = np.concatenate([dot(each @ covariance, each) for each in blocks])
            self.variances[self._exact] = (1 + through_columns / self._precision) / self._precision
        common = 0.0
        for index, table in enumerate(self.tables):
            if index == self._exact or (is_far and not self.factors[index].steady):
                continue
            score = score - information.times(moved[:, None])[:, 0]
            moved = self._step_of(index, information, score)
            mean = table[self._is_used[index]].mean()
            table[self._is_used[index]] -= mean
            common += mean
        return common

    def _step_of(self, index: int, information: Information, score: Floats) -> Floats:
        """Move one factor, and the eliminated one in answer. Gives how far each row moved."""
        precision, gradient = self._alone(index, information, score)
        if self._exact is None:
            self.variances[index] = 1 / precision
            return self._move(index, gradient / precision)
        crossing = self._crossings[index]
        shared = sums_by(crossing.pair, information.between)
        slope = shared / self._precision[crossing.eliminated]
        remaining = precision - sums_by(crossing.own, shared * slope, len(precision))
        self.variances[index] = 1 / np.maximum(remaining, self.penalty[index])
        step = np.clip(gradient * self.variances[index], -LONGEST_STEP, LONGEST_STEP)
        answer = -sums_by(crossing.eliminated, slope * step[crossing.own], len(self._precision))
        # Where factors are crossed the diagonal may overshoot, so the step ends at the line's best.
        curvature = precision @ step**2 - self._precision @ answer**2
        ascent = gradient @ step
        length = ascent / np.max([curvature, ascent, TINY])
        return self._move(index, length * step) + self._move(self._exact, length * answer)

    def _alone(self, index: int, information: Information, score: Floats) -> tuple[Floats, Floats]:
        """A factor's precision and gradient, with all else held."""
        factor = self.factors[index]
        own = information.between if factor.steady else information.of_each_row
        penalty = self.penalty[index]
        return factor.totals(own) + penalty, factor.totals(score) - penalty * self.tables[index]

    def _move(self, index: int, step: Floats) -> Floats:
        step = np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        self.tables[index] += step
        return step[self.factors[index].slot]

    def update_penalties(self, hold: bool) -> None:
        for index, variance in enumerate(self.variances):
            self.effective_df[index] = (1 - self.penalty[index] * variance).sum()
        self.used_penalty = self.penalty
        if not hold:
            squares = np.array([table @ table for table in self.tables])
            self.penalty = better_penalty(self.penalty, self.effective_df, HYPERPRIOR, squares)
