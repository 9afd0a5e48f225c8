"""Quantiles and tail chances of a posterior that is a mixture, with one row of cells."""

from typing import NamedTuple

import numpy as np
from scipy import special

from polars_neb._core.arrays import TINY, Floats, Ints, sums_by
from polars_neb._families.interface import ConjugateFamily
from polars_neb._priors.prior import Posterior

# A component is dropped if its share is below this much of the tail being sought.
_NEGLIGIBLE = 1e-4
# Halley's step cubes the error, so one this small, relative to the tail, is the last.
_CLOSE = 0.02
_MOST_STEPS = 120
_WIDEST = 700.0
# A smaller shape has the same quantiles, all 0, and moments that overflow.
_LEAST_SHAPE = 1e-30


class _Parts(NamedTuple):
    """The components that matter, end to end, on the scale of log rate or log odds."""

    cell: Ints
    share: Floats
    a: Floats
    b: Floats

    def sum(self, values: Floats, cells: int) -> Floats:
        return sums_by(self.cell, self.share * values, cells)


def _parts(family: ConjugateFamily, posterior: Posterior, least: float) -> _Parts:
    shares = posterior.shares[0]
    matters = shares > least
    shares = shares / (shares * matters).sum(axis=0)
    a, b = (
        np.broadcast_to(shape[0], posterior.shares[0].shape)[matters].clip(_LEAST_SHAPE)
        for shape in family.posterior_shapes(*posterior.arguments)
    )
    return _Parts(np.nonzero(matters)[1], shares[matters], a, b)


def chance_above(family: ConjugateFamily, posterior: Posterior, threshold: Floats) -> Floats:
    parts, size = _parts(family, posterior, 1e-12), posterior.arguments[1][0, 0]
    point = family.to_log_odds(np.clip(threshold, 0, family.ceiling), size)
    below = family.distribution(np.clip(point, -_WIDEST, _WIDEST)[parts.cell], parts.a, parts.b)
    chance = np.clip(1 - parts.sum(below, len(size)), 0, 1)
    return np.where(threshold <= 0, 1.0, np.where(threshold >= family.ceiling, 0.0, chance))


def quantile(family: ConjugateFamily, posterior: Posterior, probability: float) -> Floats:
    """The target's quantile, by Halley's method within a bracket, from a close first guess."""
    tail, size = min(probability, 1 - probability), posterior.arguments[1][0, 0]
    parts, n = _parts(family, posterior, _NEGLIGIBLE * tail), len(size)
    z = special.ndtri(probability)
    centre, sd, skew = family.log_odds_shape(parts.a, parts.b)
    point = _first_guess(parts, centre + sd * skew * (z * z - 1) / 6, sd, probability, n)
    low, high, reach = np.full(n, -_WIDEST), np.full(n, _WIDEST), parts.sum(sd, n)
    going = np.ones(n, dtype=bool)
    for _ in range(_MOST_STEPS):
        at = point[parts.cell]
        # A component with a normal's tails that is far from the point lies wholly on one side.
        near = np.flatnonzero(np.abs(at - centre) < sd * (5 + abs(z) + 60 * np.abs(skew)))
        below, density, bend = np.where(at > centre, 1.0, 0.0), np.zeros(len(at)), np.zeros(len(at))
        arguments = at[near], parts.a[near], parts.b[near]
        below[near] = family.distribution(*arguments)
        density[near], bend[near] = family.density(*arguments)
        excess, slope = parts.sum(below, n) - probability, parts.sum(density, n) + TINY
        low, high = np.where(excess < 0, point, low), np.where(excess < 0, high, point)
        newton = -excess / slope
        curve = newton * parts.sum(density * bend, n) / slope / 2
        step = newton / (1 + np.clip(curve, -0.5, 1))
        inside = (np.abs(step) < reach) & (point + step >= low) & (point + step <= high)
        done = inside & (np.abs(excess) < _CLOSE * tail) & (np.abs(curve) < _CLOSE)
        halfway = np.clip((low + high) / 2, point - reach, point + reach)
        point = np.where(going, np.where(inside, point + step, halfway), point)
        reach *= np.where(inside, 1, 3)
        going &= ~done & (high - low > 1e-13 * np.abs(point))
        if not going.any():
            break
        kept = going[parts.cell]
        parts = _Parts(*(values[kept] for values in parts))  # type: ignore[arg-type]
        centre, sd, skew = centre[kept], sd[kept], skew[kept]
    return family.from_log_odds(point, size)


def _first_guess(parts: _Parts, centre: Floats, sd: Floats, probability: float, n: int) -> Floats:
    """The quantile of a mixture of normals that each have their component's, roughly."""
    z, mean = special.ndtri(probability), parts.sum(centre, n)
    spread = np.sqrt(parts.sum(sd**2 + (centre - mean[parts.cell]) ** 2, n))
    point = mean + z * spread
    for _ in range(3):
        distance = (point[parts.cell] - centre) / sd
        excess = parts.sum(special.ndtr(distance), n) - probability
        slope = parts.sum(np.exp(-(distance**2) / 2) / sd, n) / np.sqrt(2 * np.pi) + TINY
        point -= np.clip(excess / slope, -spread / 2, spread / 2)
    return np.clip(point, -_WIDEST, _WIDEST)
