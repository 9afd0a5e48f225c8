"""A fitted regression, and the linear predictors and errors that it gives rows."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot, offsets_of, runs, spans
from polars_neb._core.caching import cached_property
from polars_neb._core.codec import decode, encode
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._core.threads import in_parallel
from polars_neb._stages.base import Covariate, Levels, Predictor, Rows, SharedError
from polars_neb._stages.covariates.terms import BasisIndex, Term, Values

# --------------------------------------------------------------------------------------------------
# What one fit learned about its covariates.

#: Bounds on the sum of a row's effects: on the log of its variance, and on its link.
MOST_LOG_SPREAD = 5.0
WIDEST_SHIFT = 40
#: The most link variance that a row's unknown values add.
MOST_UNKNOWN = 3
# The fields that have an entry for each axis, and their saved names there.
_BY_AXIS = {
    "effects": "effect",
    "variances": "variance",
    "contrast_variances": "contrast_variance",
    "shared_variances": "shared_variance",
    "unknown": "unknown_variance",
}


class Interaction(NamedTuple):
    """An interaction: weights on the products of two axes' shapes."""

    first: int
    second: int
    weights: Floats


@dataclass(frozen=True)
class KeySlopes:
    """How the levels of one of `unit`'s keys depart from the effects that all share."""

    #: Its place among those keys.
    key: int
    levels: list[str | None]
    #: By axis.
    variances: Floats
    #: Levels and then an unseen one, by means and variances, by shapes.
    weights: Floats
    #: The shapes' means among the rows, where no level departs.
    origin: Floats

    @cached_property
    def place_of(self) -> dict[str | None, int]:
        return {name: place for place, name in enumerate(self.levels)}


@dataclass(frozen=True)
class Regression:
    """Effects and variances are on the link scale, as tables on the axes."""

    #: The usual rate at the baseline, and the variance of units' levels about it.
    base: float
    variance: float
    axes: list[Term]
    effects: list[Floats]
    #: Variances: of each effect as it is reported, and of its distance from the best known rows'.
    variances: list[Floats]
    contrast_variances: list[Floats]
    #: The last again, for totals. Like the first, it allows for not knowing the penalty.
    shared_variances: list[Floats]
    #: By axis: the variance of its effect among rows, which a row without a value adds.
    unknown: Floats
    #: The variance of a row's linear predictor, over the sum of its effects' variances.
    overlap: float
    #: By axis: whether the rows of a unit may differ on it.
    varies_within_units: list[bool]
    pairs: list[Interaction] = field(default_factory=list)
    #: Effects on the log of the variance, if it varies, and the sum that the prior itself holds.
    spreads: list[Floats] = field(default_factory=list)
    least_spread: float = 0.0
    #: The shares of the effects that shift and that tilt the prior, and where it does not tilt.
    shift: float = 1.0
    tilt: float = 0.0
    tilt_origin: float = 0.0
    #: With `pool`: the variance of groups' levels and, by block of shapes, of their slopes.
    group_variance: float = 0.0
    slope_variances: Floats = field(default_factory=lambda: np.empty(0))
    key_slopes: list[KeySlopes] = field(default_factory=list)
    #: The sum of effects where rows say most. The baseline is there, since a few trials say
    #: something else when they are moved far.
    baseline: float = 0.0
    #: Saved in the stage's status.
    converged: bool = True

    def write(self) -> dict[str, Any]:
        """Each axis is saved with its own tables."""
        saved = encode(self, "converged")
        for name, saved_name in _BY_AXIS.items():
            for axis, table in zip(saved["axes"], saved.pop(name), strict=True):
                axis[saved_name] = table
        return saved

    @staticmethod
    def read(saved: dict[str, Any]) -> "Regression":
        tables = {name: [axis[key] for axis in saved["axes"]] for name, key in _BY_AXIS.items()}
        return decode(Regression, saved | tables)


def products(left: Floats, right: Floats) -> Floats:
    """Rows by every product of a column of one with a column of the other."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])


# --------------------------------------------------------------------------------------------------
# The linear predictors that regressions give rows, for several regressions at once.

# A rate that either family allows, for a group with no regression.
_NEUTRAL_BASE = 0.5


class PlacedRows:
    """Regression i has rows `starts[i]` up to `starts[i + 1]`. All have axes of the same kinds."""

    def __init__(
        self, regressions: Sequence[Regression], covariates: tuple[Covariate, ...], starts: Ints
    ) -> None:
        self.regressions = regressions
        self._starts = starts
        by_axis = zip(*(each.axes for each in regressions), strict=True)
        self.axes = [BasisIndex(axes, covariates, starts) for axes in by_axis]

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
            pieces += [(regression, at[span]) for span in spans(len(at), ROWS_AT_A_TIME)]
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
        batch = offsets_of(np.array([len(at) for _, at in pieces]))[:-1] // ROWS_AT_A_TIME
        batches += [[pieces[index] for index in own] for own in runs(batch)]
    in_parallel(fill, batches)
    return replace(rows, predictor=Predictor(*predictor))


# --------------------------------------------------------------------------------------------------
# The errors of a regression's effects, which the rows of a level or of a part of a curve share.
#
# A unit's own counts make up for an error that all its rows have, so a row keeps only the share of
# it that rests on the prior, its `reliance`. They cannot make up for the error in the effect of a
# covariate that varies within the unit.

_NEWTON_STEPS = 30
# On the link scale: a level is known no better than this.
_LEAST_VARIANCE = 1e-18


def regression_errors(
    regression: Regression, at: Ints, covariates: tuple[Covariate, ...], reliance: Floats
) -> Iterator[tuple[SharedError, bool]]:
    """For rows `at`, which have these covariates. With each: whether it varies within units."""
    for index, axis in enumerate(regression.axes):
        varies = regression.varies_within_units[index]
        kept = np.ones(len(at)) if varies else reliance
        values = axis.values(covariates)
        variance = regression.overlap * regression.shared_variances[index]
        if axis.is_curve and axis.season != "week":
            yield from ((each, varies) for each in _curve_errors(axis, at, values, variance, kept))
            continue
        level = np.nan_to_num(values, nan=-1).astype(np.intp)
        is_known = level >= 0
        yield _level_errors(at[is_known], level[is_known], variance[:-1], kept[is_known]), varies

        # The rows of a level that the fit did not see share all of its effect.
        given = covariates[axis.covariate]
        if isinstance(given, Levels) and not is_known.all():
            is_new = ~is_known & (given.among({None: 0}) < 0)
            unknown = float(np.expm1(min(regression.unknown[index], MOST_UNKNOWN)))
            yield SharedError(at[is_new], given.code[is_new], kept[is_new], unknown), varies


def _level_errors(at: Ints, level: Ints, contrast_variance: Floats, kept: Floats) -> SharedError:
    """The variance c of each level's distance from the mean gives that of the mean itself, t:

    variance(level) = c + t,   Σ t / variance(level) = 1
    """
    contrast_variance = np.maximum(contrast_variance, _LEAST_VARIANCE)
    of_mean = 0.0
    for _ in range(_NEWTON_STEPS):
        variance = contrast_variance + of_mean
        of_mean += (1 - np.sum(of_mean / variance)) / np.sum(contrast_variance / variance**2)
    return SharedError(at, level, kept, contrast_variance[level] + of_mean, of_mean)


def _curve_errors(
    axis: Term, at: Ints, values: Values, variance: Floats, kept: Floats
) -> Iterator[SharedError]:
    """A curve errs in its plain shapes, by as much as each row's variance says."""
    is_null = np.isnan(values)
    sd = np.sqrt(np.where(is_null, variance[-1], np.interp(values, axis.knots, variance[:-1])))
    shapes = np.column_stack([axis.shapes(values), is_null])
    shapes *= (kept * sd / np.sqrt(dot(shapes, shapes) + TINY))[:, None]
    for loading in shapes.T:
        if loading.any():
            yield SharedError(at, np.zeros_like(at), loading)
