"""How a covariate's values become slots in a table: the knots of a curve, or levels."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from polars_neb._arrays import Floats, Ints

#: A covariate's rows: numbers with NaN for none, or places in its levels with -1 for an unseen one.
Values: TypeAlias = NDArray[Any]

_MOST_KNOTS = 64
_WAVES = np.arange(1, 9)


@dataclass(frozen=True)
class Axis:
    """A table on it has a slot per knot or level, and a last one for a null or unseen value."""

    #: Its place among the covariates; -1 for the groups.
    covariate: int
    levels: list[str | None]
    knots: Floats
    #: Each knot's position from 0 to 1, on a scale that skew and outliers do not stretch.
    place: Floats

    @staticmethod
    def of_levels(covariate: int, levels: list[str | None]) -> "Axis":
        return Axis(covariate, levels, np.empty(0), np.empty(0))

    @staticmethod
    def of_numbers(covariate: int, values: Floats, units: Floats) -> "Axis":
        """Positions are halfway between a value's rank and the value itself."""
        known = ~np.isnan(values)
        distinct, where = np.unique(values[known], return_inverse=True)
        if len(distinct) < 2:
            return Axis(covariate, [], np.zeros(1), np.zeros(1))
        mass = np.bincount(where, units[known])
        rank = (np.cumsum(mass) - mass / 2) / mass.sum()
        low, high = distinct[np.minimum(np.searchsorted(rank, [0.002, 0.998]), len(rank) - 1)]
        if len(distinct) <= 4 or low == high:
            low, high = distinct[0], distinct[-1]
        place = (rank + (np.clip(distinct, low, high) - low) / (high - low)) / 2
        place = (place - place[0]) / (place[-1] - place[0])
        # Both sides of a step are kept, so that a gap or a common value gets knots of its own.
        step = np.flatnonzero(np.diff(np.floor(place * (_MOST_KNOTS - 1) + 0.4999)))
        jumps = step[np.diff(place)[step] > 1 / _MOST_KNOTS]
        kept = np.unique(np.concatenate([[0, len(place) - 1], step + 1, jumps]))
        return Axis(covariate, [], distinct[kept], place[kept])

    @property
    def is_curve(self) -> bool:
        return len(self.knots) > 0

    @property
    def slots(self) -> int:
        return len(self.knots) + len(self.levels) + 1

    def slot(self, values: Values) -> Ints:
        """The nearest."""
        if not self.is_curve:
            return np.asarray(values % self.slots, np.intp)
        # Just under a half, so that rounding cannot decide a value midway between two knots.
        return (self.read(np.arange(self.slots, dtype=float), values) + 0.4999).astype(np.intp)

    def read(self, table: Floats, values: Values) -> Floats:
        if not self.is_curve:
            return np.asarray(table[values])
        return np.where(np.isnan(values), table[-1], np.interp(values, self.knots, table[:-1]))

    def basis(self, mass: Floats) -> Floats:
        """Slots by columns, scaled so that like weights give a smooth curve that averages zero."""
        if not self.is_curve:
            return np.eye(self.slots, self.slots - 1)
        waves = np.cos(np.pi * self.place[:, None] * _WAVES) / _WAVES**1.5
        curve = np.column_stack([3 * self.place, waves])
        basis = np.zeros((self.slots, curve.shape[1] + 1))
        basis[:-1, :-1] = curve - mass[:-1] @ curve / max(mass[:-1].sum(), 1e-200)
        basis[-1, -1] = mass[-1] > 0
        return basis
