"""Where rows fall on an axis, for several fits at once. Each fit has its own knots or levels.

Shapes: fit i owns rows `starts[i]` up to `starts[i + 1]`. A table is fits by slots. A fit's knots
or levels come first, then its slot for a null, and then padding.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from polars_neb._core.arrays import UNDER_A_HALF, Floats, Ints, as_floats, spans, sums_by
from polars_neb._stages.effects.axes import Axis
from polars_neb._stages.rows import Covariate

_VALUES_AT_A_TIME = 65_536


class Placement:
    def __init__(
        self, axes: Sequence[Axis], covariates: tuple[Covariate, ...], starts: Ints
    ) -> None:
        """`axes` are of one kind, and have an entry per fit."""
        self.axes = axes
        self.is_curve = axes[0].is_curve
        self.season = axes[0].season
        #: By fit: the number of its knots or levels.
        self.lengths = np.array([axis.slots - 1 for axis in axes])
        slots = np.arange(self.lengths.max() + 1, dtype=np.float64)
        self.is_value = slots < self.lengths[:, None]
        self.is_null = slots == self.lengths[:, None]

        own_rows = (slice(*ends) for ends in pairwise(starts.tolist()))
        #: By fit, and then by row.
        self.values = [axis.values(covariates, at) for axis, at in zip(axes, own_rows, strict=True)]
        place = np.concatenate(self.values)
        self.is_unknown = np.isnan(place) if self.is_curve else place < 0
        if self.is_curve:
            own = zip(self.values, (axis.knots for axis in axes), strict=True)
            place = np.concatenate([np.interp(x, knots, slots[: len(knots)]) for x, knots in own])
        fit = np.repeat(np.arange(len(axes)), np.diff(starts))
        place[self.is_unknown] = self.lengths[fit[self.is_unknown]]
        left = place.astype(np.intp)
        #: By row: the slot on its left in a flattened table, and how far it is to the next.
        self._left = left + fit * len(slots)
        self._along = as_floats(place - left)

    def read(self, table: Floats) -> Floats:
        """By row, linear between knots."""
        found = np.empty((len(self._left), 1))
        self.fill(table[:, :, None], found)
        return found[:, 0]

    def fill(self, tables: Floats, found: Floats) -> None:
        """`read` from fits by slots by columns, into rows by columns."""
        flat = tables.reshape(self.is_value.size, -1)
        rises = np.diff(flat, axis=0, append=flat[-1:]) if self.is_curve else None
        for at in spans(len(found), _VALUES_AT_A_TIME // flat.shape[1]):
            values = flat.take(self._left[at], axis=0)
            if rises is not None:
                values += rises.take(self._left[at], axis=0) * self._along[at, None]
            found[at] = values

    @property
    def nearest(self) -> Ints:
        """Each row's slot in a flattened table."""
        return self._left + (self._along + UNDER_A_HALF >= 1)

    def totals(self, values: Floats) -> Floats:
        """A table of the rows' values, each added to its nearest slot."""
        return sums_by(self.nearest, values, self.is_value.size).reshape(self.is_value.shape)

    def stacked(self, tables: Sequence[Floats], with_null: bool = True) -> Floats:
        """From each fit's own table."""
        table = np.zeros(self.is_value.shape)
        table[self.is_value | (self.is_null & with_null)] = np.concatenate(tables)
        return table

    def apart(self, table: Floats) -> list[Floats]:
        """Each fit's own table."""
        return [own[: length + 1] for own, length in zip(table, self.lengths.tolist(), strict=True)]
