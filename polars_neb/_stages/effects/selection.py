"""Which seasons a fit keeps, and which interactions it gains, by their Bayes factors."""

from itertools import combinations
from math import log

import numpy as np

from polars_neb._core.arrays import Floats, dot, reciprocal_or_zero
from polars_neb._core.inclusion import BlockEvidence
from polars_neb._stages.effects.centre import Centre
from polars_neb._stages.effects.formula import Formula
from polars_neb._stages.effects.regression import products

# The log Bayes factor that a season or an interaction must gain.
_PENALTY = 3.0
# Limits on the axes that are paired, a pair's columns, and the pairs that are kept.
_MOST_PAIRED = 10
_MOST_PRODUCTS = 32
_MOST_PAIRS = 4
# The prior variances that an interaction's weights are tried at.
_PAIR_VARIANCES = np.geomspace(1e-4, 1, 9)


def revisions(centre: Centre) -> list[Formula | None]:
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


def _without_weak_seasons(centre: Centre) -> list[Formula | None]:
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


def _best_pairs(centre: Centre, fits: list[int]) -> list[tuple[tuple[int, int], ...]]:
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
