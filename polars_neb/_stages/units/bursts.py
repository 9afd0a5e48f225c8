"""How bursty a group's rows are, by moments, from the scatter within its units.

A row's variance is its family's times 1 + φ₁ + φ₂ × depth, where depth is the Poisson's mean or
the binomial's trials. Moments assume no shape, so packs, clumps and good days are all alike here.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.units.looks import Looks

# Bursts are believed not at all, and fully, at these many standard errors of excess variance.
_DOUBTED, _BELIEVED = 1.5, 3.0
_STEPS = 6


class Bursts(NamedTuple):
    """An entry per group, or per unit or row of one."""

    #: φ₁ and φ₂.
    lumps: Floats
    swings: Floats
    #: A usual row's excess variance.
    excess: Floats
    #: A rough prior for units' rates: its mean, and its variance on the link scale.
    mean: Floats
    variance: Floats

    def at(self, index: Ints | slice) -> "Bursts":
        return Bursts(*(values[index] for values in self))

    def inflation(self, family: BorrowingFamily, size: Floats, expected: Floats) -> Floats:
        """A row's variance over its family's. `size` is as the user gave it."""
        lumps, swings = family.burst_terms(size, expected)
        inflation = 1 + self.lumps * lumps + self.swings * swings
        return np.minimum(inflation, np.maximum(family.top(size), 1))

    def level(self, family: BorrowingFamily, count: Floats, size: Floats) -> tuple[Floats, Floats]:
        """A unit's rough rate, and the size that stands behind it."""
        strength = 1 / (self.variance * family.noise(self.mean))
        # A unit far above the prior contradicts it, and is not held back by it.
        height = count / (size + strength) / self.mean
        strength = strength / (1 + np.maximum(height - 1, 0) * np.minimum(count / 8, 1))
        return (count + strength * self.mean) / (size + strength), size + strength


def fit_bursts(family: BorrowingFamily, looks: Looks, group: Ints, n_groups: int) -> Bursts:
    """`group` gives each unit's group."""

    def total(values: Floats) -> Floats:
        return sums_by(group, np.where(size > 0, values, 0) * looks.weight, n_groups)

    count, size, rows = (looks.sum(each) for each in (looks.count, looks.size, np.ones(1)))
    raw, squares = count / size, looks.sum(looks.size**2)
    # Products of different rows estimate the squared rate, whatever bursts each row has.
    square = np.maximum(count**2 - looks.sum(looks.count**2), 0) / (size**2 - squares + TINY)
    square = np.where(rows > 1, square, 0)
    noise = np.maximum(raw - square * family.sizing.caps_count, 0)
    freedom, shares = rows - 1, 1 - looks.size / (size[looks.unit] + TINY)
    lumps, swings = (
        looks.sum(shares * term) for term in family.burst_terms(looks.given_size, looks.size)
    )
    scatter = looks.sum((looks.count - looks.size * raw[looks.unit]) ** 2 / (looks.size + TINY))
    useful = (freedom > 1e-6) & (lumps > 1e-9) & (count < 1e13)
    surplus = np.where(useful, scatter - freedom * noise, 0)
    terms = np.where(
        useful, [lumps * noise, swings * (noise if family.sizing.caps_count else square)], 0
    )

    # A row that expects no event would have all the say when it sees one.
    usual_size = size / rows
    say = np.minimum(usual_size * family.noise(raw), 1) * useful
    errors = total(say * surplus / (np.maximum(noise, family.noise(raw)) + TINY)) / np.sqrt(
        2 * total(say * freedom) + 1e-6
    )
    trust = np.clip((errors - _DOUBTED) / (_BELIEVED - _DOUBTED), 0, 1)

    none = np.zeros(n_groups)
    bursts = Bursts(
        none, none, none, *rough_prior(family, count, size, looks.weight, group, n_groups)
    )
    if not trust.any():
        return bursts
    given_size, inflation = looks.sum(looks.given_size) / rows, np.ones(len(group))
    # From a bursty start, no one large and steady unit can hold the search at zero.
    bursts = bursts._replace(lumps=none + 1, swings=none + 0.1)
    for _ in range(_STEPS):
        own = bursts.at(group)
        level = own.level(family, count / inflation, size / inflation)[0]
        level = np.maximum(level, raw * count / (2 * count + 100))  # bounds a huge unit's say
        inflation = own.inflation(family, given_size, usual_size * level)
        levers = np.array(family.burst_terms(given_size, usual_size * level)) / inflation
        # A scatter is surer the more events each row expects.
        events = usual_size * family.noise(level) / inflation
        levers *= 1 / (family.noise(level) * inflation * (2 + 1 / events))
        system = np.array([[total(lever * term) for term in (*terms, surplus)] for lever in levers])
        phi = _solve(system)
        rough = rough_prior(
            family, count / inflation, size / inflation, looks.weight, group, n_groups
        )
        mean, variance = np.where(trust > 0, rough, (bursts.mean, bursts.variance))
        bursts = Bursts(phi[0], phi[1], none, mean, variance)
    bursts = bursts._replace(lumps=bursts.lumps * trust, swings=bursts.swings * trust)
    given, levelled = (total(each) / total(rows) for each in (given_size * rows, size))
    excess = bursts.inflation(family, given, levelled * bursts.mean) - 1
    return bursts._replace(excess=np.nan_to_num(excess))


def _solve(system: Floats) -> Floats:
    """φ ≥ 0 from two moment equations, given as equations by φ₁, φ₂ and the surplus."""
    (a, b, first), (c, d, second) = system
    determinant = a * d - b * c
    both = np.array([d * first - b * second, a * second - c * first]) / determinant
    alone = np.maximum([first / a, second / d], 0)
    # Where all rows are as deep, the two cannot be told apart, and share the excess.
    phi = np.where(determinant > 1e-3 * a * d, both, alone / 2)
    phi = np.where(phi[1] < 0, alone * [[1], [0]], np.where(phi[0] < 0, alone * [[0], [1]], phi))
    return np.asarray(np.nan_to_num(phi, posinf=0))


def rough_prior(
    family: BorrowingFamily, count: Floats, size: Floats, units: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """Each group's mean and variance by moments, without units far above the rest."""

    def total(values: Floats) -> Floats:
        return sums_by(group, values * units, n_groups)

    units = units * (size > 0)
    count, size = np.where(size > 0, count, 0), np.where(size > 0, size, 1)
    weight = seen = np.where(count > 0, 1.0, 0.0)
    logs = np.log(count / size + (1 - seen))
    for _ in range(3):
        usual = logs < (total(weight * logs) / total(weight))[group] + 3.5
        weight = seen * usual
    weight = usual = np.maximum(usual, 1 - seen)
    for _ in range(3):
        mean = family.inverse_link(family.link(total(weight * count), total(weight * size), 0.1))
        depth = size * family.noise(mean[group])
        surplus, say = (count - size * mean[group]) ** 2 / depth - 1, weight**2 * depth
        least = np.sqrt(total(say * depth)) + TINY  # a standard error keeps the prior from a point
        variance = np.clip(np.maximum(total(say * surplus), least) / total(say * depth), 1e-9, 3)
        weight = usual / (1 + variance[group] * depth)
    known = np.isfinite(mean * variance)
    return np.where(known, mean, 0.5), np.where(known, variance, 1.0)
