"""The negative binomial and beta-binomial log likelihoods, with their scores.

They are the innermost loop of every fit. Each is a sum of log Γ values that reach 10^17 at the
largest counts, which would leave no correct digit. So the leading terms are cancelled by algebra,

    log Γ(x) = x log x - x + R(x) + a constant,

and a likelihood is measured from that of the count's own raw rate.

Shapes: the result has three axes, and each argument has the result's length or 1 along each.
"""

import math
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, as_floats, broadcast
from polars_neb._core.elementary import log
from polars_neb._core.kernels import inlined, kernel

# Stirling's correction at x + 1, in odd powers of 1 / (x + 1). His own coefficients diverge near
# x = 0, so all but the first are a least squares fit over x > 0, which is within 2e-6.
_STIRLING = (1 / 12, -2.7547736e-03, 6.3232192e-04, -1.5037197e-04)
# Values at a time: enough to vectorise, and few enough to stay in the processor's nearest cache.
_BLOCK = 256
# A block's rows: the fields of `_Arguments`.
_FIRST, _SECOND, _A, _B, _REMAINDER, _BY_A, _BY_B = range(7)


class _Arguments(NamedTuple):
    """A likelihood's four, and the prior's remainder with its derivatives by a and b."""

    first: Floats
    second: Floats
    a: Floats
    b: Floats
    remainder: Floats
    by_a: Floats
    by_b: Floats


def gamma_poisson(count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
    """The log likelihood, and its scores for the log mean and the log of the shape a."""
    return _evaluate(False, count, size, a, b, 0.0)


def beta_binomial(
    successes: Floats, failures: Floats, a: Floats, b: Floats, least_b: float
) -> Floats:
    """The log likelihood, and its scores for the logs of a / (b - least_b) and a + b - least_b."""
    return _evaluate(True, successes, failures, a, b, least_b)


def _evaluate(
    beta: bool, first: Floats, second: Floats, a: Floats, b: Floats, least_b: float
) -> Floats:
    shape = np.broadcast(first, second, a, b).shape
    first, second, a, b = map(_with_three_axes, (first, second, *broadcast(a, b)))
    terms = np.empty((3, a.size))
    (_beta_priors if beta else _gamma_priors)(a.ravel(), b.ravel(), terms)
    arguments = _Arguments(first, second, a, b, *terms.reshape(3, *a.shape))
    found = np.empty((3, math.prod(shape)))
    *_, middle, last = (1, 1, *shape)
    block = np.empty((len(arguments) - (not beta), _BLOCK))  # a gamma has no derivative by b
    (_fill_beta if beta else _fill_gamma)(arguments, (middle, last), least_b, block, found)
    return found.reshape(3, *shape)


def _with_three_axes(values: Floats) -> Floats:
    return as_floats(values)[(None,) * (3 - np.ndim(values))]


@inlined
def _remainder(x: float, inverse: float) -> tuple[float, float]:
    """R(x) + ½ log x, and the derivative of R. Callers take the logs of several x at once."""
    step = log(1 + inverse, inverse)
    later = 1 / (x + 1)
    square = later * later
    first, second, third, fourth = _STIRLING
    series = first + square * (second + square * (third + square * fourth))
    series_slope = first + square * (3 * second + square * (5 * third + square * (7 * fourth)))
    return (x + 0.5) * step + later * series, step - inverse - later / 2 - square * series_slope


@inlined
def _shape_terms(
    prior: float, seen: float, prior_total: float, seen_total: float, shift: float
) -> tuple[float, float]:
    """One outcome's leading terms, and the log of its posterior mean over its prior mean.

        prior × log(posterior mean / prior mean) + seen × log(posterior mean / raw share)

    The totals are given as shares of their sum. `shift` is `prior` times the first ratio less 1.
    """
    per_prior = 1 / prior
    per_seen = 1 / max(seen, TINY)
    lift = log((1 + seen * per_prior) * prior_total, shift * per_prior)
    to_raw = log((1 + prior * per_seen) * seen_total, -shift * per_seen)
    return prior * lift + (seen * to_raw if seen > 0 else 0.0), lift


@kernel
def _gamma_priors(a: Floats, b: Floats, terms: Floats) -> None:
    """The remainder of each shape before any count, and its derivative."""
    for i in range(len(a)):
        terms[0, i], terms[1, i] = _remainder(a[i], 1 / a[i])


@kernel
def _beta_priors(a: Floats, b: Floats, terms: Floats) -> None:
    """The remainders of the shapes before any count, and their derivatives by a and by b."""
    for i in range(len(a)):
        remainder_a, slope_a = _remainder(a[i], 1 / a[i])
        remainder_b, slope_b = _remainder(b[i], 1 / b[i])
        remainder_total, slope_total = _remainder(a[i] + b[i], 1 / (a[i] + b[i]))
        terms[0, i] = remainder_a + remainder_b - remainder_total
        terms[1, i] = slope_a - slope_total
        terms[2, i] = slope_b - slope_total


@kernel
def _lay(
    arguments: _Arguments, lengths: tuple[int, int], start: int, stop: int, block: Floats
) -> None:
    """Copy a run of the broadcast arguments' entries into a block, since their own lines are short.

    `lengths` are those of the result's last two axes.
    """
    middle, last = lengths
    for row in range(len(block)):
        values = arguments[row]
        line, k = divmod(start, last)
        i, j = divmod(line, middle)
        at = 0
        while at < stop - start:
            run = min(last - k, stop - start - at)
            own = values[i if values.shape[0] > 1 else 0, j if values.shape[1] > 1 else 0]
            # An index with no sign needs no check, which lets the copy be vectorised.
            if len(own) == 1:
                for step in range(run):
                    block[row, np.uint64(at + step)] = own[0]
            else:
                for step in range(run):
                    block[row, np.uint64(at + step)] = own[np.uint64(k + step)]
            at += run
            i, j, k = (i, j + 1, 0) if j + 1 < middle else (i + 1, 0, 0)


@inlined
def _fill_gamma(
    arguments: _Arguments, lengths: tuple[int, int], least_b: float, block: Floats, found: Floats
) -> None:
    for start in range(0, found.shape[1], _BLOCK):
        stop = min(start + _BLOCK, found.shape[1])
        _lay(arguments, lengths, start, stop, block)
        for i in range(stop - start):
            count = block[_FIRST, i]
            size = block[_SECOND, i]
            a = block[_A, i]
            b = block[_B, i]
            expected = size * (a / b)
            per_total = 1 / (a + expected)
            excess = (count - expected) * per_total  # posterior mean / prior mean - 1
            leading, lift = _shape_terms(a, count, a * per_total, expected * per_total, a * excess)
            per_after = 1 / (a + count)
            remainder, slope = _remainder(a + count, per_after)
            root = log(a * per_after, -count * per_after) / 2
            at = np.uint64(start + i)
            found[0, at] = leading + (remainder - block[_REMAINDER, i]) + root
            found[1, at] = a * excess
            found[2, at] = a * ((lift - excess) + (slope - block[_BY_A, i]))


@inlined
def _fill_beta(
    arguments: _Arguments, lengths: tuple[int, int], least_b: float, block: Floats, found: Floats
) -> None:
    for start in range(0, found.shape[1], _BLOCK):
        stop = min(start + _BLOCK, found.shape[1])
        _lay(arguments, lengths, start, stop, block)
        for i in range(stop - start):
            successes = block[_FIRST, i]
            failures = block[_SECOND, i]
            a = block[_A, i]
            b = block[_B, i]
            total = a + b
            trials = successes + failures
            per_a = 1 / (a + successes)
            per_b = 1 / (b + failures)
            per_total = 1 / (total + trials)
            shift = (successes * b - failures * a) * per_total
            prior_share = total * per_total
            seen_share = trials * per_total
            leading_a, lift_a = _shape_terms(a, successes, prior_share, seen_share, shift)
            leading_b, lift_b = _shape_terms(b, failures, prior_share, seen_share, -shift)
            remainder_a, slope_a = _remainder(a + successes, per_a)
            remainder_b, slope_b = _remainder(b + failures, per_b)
            remainder_total, slope_total = _remainder(total + trials, per_total)
            ratio = max((a * per_a) * (b * per_b) / prior_share, TINY)
            remainders = remainder_a + remainder_b - remainder_total - block[_REMAINDER, i]
            at = np.uint64(start + i)
            found[0, at] = leading_a + leading_b + remainders + log(ratio, ratio - 1) / 2
            by_a = lift_a + ((slope_a - slope_total) - block[_BY_A, i])
            by_b = lift_b + ((slope_b - slope_total) - block[_BY_B, i])
            free = max(b - least_b, TINY)
            found[1, at] = a * free / (a + free) * (by_a - by_b)
            found[2, at] = a * by_a + free * by_b
