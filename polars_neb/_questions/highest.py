"""The probability that each rate is the highest of its group.

With F each rate's distribution function, that of the highest is G = Π F^weight, and

    P(a rate is the highest) = ∫ G d log F

The integral is a sum over steps of the threshold. Each step's rise in G is divided among the rates
by their rises in log F, so the probabilities add up to 1.
"""

from collections.abc import Callable

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, pick, sums_by

_THRESHOLDS = 40
# A step is halved the sooner, up to this many times, the more log G rises in it.
_MOST_URGENCY = 8

#: P(θ > t) of some entries, given their thresholds on the link scale and their places.
Tail = Callable[[Floats, Ints], Floats]


def probabilities_of_highest(
    tail: Tail, at: Ints, group: Ints, weight: Floats, start: Floats, reach: Floats
) -> Floats:
    """Of the entries `at`, which have these groups and weights.

    By group, the thresholds go out from `start` in steps of at least `reach`, on the link scale.
    """
    n_groups = len(start)
    # Groups by thresholds in order, and the same for log G.
    points = np.tile([-np.inf, np.inf], (n_groups, 1))
    logs_of_all = np.tile([np.log(TINY), 0], (n_groups, 1))
    # Thresholds in the order in which they were tried, by entries; and where each group's are.
    logs = np.zeros((_THRESHOLDS + 2, len(at)))
    tried = np.tile([0, 1], (n_groups, 1))
    point = start
    for index in range(2, len(logs)):
        logs[index] = np.log(np.maximum(1 - tail(point[group], at), TINY))
        added = point, sums_by(group, weight * logs[index], n_groups), np.full(n_groups, index)
        tables = map(np.column_stack, zip((points, logs_of_all, tried), added, strict=True))
        order = np.argsort(np.column_stack([points, point]), axis=1, kind="stable")
        points, logs_of_all, tried = (np.take_along_axis(each, order, axis=1) for each in tables)
        point = _next_threshold(points, logs_of_all, start, reach)

    # Below the lowest threshold next to nothing is left.
    found = np.zeros(len(at))
    entries = np.arange(len(at))
    per_log = np.diff(np.exp(logs_of_all)) / (np.diff(logs_of_all) + TINY)
    for step in range(1, per_log.shape[1]):
        low, high = (logs[tried[group, end], entries] for end in (step, step + 1))
        found += np.maximum(per_log[group, step] * (high - low), 0)
    return np.minimum(found / (sums_by(group, weight * found, n_groups)[group] + TINY), 1)


def _next_threshold(points: Floats, logs_of_all: Floats, start: Floats, reach: Floats) -> Floats:
    """The middle of each group's coarsest step. An open one goes twice as far from the start."""
    urgency = np.clip(np.diff(logs_of_all), 1, _MOST_URGENCY)
    step = (np.diff(np.exp(logs_of_all)) * urgency).argmax(axis=1)
    low, high = pick(points, step), pick(points, step + 1)
    further = [2 * high - start - reach, 2 * low - start + reach]
    return as_floats(np.select([np.isinf(low), np.isinf(high)], further, (low + high) / 2))
