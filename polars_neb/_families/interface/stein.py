"""What the kernel correction asks of a family. By default it corrects the rule for θ."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface.counts import PriorComponents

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
