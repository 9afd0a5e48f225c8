"""The beta-binomial's tail chances. SciPy's adds up a term for every count, one row at a time."""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.beta import BetaFamily

# Terms are added up within this many of either end. Further in, the count is nearly continuous.
_MOST_TERMS = 64
# A tail smaller than this is added up too, since one minus the rest has lost its digits.
_SMALL, _MOST_TAIL_TERMS = 1e-3, 256
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


def at_most(family: BetaFamily, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
    found, failures = 1.0 * (count >= size), size - count - 1
    inside = (count >= 0) & (count < size)
    low = inside & (count < _MOST_TERMS) & (count <= failures)
    high = inside & ~low & (failures < _MOST_TERMS)
    middle = inside & ~low & ~high
    found[low] = _summed(family, count[low], size[low], a[low], b[low])[0]
    found[high] = _summed(family, failures[high], size[high], b[high], a[high])[1]
    # So few successes come when the next one's turn, itself a beta, lies beyond the rate.
    turn = count[middle] + 1, failures[middle] + 1
    found[middle] = _is_less(family, (a[middle], b[middle]), turn)
    return np.clip(found, 0, 1)


def _summed(
    family: BetaFamily, count: Floats, size: Floats, a: Floats, b: Floats
) -> tuple[Floats, Floats]:
    """The chances of at most this count, and of more."""
    below, beyond = np.zeros((2, len(count)))
    rows, term = np.arange(len(count)), np.exp(family.log_marginal(0 * count, size, a, b))
    for k in range(_MOST_TERMS + _MOST_TAIL_TERMS):
        within = k <= count
        below[rows] += term * within
        beyond[rows] += term * ~within
        term = term * (size - k) * (a + k) / ((k + 1) * (b + (size - k - 1)))
        going = (k < count) | ((below[rows] > 1 - _SMALL) & (term > 1e-7 * beyond[rows]))
        if not (going := going & (k < size)).all():
            rows = rows[going]
            term, count, size, a, b = (x[going] for x in (term, count, size, a, b))
        if not len(rows):
            break
    summed = below > 1 - _SMALL
    beyond[rows] = np.maximum(beyond[rows], 1 - below[rows] - 1e-5)  # too long a tail to finish
    return below, np.where(summed, beyond, 1 - below)


def _is_less(
    family: BetaFamily, first: tuple[Floats, Floats], second: tuple[Floats, Floats]
) -> Floats:
    """The chance that one beta is below another, by quadrature over the narrower."""
    spreads = [np.sqrt(1 / a + 1 / b) for a, b in (first, second)]
    # The first is below the second when one minus the second is below one minus the first.
    swap = spreads[0] < spreads[1]
    wide, narrow = np.where(swap, (second[::-1], first[::-1]), (first, second))
    centre, spread = np.log(narrow[0] / narrow[1]), np.minimum(*spreads)
    total, mass = np.zeros((2, len(centre)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        point = centre + node * spread
        share = weight * np.exp(node**2 / 2) * family.density(point, *narrow)[0]
        total += share * family.distribution(point, *wide)
        mass += share
    return np.asarray(total / mass)
