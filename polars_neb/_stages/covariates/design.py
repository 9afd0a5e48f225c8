"""The rows that regressions are fitted to, and their design matrices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import log
from typing import TypeVar

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    as_floats,
    dot,
    normalise_logs,
    offsets_of,
    spans,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.threads import in_parallel
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Rows
from polars_neb._stages.covariates.pirls import Factor, Factors, Ridge, Stack, gram
from polars_neb._stages.covariates.regression import products
from polars_neb._stages.covariates.terms import HYPERPRIOR, BasisIndex, Formula, terms_of
from polars_neb._stages.sampling import choose_within
from polars_neb._stages.units import Units

# --------------------------------------------------------------------------------------------------
# The rows that regressions are fitted to, and how they are stacked to be fitted together.
#
# A scope is the rows of one regression: a group or, with `pool`, the whole table.

_Result = TypeVar("_Result")

# Rows times columns in a stack: enough to hide NumPy's overhead per call.
_STACK_ENTRIES = 600_000
# Scopes are stacked if their lengths are within about this factor, which bounds the padding.
_LIKE_LENGTHS = 1.4


@dataclass(frozen=True)
class Sample:
    """Informative rows, discounted for overdispersion. A unit with steady covariates is one row."""

    family: BorrowingFamily
    rows: Rows
    pool: bool
    #: By scope: whether its rows are single trials, which cannot show how units differ.
    single_trials: np.typing.NDArray[np.bool_]

    @staticmethod
    def of(family: BorrowingFamily, rows: Rows, pool: bool) -> "Sample":
        """Overdispersion is measured about the rows' linear predictors.

        Until rows have those, a large effect within units would be taken for overdispersion, and
        then discounted as such. So none is assumed.
        """
        single_trials = np.zeros(1 if pool else rows.n_groups, dtype=bool)
        if family.sizing.caps_count:
            trials = rows.size
            if rows.membership is not None:
                trials = sums_by(rows.units.number, rows.size * rows.weight)[rows.units.number]
            single_trials = sums_by(rows.group * (not pool), trials > 1, len(single_trials)) == 0
        return Sample(family, _discounted(family, rows, pool), pool, single_trials)

    @cached_property
    def scope(self) -> Ints:
        """By row."""
        return self.rows.group * (not self.pool)

    @cached_property
    def weight(self) -> Floats:
        return self.rows.full_weight

    @cached_property
    def _starts(self) -> Ints:
        return offsets_of(np.bincount(self.scope, minlength=len(self.single_trials)))

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.scope, kind="stable")

    @cached_property
    def lengths(self) -> list[int]:
        """By scope."""
        return list(np.diff(self._starts).tolist())

    def rows_of(self, scope: int) -> Ints:
        return self._order[self._starts[scope] : self._starts[scope + 1]]

    def total(self, values: Floats | float = 1.0) -> Floats:
        """By scope."""
        return sums_by(self.scope, self.weight * values, len(self.single_trials))

    def at_most(self, limits: Mapping[int, int]) -> tuple["Sample", Ints | slice]:
        """With about so many rows of each scope, weighted to stand for all; and which are kept."""
        rows = self.rows
        large = [scope for scope, most in limits.items() if self.lengths[scope] > most]
        if not large:
            return self, slice(None)
        scopes = ((self.rows_of(scope), limits[scope]) for scope in large)
        is_kept, weight = choose_within(self.family, rows, scopes)
        kept = np.flatnonzero(is_kept)
        if rows.membership is None:
            return replace(self, rows=replace(rows.at(kept), weight=weight[kept])), kept
        return replace(self, rows=rows.with_units(weight=weight).take_units(kept)), kept

    def stack(self, scopes: list[int]) -> Stack:
        first = self._starts[scopes][:, None]
        lengths = self._starts[1:][scopes][:, None] - first
        within = np.arange(lengths.max())
        index = self._order[first + np.minimum(within, lengths - 1)]
        is_real = within < lengths
        if self.rows.membership is not None:
            by_unit = np.argsort(self.rows.units.number[index], axis=1, kind="stable")
            index = np.take_along_axis(index, by_unit, axis=1)
            is_real = np.take_along_axis(is_real, by_unit, axis=1)
        rows = self.rows.take_units(index.ravel())
        rows = replace(rows, weight=rows.weight * is_real.ravel())
        return Stack(self.family, rows, self.single_trials[scopes], index)

    def in_stacks(
        self, formulas: Mapping[int, Formula], work: Callable[[list[int], Stack], list[_Result]]
    ) -> dict[int, _Result]:
        """Each scope's result. One whose linear algebra fails has none, and harms no other."""

        def safely(scopes: list[int]) -> dict[int, _Result]:
            try:
                return dict(zip(scopes, work(scopes, self.stack(scopes)), strict=True))
            except np.linalg.LinAlgError:
                half = len(scopes) // 2
                return safely(scopes[:half]) | safely(scopes[half:]) if half else {}

        parts = in_parallel(safely, list(self._stackable(formulas)))
        return {scope: result for part in parts for scope, result in part.items()}

    def _stackable(self, formulas: Mapping[int, Formula]) -> Iterator[list[int]]:
        # Where units have several rows and times, the periods are a factor too.
        has_periods = self.rows.membership is not None and self.rows.when is not None
        kinds: dict[Hashable, list[int]] = defaultdict(list)
        for scope, formula in formulas.items():
            has_factors = has_periods or not all(formula.dense)
            length = int(log(self.lengths[scope], _LIKE_LENGTHS))
            kinds[scope if has_factors else (length, formula.layout)].append(scope)
        for scopes in kinds.values():
            entries = self.lengths[scopes[0]] * formulas[scopes[0]].width
            yield from (scopes[at] for at in spans(len(scopes), _STACK_ENTRIES // entries + 1))


def _discounted(family: BorrowingFamily, rows: Rows, pool: bool) -> Rows:
    rows = replace(rows, count=as_floats(rows.count))
    is_steady = rows.steady_covariates.all()
    if rows.membership is None or not (is_steady or rows.predictor):
        return replace(rows, predictor=None)
    if is_steady:
        rows = replace(rows, predictor=None)
    units = Units.from_rows(family, rows, pool)
    whole = units.apply(family, rows).units.whole
    assert whole
    if is_steady:
        return replace(rows.pick_unit_rows(), count=whole.count, size=whole.size, membership=None)
    dispersion = units.of(rows.group)
    level = dispersion.level(family, *(each[rows.units.number] for each in whole))[0]
    kept = 1 / dispersion.inflation(family, rows.size, rows.at_baseline(family).size * level)
    return replace(rows, count=rows.count * kept, size=rows.size * kept, predictor=None)


# --------------------------------------------------------------------------------------------------
# The error of a term's weights, when their prior variance v is not taken as known.
#
# The most likely v of a weak effect is often 0, which would leave no error at all. So the squared
# error is averaged over v's posterior, under a half-Cauchy prior on its root (Gelman, 2006). Where
# weights are independent given v, each with an information I and a score u,
#
#     log likelihood(v) = Σ (u² v / (1 + v I) - log(1 + v I)) / 2
#     weight | v ~ Normal(u v / (1 + v I), v / (1 + v I))

# The prior sds that are tried, and the scale of their own prior, on the link scale.
_SDS = np.geomspace(1e-5, 10, 48)
_SCALE = 0.5
_VARIANCES = _SDS**2
_LOG_PRIOR = np.log(_SDS / (1 + (_SDS / _SCALE) ** 2))
# A less likely variance is left out of an average over many weights.
_NEGLIGIBLE = 1e-6


def _posterior(information: Floats, score: Floats) -> Floats:
    """Of the variances that are tried, along a last axis in place of the weights'."""
    logs = [
        np.sum(score**2 * v / (1 + v * information) - np.log1p(v * information), axis=-1) / 2
        for v in _VARIANCES
    ]
    return normalise_logs(np.stack(logs, axis=-1) + _LOG_PRIOR, axis=score.ndim - 1)[0]


def squared_errors(weights: Floats, variance: Floats, penalty: float) -> Floats:
    """Of independent weights, which have these posterior variances under this penalty."""
    information = np.maximum(1 / variance - penalty, 0)
    score = weights / variance * (information > 0)
    total = np.zeros(len(weights))
    for v, chance in zip(_VARIANCES, _posterior(information, score), strict=True):
        if chance > _NEGLIGIBLE:
            left = v / (1 + v * information)
            total += chance * (left + (score * left - weights) ** 2)
    return total


def added_covariance(weights: Floats, covariance: Floats, penalty: Floats, own: slice) -> Floats:
    """What one term's unknown penalty adds to the covariance of all weights, by fits.

    The term has the columns `own`. The other weights follow its own by their regression on them.
    """
    variance, vectors = np.linalg.eigh(covariance[:, own, own])
    variance = np.maximum(variance, np.finfo(float).eps * variance[:, -1:])
    rotated = dot(vectors.swapaxes(1, 2), weights[:, None, own])
    information = np.maximum(1 / variance - penalty[:, None], 0)
    score = rotated / variance * (information > 0)
    chance = _posterior(information, score)[:, :, None]

    # Fits by variances by weights.
    left = _VARIANCES[:, None] / (1 + _VARIANCES[:, None] * information[:, None])
    distance = score[:, None] * left - rotated[:, None]
    added = (chance * distance).swapaxes(1, 2) @ distance
    np.einsum("fii->fi", added)[:] += (chance * left).sum(axis=1) - variance
    slopes = covariance[:, :, own] @ vectors / variance[:, None]
    return np.asarray(slopes @ added @ slopes.swapaxes(1, 2))


# --------------------------------------------------------------------------------------------------
# Axes as the columns of ridge regressions, and their weights as tables on the axes again.
#
# Shapes: a table is fits by slots, as in `BasisIndex`.

# The most that a prediction's variance may exceed the sum of its effects', as a factor.
_MOST_OVERLAP = 2


class Design:
    """`nuisances` are factors that are fitted, and not kept."""

    def __init__(
        self, formulas: Sequence[Formula], stack: Stack, nuisances: Sequence[Ints] = ()
    ) -> None:
        self._stack = stack
        by_axis = zip(*(formula.axes for formula in formulas), strict=True)
        self.axes = [BasisIndex(axes, stack.rows.covariates, stack.starts) for axes in by_axis]
        self.mass = [axis.totals(stack.weight) for axis in self.axes]
        hyperpriors = [0.0]
        widths = [1]
        #: By axis: its basis and terms if it is dense, or else its place among the factors.
        self._bases: dict[int, Floats] = {}
        self.terms: dict[int, range] = {}
        self._wide: dict[int, int] = {}
        for index, dense in enumerate(formulas[0].dense):
            if not dense:
                self._wide[index] = len(self._wide)
                continue
            terms = terms_of(self.axes[index], self.mass[index])
            self._bases[index] = np.dstack([term.basis for term in terms])
            self.terms[index] = range(len(widths), len(widths) + len(terms))
            hyperpriors += [term.hyperprior for term in terms]
            widths += [term.basis.shape[2] for term in terms]
        pairs = [self._products(*pair) for pair in formulas[0].pairs]
        self._pair_terms = range(len(widths), len(widths) + len(pairs))
        hyperpriors += [HYPERPRIOR] * len(pairs)
        widths += [each.shape[1] for each in pairs]
        self._edges = offsets_of(np.array(widths))

        columns = np.empty((len(stack.rows), self._edges[-1]))
        columns[:, 0] = 1
        for index, basis in self._bases.items():
            self.axes[index].fill(basis, columns[:, self._columns(self.terms[index])])
        for term, each in zip(self._pair_terms, pairs, strict=True):
            columns[:, self._columns(range(term, term + 1))] = each
        term_of_column = np.repeat(np.arange(len(widths)), widths)
        self.ridge = Ridge(
            stack.by_fit(columns), term_of_column, np.array(hyperpriors), self._factors(nuisances)
        )

    def _products(self, first: int, second: int) -> Floats:
        one = self.axes[first]
        other = self.axes[second]
        fits = zip(one.axes, one.values, other.axes, other.values, strict=True)
        return np.vstack([products(a.shapes(x), b.shapes(y)) for a, x, b, y in fits])

    def _factors(self, nuisances: Sequence[Ints]) -> Factors | None:
        slots = [(self.axes[i].nearest, self.axes[i].is_value.size) for i in self._wide]
        slots += [(each, int(each.max()) + 1) for each in nuisances]
        is_steady = self._stack.rows.is_steady
        factors = [Factor(slot, n, bool(is_steady(slot).all())) for slot, n in slots]
        return Factors(factors) if factors else None

    def _columns(self, terms: range) -> slice:
        return slice(self._edges[terms.start], self._edges[terms.stop])

    def effect(self, index: int) -> Floats:
        """An axis's table."""
        if index in self._wide:
            assert self.ridge.factors
            return self.ridge.factors.tables[self._wide[index]] * self.axes[index].is_value
        weights = self.ridge.weights[:, self._columns(self.terms[index])]
        return dot(self._bases[index], weights[:, None])

    def reported_variance(self, index: int, knows_penalty: bool) -> Floats:
        """Of each slot's effect. A level's is measured from the average level."""
        axis = self.axes[index]
        # A curve's basis averages zero already.
        share = (not axis.is_curve) * axis.is_value / axis.lengths[:, None]
        return self._variance(index, share, knows_penalty)

    def contrast_variance(self, index: int, information: Floats, knows_penalty: bool) -> Floats:
        """The same, measured from where rows say most.

        A level without events is next to unknown, and so is any average that counts it in full.
        """
        known = self.axes[index].totals(information)
        share = known / (known.sum(axis=1, keepdims=True) + TINY)
        return self._variance(index, share, knows_penalty)

    def _variance(self, index: int, share: Floats, knows_penalty: bool) -> Floats:
        errors = self._covariance(index) if knows_penalty else self._squared_errors[index]
        if index in self._wide:
            return errors * self.axes[index].is_value
        basis = self._bases[index]
        basis = basis - share[:, None] @ basis * basis.any(axis=2, keepdims=True)
        return np.maximum(dot(basis @ errors, basis), 0)

    def _covariance(self, index: int) -> Floats:
        """Of an axis's weights, by fit. A factor has only the diagonal."""
        if index in self._wide:
            assert self.ridge.factors
            return self.ridge.factors.variances[self._wide[index]]
        own = self._columns(self.terms[index])
        return self.ridge.covariance[:, own, own]

    @cached_property
    def _squared_errors(self) -> dict[int, Floats]:
        """By axis: the same if its penalties are not known. The fit must have ended."""
        ridge = self.ridge
        found = {index: self._covariance(index) for index in self.terms}
        for index, terms in self.terms.items():
            own = self._columns(terms)
            # A curve's plain lines add nothing here, since the curve has a slope of its own.
            for term in (each for each in terms if ridge.hyperpriors[each] == HYPERPRIOR):
                within = self._columns(range(term, term + 1))
                found[index] = found[index] + added_covariance(
                    ridge.weights[:, own],
                    ridge.covariance[:, own, own],
                    ridge.used_penalty[:, term],
                    slice(within.start - own.start, within.stop - own.start),
                )
        for index, place in self._wide.items():
            factors = ridge.factors
            assert factors
            found[index] = squared_errors(
                factors.tables[place], factors.variances[place], factors.used_penalty[place]
            )
        return found

    def pair_weights(self) -> list[Floats]:
        """For each pair: fits by columns."""
        each = (range(term, term + 1) for term in self._pair_terms)
        return [self.ridge.weights[:, self._columns(terms)] for terms in each]

    def sum_interactions(self) -> Floats:
        """What the pairs add to the linear predictor, as fits by rows."""
        own = self._columns(self._pair_terms)
        return dot(self.ridge.columns[:, :, own], self.ridge.weights[:, None, own])

    def overlap(self, information: Floats, contrast_variances: list[Floats]) -> Floats:
        """By fit: a usual prediction's variance over the sum of its effects', which may cancel."""
        products = gram(self.ridge.columns, self._stack.by_fit(information))
        totals = products[:, 0]  # against the intercept
        centred = products - totals[:, :, None] * (totals / (totals[:, :1] + TINY))[:, None]
        joint = np.einsum("fij,fij->f", centred, self.ridge.covariance)
        tables = zip(self.axes, contrast_variances, strict=True)
        apart = [dot(axis.totals(information), variance) for axis, variance in tables]
        wide = sum(apart[index] for index in self._wide)
        return np.asarray(np.clip((joint + wide) / (sum(apart) + TINY), 0, _MOST_OVERLAP))
