"""The random slopes of pooled groups. Their variances are shared, and each group fits its own."""

from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._stages.effects import random_slopes
from polars_neb._stages.effects.predictor import PlacedRows
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.scores import Stack


def _owned(regression: Regression, stack: Stack, location: Floats) -> random_slopes.Owned:
    rows = stack.rows
    variances = regression.variance, regression.group_variance
    return random_slopes.Owned(stack, location, rows.group, rows.n_groups, *variances)


def with_variances(regression: Regression, stack: Stack, location: Floats) -> Regression:
    """`location` holds the groups' levels."""
    tried = random_slopes.narrow_axes(regression)
    variances = random_slopes.fit_variances(regression, tried, _owned(regression, stack, location))
    return replace(regression, slope_variances=variances)


def prior_variances(regression: Regression) -> Floats:
    """Of a group's weight on each of the shapes that groups depart by."""
    variances = regression.slope_variances
    return random_slopes.by_shape(regression, variances, variances)


def fit_groups(regression: Regression, stack: Stack) -> tuple[Floats, Floats]:
    """The groups' weights; and the rows' locations, levels and all."""
    shapes = random_slopes.shapes_of(regression, regression.slope_variances, stack.rows)
    offset = PlacedRows([regression], stack.rows.covariates, stack.starts).offset
    start = stack.family.location(np.array(regression.base)) + offset
    owned = _owned(regression, stack, start)
    return random_slopes.fit_weights(shapes, prior_variances(regression), owned)
