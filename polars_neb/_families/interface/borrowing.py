"""What pooling, covariates and units ask of a family. They work on the mean per unit of size."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
from polars_neb._families.interface.conjugate import MovableComponents, Quantiles

#: A beta's variance has a limit, which is approached and not reached. By moments its strength is
#: mean × (1 - mean) / variance - 1, but at least this share of the first term.
LEAST_STRENGTH_SHARE = 0.05
#: A smaller excess variance is as good as none, and still gives a distribution to draw from.
LEAST_EXCESS = 1e-18


class OneCount(NamedTuple):
    """A number of certain events, plus one count of this size at an uncertain rate."""

    certain: Floats | float
    size: Floats
    rate: Floats
    rate_variance: Floats


class MeanScale(MovableComponents, Quantiles):
    #: v₂ in the variance function V(mean) = mean + v₂ mean² (Morris, 1982).
    variance_quadratic = 0.0

    @abstractmethod
    def inverse_link(self, location: Floats) -> Floats:
        """The mean at a location."""

    @abstractmethod
    def inflation(self, size: Floats, mean: Floats, concentration: Floats) -> Floats:
        """A count's variance under a component, over its variance at a known mean."""

    @abstractmethod
    def shifted(self, mean: Floats, offset: Floats) -> Floats:
        """The mean that lies `offset` further along the link scale."""

    @abstractmethod
    def moved_shapes(
        self, a: Floats, b: Floats, offset: Floats, mean: Floats
    ) -> tuple[Floats, Floats]:
        """A component shifted along the link scale, and as wide there as it was at `mean`."""

    @abstractmethod
    def size_of(self, a: Floats, b: Floats) -> Floats:
        """The size that a component is worth."""

    @abstractmethod
    def dispersion_terms(self, size: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """What the linear and the quadratic term of overdispersion multiply, in an inflation."""

    @abstractmethod
    def variance_slope(self, mean: Floats) -> Floats | float:
        """The derivative of the variance function."""

    @abstractmethod
    def mean_variance_function(self, mean: Floats, variance: Floats) -> Floats:
        """E V(rate), for a rate with this mean and variance."""

    @abstractmethod
    def as_one_count(self, size: Floats, mean: Floats, variance: Floats) -> OneCount:
        """What has the mean and variance of a sum of counts, whose sizes add up to `size`."""

    @abstractmethod
    def draw_rates(self, a: Floats, b: Floats, generator: np.random.Generator) -> Floats:
        """One from each component."""

    @abstractmethod
    def draw_counts(
        self, size: Floats, rate: Floats, inflation: Floats, generator: np.random.Generator
    ) -> Ints:
        """Overdispersion is so much more variance in the rate that each count meets."""

    @property
    def targets_the_mean(self) -> bool:
        return True

    def quadratic_term(self, link_variance: Floats, mean: Floats) -> Floats:
        """The φ₂ of counts whose rates each vary by so much on the link scale, about this mean."""
        return link_variance

    def moved(
        self, count: Floats, size: Floats, offset: Floats, mean: Floats
    ) -> tuple[Floats, Floats]:
        """The count and size that say of a shifted rate what these say of one near `mean`."""
        nothing = np.zeros(1)
        a, b = self.moved_shapes(
            *self.posterior_shapes(count, size, nothing, nothing), offset, mean
        )
        return a, self.size_of(a, b)

    def concentration_at(self, mean: Floats, variance: Floats | float) -> Floats:
        """That of a component with this mean, and this variance on the link scale."""
        per_size = self.information(mean, np.ones_like(mean))
        information = per_size / (variance * self.variance_function(mean))
        return np.asarray(
            np.maximum(information + self.variance_quadratic, information * LEAST_STRENGTH_SHARE)
        )

    def to_mean(self, target: Floats) -> Floats:
        """The mean at which the target has this value."""
        return target

    def from_mean(self, mean: Floats) -> Floats:
        return mean

    def location(self, mean: Floats) -> Floats:
        return self.link(mean, np.array(1.0), TINY)
