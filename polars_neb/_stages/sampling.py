"""Systematic sampling (Madow, 1949), the one way in which a fit samples what is in memory.

Items are put in an order, and taken at even steps through the running total of their inclusion
probabilities. The rest of this file chooses orders and probabilities. An order rests on the content
of an item's own scope, so no row order, unit of size or other group can change a sample.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    UNDER_A_HALF,
    Floats,
    Ints,
    Mask,
    as_floats,
    distinct_numbers,
    fingerprint,
    offsets_of,
    rounded,
    sums_by,
)
from polars_neb._families.base import ConjugateFamily
from polars_neb._stages.base import Covariate, Days, Levels, Rows

# Probabilities are added up as whole multiples of 1 / this, so that a running total is exact.
_TICKS = 2**36
# However long its units, a sample has about this many.
_LEAST_UNITS = 20
# Events are rare if under this share of the units have one. A unit with none then has this much
# of the chance of one that has.
_RARE = 0.2
_EMPTY_PRIORITY = 0.02
# In the order of units, events count for this much more than the hash, and its group for less.
_EVENTS_FIRST = 100
_GROUP_SHARE = 1e-3
# Arbitrary, as a hash's multipliers are.
_MULTIPLIER = 7.3
_LEAST_POSITION = 1e-9


def systematic(probability: Floats, order: Ints | None = None, scope: Ints | None = None) -> Mask:
    """Which items are taken: those at which their scope's running total passes ½, 1½, 2½...

    `order` lists the items that may be taken, scope after scope. By default all are, as they stand.
    """
    order = np.arange(len(probability)) if order is None else order
    totals = offsets_of(np.round(probability[order] * _TICKS).astype(np.int64))
    start: Ints | int = 0
    if scope is not None:
        start = totals[offsets_of(np.bincount(scope[order]))[scope[order]]]
    phase = round(UNDER_A_HALF * _TICKS) - start
    is_taken = np.zeros(len(probability), dtype=bool)
    is_taken[order] = (totals[1:] + phase) // _TICKS > (totals[:-1] + phase) // _TICKS
    return is_taken


def every_nth(scope: Ints, cost: Floats, keys: Sequence[Floats], most: float) -> Mask:
    """With equal probabilities in each scope, so that a scope's cost is at most about `most`.

    Items are ordered by the `keys`, the last first. Those are rounded, so that the order in which
    a sum was added up decides nothing. An item that costs nothing is not taken.
    """
    step = np.maximum(np.ceil(sums_by(scope, cost) / most), 1)
    if (step == 1).all():
        return cost > 0
    order = np.lexsort(np.vstack([rounded(keys), scope]))
    return systematic(1 / step[scope], order[cost[order] > 0], scope)


def spread_evenly(units: Rows, most: int) -> Rows:
    """At most about so many rows of each group, at even steps through their order of count."""
    whole = units.membership and units.membership.whole
    count, size = (
        (each[units.units.number] for each in whole) if whole else (units.count, units.size)
    )
    keys = [units.predictor.shift if units.predictor else size, size, as_floats(count)]
    return units.at(every_nth(units.group, np.ones(len(units)), keys, most))


def some_units(rows: Rows, pool: bool, most: int) -> Rows:
    """The fitted rows of some units of each group, or of all if pooled, with their times."""
    number = rows.units.number
    n_units = len(rows.units)
    fitted = rows.fitted
    if len(rows) > most:
        scope = rows.group[rows.units.example] * (not pool)
        repeats = rows.weight * fitted
        lengths = sums_by(number, repeats, n_units)
        size = sums_by(number, rows.size * repeats, n_units)
        share_of_size = size / (sums_by(scope, size)[scope] + TINY)
        repeats *= rows.count
        events = sums_by(number, repeats, n_units)
        # The mean time of a unit's events tells apart those that are otherwise alike.
        low, high = _extremes(rows.times.instant, scope, number)
        repeats *= rows.times.instant
        timing = (sums_by(number, repeats, n_units) - low * events) / (high - low + TINY)
        keys = [share_of_size, timing + np.pi * events, events, lengths]
        fitted &= every_nth(scope, np.minimum(lengths, most / _LEAST_UNITS), keys, most)[number]
    return rows.take_units(np.flatnonzero(fitted))


def _extremes(values: Floats, scope: Ints, unit: Ints) -> tuple[Floats, Floats]:
    """By unit: the least and the greatest of the rows' values in its scope."""
    if not scope.any():
        return values.min(keepdims=True), values.max(keepdims=True)
    low = np.full(scope.max() + 1, np.inf)
    high = -low
    of_row = scope[unit]
    np.minimum.at(low, of_row, values)
    np.maximum.at(high, of_row, values)
    return low[scope], high[scope]


def choose_within(
    family: ConjugateFamily, rows: Rows, limits: Iterable[tuple[Ints, int]]
) -> tuple[Mask, Floats]:
    """A sample of each of several sets of rows, given with its limit. Other rows are kept.

    Where events are rare, units that have one are preferred, and weighted back.
    """
    is_kept = np.ones(len(rows), dtype=bool)
    weight = np.array(rows.weight if rows.membership is None else rows.units.weight)
    for at, most in limits:
        if len(at) > most:
            some = rows if len(at) == len(rows) else rows.at(at)
            units, some = (at, some) if rows.membership is None else some.renumbered()
            chosen, weight[units] = _choose(family, some, most)
            is_kept[at] = False
            is_kept[at[chosen]] = True
    return is_kept, weight


def _choose(family: ConjugateFamily, rows: Rows, most: int) -> tuple[Ints, Floats]:
    """The rows to keep, and every unit's Horvitz-Thompson weight: its own over its chance."""
    unit: Ints = np.arange(len(rows))
    weight = rows.weight
    repeats = np.ones(1)
    if rows.membership is not None:
        unit = rows.units.number
        weight = rows.units.weight
        repeats = rows.weight

    def total(values: Floats) -> Floats:
        return sums_by(unit, values * repeats, len(weight))

    events = total(as_floats(rows.count))
    cost = np.bincount(unit, minlength=len(weight))
    has_events = np.minimum(np.min(family.scarce(events, total(rows.size)), axis=0), 1)
    are_rare = weight @ has_events <= _RARE * weight.sum()
    priority = weight * (cost > 0) * (has_events + _EMPTY_PRIORITY if are_rare else 1)
    most = max(most, _LEAST_UNITS * len(rows) // int(np.count_nonzero(cost)))
    chance = np.minimum(priority * most / (priority @ cost), 1)

    # In order of their events, and then of a hash of their content.
    order = np.argsort(np.sqrt(events) * _EVENTS_FIRST + np.sin(total(_hashes(rows))))
    chosen = systematic(chance, order)
    # Scaled so that a sample claims no more information than it has.
    scale = np.max((chance / np.minimum(weight, 1))[chosen]).clip(max=1)
    return np.flatnonzero(chosen[unit]), np.where(chosen, weight / chance * scale, 0)


def _hashes(rows: Rows) -> Floats:
    """A number for each row's content."""
    hashes = fingerprint(as_floats(rows.count), rows.size / rows.size.max())
    times = () if rows.when is None else (rows.when.instant,)
    for index, values in enumerate((*rows.covariates, *times)):
        hashes += np.sin((index + _MULTIPLIER) * _without_scale(values))
    # Units that are alike but for their group are ordered by what their groups hold.
    of_group = np.sin(np.bincount(rows.group, hashes * rows.weight))
    return np.asarray(hashes + _GROUP_SHARE * of_group[rows.group])


def _without_scale(values: Covariate) -> Floats:
    if isinstance(values, Levels):
        # Codes count the levels of other groups too, and ranks among these rows do not.
        return as_floats(distinct_numbers(values.code)[1])
    numbers = values.days if isinstance(values, Days) else values
    low = np.fmin.reduce(numbers)
    high = np.fmax.reduce(numbers)
    position = (numbers - low) / (high - low)
    return np.asarray(np.nan_to_num(np.log(position + _LEAST_POSITION), nan=1.0))
