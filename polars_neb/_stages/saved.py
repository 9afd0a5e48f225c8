"""The form in which a stage hands over its state. docs/model-format.md names every field."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from polars_neb._core.arrays import Floats, Ints

#: A column's kind. "json" is anything that JSON can hold, or None.
Kind: TypeAlias = Literal["number", "text", "json", "numbers"]


class Lists(NamedTuple):
    """A list of numbers for each group, end to end."""

    lengths: Ints
    values: Floats

    @staticmethod
    def of(table: Floats) -> "Lists":
        width = int(np.prod(table.shape[1:]))
        return Lists(np.full(len(table), width), table.ravel())

    def table(self, *shape: int) -> Floats:
        return self.values.reshape(len(self.lengths), *shape)


class Saved(NamedTuple):
    #: Columns with an entry per group.
    groups: dict[str, Any]
    #: What pooled groups share, for JSON.
    shared: Any = None


def floats(values: Any) -> Floats:
    return np.asarray(values, dtype=np.float64)
