"""Axes as the columns of ridge regressions, and their weights as tables on the axes again.

Shapes: a table is fits by slots, as in `Placement`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot, offsets_of
from polars_neb._stages.effects.bases import HYPERPRIOR, terms_of
from polars_neb._stages.effects.factors import Factor, Factors
from polars_neb._stages.effects.formula import Formula
from polars_neb._stages.effects.information import gram
from polars_neb._stages.effects.placement import Placement
from polars_neb._stages.effects.regression import products
from polars_neb._stages.effects.ridge import Ridge
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.effects.unknown_penalty import added_covariance, squared_errors

# The most that a prediction's variance may exceed the sum of its effects', as a factor.
_MOST_OVERLAP = 2


class Design:
    """`nuisances` are factors that are fitted, and not kept."""

    def __init__(
        self, formulas: Sequence[Formula], stack: Stack, nuisances: Sequence[Ints] = ()
    ) -> None:
        self._stack = stack
        by_axis = zip(*(formula.axes for formula in formulas), strict=True)
        self.axes = [Placement(axes, stack.rows.covariates, stack.starts) for axes in by_axis]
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

    def of_pairs(self) -> Floats:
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
