"""A bounded sample of groups to learn their classes from, chosen by content alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    fingerprint,
    ragged,
    rounded,
)
from polars_neb._families.interface import ConjugateFamily
from polars_neb._mixtures.histograms import Histograms, rescaled
from polars_neb._stages.pooling.classes import TRIALS_AN_EVENT, LatentClasses, distinct_pairs
from polars_neb._stages.subsampling import systematic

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
