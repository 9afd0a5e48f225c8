"""A time zone, as the instants at which its clocks change."""

from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Zone:
    #: In order.
    changes: Ints
    #: The local time less the instant: before the first change, and after each.
    offsets: Ints

    @staticmethod
    def fixed(offset: float) -> "Zone":
        return Zone(np.empty(0, dtype=np.int64), np.array([offset], dtype=np.int64))

    def local(self, instants: Floats) -> Floats:
        return instants + self.offsets[self.changes.searchsorted(instants, "right")]

    def instants(self, local: Floats) -> Floats:
        """When the clocks first show each time. One that they skip moves on with them."""
        higher = np.maximum(self.offsets[:-1], self.offsets[1:])
        return local - self.offsets[(self.changes + higher).searchsorted(local, "right")]

    def all_instants(self, local: Floats) -> Floats:
        """In order: whenever the clocks show any of these times, which for some is twice."""
        lower = np.minimum(self.offsets[:-1], self.offsets[1:])
        last = local - self.offsets[(self.changes + lower).searchsorted(local, "right")]
        first = self.instants(local)
        return np.union1d(first, last[last > first])
