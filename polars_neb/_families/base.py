"""The families' interface, in a part for each kind of user."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints
from polars_neb._families.likelihoods import FARTHEST_LOCATION, FEW_EVENTS

# --------------------------------------------------------------------------------------------------
# What everything may ask of a family, p(y | θ) = a_y θ^y / g(θ), and what a prior may ask.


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


class CountFamily(ABC):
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


class PriorComponents(CountFamily):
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

    def moments(self, count: Floats, size: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """`mean` and `variance`."""
        return self.mean(count, size, a, b), self.variance(count, size, a, b)

    @abstractmethod
    def prior_mean(self, size: Floats, a: Floats, b: Floats) -> Floats:
        """The target's mean under one component, kept finite."""


# --------------------------------------------------------------------------------------------------
# What the methods that estimate θ's rule ask of a family. The defaults suit a target of θ.

#: One group's posterior mean of θ, as a function of the count.
NaturalRule: TypeAlias = Callable[[Floats], Floats]


class NaturalScale(CountFamily):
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


# --------------------------------------------------------------------------------------------------
# What the kernel correction asks of a family. By default it corrects the rule for θ.

# In events. Without it the square root would put a count of 0 too far from the others.
_OFFSET = 0.625


class SteinTerms(NamedTuple):
    """A unit's part in an unbiased risk estimate for a rule d on the family's Stein scale.

    Up to a constant, a unit with count y adds `own d(y)² + below d(y-1)² - 2 cross d(y-1)`.
    """

    own: Floats
    below: Floats
    cross: Floats


class SteinScale(PriorComponents):
    def stein_terms(self, count: Floats, size: Floats) -> SteinTerms:
        return SteinTerms(np.ones_like(count), np.zeros_like(count), self.ratio(count - 1, size))

    def stein_component(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        """One component's log marginal and posterior mean on the Stein scale."""
        return self.log_marginal(count, size, a, b), self.mean(count, size, a, b)

    def stein_position(self, count: Floats, size: Floats) -> Floats:
        """Where the kernel places a count."""
        return self.stabilise(count + _OFFSET, size)

    @abstractmethod
    def stein_variance(self, count: Floats, size: Floats, rule: Floats) -> Floats:
        """Roughly the variance of one unit's evidence about the rule."""

    def stein_effect(
        self, count: Floats, size: Floats, start: Floats, at: Floats, below: Floats, scaled: bool
    ) -> Floats:
        """How the estimates `start` move when the rule moves by `at` at y and `below` at y - 1.

        The map is linear. Counts are sorted along the last axis.
        """
        return below if scaled else at


# --------------------------------------------------------------------------------------------------
# What the smooth prior's optimiser, and intervals, ask of a family with a conjugate prior.


class MovableComponents(PriorComponents):
    """The optimiser sees a component as a `location` (the link of the mean count per unit of
    size) and a `concentration`, which is to a component what `information` is to a unit.
    """

    #: Whether a count's noise grows in step with it. An outlier then holds little evidence, and
    #: is easily mistaken for the tail of a wide component.
    heavy_tailed = False

    @abstractmethod
    def link(self, events: Floats, size: Floats, least: float = FEW_EVENTS) -> Floats:
        """The location that explains so many events, or `least` if more, in so much size."""

    @abstractmethod
    def variance_function(self, mean: Floats) -> Floats:
        """A count's variance per unit of size."""

    @abstractmethod
    def unstabilise(self, z: Floats, size: Floats) -> Floats:
        """The inverse of `stabilise`."""

    @abstractmethod
    def information(self, count: Floats, size: Floats) -> Floats:
        """How much evidence a unit holds."""

    @abstractmethod
    def shapes(self, location: Floats, concentration: Floats) -> tuple[Floats, Floats]:
        """A component's a and b."""

    def confine(self, location: Floats, concentration: Floats) -> Floats:
        """The nearest location that the optimiser may use."""
        return np.minimum(np.maximum(location, -FARTHEST_LOCATION), FARTHEST_LOCATION)

    @abstractmethod
    def curvature(self, location: Floats, concentration: Floats) -> Floats:
        """Roughly the information about the location in a unit of infinite size."""

    @abstractmethod
    def likelihood(self, count: Floats, size: Floats, a: Floats, b: Floats) -> tuple[Floats, ...]:
        """The log marginal, and its derivatives by location and log concentration."""

    def selection(self, size: Floats, a: Floats, b: Floats) -> tuple[Floats, ...]:
        """Like `likelihood`, for how much likelier a unit is to be in the table than one of size 1.

        Empty if every unit is there.
        """
        return ()

    @abstractmethod
    def vague(self, mean: Floats, size: Floats) -> tuple[Floats, Floats]:
        """A component at the group's mean, so wide that it leaves a unit near its raw value."""

    def scarce(self, count: Floats, size: Floats) -> tuple[Floats, ...]:
        """The outcomes that a unit may have too few of: events and, for trials, failures."""
        return (count,)

    @abstractmethod
    def after(self, shape: float, size: Floats, outcome: int) -> tuple[Floats, Floats]:
        """A component with `shape` of a scarce outcome, after so much size without one."""

    def log_marginal(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return self.likelihood(count, size, a, b)[0]


class Quantiles(PriorComponents):
    @abstractmethod
    def posterior_shapes(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        """The a and b of a component after it has seen the count."""

    @abstractmethod
    def log_odds_shape(self, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
        """Roughly a component's mean, standard deviation and skewness on that scale."""

    @abstractmethod
    def to_log_odds(self, target: Floats, size: Floats) -> Floats:
        """The inverse of `from_log_odds`."""

    @abstractmethod
    def from_log_odds(self, log_odds: Floats, size: Floats) -> Floats:
        """The target at a point of the scale of log rate or log odds."""


# --------------------------------------------------------------------------------------------------
# What pooling, covariates and units ask of a family. They work on the mean per unit of size.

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
        self, a: Floats, b: Floats, offset: Floats, mean: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """A component shifted along the link scale, and as wide there as it was at `mean`.

        By default that is its own mean.
        """

    @abstractmethod
    def widened_shapes(
        self, a: Floats, b: Floats, variance: Floats | float
    ) -> tuple[Floats, Floats]:
        """A component with its mean, and further noise of this variance on the link scale."""

    @abstractmethod
    def matched_shapes(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The component that has this mean and variance."""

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


# --------------------------------------------------------------------------------------------------
# The families' interface, in a file for each kind of user.


class Family(SteinScale, NaturalScale):
    @property
    def conjugate(self) -> "ConjugateFamily":
        raise TypeError(f"the {self.name} family has no conjugate prior")

    @property
    def borrowing(self) -> "BorrowingFamily":
        raise TypeError(f"the {self.name} family cannot borrow")


class ConjugateFamily(Family, MovableComponents, Quantiles):
    offers: ClassVar[tuple[str, ...]] = ("conjugate prior", "every unit")
    #: Otherwise its prior is a gamma.
    HAS_BETA_PRIOR: ClassVar[bool] = False

    @property
    def conjugate(self) -> "ConjugateFamily":
        return self


class BorrowingFamily(ConjugateFamily, MeanScale):
    @property
    def borrowing(self) -> "BorrowingFamily":
        return self

    @property
    def on_means(self) -> "BorrowingFamily":
        """The same family, with the mean as its target."""
        return type(self)()
