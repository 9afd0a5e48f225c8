"""Choosing a row's start, and its kernel correction, by the leave-one-out ARE."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_neb._arrays import Floats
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
from polars_neb._shared.features import Features

# The odds that a block matters, for no axis, one and a pair; and what one that is used must earn.
_ODDS, _BLOCK_PRICE = (0.3, 0.15, 0.1), 1.5
_MOST_COLUMNS = 200
# The odds that the plain rule is the better start.
_PLAIN_ODDS = 0.5


class Start(NamedTuple):
    """Rows' estimates of their means, and roughly the priors that they come from."""

    estimate: Floats
    mean: Floats
    concentration: Floats

    def toward(self, other: "Start", share: float) -> "Start":
        estimate, mean = (
            own + share * (new - own) for own, new in zip(self[:2], other[:2], strict=True)
        )
        return Start(
            estimate, mean, 1 / ((1 - share) / self.concentration + share / other.concentration)
        )

    def knots(self, family: BorrowingFamily, size: Floats) -> Knots:
        return Knots.of(family, self.mean, self.concentration, size)


@dataclass(frozen=True)
class Correction:
    #: The covariate-free rule's share in the start, and roughly its prior's concentration.
    plain_share: float
    plain_concentration: float
    blocks: list[list[int]]
    #: For each block, its columns by modes.
    weights: list[Floats]

    def apply(
        self, family: BorrowingFamily, start: Start, size: Floats, features: Features
    ) -> Floats:
        if not self.blocks:
            return start.estimate
        amounts = sum(
            features.columns(block) @ weights
            for block, weights in zip(self.blocks, self.weights, strict=True)
        )
        return start.knots(family, size).corrected(family, start.estimate, np.asarray(amounts))


@dataclass(frozen=True)
class Evidence:
    """Rows to judge corrections on. A pair of starts holds those at y and at y - 1."""

    count: Floats
    size: Floats
    units: Floats
    #: In the ARE.
    weight: Floats
    regressed: list[Start]
    plain: list[Start]
    features: Features
    blocks: list[list[int]]

    def risk(self, family: BorrowingFamily, starts: list[Start]) -> RiskTerms:
        return risk_terms(family, self.count, self.size, self.weight, *(s.estimate for s in starts))


class _Chosen(NamedTuple):
    block: list[int]
    mode: int
    #: Of its weights' prior.
    sd: float


def fit_correction(
    family: BorrowingFamily, rows: Evidence, concentration: float, handicap: float
) -> Correction:
    """`handicap` is how much more the ARE flatters the regression's start than the plain one."""
    share = 1.0 if rows.regressed is rows.plain else _plain_share(family, rows, handicap)
    starts = [
        own.toward(plain, share) for own, plain in zip(rows.regressed, rows.plain, strict=True)
    ]
    risk, knots = rows.risk(family, starts), [start.knots(family, rows.size) for start in starts]
    at, below = (
        each.basis(family, start.estimate) for each, start in zip(knots, starts, strict=True)
    )
    chosen = _choose(rows, risk, at, below)
    if not chosen:
        return Correction(share, concentration, [], [])

    features = [rows.features.columns(each.block) * each.sd for each in chosen]
    widths = [columns.shape[1] for columns in features]
    laid, mode = np.hstack(features), np.repeat([each.mode for each in chosen], widths)
    problem = RowProblem(risk, rows.units, laid * at[:, mode], laid * below[:, mode])
    weights, whiten, change = min(map(problem.solve, RIDGES), key=lambda fit: fit[2])
    if not change + _BLOCK_PRICE * len(chosen) < 0:
        return Correction(share, concentration, [], [])
    weights = constrain(family, knots[0], laid, mode, weights, whiten)
    tables = [
        np.outer(own * each.sd, np.arange(MODES.shape[1]) == each.mode)
        for each, own in zip(chosen, np.split(weights, np.cumsum(widths)[:-1]), strict=True)
    ]
    return Correction(share, concentration, [each.block for each in chosen], tables)


def _plain_share(family: BorrowingFamily, rows: Evidence, handicap: float) -> float:
    """The ARE is on the scale of a deviance, so this averages the two starts by their evidence."""
    gap = [
        plain.estimate - own.estimate for own, plain in zip(rows.regressed, rows.plain, strict=True)
    ]
    worse = rows.units @ rows.risk(family, rows.regressed).change(*gap) - handicap
    share = 1 / (1 + np.exp(worse / 2) / _PLAIN_ODDS)
    return float(np.clip(np.nan_to_num(1.2 * share - 0.1), 0, 1))  # a small share is only noise


def _choose(rows: Evidence, risk: RiskTerms, at: Floats, below: Floats) -> list[_Chosen]:
    """The blocks and modes that stand out, each judged on what the ones before it leave."""
    own, lower, residual_at, residual_below = (term[:, None] for term in risk)
    pull = residual_at * at + residual_below * below
    noise, pull = rows.units[:, None] * pull**2, rows.units[:, None] * pull
    curvature = np.einsum("r,ri,rj->irj", rows.units, own * at, at)
    curvature += np.einsum("r,ri,rj->irj", rows.units, lower * below, below)
    chosen, width = [], 0
    for block in rows.blocks:
        features = rows.features.columns(block)
        crowd = max(sum(len(other) == len(block) for other in rows.blocks) / 6, 1)
        for mode in range(2 if len(block) == 2 else MODES.shape[1]):
            per_row = pull[:, mode], curvature[mode, :, mode], noise[:, mode]
            sd, weights = relevance(features, *per_row, _ODDS[len(block)] / crowd)
            if sd and width < _MOST_COLUMNS:
                pull -= curvature[mode] * (features @ weights)[:, None]
                chosen.append(_Chosen(block, mode, sd))
                width += features.shape[1]
    return chosen
