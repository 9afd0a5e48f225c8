"""Whether covariates also change how much units differ, as in a double generalised linear model:

log(variance of units' levels) = intercept + Σ over axes of effect(value)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import TINY, Floats, pick
from polars_neb._stages.effects.design import Design
from polars_neb._stages.effects.formula import Formula
from polars_neb._stages.effects.information import Information
from polars_neb._stages.effects.regression import MOST_LOG_SPREAD, Regression
from polars_neb._stages.effects.scores import Stack, Totals, better_variance, spread_score

# The log likelihood that a varying spread must gain, and what each degree of freedom costs.
_PENALTY = 4.0
_PER_DEGREE = 1.5
# A fit that has gained nothing after the first number of steps is given up.
_STEPS_TO_GAIN = 3
_MOST_STEPS = 10
_VARIANCE_STEPS = 3
# The search starts from at least this share of a usual unit's sampling variance.
_LEAST_START = 0.1
# The most that heavy tails may inflate the information by.
_MOST_EXCESS = 4
# The share of units that are taken to be as tight as the prior itself.
_TIGHTEST = 0.15


def with_spreads(
    regressions: Sequence[Regression],
    formulas: Sequence[Formula],
    stack: Stack,
    location: Floats,
    effective_df: Floats,
) -> list[Regression]:
    """Each with a regression for the variance, if that explains enough. A unit is one row."""
    family = stack.family
    variance = np.array([each.variance for each in regressions])
    for _ in range(_VARIANCE_STEPS):
        units = stack.score(location, variance)[2]
        variance = better_variance(family, units, variance, effective_df)
    constant = units.sum(spread_score(family, units, variance[units.fit])[0])
    # Near a point mass the variance has no gradient, so the search starts a little wider.
    usual_information = units.sum(units.size * family.variance_function(units.mean)) / units.sum()
    variance = np.maximum(variance, _LEAST_START / usual_information)

    design = Design(formulas, stack)
    gain, excess = _climb(design, stack, units, variance, constant)
    # Heavy tails make scores vary more than their likelihood allows for.
    varies = gain / np.maximum(excess, 1) > _PENALTY
    if not varies.any():
        return list(regressions)

    inclusion_weight = np.where(varies, -np.expm1(1 - gain / _PENALTY), 0)
    variance *= np.exp(inclusion_weight * design.ridge.weights[:, 0])
    tables = [inclusion_weight[:, None] * design.effect(i) for i in range(len(design.axes))]
    axes_and_tables = list(zip(design.axes, tables, strict=True))
    logs = np.sum([axis.read(table) for axis, table in axes_and_tables], axis=0)
    least = _quantiles(stack.by_fit(logs), stack.by_fit(units.weight), _TIGHTEST)
    apart = [axis.apart(table) for axis, table in axes_and_tables]
    found = list(regressions)
    for fit in np.flatnonzero(varies):
        found[fit] = replace(
            found[fit],
            variance=float(variance[fit]),
            spreads=[each[fit] for each in apart],
            least_spread=float(least[fit]),
        )
    return found


def _climb(
    design: Design, stack: Stack, units: Totals, variance: Floats, constant: Floats
) -> tuple[Floats, Floats]:
    """By fit: the penalised gain over a `constant` variance, and the scores' excess scatter."""
    ridge = design.ridge
    gain, excess = np.zeros((2, len(stack)))
    for step in range(_MOST_STEPS + 1):
        active = ridge.active
        factor = np.exp(np.clip(ridge.predict(), -MOST_LOG_SPREAD, MOST_LOG_SPREAD))
        logs, score, reliability = spread_score(
            stack.family, units, variance[active][units.fit] * factor
        )
        cost = _PER_DEGREE * (ridge.effective_df[active] - 1)
        gain[active] = units.sum(logs) - constant[active] - cost
        going = (gain[active] > 0) | (step < _STEPS_TO_GAIN)
        if step == _MOST_STEPS or not going.any():
            break
        information = reliability**2 / 2 + TINY
        excess[active] = units.sum(score**2) / units.sum(information)
        information *= units.weight * np.clip(excess[active], 1, _MOST_EXCESS)[units.fit]
        score *= units.weight
        if not going.all():
            kept = going[units.fit]
            information = information[kept]
            score = score[kept]
            units = Totals._make(each[kept] for each in units)
            units = units._replace(fit=(np.cumsum(going) - 1)[units.fit])
            ridge.go_on_with(going)
        ridge.step(Information(information), score)
    return gain, excess


def _quantiles(values: Floats, weight: Floats, share: float) -> Floats:
    """By fit, from fits by rows."""
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    return pick(values, pick(order, (below >= share * below[:, -1:]).argmax(axis=1)))
