"""Each row's estimate: its prior's Bayes rule, or what its method tabled; then any correction."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, spans
from polars_neb._core.threads import in_parallel
from polars_neb._posterior.bayes import bayes_estimates
from polars_neb._posterior.table import Table
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.evidence import seen_at_baseline
from polars_neb._stages.rows import Rows

_ROWS_AT_A_TIME = 131_072


class Corrected(NamedTuple):
    estimate: Floats
    #: The prior's own rule, and the step from it to the estimate on the link scale.
    start: Floats
    correction: Floats


@dataclass(frozen=True)
class Estimator:
    """Takes rows that have been through `Fitted.apply`."""

    fitted: Fitted

    @cached_property
    def _table(self) -> Table:
        return Table(self.fitted.priors)

    def estimates(self, rows: Rows) -> Floats:
        return self.corrected(rows, self.uncorrected(rows))

    def with_corrections(self, rows: Rows) -> Corrected:
        priors = self.fitted.priors
        uncorrected = self.uncorrected(rows)
        estimate = self.corrected(rows, uncorrected)
        start = uncorrected[0].copy()
        corrected_in_table = (self._tabled_groups(rows) & ~np.isnan(priors.bandwidth))[rows.group]
        rule = bayes_estimates(self.fitted.prior, rows.at(corrected_in_table))
        start[corrected_in_table] = rule[0]
        ends = [priors.spec.family.conjugate.to_log_odds(x, rows.size) for x in (estimate, start)]
        return Corrected(estimate, start, np.nan_to_num(ends[0] - ends[1], posinf=0, neginf=0))

    def uncorrected(self, rows: Rows) -> Floats:
        """Fields by rows: the estimates and, if a last step needs them, priors' means."""
        priors = self.fitted.priors
        last_step = self.fitted.last_step
        with_means = bool(last_step and last_step.changes_any)
        tabled = self._tabled_groups(rows)
        table = self._table if tabled.any() else None
        found = np.empty((1 + with_means, len(rows)))

        def fill(span: slice) -> None:
            some = rows.at(span)
            own = found[:, span]
            own[0] = table.read(some.group, *_seen(self.fitted, some)) if table else np.nan
            if not tabled.all():
                own[0, ~tabled[some.group]] = np.nan
            own[0, self.fitted.prior.have_null_prior(some)] = np.nan
            if with_means:
                own[1] = priors.spec.family.borrowing.to_mean(priors.prior_mean[some.group])
            rest = np.isnan(own[0])
            if rest.all():
                own[:] = bayes_estimates(self.fitted.prior, some, with_means)
            elif rest.any():
                own[:, rest] = bayes_estimates(self.fitted.prior, some.at(rest), with_means)

        in_parallel(fill, list(spans(len(rows), _ROWS_AT_A_TIME)))
        return found

    def corrected(self, rows: Rows, uncorrected: Floats) -> Floats:
        """Through any last step, and within the user's bounds."""
        fitted = self.fitted
        estimate = uncorrected[0]
        if fitted.last_step and fitted.last_step.changes_any:
            family = fitted.family.borrowing
            estimate = fitted.last_step.mapped(family, fitted.stages, rows, uncorrected)
        bounds = fitted.priors.spec.bounds
        return np.asarray(np.clip(estimate, *bounds) if np.isfinite(bounds).any() else estimate)

    def _tabled_groups(self, rows: Rows) -> Mask:
        """By group: whether these rows have its prior as it is, so that a table can serve them."""
        priors = self.fitted.priors
        moved = priors.single_trials & (priors.pooling is not None)
        moved |= rows.when is not None
        moved |= not self.fitted.prior.SERVES_BY_GROUP
        if self.fitted.effects:
            moved |= self.fitted.effects.number >= 0
        else:
            moved |= rows.predictor is not None
        return ~moved


def _seen(fitted: Fitted, rows: Rows) -> tuple[Floats | Ints, Floats]:
    """`seen_at_baseline`, but whole counts stay integers, which are quicker to look up."""
    if rows.membership is None and rows.conditioning == "filtered":
        return rows.count, rows.size
    return seen_at_baseline(fitted.priors.spec.family, rows)
