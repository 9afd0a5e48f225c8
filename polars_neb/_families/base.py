"""What the methods may ask of a family, p(y | θ) = a_y θ^y / g(θ)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from polars_neb._arrays import Floats, Mask

#: One group's posterior mean of θ, as a function of the count.
NaturalRule: TypeAlias = Callable[[Floats], Floats]


class SteinTerms(NamedTuple):
    """A unit's part in an unbiased risk estimate for a rule d on the family's Stein scale.

    Up to a constant, a unit with count y adds `own d(y)² + below d(y-1)² - 2 cross d(y-1)`.
    """

    own: Floats
    below: Floats
    cross: Floats


class Family(ABC):
    """A count distribution, with the target that is estimated for it.

    `size` is always a unit's exposure, trials or r. A prior is a mixture of components, each
    described by two numbers `a` and `b`. Arguments broadcast against each other.
    """

    name: ClassVar[str]
    #: The option that gives `size`, if one does.
    size_option: ClassVar[str | None] = None
    #: The least upper bound of the target.
    ceiling: float = np.inf
    #: The support's ends, apart from any that `size` sets.
    lowest: float = 0.0
    highest: float = np.inf
    #: The greatest count that the prior's components can describe.
    reach: float = np.inf

    def __init__(self, natural: bool = False) -> None:
        self.natural = natural

    def top(self, size: Floats) -> Floats:
        """The greatest possible count."""
        return np.full_like(size, self.highest)

    def supports(self, count: Floats, size: Floats) -> Mask:
        """Whether a_y is positive."""
        return (count >= self.lowest) & (count <= self.top(size))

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

    def natural_limit(self, largest: float, size: float) -> float:
        """A θ that no estimate from counts up to `largest` should pass."""
        return np.inf

    def from_natural(self, theta: Floats, size: Floats) -> Floats:
        """The target at a given θ."""
        return theta

    def to_natural(self, target: Floats, size: Floats) -> Floats:
        return target

    def from_natural_rule(self, count: Floats, size: Floats, rule: NaturalRule) -> Floats:
        """The target's posterior mean at one group's sorted counts, from θ's.

        At the top of a finite support, where θ's mean is not identified, the rule goes on in a
        straight line.
        """
        last = self.top(size) - 1
        theta = rule(np.minimum(count, last))
        if (count > last).any():
            rise = theta - rule(np.maximum(np.minimum(count, last) - 1, self.lowest))
            theta = np.where(count > last, theta + np.maximum(rise, 0), theta)
        return theta

    # The default method corrects a rule on a scale where Stein's identity holds: θ, unless the
    # family overrides the following.

    def stein_terms(self, count: Floats, size: Floats) -> SteinTerms:
        return SteinTerms(np.ones_like(count), np.zeros_like(count), self.ratio(count - 1, size))

    def stein_component(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        """One component's log marginal and posterior mean on the Stein scale."""
        return self.log_marginal(count, size, a, b), self.mean(count, size, a, b)

    def stein_position(self, count: Floats, size: Floats) -> Floats:
        """Where the kernel places a count."""
        return self.stabilise(count + 0.625, size)

    @abstractmethod
    def stein_noise(self, count: Floats, size: Floats, rule: Floats) -> Floats:
        """Roughly the variance of one unit's evidence about the rule."""

    def stein_effect(
        self, count: Floats, size: Floats, start: Floats, at: Floats, below: Floats, scaled: bool
    ) -> Floats:
        """How the estimates `start` move when the rule moves by `at` at y and `below` at y - 1.

        The map is linear. Counts are sorted along the last axis.
        """
        return below if scaled else at


class ConjugateFamily(Family):
    """A family with a conjugate prior, whose components the optimiser can move.

    It sees a component as a `location` (the link of the mean count per unit of size) and a
    `concentration`, which is to a component what `depth` is to a unit.
    """

    #: Whether a count's noise grows in step with it. An outlier then holds little evidence, and
    #: is easily mistaken for the tail of a wide component.
    heavy_tailed = False

    @abstractmethod
    def link(self, events: Floats, size: Floats, least: float = 0.1) -> Floats:
        """The location that explains so many events, or `least` if more, in so much size."""

    @abstractmethod
    def noise(self, mean: Floats) -> Floats:
        """A count's variance per unit of size."""

    @abstractmethod
    def unstabilise(self, z: Floats, size: Floats) -> Floats:
        """The inverse of `stabilise`."""

    @abstractmethod
    def depth(self, count: Floats, size: Floats) -> Floats:
        """How much evidence a unit holds."""

    @abstractmethod
    def shapes(self, location: Floats, concentration: Floats) -> tuple[Floats, Floats]:
        """A component's a and b."""

    def confine(self, location: Floats, concentration: Floats) -> Floats:
        """The nearest location that the optimiser may use."""
        return np.clip(location, -80, 80)

    @abstractmethod
    def curvature(self, location: Floats, concentration: Floats) -> Floats:
        """Roughly the information about the location in a unit of infinite depth."""

    @abstractmethod
    def likelihood(
        self, count: Floats, size: Floats, a: Floats, b: Floats, with_scores: bool
    ) -> tuple[Floats, ...]:
        """The log marginal and, with scores, its derivatives by location and log concentration."""

    @abstractmethod
    def vague(self, mean: Floats, size: Floats) -> tuple[Floats, Floats]:
        """A component at the group's mean, so wide that it leaves a unit near its raw value."""

    def scarce(self, count: Floats, size: Floats) -> tuple[Floats, ...]:
        """The outcomes that a unit may have too few of: events and, for trials, failures."""
        return (count,)

    @abstractmethod
    def after(self, shape: float, size: Floats, outcome: int) -> tuple[Floats, Floats]:
        """A component with `shape` of a scarce outcome, after so much size without one."""

    @abstractmethod
    def posterior_shapes(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        """The a and b of a component after it has seen the count."""

    @abstractmethod
    def distribution(self, log_odds: Floats, a: Floats, b: Floats) -> Floats:
        """A component's distribution function, on the scale of log rate or log odds."""

    @abstractmethod
    def quantile(self, probability: float, a: Floats, b: Floats) -> Floats:
        """The inverse of `distribution`."""

    @abstractmethod
    def from_log_odds(self, log_odds: Floats, size: Floats) -> Floats:
        """The target at a point of the scale that `distribution` uses."""

    def log_marginal(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return self.likelihood(count, size, a, b, with_scores=False)[0]
