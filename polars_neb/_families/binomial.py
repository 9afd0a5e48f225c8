"""Successes in m trials: a_y = C(m, y), and θ = q / (1 - q) is the odds of the probability q.

The Stein scale is r(v) = E[q | v successes in m - 1 trials], which stays bounded where the odds
do not. A trial that is dropped at random is a success with the chance y / m, and is independent of
the others, which gives r its unbiased risk estimate.
"""

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, reciprocal_or_zero
from polars_neb._families.base import (
    LEAST_EXCESS,
    LEAST_STRENGTH_SHARE,
    BorrowingFamily,
    NaturalRule,
    OneCount,
    Sizing,
    SteinTerms,
)
from polars_neb._families.beta import BetaFamily, odds
from polars_neb._families.likelihoods import FEW_EVENTS, LEAST_NOISE, LEAST_SHAPE, STRENGTHS

# Short of a chance of 1, which has no noise.
_HIGHEST_LOCATION = 36
# Of a very wide component. Above 2, it gives the odds a variance.
_VAGUE_B = 2.5
_LEAST_LIFT = 1e-20
# A beta cannot be as wide as asked. It keeps this share of the strength that a gamma would.
_LEAST_KEPT = 0.2
# A beta needs a correlation between trials below 1.
_MOST_CORRELATION = 1 - 1e-9


class Binomial(BetaFamily, BorrowingFamily):
    name = "binomial"
    sizing = Sizing("trials", default=None, may_be_column=True, caps_count=True)
    variance_quadratic = -1.0
    offers = ("conjugate prior", "every unit", "normal limit", "borrowing")

    def __init__(self, natural: bool = False) -> None:
        super().__init__(natural)
        self.ceiling = np.inf if natural else 1.0

    def partner(self, count: Floats, size: Floats) -> Floats:
        return size - count

    def information(self, count: Floats, size: Floats) -> Floats:
        return size

    @property
    def on_odds(self) -> bool:
        return self.natural

    def top(self, size: Floats) -> Floats:
        return size

    def with_more_events(self, count: Floats, size: Floats, more: Floats) -> tuple[Floats, Floats]:
        return count + more, size + more

    def ratio(self, count: Floats, size: Floats) -> Floats:
        return (count + 1) * reciprocal_or_zero(size - count)

    def raw(self, count: Floats, size: Floats) -> Floats:
        # Half a failure keeps the odds of an unbroken run finite.
        return count / np.maximum(size - count, 0.5) if self.natural else count / size

    def stabilise(self, count: Floats, size: Floats) -> Floats:
        angle = np.arctan2(np.sqrt(count), np.sqrt(np.maximum(size - count, 0)))
        return np.asarray(2 * np.sqrt(size) * angle)

    def unstabilise(self, z: Floats, size: Floats) -> Floats:
        return np.asarray(size * np.sin(z / (2 * np.sqrt(size))) ** 2)

    def mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        mean = super().mean(count, size, a, b)
        # With no failure the mean odds may be infinite; `bayes_rule` finishes the extrapolation.
        return np.where(count < size, mean, self.prior_mean(size, a + count, b))

    def prior_mean(self, size: Floats, a: Floats, b: Floats) -> Floats:
        return a / np.maximum(b - 1, np.maximum(b, 1) / 2) if self.natural else a / (a + b)

    def from_natural(self, theta: Floats, size: Floats) -> Floats:
        return theta if self.natural else theta / (1 + theta)

    def to_natural(self, target: Floats, size: Floats) -> Floats:
        return target if self.natural else odds(target)

    def from_log_odds(self, log_odds: Floats, size: Floats) -> Floats:
        return self.from_natural(np.exp(log_odds), size)

    def to_log_odds(self, target: Floats, size: Floats) -> Floats:
        return np.log(self.to_natural(target, size))

    def from_natural_rule(self, count: Floats, size: Floats, rule: NaturalRule) -> Floats:
        if self.natural:
            return super().from_natural_rule(count, size, rule)
        # odds / (1 + odds) is r(y), the answer for m - 1 trials. For a beta prior it is exact that
        # E[q | y] = r(y) / (1 + r(y) - r(y - 1)).
        inner = np.clip(count, 1, size - 1)
        upper, lower = (self.from_natural(rule(y), size) for y in (inner, inner - 1))
        rise = np.maximum(upper - lower, 0)
        level = np.where(count == 0, lower, upper) + rise * (count == size)
        return np.asarray(level / (1 + rise))

    def stein_terms(self, count: Floats, size: Floats) -> SteinTerms:
        return SteinTerms((size - count) / size, count / size, count / size)

    def stein_component(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        count = np.minimum(count, size - 1)
        size = size - 1
        return self.log_marginal(count, size, a, b), (a + count) / (a + b + size)

    def stein_position(self, count: Floats, size: Floats) -> Floats:
        return self.stabilise(np.minimum(count, size - 1) + 0.5, size)

    def stein_variance(self, count: Floats, size: Floats, rule: Floats) -> Floats:
        return (rule * (1 - rule) + LEAST_NOISE / size) / size

    def stein_effect(
        self, count: Floats, size: Floats, start: Floats, at: Floats, below: Floats, scaled: bool
    ) -> Floats:
        if self.natural:
            return (1 + start) ** 2 * (below if scaled else np.where(count < size, at, below))
        return below if scaled else at + count / size * (below - at)

    def link(self, events: Floats, size: Floats, least: float = FEW_EVENTS) -> Floats:
        return np.log(np.maximum(events, least) / np.maximum(size - events, least))

    def variance_function(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def vague(self, mean: Floats, size: Floats) -> tuple[Floats, Floats]:
        if self.natural:
            return np.clip((_VAGUE_B - 1) * odds(mean), LEAST_SHAPE, 1), np.full_like(
                mean, _VAGUE_B
            )
        return np.maximum(mean, LEAST_SHAPE), np.maximum(1 - mean, LEAST_SHAPE)

    def scarce(self, count: Floats, size: Floats) -> tuple[Floats, ...]:
        return count, size - count

    def after(self, shape: float, size: Floats, outcome: int) -> tuple[Floats, Floats]:
        few = np.full_like(size, shape)
        return (size + 0.5, few) if outcome else (few, size + 0.5)

    def inverse_link(self, location: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(-np.minimum(location, _HIGHEST_LOCATION))))

    def inflation(self, size: Floats, mean: Floats, concentration: Floats) -> Floats:
        return 1 + np.maximum(size - 1, 0) / (concentration + 1)

    def shifted(self, mean: Floats, offset: Floats) -> Floats:
        return self.inverse_link(self.location(mean) + offset)

    def moved_shapes(
        self, a: Floats, b: Floats, offset: Floats, mean: Floats | None = None
    ) -> tuple[Floats, Floats]:
        mean = a / (a + b) if mean is None else mean
        lift = np.maximum(1 + mean * np.expm1(offset), _LEAST_LIFT)
        return a * lift, b * lift * np.exp(-offset)

    def widened_shapes(
        self, a: Floats, b: Floats, variance: Floats | float
    ) -> tuple[Floats, Floats]:
        """1 / (new strength + 1) = (1 + variance × (information + 1)) / (strength + 1)."""
        strength = a + b
        information = self.variance_function(a / strength) * (strength + 1)
        kept = 1 / (1 + variance * (information + 1))
        factor = np.maximum(kept - (1 - kept) / strength, kept * _LEAST_KEPT)
        return a * factor, b * factor

    def matched_shapes(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        ratio = self.variance_function(mean) / (variance + TINY)
        strength = np.maximum(ratio - 1, ratio * LEAST_STRENGTH_SHARE).clip(*STRENGTHS)
        a = mean * strength
        return a + TINY, (strength - a) + TINY

    def size_of(self, a: Floats, b: Floats) -> Floats:
        return a + b

    def dispersion_terms(self, size: Floats, expected: Floats) -> tuple[Floats, Floats]:
        others = np.maximum(size - 1, 0)
        return others / (others + 1), others

    def quadratic_term(self, link_variance: Floats, mean: Floats) -> Floats:
        return link_variance * self.variance_function(mean)

    def variance_slope(self, mean: Floats) -> Floats:
        return 1 - 2 * mean

    def mean_variance_function(self, mean: Floats, variance: Floats) -> Floats:
        return np.maximum(self.variance_function(mean) - variance, 0)

    def as_one_count(self, size: Floats, mean: Floats, variance: Floats) -> OneCount:
        """Trials of unequal probabilities vary less than a binomial of their size.

        Their sum is then a shifted binomial (Peköz, Röllin, Čekanavičius and Shwartz, 2009): some
        trials are taken as certain, and the others have the variance. Rounding widens it.
        """
        size = np.maximum(size, 1)
        if_alike = size * self.variance_function(mean / size)
        certain = np.floor(mean * (1 - np.minimum(variance / (if_alike + TINY), 1)))
        left = mean - certain
        needed = np.ceil(left**2 / np.maximum(left - variance, TINY))
        trials = np.maximum(np.minimum(needed, size - certain), 1)
        rate = left / trials
        excess = np.maximum(variance / trials - self.variance_function(rate), 0)
        return OneCount(certain, trials, rate, excess / np.maximum(trials - 1, 1))

    def draw_rates(self, a: Floats, b: Floats, generator: np.random.Generator) -> Floats:
        return generator.beta(a, b)

    def draw_counts(
        self, size: Floats, rate: Floats, inflation: Floats, generator: np.random.Generator
    ) -> Ints:
        correlation = (inflation - 1) / np.maximum(size - 1, 1)
        strength = 1 / np.clip(correlation, LEAST_EXCESS, _MOST_CORRELATION) - 1
        probability = generator.beta(strength * rate + TINY, strength * (1 - rate) + TINY)
        return generator.binomial(size.astype(np.int64), probability)

    @property
    def targets_the_mean(self) -> bool:
        return not self.natural

    def to_mean(self, target: Floats) -> Floats:
        return target / (1 + target) if self.natural else target

    def from_mean(self, mean: Floats) -> Floats:
        return odds(mean) if self.natural else mean
