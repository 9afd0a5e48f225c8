"""What the methods that estimate θ's rule ask of a family. The defaults suit a target of θ."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface.counts import Counts

#: One group's posterior mean of θ, as a function of the count.
NaturalRule: TypeAlias = Callable[[Floats], Floats]


class NaturalScale(Counts):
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
