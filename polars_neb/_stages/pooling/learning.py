"""Learning the latent classes of groups.

The prior of all units together is fitted first. It sets a grid of narrow components, and the search
finds the classes' weights on those. Every class keeps a little of the ungrouped prior:

    prior(c) = (1 - contamination) × its weights on the grid + contamination × the ungrouped prior
"""

from dataclasses import replace

import numpy as np
from scipy import special

from polars_neb._core.arrays import Floats, as_floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import smooth
from polars_neb._mixtures.histograms import Batch, Histograms
from polars_neb._mixtures.winsorising import winsorised
from polars_neb._stages.pooling.classes import LatentClasses
from polars_neb._stages.pooling.grid import link_grid
from polars_neb._stages.pooling.parameters import POINTS
from polars_neb._stages.pooling.sample import GroupSample, sample_groups
from polars_neb._stages.pooling.search import best_classes

# A grid component's standard deviation, in steps: enough to leave no gap between neighbours.
_WIDTH = 0.55
# Every class holds this share of the ungrouped prior, so that one outlier cannot pick the class.
_CONTAMINATION = 1e-4
_LONE_UNITS = 2.5
# A component is apart from the main one not at all, and fully, at so many of that one's sds.
_APART = (1, 2)
# So many units may lie anywhere on the grid, so that one far unit cannot show that groups differ.
_STRAY_UNITS = 4
# The most link variance that intervals add to a component.
_MOST_WIDENING = 0.05
# They add this to the grid's two ends, which stand for all rates beyond it.
_END_VARIANCE = 0.5
# The penalty, in log likelihood, on letting groups differ at all.
_GROUPING_PENALTY = 0.5
# Overdispersed units' evidence about shapes is halved once their misfit adds up to this.
_MISFIT_SCALE = 15.0
# The concentration of a component that has no width.
_POINT_MASS = 1e9
_LEAST_UNGROUPED = 1e-12
_LEAST_LIKELIHOOD = 1e-200


def learn_classes(
    family: BorrowingFamily, cells: Histograms, single_trials: bool, misfit: float
) -> LatentClasses:
    """If units are `single_trials`, each group is one unit, with its totals."""
    if single_trials:
        filled = cells.lengths > 0
        count, size = (cells.sum(cells.units * each)[filled] for each in (cells.count, cells.size))
        cells = Histograms(np.arange(len(count) + 1), count, size, np.ones(len(count)))
    classes = _learn(family, sample_groups(family, cells), single_trials, misfit)
    return replace(
        classes,
        priors=np.column_stack([classes.priors, classes.priors @ classes.class_weight]),
        class_weight=np.append(classes.class_weight, 0),
        level=np.append(classes.level, 0),
    )


def _learn(
    family: BorrowingFamily, sample: GroupSample, single_trials: bool, misfit: float
) -> LatentClasses:
    batch = Batch(sample.count[None], sample.size[None], (sample.weight @ sample.units)[None])
    batch = winsorised(family, batch)
    parts = smooth.fit_components(family, replace(batch, misfit=np.array([misfit])))
    best = smooth.best_prior(family, batch, parts)
    wide = smooth.interval_prior(family, batch, parts)
    ungrouped = LatentClasses(
        scale=sample.scale,
        a=best.a.ravel(),
        b=best.b.ravel(),
        interval_a=wide.a.ravel(),
        interval_b=wide.b.ravel(),
        priors=best.weight[0],
        class_weight=np.ones(1),
        level=np.zeros(1),
        outlier_bounds=sample.outlier_bounds,
        single_trials=single_trials,
    )
    if single_trials or len(sample.weight) < 2 or (parts.lacks[0] >= 0).all():
        return ungrouped

    grid = link_grid(family, wide, batch, sample)
    classes = _with_grid(family, ungrouped, grid)
    likelihood = classes.likelihood(family, batch.count[0], batch.size[0])[0]
    contamination = _shares_in_every_class(family, parts)[:, None] * ungrouped.priors
    on_grid = 1 - contamination.sum()
    by_point = likelihood[:, :POINTS] * on_grid + likelihood[:, POINTS:] @ contamination
    tempering = 1 / (1 + misfit * batch.total[0] / _MISFIT_SCALE)
    by_point += _STRAY_UNITS / batch.total[0] * by_point.mean(axis=1, keepdims=True)
    by_point += _LEAST_LIKELIHOOD
    fit = best_classes(sample, by_point, tempering)
    priors, class_weight, *_ = fit.parameters.classes()
    class_weight /= class_weight.sum()

    # Groups differ only as far as knowing them explains more than these same priors do without.
    without = batch.units[0] @ np.log(by_point @ (priors @ class_weight))
    differ = special.expit(fit.log_likelihood - without - _GROUPING_PENALTY)
    # The ungrouped prior is one more class, at the level of the others' average.
    on_the_grid = np.hstack([priors * on_grid, np.zeros((POINTS, 1))])
    off_the_grid = np.hstack([np.tile(contamination, len(class_weight)), ungrouped.priors])
    means = grid @ priors
    return replace(
        classes,
        priors=np.vstack([on_the_grid, off_the_grid]),
        class_weight=np.append(class_weight * differ, max(1 - differ, _LEAST_UNGROUPED)),
        level=np.append(means - class_weight @ means, 0),
        converged=fit.converged,
    )


def _shares_in_every_class(family: BorrowingFamily, parts: smooth.Components) -> Floats:
    """For the ungrouped prior's trace, and then for each of its components.

    One of a unit or two, apart from the main one, says nothing of groups, so every class holds all
    of it. A light one within the main one is only a local optimum, which one event may change.
    """
    weight, location, concentration, units = (each[0] for each in parts[:4])
    main = weight.argmax()
    sds = np.abs(location - location[main]) * np.sqrt(
        family.curvature(location, concentration)[main]
    )
    is_lone = np.interp(sds, _APART, (0, 1)) / (1 + (units / _LONE_UNITS) ** 4)
    return as_floats(np.maximum(np.append(0, is_lone), _CONTAMINATION))


def _with_grid(family: BorrowingFamily, ungrouped: LatentClasses, grid: Floats) -> LatentClasses:
    """With a narrow component at each point of the grid, before the ungrouped prior's own."""
    point_mass = np.full(POINTS, _POINT_MASS)
    per_variance = point_mass / family.curvature(grid, point_mass)
    variance = (_WIDTH * (grid[1] - grid[0])) ** 2
    # Intervals are widened by as much as the ungrouped prior's are.
    before = family.log_odds_shape(ungrouped.a, ungrouped.b)[1] ** 2
    after = family.log_odds_shape(ungrouped.interval_a, ungrouped.interval_b)[1] ** 2
    widening = np.clip(after - before, 0, _MOST_WIDENING) @ ungrouped.priors[:, 0]
    widening = np.full(POINTS, widening)
    widening[[0, -1]] = _END_VARIANCE
    a, b = family.shapes(grid, per_variance / variance)
    wide_a, wide_b = family.shapes(grid, per_variance / (variance + widening))
    return replace(
        ungrouped,
        a=np.append(a, ungrouped.a),
        b=np.append(b, ungrouped.b),
        interval_a=np.append(wide_a, ungrouped.interval_a),
        interval_b=np.append(wide_b, ungrouped.interval_b),
    )
