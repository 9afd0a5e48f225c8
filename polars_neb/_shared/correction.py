"""Choosing a row's start, and its kernel correction, by the leave-one-out ARE."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_neb._arrays import Floats, normalise_logs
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
_SHARES = np.linspace(0, 1, 11)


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

    def starts(self, share: float) -> list[Start]:
        return [
            own.toward(plain, share) for own, plain in zip(self.regressed, self.plain, strict=True)
        ]

    def risk(self, family: BorrowingFamily, starts: list[Start]) -> RiskTerms:
        return risk_terms(family, self.count, self.size, self.weight, *(s.estimate for s in starts))


class _Trial(NamedTuple):
    score: float
    share: float
    #: For each column: its block, its place in the block, its mode and its prior sd.
    columns: list[tuple[int, int, int, float]]
    weights: Floats
    whiten: Floats


def fit_correction(
    family: BorrowingFamily, rows: Evidence, concentration: float, handicap: float
) -> Correction:
    """`handicap` is how far the ARE flatters the regression's start, beyond what it allows for."""
    gap = [
        plain.estimate - own.estimate for own, plain in zip(rows.regressed, rows.plain, strict=True)
    ]
    risk = rows.risk(family, rows.regressed)

    def score(share: float) -> float:
        return float(rows.units @ risk.change(share * gap[0], share * gap[1])) - handicap * share

    # The ARE is on the scale of a deviance, so this averages the shares by their evidence.
    belief = normalise_logs(-np.array(list(map(score, _SHARES))) / 2, axis=0)[0]
    likeliest = float(belief @ _SHARES) if rows.regressed is not rows.plain else 1.0
    others = [
        end
        for end in (0.0, 1.0)
        if abs(end - likeliest) > 0.15 and rows.regressed is not rows.plain
    ]
    trials = [_try(family, rows, share, score(share)) for share in (likeliest, *others)]
    best = min(trials, key=lambda trial: trial.score + 2 * (trial is not trials[0]))
    if not best.columns:
        return Correction(best.share, concentration, [], [])

    block, place, mode, sd = map(np.array, zip(*best.columns, strict=True))
    knots = rows.starts(best.share)[0].knots(family, rows.size)
    weights = constrain(
        family, knots, _laid_out(rows, best.columns), mode, best.weights, best.whiten
    )
    tables = {
        int(i): np.zeros((rows.features.columns(rows.blocks[i]).shape[1], MODES.shape[1]))
        for i in np.unique(block)
    }
    for index, table in tables.items():
        own = block == index
        table[place[own], mode[own]] = (weights * sd)[own]
    return Correction(
        best.share, concentration, [rows.blocks[i] for i in tables], list(tables.values())
    )


def _laid_out(rows: Evidence, columns: list[tuple[int, int, int, float]]) -> Floats:
    blocks = {block: rows.features.columns(rows.blocks[block]) for block in {c[0] for c in columns}}
    return np.array([blocks[block][:, place] * sd for block, place, _, sd in columns]).T


def _try(family: BorrowingFamily, rows: Evidence, share: float, start_score: float) -> _Trial:
    starts = rows.starts(share)
    risk = rows.risk(family, starts)
    at, below = (start.knots(family, rows.size).basis(family, start.estimate) for start in starts)
    own, lower, residual_at, residual_below = (term[:, None] for term in risk)
    pull, units = residual_at * at + residual_below * below, rows.units[:, None]
    per_row = units * pull, units * (own * at**2 + lower * below**2), units * pull**2

    columns, price = [], 0.0
    for index, block in enumerate(rows.blocks):
        features, modes = rows.features.columns(block), 2 if len(block) == 2 else MODES.shape[1]
        crowd = max(sum(len(other) == len(block) for other in rows.blocks) / 6, 1)
        pulls, information, noise = (values[:, :modes] for values in per_row)
        sds = relevance(features, pulls, information, noise, _ODDS[len(block)] / crowd)
        for mode in np.flatnonzero(sds).tolist():
            columns += [(index, place, mode, sds[mode]) for place in range(features.shape[1])]
            price += _BLOCK_PRICE
    nothing = _Trial(start_score, share, [], np.empty(0), np.empty(0))
    if not columns:
        return nothing
    columns = sorted(columns, key=lambda column: -column[3])[:_MOST_COLUMNS]
    laid, mode_of = _laid_out(rows, columns), [column[2] for column in columns]
    problem = RowProblem(risk, rows.units, laid * at[:, mode_of], laid * below[:, mode_of])
    weights, whiten, change = min(map(problem.solve, RIDGES), key=lambda fit: fit[2])
    if not change + price < 0:
        return nothing
    return _Trial(start_score + change + price, share, columns, weights, whiten)
