"""Fitting the prior's centre, as a generalised additive model by penalised quasi-likelihood:

    link(a row's prior mean) = intercept + Σ over axes of effect(value) + Σ over pairs of products

Steps of `Ridge` alternate with steps for the variance of units about that mean. Each fit of a stack
stops on its own.
"""

from collections.abc import Sequence
from itertools import combinations
from math import log

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, dot, reciprocal_or_zero
from polars_neb._core.inclusion import BlockEvidence
from polars_neb._stages.base import Levels
from polars_neb._stages.covariates.design import Design
from polars_neb._stages.covariates.pirls import LEAST_VARIANCE, Stack, better_variance
from polars_neb._stages.covariates.regression import WIDEST_SHIFT, Interaction, Regression, products
from polars_neb._stages.covariates.terms import Formula, shares_of_values

_LEAST_STEPS = 3
_MOST_STEPS = 25
# A step is small at this root mean square on the link scale; at less, if rows have less noise
# than usual. It is also small at this share of the fit's own variance.
_SETTLED = 0.004
_USUAL_NOISE = 1 / 9
_SHARE_OF_ERROR = 0.01
# At the limit on steps, a fit is far from its optimum if its last step was longer than both this
# and its own standard error.
_FAR = 0.05
# Of units about their means, before it is fitted.
_FIRST_VARIANCE = 0.3
# With `time`, what periods share is allowed for by a factor of at most so many levels.
_MOST_PERIODS = 64


class MeanModel:
    """A stack's fits. `pooled` says that its one fit has many groups, each with a random level."""

    def __init__(self, formulas: Sequence[Formula], stack: Stack, pooled: bool) -> None:
        self.formulas = formulas
        self.stack = stack
        self.pooled = pooled
        self._nuisances = [stack.rows.group] * pooled + _periods(formulas[0], stack)
        self.design = Design(formulas, stack, self._nuisances)
        #: By fit: where the search starts, and the variance of units' levels.
        self.start = stack.level()
        self.variance = np.where(stack.single_trials, LEAST_VARIANCE, _FIRST_VARIANCE)
        #: Fits by rows.
        self.location = stack.by_fit(self.start[stack.fit])
        self.information = np.zeros_like(self.location)
        #: By fit: whether it came near its optimum within the limit on steps.
        self.converged = np.ones(len(stack), dtype=bool)
        self._maximise()
        if not np.isfinite(self.location).all():
            raise np.linalg.LinAlgError("the regression has no solution")

    def _maximise(self) -> None:
        ridge = self.design.ridge
        stack = self.stack
        for step in range(1, _MOST_STEPS + 1):
            active = ridge.active
            before = self.location[active].ravel()
            variance = self.variance[active]
            information, score, units = stack.score(before, variance)
            if step > 1:
                better = better_variance(stack.family, units, variance, ridge.effective_df[active])
                self.variance[active] = np.where(stack.single_trials, variance, better)
            ridge.step(information, score)
            shift = np.clip(ridge.predict(), -WIDEST_SHIFT, WIDEST_SHIFT)
            after = self.start[active][stack.fit] + shift
            self.location[active] = stack.by_fit(after)
            self.information[active] = stack.by_fit(information.between)
            if step < _LEAST_STEPS:
                continue

            n_units = stack.by_fit(stack.weight).sum(axis=1)
            total_information = self.information[active].sum(axis=1)
            change = stack.total((after - before) ** 2) / n_units
            small = _SETTLED**2 * np.minimum(n_units / total_information / _USUAL_NOISE, 1)
            error = ridge.effective_df[active] / stack.by_fit(information.diagonal).sum(axis=1)
            going = change >= np.maximum(small, _SHARE_OF_ERROR * error)
            if step == _MOST_STEPS:
                self.converged[active] = ~going | (change < np.maximum(_FAR**2, error))
            if not going.any():
                return
            if not going.all():
                ridge.go_on_with(going)
                stack = stack.only(going)

    def regressions(self) -> list[Regression]:
        """By fit."""
        design = self.design
        ridge = design.ridge
        information = self.information.ravel()
        indices = range(len(design.axes))
        variances = [design.reported_variance(i, knows_penalty=False) for i in indices]
        contrasts = [design.contrast_variance(i, information, knows_penalty=True) for i in indices]
        errors = [design.contrast_variance(i, information, knows_penalty=False) for i in indices]
        effects, unknown = zip(*map(self._with_null, indices), strict=True)

        offset = design.sum_interactions()
        for axis, effect in zip(design.axes, effects, strict=True):
            offset += self.stack.by_fit(axis.read(effect))
        offset = np.clip(offset, -WIDEST_SHIFT, WIDEST_SHIFT)
        baseline = dot(self.information, offset) / (self.information.sum(axis=1) + TINY)
        base = self.stack.family.inverse_link(self.start + ridge.weights[:, 0] + baseline)
        group_variance = 0.0
        if self.pooled and ridge.factors:
            group_variance = float(1 / ridge.factors.penalty[-len(self._nuisances)])

        def by_fit(tables: Sequence[Floats]) -> list[list[Floats]]:
            apart = [axis.apart(table) for axis, table in zip(design.axes, tables, strict=True)]
            return [[each[fit] for each in apart] for fit in range(len(self.stack))]

        own_effects, own_variances, own_contrasts = map(by_fit, (effects, variances, contrasts))
        own_errors = by_fit(errors)
        own_unknown = np.column_stack(unknown)
        overlap = design.overlap(information, contrasts)
        departs = [~self.stack.rows.is_steady(axis.nearest) for axis in design.axes]
        varies = np.column_stack([self.stack.total(as_floats(each)) > 0 for each in departs])
        pairs = list(zip(self.formulas[0].pairs, design.pair_weights(), strict=True))
        return [
            Regression(
                base=float(base[fit]),
                variance=float(self.variance[fit]),
                axes=formula.axes,
                effects=own_effects[fit],
                variances=own_variances[fit],
                contrast_variances=own_contrasts[fit],
                shared_variances=own_errors[fit],
                unknown=own_unknown[fit],
                overlap=float(overlap[fit]),
                varies_within_units=varies[fit].tolist(),
                pairs=[Interaction(*pair, weights[fit].copy()) for pair, weights in pairs],
                group_variance=group_variance,
                baseline=float(baseline[fit]),
                converged=bool(self.converged[fit]),
            )
            for fit, formula in enumerate(self.formulas)
        ]

    def _with_null(self, index: int) -> tuple[Floats, Floats]:
        """An axis's effects, and by fit the variance that a row without a value adds.

        Such a row is like a row drawn at random, as far as none was seen. But a key's unseen value
        is like one of its values drawn at random, since those with many rows are seldom new.
        """
        design = self.design
        axis = design.axes[index]
        mass = design.mass[index]
        effect = design.effect(index)
        given = self.stack.rows.covariates[axis.axes[0].covariate]
        is_key = isinstance(given, Levels) and given.is_key
        share = shares_of_values(axis, as_floats(mass > 0) if is_key else mass)
        variance = design.reported_variance(index, knows_penalty=True)
        unknown = dot(share, (effect - dot(share, effect)[:, None]) ** 2 + variance)
        seen = np.zeros(len(effect))
        if axis.is_curve and not axis.season:
            has_nulls = mass[axis.is_null] > 0
            seen = has_nulls * design.ridge.term_df[:, design.terms[index][-1]]
        # The effect that gives the mean of the rates, where the other effects are as usual.
        family, weight = self.stack.family, self.stack.by_fit(self.stack.weight)
        others = self.location - self.stack.by_fit(axis.read(effect))
        usual = dot(weight, others) / weight.sum(axis=1)
        rates = family.inverse_link(usual[:, None] + np.minimum(effect, WIDEST_SHIFT))
        at_random = family.location(dot(share, rates)) - usual
        effect[axis.is_null] += (1 - seen) * at_random
        return effect, unknown


def _periods(formula: Formula, stack: Stack) -> list[Ints]:
    """A factor for the time, if units' rows are compared and no date covariate follows it."""
    rows = stack.rows
    if rows.membership is None or rows.when is None or any(axis.season for axis in formula.axes):
        return []
    period = np.unique(rows.times.instant, return_inverse=True)[1]
    return [period * _MOST_PERIODS // max(period.max() + 1, _MOST_PERIODS)]


# --------------------------------------------------------------------------------------------------
# Which seasons a fit keeps, and which interactions it gains, by their Bayes factors.

# The log Bayes factor that a season or an interaction must gain.
_PENALTY = 3.0
# Limits on the axes that are paired, a pair's columns, and the pairs that are kept.
_MOST_PAIRED = 10
_MOST_PRODUCTS = 32
_MOST_PAIRS = 4
# The prior variances that an interaction's weights are tried at.
_PAIR_VARIANCES = np.geomspace(1e-4, 1, 9)


def revisions(centre: MeanModel) -> list[Formula | None]:
    """By fit: a formula to fit instead, or None if its own is kept."""
    revised = _without_weak_seasons(centre)
    waiting = [
        fit for fit, each in enumerate(centre.formulas) if each.tests_pairs and not revised[fit]
    ]
    if waiting:
        for fit, pairs in zip(waiting, _best_pairs(centre, waiting), strict=True):
            final = centre.formulas[fit]._replace(tests_seasons=False, tests_pairs=False)
            revised[fit] = final._replace(pairs=pairs) if pairs else None
    return revised


def _without_weak_seasons(centre: MeanModel) -> list[Formula | None]:
    design = centre.design
    supported = np.ones((len(centre.formulas), len(design.axes)), dtype=bool)
    for index, axis in enumerate(design.axes):
        if axis.season:
            supported[:, index] = design.ridge.evidence(design.terms[index][0]) > _PENALTY
    revised: list[Formula | None] = [None] * len(supported)
    for fit in np.flatnonzero(~supported.all(axis=1)).tolist():
        formula = centre.formulas[fit]
        if formula.tests_seasons:
            kept = np.flatnonzero(supported[fit]).tolist()
            revised[fit] = formula.only(kept)._replace(tests_seasons=False)
    return revised


def _best_pairs(centre: MeanModel, fits: list[int]) -> list[tuple[tuple[int, int], ...]]:
    """For each of these fits. Only the axes that matter most are paired."""
    stack = centre.stack
    axes = centre.design.axes
    information, score, _ = stack.score(centre.location.ravel(), centre.variance)
    squares = score**2 * reciprocal_or_zero(stack.weight)
    effects = [axis.apart(centre.design.effect(i)) for i, axis in enumerate(axes)]
    starts = stack.starts

    def best_of(fit: int) -> tuple[tuple[int, int], ...]:
        own = centre.formulas[fit].axes
        usable = [i for i, axis in enumerate(own) if axis.n_shapes <= _MOST_PRODUCTS // 2]
        if len(usable) > _MOST_PAIRED:
            usable = sorted(sorted(usable, key=lambda i: -effects[i][fit].std())[:_MOST_PAIRED])
        shapes = {i: own[i].shapes(axes[i].values[fit]) for i in usable}
        rows = slice(starts[fit], starts[fit + 1])

        def gain(columns: Floats) -> float:
            matrix = columns.T @ information.at(rows).times(columns)
            squared_scores = dot(columns, columns) @ squares[rows]
            evidence = BlockEvidence(matrix, score[rows] @ columns, squared_scores)
            return float(evidence.log_bayes_factors(_PAIR_VARIANCES).max())

        gains = {
            (i, j): gain(products(shapes[i], shapes[j]))
            for i, j in combinations(usable, 2)
            if own[i].n_shapes * own[j].n_shapes <= _MOST_PRODUCTS
        }
        best = sorted(gains, key=lambda pair: -gains[pair])[:_MOST_PAIRS]
        return tuple(pair for pair in best if gains[pair] > _PENALTY + log(len(gains)))

    return list(map(best_of, fits))
