"""What the binomial and negative binomial share: a likelihood q^y (1 - q)^f and a beta prior."""

from abc import abstractmethod

import numpy as np

from polars_neb._arrays import TINY, Floats, log1p_floored, reciprocal_or_zero
from polars_neb._families.base import ConjugateFamily
from polars_neb._families.stirling import remainder


def odds(probability: Floats) -> Floats:
    return probability / np.maximum(1 - probability, 1e-16)


class BetaFamily(ConjugateFamily):
    #: What b exceeds in every component.
    least_b = 0.0

    @abstractmethod
    def partner(self, count: Floats, size: Floats) -> Floats:
        """The exponent f of 1 - q."""

    @property
    @abstractmethod
    def on_odds(self) -> bool:
        """Whether the target is a multiple of q / (1 - q) rather than q."""

    def mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        partner = self.partner(count, size)
        if self.on_odds:
            return (a + count) / np.maximum(b + (partner - 1), 1e-200)
        return (a + count) / (a + count + b + partner)

    def inverse_mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        inverse_odds = (b + self.partner(count, size)) / np.maximum(a + (count - 1), 1e-200)
        return inverse_odds if self.on_odds else 1 + inverse_odds

    def variance(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        a, b = self.posterior_shapes(count, size, a, b)
        if self.on_odds:
            safe = np.where(b > 2, b, 3.0)
            return np.where(b > 2, a * (a + safe - 1) / ((safe - 2) * (safe - 1) ** 2), np.inf)
        return a * b / ((a + b) ** 2 * (a + b + 1))

    def depth(self, count: Floats, size: Floats) -> Floats:
        return count + self.partner(count, size)

    def shapes(self, location: Floats, concentration: Floats) -> tuple[Floats, Floats]:
        ratio = np.exp(location)
        b = concentration / (1 + ratio)
        return b * ratio, b + self.least_b

    def curvature(self, location: Floats, concentration: Floats) -> Floats:
        return (concentration + 1) / (2 + 2 * np.cosh(location))

    def scores(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats, Floats]:
        partner = self.partner(count, size)
        total = a + b
        total_after = total + (count + partner)
        pull = (count * b - partner * a) / total_after  # total * (posterior - prior mean)
        lift_a, lift_b = log1p_floored(pull / a), log1p_floored(pull / -b)
        value = count * log1p_floored(pull * -reciprocal_or_zero(count))
        value += partner * log1p_floored(pull * reciprocal_or_zero(partner))
        value += a * lift_a + b * lift_b

        slopes = []
        for sign, before, after in (
            (1, a, a + count),
            (1, b, b + partner),
            (-1, total, total_after),
        ):
            (new, new_slope), (old, old_slope) = remainder(after), remainder(before)
            value += new - old if sign > 0 else old - new
            slopes.append(new_slope - old_slope)
        by_a, by_b = lift_a + slopes[0] - slopes[2], lift_b + slopes[1] - slopes[2]
        free = np.maximum(b - self.least_b, TINY)
        return value, a * free / (a + free) * (by_a - by_b), a * by_a + free * by_b

    def posterior_shapes(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        return a + count, b + self.partner(count, size)

    def distribution(self, log_odds: Floats, a: Floats, b: Floats) -> Floats:
        from scipy import special

        # Working from the nearer end keeps the digits of probabilities close to 1.
        high = log_odds > 0
        tail = special.betainc(
            np.where(high, b, a), np.where(high, a, b), special.expit(-np.abs(log_odds))
        )
        return np.where(high, 1 - tail, tail)

    def quantile(self, probability: float, a: Floats, b: Floats) -> Floats:
        from scipy import special

        high = a > b
        near = special.betaincinv(
            np.minimum(a, b), np.maximum(a, b), np.where(high, 1 - probability, probability)
        )
        log_odds = special.logit(np.clip(near, TINY, 1 - 1e-16))
        return np.where(high, -log_odds, log_odds)
