"""Penalised iteratively reweighted least squares (Wood, 2017), for many regressions at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    as_floats,
    distinct_numbers,
    dot,
    pick,
    spans,
    summing,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.constants import WIDE_ROWS_AT_A_TIME
from polars_neb._core.jit import kernel
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Rows
from polars_neb._stages.covariates.terms import HYPERPRIOR
from polars_neb._stages.overdispersion import outlier_bound, working_posterior

# --------------------------------------------------------------------------------------------------
# A term's penalty by empirical Bayes. Its marginal likelihood is greatest at the fixed point of
#
#     (effective degrees of freedom + hyperprior) × v + v² / scale² = Σ β²,   v = 1 / penalty
#
# The second term is a half-normal prior on the weights' sd. Without it, a covariate that separates
# a few events from the other rows would get weights without bound.

#: Of any one weight, on the link scale.
LONGEST_STEP = 1.5
#: A link sd of about 0.3.
FIRST_PENALTY = 10.0
# Of the half-normal prior, on the link scale.
_SCALE = 1.0
_FASTEST_RISE = 10
_LEAST_PENALTY = 1e-2
_MOST_PENALTY = 1e9
_LEAST_SQUARES = 1e-12


def fellner_schall_update(
    penalty: Floats, effective_df: Floats, hyperprior: Floats | float, squares: Floats
) -> Floats:
    df = np.maximum(effective_df, 0) + hyperprior
    squares = squares + _LEAST_SQUARES
    aim = (df + np.sqrt(df**2 + 4 * squares / _SCALE**2)) / (2 * squares)
    return np.clip(np.minimum(aim, _FASTEST_RISE * penalty), _LEAST_PENALTY, _MOST_PENALTY)


# --------------------------------------------------------------------------------------------------
# W, the Fisher information of rows about their linear predictors.
#
# It is diagonal, unless a unit has several rows. Those share the unit's random level, so they say
# less about a change in all of them than about one against the others:
#
#     (W x)_row = within × (x_row - the unit's mean of x) + between × the unit's mean of x


class Information(NamedTuple):
    """Arrays have an entry per row. A unit's rows are consecutive."""

    between: Floats
    #: Only if units have several rows. `share` is the row's weight in its unit's mean.
    within: Floats | None = None
    share: Floats | None = None
    unit: Ints | None = None

    def at(self, rows: slice) -> "Information":
        return Information._make(None if each is None else each[rows] for each in self)

    @property
    def diagonal(self) -> Floats:
        """What a row says of a change in it alone."""
        return self.between if self.within is None else np.maximum(self.between, self.within)

    def times(self, columns: Floats) -> Floats:
        """W X, for X as rows by columns."""
        if self.within is None or self.share is None or self.unit is None:
            return self.between[:, None] * columns
        return _within_units(self.between, self.within, self.share, self.unit, columns)

    def products(self, columns: Floats) -> Floats:
        """XᵀWX by fits, for X as fits by rows by columns."""
        if self.within is None:
            return gram(columns, self.between.reshape(columns.shape[:2]))
        weighted = self.times(columns.reshape(-1, columns.shape[2]))
        return columns.swapaxes(1, 2) @ weighted.reshape(columns.shape)


def gram(columns: Floats, weight: Floats) -> Floats:
    """XᵀWX by fits, for a diagonal W that is not negative, given as fits by rows."""
    fits, rows, width = columns.shape
    total = np.zeros((fits, width, width))
    for at in spans(rows, WIDE_ROWS_AT_A_TIME):
        rooted = columns[:, at] * np.sqrt(weight[:, at, None])
        total += rooted.swapaxes(1, 2) @ rooted
    return total


@kernel
def _within_units(
    between: Floats, within: Floats, share: Floats, unit: Ints, columns: Floats
) -> Floats:
    rows, width = columns.shape
    product = np.empty((rows, width))
    mean = np.empty(width)
    first = 0
    for stop in range(1, rows + 1):
        if stop < rows and unit[stop] == unit[first]:
            continue
        for j in range(width):
            mean[j] = 0
        for row in range(first, stop):
            for j in range(width):
                mean[j] += share[row] * columns[row, j]
        for row in range(first, stop):
            for j in range(width):
                product[row, j] = within[row] * (columns[row, j] - mean[j]) + between[row] * mean[j]
        first = stop
    return product


# --------------------------------------------------------------------------------------------------
# Quasi-likelihood scores for rows' linear predictors, when each unit has a random level.
#
# For a unit with count y, size s and predicted rate m, V the variance function, and an inflation
# that its random level causes:
#
#     score = (y - s m) / inflation,  information = s V(m) / inflation
#
# Residuals are winsorised. A unit's several rows are also compared with each other, with no such
# inflation.
#
# Shapes: `location` and the scores are by row, and the variance of units' levels is by fit.

#: Of units' levels, on the link scale.
LEAST_VARIANCE = 1e-9
_MOST_VARIANCE = 30.0
# A step changes that variance by at most these factors.
_STEP_FACTORS = (0.2, 4)
# The scores' own scatter is used as the information once it is this many times the expected.
_HEAVY_TAILS = 1.5
# For the overall mean, rates are winsorised at this many times the median.
_FAR_ABOVE = 30


class Totals(NamedTuple):
    """By unit. The count is winsorised."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    #: The predicted rate.
    mean: Floats
    weight: Floats
    fit: Ints

    def sum(self, values: Floats | float = 1.0) -> Floats:
        """Weighted, by fit."""
        return sums_by(self.fit, self.weight * values)


@dataclass(frozen=True)
class Stack:
    """Several fits' rows, fit after fit. Each is padded to one length by rows with no weight."""

    family: BorrowingFamily
    rows: Rows
    #: By fit: whether its rows are single trials.
    single_trials: Mask
    #: Fits by rows: where each is in the sample that it was taken from.
    index: Ints

    def __len__(self) -> int:
        return len(self.index)

    @property
    def starts(self) -> Ints:
        return np.arange(0, self.index.size + 1, self.index.shape[1])

    @cached_property
    def fit(self) -> Ints:
        """By row."""
        return np.repeat(np.arange(len(self)), self.index.shape[1])

    @cached_property
    def weight(self) -> Floats:
        return self.rows.full_weight

    def by_fit(self, values: Floats) -> Floats:
        """From rows to fits by rows."""
        return values.reshape(*self.index.shape, *values.shape[1:])

    def total(self, values: Floats) -> Floats:
        """Weighted, by fit."""
        return dot(self.by_fit(self.weight), self.by_fit(values))

    def only(self, fits: Mask) -> "Stack":
        rows = self.rows.take_units(np.flatnonzero(fits[self.fit]))
        return Stack(self.family, rows, self.single_trials[fits], self.index[fits])

    def level(self) -> Floats:
        """By fit: the location of the overall mean, unmoved by a far outlier."""
        rows = self.rows
        has_events = self.by_fit(rows.count * self.weight) > 0
        rates = np.sort(np.where(has_events, self.by_fit(rows.count / rows.size), np.inf), axis=1)
        n = has_events.sum(axis=1)
        median = (pick(rates, (n - 1) // 2) + pick(rates, n // 2)) / 2
        count = np.minimum(rows.count, 1 + _FAR_ABOVE * median[self.fit] * rows.size)
        return self.family.link(self.total(as_floats(count)), self.total(rows.size))

    def score(self, location: Floats, variance: Floats) -> tuple[Information, Floats, Totals]:
        family = self.family
        rows = self.rows
        mean = family.inverse_link(location)
        if rows.membership is None:
            totals = Totals(as_floats(rows.count), rows.size, mean, rows.weight, self.fit)
            between, score, totals = _between(family, totals, variance)
            return Information(between), score, totals

        # Between units, each is one count at its rows' usual location.
        unit = rows.units.number
        expected = rows.weight * rows.size * family.variance_function(mean) + TINY
        centre = sums_by(unit, expected * location) / sums_by(unit, expected)
        offset = location - centre[unit]
        moved = family.moved(as_floats(rows.count), rows.size, -offset, mean)
        count, size = (sums_by(unit, rows.weight * each) for each in moved)
        fit = self.fit[rows.units.example]
        totals = Totals(count, size, family.inverse_link(centre), rows.units.weight, fit)
        between, unit_score, totals = _between(family, totals, variance)

        # Within a unit, rows are compared at the unit's own level.
        level = working_posterior(family, totals.mean, variance[fit], count, size)[0]
        own = family.shifted(level[unit], offset)
        within = self.weight * rows.size * family.variance_function(own)
        residual = self.weight * (rows.count - rows.size * own)
        share = (within + TINY) / sums_by(unit, within + TINY)[unit]
        score = residual + share * (unit_score - sums_by(unit, residual))[unit]
        return Information(share * between[unit], within, share, unit), score, totals


def _between(
    family: BorrowingFamily, units: Totals, variance: Floats
) -> tuple[Floats, Floats, Totals]:
    """Each unit's information and score, and its totals with the count winsorised."""
    concentration = family.concentration_at(units.mean, variance[units.fit])
    inflation = family.inflation(units.size, units.mean, concentration)
    expected = units.size * units.mean
    information = units.size * family.variance_function(units.mean)
    reach = outlier_bound(information, inflation)
    residual = np.clip(units.count - expected, -reach, reach)
    winsorised = np.where(np.abs(residual) < reach, units.count, expected + residual)
    weighted = units.weight / inflation
    return information * weighted, residual * weighted, units._replace(count=winsorised)


def spread_score(
    family: BorrowingFamily, units: Totals, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """By unit, as `variance` is: the log likelihood, its score for log variance, reliability."""
    concentration = family.concentration_at(units.mean, variance)
    shapes = family.shapes(family.location(units.mean), concentration)
    logs, _, score = family.likelihood(units.count, units.size, *shapes)
    reliability = 1 - 1 / family.inflation(units.size, units.mean, concentration)
    return logs, -score, reliability


def better_variance(
    family: BorrowingFamily, units: Totals, variance: Floats, effective_df: Floats
) -> Floats:
    """One scoring step toward maximum likelihood, restricted for each fit's `effective_df`."""
    _, score, reliability = spread_score(family, units, variance[units.fit])
    information = np.maximum(units.sum(reliability**2) / 2, units.sum(score**2) / _HEAVY_TAILS)
    total_score = units.sum(score) + effective_df * units.sum(reliability) / units.sum() / 2
    step = np.clip(1 + np.nan_to_num(total_score / (information + TINY)), *_STEP_FACTORS)
    return np.clip(variance * step, LEAST_VARIANCE, _MOST_VARIANCE)


# --------------------------------------------------------------------------------------------------
# Random effects with too many levels to be columns of a design, for one fit.
#
# The widest factor that is the same in all of a unit's rows has a diagonal information, P. It is
# eliminated exactly. With C the information that it shares with anything else, that is left with
#
#     its own information - Cᵀ P⁻¹ C   (the Schur complement)
#
# The columns take a Newton step on all of that matrix. The other factors then take one each on its
# diagonal, which is all of it where factors are nested. So the cost grows only in step with their
# number.
#
# Shapes: a factor has a slot for each row, and a table by slots.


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
            blocks = (self._shared[at] for at in spans(len(self._shared), WIDE_ROWS_AT_A_TIME))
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
        own = information.between if factor.steady else information.diagonal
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
            self.penalty = fellner_schall_update(
                self.penalty, self.effective_df, HYPERPRIOR, squares
            )


# --------------------------------------------------------------------------------------------------
# Ridge regressions by Fisher scoring, many at once, with each term's penalty estimated as it goes.
#
# With X the design, W the rows' information, u their scores and Λ the diagonal of penalties:
#
#     β ← β + (XᵀWX + Λ)⁻¹ (Xᵀu - Λβ)
#
# A term is a set of columns that share one penalty, the inverse of their prior variance.
#
# Shapes: the design is fits by rows by columns, of which the first is the intercept. Rows' figures
# are flat, fit after fit, and cover only the fits that are still `active`.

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
        better = fellner_schall_update(used, term_df, self.hyperpriors, weights**2 @ self._in_term)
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
