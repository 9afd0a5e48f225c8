"""The likelihoods of one count: marginal under a conjugate prior, and given its rate."""

import math
from typing import TypeAlias, TypeVar

import numpy as np

from polars_neb._core.arrays import TINY, Floats, as_floats, broadcast, log
from polars_neb._core.jit import inlined, kernel

# --------------------------------------------------------------------------------------------------
# Floors and ceilings that the families share, which keep their formulas finite.

#: A chance of 1 has no odds.
LEAST_COMPLEMENT = 1e-16
#: A moment that diverges is divided by this, and not by 0.
LEAST_DIVISOR = 1e-200
#: Of a very wide component.
LEAST_SHAPE = 1e-6
#: In events: added to a count's variance, so that a rate near 0 still has some noise.
LEAST_NOISE = 0.1
#: In events: what a link takes a count of 0 to be, unless it is told otherwise.
FEW_EVENTS = 0.1
#: Of a component, on the link scale.
FARTHEST_LOCATION = 80
#: The sizes that a component may be worth, whose products neither overflow nor vanish.
STRENGTHS = (1e-100, 1e90)


# --------------------------------------------------------------------------------------------------
# The gamma function's logarithm and its derivatives, by Stirling's series.

# ψ(x + 1) is within 0.15 of log(x + this) at 0, and ever closer beyond.
DIGAMMA_OFFSET = 0.54
# Stirling's series is within 1e-8 from here.
_LARGE = 7.0
# So many factors of this size do not overflow.
_LARGEST_FACTOR = 1e40


def log_gamma_moments(shape: Floats) -> tuple[Floats, Floats, Floats]:
    """Roughly the first three cumulants of a standard gamma variable's log: ψ, ψ′ and ψ″."""
    inverse = 1 / shape
    later = shape + DIGAMMA_OFFSET
    return np.log(later) - inverse, inverse**2 + 1 / later, -2 * inverse**3 - 1 / later**2


@kernel
def log_rising(x: float, steps: float) -> float:
    """log Γ(x + steps) - log Γ(x), as a product if that is short, or by Stirling's series."""
    if steps == 0:
        return 0.0
    if steps <= _LARGE and steps == math.floor(steps) and x < _LARGEST_FACTOR:
        product = x
        for step in range(1, int(steps)):
            product *= x + step
        return math.log(product)
    ratio = 1.0
    while x < _LARGE:
        ratio *= x / (x + steps)
        x += 1
    before = 1 / x
    after = 1 / (x + steps)
    series = (after - before) / 12 - (after**3 - before**3) / 360 + (after**5 - before**5) / 1260
    leading = (x + steps - 0.5) * math.log1p(steps * before) + steps * (math.log(x) - 1)
    return leading + series + (math.log(ratio) if ratio < 1 else 0.0)


# --------------------------------------------------------------------------------------------------
# The negative binomial and beta-binomial log likelihoods, with their scores.
#
# They are the innermost loop of every fit. Each is a sum of log Γ values that reach 10^17 at the
# largest counts, which would leave no correct digit. So the leading terms are cancelled by algebra,
#
#     log Γ(x) = x log x - x + R(x) + a constant,
#
# and a likelihood is measured from that of the count's own raw rate.
#
# Shapes: the result has three axes, and each argument has the result's length or 1 along each.

# Stirling's correction at x + 1, in odd powers of 1 / (x + 1). His own coefficients diverge near
# x = 0, so all but the first are a least squares fit over x > 0, which is within 2e-6.
_STIRLING = (1 / 12, -2.7547736e-03, 6.3232192e-04, -1.5037197e-04)
# Values at a time: enough to vectorise, and few enough to stay in the processor's nearest cache.
_BLOCK = 256
# A block's rows: a likelihood's four arguments, and the prior's remainder with its derivatives.
_FIRST, _SECOND, _A, _B, _REMAINDER, _BY_A, _BY_B, _ROWS = range(8)

#: Flat arrays, one for each of a block's rows.
_Arguments: TypeAlias = tuple[Floats, ...]
#: Those of the first two arguments, of the prior's figures, and of the result.
_Shapes: TypeAlias = tuple[tuple[int, ...], ...]


def gamma_poisson(count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
    """The log likelihood, and its scores for the log mean and the log of the shape a."""
    return _evaluate(False, count, size, a, b, 0.0)


def beta_binomial(
    successes: Floats, failures: Floats, a: Floats, b: Floats, least_b: float
) -> Floats:
    """The log likelihood, and its scores for the logs of a / (b - least_b) and a + b - least_b."""
    return _evaluate(True, successes, failures, a, b, least_b)


def _evaluate(
    is_beta: bool, first: Floats, second: Floats, a: Floats, b: Floats, least_b: float
) -> Floats:
    if np.shape(a) != np.shape(b):
        a, b = broadcast(a, b)
    whole = np.broadcast(first, second, a)
    first, second, a, b = map(as_floats, (first, second, a, b))
    shapes = tuple((1, 1, 1, *each.shape)[-3:] for each in (first, second, a, whole))
    terms = np.empty((3, a.size))
    arguments = first.ravel(), second.ravel(), a.ravel(), b.ravel(), terms[0], terms[1], terms[2]
    found = np.empty((3, whole.size))
    block = np.empty((_ROWS if is_beta else _BY_B, _BLOCK))  # a gamma has no derivative by b
    (_fill_beta if is_beta else _fill_gamma)(arguments, shapes, least_b, block, found)
    return found.reshape(3, *whole.shape)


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
def _lay(arguments: _Arguments, shapes: _Shapes, start: int, stop: int, block: Floats) -> None:
    """Copy a run of the broadcast arguments' entries into a block. Their own lines are short."""
    _, middle, last = shapes[-1]
    for row in range(len(block)):
        values = arguments[row]
        own_first, own_middle, own_last = shapes[row if row < _A else _A]
        line, k = divmod(start, last)
        i, j = divmod(line, middle)
        at = 0
        while at < stop - start:
            run = min(last - k, stop - start - at)
            own_line = (i * (own_first > 1) * own_middle + j * (own_middle > 1)) * own_last
            # An index with no sign needs no check, which lets the copy be vectorised.
            if own_last == 1:
                value = values[own_line]
                for step in range(run):
                    block[row, np.uint64(at + step)] = value
            else:
                for step in range(run):
                    block[row, np.uint64(at + step)] = values[np.uint64(own_line + k + step)]
            at += run
            i, j, k = (i, j + 1, 0) if j + 1 < middle else (i + 1, 0, 0)


@inlined
def _fill_gamma(
    arguments: _Arguments, shapes: _Shapes, least_b: float, block: Floats, found: Floats
) -> None:
    # The remainder of each shape before any count, and its derivative.
    every_a, before, before_by_a = arguments[_A], arguments[_REMAINDER], arguments[_BY_A]
    for i in range(len(every_a)):
        before[i], before_by_a[i] = _remainder(every_a[i], 1 / every_a[i])

    for start in range(0, found.shape[1], _BLOCK):
        stop = min(start + _BLOCK, found.shape[1])
        _lay(arguments, shapes, start, stop, block)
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
    arguments: _Arguments, shapes: _Shapes, least_b: float, block: Floats, found: Floats
) -> None:
    # The remainders of the shapes before any count, and their derivatives by a and by b.
    every_a, every_b = arguments[_A], arguments[_B]
    before, before_by_a, before_by_b = arguments[_REMAINDER], arguments[_BY_A], arguments[_BY_B]
    for i in range(len(every_a)):
        a, b = every_a[i], every_b[i]
        remainder_a, slope_a = _remainder(a, 1 / a)
        remainder_b, slope_b = _remainder(b, 1 / b)
        remainder_total, slope_total = _remainder(a + b, 1 / (a + b))
        before[i] = remainder_a + remainder_b - remainder_total
        before_by_a[i] = slope_a - slope_total
        before_by_b[i] = slope_b - slope_total

    for start in range(0, found.shape[1], _BLOCK):
        stop = min(start + _BLOCK, found.shape[1])
        _lay(arguments, shapes, start, stop, block)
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


# --------------------------------------------------------------------------------------------------
# The Poisson and the binomial for kernels, one count at a time.
#
# `is_beta` is True for the binomial. The odds of a Poisson rate are the rate itself, so that for
# either family the link is the log of the odds.

_Values = TypeVar("_Values", float, Floats)

WIDEST_SHIFT = 50.0
_BELOW_ONE = 1 - LEAST_COMPLEMENT
# No rate is predicted more surely than this, which keeps the digits of a log likelihood.
LEAST_VARIANCE = 1e-10
# Counts far above the working prior contradict it in full from this many events.
_CONTRADICTING_EVENTS = 8.0


@inlined
def odds_of(is_beta: bool, rate: float) -> float:
    return rate / max(1 - rate, LEAST_COMPLEMENT) if is_beta else rate


@inlined
def rate_of(is_beta: bool, odds: float) -> float:
    return min(odds / (1 + odds), _BELOW_ONE) if is_beta else odds


@inlined
def complement_of(is_beta: bool, rate: float) -> float:
    """The variance function over the rate."""
    return 1 - rate if is_beta else 1.0


@inlined
def mean_factor(is_beta: bool, rate: float, variance: float) -> float:
    """The odds of the mean rate over the median odds, when the link has this variance."""
    if is_beta:
        return (1 + variance * (1 - rate) / 2) / (1 + variance * rate / 2)
    return 1 + variance / 2


def inflation_of(
    is_beta: bool, size: _Values, expected: _Values, linear: _Values, quadratic: _Values
) -> _Values:
    """A count's variance over its family's, for arrays or for one count.

    Poisson   1 + φ₁ + φ₂ × expected
    binomial  1 + (size - 1) × (φ₁ / size + φ₂), and at most size
    """
    if is_beta:
        trials = np.maximum(size, 1.0)
        inflation: _Values = 1 + (trials - 1) * np.minimum(linear / trials + quadratic, 1.0)
        return inflation
    return 1 + linear + quadratic * expected


_compiled_inflation_of = inlined(inflation_of)


@inlined
def inflation_at(is_beta: bool, size: float, rate: float, linear: float, variance: float) -> float:
    """For a count whose own rate has this link variance."""
    quadratic = variance * rate * (1 - rate) if is_beta else variance
    return _compiled_inflation_of(is_beta, size, size * rate, linear, quadratic)


@inlined
def conjugate_update(
    is_beta: bool, count: float, size: float, odds: float, variance: float
) -> tuple[float, float]:
    """Condition a link on one count: how far its mean moves, and the information gained.

    N(log odds, variance) is matched to a gamma or a beta, which has an exact update. For a gamma:

        move = log((1 + variance × count) / (1 + variance × size × odds))
        1 / variance afterwards = 1 / variance + count
    """
    if not is_beta:
        return math.log((1 + variance * count) / (1 + variance * size * odds)), count
    chance = odds / (1 + odds)
    successes = 1 + variance * count * (1 - chance)
    failures = 1 + variance * (size - count) * chance
    kept = (1 - chance) / successes + chance / failures
    return math.log(successes / failures), (1 / kept - 1) / variance


@inlined
def working_estimate(
    is_beta: bool, mean: float, variance: float, count: float, size: float
) -> tuple[float, float]:
    """A rate's posterior mean under a rough conjugate prior, and its effective size.

        estimate = (count + strength × mean) / (size + strength)

    `variance` is the prior's, on the link scale. A count far above the prior contradicts it, and
    lowers its strength. Stages use this wherever they need a rate before the real prior is fitted.
    """
    count = min(max(count, 0.0), size) if is_beta else max(count, 0.0)
    strength = 1 / (variance * mean * complement_of(is_beta, mean))
    height = count / (size + strength) / mean
    in_full = min(count / _CONTRADICTING_EVENTS, 1.0)
    strength /= 1 + max(height - 1, 0.0) * in_full
    rate = (count + strength * mean) / (size + strength)
    return min(rate, _BELOW_ONE) if is_beta else rate, size + strength


@kernel
def working_estimates(
    is_beta: bool, mean: Floats, variance: Floats, count: Floats, size: Floats
) -> Floats:
    """`working_estimate`'s two results, by rows."""
    found = np.empty((2, len(count)))
    for i in range(len(count)):
        found[0, i], found[1, i] = working_estimate(
            is_beta, mean[i], variance[i], count[i], size[i]
        )
    return found


@kernel
def predictive(
    is_beta: bool, count: float, size: float, rate: float, variance: float, linear: float
) -> float:
    """The negative binomial or beta-binomial chance, for a rate of this link variance."""
    variance = max(variance, LEAST_VARIANCE)
    if not is_beta:
        mean = max(size * rate, TINY)
        return _negative_binomial(count, mean, 1 / (variance + linear / mean))
    if size == 1:
        return rate if count else 1 - rate
    strength = 1 / (variance * rate * (1 - rate) + linear / size + TINY)
    orderings = log_rising(size - count + 1, count) - log_rising(1.0, count)
    outcomes = log_rising(strength * rate, count) + log_rising(strength * (1 - rate), size - count)
    return math.exp(min(orderings + outcomes - log_rising(strength, size), 0.0))


@inlined
def _negative_binomial(count: float, mean: float, shape: float) -> float:
    """P(count) = P(0) × Π over i < count of (shape + i) / (1 + i) × mean / (shape + mean)."""
    log_of_none = -shape * math.log1p(mean / shape)
    if count <= _LARGE and count == math.floor(count):  # the product is quicker than its logs
        share = mean / (shape + mean)
        above, below = math.exp(log_of_none), 1.0
        for i in range(int(count)):
            above *= (shape + i) * share
            below *= 1 + i
        return above / below
    events = log_rising(shape, count) - log_rising(1.0, count) - count * math.log1p(shape / mean)
    return math.exp(min(log_of_none + events, 0.0))


@inlined
def bounded_exp(shift: float) -> float:
    return math.exp(min(max(shift, -WIDEST_SHIFT), WIDEST_SHIFT))
