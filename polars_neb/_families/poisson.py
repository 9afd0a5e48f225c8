"""Poisson counts: a_y = s^y / y! for exposure s, and θ is the rate per unit of exposure.

A prior component is a gamma distribution with shape a and rate b.
"""

from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
from polars_neb._families.base import LEAST_EXCESS, BorrowingFamily, OneCount, Sizing
from polars_neb._families.likelihoods import (
    FEW_EVENTS,
    LEAST_DIVISOR,
    LEAST_NOISE,
    LEAST_SHAPE,
    STRENGTHS,
    gamma_poisson,
    log_gamma_moments,
)

# The most that a very wide component is worth, in events.
_VAGUE_SHAPE = 0.01
# NumPy draws no Poisson count with a larger mean.
_LARGEST_MEAN = 4e18


class Poisson(BorrowingFamily):
    name = "poisson"
    sizing = Sizing("exposure", may_be_column=True, rescales=True)
    offers: ClassVar[tuple[str, ...]] = (
        "conjugate prior",
        "every unit",
        "normal limit",
        "added noise",
        "borrowing",
    )

    def ratio(self, count: Floats, size: Floats) -> Floats:
        return (count + 1) / size

    def raw(self, count: Floats, size: Floats) -> Floats:
        return count / size

    def stabilise(self, count: Floats, size: Floats) -> Floats:
        return 2 * np.sqrt(count)

    def unstabilise(self, z: Floats, size: Floats) -> Floats:
        return z * z / 4

    def mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return (a + count) / (b + size)

    def inverse_mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return (b + size) / np.maximum(a + (count - 1), LEAST_DIVISOR)

    def variance(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return self.moments(count, size, a, b)[1]

    def moments(self, count: Floats, size: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        rate = b + size
        mean = (a + count) / rate
        return mean, mean / rate

    def stein_variance(self, count: Floats, size: Floats, rule: Floats) -> Floats:
        return rule + LEAST_NOISE

    def link(self, events: Floats, size: Floats, least: float = FEW_EVENTS) -> Floats:
        return np.log(np.maximum(events, least) / size)

    def variance_function(self, mean: Floats) -> Floats:
        return mean

    def information(self, count: Floats, size: Floats) -> Floats:
        return count

    def shapes(self, location: Floats, concentration: Floats) -> tuple[Floats, Floats]:
        return concentration, concentration * np.exp(-location)

    def curvature(self, location: Floats, concentration: Floats) -> Floats:
        return concentration

    def likelihood(self, count: Floats, size: Floats, a: Floats, b: Floats) -> tuple[Floats, ...]:
        return tuple(gamma_poisson(count, size, a, b))

    def vague(self, mean: Floats, size: Floats) -> tuple[Floats, Floats]:
        rate = _VAGUE_SHAPE / (mean + 1 / size)
        return np.maximum(rate * mean, LEAST_SHAPE), rate

    def after(self, shape: float, size: Floats, outcome: int) -> tuple[Floats, Floats]:
        return np.full_like(size, shape), size

    def prior_mean(self, size: Floats, a: Floats, b: Floats) -> Floats:
        return a / b

    def posterior_shapes(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        return a + count, b + size

    def log_odds_shape(self, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
        mean, variance, third = log_gamma_moments(a)
        return mean - np.log(b), np.sqrt(variance), third / variance**1.5

    def to_log_odds(self, target: Floats, size: Floats) -> Floats:
        return np.log(target)

    def from_log_odds(self, log_odds: Floats, size: Floats) -> Floats:
        return np.exp(log_odds)

    def inverse_link(self, location: Floats) -> Floats:
        return np.exp(location)

    def inflation(self, size: Floats, mean: Floats, concentration: Floats) -> Floats:
        return 1 + size * mean / concentration

    def shifted(self, mean: Floats, offset: Floats) -> Floats:
        return mean * np.exp(offset)

    def moved_shapes(
        self, a: Floats, b: Floats, offset: Floats, mean: Floats | None = None
    ) -> tuple[Floats, Floats]:
        return a, b * np.exp(-offset)

    def widened_shapes(
        self, a: Floats, b: Floats, variance: Floats | float
    ) -> tuple[Floats, Floats]:
        """1 + 1 / new a = (1 + 1 / a) × (1 + variance)."""
        divisor = variance * a + (1 + variance)
        return a / divisor, b / divisor

    def matched_shapes(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        b = (mean / (variance + TINY)).clip(*STRENGTHS)
        return mean * b + TINY, b

    def size_of(self, a: Floats, b: Floats) -> Floats:
        return b

    def dispersion_terms(self, size: Floats, expected: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(expected), expected

    def variance_slope(self, mean: Floats) -> float:
        return 1.0

    def mean_variance_function(self, mean: Floats, variance: Floats) -> Floats:
        return mean

    def as_one_count(self, size: Floats, mean: Floats, variance: Floats) -> OneCount:
        return OneCount(0.0, np.ones(len(mean)), mean, np.maximum(variance - mean, 0))

    def draw_rates(self, a: Floats, b: Floats, generator: np.random.Generator) -> Floats:
        return generator.standard_gamma(a) / b

    def draw_counts(
        self, size: Floats, rate: Floats, inflation: Floats, generator: np.random.Generator
    ) -> Ints:
        expected = size * rate
        shape = expected / np.maximum(inflation - 1, LEAST_EXCESS * expected + TINY) + TINY
        mean = expected * generator.standard_gamma(shape) / shape
        return generator.poisson(np.minimum(mean, _LARGEST_MEAN))
