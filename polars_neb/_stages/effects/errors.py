"""The errors of a regression's effects, which the rows of a level or of a part of a curve share.

A unit's own counts make up for an error that all its rows have, so a row keeps only the share of
it that rests on the prior, its `reliance`. They cannot make up for the error in the effect of a
covariate that varies within the unit.
"""

from collections.abc import Iterator

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot
from polars_neb._stages.effects.axes import Axis, Values
from polars_neb._stages.effects.regression import MOST_UNKNOWN, Regression
from polars_neb._stages.rows import Covariate, Levels
from polars_neb._stages.shared_error import SharedError

_NEWTON_STEPS = 30
# On the link scale: a level is known no better than this.
_LEAST_VARIANCE = 1e-18


def of_regression(
    regression: Regression, at: Ints, covariates: tuple[Covariate, ...], reliance: Floats
) -> Iterator[tuple[SharedError, bool]]:
    """For rows `at`, which have these covariates. With each: whether it varies within units."""
    for index, axis in enumerate(regression.axes):
        varies = regression.varies_within_units[index]
        kept = np.ones(len(at)) if varies else reliance
        values = axis.values(covariates)
        variance = regression.overlap * regression.shared_variances[index]
        if axis.is_curve and axis.season != "week":
            yield from ((each, varies) for each in _of_curve(axis, at, values, variance, kept))
            continue
        level = np.nan_to_num(values, nan=-1).astype(np.intp)
        is_known = level >= 0
        yield _of_levels(at[is_known], level[is_known], variance[:-1], kept[is_known]), varies

        # The rows of a level that the fit did not see share all of its effect.
        given = covariates[axis.covariate]
        if isinstance(given, Levels) and not is_known.all():
            is_new = ~is_known & (given.among({None: 0}) < 0)
            unknown = float(np.expm1(min(regression.unknown[index], MOST_UNKNOWN)))
            yield SharedError(at[is_new], given.code[is_new], kept[is_new], unknown), varies


def _of_levels(at: Ints, level: Ints, contrast_variance: Floats, kept: Floats) -> SharedError:
    """The variance c of each level's distance from the mean gives that of the mean itself, t:

    variance(level) = c + t,   Σ t / variance(level) = 1
    """
    contrast_variance = np.maximum(contrast_variance, _LEAST_VARIANCE)
    of_mean = 0.0
    for _ in range(_NEWTON_STEPS):
        variance = contrast_variance + of_mean
        of_mean += (1 - np.sum(of_mean / variance)) / np.sum(contrast_variance / variance**2)
    return SharedError(at, level, kept, contrast_variance[level] + of_mean, of_mean)


def _of_curve(
    axis: Axis, at: Ints, values: Values, variance: Floats, kept: Floats
) -> Iterator[SharedError]:
    """A curve errs in its plain shapes, by as much as each row's variance says."""
    is_null = np.isnan(values)
    sd = np.sqrt(np.where(is_null, variance[-1], np.interp(values, axis.knots, variance[:-1])))
    shapes = np.column_stack([axis.shapes(values), is_null])
    shapes *= (kept * sd / np.sqrt(dot(shapes, shapes) + TINY))[:, None]
    for loading in shapes.T:
        if loading.any():
            yield SharedError(at, np.zeros_like(at), loading)
