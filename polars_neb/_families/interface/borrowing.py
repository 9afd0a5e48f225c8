"""What pooling, covariates and bursts ask of a family. They work on the mean per unit of size."""

from abc import abstractmethod

import numpy as np

from polars_neb._arrays import TINY, Floats
from polars_neb._families.interface.conjugate import MovableComponents


class MeanScale(MovableComponents):
    @abstractmethod
    def inverse_link(self, location: Floats) -> Floats:
        """The mean at a location."""

    @abstractmethod
    def inflation(self, size: Floats, mean: Floats, concentration: Floats) -> Floats:
        """A count's variance under a component, over its variance at a known mean."""

    @abstractmethod
    def skewness(self, a: Floats, b: Floats) -> Floats:
        """Of the mean under a component."""

    @abstractmethod
    def exponents(self, mean: Floats, start: Floats) -> tuple[Floats, Floats]:
        """How much each of a and b adds to the log likelihood as the mean moves from `start`."""

    def to_mean(self, target: Floats) -> Floats:
        """The mean at which the target has this value."""
        return target

    def from_mean(self, mean: Floats) -> Floats:
        return mean

    def location(self, mean: Floats) -> Floats:
        return self.link(mean, np.ones(1), TINY)

    def concentration(self, a: Floats, b: Floats) -> Floats:
        return self.depth(a, a + b)

    def stein_rows(self, count: Floats, size: Floats) -> tuple[tuple[Floats, Floats], ...]:
        """The counts and sizes at which the mean's rule is the Stein scale's, at y and y - 1."""
        return (count, size), (np.maximum(count - 1, 0), size)
