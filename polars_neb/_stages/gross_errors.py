"""Gross errors: rows that can only be mistakes, such as a barcode typed as a quantity.

One of them would decide the prior's mean, the overdispersion, the effects and what units share. So
nothing is fitted to it. Its own row is still answered, and its own unit believes it.

    a count too high   ratio = (count + 1) / (expected + 1)
    a size too large   ratio = the lesser of (expected + 1) / (count + 1) and size / the usual size
    a size too small   ratio = the lesser of count / expected and the usual size / size

A few rows are suspect if a wide gap parts their ratios from all others. A heavy tail has no such
gap. A suspect is cleared if the rows like it are suspects too, since then their unit, their group,
their time or a covariate explains them.

A scope is the rows that are compared: a group or, with `pool`, the table.
"""

import math
from collections.abc import Iterator

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, as_floats, offsets_of, spans, sums_by
from polars_neb._core.constants import HALF_AN_EVENT, ROUNDING, ROWS_AT_A_TIME
from polars_neb._core.jit import kernel
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Days, Levels, Rows

_LEAST_RATIO = 50
# A gap is at least this factor, and at least the next ratio to this power. Under any power law,
# the highest of n ratios lies that far out with a probability of about n to minus this power.
_LEAST_GAP = 10
_GAP_POWER = 0.5
# Few events show little of a tail. The next ratio is taken as at least this, over 1 + the number
# of other rows that have an event.
_UNSEEN_TAIL = 100
# Suspects are at most so many rows, and this share of their scope. More are a kind of unit, or a
# code for "unknown", which was refused when the rows were read.
_FEW_ROWS = 3
_FEW_SHARE = 5e-4
# In a scope's usual rate, no row weighs more than this many of the usual size.
_MOST_SIZES = 10
_SWEEPS = 2


def gross_errors(family: BorrowingFamily, rows: Rows, pool: bool) -> Mask:
    """Whether each row is one. For the binomial, failures are judged as events are."""
    is_gross = np.zeros(len(rows), dtype=bool)
    if not _has_room_for_one(family, rows):
        return is_gross
    fitted = rows.fitted
    rows = rows if fitted.all() else rows.take_units(fitted)
    # Kernels would each make these anew.
    scope = np.multiply(rows.group, not pool, dtype=np.int64)
    weight, repeats, size = map(np.ascontiguousarray, (rows.full_weight, rows.weight, rows.size))
    counts = family.scarce(as_floats(rows.count), rows.size)
    # What each outcome is proportional to, before any count is seen.
    bases = [size] * len(counts)
    if rows.given.mean is not None:
        bases = [each + TINY for each in family.scarce(rows.size * rows.given.mean, rows.size)]

    usual_size = usual_sizes(scope, size, weight)
    is_suspect = np.zeros(len(rows), dtype=bool)
    for count, base in zip(counts, bases, strict=True):
        usual_base = usual_size if base is size else usual_sizes(scope, base, weight)
        expected = _expected_in_scope(scope, count, base, usual_base, weight)
        is_suspect |= suspects(scope, count, size, usual_size, expected, weight)
        del expected  # it is as long as the table
        if rows.membership is not None:
            ratio = _ratios_in_units(rows.units.number, count, base, repeats, len(rows.units))
            is_suspect |= _beyond_a_gap(scope, ratio, count, weight)
    is_gross[fitted] = _not_cleared(rows, scope, is_suspect)
    return is_gross


def usual_sizes(scope: Ints, size: Floats, weight: Floats) -> Floats | None:
    """By scope; None if sizes are too alike for one to be a mistake."""
    if not _spans_widely(size):
        return None
    return _geometric_means(scope, size, weight, int(scope.max()) + 1)


def suspects(
    scope: Ints,
    count: Floats,
    size: Floats,
    usual_size: Floats | None,
    expected: Floats,
    weight: Floats,
) -> Mask:
    """The few rows of each scope that are far further from their expected counts than any other."""
    ratio = np.empty(len(count))
    for some in spans(len(count), ROWS_AT_A_TIME):
        ratio[some] = (count[some] + 1) / (expected[some] + 1)
    is_suspect = _beyond_a_gap(scope, ratio, count, weight)
    if usual_size is not None:
        relative_size = size / usual_size[scope]
        too_large = np.minimum(1 / ratio, relative_size)
        too_small = np.minimum(count / (expected + TINY), 1 / relative_size)
        is_suspect |= _beyond_a_gap(scope, too_large, count, weight)
        is_suspect |= _beyond_a_gap(scope, too_small, count, weight)
    return is_suspect


def _has_room_for_one(family: BorrowingFamily, rows: Rows) -> bool:
    """A quick look, which spares most tables the rest."""
    most_of_an_outcome = rows.size if family.sizing.caps_count else rows.count
    return bool(most_of_an_outcome.max(initial=0) + 1 > _LEAST_RATIO) or _spans_widely(rows.size)


def _spans_widely(size: Floats) -> bool:
    return bool(size.max(initial=0) > _LEAST_RATIO * size.min(initial=np.inf))


@kernel
def _geometric_means(scope: Ints, values: Floats, weight: Floats, n_scopes: int) -> Floats:
    """By scope."""
    logs, total = np.zeros(n_scopes), np.zeros(n_scopes)
    for i in range(len(scope)):
        logs[scope[i]] += weight[i] * math.log(values[i])
        total[scope[i]] += weight[i]
    for each in range(n_scopes):
        logs[each] = math.exp(logs[each] / (total[each] + TINY))
    return logs


def _expected_in_scope(
    scope: Ints, count: Floats, base: Floats, usual_base: Floats | None, weight: Floats
) -> Floats:
    """At the scope's mean rate, without the rows that are far above it."""
    n_scopes = int(scope.max(initial=0)) + 1
    rate = _geometric_means(scope, (count + HALF_AN_EVENT) / base, weight, n_scopes)
    most_base = np.full(n_scopes, np.inf) if usual_base is None else _MOST_SIZES * usual_base
    for _ in range(_SWEEPS):
        rate = _trimmed_rates(scope, count, base, weight, rate, most_base)
    expected = rate[scope]
    expected *= base
    return expected


@kernel
def _trimmed_rates(
    scope: Ints, count: Floats, base: Floats, weight: Floats, rate: Floats, most_base: Floats
) -> Floats:
    """By scope: that of the rows which are not far above `rate`."""
    events, exposure = np.zeros(len(rate)), np.zeros(len(rate))
    for i in range(len(scope)):
        if count[i] + 1 <= _LEAST_RATIO * (base[i] * rate[scope[i]] + 1):
            kept = weight[i] * min(most_base[scope[i]] / base[i], 1.0)
            events[scope[i]] += kept * count[i]
            exposure[scope[i]] += kept * base[i]
    for each in range(len(rate)):
        events[each] /= exposure[each] + TINY
    return events


@kernel
def _ratios_in_units(
    unit: Ints, count: Floats, base: Floats, repeats: Floats, n_units: int
) -> Floats:
    """At the rate of the unit's other rows, with one more event. 0 if it has no others."""
    events, exposure = np.zeros(n_units), np.zeros(n_units)
    for i in range(len(unit)):
        events[unit[i]] += repeats[i] * count[i]
        exposure[unit[i]] += repeats[i] * base[i]
    ratio = np.zeros(len(unit))
    for i in range(len(unit)):
        own = min(repeats[i], 1.0)
        other_base = exposure[unit[i]] - own * base[i]
        if other_base > ROUNDING * base[i]:
            expected = base[i] * (events[unit[i]] - own * count[i] + 1) / other_base
            ratio[i] = (count[i] + 1) / (expected + 1)
    return ratio


def _beyond_a_gap(scope: Ints, ratio: Floats, count: Floats, weight: Floats) -> Mask:
    """The rows above the lowest wide gap that has only a few of its scope's rows above it."""
    if not ratio.max(initial=0) > _LEAST_RATIO:
        return np.zeros(len(ratio), dtype=bool)
    n_rows = sums_by(scope, weight)
    n_with_events = sums_by(scope, weight * np.minimum(count, 1))

    # No lower ratio can close a gap.
    tail = np.flatnonzero(ratio > _LEAST_RATIO / _LEAST_GAP)
    tail = tail[np.lexsort([-ratio[tail], scope[tail]])]
    owner, height = scope[tail], ratio[tail]
    running = np.append(0, np.cumsum(weight[tail]))
    n_above = running[1:] - running[offsets_of(np.bincount(owner))[owner]]
    are_few = n_above <= _FEW_ROWS + _FEW_SHARE * n_rows[owner]
    are_few &= n_above < n_rows[owner] - n_above

    following = np.append(height[1:] * (owner[1:] == owner[:-1]), 0)
    unseen = _UNSEEN_TAIL / (1 + np.maximum(n_with_events[owner] - n_above, 0))
    following = np.maximum(following, unseen)
    gap = np.maximum(_LEAST_GAP, following**_GAP_POWER)
    is_edge = are_few & (height > np.maximum(gap * following, _LEAST_RATIO))

    fence = np.full(len(n_rows), np.inf)
    np.minimum.at(fence, owner[is_edge], height[is_edge])
    return ratio >= fence[scope]


def _not_cleared(rows: Rows, scope: Ints, is_suspect: Mask) -> Mask:
    """A suspect is cleared if, by any one key, at least half of the rows like it are suspects."""
    if not is_suspect.any():
        return is_suspect
    at = np.flatnonzero(np.isin(scope, scope[is_suspect]))
    some = rows.at(at)
    weight = some.full_weight
    own = np.minimum(weight, 1)
    is_gross = is_suspect.copy()
    for values, is_ordered in _keys(some):
        distinct, rank = np.unique(values, return_inverse=True)
        code = scope[at].astype(np.int64) * len(distinct) + rank
        codes, place = np.unique(code, return_inverse=True)
        totals = np.array([sums_by(place, weight), sums_by(place, weight * is_suspect[at])])
        alike = totals[:, place] - own
        if is_ordered:
            neighbours = _sum_neighbours(totals, codes // len(distinct))
            alike = np.where(alike[0] > 0, alike, neighbours[:, place])
        n_alike, n_suspects = alike
        is_gross[at] &= ~((n_alike > 0) & (n_suspects >= n_alike / 2))
    return is_gross


def _sum_neighbours(totals: Floats, scope: Ints) -> Floats:
    """For each value in order: the totals of the one before it and the one after, in its scope."""
    are_adjacent = scope[1:] == scope[:-1]
    found = np.zeros_like(totals)
    found[:, 1:] += totals[:, :-1] * are_adjacent
    found[:, :-1] += totals[:, 1:] * are_adjacent
    return found


def _keys(rows: Rows) -> Iterator[tuple[Floats | Ints, bool]]:
    """What rows may have in common, and whether a row with a value of its own has neighbours."""
    yield rows.group, False
    if rows.membership is not None:
        yield rows.units.number, False
    if rows.when is not None:
        yield rows.when.instant, True
    for each in rows.covariates:
        if isinstance(each, Levels):
            yield each.code, False
        else:
            yield each.days if isinstance(each, Days) else each, True
