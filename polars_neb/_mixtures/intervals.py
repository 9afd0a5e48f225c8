"""Intervals and tail chances of a posterior that is a mixture, with one row of cells."""

from statistics import NormalDist

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._families.interface import ConjugateFamily
from polars_neb._families.tails import rates
from polars_neb._mixtures.prior import MixturePosterior


def interval(
    family: ConjugateFamily, posterior: MixturePosterior, level: float, cells: Ints
) -> Floats:
    """The target's two quantiles, with equal tails beyond them, by these cells."""
    tail = (1 - level) / 2
    weight, location, a, b = (each[cells] for each in _mixture(family, posterior))
    ends = rates.quantiles(weight, location, a, b, tail, -NormalDist().inv_cdf(tail))
    return family.from_log_odds(ends, posterior.size[cells])


def chance_above(family: ConjugateFamily, posterior: MixturePosterior, threshold: Floats) -> Floats:
    point = family.to_log_odds(np.clip(threshold, 0, family.ceiling), posterior.size)
    chance = np.minimum(rates.chance_above(*_mixture(family, posterior), np.nan_to_num(point)), 1)
    return np.select(
        [np.isnan(threshold), threshold <= 0, threshold >= family.ceiling], [np.nan, 1, 0], chance
    )


def _mixture(
    family: ConjugateFamily, posterior: MixturePosterior
) -> tuple[Floats, Floats, Floats, Floats]:
    """Weights, locations and two shapes, each as cells by components."""
    mixture = posterior.as_prior()
    weight = mixture.weight[0].T
    a = mixture.a[0].T
    b = mixture.b[0].T
    return weight, np.log(a) - np.log(b), *family.as_beta(a, b)
