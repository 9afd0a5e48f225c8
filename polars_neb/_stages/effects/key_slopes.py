"""The random slopes of keys' levels, such as a festival that lifts some items and not others.

They are learned only by comparing a unit's rows with each other. With `time` those rows must also
be near each other, or a covariate that changes slowly would take each unit's drift for its effect.
"""

from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import Floats, Ints, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.effects import random_slopes
from polars_neb._stages.effects.random_slopes import Departures, Owned
from polars_neb._stages.effects.regression import KeySlopes, Regression
from polars_neb._stages.effects.sample import Sample
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.rows import Levels, Membership, Rows, distinct_numbers
from polars_neb._stages.subsampling import choose_within

# The rows that slopes need, and that their variances are estimated on.
_LEAST_ROWS = 150
_MOST_ROWS = 60_000
# A unit's times are cut into this many stretches, of these lengths at least and at most.
_STRETCHES = 4
_STRETCH_LENGTHS = (2, 13)
# A variance of units' levels so large that no unit is compared with another.
_FREE_LEVELS = 1e3


def tried_axes(regression: Regression) -> list[int]:
    return [i for i in random_slopes.narrow_axes(regression) if regression.varies_within_units[i]]


def with_key_slopes(family: BorrowingFamily, regression: Regression, rows: Rows) -> Regression:
    """From its informative rows, whose linear predictors then take the slopes in too.

    Keys are taken from the coarsest, so that a finer one departs from those.
    """
    if rows.full_weight.sum() < _LEAST_ROWS:
        return regression
    everything = np.arange(len(rows))
    is_sampled = choose_within(family, rows, [(everything, _MOST_ROWS)])[0]
    n_levels = {index: len(np.unique(key.code)) for index, key in enumerate(rows.unit_keys)}
    sample = None
    found = []
    for index in sorted(n_levels, key=n_levels.__getitem__):
        sample = sample or _within_units(family, rows.of_whole_units(is_sampled))
        owned = _owned(*sample, index)[0]
        variances = random_slopes.fit_variances(regression, tried_axes(regression), owned)
        if variances.any():
            whole = sample if is_sampled.all() else _within_units(family, rows)
            found.append(_fit(regression, index, variances, *whole))
            departures(regression, found[-1], rows, everything).add_to(rows)
            sample = None
    return replace(regression, key_slopes=found)


def departures(regression: Regression, slopes: KeySlopes, rows: Rows, at: Ints) -> Departures:
    key = rows.unit_keys[slopes.key]
    place = Levels(key.code[at], key.names).among(slopes.place_of)
    weights, origin = slopes.weights, slopes.origin
    return Departures(regression, slopes.variances, weights, origin, at, place, key.code[at])


def _fit(
    regression: Regression, index: int, variances: Floats, stack: Stack, location: Floats
) -> KeySlopes:
    owned, codes = _owned(stack, location, index)
    shapes = random_slopes.shapes_of(regression, variances, stack.rows)
    origin = np.average(shapes, axis=0, weights=stack.weight)
    prior_variances = random_slopes.by_shape(regression, variances, variances)
    weights = random_slopes.fit_weights(shapes - origin, prior_variances, owned)[0]
    unseen = np.array([[0 * prior_variances, prior_variances]])
    names = stack.rows.unit_keys[index].names
    levels = [names[code] for code in codes.tolist()]
    return KeySlopes(index, levels, variances, np.concatenate([weights, unseen]), origin)


def _owned(stack: Stack, location: Floats, index: int) -> tuple[Owned, Ints]:
    """With the levels of this key as owners, and their codes."""
    codes, owner = distinct_numbers(stack.rows.unit_keys[index].code)
    by_unit = stack.rows.when is not None and stack.rows.membership is not None
    return Owned(stack, location, owner, len(codes), _FREE_LEVELS, 0.0, by_unit), codes


def _within_units(family: BorrowingFamily, rows: Rows) -> tuple[Stack, Floats]:
    """Discounted rows, in which each stretch of a unit's times is a unit; and their locations."""
    assert rows.predictor
    location = family.location(rows.usual_rates(family)) + rows.predictor.tilt
    sample = Sample.of(family, rows, pool=True)
    if sample.rows.membership is None:  # no unit of a sample has rows that differ
        location = location[rows.units.example]
    elif rows.when is not None:
        sample = replace(sample, rows=replace(sample.rows, membership=_stretches(rows)))
    stack = sample.stack([0])
    return stack, location[stack.index[0]]


def _stretches(rows: Rows) -> Membership:
    instants, time = np.unique(rows.times.instant, return_inverse=True)
    pairs, pair = distinct_numbers(rows.units.number.astype(np.int64) * len(instants) + time)
    unit = pairs // len(instants)
    order = np.arange(len(pairs)) - unit.searchsorted(unit)
    length = np.clip(sums_by(unit, np.ones(len(unit))) // _STRETCHES, *_STRETCH_LENGTHS)
    is_first = order % length[unit] == 0
    return Membership((np.cumsum(is_first) - 1)[pair], rows.units.weight[unit[is_first]])
