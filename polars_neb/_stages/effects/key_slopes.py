"""The random slopes of keys' levels, such as a festival that lifts some items and not others.

They are learned only by comparing a unit's rows with each other. With `time` those rows must also
be near each other, or a covariate that changes slowly would take each unit's drift for its effect.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import Floats, Ints, sums_by
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.effects import random_slopes
from polars_neb._stages.effects.random_slopes import Departures, Owned
from polars_neb._stages.effects.regression import KeySlopes, Regression
from polars_neb._stages.effects.sample import Sample
from polars_neb._stages.effects.scores import Stack
from polars_neb._stages.rows import Levels, Membership, Rows, distinct_numbers, runs
from polars_neb._stages.subsampling import choose_within

# The rows that slopes need, and that they are first looked for in.
_LEAST_ROWS = 150
_MOST_ROWS = 60_000
# A unit's times are cut into this many stretches, of these lengths at least and at most.
_STRETCHES = 4
_STRETCH_LENGTHS = (2, 13)
# A variance of units' levels so large that no unit is compared with another.
_FREE_LEVELS = 1e3


def tried_axes(regression: Regression) -> list[int]:
    return [i for i in random_slopes.narrow_axes(regression) if regression.varies_within_units[i]]


def fit_key_slopes(
    family: BorrowingFamily, regressions: Mapping[int, Regression], rows: Rows, pool: bool
) -> dict[int, list[KeySlopes]]:
    """By scope, from the informative rows of these scopes, with their linear predictors."""
    scopes = {int(rows.group[at[0]]) * (not pool): at for at in runs(rows.group * (not pool))}
    is_sampled = choose_within(family, rows, ((at, _MOST_ROWS) for at in scopes.values()))[0]
    sample, location = _within_units(family, rows.of_whole_units(is_sampled), pool)
    found = {}
    for scope in np.flatnonzero(sample.total() >= _LEAST_ROWS).tolist():
        stack = sample.stack([scope])
        tests = (
            _variances(regressions[scope], stack, location[stack.index[0]], key)
            for key in range(len(rows.unit_keys))
        )
        if any(variances.any() for variances in tests):
            own = rows.of_whole_units(scopes[scope])
            found[scope] = list(_in_turn(family, regressions[scope], own))
    return found


def _in_turn(family: BorrowingFamily, regression: Regression, rows: Rows) -> Iterator[KeySlopes]:
    """From the coarsest key, so that a finer one departs from it. `rows` take their slopes in."""
    n_levels = [len(distinct_numbers(key.code)[0]) for key in rows.unit_keys]
    for key in np.argsort(n_levels, kind="stable").tolist():
        sample, location = _within_units(family, rows, pool=True)
        stack = sample.stack([0])
        location = location[stack.index[0]]
        if (variances := _variances(regression, stack, location, key)).any():
            slopes = _fit(regression, key, variances, stack, location)
            departures(regression, slopes, rows, np.arange(len(rows))).add_to(rows)
            yield slopes


def _variances(regression: Regression, stack: Stack, location: Floats, key: int) -> Floats:
    owned = _owned(stack, location, key)[0]
    return random_slopes.fit_variances(regression, tried_axes(regression), owned)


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


def _within_units(family: BorrowingFamily, rows: Rows, pool: bool) -> tuple[Sample, Floats]:
    """Discounted rows, in which each stretch of a unit's times is a unit; and their locations."""
    assert rows.predictor
    location = family.location(rows.usual_rates(family)) + rows.predictor.tilt
    sample = Sample.of(family, rows, pool)
    if sample.rows.membership is None:  # no unit of a sample has rows that differ
        location = location[rows.units.example]
    elif rows.when is not None:
        sample = replace(sample, rows=replace(sample.rows, membership=_stretches(rows)))
    return sample, location


def _stretches(rows: Rows) -> Membership:
    instants, time = np.unique(rows.times.instant, return_inverse=True)
    pairs, pair = distinct_numbers(rows.units.number.astype(np.int64) * len(instants) + time)
    unit = pairs // len(instants)
    order = np.arange(len(pairs)) - unit.searchsorted(unit)
    length = np.clip(sums_by(unit, np.ones(len(unit))) // _STRETCHES, *_STRETCH_LENGTHS)
    is_first = order % length[unit] == 0
    return Membership((np.cumsum(is_first) - 1)[pair], rows.units.weight[unit[is_first]])
