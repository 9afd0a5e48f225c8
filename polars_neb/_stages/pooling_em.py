"""Learning the latent classes of pooled groups, by EM. It needs SciPy, so it loads on demand."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    as_floats,
    distinct_pairs,
    dot,
    fingerprint,
    normalise_logs,
    offsets_of,
    ragged,
    rounded,
    sums_by,
)
from polars_neb._core.constants import ROUNDING
from polars_neb._core.threads import in_parallel
from polars_neb._families.base import BorrowingFamily, ConjugateFamily
from polars_neb._mixtures import smooth
from polars_neb._mixtures.histograms import Batch, Histograms, rescaled
from polars_neb._mixtures.prior import MixturePrior, rate_moments
from polars_neb._mixtures.smooth import winsorised
from polars_neb._stages.pooling import BLOCK, TRIALS_AN_EVENT, LatentClasses, Pooling, lattice
from polars_neb._stages.sampling import systematic

# --------------------------------------------------------------------------------------------------
# The latent classes' parameters. A class is a shape h of prior, moved to a level l:
#
#     prior(point | h, l) = shape_h(point - l)
#
# The points are a grid of narrow conjugate components, evenly spaced on the link scale. Levels,
# shifts and standard deviations are in steps of that grid.

POINTS = 80
LEVELS = np.arange(POINTS)
SHIFTS = np.arange(1 - POINTS, POINTS)
#: Levels by shifts: the grid point. What falls off the grid is put at its ends.
POINT_AT = np.clip(LEVELS[:, None] + SHIFTS, 0, POINTS - 1)
# A lighter class is dropped.
_LEAST_CLASS_WEIGHT = 1e-6
# EM could not bring back a shift that had no weight.
_LEAST_SHAPE_WEIGHT = 1e-12


class Classes(NamedTuple):
    """The classes that have weight."""

    #: Grid points by classes.
    priors: Floats
    #: By class.
    weight: Floats
    shape: Ints
    level: Ints


class ClassParameters(NamedTuple):
    #: Shapes by shifts.
    shapes: Floats
    #: Shapes by levels.
    class_weight: Floats

    def normalised(self) -> "ClassParameters":
        shapes = self.shapes / self.shapes.sum(axis=1, keepdims=True)
        class_weight = self.class_weight / self.class_weight.sum()
        return ClassParameters(np.maximum(shapes, _LEAST_SHAPE_WEIGHT), class_weight)

    def toward(self, other: "ClassParameters", share: float) -> "ClassParameters":
        """The weighted average that gives the other this share."""
        pairs = zip(self, other, strict=True)
        return ClassParameters(*((1 - share) * own + share * others for own, others in pairs))

    def classes(self) -> Classes:
        shape, level = np.nonzero(self.class_weight > _LEAST_CLASS_WEIGHT)
        n_classes = len(level)
        entry = POINT_AT[level] * n_classes + np.arange(n_classes)[:, None]
        priors = sums_by(entry.ravel(), self.shapes[shape].ravel(), POINTS * n_classes)
        return Classes(priors.reshape(POINTS, -1), self.class_weight[shape, level], shape, level)


def normal_weights(points: Ints, mean: Floats | Ints | float, sd: Floats | float) -> Floats:
    """Normal densities on the points, scaled to sum to 1, with a row for each mean and sd."""
    z_score = (points - np.reshape(mean, (-1, 1))) / np.reshape(sd, (-1, 1))
    return normalise_logs(-(z_score**2) / 2, axis=1)[0]


def smoothed(class_weight: Floats, sd: Floats | float) -> Floats:
    """Each level's weight spread by a normal kernel, whose sd may differ by level."""
    return np.asarray(class_weight @ normal_weights(LEVELS, LEVELS, sd))


# --------------------------------------------------------------------------------------------------
# A bounded sample of groups to learn their classes from, chosen by content alone.

MOST_GROUPS = 3000
MOST_CELLS = 16_000
_CELLS_PER_GROUP = 256
# A group counts for at most this many units, or so many times what the median group does.
_MOST_GROUP_WEIGHT = 100
_TIMES_THE_MEDIAN = 5
# A group this far beyond the quartiles of level, plus so many times their range, has no weight.
_OUTLIER_MARGIN = 4.0
_OUTLIER_RANGES = 3
_QUARTILES = (0.25, 0.75)
# So few events may be chance, and place no group beyond the bounds.
_FEW_EVENTS = 2
# The priority of a group, and of a cell, with no event. One with an event has 1 more.
_EMPTY_GROUP_PRIORITY = 0.02
_EMPTY_CELL_PRIORITY = 0.1
# With so many distinct pairs, small counts' sizes are rounded to so many steps per factor of e.
_MANY_PAIRS = 500
_SMALL_COUNT = 16
_SIZES_PER_LOG = 16


@dataclass(frozen=True)
class GroupSample:
    scale: float
    outlier_bounds: Floats
    count: Floats
    #: Over `scale`.
    size: Floats
    #: A sparse array of groups by the distinct pairs of count and size.
    units: Any
    #: How many groups each stands for, relative to the most informative.
    weight: Floats


def group_levels(family: ConjugateFamily, cells: Histograms, scale: float) -> Floats:
    """Each group's raw level on the link scale; NaN if it has too few of an outcome."""
    size = rescaled(cells.size, np.array(scale))
    events = cells.sum(cells.units * cells.count)
    exposure = cells.sum(cells.units * size)
    known = np.min(family.scarce(events, exposure), axis=0) > _FEW_EVENTS
    return np.where(known, family.link(events, np.where(known, exposure, 1), TINY), np.nan)


def is_outlier(family: ConjugateFamily, cells: Histograms, classes: LatentClasses) -> Mask:
    level = group_levels(family, cells, classes.scale)
    return np.asarray((level < classes.outlier_bounds[0]) | (level > classes.outlier_bounds[1]))


def sample_groups(family: ConjugateFamily, cells: Histograms) -> GroupSample:
    scale = float(np.median(cells.size)) if family.sizing.rescales else 1.0
    level = group_levels(family, cells, scale)
    bounds = _outlier_bounds(level)
    is_outlying = (level < bounds[0]) | (level > bounds[1])
    groups = _in_order_of_content(cells, np.flatnonzero((cells.lengths > 0) & ~is_outlying), scale)

    # Where events are rare, the groups and cells that hold one are kept first.
    has_event = np.minimum(np.min(family.scarce(cells.count, cells.size), axis=0), 1)
    information = cells.sum(cells.units * has_event)
    per_group = max(_CELLS_PER_GROUP, MOST_CELLS // len(groups))
    chance = _group_chances(information[groups], np.minimum(cells.lengths[groups], per_group))
    kept = systematic(chance)
    groups = groups[kept]
    weight = chance.max() / chance[kept]

    owner, cell = ragged(cells.offsets, groups)
    priority = np.sqrt(cells.units[cell]) * (has_event[cell] + _EMPTY_CELL_PRIORITY)
    chance = np.minimum(priority * (per_group / np.bincount(owner, priority))[owner], 1)
    chance[cells.lengths[groups][owner] <= per_group] = 1
    most_weight = max(_MOST_GROUP_WEIGHT, _TIMES_THE_MEDIAN * float(np.median(information[groups])))
    discount = most_weight / np.maximum(information[groups], most_weight)
    units = cells.units[cell] / chance * discount[owner]
    kept = systematic(chance)
    size = rescaled(cells.size[cell[kept]], np.array(scale))
    count, size, place = _pairs(family, cells.count[cell[kept]], size)
    table = sparse.csr_array((units[kept], (owner[kept], place)), (len(groups), len(count)))
    return GroupSample(scale, bounds, count, size, table, weight)


def _outlier_bounds(level: Floats) -> Floats:
    """Tukey's fences, set wide."""
    if np.isnan(level).all():
        return np.array([-np.inf, np.inf])
    low, high = np.nanquantile(level, _QUARTILES, method="nearest")
    margin = _OUTLIER_MARGIN + _OUTLIER_RANGES * (high - low)
    return np.array([low - margin, high + margin])


def _in_order_of_content(cells: Histograms, groups: Ints, scale: float) -> Ints:
    size = rescaled(cells.size, np.array(scale))
    tie_break = cells.sum(cells.units * fingerprint(cells.count, size))
    content = [cells.sum(cells.units * np.sqrt(each)) for each in (size, cells.count)]
    keys = [rounded(key[groups]) for key in (*content, cells.lengths)]
    return groups[np.lexsort(np.vstack([tie_break[groups], keys]))]


def _group_chances(information: Floats, cost: Ints) -> Floats:
    """Each group's chance of being in the sample. `cost` is the cells that it would bring."""
    if len(cost) <= MOST_GROUPS and cost.sum() <= MOST_CELLS:
        return np.ones(len(cost))
    priority = np.minimum(information, 1) + _EMPTY_GROUP_PRIORITY
    factor = min(MOST_GROUPS / priority.sum(), MOST_CELLS / (priority @ cost))
    return np.asarray(np.minimum(priority * factor, 1))


def _pairs(family: ConjugateFamily, count: Floats, size: Floats) -> tuple[Floats, Floats, Ints]:
    """A small count cannot tell sizes a few percent apart, and fewer distinct pairs are quicker."""
    exact = distinct_pairs(count, size)
    if len(exact[0]) <= _MANY_PAIRS:
        return exact
    coarse = np.exp(np.round(np.log(size) * _SIZES_PER_LOG) / _SIZES_PER_LOG)
    many_trials = size > TRIALS_AN_EVENT * count + _SMALL_COUNT
    is_rounded = (count < _SMALL_COUNT) & (family.sizing.rescales | many_trials)
    return distinct_pairs(count, np.where(is_rounded, coarse, size))


# --------------------------------------------------------------------------------------------------
# The range of the link scale on which latent classes are laid out.
#
# It starts as the range of the ungrouped prior. That prior's tails are only a gamma's or a beta's,
# so the range is extended to the most extreme units and groups. It is then cut back where no count
# could tell values apart.

# A lighter component does not extend the grid.
_LEAST_WEIGHT = 0.002
# A component reaches this many standard deviations, shifted by a bounded multiple of its skewness.
_REACH = 2.9
_PER_SKEW = 1.2
_MOST_SKEW_SHIFT = 1.8
# On the link scale: how far the grid goes past the units, and at most past the ungrouped prior.
_TAIL_MARGIN = 0.25
_LONGEST_TAIL = 2.0
# How far it goes past the most extreme group, in that group's standard errors.
_GROUP_MARGIN = 2.0
# On the link scale: how far it may go above the highest rate that the counts support.
_HEADROOM = 1.0
# One event may be chance. Rates that only it supports are cut at so many of the prior's sds.
_PLAUSIBLE = 4
# Rates that would give a large unit this few events, or failures, all look alike.
_LARGE_QUANTILE = 0.9
_NO_EVENTS = 0.01
# Even so, the grid may go this far either side of the overall rate.
_LEAST_HALF_WIDTH = 3.5
# Stands in for a count of 0, whose link is infinite.
_NEXT_TO_NONE = 1e-30
_LEAST_WIDTH = 1e-9


def link_grid(
    family: BorrowingFamily, prior: MixturePrior, units: Batch, sample: GroupSample
) -> Floats:
    """Evenly spaced values. `units` is one group that holds all of the sample's."""
    count = units.count[0]
    size = units.size[0]
    lower, upper = _one_standard_error(family, count, size)
    groups_low, groups_high = _range_of_groups(family, sample.units @ count, sample.units @ size)
    low = min(upper.min() - _TAIL_MARGIN, groups_low)
    high = max(lower.max() + _TAIL_MARGIN, groups_high)

    prior_low, prior_high = _range_of_prior(family, prior)
    first = np.clip(low, prior_low - _LONGEST_TAIL, prior_low)
    last = np.clip(high, prior_high, prior_high + _LONGEST_TAIL)

    overall = float(family.link(units.units @ count, units.units @ size)[0])
    floor, ceiling = _distinguishable(family, size, overall)
    first = max(first, floor)
    last = min(last, ceiling, _highest_supported(family, prior, count, size) + _HEADROOM)
    return np.linspace(first, max(last, first) + _LEAST_WIDTH, POINTS)


def _one_standard_error(
    family: BorrowingFamily, count: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """The link of each raw rate, less and plus about one standard error."""
    standard_error = np.sqrt(count + 1)
    lower = family.link(np.maximum(count - standard_error, 0), size, _NEXT_TO_NONE)
    return lower, family.link(np.minimum(count + standard_error, family.top(size)), size)


def _range_of_groups(family: BorrowingFamily, events: Floats, size: Floats) -> tuple[float, float]:
    """All that is plausible for the most surely low group, and for the most surely high one.

    A grid that ended sooner would cut off their posteriors.
    """
    events, size = events[size > 0], size[size > 0]
    lower, upper = _one_standard_error(family, events, size)
    level = family.link(events, size)
    information = np.min(family.scarce(events, size), axis=0)
    margin = _GROUP_MARGIN / np.sqrt(np.maximum(information, 1))
    return (level - margin)[upper.argmin()], (level + margin)[lower.argmax()]


def _range_of_prior(family: BorrowingFamily, prior: MixturePrior) -> tuple[float, float]:
    heavy = prior.weight.ravel() > _LEAST_WEIGHT
    mean, sd, skewness = family.log_odds_shape(prior.a.ravel()[heavy], prior.b.ravel()[heavy])
    shift = np.clip(_PER_SKEW * skewness, -_MOST_SKEW_SHIFT, _MOST_SKEW_SHIFT)
    return (mean + sd * (shift - _REACH)).min(), (mean + sd * (shift + _REACH)).max()


def _highest_supported(
    family: BorrowingFamily, prior: MixturePrior, count: Floats, size: Floats
) -> float:
    """Otherwise one event in a tiny size would get a class at its own raw rate."""
    mean, variance = rate_moments(family, prior)
    plausible = np.minimum(mean + _PLAUSIBLE * np.sqrt(variance), family.top(np.ones(1)))
    one_fewer = _one_standard_error(family, np.maximum(count - 1, 0), size)[0]
    return float(max(one_fewer.max(), family.location(plausible)[0]))


def _distinguishable(family: BorrowingFamily, size: Floats, overall: float) -> tuple[float, float]:
    large = np.quantile(size, _LARGE_QUANTILE, keepdims=True)
    no_events = float(family.link(0 * large, large, _NO_EVENTS)[0])
    floor = min(no_events, overall - _LEAST_HALF_WIDTH)
    if not family.sizing.caps_count:
        return floor, np.inf
    no_failures = float(family.link(large, large, _NO_EVENTS)[0])
    return floor, max(no_failures, overall + _LEAST_HALF_WIDTH)


# --------------------------------------------------------------------------------------------------
# Where EM starts: the normal random-effects model, averaged over a grid of its parameters.
#
#     a group's level ~ Normal(mean, between²),  a unit's point ~ Normal(its level, within²)
#
# Each combination of the three is weighted by its marginal likelihood.

#: The range of both standard deviations.
NARROWEST = 0.008 * POINTS
WIDEST = 0.3 * POINTS
_MOST_GROUPS = 600
# The first grid.
_COARSE_SDS = np.geomspace(NARROWEST, WIDEST, 9)
_COARSE_MEANS = as_floats(LEVELS[2::3])
# The second grid's points. It reaches so many posterior sds, and so many steps of the first.
_FINE_WITHIN = 7
_FINE_MEANS = 13
_FINE_BETWEEN = 25
_START_REACH = 2
_MARGIN = 0.7


class _GridPosterior(NamedTuple):
    """The marginal posteriors on a grid, and the posterior mean of the shape and the levels."""

    of_within: Floats
    of_mean: Floats
    average: ClassParameters


def normal_start(sample: GroupSample, likelihood: Floats) -> ClassParameters:
    """Many groups determine the parameters more finely than one grid can, so there are two."""
    coarse = _posterior(sample, likelihood, _COARSE_SDS, _COARSE_MEANS, _COARSE_SDS)
    within = np.exp(_refined(np.log(_COARSE_SDS), coarse.of_within, _FINE_WITHIN))
    means = _refined(_COARSE_MEANS, coarse.of_mean, _FINE_MEANS)
    between = np.geomspace(NARROWEST, WIDEST, _FINE_BETWEEN)
    return _posterior(sample, likelihood, within, means, between).average


def _posterior(
    sample: GroupSample, likelihood: Floats, within: Floats, means: Floats, between: Floats
) -> _GridPosterior:
    some = slice(None, None, -(-len(sample.weight) // _MOST_GROUPS))
    units = sample.units[some]
    shapes = normal_weights(SHIFTS, 0, within)
    # A row for each mean and each sd between groups.
    level_priors = normal_weights(LEVELS, means.repeat(len(between)), np.tile(between, len(means)))

    def log_likelihoods(shape: Floats) -> Floats:
        at_every_level = ClassParameters(shape[None], np.ones((1, POINTS))).classes().priors
        by_level, log_scale = normalise_logs(units @ np.log(likelihood @ at_every_level), axis=1)
        by_group = np.log(by_level @ level_priors.T + TINY) + log_scale[:, None]
        return np.asarray(sample.weight[some] @ by_group)

    posterior = normalise_logs(np.concatenate(list(map(log_likelihoods, shapes))), axis=0)[0]
    posterior = posterior.reshape(len(within), len(means), len(between))
    of_within = posterior.sum(axis=(1, 2))
    of_levels = posterior.sum(axis=0)
    average = ClassParameters(of_within[None] @ shapes, of_levels.reshape(1, -1) @ level_priors)
    return _GridPosterior(of_within, of_levels.sum(axis=1), average)


def _refined(grid: Floats, posterior: Floats, points: int) -> Floats:
    """A finer grid over the likely part of an even one."""
    mean = posterior @ grid
    sd = np.sqrt(posterior @ (grid - mean) ** 2)
    reach = _START_REACH * sd + _MARGIN * (grid[1] - grid[0])
    return np.linspace(max(mean - reach, grid[0]), min(mean + reach, grid[-1]), points)


# --------------------------------------------------------------------------------------------------
# What each group's cells say of its latent class, and when a group should keep its own fit.
#
# responsibility(g, c) ∝ class_weight(c) × Π over g's units of p(count | c)

# Classes less likely than this share of the likeliest are dropped, to keep a model small.
_NEGLIGIBLE = 2e-3
# A group is also fitted alone from this many units, and has no need to borrow from this many.
_UNITS_TO_TRY_ALONE = 20
_ENOUGH = 2000
# On the classes' scale, a smaller group's sizes could not be told from none.
_LEAST_RELATIVE_SIZE = 1e-25
# The log likelihood that a class which suits a group may lose to the counts' own raw rates.
_LOSS_A_UNIT = 1.5
_LOSS_A_GROUP = 4
# For the two parameters that a group's own prior has at least.
_OWN_FIT_PENALTY = 2


class _Classified(NamedTuple):
    """A run of groups' responsibilities, laid end to end."""

    lengths: Ints
    latent_class: Ints
    responsibility: Floats
    borrowed: Floats
    #: The log likelihood of a group's cells, averaged over its responsibilities.
    fit: Floats


def _blocks(cells: Histograms) -> list[slice]:
    """Runs of whole groups, with about `BLOCK` cells and groups in each."""
    load = cells.offsets[:-1] + np.arange(cells.n_groups)
    edges = np.append(np.flatnonzero(np.diff(load // BLOCK, prepend=-1)), cells.n_groups)
    return [slice(*ends) for ends in pairwise(edges.tolist())] or [slice(0, 0)]


def _classify(
    family: BorrowingFamily, classes: LatentClasses, cells: Histograms, whole: bool, groups: slice
) -> _Classified:
    offsets = cells.offsets[groups.start : groups.stop + 1]
    own = slice(offsets[0], offsets[-1])
    size = rescaled(cells.size[own], np.array(classes.scale))
    count, size, place, along = lattice(family, cells.count[own], size)
    shares = cells.units[own] * [1 - along, along]
    layout = shares.T.ravel(), place.T.ravel(), 2 * (offsets - offsets[0])
    units = sparse.csr_array(layout, (len(offsets) - 1, len(count)))
    logs = units @ classes.evidence(family, count, size)
    responsibility = normalise_logs(logs + np.log(classes.class_weight), axis=1)[0]
    if not whole:
        responsibility *= responsibility > _NEGLIGIBLE * responsibility.max(axis=1, keepdims=True)
    responsibility /= responsibility.sum(axis=1, keepdims=True)
    empty = np.diff(offsets) == 0
    left_unknown = np.minimum(classes.variance(responsibility) / classes.variance(), 1)
    borrowed = np.where(empty, 1.0, left_unknown)
    responsibility[empty] = classes.class_weight == 0
    row, latent_class = np.nonzero(responsibility)
    lengths = np.bincount(row, minlength=len(responsibility))
    return _Classified(
        lengths,
        latent_class.astype(np.int16),
        responsibility[row, latent_class],
        borrowed,
        dot(responsibility, logs),
    )


def classify_groups(
    family: BorrowingFamily, classes: LatentClasses, cells: Histograms, whole: bool
) -> tuple[Pooling, Floats]:
    """All groups' responsibilities, and the evidence that each one's own fit must beat to be kept.

    That bar is infinite for a group that need not be fitted alone.
    """
    runs = in_parallel(partial(_classify, family, classes, cells, whole), _blocks(cells))
    lengths, latent_class, responsibility, borrowed, fit = map(
        np.concatenate, zip(*runs, strict=True)
    )
    units = cells.sum(cells.units)
    outlying = is_outlier(family, cells, classes)
    suited = -fit < _LOSS_A_UNIT * units + _LOSS_A_GROUP
    tried = (units >= _UNITS_TO_TRY_ALONE) | outlying | ~suited
    penalty = _OWN_FIT_PENALTY + _UNITS_TO_TRY_ALONE / np.maximum(units, 1)
    bar = np.where(tried, fit + penalty, np.inf)
    is_out_of_scale = cells.sum(cells.size) < _LEAST_RELATIVE_SIZE * classes.scale
    bar[(units >= _ENOUGH) | np.isnan(bar) | (is_out_of_scale & (units > 0))] = -np.inf
    if classes.single_trials:
        mean, variance = rate_moments(family, classes.unknown_group_prior(False))
        trials = cells.sum(cells.units * cells.size)
        bar[:] = np.inf
        borrowed = 1 / (1 + trials * variance / family.variance_function(mean))
    return Pooling(classes, offsets_of(lengths), latent_class, responsibility, borrowed), bar


# --------------------------------------------------------------------------------------------------
# Expectation maximisation (Dempster, Laird and Rubin, 1977) for the latent classes.
#
#     p(count | c)   = Σ over points of prior(point | c) × p(count | point)
#     log likelihood = Σ over groups of log Σ_c class_weight(c) × Π over its units of p(count | c)
#
# Shapes: a pair is a distinct count and size, and `likelihood` is pairs by grid points.

# EM stops when a step gains less log likelihood. Stopping early keeps the shapes smooth.
_LEAST_GAIN = 0.1
_LEAST_STEPS = 5
_MOST_STEPS = 80
# At the step limit, a fit whose last step gained more than this is far from its optimum.
_FAR_GAIN = 2.0
# A search is given up if this many more steps like the last would not reach its goal.
_STEPS_TO_GOAL = 15
# Momentum is half built up after so many steps, and acts on changes within these factors.
_MOMENTUM_LAG = 2.5
_STEP_FACTORS = (0.2, 5)


class Step(NamedTuple):
    #: At the parameters that the step started from.
    log_likelihood: float
    updated: ClassParameters


class ClassFit(NamedTuple):
    parameters: ClassParameters
    log_likelihood: float
    converged: bool


def em_step(sample: GroupSample, likelihood: Floats, parameters: ClassParameters) -> Step:
    """With r(g, c) the responsibility of class c for group g:

    class_weight(c) ∝ Σ_g r(g, c)
    shape_h(shift)  ∝ the expected number of units at that shift, in the classes of shape h
    """
    classes = parameters.classes()
    by_class = likelihood @ classes.priors
    log_joint = sample.units @ np.log(by_class) + np.log(classes.weight)
    responsibility, log_marginal = normalise_logs(log_joint, axis=1)
    responsibility *= sample.weight[:, None]

    class_weight = np.zeros_like(parameters.class_weight)
    class_weight[classes.shape, classes.level] = responsibility.sum(axis=0)

    # A point's expected units are its prior weight times the log likelihood's derivative by it.
    units_by_class = sample.units.T @ responsibility
    derivative = likelihood.T @ (units_by_class / by_class)
    by_shift = np.take_along_axis(derivative.T, POINT_AT[classes.level], axis=1)
    has_shape = np.arange(len(parameters.shapes))[:, None] == classes.shape
    shapes = parameters.shapes * (has_shape @ by_shift) + TINY

    return Step(
        float(sample.weight @ log_marginal), ClassParameters(shapes, class_weight).normalised()
    )


def maximise(
    sample: GroupSample, likelihood: Floats, start: ClassParameters, goal: float = -np.inf
) -> ClassFit:
    """EM with Nesterov's momentum on the logs of the weights, restarted after a step that loses.

    It stops early if the `goal`, a log likelihood, is out of reach.
    """
    parameters = start
    step = em_step(sample, likelihood, start)
    previous_update = step.updated
    steps_since_restart = 0
    gain = np.inf
    for number in range(_MOST_STEPS):
        momentum = steps_since_restart / (steps_since_restart + _MOMENTUM_LAG)
        proposal = _extrapolated(previous_update, step.updated, momentum)
        trial = em_step(sample, likelihood, proposal)
        if trial.log_likelihood < step.log_likelihood and momentum > 0:
            steps_since_restart = 0
            continue

        gain = trial.log_likelihood - step.log_likelihood
        previous_update = step.updated
        parameters, step = proposal, trial
        steps_since_restart += 1
        is_out_of_reach = step.log_likelihood + _STEPS_TO_GOAL * gain < goal
        if number > _LEAST_STEPS and (gain < _LEAST_GAIN or is_out_of_reach):
            break
    return ClassFit(parameters, step.log_likelihood, converged=bool(gain < _FAR_GAIN))


def _extrapolated(
    before: ClassParameters, after: ClassParameters, momentum: float
) -> ClassParameters:
    """after × (after / before)^momentum"""

    def ahead(old: Floats, new: Floats) -> Floats:
        factor = np.clip((new + TINY) / (old + TINY), *_STEP_FACTORS)
        return np.asarray(new * factor**momentum)

    return ClassParameters(*map(ahead, before, after)).normalised()


# --------------------------------------------------------------------------------------------------
# Choosing the latent classes.
#
# 1. Fit one shape by EM, from the normal model.
# 2. Split the commonest shape in two and fit again, while that gains more than a penalty.
# 3. Smooth the levels' weights, which maximum likelihood leaves on a few points.
# 4. Average a lone shape with the normal model, by their penalised likelihoods.

_MOST_SHAPES = 3
# The penalties, in log likelihood, on another shape and on leaving the normal model.
_SHAPE_PENALTY = 12.0
_NONNORMAL_PENALTY = 4.0
# The weight of wide distributions in the first shape and its levels, from which EM can grow tails.
_TAIL_SHARE = 0.01
# In a split: the least share of each point that either half keeps, and the least variance.
_LEAST_SHARE = 0.02
_LEAST_VARIANCE = 0.1
_SD_AFTER_SPLIT = 3.0
# A level's kernel has this sd, over the distance within which there are so many groups.
_NEIGHBOURS = 6
_SD_PER_DISTANCE = 0.5
# It has at least this sd, over the square root of the number of groups.
_LEAST_SD = 9.0


def best_classes(sample: GroupSample, likelihood: Floats, tempering: float) -> ClassFit:
    """`likelihood` is as above. Evidence about shapes is multiplied by `tempering`."""
    normal = normal_start(sample, likelihood)
    wide = ClassParameters(normal_weights(SHIFTS, 0, WIDEST), np.full((1, POINTS), 1 / POINTS))
    best = maximise(sample, likelihood, normal.toward(wide, _TAIL_SHARE))
    for _ in range(_MOST_SHAPES - 1):
        goal = best.log_likelihood + _SHAPE_PENALTY / tempering
        trial = maximise(sample, likelihood, _split(best.parameters), goal)
        if trial.log_likelihood < goal:
            break
        best = trial

    parameters = _with_smooth_levels(best.parameters, sample.weight.sum())
    if len(parameters.shapes) == 1:
        gain = best.log_likelihood - em_step(sample, likelihood, normal).log_likelihood
        parameters = normal.toward(parameters, special.expit(tempering * gain - _NONNORMAL_PENALTY))
    return ClassFit(
        parameters, em_step(sample, likelihood, parameters).log_likelihood, best.converged
    )


def _split(parameters: ClassParameters) -> ClassParameters:
    """With the commonest shape replaced by its core and its tails."""
    common = int(parameters.class_weight.sum(axis=1).argmax())
    shape = parameters.shapes[common]
    squares = (SHIFTS - shape @ SHIFTS) ** 2
    in_core = np.exp(-squares / (shape @ squares + _LEAST_VARIANCE))
    halves = shape * (np.array([in_core, 1 - in_core]) + _LEAST_SHARE)
    halves /= halves.sum(axis=1, keepdims=True)
    # Changing a shape moves its mean, so nearby levels need weight again.
    half_weight = smoothed(parameters.class_weight[common], _SD_AFTER_SPLIT) / 2
    return ClassParameters(
        np.vstack([np.delete(parameters.shapes, common, axis=0), halves]),
        np.vstack([np.delete(parameters.class_weight, common, axis=0), half_weight, half_weight]),
    )


def _with_smooth_levels(parameters: ClassParameters, n_groups: float) -> ClassParameters:
    """A variable-kernel density estimate (Breiman, Meisel and Purcell, 1977).

    A level that few groups are near was fitted to their own noise, and would make them look sure
    of it. So its kernel's sd is in proportion to the distance to its k-th nearest group.
    """
    groups = n_groups * parameters.class_weight.sum(axis=0)
    distance = np.abs(LEVELS[:, None] - LEVELS)
    # Radii by levels.
    groups_within = (distance <= LEVELS[:, None, None]) @ groups
    radius = (groups_within < min(_NEIGHBOURS, n_groups / 2)).sum(axis=0)
    sd = np.maximum(_SD_PER_DISTANCE * radius, _LEAST_SD / np.sqrt(n_groups))
    return parameters._replace(class_weight=smoothed(parameters.class_weight, sd))


# --------------------------------------------------------------------------------------------------
# Learning the latent classes of groups.
#
# The prior of all units together is fitted first. It sets a grid of narrow components, and the
# search finds the classes' weights on those. Every class keeps a little of the ungrouped prior:
#
#     prior(c) = (1 - contamination) × its weights on the grid + contamination × the ungrouped prior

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
# A longer run could hold a shape that its mean and variance would not show.
_LONGEST_RUN = 4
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
        interval_runs=np.arange(wide.a.size),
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
    contamination = contamination * _giant_factors(family, classes, priors, class_weight)
    on_the_grid = np.hstack([priors * (1 - contamination.sum(axis=0)), np.zeros((POINTS, 1))])
    off_the_grid = np.hstack([contamination, ungrouped.priors])
    means = grid @ priors
    return replace(
        classes,
        priors=np.vstack([on_the_grid, off_the_grid]),
        class_weight=np.append(class_weight * differ, max(1 - differ, _LEAST_UNGROUPED)),
        level=np.append(means - class_weight @ means, 0),
        converged=fit.converged,
    )


def _giant_factors(
    family: BorrowingFamily, classes: LatentClasses, priors: Floats, class_weight: Floats
) -> Floats:
    """The ungrouped prior's components by classes: factors on the shares that classes hold.

    A unit far above the rest is as much rarer in a class as the class's mean is lower. Otherwise a
    few giants in other groups would multiply the mean of a low one.
    """
    means = family.on_means.prior_mean(np.zeros(1), classes.a, classes.b)
    of_class = means[:POINTS] @ priors
    overall = class_weight @ of_class
    return np.where(means[POINTS:, None] > overall, np.minimum(of_class / overall, 1), 1)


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
    runs = _runs(_WIDTH**2 * (1 + widening / variance))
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
        interval_runs=np.append(runs, POINTS + ungrouped.interval_runs),
    )


def _runs(variance: float) -> Ints:
    """Where runs of grid points start, for components of this variance in steps.

    A run of k points has the variance + (k² - 1) / 12. It is as long as leaves the runs as wide,
    for their spacing, as the grid's own components are for theirs. The wider ends stay alone.
    """
    length = int(np.sqrt((variance - 1 / 12) / (_WIDTH**2 - 1 / 12)) + ROUNDING)
    return np.array([0, *range(1, POINTS - 1, min(length, _LONGEST_RUN)), POINTS - 1])
