"""`lift`: an arm's rate over the control's in the same unit, shrunk toward the other units' ratios.

Given the sum of two Poisson counts, the arm's is binomial and the unit's own level drops out:

    y_arm | y_arm + y_control ~ Binomial,   log odds = log(ratio) + log(size_arm / size_control)

So each comparison is one binomial row with a known offset, and the usual prior is fitted to those.
A count whose variance is φ times a Poisson's enters as y / φ in a size of size / φ. That covers
overdispersion, and the binomial's smaller variance, φ = 1 - rate. That rate must not be the arm's
raw one, which would weigh a small arm's high counts most, so it is taken from a first fit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._families.beta import odds
from polars_neb._families.interface import BorrowingFamily
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.posterior import Posterior
from polars_neb._stages import loop
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Effective, Predictor, Rows
from polars_neb._stages.stage import Plan
from polars_neb._stages.units.stage import Units

FIELDS = ("ratio", "lower", "upper", "above")
# Jeffreys' prior grants this much to an outcome that was not seen. With less, a log ratio would
# have next to no mean.
_HALF_EVENT = 0.5
# The log likelihood that a zero may owe to rescaling, at a rate near 1.
_MISFIT = 4.0


class Comparisons(NamedTuple):
    """An entry for each arm of each unit that has a control."""

    #: Those with one number share a prior.
    prior: Ints
    arm: Effective
    control: Effective
    #: By prior: the log likelihood that a comparison may owe to its counts' having been rescaled.
    misfit: Floats | None = None

    def discounted(self, of_arm: Floats, of_control: Floats) -> "Comparisons":
        """With counts and sizes divided by these values of φ."""
        arm = Effective(self.arm.count / of_arm, self.arm.size / of_arm)
        control = Effective(self.control.count / of_control, self.control.size / of_control)
        # A small binomial count keeps its zeros when it is scaled up, and they look like a cluster.
        rate = (self.arm.count + self.control.count) / (self.arm.size + self.control.size + TINY)
        of_a_zero = np.exp(-rate * np.minimum(self.arm.size, self.control.size))
        misfit = sums_by(self.prior, _MISFIT * rate * of_a_zero) / np.bincount(self.prior)
        return Comparisons(self.prior, arm, control, misfit)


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


@arithmetic()
def as_poisson(plan: Plan, binomial: Comparisons) -> Comparisons:
    """Poisson counts whose ratios have the variance of these binomial ones."""
    even = np.ones(len(binomial.prior))
    first = Lifts.fit(plan, binomial.discounted(*_failure_rates(binomial, even)))
    return binomial.discounted(*_failure_rates(binomial, np.nan_to_num(first.ratio(), nan=1)))


def _failure_rates(comparisons: Comparisons, ratio: Floats) -> tuple[Floats, Floats]:
    """Of the arm and the control, at the rates of maximum likelihood that have this ratio.

    The control's rate is the smaller root of a p² - b p + c = 0 (Miettinen and Nurminen, 1985),
    where c is the events of both arms.
    """
    prior, arm, control, _ = comparisons
    trials = arm.size + control.size
    events = arm.count + control.count
    a = trials * ratio
    b = (arm.size + control.count) * ratio + arm.count + control.size
    rate = 2 * events / (b + np.sqrt(np.maximum(b**2 - 4 * a * events, 0)) + TINY)

    # One more failure, in as many trials as the others take for one, keeps each above 0.
    more_trials = ((sums_by(prior, trials) + 1) / (sums_by(prior, trials - events) + 1))[prior]

    def failure_rate(size: Floats, success_rate: Floats) -> Floats:
        return (size * np.maximum(1 - success_rate, 0) + 1) / (size + more_trials)

    return failure_rate(arm.size, ratio * rate), failure_rate(control.size, rate)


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
        prior, arm, control, misfit = comparisons
        is_compared = (arm.size > 0) & (control.size > 0)
        count = arm.count * is_compared
        events = (arm.count + control.count) * is_compared
        offset = np.where(is_compared, np.log(arm.size / control.size), 0)

        # The prior is of the share at its comparisons' average offset.
        weight = is_compared * (events + 1)
        usual_offset = sums_by(prior, weight * offset) / (sums_by(prior, weight) + TINY)
        usual_share = (sums_by(prior, count) + _HALF_EVENT) / (sums_by(prior, events) + 1)
        offset = np.where(is_compared, offset, usual_offset[prior])
        predictor = Predictor.of_offset(usual_share[prior], offset - usual_offset[prior])
        rows = Rows(len(usual_share), prior, count, events, np.ones(len(prior)))
        fitted, rows = loop.fit(replace(plan, misfit=misfit), replace(rows, predictor=predictor))
        return Lifts(Posterior(Estimator(fitted), rows), offset)

    @property
    def fitted(self) -> Fitted:
        return self.posterior.fitted

    def ratio(self) -> Floats:
        return as_floats(np.exp(self.posterior.link_mean(_HALF_EVENT) - self.offset))

    @arithmetic()
    def read(self, level: float, threshold: Floats) -> Floats:
        """`FIELDS` by comparisons."""
        share = self.posterior.describe(level, self._share_at(threshold))
        lower, upper = (odds(end) / np.exp(self.offset) for end in (share.lower, share.upper))
        ratio = self.ratio()
        return np.array([ratio, np.minimum(lower, ratio), np.maximum(upper, ratio), share.above])

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """The probability that the ratio exceeds its threshold, for these comparisons."""
        with arithmetic():
            return self.posterior.above(self._share_at(threshold, at), at)

    def _share_at(self, ratio: Floats, at: Ints | slice = slice(None)) -> Floats:
        return 1 / (1 + np.exp(-self.offset[at]) / np.maximum(ratio, 0))
