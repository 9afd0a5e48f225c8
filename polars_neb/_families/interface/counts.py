"""What everything may ask of a family, p(y | θ) = a_y θ^y / g(θ), and what a prior may ask."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats


class Sizing(NamedTuple):
    """What a unit's size means to a family."""

    #: The option that gives it, if one does.
    option: str | None = None
    default: float | None = 1.0
    may_be_column: bool = False
    #: Sizes are amounts in any units, and estimates are per unit of size.
    rescales: bool = False
    #: Sizes are whole numbers, which no count exceeds.
    caps_count: bool = False


class Counts(ABC):
    """A count distribution and its target. Arguments broadcast against each other."""

    name: ClassVar[str]
    sizing: ClassVar[Sizing] = Sizing()
    #: What a method or an option may need of it; see `METHODS`.
    offers: ClassVar[tuple[str, ...]] = ()
    #: The least upper bound of the target.
    ceiling: float = np.inf
    #: The support's ends, apart from any that `size` sets.
    lowest: float = 0.0
    highest: float = np.inf
    #: The greatest count that the prior's components can describe.
    reach: float = np.inf

    def __init__(self, natural: bool = False) -> None:
        self.natural = natural

    @property
    def scaled_zero(self) -> float:
        """The count at which a prior's rule for scaled loss is 0."""
        return self.lowest

    def top(self, size: Floats) -> Floats:
        """The greatest possible count."""
        return np.full_like(size, self.highest)

    def with_more_events(self, count: Floats, size: Floats, more: Floats) -> tuple[Floats, Floats]:
        """The count and size after so many further events."""
        return count + more, size

    @abstractmethod
    def ratio(self, count: Floats, size: Floats) -> Floats:
        """a_y / a_(y+1), and 0 where either lies outside the support."""

    @abstractmethod
    def raw(self, count: Floats, size: Floats) -> Floats:
        """The estimate of the target from one unit alone."""

    def outline(self, count: Floats, size: Floats) -> Floats:
        """A non-decreasing curve that a rule with no prior follows past the counts it has seen."""
        return self.raw(count, size)

    @abstractmethod
    def stabilise(self, count: Floats, size: Floats) -> Floats:
        """The count on a scale where its noise has a variance near 1."""

    def saved(self) -> dict[str, Any]:
        """What a model file needs, beyond the name, to build the family again."""
        return {}


class PriorComponents(Counts):
    """A prior is a mixture of components, each described by two numbers `a` and `b`."""

    @abstractmethod
    def log_marginal(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        """Log probability of the count under one component, up to a term free of a and b."""

    @abstractmethod
    def mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        """The target's posterior mean under one component."""

    @abstractmethod
    def inverse_mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        """The posterior mean of 1 / target; huge where it diverges."""

    @abstractmethod
    def variance(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        """The target's posterior variance; infinite where it diverges."""

    @abstractmethod
    def prior_mean(self, size: Floats, a: Floats, b: Floats) -> Floats:
        """The target's mean under one component, kept finite."""
