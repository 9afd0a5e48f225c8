"""Random slopes: how far the rows of each owner depart from the effects that all share.

An owner is a pooled group, or a level of a key. An axis's variance is estimated by moments. With u
an owner's score for a slope, I its information and w a weight that bounds a huge owner's part:

    variance = Σ w (u² - var u) / Σ w I²

Shapes: a stack here has one fit. Weights are owners by means and variances, by shapes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, Floats, Ints, dot, spans, summing
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.rows import Rows
from polars_neb._stages.shared_error import SharedError

# Limits on the levels of a text covariate that owners may depart by, and on such axes.
_MOST_LEVELS = 8
_MOST_AXES = 4
_STEPS = 6
_LONGEST_STEP = 1
# The slopes' variance that the weights assume, and the most that is allowed.
_ASSUMED_VARIANCE = 0.02
_MOST_VARIANCE = 4
_LEAST_VARIANCE = 1e-9
_JITTER = 1e-9
_ROWS_AT_A_TIME = 65_536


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


def fit_variances(regression: Regression, tried: Sequence[int], owned: Owned) -> Floats:
    """By axis, from the scatter of the owners' scores. 0 where owners do not clearly differ."""
    stack, owner = owned.stack, owned.owner
    variances, z_scores = np.zeros((2, len(regression.axes)))
    if not tried:
        return variances
    information, score, _ = stack.score(owned.location, np.array([owned.unit_variance]))
    total = summing(owner, owned.n_owners)
    about_level = (total @ information.between + TINY)[:, None]
    for index in tried:
        axis = regression.axes[index]
        shapes = axis.shapes(axis.values(stack.rows.covariates))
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


def by_shape(regression: Regression, variances: Floats, by_axis: Floats) -> Floats:
    """From a value for each axis, to one for each of the shapes that owners depart by."""
    n_shapes = np.array([axis.n_shapes for axis in regression.axes]) * (variances > 0)
    return np.repeat(by_axis, n_shapes)


def shapes_of(regression: Regression, variances: Floats, rows: Rows) -> Floats:
    axes = [regression.axes[index] for index in np.flatnonzero(variances)]
    return np.hstack([axis.shapes(axis.values(rows.covariates)) for axis in axes])


def fit_weights(shapes: Floats, prior_variances: Floats, owned: Owned) -> tuple[Floats, Floats]:
    """The owners' weights; and the rows' locations, with those and the owners' levels."""
    stack, owner = owned.stack, owned.owner
    shapes = np.column_stack([np.ones(len(shapes)), shapes])
    penalty = 1 / np.append(max(owned.owner_variance, _LEAST_VARIANCE), prior_variances)
    total = summing(owner, owned.n_owners)
    weights = np.zeros((owned.n_owners, len(penalty)))
    location = owned.location
    for _ in range(_STEPS):
        information, score, _ = stack.score(location, np.array([owned.unit_variance]))
        weighted = information.times(shapes)
        hessian = np.stack([total @ (weighted * each[:, None]) for each in shapes.T], axis=1)
        hessian *= 1 + _JITTER * np.eye(len(penalty))
        covariance = np.linalg.inv(hessian + np.diag(penalty))
        gradient = total @ (shapes * score[:, None]) - penalty * weights
        weights += np.clip(dot(covariance, gradient[:, None]), -_LONGEST_STEP, _LONGEST_STEP)
        location = owned.location + dot(shapes, weights[owner])
    variances = np.einsum("gii->gi", covariance)
    return np.stack([weights, variances], axis=1)[:, :, 1:], location


class Departures(NamedTuple):
    """The slopes that some rows have through one kind of owner."""

    regression: Regression
    #: By axis.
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
        for span in spans(len(self.at), _ROWS_AT_A_TIME):
            shapes, weights = self._shapes(rows, span), self.weights[self.place[span]]
            rows.predictor.shift[self.at[span]] += dot(shapes, weights[:, 0])
            rows.predictor.fit_variance[self.at[span]] += dot(shapes**2, weights[:, 1])

    def errors(self, rows: Rows, reliance: Floats) -> Iterator[tuple[SharedError, bool]]:
        """Those of each owner's weights, and whether each varies within units."""
        loadings = self._shapes(rows, slice(None)) * np.sqrt(self.weights[self.place, 1])
        by_axis = np.array(self.regression.varies_within_units)
        varying = by_shape(self.regression, self.variances, by_axis)
        for loading, varies in zip(loadings.T, varying, strict=True):
            kept = 1 if varies else reliance[self.at]
            yield SharedError(self.at, self.owner, kept * loading), varies
