"""The posterior of some rows: each row's distribution, and what the rows share.

    link(rate) = link(its unit's rate, at the row) + the errors that it shares + time's deviations

A unit's rows share its rate. Rows that rest on their group's prior share the error in that prior's
mean, and the errors of their effects. With time, rows share their unit's state and what is common
to their period.

Every question reads this object, and none knows which stages the model has.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.one_count import inflation_of
from polars_neb._posterior import counts, draws, intervals, sharing
from polars_neb._posterior.estimates import Corrected, Estimator
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Effective, Rows
from polars_neb._stages.stage import Dispersion, Use


@dataclass(frozen=True)
class Posterior:
    """Arrays have an entry per row, and NaN for a row that has no answer."""

    estimator: Estimator
    #: They have been through every stage.
    rows: Rows

    @staticmethod
    def of(estimator: Estimator, rows: Rows) -> "Posterior":
        """From rows as they were read."""
        return Posterior(estimator, estimator.fitted.apply(rows))

    def at(self, rows: Ints) -> "Posterior":
        return Posterior(self.estimator, self.rows.at(rows))

    @property
    def fitted(self) -> Fitted:
        return self.estimator.fitted

    @property
    def family(self) -> BorrowingFamily:
        return self.fitted.family.borrowing

    # Each row's rate.

    @cached_property
    def estimate(self) -> Floats:
        """The estimate of the model's target, under its loss and bounds."""
        return self.estimator.estimates(self.rows)

    @cached_property
    def _corrected(self) -> Corrected:
        return self.estimator.with_corrections(self.rows)

    def describe(self, level: float, threshold: Floats | None = None) -> intervals.Description:
        return intervals.describe(self.fitted, self.rows, self._corrected, level, threshold)

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """The probability that the target exceeds its threshold, for these rows."""
        correction = self._corrected.correction[at]
        return intervals.probability_above(self.fitted, self.rows.at(at), correction, threshold)

    def link_moments(self, use: Use, least_events: float) -> tuple[Floats, Floats]:
        """The log odds' mean and sd, if each outcome is granted at least so many events."""
        mean, sd = intervals.link_moments(self.fitted, self.rows, use, least_events)
        return mean + self._corrected.correction, sd

    def rate_of_a_new_unit(self) -> Floats:
        """The mean rate under the row's effects and what units share, before any count is seen."""
        nothing = np.zeros(len(self.rows))
        unseen = replace(self.rows, seen=Effective(nothing, nothing), now=None)
        rate = self.family.to_mean(self.estimator.estimates(unseen))
        shift = sum(stage.common_shift(self.rows) for stage in self.fitted.stages)
        return self.family.shifted(rate, as_floats(shift)) if np.any(shift) else rate

    # Each row's count. From here on, the model's target is the mean.

    def dispersion(self, rate: Floats) -> Dispersion:
        """How counts scatter about these rates, beyond their family's noise."""
        for stage in self.fitted.stages:
            if (found := stage.row_dispersion(self.family, self.rows, rate)) is not None:
                return found
        return Dispersion(np.zeros(len(self.rows)), np.zeros(len(self.rows)))

    def counts(self, level: float) -> counts.Prediction:
        dispersion = self.dispersion(self.estimate)
        return counts.predict(self.fitted, self.rows, self.estimate, dispersion, level)

    def inflation(self, parts: sharing.Parts, rate: Floats) -> Floats:
        """A count's variance over its family's. Rates are rows by any number of columns."""
        size = self.rows.size[:, None]
        linear, quadratic = (each[:, None] for each in self.dispersion(parts.rate))
        return inflation_of(self.family.sizing.caps_count, size, size * rate, linear, quadratic)

    # The rows together.

    def parts(self, group: Ints) -> sharing.Parts:
        """`group` tells apart the unseen groups, which one prior serves."""
        return sharing.parts_of(self.fitted, self.rows, self.estimate, group)

    def variances_of_sums(
        self, parts: sharing.Parts, key: Ints, weight: Floats, n_keys: int
    ) -> tuple[Floats, Floats]:
        """By key: the variance of Σ weight × link(rate), from units' own rates and deviations."""
        return sharing.variances_of_sums(self.fitted, self.rows, parts, key, weight, n_keys)

    def draw_rates(
        self, parts: sharing.Parts, n_draws: int, generator: np.random.Generator
    ) -> Floats:
        """Rows by draws."""
        return draws.rates(self.fitted, self.rows, parts, n_draws, generator)

    def draw_counts(
        self, parts: sharing.Parts, n_draws: int, generator: np.random.Generator
    ) -> Ints:
        rates = self.draw_rates(parts, n_draws, generator)
        size = self.rows.size[:, None]
        return self.family.draw_counts(size, rates, self.inflation(parts, rates), generator)
