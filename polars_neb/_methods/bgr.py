"""Brown, Greenshtein and Ritov's smoothed Robbins rule for Poisson counts.

Add Poisson(h) noise to the counts, apply Robbins' formula, average the noise out again, and
make the result monotone. h is chosen by thinning: a binomial share of each count predicts the
rest.
"""

import numpy as np
from scipy import optimize, special, stats

from polars_neb._core.arrays import Floats, reciprocal_or_zero
from polars_neb._core.constants import ROUNDING
from polars_neb._families.base import NaturalRule
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.interpolation import through
from polars_neb._methods.natural import Group, fit_each

BANDWIDTHS = (0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)
_KEPT = 0.9  # the share of events that thinning keeps for the fit
_THINNINGS = 20
_NODES = 32  # how many values of the removed events a cell may draw from
# A histogram with many cells is thinned fewer times, to this many cells in all.
_THINNED_CELLS = 10_000
# Sums over noise cover so many standard deviations and, for a small mean, so many counts more.
_REACH = 8
_MARGIN = 12
_MOST_DRAWS = 1e15


def fit(given: BatchToFit) -> BatchEstimates:
    return fit_each(given, _fit_group)


def _fit_group(spec: RuleSpec, group: Group) -> tuple[NaturalRule, float]:
    bandwidths = spec.bandwidth or BANDWIDTHS
    best = bandwidths[0]
    if len(bandwidths) > 1:
        best = bandwidths[int(np.argmin(_thinning_errors(group, bandwidths)))]
    values = smoothed_robbins(group.count, group.units, best)
    return through(group.count, values), best


def smoothed_robbins(count: Floats, units: Floats, h: float) -> Floats:
    """The rule at sorted, distinct counts."""
    noise = np.arange(-1, int(h + _REACH * np.sqrt(h)) + _MARGIN)
    chance = np.exp(special.xlogy(noise, h) - h - special.gammaln(noise + 1))
    noisy = count.astype(np.int64)[:, None] + noise
    place = np.unique(noisy, return_inverse=True)[1].reshape(noisy.shape)
    frequency = np.bincount(place.ravel(), np.outer(units, chance).ravel())
    # (z + 1) f(z + 1) - h f(z), rearranged so that nothing cancels.
    lead = np.bincount(place.ravel(), np.outer(units * count, np.append(chance[1:], 0)).ravel())
    robbins = lead * reciprocal_or_zero(frequency.astype(float))
    return np.asarray(optimize.isotonic_regression(robbins[place] @ chance, weights=units).x)


def _thinning_errors(group: Group, bandwidths: tuple[float, ...]) -> Floats:
    """Each h's squared error in predicting the events that thinning removed."""
    count = group.count[:, None]
    centre = (1 - _KEPT) * count
    sd = np.sqrt(_KEPT * (1 - _KEPT) * count)
    stride = np.ceil((_REACH * sd + 1) / _NODES)
    removed = np.maximum(np.floor(centre) - stride * _NODES / 2, 0) + stride * np.arange(_NODES)
    chance = np.asarray(stats.binom.pmf(removed, count, 1 - _KEPT))
    chance /= chance.sum(axis=1, keepdims=True)
    draws = np.ceil(np.minimum(group.units, _MOST_DRAWS) * (1 - ROUNDING)).astype(np.int64)

    # A fixed seed and sorted cells make the choice a function of the histogram alone.
    generator = np.random.default_rng(0)
    errors = np.zeros(len(bandwidths))
    for _ in range(int(np.clip(_THINNED_CELLS // len(count), 1, _THINNINGS))):
        units = generator.multinomial(draws, chance) * (group.units / draws)[:, None]
        drawn = (units > 0) & (removed <= count)
        kept, place = np.unique((count - removed)[drawn], return_inverse=True)
        histogram = np.bincount(place, units[drawn]).astype(float)
        truth = removed[drawn] * _KEPT / (1 - _KEPT)
        for index, h in enumerate(bandwidths):
            estimate = smoothed_robbins(kept, histogram, h)[place]
            errors[index] += units[drawn] @ (estimate - truth) ** 2
    return errors
