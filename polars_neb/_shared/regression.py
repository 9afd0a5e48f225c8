"""The regression for the prior's centre: smooth curves and shrunken levels on the link scale."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._arrays import Floats, Ints, systematic
from polars_neb._families.interface import BorrowingFamily
from polars_neb._histograms import Batch
from polars_neb._priors.ascent import ascend
from polars_neb._priors.smooth import fit_one
from polars_neb._shared.axes import Axis, Values
from polars_neb._shared.ridge import Ridge

_MOST_STEPS, _SETTLED = 25, 0.004
#: The rows that the prior's shape and its correction are fitted on.
_SHAPE_ROWS = 40_000
#: The concentration of a prior whose spread nothing can show, as in single trials.
POINT_MASS = 1e9


@dataclass(frozen=True)
class Observed:
    """Distinct rows, in an order that their content decides."""

    count: Floats
    size: Floats
    units: Floats
    #: An array for each axis.
    values: list[Values]

    def at(self, rows: Ints | slice) -> "Observed":
        values = [column[rows] for column in self.values]
        return Observed(self.count[rows], self.size[rows], self.units[rows], values)


class Centre(NamedTuple):
    """Rows' predictions on the link scale, with two kinds of variance about them."""

    location: Floats
    #: From effects that were fitted, and from levels that were never seen.
    doubt: Floats
    unknown: Floats

    def at(self, rows: Ints | slice) -> "Centre":
        return Centre(*(values[rows] for values in self))


@dataclass(frozen=True)
class Regression:
    #: What sizes are divided by.
    unit: float
    axes: list[Axis]
    intercept: float
    effects: list[Floats]
    #: The variance of each level's effect; in the last slot, that of an unseen level.
    doubts: list[Floats]
    #: The variance that the intercept and the curves add to a usual row's prediction.
    doubt: float
    #: Of the one conjugate prior that weighs the rows, at the intercept.
    concentration: float
    #: The variance of pooled groups' levels.
    group_variance: float

    def centre(self, values: list[Values], n_rows: int) -> Centre:
        location, doubt, unknown = (np.full(n_rows, x) for x in (self.intercept, self.doubt, 0.0))
        for axis, effect, variance, column in zip(
            self.axes, self.effects, self.doubts, values, strict=True
        ):
            location += axis.read(effect, column)
            if not axis.is_curve:
                doubt += np.where(column < 0, 0, variance[column])
                unknown += (column < 0) * variance[-1]
        return Centre(location, doubt, unknown)


def tightness(family: BorrowingFamily, intercept: float, location: Floats) -> Floats:
    """The factor on a concentration that keeps a prior as wide on the link scale as it moves."""
    usual = family.curvature(np.array(intercept), np.ones(1))
    return np.clip(usual / family.curvature(location, np.ones_like(location)), 1e-3, 1e3)


def as_batch(family: BorrowingFamily, rows: Observed, intercept: float, location: Floats) -> Batch:
    shifts = location - intercept, tightness(family, intercept, location)
    return Batch(*(values[None] for values in (rows.count, rows.size, rows.units, *shifts)))


class Scored(NamedTuple):
    """What one unit of each row says about its prediction."""

    information: Floats
    score: Floats
    #: The count, brought in if it is a far outlier.
    tamed: Floats


def score_rows(
    family: BorrowingFamily,
    rows: Observed,
    location: Floats,
    intercept: float,
    concentration: float,
) -> Scored:
    mean = family.inverse_link(location)
    inflation = family.inflation(
        rows.size, mean, concentration * tightness(family, intercept, location)
    )
    expected, noise = rows.size * mean, rows.size * family.noise(mean)
    reach = 4 * np.sqrt(noise * inflation) + 4 * inflation
    surplus = np.clip(rows.count - expected, -reach, reach)
    tamed = np.where(np.abs(surplus) < reach, rows.count, expected + surplus)
    return Scored(noise / inflation, surplus / inflation, tamed)


def without_own(location: Floats, doubt: Floats, scored: Scored, power: float = 1.0) -> Floats:
    """Predictions without a row's own count. At `power` ½, residuals keep their true size."""
    leverage = np.minimum(doubt * scored.information, 0.95)
    residual = scored.score / (scored.information + 1e-200)
    return np.asarray(location - np.clip(((1 - leverage) ** -power - 1) * residual, -3, 3))


def thin(family: BorrowingFamily, rows: Observed, most: int = _SHAPE_ROWS) -> tuple[Ints, Floats]:
    """At most about so many rows, and their units. Where events are rare, they go first."""
    if len(rows.count) <= most:
        return np.arange(len(rows.count)), rows.units
    telling = np.minimum(np.min(family.scarce(rows.count, rows.size), axis=0), 1)
    priority = rows.units * (1 if rows.units @ telling > rows.units.sum() / 5 else telling + 0.02)
    chance = np.minimum(priority * most / priority.sum(), 1)
    order = np.argsort(rows.count, kind="stable")
    kept = np.sort(order[systematic(chance[order])])
    units = rows.units[kept] / chance[kept]
    return kept, units * np.max(chance[kept] / np.minimum(rows.units[kept], 1)).clip(max=1)


def single_trials(family: BorrowingFamily, size: Floats) -> bool:
    return family.sizing.caps_count and bool(size.max() <= 1)


def fit_regression(
    family: BorrowingFamily, rows: Observed, axes: list[Axis], unit: float
) -> tuple[Regression, Centre]:
    """Also gives the rows' fitted centres. A last axis for the groups is fitted, and not kept."""
    intercept = _level(family, rows)
    ridge = Ridge(axes, rows.values, rows.units, intercept)
    some, units = thin(family, rows, _SHAPE_ROWS // 4)
    few = replace(rows.at(some), units=units)
    location, spread = ridge.predict(), None
    concentration = POINT_MASS if single_trials(family, rows.size) else 1.0
    for _ in range(_MOST_STEPS):
        scored = score_rows(family, rows, location, intercept, concentration)
        ridge.step(rows.units * scored.information, rows.units * scored.score)
        before, location = location, np.clip(ridge.predict(), intercept - 40, intercept + 40)
        change = np.sqrt(np.average((location - before) ** 2, weights=rows.units))
        if not single_trials(family, rows.size):
            scored = score_rows(family, few, location[some], intercept, concentration)
            honest = without_own(location[some], ridge.doubt(some), scored, 0.5)
            batch = as_batch(family, replace(few, count=scored.tamed), intercept, honest)
            spread = (
                ascend(
                    family, batch, (spread.weight, spread.location, spread.concentration), 2, 0.02
                )
                if spread
                else fit_one(family, batch)
            )
            concentration = float(spread.concentration[0, 0])
        if change < _SETTLED * min(1, 3 / np.sqrt(np.median(scored.information))):
            break

    kept = [i for i, axis in enumerate(axes) if axis.covariate >= 0]
    smooth = 1 + sum(ridge.freedom[i] for i in kept if axes[i].is_curve)
    regression = Regression(
        unit,
        [axes[i] for i in kept],
        float(ridge.tables[-1][0]),
        [ridge.tables[i] for i in kept],
        [1 / ridge.precision[i] for i in kept],
        float(smooth / ridge.precision[-1][0]),
        concentration * float(tightness(family, intercept, ridge.tables[-1])[0]),
        0.0 if len(kept) == len(axes) else float(1 / ridge.penalty[len(axes) - 1]),
    )
    return regression, Centre(location, ridge.doubt(np.arange(len(location))), 0 * location)


def _level(family: BorrowingFamily, rows: Observed) -> float:
    """The location of the overall mean, without the pull of a far outlier."""
    rate = rows.count / rows.size
    count = np.minimum(rows.count, 1 + 30 * np.median(rate[rate > 0]) * rows.size)
    return float(family.link(np.array(rows.units @ count), np.array(rows.units @ rows.size)))


def fit_levels(
    family: BorrowingFamily, regression: Regression, rows: Observed, group: Ints, n_groups: int
) -> Floats:
    """Pooled groups by their level and its variance, given the effects that they share."""
    start = regression.centre(rows.values, len(group)).location
    level, penalty = np.zeros(n_groups), 1 / max(regression.group_variance, 1e-12)
    moving = np.ones(n_groups, dtype=bool)
    precision = np.full(n_groups, penalty)
    for _ in range(_MOST_STEPS):
        scored = score_rows(
            family, rows, start + level[group], regression.intercept, regression.concentration
        )
        information, score = (np.bincount(group, rows.units * x, n_groups) for x in scored[:2])
        precision = np.where(moving, information + penalty, precision)
        step = np.clip((score - penalty * level) / precision, -1, 1) * moving
        level += step
        moving &= step**2 * precision > 1e-3
        if not moving.any():
            break
    return np.column_stack([level, 1 / precision])
