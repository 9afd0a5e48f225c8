"""Random slopes: how far each pooled group departs from the effects that all share.

An axis's variance is estimated by moments. With u a group's score for a slope, I its information
and w a weight that bounds a huge group's part:

    variance = Σ w (u² - var u) / Σ w I²
"""

import numpy as np

from polars_neb._core import inclusion
from polars_neb._core.arrays import TINY, Floats, Ints, dot, summing
from polars_neb._stages.effects.axes import Values
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.scores import Sample

_MOST_LEVELS, _MOST_AXES, _STEPS = 8, 4, 6
# The slopes' variance that the weights assume, and the most that is allowed.
_ASSUMED_VARIANCE, _MOST_VARIANCE = 0.02, 4


def fit_variances(
    regression: Regression, sample: Sample, values: list[Values], location: Floats
) -> Floats:
    """By axis, from the scatter of the groups' scores. `location` holds the groups' levels."""
    information, score, _ = sample.score(location, regression.variance)
    total = summing(sample.rows.group, sample.rows.n_groups)
    level = (total @ information.between + TINY)[:, None]
    variances, z_scores = np.zeros((2, len(values)))
    for index, axis in enumerate(regression.axes):
        if len(axis.levels) > _MOST_LEVELS:
            continue
        shapes = axis.shapes(values[index])
        shapes -= (total @ information.times(shapes) / level)[sample.rows.group]
        group_information, group_score = (
            total @ (shapes * information.times(shapes)),
            total @ (shapes * score[:, None]),
        )
        score_variance = np.maximum(
            total @ (shapes**2 * (score**2 / sample.weight)[:, None]), group_information
        )
        group_weight = 1 / (1 + _ASSUMED_VARIANCE * group_information) ** 2
        residual = np.sum(group_weight * (group_score**2 - score_variance))
        z_scores[index] = residual / np.sqrt(
            2 * np.sum((group_weight * score_variance) ** 2) + TINY
        )
        variances[index] = residual / (np.sum(group_weight * group_information**2) + TINY)
    chosen = inclusion.is_included(z_scores, inclusion.RANDOM_SLOPES)
    chosen &= np.argsort(np.argsort(-z_scores)) < _MOST_AXES
    return np.where(chosen, np.minimum(variances, _MOST_VARIANCE), 0)


def columns(regression: Regression, values: list[Values], n_rows: int) -> tuple[Floats, Floats]:
    """The shapes that groups depart by, and the variance of each one's weight."""
    chosen = np.flatnonzero(regression.departures)
    shapes = [regression.axes[index].shapes(values[index]) for index in chosen]
    variance = (
        np.repeat(regression.departures[chosen], [each.shape[1] for each in shapes])
        if shapes
        else np.empty(0)
    )
    return np.hstack([np.empty((n_rows, 0)), *shapes]), variance


def fit_groups(
    regression: Regression, sample: Sample, values: list[Values]
) -> tuple[Floats, Floats]:
    """Groups by weights and their variances, by shapes; and the rows' locations, levels and all."""
    rows, family = sample.rows, sample.family
    shapes, variance = columns(regression, values, len(rows))
    shapes = np.column_stack([np.ones(len(rows)), shapes])
    penalty = 1 / np.append(max(regression.group_variance, 1e-9), variance)
    total, weights = summing(rows.group, rows.n_groups), np.zeros((rows.n_groups, len(penalty)))
    start = location = family.location(np.array(regression.base)) + regression.offset(
        values, len(rows)
    )
    for _ in range(_STEPS):
        information, score, _ = sample.score(location, regression.variance)
        weighted = information.times(shapes)
        hessian = np.stack([total @ (weighted * each[:, None]) for each in shapes.T], axis=1)
        covariance = np.linalg.inv(hessian * (1 + 1e-9 * np.eye(len(penalty))) + np.diag(penalty))
        group_score = total @ (shapes * score[:, None]) - penalty * weights
        weights += np.clip(dot(covariance, group_score[:, None]), -1, 1)
        location = start + dot(shapes, weights[rows.group])
    return np.stack([weights, np.einsum("gii->gi", covariance)], axis=1)[:, :, 1:], location


def of_rows(
    regression: Regression, groups: Floats, group: Ints, values: list[Values]
) -> tuple[Floats, Floats]:
    """Each row's departure, and its variance."""
    shapes = columns(regression, values, len(group))[0]
    return dot(shapes, groups[group, 0]), dot(shapes**2, groups[group, 1])
