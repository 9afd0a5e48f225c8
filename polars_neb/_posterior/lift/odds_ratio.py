"""`lift` for the binomial: the odds ratio ψ is shrunk, and then read as a ratio of rates.

A comparison is a table of N trials: the arm has a successes and b failures, and the control has c
and d. Given its margins, whatever the unit's own rate (Mantel and Haenszel, 1959),

    E[ad / N - ψ bc / N] = 0

That is also the score of two Poisson counts whose rates have the ratio ψ, for any h in (0, 1):

    ad / (N (1 - h)) in a size of h,    bc / (N h) in a size of 1 - h

With h = (b + c) / N, they have Woolf's variance of log ψ, 1/a + 1/b + 1/c + 1/d. So `Lifts` fits
them. With rare successes they are just a and c, and with rare failures d and b.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, sums_by
from polars_neb._core.constants import HALF_AN_EVENT
from polars_neb._core.threads import arithmetic
from polars_neb._posterior.lift.ratios import Lifts
from polars_neb._posterior.lift.strata import Comparisons
from polars_neb._posterior.posterior import Estimator, Posterior
from polars_neb._stages import loop
from polars_neb._stages.base import Effective, Plan, Predictor, Rows
from polars_neb._stages.loop import Fitted

# At so many trials, h is halfway to what the margins expect. A small table's own h would give
# more weight to the outcome that agrees with ψ, and so exaggerate it.
_MARGINS_TRIALS = 100.0
# A probability is found by its normal score, within this range and to this tolerance.
_LARGEST_SCORE = 9.0
_SCORE_TOLERANCE = 1e-3
# Nearer than this to 0 or 1, a rate's log odds are lost to rounding.
_LEAST_RATE = 1e-12


def as_poisson(tables: Comparisons) -> Comparisons:
    """The counts and sizes whose ratio of rates is each table's odds ratio."""
    prior, arm, control, doubt = tables
    a, b = arm.count, np.maximum(arm.size - arm.count, 0)
    c, d = control.count, np.maximum(control.size - control.count, 0)
    is_compared = (arm.size > 0) & (control.size > 0)
    trials = arm.size + control.size
    expected_h = (arm.size * (b + d) + control.size * (a + c)) / trials**2
    own_share = trials**2 / (trials**2 + _MARGINS_TRIALS**2)
    h = expected_h + own_share * ((b + c) / trials - expected_h)
    h = np.where(is_compared, h, 1 / 2)
    of_arm = a * d / (trials + TINY) / (1 - h)
    of_control = b * c / (trials + TINY) / h
    return Comparisons(prior, Effective(of_arm, h), Effective(of_control, 1 - h), doubt)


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
        """The positive root of  s r² + (1 - s - p - ψ (s - p)) r - ψ (1 - s) = 0.

        The equation is divided by 1 + ψ, so that ψ may be infinite.
        """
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


class Conversion(NamedTuple):
    """From a quantile of log ψ to the same quantile of x, the log ratio of rates.

    The error in p scales x, and never changes its sign. At a normal score z, ψ and p each move
    log |x| from its centre, and the squares of those moves add up (Zou and Donner, 2008):

        log(x / centre) = ±√|u |u| + v |v||,  with the sign of that sum

    where u is the move with ψ alone at its quantile, and v the move with p alone at its own.
    """

    share: Floats
    rate: Floats
    #: The posterior standard deviation of the log odds of `rate`.
    rate_error: Floats
    #: Its posterior mean, at which x has its centre.
    log_odds_ratio: Floats

    def at(self, tables: Ints) -> "Conversion":
        return Conversion(*(each[tables] for each in self))

    @property
    def margins(self) -> Margins:
        return Margins(self.share, self.rate)

    def to_log_ratio(self, log_odds_ratio: Floats, score: Floats | float) -> Floats:
        return self._with_rate_error(self.margins.log_ratio(log_odds_ratio), score, +1)

    def to_log_odds_ratio(self, log_ratio: Floats, score: Floats) -> Floats:
        return self.margins.log_odds_ratio(self._with_rate_error(log_ratio, score, -1))

    def _with_rate_error(self, log_ratio: Floats, score: Floats | float, sign: int) -> Floats:
        """A `sign` of -1 takes it out again."""
        centre = self.margins.log_ratio(self.log_odds_ratio)
        # At a lower rate, the same odds ratio is a larger change of rate.
        other_rate = special.logit(self.rate) - np.sign(centre) * score * self.rate_error
        at_other_rate = Margins(self.share, special.expit(other_rate)).log_ratio(
            self.log_odds_ratio
        )
        given, by_rate = np.log(log_ratio / centre), np.log(at_other_rate / centre)
        square = given * np.abs(given) + sign * by_rate * np.abs(by_rate)
        moved = centre * np.exp(np.sign(square) * np.sqrt(np.abs(square)))
        return np.where(np.isfinite(square), moved, log_ratio)  # as it is, on the other side of 0


@dataclass(frozen=True)
class BinomialLifts:
    """The posterior of each table's odds ratio, and that of its rate, which are independent."""

    odds_ratios: Lifts
    #: Its `FIELDS`, with a threshold of 1, and the level of its interval.
    described: Floats
    level: float
    conversion: Conversion
    #: The fit of the units' rates.
    fitted: Fitted

    @staticmethod
    @arithmetic()
    def fit(plan: Plan, tables: Comparisons, level: float) -> "BinomialLifts":
        """`plan` is for the binomial."""
        odds_ratios = Lifts.fit(as_poisson(tables))
        described = odds_ratios.read(level, np.ones(len(tables.prior)))
        centre = np.log(described[0])
        trials = tables.arm.size + tables.control.size
        share = np.where(trials > 0, tables.arm.size / trials, 1 / 2)
        rate = _shrunken_rates(plan, tables, share, np.nan_to_num(centre))
        error = rate.link_moments("intervals", HALF_AN_EVENT)[1]
        conversion = Conversion(share, rate.estimate, error, centre)
        return BinomialLifts(odds_ratios, described, level, conversion, rate.fitted)

    @arithmetic()
    def read(self, threshold: Floats) -> Floats:
        """As `Lifts.read`."""
        *odds_ratios, above = self.described.copy()
        of_mean, of_lower, of_upper = np.log(odds_ratios)
        score = special.ndtri((1 + self.level) / 2)
        ratio = self.conversion.margins.log_ratio(of_mean)
        lower = np.minimum(self.conversion.to_log_ratio(of_lower, -score), ratio)
        upper = np.maximum(self.conversion.to_log_ratio(of_upper, score), ratio)
        # The ratio of rates exceeds 1 just when the odds ratio does.
        others = np.flatnonzero(threshold != 1)
        above[others] = self.above(threshold[others], others)
        return np.array([*np.exp([ratio, lower, upper]), above])

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """As `Lifts.above`, from the score at which the quantile is the threshold.

        A guessed score gives an odds ratio, with a score of its own. The answer is between them.
        That own score is tried next, unless the last step fell short of halving the range.
        """
        with arithmetic():
            log_ratio = np.log(np.maximum(threshold, 0))
            low, high, guess = np.outer([-_LARGEST_SCORE, _LARGEST_SCORE, 0], np.ones(len(at)))
            while len(left := np.flatnonzero(high - low > _SCORE_TOLERANCE)):
                conversion = self.conversion.at(at[left])
                odds_ratio = np.exp(conversion.to_log_odds_ratio(log_ratio[left], guess[left]))
                own = -special.ndtri(self.odds_ratios.above(odds_ratio, at[left]))
                own = np.clip(own, low[left], high[left])
                has_halved = np.abs(own - guess[left]) <= (high[left] - low[left]) / 2
                low[left], high[left] = np.minimum(guess[left], own), np.maximum(guess[left], own)
                guess[left] = np.where(has_halved, own, (low[left] + high[left]) / 2)
            return as_floats(special.ndtr(-(low + high) / 2))


def _shrunken_rates(
    plan: Plan, tables: Comparisons, share: Floats, log_odds_ratio: Floats
) -> Posterior:
    """Of p. Units are alike in their control's rate, so what the arm does to p is an offset.

    Arms whose rates differ have a sum that varies less than one binomial, by the factor

        φ = (s p₁ (1 - p₁) + (1 - s) p₀ (1 - p₀)) / (p (1 - p))

    with p₁ the arm's rate and p₀ the control's. The offset is logit(p) - logit(p₀).
    """
    prior, arm, control, _ = tables
    successes, trials = arm.count + control.count, arm.size + control.size
    rate = (successes + HALF_AN_EVENT) / (trials + 1)
    ratio = np.exp(Margins(share, rate).log_ratio(log_odds_ratio))
    of_control = np.clip(rate / (share * ratio + 1 - share), _LEAST_RATE, 1 - _LEAST_RATE)
    of_arm = special.expit(special.logit(of_control) + log_odds_ratio)
    variance = share * of_arm * (1 - of_arm) + (1 - share) * of_control * (1 - of_control)
    dispersion = variance / (rate * (1 - rate))

    offset = special.logit(rate) - special.logit(of_control)
    weight = trials + 1
    usual_offset = sums_by(prior, weight * offset) / sums_by(prior, weight)
    usual_rate = sums_by(prior, weight * rate) / sums_by(prior, weight)
    predictor = Predictor.from_offset(usual_rate[prior], offset - usual_offset[prior])
    rows = Rows(
        int(prior.max()) + 1,
        prior,
        successes / dispersion,
        trials / dispersion,
        np.ones(len(prior)),
    )
    fitted, rows = loop.fit(plan, replace(rows, predictor=predictor))
    return Posterior(Estimator(fitted), rows)
