"""Choosing a kernel correction to rows' starting estimates, by the leave-one-out ARE.

The corrected rule is δ = δ₀ + φᵀβ. Stein's identity makes its risk estimate a quadratic in β,

    ARE(β) = ARE(0) + βᵀGβ - 2 pᵀβ,  so  β = (G + ridge × I)⁻¹ p

A feature in φ is a block's column times a mode: a change in the prior's centre, spread or skew.
Blocks whose part of p does not stand out from noise are dropped. Leaving a row out changes G by a
matrix of rank two, so Woodbury's identity gives the leave-one-out ARE in closed form.
"""

from collections import Counter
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
_ODDS = (0.3, 0.15, 0.1)
_BLOCK_PENALTY = 12.0
_MOST_COLUMNS = 200
# A pair may change the prior's centre and spread, but not its skew.
_MODES_OF_A_PAIR = 2
#: Fewer expected events say nothing.
LEAST_EXPECTED = 1e-20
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
        amounts = np.zeros((len(size), MODES.shape[1]))
        for block, weights in zip(self.blocks, self.weights, strict=True):
            amounts += features.columns(block) @ weights
        # With no evidence, only a change in the prior's centre can show.
        amounts[size * start.mean <= LEAST_EXPECTED, 1:] = 0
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
    risk = _risk(family, rows)
    knots = [start.knots(family, rows.size) for start in rows.starts]
    pairs = zip(knots, rows.starts, strict=True)
    at, below = (each.basis(family, start.estimate) for each, start in pairs)
    chosen = _choose(rows, risk, at, below)
    if not chosen:
        return None

    features = [rows.features.columns(each.block) * each.sd for each in chosen]
    widths = [columns.shape[1] for columns in features]
    columns = np.hstack(features)
    mode = np.repeat([each.mode for each in chosen], widths)
    problem = RowProblem(risk, rows.units, columns * at[:, mode], columns * below[:, mode])
    best, whiten, change = min(map(problem.solve, RIDGES), key=lambda fit: fit[2])
    if not change + _BLOCK_PENALTY * len(chosen) < 0:
        return None
    best = constrain(family, knots[0], columns, mode, best, whiten)
    tables = [
        np.outer(own * each.sd, np.arange(MODES.shape[1]) == each.mode)
        for each, own in zip(chosen, np.split(best, np.cumsum(widths)[:-1]), strict=True)
    ]
    return Correction(rows.variance, [each.block for each in chosen], tables)


def _risk(family: BorrowingFamily, rows: Trial) -> RiskTerms:
    """Each row's error is weighted by the precision of its prior's part in the estimate."""
    size = rows.size
    precisions = [
        size * family.inflation(size, mean, concentration) / family.variance_function(mean)
        for _, mean, concentration in rows.starts
    ]
    at, below = (start.estimate for start in rows.starts)
    return risk_terms(family, rows.count, size, rows.risk_weights * precisions, at, below)


def _choose(rows: Trial, risk: RiskTerms, at: Floats, below: Floats) -> list[_Chosen]:
    """The blocks and modes that stand out, each judged on what the ones before it leave.

    `at` and `below` are rows by modes.
    """
    at, below = at.T, below.T
    slope = risk.residual_at * at + risk.residual_below * below
    score = rows.units * slope
    noise = score * slope
    # Modes by modes by rows.
    curvature = rows.units * (risk.own * at * at[:, None] + risk.lower * below * below[:, None])
    information = np.einsum("mmr->mr", curvature)
    blocks_of_its_kind = Counter(map(len, rows.blocks))
    chosen = []
    width = 0
    for block in rows.blocks:
        features = rows.features.columns(block)
        odds = _ODDS[len(block)] / max(blocks_of_its_kind[len(block)] / _USUAL_BLOCKS, 1)
        modes = slice(0, _MODES_OF_A_PAIR if len(block) == 2 else len(score))
        while modes.start < modes.stop and width < _MOST_COLUMNS:
            sd, weights = relevance(features, score[modes], information[modes], noise[modes], odds)
            if not sd.any():
                break
            first = int(np.flatnonzero(sd)[0])
            mode = modes.start + first
            score -= curvature[mode] * (features @ weights[first])
            chosen.append(_Chosen(block, mode, float(sd[first])))
            width += features.shape[1]
            modes = slice(mode + 1, modes.stop)
    return chosen
