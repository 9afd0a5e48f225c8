"""Histograms as arrays: ragged for storage, padded into batches for arithmetic."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, spans
from polars_neb._core.caching import cached_property
from polars_neb._families.base import ConjugateFamily, Family

# Cells in a batch: enough to hide NumPy's overhead per call, few enough to bound memory.
_BATCH_CELLS = 128_000
#: The size of a row with no data, which keeps its rate from overflowing.
LEAST_SIZE = 1e-30


def rescaled(size: Floats, scale: Floats) -> Floats:
    """Sizes over their group's scale, kept far enough from zero that no rate overflows."""
    return np.maximum(size / scale, LEAST_SIZE)


@dataclass(frozen=True)
class Batch:
    """Histograms a row each, sorted by count. Padding repeats a row's last cell with no units."""

    count: Floats
    size: Floats
    units: Floats
    #: By group: the log likelihood that a unit may owe to noise of another shape than its family's.
    misfit: Floats | None = None

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, groups: Ints | Mask) -> "Batch":
        rows = np.arange(len(self))[groups]
        count, size, units = (x.take(rows, axis=0) for x in (self.count, self.size, self.units))
        return Batch(count, size, units, None if self.misfit is None else self.misfit[rows])

    @cached_property
    def total(self) -> Floats:
        """Units per group."""
        return np.asarray(self.units.sum(axis=1))

    def likelihood(self, family: ConjugateFamily, a: Floats, b: Floats) -> tuple[Floats, ...]:
        """As groups by components by cells."""
        return family.likelihood(self.count[:, None], self.size[:, None], a, b)

    def unpadded(self, row: int) -> tuple[Floats, Floats, Floats]:
        """One group's counts, sizes and units."""
        real = self.units[row] > 0
        return self.count[row, real], self.size[row, real], self.units[row, real]


@dataclass(frozen=True)
class Histograms:
    """The cells that hold information, sorted by group, count and size.

    Group g owns cells `offsets[g]` up to `offsets[g + 1]`, and may own none.
    """

    offsets: Ints
    count: Floats
    size: Floats
    units: Floats

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    @cached_property
    def group(self) -> Ints:
        """Each cell's group."""
        return np.repeat(np.arange(self.n_groups), self.lengths)

    def sum(self, values: Floats) -> Floats:
        """Add up one value per cell within each group."""
        return np.bincount(self.group, values, self.n_groups).astype(np.float64)

    def only(self, cells: Mask) -> "Histograms":
        offsets = offsets_of(np.bincount(self.group[cells], minlength=self.n_groups))
        return Histograms(offsets, self.count[cells], self.size[cells], self.units[cells])

    def extreme(self, which: np.ufunc, values: Floats) -> Floats:
        """Each group's `np.minimum` or `np.maximum`; 1 for an empty group."""
        result = np.ones(self.n_groups)
        filled = self.lengths > 0
        result[filled] = which.reduceat(values, self.offsets[:-1][filled])
        return result

    @cached_property
    def common_size(self) -> Floats:
        """The size that all of a group's units share, or NaN. Fractional counts make no table."""
        least = self.extreme(np.minimum, self.size)
        most = self.extreme(np.maximum, self.size)
        whole = self.sum(self.count - np.floor(self.count)) == 0
        return np.where((least == most) & whole & (self.lengths > 0), most, np.nan)

    @cached_property
    def has_unequal_sizes(self) -> Mask:
        return np.asarray(np.isnan(self.common_size) & (self.lengths > 0))

    def scale(self, family: Family) -> Floats:
        """What each group's sizes are divided by, so that no fit depends on exposure's units."""
        if family.sizing.rescales:
            return self.extreme(np.maximum, self.size)
        return np.ones(self.n_groups)

    def first_above(self, group: Ints, count: Floats) -> Ints:
        """The first cell after all those of the group that have this count or less."""
        distinct, keys = self._search_keys
        wanted = np.searchsorted(distinct, count, side="right")
        wanted += np.multiply(group, len(distinct) + 1, dtype=np.int64)
        return np.searchsorted(keys, wanted, side="right")

    @cached_property
    def _search_keys(self) -> tuple[Floats, Ints]:
        distinct, rank = np.unique(self.count, return_inverse=True)
        return distinct, self.group * (len(distinct) + 1) + rank + 1

    def batches(self, groups: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Split groups into batches; give each one's groups and the cells that fill its rows.

        A group's padded width depends on that group alone, so its arithmetic does too.
        """
        lengths = self.lengths[groups]
        # Widths go in steps of 4 or, if that is more, of up to a quarter of the length.
        grain = 2 ** np.maximum(np.floor(np.log2(lengths)).astype(np.int64) - 2, 2)
        widths = -(-lengths // grain) * grain
        for width in np.unique(widths)[::-1]:
            members = groups[widths == width]
            parts = -(-len(members) * width // _BATCH_CELLS)
            for span in spans(len(members), -(-len(members) // parts)):
                chosen = members[span]
                within = np.minimum(np.arange(width), self.lengths[chosen, None] - 1)
                yield chosen, self.offsets[chosen, None] + within

    def batch(self, cells: Ints, scale: Floats) -> Batch:
        real = np.diff(cells, prepend=-1) > 0
        size = rescaled(self.size[cells], scale[:, None])
        return Batch(self.count[cells], size, self.units[cells] * real)
