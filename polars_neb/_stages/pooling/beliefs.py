"""What each group's own cells say about its type, and when a group should keep its own fit."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polars_neb._core.arrays import Floats, Ints, dot, normalise_logs, offsets_of
from polars_neb._core.threads import in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._priors import moves
from polars_neb._priors.histograms import Histograms, rescaled
from polars_neb._stages.pooling.sample import is_odd
from polars_neb._stages.pooling.types import BLOCK, GroupTypes, Pooling, lattice

# Types less likely than this share of the likeliest are dropped, to keep a model small.
_NEGLIGIBLE = 2e-3
# A group is also fitted alone from this many units, and has no need to borrow from this many.
_WORTH_TRYING, _ENOUGH = 20, 2000


class _Placed(NamedTuple):
    """A run of groups' beliefs, laid end to end."""

    lengths: Ints
    kind: Ints
    belief: Floats
    borrowed: Floats
    #: The log likelihood of a group's cells, averaged over its belief.
    fit: Floats


def _blocks(cells: Histograms) -> list[slice]:
    """Runs of whole groups, with about `BLOCK` cells and groups in each."""
    load = cells.offsets[:-1] + np.arange(cells.n_groups)
    edges = np.append(np.flatnonzero(np.diff(load // BLOCK, prepend=-1)), cells.n_groups)
    return [slice(*ends) for ends in pairwise(edges.tolist())] or [slice(0, 0)]


def _place(
    family: BorrowingFamily, types: GroupTypes, cells: Histograms, whole: bool, groups: slice
) -> _Placed:
    offsets = cells.offsets[groups.start : groups.stop + 1]
    own = slice(offsets[0], offsets[-1])
    size = rescaled(cells.size[own], np.array(types.scale))
    count, size, place, along = lattice(family, cells.count[own], size)
    shares = cells.units[own] * [1 - along, along]
    layout = shares.T.ravel(), place.T.ravel(), 2 * (offsets - offsets[0])
    units = sparse.csr_array(layout, (len(offsets) - 1, len(count)))
    logs = units @ types.evidence(family, count, size)
    belief = normalise_logs(logs + np.log(types.chance), axis=1)[0]
    belief *= belief > _NEGLIGIBLE * (not whole) * belief.max(axis=1, keepdims=True)
    belief /= belief.sum(axis=1, keepdims=True)
    empty = np.diff(offsets) == 0
    borrowed = np.where(empty, 1.0, np.minimum(types.variance(belief) / types.variance(), 1))
    belief[empty] = types.chance == 0
    row, kind = np.nonzero(belief)
    lengths = np.bincount(row, minlength=len(belief))
    return _Placed(lengths, kind.astype(np.int16), belief[row, kind], borrowed, dot(belief, logs))


def place_groups(
    family: BorrowingFamily, types: GroupTypes, cells: Histograms, whole: bool
) -> tuple[Pooling, Floats]:
    """All groups' beliefs, and the evidence that each one's own fit must beat to be kept.

    That bar is infinite for a group that need not be fitted alone.
    """
    runs = in_parallel(partial(_place, family, types, cells, whole), _blocks(cells))
    lengths, kind, belief, borrowed, fit = map(np.concatenate, zip(*runs, strict=True))
    units, odd = cells.sum(cells.units), is_odd(family, cells, types)
    # A type that suits a group loses well under 1.5 a unit to the counts' own raw rates.
    tried = (units >= _WORTH_TRYING) | odd | ~(-fit < 1.5 * units + 4)
    bar = np.where(tried, fit + 2 + _WORTH_TRYING / np.maximum(units, 1), np.inf)
    bar[(units >= _ENOUGH) | np.isnan(bar)] = -np.inf
    if types.alike:
        mean, variance = moves.moments(family, types.of_unknown_group(False))
        trials = cells.sum(cells.units * cells.size)
        bar[:], borrowed = np.inf, 1 / (1 + trials * variance / family.noise(mean))
    return Pooling(types, offsets_of(lengths), kind, belief, borrowed), bar
