"""The estimates that a method tabled by count, in groups whose units share one size.

They may differ from the prior's rule, by the Stein correction or because the method has no prior.
The prior's rule extends a table to the counts that it lacks.
"""

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._core.threads import arithmetic
from polars_neb._methods import require_unequal_sizes
from polars_neb._mixtures.histograms import rescaled
from polars_neb._posterior.bayes import bayes_estimates
from polars_neb._stages.prior.learned import LearnedPrior
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows

_LOOKUP_ENTRIES = 4_000_000
# A computed exposure may differ in its last bits from one reading to the next.
_SIZE_ROUNDING = 1e-12
# A rule that rises by less than this share between two counts is flat there.
_FLAT = 1e-9


class Table:
    def __init__(self, priors: Priors) -> None:
        self.priors = priors
        self.spec = priors.spec
        self.cells = cells = priors.cells
        # The fitted cells' estimates, as groups by small counts. The last column stays empty.
        widest = max(_LOOKUP_ENTRIES // max(cells.n_groups, 1), 1)
        width = int(min(cells.count.max(initial=0) + 2, widest))
        self._lookup = np.full((cells.n_groups, width), np.nan)
        small = np.flatnonzero((cells.count < width - 1) & ~cells.has_unequal_sizes[cells.group])
        group = cells.group[small]
        count = cells.count[small]
        known = priors.estimate[small]
        # A pooled group has no table of its own, but many of its rows are alike.
        pooled = np.isnan(priors.table_size[group])
        if pooled.any():
            with arithmetic():
                known[pooled] = self._rule(group[pooled], count[pooled], cells.size[small[pooled]])
        self._lookup[group, count.astype(np.intp)] = known

    def read(self, group: Ints, count: Floats | Ints, size: Floats) -> Floats:
        """NaN for a row that its group's table does not serve."""
        width = self._lookup.shape[1]
        place = np.minimum(count, width - 1).astype(np.intp, copy=False)
        missed = size != self.cells.common_size.take(group)
        if count.dtype.kind == "f":
            missed |= place != count
        place += np.multiply(group, width, dtype=np.intp)
        found = self._lookup.ravel().take(place)
        missed |= np.isnan(found)
        if len(rest := np.flatnonzero(missed)):
            found[rest] = self._search(group[rest], as_floats(count[rest]), size[rest])
        return found

    def _search(self, group: Ints, count: Floats, size: Floats) -> Floats:
        estimate = np.where(size > 0, np.nan, self.priors.prior_mean[group])
        table_size = self.priors.table_size[group]
        tolerance = _SIZE_ROUNDING * size * self.spec.family.sizing.rescales
        difference = np.abs(size - table_size)
        if ((difference > tolerance) & (size > 0)).any():
            require_unequal_sizes(self.spec)
        if (tabled := difference <= tolerance).any():
            estimate[tabled] = self._from_table(group[tabled], count[tabled], size[tabled])
        return estimate

    def _rule(self, group: Ints, count: Floats, size: Floats) -> Floats:
        """The prior's rule, or the family's outline in a group that has no prior."""
        rows = Rows(self.priors.n_groups, group, count, size, np.ones(len(group)))
        rule = bayes_estimates(LearnedPrior(self.priors), rows)[0]
        scale = self.priors.scale[group]
        outline = self.spec.family.outline(count, rescaled(size, scale)) / scale
        return np.where(np.isnan(rule), outline, rule)

    def _from_table(self, group: Ints, count: Floats, size: Floats) -> Floats:
        cells = self.cells
        above = cells.first_above(group, count)
        below = np.maximum(above - 1, cells.offsets[group])
        above = np.minimum(above, cells.offsets[group + 1] - 1)
        estimate = self.priors.estimate[below]
        new = np.flatnonzero(cells.count[below] != count)
        if len(new):
            estimate[new] = self._extend(group[new], count[new], size[new], below[new], above[new])
        return estimate

    def _extend(self, group: Ints, count: Floats, size: Floats, below: Ints, above: Ints) -> Floats:
        """Estimates for unseen counts, bent to meet the table's so that they stay in order.

        `below` and `above` are the nearest cells, and are one cell past either end of a table.
        """
        family = self.spec.family
        left = self.cells.count[below]
        right = self.cells.count[above]
        low = self.priors.estimate[below]
        high = self.priors.estimate[above]
        at_left, here, at_right = (self._rule(group, y, size) for y in (left, count, right))

        rise = at_right - at_left
        by_rule = (here - at_left) / rise
        by_count = (count - left) / (right - left)
        along = np.clip(np.where(rise > _FLAT * at_right, by_rule, by_count), 0, 1)
        within = low + along * (high - low)
        before = low * np.where(here < at_left, here / at_left, 1)
        beyond = np.maximum(np.minimum(high + here - at_right, family.ceiling), high)
        is_zero = self.spec.scaled & (count <= family.scaled_zero)
        cases = [is_zero, count < left, count > right]
        return np.asarray(np.select(cases, [0.0, before, beyond], within))
