"""What a correction may depend on: a few waves of each covariate, and products of pairs."""

from itertools import combinations

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._stages.effects.axes import Axis, Values
from polars_neb._stages.effects.bases import WAVE_DECAY
from polars_neb._stages.effects.regression import Regression, products
from polars_neb._stages.rows import Rows

_WAVES = np.arange(1, 5)
# Gives a curve's waves a variance of about 1 in all.
_AMPLITUDES = 1.3 / _WAVES**WAVE_DECAY
# Limits on the levels of a text covariate, a pair's columns, and the axes that are paired.
_MOST_LEVELS = 32
_MOST_PRODUCTS = 48
_MOST_PAIRED = 10


class Features:
    """A block is no axis, one, or a pair. Its columns have about unit variance in all."""

    def __init__(self, axes: list[Axis], values: list[Values], n_rows: int) -> None:
        self._axes, self._values, self._n_rows = axes, values, n_rows
        self._single: dict[int, Floats] = {}

    @staticmethod
    def of(regression: Regression | None, rows: Rows) -> "Features":
        axes = regression.axes if regression else []
        return Features(axes, [axis.values(rows.covariates) for axis in axes], len(rows))

    def blocks(self, importance: Floats) -> list[list[int]]:
        """Those worth trying. Only the most important axes are paired."""
        usable = [i for i, axis in enumerate(self._axes) if len(axis.levels) <= _MOST_LEVELS]
        paired = sorted(sorted(usable, key=lambda i: -importance[i])[:_MOST_PAIRED])
        widths = {i: self._factor(i).shape[1] for i in paired}
        pairs = [
            [i, j] for i, j in combinations(paired, 2) if widths[i] * widths[j] <= _MOST_PRODUCTS
        ]
        return [[], *([i] for i in usable), *pairs]

    def columns(self, block: list[int]) -> Floats:
        if len(block) < 2:
            return self._one(block[0]) if block else np.ones((self._n_rows, 1))
        return products(*map(self._factor, block))

    def _factor(self, index: int) -> Floats:
        return self._one(index)[:, :2] if self._axes[index].is_curve else self._one(index)

    def _one(self, index: int) -> Floats:
        if index not in self._single:
            axis = self._axes[index]
            values = self._values[index]
            if axis.is_curve:
                position = axis.positions(values)[:, None]
                waves = np.cos(np.pi * position * _WAVES) * _AMPLITUDES
                waves[np.isnan(waves)] = 0
                self._single[index] = np.column_stack([waves, np.isnan(position)])
            else:
                self._single[index] = axis.shapes(values)
        return self._single[index]
