"""Random slopes: how far the rows of each owner depart from the effects that all share.

An owner is a pooled group, or a level of a key. An axis's variance is estimated by moments. With u
an owner's score for a slope, I its information and w a weight that bounds a huge owner's part:

    variance = Σ w (u² - var u) / Σ w I²

Owners depart by blocks of shapes, each with a variance. Every axis has a block of plain shapes.
For pooled groups a second run of blocks may follow, with each curve's waves.

Shapes: a stack here has one fit. Weights are owners by means and variances, by shapes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    distinct_numbers,
    dot,
    runs,
    spans,
    summing,
    sums_by,
)
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Levels, Membership, Rows, SharedError
from polars_neb._stages.covariates.design import Sample
from polars_neb._stages.covariates.pirls import Stack
from polars_neb._stages.covariates.regression import KeySlopes, PlacedRows, Regression
from polars_neb._stages.covariates.terms import N_WAVES
from polars_neb._stages.sampling import choose_within

# Limits on the levels of a text covariate that owners may depart by, and on such axes.
_MOST_LEVELS = 8
_MOST_AXES = 4
_MOST_STEPS = 20
# On the link scale: how far a step may move any of an owner's rows, and a move that is the last.
_LONGEST_STEP = 2
_SETTLED = 0.02
# The slopes' variance that the weights assume, and the most that is allowed.
_ASSUMED_VARIANCE = 0.02
_MOST_VARIANCE = 4
_LEAST_VARIANCE = 1e-9
_JITTER = 1e-9


class Owned(NamedTuple):
    """Rows to learn slopes from, at the locations that they have without any."""

    stack: Stack
    location: Floats
    #: By row, from 0 up to `n_owners`.
    owner: Ints
    n_owners: int
    #: The variances of units' levels and of owners'.
    unit_variance: float
    owner_variance: float
    #: Whether a unit's rows may be alike for other reasons, and so count as one in var u.
    by_unit: bool = False


def narrow_axes(regression: Regression) -> list[int]:
    return [i for i, axis in enumerate(regression.axes) if len(axis.levels) <= _MOST_LEVELS]


def _block(regression: Regression, index: int, rows: Rows) -> Floats:
    is_of_waves, place = divmod(index, len(regression.axes))
    axis = regression.axes[place]
    values = axis.values(rows.covariates)
    return axis.waves(values) if is_of_waves else axis.shapes(values)


def fit_variances(regression: Regression, tried: Sequence[int], owned: Owned) -> Floats:
    """By axis, for a block of each that is `tried`. 0 where owners do not clearly differ."""
    stack, owner = owned.stack, owned.owner
    variances, z_scores = np.zeros((2, len(regression.axes)))
    if not tried:
        return variances
    information, score, _ = stack.score(owned.location, np.array([owned.unit_variance]))
    total = summing(owner, owned.n_owners)
    about_level = (total @ information.between + TINY)[:, None]
    for block in tried:
        index = block % len(regression.axes)
        shapes = _block(regression, block, stack.rows)
        shapes -= (total @ information.times(shapes) / about_level)[owner]
        own_information = total @ (shapes * information.times(shapes))
        own_score = total @ (shapes * score[:, None])
        score_variance = np.maximum(_squared_scores(owned, shapes, score), own_information)
        kept = 1 / (1 + _ASSUMED_VARIANCE * own_information)
        # What all owners' slopes have in common is no departure.
        common = (kept * own_score).sum(axis=0) / ((kept * own_information).sum(axis=0) + TINY)
        own_score -= common * own_information
        weight = kept**2
        excess = np.sum(weight * (own_score**2 - score_variance))
        z_scores[index] = excess / np.sqrt(2 * np.sum((weight * score_variance) ** 2) + TINY)
        variances[index] = excess / (np.sum(weight * own_information**2) + TINY)
    chosen = inclusion.is_included(z_scores, inclusion.RANDOM_SLOPES)
    chosen[np.argsort(-z_scores)[_MOST_AXES:]] = False
    return np.where(chosen, np.minimum(variances, _MOST_VARIANCE), 0)


def _squared_scores(owned: Owned, shapes: Floats, score: Floats) -> Floats:
    """Owners by shapes: the sum over its rows, or over its units."""
    scores, owner, weight = shapes * score[:, None], owned.owner, owned.stack.weight
    if owned.by_unit:
        units = owned.stack.rows.units
        scores = summing(units.number, len(units)) @ scores
        owner, weight = owner[units.example], units.weight
    return np.asarray(summing(owner, owned.n_owners) @ (scores**2 / weight[:, None]))


def by_shape(regression: Regression, variances: Floats, by_block: Floats) -> Floats:
    """From a value for each block, to one for each of the shapes that owners depart by."""
    axes = regression.axes
    n_shapes = np.array([axis.n_shapes for axis in axes] + [N_WAVES] * len(axes))
    return np.repeat(by_block, n_shapes[: len(variances)] * (variances > 0))


def shapes_of(regression: Regression, variances: Floats, rows: Rows) -> Floats:
    return np.hstack([_block(regression, int(index), rows) for index in np.flatnonzero(variances)])


def fit_weights(shapes: Floats, prior_variances: Floats, owned: Owned) -> tuple[Floats, Floats]:
    """The owners' weights; and the rows' locations, with those and the owners' levels."""
    stack, owner = owned.stack, owned.owner
    shapes = np.column_stack([np.ones(len(shapes)), shapes])
    penalty = 1 / np.append(max(owned.owner_variance, _LEAST_VARIANCE), prior_variances)
    total = summing(owner, owned.n_owners)
    weights = np.zeros((owned.n_owners, len(penalty)))
    location = owned.location
    for _ in range(_MOST_STEPS):
        information, score, _ = stack.score(location, np.array([owned.unit_variance]))
        weighted = information.times(shapes)
        hessian = np.stack([total @ (weighted * each[:, None]) for each in shapes.T], axis=1)
        hessian *= 1 + _JITTER * np.eye(len(penalty))
        covariance = np.linalg.inv(hessian + np.diag(penalty))
        gradient = total @ (shapes * score[:, None]) - penalty * weights
        # An owner that has only part of a covariate's range needs large weights that nearly cancel.
        # So a step is judged by what it does to the rows, and keeps its direction.
        step = dot(covariance, gradient[:, None])
        move = np.zeros(owned.n_owners)
        np.maximum.at(move, owner, np.abs(dot(shapes, step[owner])))
        weights += step * (_LONGEST_STEP / np.maximum(move, _LONGEST_STEP))[:, None]
        location = owned.location + dot(shapes, weights[owner])
        if not move.max() > _SETTLED:
            break
    # Each is given the others, since rows add these up, and errors that cancel must not count.
    variances = 1 / (np.einsum("gii->gi", hessian) + penalty)
    return np.stack([weights, variances], axis=1)[:, :, 1:], location


class Departures(NamedTuple):
    """The slopes that some rows have through one kind of owner."""

    regression: Regression
    #: By block.
    variances: Floats
    weights: Floats
    #: The shapes of a row that does not depart.
    origin: Floats | float
    #: The rows; each one's place in `weights`; and its owner, which tells unseen ones apart.
    at: Ints
    place: Ints
    owner: Ints

    def _shapes(self, rows: Rows, span: slice) -> Floats:
        return shapes_of(self.regression, self.variances, rows.at(self.at[span])) - self.origin

    def add_to(self, rows: Rows) -> None:
        """To their linear predictors and the variances of those, in place."""
        assert rows.predictor
        for span in spans(len(self.at), ROWS_AT_A_TIME):
            shapes, weights = self._shapes(rows, span), self.weights[self.place[span]]
            rows.predictor.shift[self.at[span]] += dot(shapes, weights[:, 0])
            rows.predictor.fit_variance[self.at[span]] += dot(shapes**2, weights[:, 1])

    def errors(self, rows: Rows, reliance: Floats) -> Iterator[tuple[SharedError, bool]]:
        """Those of each owner's weights, and whether each varies within units."""
        loadings = self._shapes(rows, slice(None)) * np.sqrt(self.weights[self.place, 1])
        by_block = np.resize(self.regression.varies_within_units, len(self.variances))
        varying = by_shape(self.regression, self.variances, by_block)
        for loading, varies in zip(loadings.T, varying, strict=True):
            kept = 1 if varies else reliance[self.at]
            yield SharedError(self.at, self.owner, kept * loading), varies


# --------------------------------------------------------------------------------------------------
# The random slopes of pooled groups. Their variances are shared, and each group fits its own.


def _owned_by_groups(regression: Regression, stack: Stack, location: Floats) -> Owned:
    rows = stack.rows
    variances = regression.variance, regression.group_variance
    return Owned(stack, location, rows.group, rows.n_groups, *variances)


def with_group_variances(
    regression: Regression, stack: Stack, location: Floats
) -> tuple[Regression, Floats]:
    """`location` holds the groups' levels. Also gives it with their slopes."""
    axes = regression.axes
    curves = [i for i, axis in enumerate(axes) if axis.is_curve and not axis.season]
    # Waves are looked for in what the plain shapes leave.
    for tried in (narrow_axes(regression), [len(axes) + i for i in curves]):
        found = fit_variances(regression, tried, _owned_by_groups(regression, stack, location))
        variances = np.append(regression.slope_variances, found)
        regression = replace(regression, slope_variances=variances)
        if not found.any():
            break
        location = fit_group_slopes(regression, stack)[1]
    return regression, location


def group_prior_variances(regression: Regression) -> Floats:
    """Of a group's weight on each of the shapes that groups depart by."""
    variances = regression.slope_variances
    return by_shape(regression, variances, variances)


def fit_group_slopes(regression: Regression, stack: Stack) -> tuple[Floats, Floats]:
    """The groups' weights; and the rows' locations, levels and all."""
    shapes = shapes_of(regression, regression.slope_variances, stack.rows)
    offset = PlacedRows([regression], stack.rows.covariates, stack.starts).offset
    start = stack.family.location(np.array(regression.base)) + offset
    owned = _owned_by_groups(regression, stack, start)
    return fit_weights(shapes, group_prior_variances(regression), owned)


# --------------------------------------------------------------------------------------------------
# The random slopes of keys' levels, such as a festival that lifts some items and not others.
#
# They are learned only by comparing a unit's rows with each other. With `time` those rows must also
# be near each other, or a covariate that changes slowly would take each unit's drift for its
# effect.

# The rows that slopes need, and that they are first looked for in.
_LEAST_ROWS = 150
_MOST_ROWS = 60_000
# A unit's times are cut into this many stretches, of these lengths at least and at most.
_STRETCHES = 4
_STRETCH_LENGTHS = (2, 13)
# A variance of units' levels so large that no unit is compared with another.
_FREE_LEVELS = 1e3


def tried_axes(regression: Regression) -> list[int]:
    return [i for i in narrow_axes(regression) if regression.varies_within_units[i]]


def fit_key_slopes(
    family: BorrowingFamily, regressions: Mapping[int, Regression], rows: Rows, pool: bool
) -> dict[int, list[KeySlopes]]:
    """By scope, from the informative rows of these scopes, with their linear predictors."""
    scopes = {int(rows.group[at[0]]) * (not pool): at for at in runs(rows.group * (not pool))}
    is_sampled = choose_within(family, rows, ((at, _MOST_ROWS) for at in scopes.values()))[0]
    sample, location = _within_units(family, rows.take_units(is_sampled), pool)
    found = {}
    for scope in np.flatnonzero(sample.total() >= _LEAST_ROWS).tolist():
        stack = sample.stack([scope])
        tests = (
            _key_variances(regressions[scope], stack, location[stack.index[0]], key)
            for key in range(len(rows.unit_keys))
        )
        if any(variances.any() for variances in tests):
            own = rows.take_units(scopes[scope])
            found[scope] = list(_in_turn(family, regressions[scope], own))
    return found


def _in_turn(family: BorrowingFamily, regression: Regression, rows: Rows) -> Iterator[KeySlopes]:
    """From the coarsest key, so that a finer one departs from it. `rows` take their slopes in."""
    n_levels = [len(distinct_numbers(key.code)[0]) for key in rows.unit_keys]
    for key in np.argsort(n_levels, kind="stable").tolist():
        sample, location = _within_units(family, rows, pool=True)
        stack = sample.stack([0])
        location = location[stack.index[0]]
        if (variances := _key_variances(regression, stack, location, key)).any():
            slopes = _fit_levels(regression, key, variances, stack, location)
            key_departures(regression, slopes, rows, np.arange(len(rows))).add_to(rows)
            yield slopes


def _key_variances(regression: Regression, stack: Stack, location: Floats, key: int) -> Floats:
    owned = _owned_by_levels(stack, location, key)[0]
    return fit_variances(regression, tried_axes(regression), owned)


def key_departures(regression: Regression, slopes: KeySlopes, rows: Rows, at: Ints) -> Departures:
    key = rows.unit_keys[slopes.key]
    place = Levels(key.code[at], key.names).among(slopes.place_of)
    weights, origin = slopes.weights, slopes.origin
    return Departures(regression, slopes.variances, weights, origin, at, place, key.code[at])


def _fit_levels(
    regression: Regression, index: int, variances: Floats, stack: Stack, location: Floats
) -> KeySlopes:
    owned, codes = _owned_by_levels(stack, location, index)
    shapes = shapes_of(regression, variances, stack.rows)
    origin = np.average(shapes, axis=0, weights=stack.weight)
    prior_variances = by_shape(regression, variances, variances)
    weights = fit_weights(shapes - origin, prior_variances, owned)[0]
    unseen = np.array([[0 * prior_variances, prior_variances]])
    names = stack.rows.unit_keys[index].names
    levels = [names[code] for code in codes.tolist()]
    return KeySlopes(index, levels, variances, np.concatenate([weights, unseen]), origin)


def _owned_by_levels(stack: Stack, location: Floats, index: int) -> tuple[Owned, Ints]:
    """With the levels of this key as owners, and their codes."""
    codes, owner = distinct_numbers(stack.rows.unit_keys[index].code)
    by_unit = stack.rows.when is not None and stack.rows.membership is not None
    return Owned(stack, location, owner, len(codes), _FREE_LEVELS, 0.0, by_unit), codes


def _within_units(family: BorrowingFamily, rows: Rows, pool: bool) -> tuple[Sample, Floats]:
    """Discounted rows, in which each stretch of a unit's times is a unit; and their locations."""
    assert rows.predictor
    location = family.location(rows.usual_rates(family)) + rows.predictor.tilt
    sample = Sample.of(family, rows, pool)
    if sample.rows.membership is None:  # no unit of a sample has rows that differ
        location = location[rows.units.example]
    elif rows.when is not None:
        sample = replace(sample, rows=replace(sample.rows, membership=_stretches(rows)))
    return sample, location


def _stretches(rows: Rows) -> Membership:
    instants, time = np.unique(rows.times.instant, return_inverse=True)
    pairs, pair = distinct_numbers(rows.units.number.astype(np.int64) * len(instants) + time)
    unit = pairs // len(instants)
    order = np.arange(len(pairs)) - unit.searchsorted(unit)
    length = np.clip(sums_by(unit, np.ones(len(unit))) // _STRETCHES, *_STRETCH_LENGTHS)
    is_first = order % length[unit] == 0
    return Membership((np.cumsum(is_first) - 1)[pair], rows.units.weight[unit[is_first]])
