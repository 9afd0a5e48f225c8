"""Poisson counts from a table that lacks the units with no event: a_y = s^y / y! from y = 1.

A component is a gamma over all units, seen or not, so a seen unit's posterior is the Poisson's.
Its weight is its share of the seen units of size 1.
"""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.poisson import Poisson

_NEWTON_STEPS = 5
_LEAST_START = 1e-6
_LARGEST_EXPONENT = 700


class TruncatedPoisson(Poisson):
    name = "truncated_poisson"
    offers = ("conjugate prior",)
    lowest = 1.0

    @property
    def scaled_zero(self) -> float:
        return 0.0

    def ratio(self, count: Floats, size: Floats) -> Floats:
        return (count > 0) * super().ratio(count, size)

    def raw(self, count: Floats, size: Floats) -> Floats:
        """The maximum likelihood rate: the m at which m / (1 - exp(-m)) is the count."""
        mean = np.minimum(count, 2 * np.maximum(count - 1, _LEAST_START))
        for _ in range(_NEWTON_STEPS):  # Newton's method, from above
            seen = -np.expm1(-mean)
            mean = mean - (mean - count * seen) / (1 - count * (1 - seen))
        return np.where(count > 1, mean, 0) / size

    def information(self, count: Floats, size: Floats) -> Floats:
        return np.maximum(count - 1, 0)

    def scarce(self, count: Floats, size: Floats) -> tuple[Floats, ...]:
        return (count - 1,)

    def likelihood(self, count: Floats, size: Floats, a: Floats, b: Floats) -> tuple[Floats, ...]:
        whole = super().likelihood(count, size, a, b)
        return tuple(map(np.subtract, whole, _log_seen(np.ones(1), a, b)))

    def selection(self, size: Floats, a: Floats, b: Floats) -> tuple[Floats, ...]:
        return tuple(map(np.subtract, _log_seen(size, a, b), _log_seen(np.ones(1), a, b)))


def _log_seen(size: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
    """The log chance of an event, and its derivatives by location and log concentration."""
    hazard = a * np.log1p(size / b)
    by_location = a * size / (b + size)
    odds = np.expm1(np.minimum(hazard, _LARGEST_EXPONENT))
    return np.log(-np.expm1(-hazard)), by_location / odds, (hazard - by_location) / odds
