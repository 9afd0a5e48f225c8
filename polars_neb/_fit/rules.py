"""Fitted rules, and how they turn any row into an estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from polars_neb._arrays import Floats, Ints, spans
from polars_neb._fit.threads import run_all
from polars_neb._histograms import Histograms, in_units
from polars_neb._methods import require_unequal_sizes
from polars_neb._methods.interface import RuleSpec
from polars_neb._priors.prior import bayes_rule
from polars_neb._priors.store import PriorStore
from polars_neb._shared.group_types import Pooling

_ROWS_AT_A_TIME = 131_072
_LOOKUP_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Diagnostics:
    """How each group's fit went. Risks are NaN unless they were asked for."""

    method: NDArray[np.object_]
    bandwidth: Floats
    risk: Floats
    raw_risk: Floats
    status: NDArray[np.object_]


@dataclass(frozen=True)
class Rules:
    """A rule per group.

    A group whose units share a size is served by its table of estimates, and any other size by
    its prior. Priors measure exposure in units of the group's largest.
    """

    spec: RuleSpec
    histograms: Histograms
    #: One for each cell.
    estimate: Floats
    priors: PriorStore
    #: What a row of size zero gets; NaN for a group with no information.
    prior_mean: Floats
    diagnostics: Diagnostics
    #: The priors that intervals use, if they were asked for.
    cautious: PriorStore | None = None
    #: Takes the place of the prior in the groups that it holds, which share its unit.
    pooling: Pooling | None = None

    @cached_property
    def unit(self) -> Floats:
        own = self.histograms.unit(self.spec.family)
        if self.pooling is None:
            return own
        return np.where(self.pooling.holds(np.arange(len(own))), self.pooling.types.unit, own)

    def apply(self, group: Ints, count: Floats | Ints, size: Floats | float) -> Floats:
        """Each row's estimate. A negative count marks a row to skip, which gets NaN."""
        if not self.histograms.n_groups:
            return np.full(len(group), np.nan)
        estimate, lookup = np.empty(len(group)), self._lookup

        def fill(rows: slice) -> None:
            owner, seen = group[rows], count[rows]
            sizes = np.broadcast_to(size, len(group))[rows]
            # The last column is NaN, and a count of -1 lands in that of the group before.
            place = np.minimum(seen, lookup.shape[1] - 1).astype(np.intp, copy=False)
            place += np.multiply(owner, lookup.shape[1], dtype=np.intp)
            found = lookup.ravel().take(place)
            missed = np.isnan(found)
            missed |= sizes != self.histograms.common_size.take(owner)
            rest = np.flatnonzero(missed & (seen >= 0))
            if len(rest):
                found[rest] = self._compute(owner[rest], seen[rest].astype(float), sizes[rest])
            estimate[rows] = found

        run_all(fill, list(spans(len(group), _ROWS_AT_A_TIME)))
        return estimate

    @cached_property
    def _lookup(self) -> Floats:
        """Estimates as groups by small counts, NaN where a table has none."""
        cells = self.histograms
        width = int(min(cells.count.max(initial=0) + 2, max(_LOOKUP_ENTRIES // cells.n_groups, 1)))
        lookup = np.full((cells.n_groups, width), np.nan)
        small = (cells.count < width - 1) & ~np.isnan(cells.common_size)[cells.group]
        lookup[cells.group[small], cells.count[small].astype(np.intp)] = self.estimate[small]
        return lookup

    def _compute(self, group: Ints, count: Floats, size: Floats) -> Floats:
        estimate = self.prior_mean[group]
        # A computed exposure may differ in its last bits from one reading to the next.
        slack = 1e-12 * size * self.spec.family.sizing.rescales
        tabled = np.abs(size - self.histograms.common_size[group]) <= slack
        other = ~tabled & (size > 0) & ~np.isnan(estimate)
        if other.any():
            if not np.isnan(self.histograms.common_size[group[other]]).all():
                require_unequal_sizes(self.spec)
            estimate[other] = self._follow(group[other], count[other], size[other])
        if tabled.any():
            estimate[tabled] = self._from_table(group[tabled], count[tabled], size[tabled])
        return np.clip(estimate, *self.spec.bounds)

    def _follow(self, group: Ints, count: Floats, size: Floats) -> Floats:
        """The prior's rule, or the family's outline in a group that has no prior."""
        family, scaled = self.spec.family, self.spec.scaled
        unit = self.unit[group]
        size = in_units(size, unit)
        curve = np.array(family.outline(count, size))
        for rows, prior in self.priors.per_row(group):
            curve[rows] = bayes_rule(family, prior, count[None, rows], size[None, rows], scaled)[0]
        if self.pooling:
            held = self.pooling.holds(group)
            curve[held] = self.pooling.rule(family, group[held], count[held], size[held], scaled)
        return curve / unit

    def _from_table(self, group: Ints, count: Floats, size: Floats) -> Floats:
        cells = self.histograms
        above = cells.first_above(group, count)
        below = np.maximum(above - 1, cells.offsets[group])
        above = np.minimum(above, cells.offsets[group + 1] - 1)
        estimate = self.estimate[below]
        new = np.flatnonzero(cells.count[below] != count)
        if len(new):
            estimate[new] = self._extend(group[new], count[new], size[new], below[new], above[new])
        return estimate

    def _extend(self, group: Ints, count: Floats, size: Floats, below: Ints, above: Ints) -> Floats:
        """Estimates for unseen counts, bent to meet the table's so that they stay in order.

        `below` and `above` are the nearest cells, and are one cell past either end of a table.
        """
        family = self.spec.family
        left, right = self.histograms.count[below], self.histograms.count[above]
        low, high = self.estimate[below], self.estimate[above]
        at_left, here, at_right = (self._follow(group, y, size) for y in (left, count, right))
        rise = at_right - at_left
        along = np.where(
            rise > 1e-9 * at_right, (here - at_left) / rise, (count - left) / (right - left)
        )
        estimate = np.select(
            [self.spec.scaled & (count <= family.scaled_zero), count < left, count > right],
            [
                0.0,
                low * np.where(here < at_left, here / at_left, 1),
                np.maximum(np.minimum(high + here - at_right, family.ceiling), high),
            ],
            low + np.clip(along, 0, 1) * (high - low),
        )
        return np.asarray(estimate)
