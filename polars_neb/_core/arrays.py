"""Array types, and small operations on them that NumPy lacks."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polars_neb._core.constants import NUMBERS_AT_A_TIME, ROWS_AT_A_TIME
from polars_neb._core.jit import inlined, kernel, reordered

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

TINY = 1e-300
#: A share is at least the exponential of this, since subnormal numbers are slow.
LEAST_LOG = -600.0
#: For rounding, so that no rounding error can decide a value midway between two others.
UNDER_A_HALF = 0.4999
_GRID = 2.0**-17
# Arbitrary, as a hash's are.
_MULTIPLIERS = (37.1, 11.3)


def as_floats(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64)


def broadcast(*arrays: ArrayLike) -> list[Floats]:
    """Read-only views of one shape. Those of `np.broadcast_arrays` warn in a kernel."""
    shape = np.broadcast(*arrays).shape
    floats = map(as_floats, arrays)
    return [each if each.shape == shape else np.broadcast_to(each, shape) for each in floats]


def sums_by(index: Ints, values: ArrayLike, length: int = 0) -> Floats:
    """The total of the values at each index."""
    return as_floats(np.bincount(index, as_floats(values), length))


def segment_sums(values: Floats, lengths: Ints) -> Floats:
    """The totals of consecutive segments of the last axis. None is empty, unless all are."""
    if not values.shape[-1]:
        return np.zeros((*values.shape[:-1], len(lengths)))
    return as_floats(np.add.reduceat(values, lengths.cumsum() - lengths, axis=-1))


def joined(arrays: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """End to end. A lone array is not copied."""
    parts = list(arrays)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def median(values: Floats) -> float:
    """As `np.median`, which takes ten times as long for a few values."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def dot(left: Floats, right: Floats) -> Floats:
    """Sum of products along the last axis, without the intermediate array."""
    total: Floats = np.einsum("...i,...i->...", left, right)
    return total


def reciprocal_or_zero(x: Floats) -> Floats:
    return (x > 0) / np.maximum(x, max(TINY, float(np.finfo(x.dtype).tiny)))


def rounded(values: ArrayLike, bits: int = 24) -> Floats:
    """To so many significant bits, so that the order in which a sum was added decides nothing."""
    digits, power = np.frexp(as_floats(values))
    return as_floats(np.ldexp(np.round(digits * 2.0**bits), power - bits))


def on_a_grid(values: ArrayLike) -> Floats:
    """As `rounded`, for logs: to whole multiples of about 0.00001."""
    return as_floats(np.round(as_floats(values) / _GRID) * _GRID)


def pick(values: NDArray[Any], columns: Ints) -> NDArray[Any]:
    """One entry from each row."""
    return values[np.arange(len(values)), columns]


def spans(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices that cover `length` items."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def offsets_of(lengths: Ints) -> Ints:
    """Where each of a run of segments starts, and where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def ragged(offsets: Ints, segments: Ints) -> tuple[Ints, Ints]:
    """For every item of the given segments: its segment's place among them, and its own index."""
    lengths = offsets[1:][segments] - offsets[segments]
    owner = np.repeat(np.arange(len(segments)), lengths)
    return owner, np.arange(len(owner)) + (offsets[segments] - offsets_of(lengths)[:-1])[owner]


def summing(slot: Ints, slots: int, weight: Floats | None = None) -> Any:
    """A sparse matrix that adds rows up by their slot."""
    from scipy import sparse

    entries = np.ones(len(slot)) if weight is None else weight
    return sparse.csc_array((entries, slot, np.arange(len(slot) + 1)), (slots, len(slot)))


def count_pairs(
    owner: Ints, count: Floats | Ints, owners: int, most: int
) -> tuple[Ints, Floats, Floats] | None:
    """The distinct owners and whole counts, and how often each occurs. A count of -1 is skipped.

    None if more than `most` pairs are possible.
    """
    width = int(count.max(initial=0)) + 2
    if owners * width > most:
        return None
    table = np.zeros(owners * width, dtype=np.int64)
    for rows in spans(len(owner), max(ROWS_AT_A_TIME, len(table))):
        place = np.multiply(owner[rows], width, dtype=np.intp)
        place += count[rows].astype(np.intp, copy=False)
        place += 1
        table += np.bincount(place, minlength=len(table))
    table = table.reshape(owners, width)[:, 1:]
    found = np.nonzero(table)
    return found[0], found[1].astype(float), table[found].astype(float)


def fingerprint(count: Floats, size: Floats) -> Floats:
    """Values whose sums differ between any two different sets of counts and sizes, in practice."""
    return np.asarray(
        np.sin(np.log(count + np.pi) * _MULTIPLIERS[0] + np.log(size) * _MULTIPLIERS[1])
    )


# Numbers that span this many times their count are sorted, and not tallied.
_SPARSE = 8


def distinct_numbers(number: Ints) -> tuple[Ints, Ints]:
    """The distinct numbers in order, and each one's place among them."""
    least = number.min() if len(number) else 0
    if number.max(initial=0) - least > _SPARSE * len(number):
        return np.unique(number, return_inverse=True)
    is_used = np.bincount(number - least) > 0
    return np.flatnonzero(is_used) + least, (np.cumsum(is_used) - 1)[number - least]


def runs(number: Ints) -> list[Ints]:
    """The rows of each number in turn, but not those of a negative one."""
    order = np.argsort(number, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
    return [part for part in parts if len(part) and number[part[0]] >= 0]


def distinct_pairs(count: Floats, size: Floats) -> tuple[Floats, Floats, Ints]:
    """The distinct counts and sizes, and each row's place among them."""
    counts, count_place = np.unique(count, return_inverse=True)
    sizes, size_place = np.unique(size, return_inverse=True)
    if len(sizes) == 1:
        return counts, np.repeat(sizes, len(counts)), count_place
    pairs, place = np.unique(count_place * len(sizes) + size_place, return_inverse=True)
    return counts[pairs // len(sizes)], sizes[pairs % len(sizes)], place


# --------------------------------------------------------------------------------------------------
# A counting sort, which NumPy has only for integers of up to 16 bits.


@kernel
def place_in_order(number: Ints, first_row: int, next_place: Ints, order: Ints) -> None:
    """Put a run of rows into `order`. `next_place` says where each number's next row goes."""
    for row in range(len(number)):
        order[next_place[number[row]]] = first_row + row
        next_place[number[row]] += 1


def order_by(number: Ints, first_place: Ints) -> Ints:
    """The rows, with those of number k in their own order from `first_place[k]` on."""
    order = np.empty(len(number), dtype=np.int64)
    next_place = first_place.astype(np.int64)
    for rows in spans(len(number), NUMBERS_AT_A_TIME):
        place_in_order(number[rows], rows.start, next_place, order)
    return order


# --------------------------------------------------------------------------------------------------
# The logarithm, the exponential and sums, in forms that let a kernel's loop be vectorised.
#
# The C library's functions take one value at a time. These are as exact, to about one last digit.

# A double's layout: the bits of its fraction, its exponent's bias, and the bits of √½.
_FRACTION_BITS = 52
_BIAS = 1023
_ROOT_HALF = 0x3FE6A09E667F3BCD
_LOG_2 = 0.6931471805599453
# log 2 as a short part, whose multiples are exact, and the rest.
_LOG_2_HEAD = 0.693145751953125
_LOG_2_REST = 1.4286068203094173e-06
# Adding this rounds a double to a whole number, which is then in its last bits.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS


@inlined
def log(x: float, excess: float) -> float:
    """log x for a positive x, given x - 1 too.

    With x = 2^k m and m between √½ and √2:  log x = k log 2 + 2 artanh((m - 1) / (m + 1)).
    """
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    scaled = np.int64(bits - (power << _FRACTION_BITS)).view(np.float64)
    above_one = excess if power == 0 else scaled - 1
    ratio = above_one / (2 + above_one)
    square = ratio * ratio
    fourth = square * square
    # The series of artanh(r) / r, as two sums that do not wait for each other.
    even = 1 + fourth * (1 / 5 + fourth * (1 / 9 + fourth * (1 / 13 + fourth * (1 / 17))))
    odd = 1 / 3 + fourth * (1 / 7 + fourth * (1 / 11 + fourth * (1 / 15 + fourth * (1 / 19))))
    return float(np.int32(power) * _LOG_2 + 2 * ratio * (even + square * odd))


@inlined
def _power_and_excess(x: float) -> tuple[float, float]:
    """2^k and exp r - 1, where x = k log 2 + r. The second is Σ r^n / n!, from n = 1."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    r = (x - power * _LOG_2_HEAD) - power * _LOG_2_REST
    square = r * r
    even = 1 / 720 + square * (1 / 40_320 + square * (1 / 3_628_800 + square * (1 / 479_001_600)))
    odd = 1 / 5040 + square * (1 / 362_880 + square * (1 / 39_916_800))
    even = square * (1 / 2 + square * (1 / 24 + square * even))
    odd = 1 + square * (1 / 6 + square * (1 / 120 + square * odd))
    bits = (np.float64(rounded).view(np.int64) + _BIAS) << _FRACTION_BITS
    return float(np.int64(bits).view(np.float64)), even + r * odd


@inlined
def exp(x: float) -> float:
    """For x within ±700."""
    power, excess = _power_and_excess(x)
    return power * (1 + excess)


@inlined
def expm1(x: float) -> float:
    """exp x - 1, which keeps the digits of a small x. For x within ±700."""
    power, excess = _power_and_excess(x)
    return power * excess + (power - 1)


@reordered
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@reordered
def inner(left: Floats, right: Floats) -> float:
    """Σ left × right."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@reordered
def weighted_inner(weight: Floats, left: Floats, right: Floats) -> float:
    """Σ weight × left × right."""
    total = 0.0
    for i in range(len(left)):
        total += weight[i] * left[i] * right[i]
    return total


# --------------------------------------------------------------------------------------------------
# Softmax with its log-sum-exp, which is Bayes' theorem on the scale of logs:
#
# share_k = weight_k × p(count | k) / p(count),  p(count) = Σ_k weight_k × p(count | k)


_NO_WEIGHTS = np.ones((1, 1, 1))


def shares_of(logs: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """For a mixture, as groups by components by cells: the shares, and log p(count).

    `weight` has the length of `logs`, or 1, along each axis.
    """
    groups, _, cells = shape = np.broadcast(logs, weight).shape
    assert shape == logs.shape
    shares, log_totals = np.empty(shape), np.empty((groups, cells))
    room = np.empty(max(cells, 1))  # a shared weight needs one place, even with no cells
    _normalise(logs, weight, shares, log_totals, room)
    return shares, log_totals


def normalise_logs(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """The shares along an axis, and the logs of their totals."""
    before, length, after = logs.shape[:axis], logs.shape[axis], logs.shape[axis + 1 :]
    groups = math.prod(before)
    if after:
        by_cell = as_floats(logs).reshape(groups, length, math.prod(after))
        shares, log_totals = shares_of(by_cell, _NO_WEIGHTS)
    else:
        shares, log_totals = np.array(logs, np.float64, order="C"), np.empty((groups, 1))
        _normalise_rows(shares.reshape(groups, length), log_totals)
    return shares.reshape(logs.shape), log_totals.reshape((*before, *after))


@inlined
def _share(below_peak: float) -> float:
    return exp(LEAST_LOG if below_peak < LEAST_LOG else below_peak)  # a NaN is kept


@inlined
def _log_from_zero(x: float) -> float:
    """`log`, for 0 and NaN too."""
    return log(x, x - 1) if x > 0 else -np.inf if x == 0 else np.nan


@kernel
def _normalise_rows(logs: Floats, log_totals: Floats) -> None:
    """`_normalise` along the last axis, so that the loops still run along the memory."""
    for group in range(len(logs)):
        row = logs[group]
        peak = -np.inf
        for k in range(len(row)):
            peak = row[k] if row[k] > peak else peak
        for k in range(len(row)):
            row[k] = _share(row[k] - peak)
        total = total_of(row)
        per_total = 1 / total
        for k in range(len(row)):
            row[k] *= per_total
        log_totals[group, 0] = peak + _log_from_zero(total)


@kernel
def _normalise(
    logs: Floats, weight: Floats, shares: Floats, log_totals: Floats, total: Floats
) -> None:
    """Turn logs into shares along the middle axis. `total` is room for one group's cells."""
    groups, components, cells = logs.shape
    for group in range(groups):
        peak = log_totals[group]
        for cell in range(cells):
            peak[cell] = -np.inf
        for k in range(components):
            own = weight[group * (len(weight) > 1), k * (weight.shape[1] > 1)]
            log_weight = total
            for cell in range(len(own)):
                log_weight[cell] = _log_from_zero(own[cell])
            for_all, is_for_all = log_weight[0], len(own) == 1
            for cell in range(cells):
                of_its_own = log_weight[cell]
                value = logs[group, k, cell] + (for_all if is_for_all else of_its_own)
                shares[group, k, cell] = value
                peak[cell] = value if value > peak[cell] else peak[cell]
        for cell in range(cells):
            total[cell] = 0
        for k in range(components):
            for cell in range(cells):
                share = _share(shares[group, k, cell] - peak[cell])
                shares[group, k, cell] = share
                total[cell] += share
        for cell in range(cells):
            peak[cell] += _log_from_zero(total[cell])
            total[cell] = 1 / total[cell]
        for k in range(components):
            for cell in range(cells):
                shares[group, k, cell] *= total[cell]
