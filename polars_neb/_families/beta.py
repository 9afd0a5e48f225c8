"""What the binomial and negative binomial share: a likelihood q^y (1 - q)^f and a beta prior."""

from abc import abstractmethod

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.base import ConjugateFamily
from polars_neb._families.likelihoods import (
    LEAST_COMPLEMENT,
    LEAST_DIVISOR,
    beta_binomial,
    log_gamma_moments,
)


def odds(probability: Floats) -> Floats:
    return probability / np.maximum(1 - probability, LEAST_COMPLEMENT)


class BetaFamily(ConjugateFamily):
    HAS_BETA_PRIOR = True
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
            return (a + count) / np.maximum(b + (partner - 1), LEAST_DIVISOR)
        return (a + count) / (a + count + b + partner)

    def inverse_mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        inverse_odds = (b + self.partner(count, size)) / np.maximum(a + (count - 1), LEAST_DIVISOR)
        return inverse_odds if self.on_odds else 1 + inverse_odds

    def variance(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        a, b = self.posterior_shapes(count, size, a, b)
        if self.on_odds:
            safe = np.where(b > 2, b, 3.0)
            return np.where(b > 2, a * (a + safe - 1) / ((safe - 2) * (safe - 1) ** 2), np.inf)
        return a * b / ((a + b) ** 2 * (a + b + 1))

    def information(self, count: Floats, size: Floats) -> Floats:
        return count + self.partner(count, size)

    def shapes(self, location: Floats, concentration: Floats) -> tuple[Floats, Floats]:
        ratio = np.exp(location)
        b = concentration / (1 + ratio)
        return b * ratio, b + self.least_b

    def curvature(self, location: Floats, concentration: Floats) -> Floats:
        return np.asarray((concentration + 1) / (2 + 2 * np.cosh(location)))

    def likelihood(self, count: Floats, size: Floats, a: Floats, b: Floats) -> tuple[Floats, ...]:
        return tuple(beta_binomial(count, self.partner(count, size), a, b, self.least_b))

    def posterior_shapes(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        return a + count, b + self.partner(count, size)

    def log_odds_shape(self, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
        first = log_gamma_moments(a)
        second = log_gamma_moments(b)
        variance = first[1] + second[1]
        return first[0] - second[0], np.sqrt(variance), (first[2] - second[2]) / variance**1.5
