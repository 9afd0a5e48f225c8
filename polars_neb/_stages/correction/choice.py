"""Choosing a kernel correction to rows' starting estimates, by the leave-one-out ARE.

The corrected rule is δ = δ₀ + φᵀβ. Stein's identity makes its risk estimate a quadratic in β,

    ARE(β) = ARE(0) + βᵀGβ - 2 pᵀβ,  so  β = (G + ridge × I)⁻¹ p

A feature in φ is a block's column times a mode: a change in the prior's centre, spread or skew.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.row_stein import (
    MODES,
    RIDGES,
    Knots,
    RowProblem,
    constrain,
    relevance,
    risk_terms,
)
from polars_neb._methods.stein import RiskTerms
from polars_neb._stages.correction.features import Features
from polars_neb._stages.saved import floats

# The odds that a block matters, for no axis, one and a pair; and what one that is used must earn.
# The ARE assumes the family, and real counts are overdispersed, so the penalty is high.
_ODDS, _BLOCK_PENALTY = (0.3, 0.15, 0.1), 12.0
_MOST_COLUMNS = 200
# With more blocks of one kind than this, each has lower odds.
_USUAL_BLOCKS = 6


class Start(NamedTuple):
    """Rows' estimates of their means, and roughly the priors that they come from."""

    estimate: Floats
    mean: Floats
    concentration: Floats

    def knots(self, family: BorrowingFamily, size: Floats) -> Knots:
        return Knots.of(family, self.mean, self.concentration, size)


@dataclass(frozen=True)
class Correction:
    #: Roughly the prior's variance on the link scale, before a row's own spread.
    variance: float
    blocks: list[list[int]]
    #: For each block, its columns by modes.
    weights: list[Floats]

    def apply(
        self, family: BorrowingFamily, start: Start, size: Floats, features: Features
    ) -> Floats:
        amounts = sum(
            features.columns(block) @ weights
            for block, weights in zip(self.blocks, self.weights, strict=True)
        )
        # With no evidence, only a change in the prior's centre can show.
        amounts = amounts * np.where(size[:, None] * start.mean[:, None] > 1e-20, 1, [1, 0, 0])
        return start.knots(family, size).corrected(family, start.estimate, amounts)

    def write(self) -> dict[str, Any]:
        return {"variance": self.variance, "blocks": self.blocks, "weights": self.weights}

    @staticmethod
    def read(saved: dict[str, Any]) -> "Correction":
        return Correction(saved["variance"], saved["blocks"], list(map(floats, saved["weights"])))


@dataclass(frozen=True)
class Trial:
    """Rows to judge corrections on. A pair of starts holds those at y and at y - 1."""

    count: Floats
    size: Floats
    units: Floats
    #: Roughly the prior's, on the link scale.
    variance: float
    starts: list[Start]
    #: How much each start's error counts. Stein's identity allows a weight that follows the count.
    risk_weights: Floats
    features: Features
    blocks: list[list[int]]


class _Chosen(NamedTuple):
    block: list[int]
    mode: int
    #: Of its weights' prior.
    sd: float


def fit_correction(family: BorrowingFamily, rows: Trial) -> Correction | None:
    starts, size = rows.starts, rows.size
    weights = [
        size * family.inflation(size, *x[1:]) / family.variance_function(x.mean) for x in starts
    ]
    risk = risk_terms(
        family, rows.count, size, np.ones_like(size), *(each.estimate for each in starts)
    )
    risk = RiskTerms(*map(np.multiply, risk, [*(rows.risk_weights * weights)] * 2))
    knots = [start.knots(family, rows.size) for start in starts]
    at, below = (
        each.basis(family, start.estimate) for each, start in zip(knots, starts, strict=True)
    )
    chosen = _choose(rows, risk, at, below)
    if not chosen:
        return None

    features = [rows.features.columns(each.block) * each.sd for each in chosen]
    widths = [columns.shape[1] for columns in features]
    laid, mode = np.hstack(features), np.repeat([each.mode for each in chosen], widths)
    problem = RowProblem(risk, rows.units, laid * at[:, mode], laid * below[:, mode])
    best, whiten, change = min(map(problem.solve, RIDGES), key=lambda fit: fit[2])
    if not change + _BLOCK_PENALTY * len(chosen) < 0:
        return None
    best = constrain(family, knots[0], laid, mode, best, whiten)
    tables = [
        np.outer(own * each.sd, np.arange(MODES.shape[1]) == each.mode)
        for each, own in zip(chosen, np.split(best, np.cumsum(widths)[:-1]), strict=True)
    ]
    return Correction(rows.variance, [each.block for each in chosen], tables)


def _choose(rows: Trial, risk: RiskTerms, at: Floats, below: Floats) -> list[_Chosen]:
    """The blocks and modes that stand out, each judged on what the ones before it leave."""
    own, lower, residual_at, residual_below = (term[:, None] for term in risk)
    score = residual_at * at + residual_below * below
    noise, score = rows.units[:, None] * score**2, rows.units[:, None] * score
    curvature = np.einsum("r,ri,rj->irj", rows.units, own * at, at)
    curvature += np.einsum("r,ri,rj->irj", rows.units, lower * below, below)
    chosen, width = [], 0
    for block in rows.blocks:
        features = rows.features.columns(block)
        crowd = max(sum(len(other) == len(block) for other in rows.blocks) / _USUAL_BLOCKS, 1)
        for mode in range(2 if len(block) == 2 else MODES.shape[1]):
            per_row = score[:, mode], curvature[mode, :, mode], noise[:, mode]
            sd, weights = relevance(features, *per_row, _ODDS[len(block)] / crowd)
            if sd and width < _MOST_COLUMNS:
                score -= curvature[mode] * (features @ weights)[:, None]
                chosen.append(_Chosen(block, mode, sd))
                width += features.shape[1]
    return chosen
