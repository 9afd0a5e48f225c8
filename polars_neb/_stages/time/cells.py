"""What many units' counts say of a level that they share, as one quasi-Poisson count for each cell.

A cell is a stream of units in one period. With μ each count's expectation, and w a weight that
bounds a large unit's part:

    count = Σ w y / scale,  size = Σ w μ / scale,  w = 1 / (1 + quadratic × the unit's usual μ)

Counts far above the rest of their cell are winsorised first, so that no one unit moves it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.time.series import Series
from polars_neb._stages.units.overdispersion import outlier_bound

_SWEEPS = 4
# Bounds on the quadratic term. Even among steady units, none outweighs a few hundred events.
_LEAST_QUADRATIC = 0.003
_MOST_QUADRATIC = 10.0
_LEAST_SCALE = 0.02
_LEAST_FREEDOM = 0.25
# The events that keep the level of a unit, or of a cell, finite when it has none.
_PSEUDO_EVENTS = 0.5
# In a test, a cell counts for at most about this much information.
_MOST_TESTED = 50.0


class CellDispersion(NamedTuple):
    quadratic: float = _LEAST_QUADRATIC
    #: The variance of a weighted count, over its weighted mean.
    scale: float = 1.0


@dataclass(frozen=True)
class Cells:
    """A two-way fit in progress: link(rate) = an observation's `link` + its cell's `effect`."""

    family: BorrowingFamily
    series: Series
    #: By observation.
    cell: Ints
    link: Floats
    winsorised: Floats
    weight: Floats
    #: By cell.
    effect: Floats
    dispersion: CellDispersion

    @staticmethod
    def at_known_levels(
        family: BorrowingFamily,
        series: Series,
        link: Floats,
        cell: Ints,
        n_cells: int,
        dispersion: CellDispersion,
    ) -> "Cells":
        """For new periods, in which each unit's rate has been forecast."""
        information = series.size * family.variance_function(family.inverse_link(link))
        weight = 1 / (1 + dispersion.quadratic * information)
        cells = Cells(
            family, series, cell, link, series.count, weight, np.zeros(n_cells), dispersion
        )
        for _ in range(_SWEEPS):
            cells = cells._with_effects()._winsorised()
        return cells._with_effects()

    @staticmethod
    def at_fitted_levels(
        family: BorrowingFamily,
        series: Series,
        cell: Ints,
        n_cells: int,
        dispersion: CellDispersion | None = None,
    ) -> "Cells":
        """Each unit has one level throughout. The dispersion is measured, unless it is given."""
        link = series.offset + family.link(series.count.sum(), series.size.sum())
        start = dispersion or CellDispersion()
        cells = Cells(
            family, series, cell, link, series.count, np.ones(len(series)), np.zeros(n_cells), start
        )
        for _ in range(_SWEEPS):
            cells = cells._with_levels()._weighted()._with_effects()
            cells = replace(cells, dispersion=dispersion or cells._measured())._winsorised()
        return cells._with_levels()._weighted()._with_effects()

    def _moments(self, with_effects: bool = True) -> tuple[Floats, Floats]:
        """Each observation's expected count, and its family's variance."""
        rate = self.family.inverse_link(
            self.link + self.effect[self.cell] if with_effects else self.link
        )
        return self.series.size * rate, self.series.size * self.family.variance_function(rate)

    def _step(self, index: Ints, length: int, weight: Floats | float) -> tuple[Floats, Floats]:
        """By unit or by cell: its events and its information, whose ratio is the step to take."""
        expected, variance = self._moments()
        information = sums_by(index, weight * variance, length)
        score = sums_by(index, weight * (self.winsorised - expected), length)
        return np.maximum(information + score, 0), information

    def _with_levels(self) -> "Cells":
        events, information = self._step(self.series.number, self.series.n_series, 1.0)
        move = np.log((events + _PSEUDO_EVENTS) / (information + _PSEUDO_EVENTS))
        return replace(self, link=self.link + move[self.series.number])

    def _with_effects(self) -> "Cells":
        events, information = self._step(self.cell, len(self.effect), self.weight)
        at_zero = information * np.exp(-self.effect)
        return replace(self, effect=np.log((events + _PSEUDO_EVENTS) / (at_zero + _PSEUDO_EVENTS)))

    def _weighted(self) -> "Cells":
        information = self.series.sum(self._moments(with_effects=False)[1])
        usual = information / np.maximum(self.series.lengths, 1)
        return replace(self, weight=1 / (1 + self.dispersion.quadratic * usual[self.series.number]))

    def _winsorised(self) -> "Cells":
        expected, variance = self._moments()
        inflation = np.maximum(self.dispersion.scale / self.weight, 1)
        bound = expected + outlier_bound(variance, inflation)
        return replace(self, winsorised=np.minimum(self.series.count, bound))

    def _measured(self) -> CellDispersion:
        """By moments. The scale is from successive differences, which drift hardly enters."""
        expected, variance = self._moments()
        residual = self.winsorised - expected
        excess = np.sum((residual**2 - variance) / (1 + variance) ** 2)
        quadratic = excess / (np.sum((variance / (1 + variance)) ** 2) + TINY)
        follows = np.diff(self.series.number) == 0
        squares = np.diff(self.weight * residual)[follows] ** 2
        weighted = self.weight * variance
        scale = (squares.sum() + 1) / (np.sum((weighted[1:] + weighted[:-1])[follows]) + 1)
        # The cells' effects have taken some of the scatter.
        freedom = max(int(follows.sum()), 1)
        scale /= max(1 - np.count_nonzero(np.bincount(self.cell)) / freedom, _LEAST_FREEDOM)
        return CellDispersion(
            float(np.clip(quadratic, _LEAST_QUADRATIC, _MOST_QUADRATIC)),
            max(float(scale), _LEAST_SCALE),
        )

    def counts_and_sizes(self) -> tuple[Floats, Floats]:
        events, information = self._step(self.cell, len(self.effect), self.weight)
        # A binomial cell without a success leaves a trace, since its effect is kept finite.
        events *= sums_by(self.cell, self.winsorised, len(self.effect)) > 0
        at_zero = information * np.exp(-self.effect)
        return events / self.dispersion.scale, at_zero / self.dispersion.scale

    def z_score(self) -> float:
        """Of the covariance between units' residuals in one cell, about their own levels."""
        n_cells = len(self.effect)
        n_series = self.series.n_series
        steady = replace(self, effect=np.zeros(n_cells))._with_levels()
        expected, variance = steady._moments()
        # A unit's observations in one cell count as one.
        pair = self.series.number * n_cells + self.cell
        is_new = np.diff(pair, prepend=-1) != 0
        residual = self.winsorised - expected
        own_level = self.series.sum(residual) / (self.series.sum(variance) + TINY)
        residual -= variance * own_level[self.series.number]
        residual = sums_by(np.cumsum(is_new) - 1, self.weight * residual)
        total, squares, fourths = (
            sums_by(self.cell[is_new], residual**power, n_cells) for power in (1, 2, 4)
        )
        weight = 1 / (1 + sums_by(self.cell, self.weight * variance, n_cells) / _MOST_TESTED) ** 2
        null_variance = 2 * np.sum(weight**2 * (squares**2 - fourths))
        products = np.sum(weight * (total**2 - squares))
        return float(products / np.sqrt(null_variance + 1 / n_series**2))
