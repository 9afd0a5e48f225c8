"""A unit's effective count and size, by quasi-likelihood, from a few running sums:

    count = Σ y / inflation,  size = Σ s / inflation

Each row's inflation is first taken at its group's usual rate. The sums then do not depend on the
unit's own rate, so a row can be added to them. `rescaling` allows for that rate
afterwards.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, as_floats, rounded
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Effective
from polars_neb._stages.units.overdispersion import Overdispersion

# The prior odds that a unit in an overdispersed group is not overdispersed itself.
_STEADY_ODDS = 0.01
# A scatter shows steadiness only in rows that expect about this many clumps of events.
_INFORMATIVE_EVENTS = 5.0
_LARGEST_LOG_ODDS = 50
# Sums are rounded to this many bits.
_BITS = 36


class Sums(NamedTuple):
    rows: Floats
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    #: Of size², and of count² / size, both effective.
    size_squares: Floats
    count_squares: Floats
    #: The size before it was divided by any inflation.
    full_size: Floats

    @staticmethod
    def terms(
        family: BorrowingFamily,
        dispersion: Overdispersion,
        given_size: Floats,
        count: Floats,
        size: Floats,
    ) -> "Sums":
        """What each row adds."""
        weight = 1 / dispersion.inflation(family, given_size, size * dispersion.mean)
        count = count * weight
        kept = size * weight
        return Sums(as_floats(size > 0), count, kept, kept**2, count**2 / (kept + TINY), size)


def rescaling(
    family: BorrowingFamily, dispersion: Overdispersion, sums: Sums
) -> tuple[Floats, Floats]:
    """Further factors on the count and on the size, now that the unit's own rate is seen."""
    size = sums.size + TINY
    # The quadratic term inflates a Poisson unit's variance more, the higher its rate.
    per_rate = dispersion.quadratic * sums.size_squares / size * (1 + family.variance_quadratic)
    further = np.ones_like(size)
    for _ in range(2):
        level, strength = dispersion.level(family, sums.count / further, size / further)
        no_inflation = size / (sums.full_size + TINY)
        further = np.maximum(1 + per_rate * (level - dispersion.mean), no_inflation)

    usual = np.maximum(sums.full_size / size, 1)
    inflation = np.maximum(further * usual, 1)
    overdispersed = _chance_of_overdispersion(family, dispersion, sums, usual, inflation)
    factor = usual / (1 + overdispersed * (inflation - 1))
    # The quadratic term leaves a longer upper tail than such a count has, and so a higher mean.
    quadratic_share = np.minimum(per_rate * level / further, 1)
    skew = overdispersed * quadratic_share / np.maximum(level * strength, 1)
    return factor, factor / (1 + skew)


def _chance_of_overdispersion(
    family: BorrowingFamily,
    dispersion: Overdispersion,
    sums: Sums,
    usual: Floats,
    inflation: Floats,
) -> Floats:
    """From the unit's own Pearson statistic X², which is χ² times 1 or times the inflation:

    log Bayes factor for steadiness = df × log(inflation) / 2 - X² × (1 - 1 / inflation) / 2
    """
    raw = sums.count / (sums.size + TINY)
    unit_variance = family.variance_function(raw)
    pearson = np.maximum(sums.count_squares - sums.count * raw, 0) * usual / (unit_variance + TINY)
    clumps = unit_variance * sums.full_size / np.maximum(sums.rows, 1) / (1 + dispersion.linear)
    df = np.maximum(sums.rows - 1, 0) / (1 + (_INFORMATIVE_EVENTS / (clumps + TINY)) ** 4)
    log_factor = df * np.log(inflation) / 2 - pearson * (1 - 1 / inflation) / 2
    return as_floats(1 / (1 + _STEADY_ODDS * np.exp(np.minimum(log_factor, _LARGEST_LOG_ODDS))))


def effective(family: BorrowingFamily, dispersion: Overdispersion, sums: Sums) -> Effective:
    count, size = sums.count, sums.size
    if (overdispersed := dispersion.excess > 0).any():
        on_count, on_size = np.where(overdispersed, rescaling(family, dispersion, sums), 1)
        count = count * on_count
        size = size * on_size
    # Like units must be equal, in whatever order their rows were added up.
    return Effective(*(np.where(sums.rows > 1, _rounded(each), each) for each in (count, size)))


def _rounded(values: Floats) -> Floats:
    return np.where(values == np.floor(values), values, rounded(values, _BITS))
