"""The averages' weights, by the quasi-likelihood of forecasts that were replayed.

Weights are at least 0, and sum to at most 1. They are learned at distances of 1, 2, 4, ... steps,
and for a filter that is far below the recent average, level with it, or far above. They are linear
between those knots. Each has a normal prior about its value at the distance before, which is 0 at
first. So where the history has no precedent, the filter's forecast is kept.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats
from polars_neb._core.kernels import inlined, kernel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.one_count import complement_of

# The filter's link less the recent average's. The first is a stop, which learns nothing from dips.
_GAP_KNOTS = np.array([-5.0, -3.0, -1.5, -0.6, 0.0, 0.6, 1.5])
# Of a weight, from one distance to the next.
_PRIOR_SD = 0.5
# Errors at neighbouring times are correlated, so about this many count as one.
_DESIGN_EFFECT = 3.0
_SCORING_STEPS = 5
# Each step but the last goes this share of the way, which keeps every mean above 0.
_DAMPING = 0.75
_SWEEPS = 40


class Learned(NamedTuple):
    #: Distances by gaps by averages.
    weights: Floats
    #: In quasi log likelihood, over the filter alone.
    gain: float


def learn_weights(
    family: BorrowingFamily, rates: Floats, steps: Floats, count: Floats, size: Floats
) -> Learned:
    """`rates` has the filter's forecasts and then each average's, by forecasts."""
    distance = nearest_distance(steps)
    nearness = _nearness(_gap(family, rates), _GAP_KNOTS)
    weights = np.zeros((distance.max() + 1, len(_GAP_KNOTS), len(rates) - 1))
    before = np.zeros(weights.shape[1:])
    gain = 0.0
    for index, at_distance in enumerate(weights):
        at = np.flatnonzero(distance == index)
        replayed = _Replayed(rates[0, at], (rates[1:, at] - rates[0, at]).T, count[at], size[at])
        for knot, found in enumerate(at_distance):
            gain += maximise(
                family.sizing.caps_count, replayed, nearness[knot, at], before[knot], found
            )
        before = at_distance
    return Learned(weights, gain)


def weights_at(family: BorrowingFamily, weights: Floats, rates: Floats, steps: Floats) -> Floats:
    """Averages by forecasts. Less than a step ahead, they fall to 0."""
    knots = np.arange(len(weights), dtype=np.float64)
    by_distance = _nearness(log_distance(steps), knots) * np.minimum(steps, 1)
    by_gap = _nearness(_gap(family, rates), _GAP_KNOTS)
    return as_floats(
        sum(near * (weights[:, knot].T @ by_distance) for knot, near in enumerate(by_gap))
    )


def nearest_distance(steps: Floats) -> Ints:
    """Its place among 1, 2, 4, ..."""
    return np.round(log_distance(steps)).astype(np.int64)


def log_distance(steps: Floats) -> Floats:
    return as_floats(np.log2(np.maximum(steps, 1)))


def _gap(family: BorrowingFamily, rates: Floats) -> Floats:
    return family.location(rates[0]) - family.location(rates[1])


def _nearness(values: Floats, knots: Floats) -> Floats:
    """Knots by values: the weights of linear interpolation, which is level beyond the ends."""
    return np.array([np.interp(values, knots, only) for only in np.eye(len(knots))])


class _Replayed(NamedTuple):
    #: The filter's, and forecasts by averages of their differences from it.
    rate: Floats
    differences: Floats
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats


@kernel
def maximise(
    beta: bool, data: _Replayed, nearness: Floats, prior: Floats, weights: Floats
) -> float:
    """Fill in `weights` by Fisher scoring, with Pearson's dispersion. Gives their gain.

    With d a forecast's differences and V the variance function at its mixed rate:

        score = Σ nearness × d × residual / V,  information = Σ nearness × size × d dᵀ / V
    """
    n = len(weights)
    score = np.empty(n)
    information = np.empty((n, n))
    proposal = np.empty(n)
    # From equal weights, since the filter's rate alone may be next to 0.
    weights[:] = 1 / (n + 1)
    gain = 0.0
    for step in range(_SCORING_STEPS):
        dispersion = _DESIGN_EFFECT * _add_up(beta, data, nearness, weights, score, information)
        gain = 0.0
        for i in range(n):
            gain += weights[i] * score[i] / dispersion
            score[i] = score[i] / dispersion - (weights[i] - prior[i]) / _PRIOR_SD**2
            for j in range(n):
                information[i, j] /= dispersion
                gain += weights[i] * information[i, j] * weights[j] / 2
            information[i, i] += 1 / _PRIOR_SD**2
            proposal[i] = weights[i]
        _maximise_quadratic(score, information, proposal)
        share = _DAMPING if step < _SCORING_STEPS - 1 else 1.0
        for i in range(n):
            weights[i] += share * (proposal[i] - weights[i])
    return gain


@inlined
def _add_up(
    beta: bool,
    data: _Replayed,
    nearness: Floats,
    weights: Floats,
    score: Floats,
    information: Floats,
) -> float:
    """Fill in the score and the information. Gives the dispersion, which is at least 1."""
    score[:] = 0
    information[:] = 0
    squares = 0.0
    total = TINY
    for at in range(len(nearness)):
        if nearness[at] == 0:
            continue
        difference = data.differences[at]
        rate = data.rate[at]
        for i in range(len(weights)):
            rate += weights[i] * difference[i]
        precision = nearness[at] / (rate * complement_of(beta, rate))
        residual = data.count[at] - data.size[at] * rate
        squares += precision * residual**2 / data.size[at]
        total += nearness[at]
        for i in range(len(weights)):
            score[i] += precision * difference[i] * residual
            for j in range(len(weights)):
                information[i, j] += precision * data.size[at] * difference[i] * difference[j]
    return max(squares / total, 1.0)


@inlined
def _maximise_quadratic(gradient: Floats, curvature: Floats, weights: Floats) -> None:
    """Coordinate ascent on the simplex: weight moves between two forecasts at a time.

    `gradient` is that at `weights`, and both are changed in place.
    """
    n = len(weights)
    for _ in range(_SWEEPS):
        for i in range(n):
            left = 1.0
            for k in range(n):
                left -= weights[k]
            move = min(max(gradient[i] / curvature[i, i], -weights[i]), left)
            weights[i] += move
            for k in range(n):
                gradient[k] -= curvature[k, i] * move
            for j in range(i):
                between = curvature[i, i] + curvature[j, j] - 2 * curvature[i, j]
                move = min(max((gradient[i] - gradient[j]) / between, -weights[i]), weights[j])
                weights[i] += move
                weights[j] -= move
                for k in range(n):
                    gradient[k] -= (curvature[k, i] - curvature[k, j]) * move
