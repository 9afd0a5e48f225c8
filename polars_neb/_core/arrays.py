"""Array types, and small operations on them that NumPy lacks."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

TINY = 1e-300
#: A share is at least the exponential of this, since subnormal numbers are slow.
LEAST_LOG = -600.0
#: For rounding, so that no rounding error can decide a value midway between two others.
UNDER_A_HALF = 0.4999
_ROWS_AT_A_TIME = 1 << 17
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
    for rows in spans(len(owner), max(_ROWS_AT_A_TIME, len(table))):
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
