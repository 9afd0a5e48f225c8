"""The kernel correction row by row, for unequal sizes and covariates.

A correction maps a row's starting estimate to a better one. The map is linear between a few knots
around the row's prior mean, and its values there are linear in features of the row.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot, pick
from polars_neb._core.inclusion import BlockEvidence
from polars_neb._core.softmax import normalise_logs
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.solver import shortest_step
from polars_neb._methods.stein import RiskTerms

# In standard deviations of the starting estimate, on the link scale.
_KNOTS = np.array([-2.6, -1.5, -0.7, 0.0, 0.7, 1.5, 2.4, 3.6])
# Bounded, so that far estimates move no further than near ones, and scaled to a variance near 1.
_SQUASHED = 2.4 * np.tanh(_KNOTS / 2.2)
#: Knots by what a correction can change: the prior's centre, its spread and its skew.
MODES = np.column_stack([_SQUASHED**0, _SQUASHED, (_SQUASHED**2 - 0.8) / 1.1])
# A correction leaves at least this share of the start's distance from each end of the range.
_MARGIN = 0.2
# The variances that a block of features may have, in prior variances, if it matters at all.
_VARIANCES = np.geomspace(3e-4, 0.3, 7)
# A block is used from this posterior chance that it matters.
_LEAST_CHANCE = 0.4
RIDGES = np.array([0.3, 1.0, 4.0])
# A constraint with less room than this, in units of correction, may bind. So many are imposed.
_TIGHT = 0.1
_MOST_CONSTRAINTS = 300
_LEAST_VARIANCE = 1e-12


class Knots(NamedTuple):
    """Rows by knots: the starting estimates there, and the size of a unit of correction."""

    start: Floats
    scale: Floats

    @staticmethod
    def of(family: BorrowingFamily, mean: Floats, concentration: Floats, size: Floats) -> "Knots":
        """For rows whose priors have about this mean and concentration."""
        location = family.location(mean)
        noise = family.variance_function(mean)
        variance = 1 / family.curvature(location, concentration)  # on the link scale
        supplied = 1 / family.inflation(size + family.sizing.caps_count, mean, concentration)
        spread = np.sqrt(np.log1p(variance * (1 - supplied)) + _LEAST_VARIANCE)
        start = family.inverse_link(location[:, None] + spread[:, None] * _KNOTS)
        scale = supplied * np.sqrt(np.log1p(variance) * noise)
        return Knots(start, scale[:, None] * np.sqrt(family.variance_function(start)))

    def read(self, family: BorrowingFamily, estimate: Floats, values: Floats) -> Floats:
        """Interpolate changes, as rows by knots by anything. They fade out at the range's ends."""
        left = np.clip((estimate[:, None] > self.start).sum(axis=1) - 1, 0, len(_KNOTS) - 2)
        low = pick(self.start, left)
        high = pick(self.start, left + 1)
        along = np.clip((estimate - low) / (high - low + TINY), 0, 1)
        fade = np.minimum(estimate / low, 1)
        if family.sizing.caps_count:
            fade *= np.minimum((1 - estimate) / (1 - high), 1)
        below, above = (fade * share for share in (1 - along, along))
        return np.asarray(
            below[:, None] * pick(values, left) + above[:, None] * pick(values, left + 1)
        )

    def basis(self, family: BorrowingFamily, estimate: Floats) -> Floats:
        """Rows by modes."""
        return self.read(family, estimate, self.scale[:, :, None] * MODES)

    def limits(self, family: BorrowingFamily) -> tuple[Floats, Floats]:
        high = 1 - _MARGIN * (1 - self.start) if family.sizing.caps_count else self.start / _MARGIN
        return _MARGIN * self.start, high

    def corrected(self, family: BorrowingFamily, estimate: Floats, amounts: Floats) -> Floats:
        """With so much of each mode. Clipping serves rows unlike any that the program saw."""
        values = np.clip(self.start + self.scale * (amounts @ MODES.T), *self.limits(family))
        change = np.maximum.accumulate(values, axis=1) - self.start
        return estimate + self.read(family, estimate, change[:, :, None])[:, 0]


def risk_terms(
    family: BorrowingFamily, count: Floats, size: Floats, weight: Floats, at: Floats, below: Floats
) -> RiskTerms:
    """For corrections to a rule with these values at y and y - 1, whose errors have these weights.

    `weight` is 2 by rows. Each must be that of a unit with the count at which the rule is read.
    """
    own, lower, cross = family.stein_terms(count, size)
    own = weight[0] * own
    lower = weight[1] * lower
    cross = weight[1] * cross
    return RiskTerms(own, lower, -own * at, cross - lower * below)


class RowProblem:
    """The ARE as a quadratic in the weights on a basis, given as rows by columns."""

    def __init__(self, risk: RiskTerms, units: Floats, at: Floats, below: Floats) -> None:
        self.risk = risk
        self.units = units
        self.at = at
        self.below = below
        self.gram = (at.T * (units * risk.own)) @ at
        if risk.lower.any():
            self.gram += (below.T * (units * risk.lower)) @ below
        self.score = (units * risk.residual_at) @ at + (units * risk.residual_below) @ below

    def solve(self, ridge: float) -> tuple[Floats, Floats, float]:
        """The best weights, the root of the inverse Hessian, and the leave-one-out ARE's change."""
        hessian = self.gram + ridge * np.eye(len(self.score))
        whiten = np.asarray(np.linalg.inv(np.linalg.cholesky(hessian)).T, np.float64)
        weights = whiten @ (self.score @ whiten)
        at = self.at @ whiten
        below = self.below @ whiten
        hats = dot(at, at), dot(at, below), dot(below, below)
        fitted = self.at @ weights, self.below @ weights
        left = self.risk.left_out(np.minimum(self.units, 1), *fitted, *hats)
        return weights, whiten, float(self.units @ self.risk.change(*left))


def relevance(
    features: Floats, score: Floats, information: Floats, noise: Floats, odds: float
) -> tuple[Floats, Floats]:
    """By mode: the prior sd of a block's weights, 0 unless its score stands out; and the weights.

    `score`, `information` and `noise` are modes by rows: the slope, curvature and squared slope.
    """
    curvature = (features.T * information[:, None]) @ features
    evidence = BlockEvidence(curvature, score @ features, noise @ dot(features, features))
    logs = evidence.log_bayes_factors(_VARIANCES) + np.log(odds / len(_VARIANCES))
    model_weight = normalise_logs(np.column_stack([logs, np.zeros(len(logs))]), axis=1)[0][:, :-1]
    chance = model_weight.sum(axis=1)
    variance = chance * np.exp(model_weight @ np.log(_VARIANCES) / chance) / evidence.excess
    variance = np.where(chance > _LEAST_CHANCE, variance, 0)
    return np.sqrt(variance), evidence.weights(variance)


def constrain(
    family: BorrowingFamily,
    knots: Knots,
    features: Floats,
    mode: Ints,
    weights: Floats,
    whiten: Floats,
) -> Floats:
    """The nearest weights whose maps rise and stay in range, at the rows that come closest not to.

    Column j of `features` adds to `mode[j]`. Weights of zero are always feasible.
    """
    shapes = MODES[:, mode]
    values = knots.start + knots.scale * ((features * weights) @ shapes.T)
    low, high = knots.limits(family)
    slack = np.stack([values - low, high - values, np.diff(values, prepend=0)])
    room = (slack / knots.scale).ravel()
    if room.min() >= 0:
        return weights
    tight = np.flatnonzero(room < _TIGHT)
    tight = tight[np.argsort(room[tight].astype(np.float32), kind="stable")]
    some = np.unique(np.geomspace(1, len(tight), _MOST_CONSTRAINTS).astype(np.intp)) - 1
    kind, row, knot = np.unravel_index(tight[some], slack.shape)
    here, before = (knots.scale[row, at, None] * shapes[at] for at in (knot, knot - 1))
    rise = np.choose(kind[:, None], [here, -here, here - before * (knot > 0)[:, None]])
    step = shortest_step(-(rise * features[row]) @ whiten, slack[kind, row, knot])
    return np.asarray(weights + whiten @ step)
