"""`lift`: an arm's rate over the control's in the same unit, shrunk toward the other units' ratios.

Given the sum of two Poisson counts, the arm's is binomial and the unit's own level drops out:

    y_arm | y_arm + y_control ~ Binomial,   log odds = log(ratio) + log(size_arm / size_control)

So each comparison is one binomial row with a known offset, and the usual prior is fitted to those.
An overdispersed count, whose variance is φ times its family's, enters as y / φ in a size of
size / φ. Binomial counts come here through `odds_ratio.py`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._families.beta import odds
from polars_neb._families.interface import BorrowingFamily
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.posterior import Posterior
from polars_neb._stages import loop
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Effective, Predictor, Rows
from polars_neb._stages.stage import Plan, Use
from polars_neb._stages.units.stage import Units

FIELDS = ("ratio", "lower", "upper", "above")
# Jeffreys' prior grants this much to an outcome that was not seen. With less, a log ratio would
# have next to no mean.
HALF_EVENT = 0.5


class Comparisons(NamedTuple):
    """An entry for each arm of each unit that has a control."""

    #: Those with one number share a prior.
    prior: Ints
    arm: Effective
    control: Effective


@arithmetic()
def cell_sums(family: BorrowingFamily, rows: Rows, unit: Ints) -> Effective:
    """By cell: its count and size, discounted for overdispersion.

    The rows' units are the cells, each of one unit and arm. `unit` gives each cell's.
    """
    cell, n_cells = rows.units.number, len(rows.units)
    count = sums_by(cell, rows.weight * rows.count, n_cells)
    size = sums_by(cell, rows.weight * rows.size, n_cells)
    dispersion = _overdispersion(family, rows, unit, count, size)
    return Effective(count / dispersion, size / dispersion)


def _overdispersion(
    family: BorrowingFamily, rows: Rows, unit: Ints, count: Floats, size: Floats
) -> Floats:
    """By cell: the variance of its sum over its family's, from the scatter of rows within cells.

    It is taken at the unit's rate. At its own, a small arm's low counts would weigh the most.
    """
    cell = rows.units.number
    if len(rows) == len(size) and (rows.weight <= 1).all():  # nothing is repeated
        return np.ones(len(size))
    of_cells = Units.of_rows(family, rows, pool=False).dispersion.at(rows.group[rows.units.example])
    rate = of_cells.level(family, sums_by(unit, count)[unit], sums_by(unit, size)[unit])[0]
    inflation = of_cells.at(cell).inflation(family, rows.size, rows.size * rate[cell])
    inflated = sums_by(cell, rows.weight * rows.size * inflation, len(size))
    return np.where(size > 0, inflated / size, 1)


def shrunken(plan: Plan, prior: Ints, seen: Effective, predictor: Predictor) -> Posterior:
    """Of one binomial row for each comparison, under the priors that are fitted to those rows."""
    rows = Rows(int(prior.max()) + 1, prior, seen.count, seen.size, np.ones(len(prior)))
    fitted, rows = loop.fit(plan, replace(rows, predictor=predictor))
    return Posterior(Estimator(fitted), rows)


@dataclass(frozen=True)
class Lifts:
    """The posterior of each arm's share of its comparison's events."""

    posterior: Posterior
    #: The log odds of that share at a ratio of 1.
    offset: Floats

    @staticmethod
    @arithmetic()
    def fit(plan: Plan, comparisons: Comparisons) -> "Lifts":
        """`plan` is for the binomial."""
        prior, arm, control = comparisons
        is_compared = (arm.size > 0) & (control.size > 0)
        count = arm.count * is_compared
        events = (arm.count + control.count) * is_compared
        offset = np.where(is_compared, np.log(arm.size / control.size), 0)

        # The prior is of the share at its comparisons' average offset.
        weight = is_compared * (events + 1)
        usual_offset = sums_by(prior, weight * offset) / (sums_by(prior, weight) + TINY)
        usual_share = (sums_by(prior, count) + HALF_EVENT) / (sums_by(prior, events) + 1)
        offset = np.where(is_compared, offset, usual_offset[prior])
        predictor = Predictor.of_offset(usual_share[prior], offset - usual_offset[prior])
        return Lifts(shrunken(plan, prior, Effective(count, events), predictor), offset)

    @property
    def fitted(self) -> Fitted:
        return self.posterior.fitted

    def mean_log_ratio(self, use: Use) -> Floats:
        return self.posterior.link_moments(use, HALF_EVENT)[0] - self.offset

    @arithmetic()
    def read(self, level: float, threshold: Floats) -> Floats:
        """`FIELDS` by comparisons."""
        share = self.posterior.describe(level, self._share_at(threshold))
        lower, upper = (odds(end) / np.exp(self.offset) for end in (share.lower, share.upper))
        ratio = np.exp(self.mean_log_ratio("estimates"))
        return np.array([ratio, np.minimum(lower, ratio), np.maximum(upper, ratio), share.above])

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """The probability that the ratio exceeds its threshold, for these comparisons."""
        with arithmetic():
            return self.posterior.above(self._share_at(threshold, at), at)

    def _share_at(self, ratio: Floats, at: Ints | slice = slice(None)) -> Floats:
        return 1 / (1 + np.exp(-self.offset[at]) / np.maximum(ratio, 0))
