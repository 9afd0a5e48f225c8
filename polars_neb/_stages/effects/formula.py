"""What one scope's regression is made of, and how many rows it needs."""

from typing import NamedTuple

from polars_neb._stages.effects.axes import Axis

# Text covariates are columns of the design, narrowest first, while they have this many levels in
# all. Where many rows are needed they have fewer, down to the last figure, to stay within so many
# entries.
_MOST_DENSE_LEVELS = 120
_DENSE_LEVEL_ENTRIES = 1_500_000
_LEAST_DENSE_LEVELS = 16
_CURVE_COLUMNS = 12
# Rows times columns in a regression: as a rule, and at most where many levels need their rows.
_USUAL_ENTRIES = 6_000_000
_MOST_ENTRIES = 16_000_000
_ROWS_PER_LEVEL = 100
# Scoring a row costs about as much as this many columns.
_LEAST_WIDTH = 25


class Formula(NamedTuple):
    axes: list[Axis]
    #: By axis: whether it is columns of the design. Otherwise it is one of the `Factors`.
    dense: tuple[bool, ...]
    #: Interactions, by their axes' places.
    pairs: tuple[tuple[int, int], ...] = ()
    #: Whether its seasons are yet to be tested, and whether pairs are yet to be tried.
    tests_seasons: bool = True
    tests_pairs: bool = False

    @staticmethod
    def of(axes: list[Axis], n_rows: int) -> "Formula":
        levels = [len(axis.levels) for axis in axes]
        needed = min(_ROWS_PER_LEVEL * max(levels), n_rows) + 1
        room = min(max(_DENSE_LEVEL_ENTRIES // needed, _LEAST_DENSE_LEVELS), _MOST_DENSE_LEVELS)
        dense = [False] * len(axes)
        for index in sorted(range(len(axes)), key=levels.__getitem__):
            room -= levels[index]
            dense[index] = room >= 0
        return Formula(axes, tuple(dense))

    def only(self, kept: list[int]) -> "Formula":
        """With some of its axes, before it has any pairs."""
        axes = [self.axes[index] for index in kept]
        return self._replace(axes=axes, dense=tuple(self.dense[index] for index in kept))

    @property
    def width(self) -> int:
        """About how many columns its design has."""
        dense = (axis for axis, is_dense in zip(self.axes, self.dense, strict=True) if is_dense)
        return 1 + sum(len(axis.levels) or _CURVE_COLUMNS for axis in dense)

    @property
    def most_rows(self) -> int:
        width = self.width
        for_levels = _ROWS_PER_LEVEL * max(len(axis.levels) for axis in self.axes)
        usual = _USUAL_ENTRIES // max(width, _LEAST_WIDTH)
        return min(max(usual, for_levels), _MOST_ENTRIES // width)

    @property
    def layout(self) -> tuple[object, ...]:
        """What fits must have in common to be stacked."""
        pairs = [(i, j, self.axes[i].n_shapes * self.axes[j].n_shapes) for i, j in self.pairs]
        return (*(axis.kind for axis in self.axes), *pairs)
