"""What the smooth prior's optimiser, and intervals, ask of a family with a conjugate prior."""

from abc import abstractmethod

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface.counts import PriorComponents
from polars_neb._families.limits import (
    FARTHEST_LOCATION,
    FEW_EVENTS,
)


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
        return np.clip(location, -FARTHEST_LOCATION, FARTHEST_LOCATION)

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
    def as_beta(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """The beta whose log odds are distributed about their mode as this component's are.

        For a gamma, read the log rate. Either way the mode is log(a / b).
        """

    @abstractmethod
    def log_odds_shape(self, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
        """Roughly a component's mean, standard deviation and skewness on that scale."""

    @abstractmethod
    def to_log_odds(self, target: Floats, size: Floats) -> Floats:
        """The inverse of `from_log_odds`."""

    @abstractmethod
    def from_log_odds(self, log_odds: Floats, size: Floats) -> Floats:
        """The target at a point of the scale of log rate or log odds."""
