"""Random slopes: how far each pooled group departs from the effects that all share.

An axis's variance is estimated by moments. With u a group's score for a slope, I its information
and w a weight that bounds a huge group's part:

    variance = Σ w (u² - var u) / Σ w I²

Shapes: a stack here has one fit, of all the groups.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, Floats, Ints, dot, summing
from polars_neb._stages.effects.predictor import PlacedRows
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.rows import Rows
from polars_neb._stages.shared_error import SharedError

# Limits on the levels of a text covariate that groups may depart by, and on such axes.
_MOST_LEVELS = 8
_MOST_AXES = 4
_STEPS = 6
_LONGEST_STEP = 1
# The slopes' variance that the weights assume, and the most that is allowed.
_ASSUMED_VARIANCE = 0.02
_MOST_VARIANCE = 4
_LEAST_VARIANCE = 1e-9
_JITTER = 1e-9


def with_variances(regression: Regression, stack: Stack, location: Floats) -> Regression:
    """From the scatter of the groups' scores. `location` holds the groups' levels."""
    rows = stack.rows
    variances, z_scores = np.zeros((2, len(regression.axes)))
    tried = [i for i, axis in enumerate(regression.axes) if len(axis.levels) <= _MOST_LEVELS]
    if not tried:
        return replace(regression, slope_variances=variances)
    information, score, _ = stack.score(location, np.array([regression.variance]))
    total = summing(rows.group, rows.n_groups)
    about_level = (total @ information.between + TINY)[:, None]
    for index in tried:
        axis = regression.axes[index]
        shapes = axis.shapes(axis.values(rows.covariates))
        shapes -= (total @ information.times(shapes) / about_level)[rows.group]
        group_information = total @ (shapes * information.times(shapes))
        group_score = total @ (shapes * score[:, None])
        squared_scores = total @ (shapes**2 * (score**2 / stack.weight)[:, None])
        score_variance = np.maximum(squared_scores, group_information)
        weight = 1 / (1 + _ASSUMED_VARIANCE * group_information) ** 2
        excess = np.sum(weight * (group_score**2 - score_variance))
        z_scores[index] = excess / np.sqrt(2 * np.sum((weight * score_variance) ** 2) + TINY)
        variances[index] = excess / (np.sum(weight * group_information**2) + TINY)
    chosen = inclusion.is_included(z_scores, inclusion.RANDOM_SLOPES)
    chosen[np.argsort(-z_scores)[_MOST_AXES:]] = False
    return replace(
        regression, slope_variances=np.where(chosen, np.minimum(variances, _MOST_VARIANCE), 0)
    )


def prior_variances(regression: Regression) -> Floats:
    """Of a group's weight on each of the shapes that groups depart by."""
    variances = np.repeat(regression.slope_variances, [axis.n_shapes for axis in regression.axes])
    return np.asarray(variances[variances > 0])


def _shapes(regression: Regression, rows: Rows) -> Floats:
    axes = [regression.axes[index] for index in np.flatnonzero(regression.slope_variances)]
    return np.hstack([axis.shapes(axis.values(rows.covariates)) for axis in axes])


def fit_groups(regression: Regression, stack: Stack) -> tuple[Floats, Floats]:
    """Groups by weights and their variances, by shapes; and the rows' locations, levels and all."""
    rows = stack.rows
    shapes = np.column_stack([np.ones(len(rows)), _shapes(regression, rows)])
    of_level = max(regression.group_variance, _LEAST_VARIANCE)
    penalty = 1 / np.append(of_level, prior_variances(regression))
    total = summing(rows.group, rows.n_groups)
    weights = np.zeros((rows.n_groups, len(penalty)))
    offset = PlacedRows([regression], rows.covariates, stack.starts).offset
    start = location = stack.family.location(np.array(regression.base)) + offset
    for _ in range(_STEPS):
        information, score, _ = stack.score(location, np.array([regression.variance]))
        weighted = information.times(shapes)
        hessian = np.stack([total @ (weighted * each[:, None]) for each in shapes.T], axis=1)
        hessian *= 1 + _JITTER * np.eye(len(penalty))
        covariance = np.linalg.inv(hessian + np.diag(penalty))
        gradient = total @ (shapes * score[:, None]) - penalty * weights
        weights += np.clip(dot(covariance, gradient[:, None]), -_LONGEST_STEP, _LONGEST_STEP)
        location = start + dot(shapes, weights[rows.group])
    variances = np.einsum("gii->gi", covariance)
    return np.stack([weights, variances], axis=1)[:, :, 1:], location


def of_rows(regression: Regression, groups: Floats, rows: Rows) -> tuple[Floats, Floats]:
    """Each row's departure, and its variance."""
    shapes = _shapes(regression, rows)
    return dot(shapes, groups[rows.group, 0]), dot(shapes**2, groups[rows.group, 1])


def errors(
    regression: Regression, groups: Floats, rows: Rows, group: Ints, reliance: Floats
) -> Iterator[tuple[SharedError, bool]]:
    """Those of each group's weights, and whether each varies within units."""
    varies = np.repeat(regression.varies_within_units, [axis.n_shapes for axis in regression.axes])
    has_slopes = np.repeat(regression.slope_variances, [axis.n_shapes for axis in regression.axes])
    loadings = _shapes(regression, rows) * np.sqrt(groups[rows.group, 1])
    for loading, is_kept in zip(loadings.T, varies[has_slopes > 0], strict=True):
        yield (
            SharedError(np.arange(len(rows)), group, loading * np.maximum(reliance, is_kept)),
            is_kept,
        )
