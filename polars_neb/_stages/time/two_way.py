"""What many units' counts say of a level that they share, as one quasi-Poisson count for each cell.

A cell is a stream of units in one period. With μ each count's expectation, and w a weight that
bounds a large unit's part:

    count = Σ w y / scale,  size = Σ w μ / scale,  w = 1 / (1 + quadratic × the unit's usual μ)

Counts far above the rest of their cell are winsorised first, so that no one unit moves it. So
are sizes that neither the unit's other sizes nor its count bear out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    joined,
    offsets_of,
    segment_sums,
    sums_by,
)
from polars_neb._core.constants import HALF_AN_EVENT, ROUNDING_OF_SUMS
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.overdispersion import outlier_bound
from polars_neb._stages.time.series import Series, SeriesBatch

_SWEEPS = 4
# Bounds on the quadratic term. Even among steady units, none outweighs a few hundred events.
_LEAST_QUADRATIC = 0.003
_MOST_QUADRATIC = 10.0
_LEAST_SCALE = 0.02
_LEAST_FREEDOM = 0.25
# No observation has more weight in its cell than this many times the next one's.
_MOST_DOMINANCE = 2
# A size is doubted from this many times what is borne out, and disbelieved from the square of it.
_DOUBTED_SIZE = 2
# In a test, a cell counts for at most about this much information.
_MOST_TESTED = 50.0


class CellDispersion(NamedTuple):
    quadratic: float = _LEAST_QUADRATIC
    #: The variance of a weighted count, over its weighted mean.
    scale: float = 1.0


class Cells(NamedTuple):
    """Of one scope. Arrays are by cell."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    #: On the link scale.
    effect: Floats
    dispersion: CellDispersion


class TwoWayTable(NamedTuple):
    """One scope's observations, and the cell of each."""

    series: Series
    cell: Ints
    n_cells: int


@dataclass(frozen=True)
class TwoWayFit:
    """Of each scope in a batch: link(rate) = an observation's `link` + its cell's `effect`."""

    family: BorrowingFamily
    batch: SeriesBatch
    #: By observation. Cells are numbered across the scopes.
    cell: Ints
    link: Floats
    winsorised: Floats
    size: Floats
    weight: Floats
    #: By cell.
    effect: Floats
    #: By scope. The last two are the fields of `CellDispersion`.
    n_cells: Ints
    quadratic: Floats
    scale: Floats

    @staticmethod
    def at_known_levels(
        family: BorrowingFamily, table: TwoWayTable, link: Floats, dispersion: CellDispersion
    ) -> "TwoWayFit":
        """For new periods, in which each unit's rate has been forecast."""
        information = table.series.size * family.variance_function(family.inverse_link(link))
        weight = 1 / (1 + dispersion.quadratic * information)
        fit = replace(TwoWayFit._started(family, [table], dispersion), link=link)
        fit = replace(fit, weight=fit._without_dominance(weight, information))
        for _ in range(_SWEEPS):
            fit = fit._with_effects()._winsorised()
        return fit._with_effects()

    @staticmethod
    def at_fitted_levels(
        family: BorrowingFamily,
        tables: Sequence[TwoWayTable],
        dispersion: CellDispersion | None = None,
    ) -> "TwoWayFit":
        """Each unit has one level throughout. The dispersion is measured, unless it is given."""
        fit = TwoWayFit._started(family, tables, dispersion or CellDispersion())
        for _ in range(_SWEEPS):
            fit = fit._with_levels()._weighted()._with_effects()._with_winsorised_sizes()
            fit = (fit if dispersion else fit._with_dispersion())._winsorised()
        return fit._with_levels()._weighted()._with_effects()

    @staticmethod
    def _started(
        family: BorrowingFamily, tables: Sequence[TwoWayTable], dispersion: CellDispersion
    ) -> "TwoWayFit":
        batch = SeriesBatch.of([each.series for each in tables])
        n_cells = np.array([each.n_cells for each in tables])
        first_cell = np.repeat(offsets_of(n_cells)[:-1], batch.n_observations)
        return TwoWayFit(
            family,
            batch,
            cell=first_cell + joined(each.cell for each in tables),
            link=batch.series.offset + batch.overall_link(family),
            winsorised=batch.series.count,
            size=batch.series.size,
            weight=np.ones(len(batch.series)),
            effect=np.zeros(n_cells.sum()),
            n_cells=n_cells,
            quadratic=np.full(len(batch), dispersion.quadratic),
            scale=np.full(len(batch), dispersion.scale),
        )

    @property
    def series(self) -> Series:
        return self.batch.series

    def _moments(self, with_effects: bool = True) -> tuple[Floats, Floats]:
        """Each observation's expected count, and its family's variance."""
        rate = self.family.inverse_link(
            self.link + self.effect[self.cell] if with_effects else self.link
        )
        return self.size * rate, self.size * self.family.variance_function(rate)

    def _step(self, index: Ints, length: int, weight: Floats | float) -> tuple[Floats, Floats]:
        """By unit or by cell: its events and its information, whose ratio is the step to take."""
        expected, variance = self._moments()
        information = sums_by(index, weight * variance, length)
        score = sums_by(index, weight * (self.winsorised - expected), length)
        return np.maximum(information + score, 0), information

    def _with_levels(self) -> "TwoWayFit":
        events, information = self._step(self.series.number, self.series.n_series, 1.0)
        move = np.log((events + HALF_AN_EVENT) / (information + HALF_AN_EVENT))
        return replace(self, link=self.link + move[self.series.number])

    def _with_effects(self) -> "TwoWayFit":
        events, information = self._step(self.cell, len(self.effect), self.weight)
        at_zero = information * np.exp(-self.effect)
        return replace(self, effect=np.log((events + HALF_AN_EVENT) / (at_zero + HALF_AN_EVENT)))

    def _weighted(self) -> "TwoWayFit":
        information = self._moments(with_effects=False)[1]
        usual = self.series.sum(information) / np.maximum(self.series.lengths, 1)
        weight = 1 / (1 + self.quadratic[self.batch.scope_of_series] * usual)
        return replace(
            self, weight=self._without_dominance(weight[self.series.number], information)
        )

    def _without_dominance(self, weight: Floats, information: Floats) -> Floats:
        """An observation with a mistyped size would outweigh its cell, and so hide in it."""
        part = weight * information
        largest, runner_up = np.zeros((2, len(self.effect)))
        np.maximum.at(largest, self.cell, part)
        is_largest = part >= largest[self.cell] * (1 - ROUNDING_OF_SUMS)
        is_alone = sums_by(self.cell, as_floats(is_largest), len(largest)) == 1
        np.maximum.at(runner_up, self.cell, part * ~is_largest)
        most = np.where(is_alone & (runner_up > 0), _MOST_DOMINANCE * runner_up, np.inf)
        return as_floats(weight * np.minimum(most[self.cell] / (part + TINY), 1))

    def _winsorised(self) -> "TwoWayFit":
        expected, variance = self._moments()
        inflation = np.maximum(self.batch.by_observation(self.scale) / self.weight, 1)
        bound = expected + outlier_bound(variance, inflation)
        return replace(self, winsorised=np.minimum(self.series.count, bound))

    def _with_winsorised_sizes(self) -> "TwoWayFit":
        """A size with a zero too many would lower its unit's level, so its other counts look high.

        borne out = max(the mean of the unit's other sizes, (count + 1) / its other rows' rate)
        r = size / borne out
        new size = borne out × min(r, max(_DOUBTED_SIZE² / r, 1))
        """
        series = self.series
        if series.size.max(initial=0) <= _DOUBTED_SIZE * series.size.min(initial=np.inf):
            return self

        def of_others(values: Floats) -> Floats:
            return np.maximum(series.sum(values)[series.number] - values, 0)

        rate = self.family.inverse_link(self.link + self.effect[self.cell])
        rate *= (of_others(self.winsorised) + TINY) / (of_others(self.size * rate) + TINY)
        implied = (series.count + 1) / np.minimum(rate, self.family.on_means.ceiling)
        n_others = series.lengths[series.number] - 1
        usual = np.where(n_others > 0, of_others(series.size) / np.maximum(n_others, 1), np.inf)
        borne_out = np.maximum(usual, implied)
        most = borne_out * np.maximum(_DOUBTED_SIZE**2 * borne_out / (series.size + TINY), 1)
        return replace(self, size=np.minimum(series.size, most))

    def _with_dispersion(self) -> "TwoWayFit":
        """By moments. The scale is from successive differences, which drift hardly enters."""
        total = self.batch.sum
        expected, variance = self._moments()
        residual = self.winsorised - expected
        excess = total((residual**2 - variance) / (1 + variance) ** 2)
        quadratic = excess / (total((variance / (1 + variance)) ** 2) + TINY)

        follows = np.diff(self.series.number, prepend=-1) == 0
        squares = np.diff(self.weight * residual, prepend=0) ** 2
        weighted = self.weight * variance
        of_differences = weighted + np.roll(weighted, 1)
        scale = total(np.where(follows, squares, 0)) + 1
        scale /= total(np.where(follows, of_differences, 0)) + 1
        # The cells' effects have taken some of the scatter.
        freedom = np.maximum(total(as_floats(follows)), 1)
        is_used = np.bincount(self.cell, minlength=len(self.effect)) > 0
        n_effects = segment_sums(as_floats(is_used), self.n_cells)
        scale /= np.maximum(1 - n_effects / freedom, _LEAST_FREEDOM)
        return replace(
            self,
            quadratic=np.clip(quadratic, _LEAST_QUADRATIC, _MOST_QUADRATIC),
            scale=np.maximum(scale, _LEAST_SCALE),
        )

    def cells(self) -> list[Cells]:
        """By scope."""
        events, information = self._step(self.cell, len(self.effect), self.weight)
        # A binomial cell without a success leaves a trace, since its effect is kept finite.
        events *= sums_by(self.cell, self.winsorised, len(self.effect)) > 0
        scale = np.repeat(self.scale, self.n_cells)
        count = events / scale
        size = information * np.exp(-self.effect) / scale
        owns = starmap(slice, pairwise(offsets_of(self.n_cells)))
        dispersions = map(CellDispersion, self.quadratic.tolist(), self.scale.tolist())
        return [
            Cells(count[own], size[own], self.effect[own], dispersion)
            for own, dispersion in zip(owns, dispersions, strict=True)
        ]

    def z_scores(self) -> Floats:
        """By scope: of the covariance between units' residuals in one cell, about their levels."""
        n_cells = len(self.effect)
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
        null_variance = 2 * segment_sums(weight**2 * (squares**2 - fourths), self.n_cells)
        products = segment_sums(weight * (total**2 - squares), self.n_cells)
        return as_floats(products / np.sqrt(null_variance + 1 / self.batch.n_series**2))
