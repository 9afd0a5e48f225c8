"""A test of whether series drift at all, which assumes nothing of how their levels differ.

The likelihood cannot decide this, since drift would also make up for the working prior's shape.
Each series' residuals about its own mean are standardised, and pairs of them are multiplied:

    T = Σ over pairs of exp(-gap / range) × residual × residual

Its mean and variance are those under any order of a series' observations.
"""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats
from polars_neb._core.kernels import kernel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.time.batch import Batch
from polars_neb._stages.units.overdispersion import LARGEST_COUNT

# The ranges that are tried, as powers of a usual series' length in steps.
_RANGE_POWERS = (0.0, 0.4, 0.8)
# Smaller squares, in proportion, are what rounding leaves of a constant series.
_ROUNDING = 1e-20
# A series whose scatter is all in one count varies less under reordering, but by at least this.
_LEAST_VARIANCE_SHARE = 0.1
_LEAST_VARIANCE = 1e-6


def drift_z_scores(family: BorrowingFamily, batch: Batch, steps: Floats) -> Floats:
    """By scope: the largest over the ranges. Each observation has a size, and a time in `steps`."""
    series = batch.series
    number, lengths = series.number, series.lengths
    count, size = batch.at_baseline(family)
    events = series.sum(count)
    exposure = series.sum(size) + TINY
    residual = (count - size * (events / exposure)[number]) / np.sqrt(size + TINY)
    residual *= events[number] < LARGEST_COUNT
    freedom = np.maximum(lengths - 1, 0)
    squares = series.sum(residual**2) + _ROUNDING * events / exposure + TINY
    residual *= np.sqrt(freedom / squares)[number]
    share = np.sqrt(size / exposure[number])

    # A series that expects next to no event in an observation says little of their order.
    information = exposure / np.maximum(lengths, 1) * family.variance_function(events / exposure)
    weight = information / (1 + information) * (series.sum(residual**2) > 0.5)
    pairs = np.maximum(lengths * freedom / 2, 1)
    concentration = series.sum(residual**4) / np.maximum(freedom, 1) ** 2
    light_tails = np.maximum(1 - concentration, _LEAST_VARIANCE_SHARE)
    total = batch.sum_over_series
    usual_length = np.maximum(total(lengths * freedom) / np.maximum(total(freedom), 1), 1)
    scores = []
    for power in _RANGE_POWERS:
        time = steps / batch.by_observation(usual_length**power)
        products, by_chance, nearness, squares = pair_sums(series.starts, time, residual, share)
        variance = np.maximum(squares - nearness**2 / pairs, 0) * light_tails
        null_variance = total(weight**2 * variance) + _LEAST_VARIANCE
        scores.append(total(weight * (products + by_chance)) / np.sqrt(null_variance))
    return as_floats(np.nan_to_num(scores).max(axis=0))


@kernel
def pair_sums(starts: Ints, time: Floats, first: Floats, second: Floats) -> Floats:
    """Four sums over each series' pairs, with k = exp(-gap): of k first first, k second second,
    k and k².
    """
    sums = np.zeros((4, len(starts) - 1))
    for series in range(len(starts) - 1):
        of_first = 0.0
        of_second = 0.0
        of_ones = 0.0
        of_squares = 0.0
        for at in range(starts[series] + 1, starts[series + 1]):
            kept = math.exp(time[at - 1] - time[at])
            of_first = kept * (of_first + first[at - 1])
            of_second = kept * (of_second + second[at - 1])
            of_ones = kept * (of_ones + 1)
            of_squares = kept**2 * (of_squares + 1)
            sums[0, series] += of_first * first[at]
            sums[1, series] += of_second * second[at]
            sums[2, series] += of_ones
            sums[3, series] += of_squares
    return sums
