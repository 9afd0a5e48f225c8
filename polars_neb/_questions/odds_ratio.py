"""`lift` for the binomial: the odds ratio ψ is shrunk, and then read as a ratio of rates.

A comparison is a table of N trials: the arm has a successes and b failures, and the control has c
and d. Given its margins, whatever the unit's own rate (Mantel and Haenszel, 1959),

    E[ad / N - ψ bc / N] = 0

That is also the score of two Poisson counts whose rates have the ratio ψ, for any share h:

    ad / (N (1 - h)) in a size of h,    bc / (N h) in a size of 1 - h

With h = (b + c) / N, they have Woolf's variance of log ψ, 1/a + 1/b + 1/c + 1/d. So `Lifts` fits
them. With rare successes they are just a and c, and with rare failures d and b.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats
from polars_neb._core.threads import arithmetic
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.posterior import Posterior
from polars_neb._questions.lift import HALF_EVENT, Comparisons, Lifts
from polars_neb._stages import loop
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Effective, Rows
from polars_neb._stages.stage import Plan

# h is drawn by so many trials toward what the margins expect. A small table's own h would give
# more weight to the outcome that agrees with ψ, and so exaggerate it.
_MARGINS_TRIALS = 100.0
# Uncertainties are combined at the ends of a 90% interval, which is so many standard deviations.
_REACH = 1.645


def as_poisson(tables: Comparisons) -> Comparisons:
    """The counts and sizes whose ratio of rates is each table's odds ratio."""
    prior, arm, control = tables
    a, b = arm.count, np.maximum(arm.size - arm.count, 0)
    c, d = control.count, np.maximum(control.size - control.count, 0)
    is_compared = (arm.size > 0) & (control.size > 0)
    trials = arm.size + control.size
    expected_share = (arm.size * (b + d) + control.size * (a + c)) / trials**2
    share = (b + c + _MARGINS_TRIALS * expected_share) / (trials + _MARGINS_TRIALS)
    share = np.where(is_compared, share, 1 / 2)
    of_arm = a * d / (trials + TINY) / (1 - share)
    of_control = b * c / (trials + TINY) / share
    return Comparisons(prior, Effective(of_arm, share), Effective(of_control, 1 - share))


class Margins(NamedTuple):
    """Given these, the odds ratio and the ratio of rates r determine each other:

    ψ = r (s r + 1 - s - p) / ((s - p) r + 1 - s)
    """

    #: s, the arm's share of the trials.
    share: Floats
    #: p, the true rate of both arms together.
    rate: Floats

    def log_odds_ratio(self, log_ratio: Floats) -> Floats:
        """It is infinite for a ratio that would take an arm's rate past 1."""
        s, p = self
        r = np.exp(log_ratio)
        control_fails = np.maximum(s * r + 1 - s - p, 0)
        arm_fails = np.maximum((s - p) * r + 1 - s, 0)
        finite = log_ratio + np.log(control_fails / arm_fails)
        return np.where(np.isinf(log_ratio), log_ratio, finite)

    def log_ratio(self, log_odds_ratio: Floats) -> Floats:
        """The positive root of that quadratic in r, divided by 1 + ψ so that ψ may be infinite."""
        s, p = self
        up, down = special.expit(log_odds_ratio), special.expit(-log_odds_ratio)
        quadratic = down * s
        linear = down * (1 - s - p) - up * (s - p)
        constant = up * (1 - s)
        without_cancelling = np.abs(linear) + np.sqrt(linear**2 + 4 * quadratic * constant)
        root = np.where(
            linear < 0, without_cancelling / (2 * quadratic), 2 * constant / without_cancelling
        )
        return as_floats(np.log(root))


class Widening(NamedTuple):
    """Allows for p being unknown, which scales a log ratio x and never changes its sign:

    x becomes centre × (x / centre)^power, where x has the centre's sign
    """

    centre: Floats
    #: For an x between 0 and the centre, and for one beyond the centre.
    inner_power: Floats
    outer_power: Floats

    def of(self, log_ratio: Floats) -> Floats:
        relative = log_ratio / self.centre
        power = np.where(relative < 1, self.inner_power, self.outer_power)
        has_its_sign = (relative > 0) & np.isfinite(relative)
        return np.where(has_its_sign, self.centre * relative**power, log_ratio)

    def inverse(self) -> "Widening":
        return Widening(self.centre, 1 / self.inner_power, 1 / self.outer_power)


@dataclass(frozen=True)
class BinomialLifts:
    """The posterior of each table's odds ratio, and that of its rate, which are independent."""

    odds_ratios: Lifts
    margins: Margins
    #: The posterior standard deviation of the log odds of `margins.rate`.
    rate_error: Floats

    @staticmethod
    @arithmetic()
    def fit(plan: Plan, tables: Comparisons) -> "BinomialLifts":
        prior, arm, control = tables
        successes, trials = arm.count + control.count, arm.size + control.size
        rows = Rows(int(prior.max()) + 1, prior, successes, trials, np.ones(len(prior)))
        fitted, rows = loop.fit(plan, rows)
        rate = Posterior(Estimator(fitted), rows)
        margins = Margins(np.where(trials > 0, arm.size / trials, 1 / 2), rate.estimate)
        error = rate.link_moments("intervals", HALF_EVENT)[1]
        return BinomialLifts(Lifts.fit(plan, as_poisson(tables)), margins, error)

    @property
    def fitted(self) -> Fitted:
        return self.odds_ratios.fitted

    @arithmetic()
    def read(self, level: float, threshold: Floats) -> Floats:
        """As `Lifts.read`."""
        found = self.odds_ratios.read(level, self._odds_ratio_at(threshold))
        log_ratios = self.margins.log_ratio(np.log(found[:-1]))
        ratio = self._widening.centre
        lower, upper = self._widening.of(log_ratios[1:])
        found[:-1] = np.exp([ratio, np.minimum(lower, ratio), np.maximum(upper, ratio)])
        return found

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """As `Lifts.above`."""
        with arithmetic():
            return self.odds_ratios.above(self._odds_ratio_at(threshold, at), at)

    def _odds_ratio_at(self, ratio: Floats, at: Ints | slice = slice(None)) -> Floats:
        narrowing = Widening(*(each[at] for each in self._widening)).inverse()
        margins = Margins(*(each[at] for each in self.margins))
        log_ratio = narrowing.of(np.log(np.maximum(ratio, 0)))
        return as_floats(np.exp(margins.log_odds_ratio(log_ratio)))

    @cached_property
    def _widening(self) -> Widening:
        """On each side, the squares of what ψ and p do to log |x| add up (Zou and Donner, 2008)."""
        log_odds_ratio = self.odds_ratios.mean_log_ratio
        error = self.odds_ratios.posterior.link_moments("intervals", HALF_EVENT)[1]
        centre = self.margins.log_ratio(log_odds_ratio)

        def power(outward: int) -> Floats:
            other_odds_ratio = log_odds_ratio + outward * _REACH * error * np.sign(centre)
            by_odds_ratio = np.log(self.margins.log_ratio(other_odds_ratio) / centre)
            # At a lower rate, the same odds ratio is a larger change of rate.
            other_rate = special.logit(self.margins.rate) - outward * _REACH * self.rate_error
            other_margins = self.margins._replace(rate=special.expit(other_rate))
            by_rate = np.log(other_margins.log_ratio(log_odds_ratio) / centre)
            found = np.hypot(1, by_rate / by_odds_ratio)
            # Where ψ may be on either side of 1, its own uncertainty is all that matters.
            return np.where(np.isfinite(found), found, 1)

        return Widening(centre, power(-1), power(1))
