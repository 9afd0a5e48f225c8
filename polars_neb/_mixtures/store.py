"""Many groups' priors, stored without padding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_neb._core.arrays import Floats, Ints, offsets_of, spans, sums_by
from polars_neb._mixtures.prior import Prior

_BLOCK = 100_000  # components at a time


@dataclass(frozen=True)
class PriorStore:
    """Group g owns components `offsets[g]` up to `offsets[g + 1]`, and may own none."""

    offsets: Ints
    weight: Floats
    a: Floats
    b: Floats

    @staticmethod
    def gather(n_groups: int, pieces: Sequence[tuple[Ints, Prior]]) -> "PriorStore":
        """From batches' groups and priors."""
        tables = [np.empty((4, 0))]
        for groups, prior in pieces:
            columns = np.broadcast_arrays(groups[:, None, None], prior.weight, prior.a, prior.b)
            tables.append(np.stack(columns)[:, prior.weight > 0])
        table = np.hstack(tables)
        group, *components = table.take(np.argsort(table[0], kind="stable"), axis=1)
        lengths = np.bincount(group.astype(np.intp), minlength=n_groups)
        return PriorStore(offsets_of(lengths), *components)

    def normalised(self) -> "PriorStore":
        """With weights that sum to 1, as those of formats before 4 do not quite."""
        group = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return replace(self, weight=self.weight / sums_by(group, self.weight)[group])

    def weighted(self, factor: Floats) -> "PriorStore":
        """With each group's weights times its factor."""
        return replace(self, weight=self.weight * np.repeat(factor, self.lengths))

    def beside(self, other: "PriorStore") -> "PriorStore":
        """Each group's components in both."""
        groups = np.arange(len(self.lengths))
        group = np.concatenate([np.repeat(groups, each.lengths) for each in (self, other)])
        table = np.hstack([[each.weight, each.a, each.b] for each in (self, other)])
        return PriorStore(self.offsets + other.offsets, *table[:, np.argsort(group, kind="stable")])

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    def per_row(self, group: Ints) -> Iterator[tuple[Ints, Prior]]:
        """Blocks of the rows whose group has a prior, with that prior laid out row by row."""
        lengths = self.lengths[group]
        for length in np.flatnonzero(np.bincount(lengths)[1:]) + 1:
            rows = np.flatnonzero(lengths == length)
            for span in spans(len(rows), max(_BLOCK // int(length), 1)):
                place = (self.offsets[group[rows[span]]] + np.arange(length)[:, None])[None]
                yield (
                    rows[span],
                    Prior(*(each.take(place) for each in (self.weight, self.a, self.b))),
                )
