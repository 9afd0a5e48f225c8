"""The logarithm, the exponential and sums, in forms that let a kernel's loop be vectorised.

The C library's functions take one value at a time. These are as exact, to about one last digit.
"""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.kernels import inlined, reordered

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
def exp(x: float) -> float:
    """For x within ±700. With x = k log 2 + r:  exp x = 2^k × Σ r^n / n!."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    r = (x - power * _LOG_2_HEAD) - power * _LOG_2_REST
    square = r * r
    even = 1 / 720 + square * (1 / 40_320 + square * (1 / 3_628_800 + square * (1 / 479_001_600)))
    odd = 1 / 5040 + square * (1 / 362_880 + square * (1 / 39_916_800))
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * even))
    odd = 1 + square * (1 / 6 + square * (1 / 120 + square * odd))
    bits = (np.float64(rounded).view(np.int64) + _BIAS) << _FRACTION_BITS
    return float((even + r * odd) * np.int64(bits).view(np.float64))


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
