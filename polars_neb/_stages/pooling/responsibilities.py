"""What each group's cells say of its latent class, and when a group should keep its own fit.

responsibility(g, c) ∝ class_weight(c) × Π over g's units of p(count | c)
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polars_neb._core.arrays import Floats, Ints, dot, offsets_of
from polars_neb._core.softmax import normalise_logs
from polars_neb._core.threads import in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves
from polars_neb._mixtures.histograms import Histograms, rescaled
from polars_neb._stages.pooling.classes import BLOCK, LatentClasses, Pooling, lattice
from polars_neb._stages.pooling.sample import is_outlier

# Classes less likely than this share of the likeliest are dropped, to keep a model small.
_NEGLIGIBLE = 2e-3
# A group is also fitted alone from this many units, and has no need to borrow from this many.
_UNITS_TO_TRY_ALONE = 20
_ENOUGH = 2000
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
    bar[(units >= _ENOUGH) | np.isnan(bar)] = -np.inf
    if classes.single_trials:
        mean, variance = moves.moments(family, classes.of_unknown_group(False))
        trials = cells.sum(cells.units * cells.size)
        bar[:] = np.inf
        borrowed = 1 / (1 + trials * variance / family.variance_function(mean))
    return Pooling(classes, offsets_of(lengths), latent_class, responsibility, borrowed), bar
