"""The linear predictors that regressions give rows, for several regressions at once."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from polars_neb._core.arrays import Floats, Ints, offsets_of, spans
from polars_neb._core.threads import in_parallel
from polars_neb._stages.effects.placement import Placement
from polars_neb._stages.effects.regression import (
    MOST_LOG_SPREAD,
    MOST_UNKNOWN,
    WIDEST_SHIFT,
    Regression,
    products,
)
from polars_neb._stages.rows import Covariate, Predictor, Rows, runs

# A rate that either family allows, for a group with no regression.
_NEUTRAL_BASE = 0.5
_ROWS_AT_A_TIME = 65_536


class PlacedRows:
    """Regression i has rows `starts[i]` up to `starts[i + 1]`. All have axes of the same kinds."""

    def __init__(
        self, regressions: Sequence[Regression], covariates: tuple[Covariate, ...], starts: Ints
    ) -> None:
        self.regressions = regressions
        self._starts = starts
        by_axis = zip(*(each.axes for each in regressions), strict=True)
        self.axes = [Placement(axes, covariates, starts) for axes in by_axis]

    def _by_row(self, figure: str) -> Floats:
        figures = [getattr(each, figure) for each in self.regressions]
        return np.repeat(np.array(figures, np.float64), np.diff(self._starts), axis=0)

    def _total(self, tables: Sequence[list[Floats]]) -> Floats:
        """By row: the sum over axes, of tables that are by regression and then by axis."""
        total = np.zeros(self._starts[-1])
        for index, axis in enumerate(self.axes):
            total += axis.read(axis.stacked([each[index] for each in tables]))
        return total

    @cached_property
    def offset(self) -> Floats:
        """The sum of each row's effects, from the baseline."""
        offset = self._total([each.effects for each in self.regressions])
        for fit, regression in enumerate(self.regressions):
            for first, second, weights in regression.pairs:
                pair = (first, second)
                shapes = (regression.axes[i].shapes(self.axes[i].values[fit]) for i in pair)
                offset[self._starts[fit] : self._starts[fit + 1]] += products(*shapes) @ weights
        return np.clip(offset - self._by_row("baseline"), -WIDEST_SHIFT, WIDEST_SHIFT)

    def learned_spread(self, regressions: Sequence[Regression]) -> Floats:
        """Each row's variance beyond the prior's own, under regressions on the same axes."""
        has_spreads = np.array([bool(each.spreads) for each in regressions])
        if not has_spreads.any():
            return np.zeros(self._starts[-1])
        lengths = np.diff(self._starts)
        logs = self._total([each.spreads or each.effects for each in regressions])
        least = np.repeat([each.least_spread for each in regressions], lengths)
        variance = np.repeat(has_spreads * [each.variance for each in regressions], lengths)
        factor = np.exp(np.clip(logs, -MOST_LOG_SPREAD, MOST_LOG_SPREAD))
        return np.asarray(variance * np.maximum(factor - np.exp(least), 0))

    def unknown_spread(self) -> Floats:
        """The variance that each row's missing values add."""
        unknown = np.zeros(self._starts[-1])
        for index, axis in enumerate(self.axes):
            if axis.is_unknown.any():
                variances = [each.unknown[index] for each in self.regressions]
                unknown += np.repeat(variances, np.diff(self._starts)) * axis.is_unknown
        return np.expm1(np.minimum(unknown, MOST_UNKNOWN))

    def predictor(self) -> Predictor:
        shift = self._by_row("shift")
        # A spread that was learned for rows without a value already holds what they do not know.
        spread = np.maximum(self.learned_spread(self.regressions), shift * self.unknown_spread())
        contrast_variance = self._total([each.contrast_variances for each in self.regressions])
        return Predictor(
            base=self._by_row("base"),
            shift=shift * self.offset,
            tilt=self._by_row("tilt") * (self.offset - self._by_row("tilt_origin")),
            spread=spread,
            fit_variance=shift * self._by_row("overlap") * contrast_variance,
        )


def with_predictors(rows: Rows, scope: Ints, regressions: Mapping[int, Regression]) -> Rows:
    """Each row gets the predictor of its scope's regression, or a neutral one if that has none."""
    kinds: dict[Hashable, list[tuple[Regression, Ints]]] = defaultdict(list)
    for at in runs(scope):
        if regression := regressions.get(int(scope[at[0]])):
            pieces = kinds[tuple(axis.kind for axis in regression.axes)]
            pieces += [(regression, at[span]) for span in spans(len(at), _ROWS_AT_A_TIME)]
    if not kinds:
        return rows
    predictor = np.zeros((len(Predictor._fields), len(rows)))
    predictor[0] = _NEUTRAL_BASE

    def fill(pieces: list[tuple[Regression, Ints]]) -> None:
        at = np.concatenate([at for _, at in pieces])
        starts = offsets_of(np.array([len(at) for _, at in pieces]))
        placed = PlacedRows([each for each, _ in pieces], rows.at(at).covariates, starts)
        for figures, found in zip(predictor, placed.predictor(), strict=True):
            figures[at] = found

    batches = []
    for pieces in kinds.values():
        batch = offsets_of(np.array([len(at) for _, at in pieces]))[:-1] // _ROWS_AT_A_TIME
        batches += [[pieces[index] for index in own] for own in runs(batch)]
    in_parallel(fill, batches)
    return replace(rows, predictor=Predictor(*predictor))
