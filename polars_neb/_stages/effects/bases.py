"""The columns that an axis's effect is made of. Each term's weights share one prior variance.

a number   a slope and cosines of its position; the number itself; its logarithm
a season   cosines and sines of its phase, or an effect for each weekday
text       an effect for each level

Shapes: a basis is fits by slots by columns. A fit that lacks a term has zeros there.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, dot, pick
from polars_neb._stages.effects.knots import FEW_VALUES, TAILS
from polars_neb._stages.effects.placement import Placement

#: Degrees of freedom that a term must gain. A useless curve fades, and a useless line vanishes.
HYPERPRIOR = 0.15
_LINE_HYPERPRIOR = 1.0
_WAVES = np.arange(1, 9)
_HOURLY_WAVES = np.arange(1, 13)
#: The prior sd of the k-th cosine falls as this power of k, which makes curves smooth.
_WAVE_DECAY = 1.5
# Relative to the first cosine's: the prior sd of a curve's slope.
_SLOPE_SCALE = 3
# A positive covariate that spans this factor also gets a line in its logarithm.
_WIDE = 5
_LEAST_VARIANCE = 1e-12
# So that rounding cannot decide a rank that falls exactly on a tail.
_ROUNDING = 1e-12


class Term(NamedTuple):
    basis: Floats
    hyperprior: float = HYPERPRIOR


def terms_of(axis: Placement, mass: Floats) -> list[Term]:
    """`mass` is a table of the rows' weights. Curves average 0, and a term for nulls comes last."""
    is_value = axis.is_value[:, :, None]
    if not axis.is_curve:
        return [Term(is_value * _indicators(axis))]
    share = shares_of_values(axis, mass)
    terms = [Term(_curve(axis))]
    if not axis.season:
        terms += [Term(line[:, :, None], _LINE_HYPERPRIOR) for line in _lines(axis, share)]
    terms = [Term(is_value * (basis - share[:, None] @ basis), prior) for basis, prior in terms]
    has_nulls = axis.is_null & (mass > 0)
    if has_nulls.any() and not axis.season:
        terms.append(Term(1.0 * has_nulls[:, :, None]))
    return terms


def shares_of_values(axis: Placement, mass: Floats) -> Floats:
    """A table of each knot's or level's share of the rows that have a value."""
    known = mass * axis.is_value
    return np.asarray(known / (known.sum(axis=1, keepdims=True) + TINY))


def _indicators(axis: Placement) -> Floats:
    slots = axis.is_value.shape[1]
    return np.eye(slots, slots - 1)


def _curve(axis: Placement) -> Floats:
    if axis.season == "week":
        return _indicators(axis)
    position = axis.stacked([each.position for each in axis.axes], with_null=False)[:, :, None]
    if axis.season:
        waves = _HOURLY_WAVES if axis.season == "day" else _WAVES
        angle = 2 * np.pi * position * waves
        return np.dstack([wave(angle) / waves**_WAVE_DECAY for wave in (np.cos, np.sin)])
    cosines = np.cos(np.pi * position * _WAVES) / _WAVES**_WAVE_DECAY
    return np.dstack([_SLOPE_SCALE * position, cosines])


def _lines(axis: Placement, share: Floats) -> list[Floats]:
    """The covariate itself and, if it is positive and widely spread, its logarithm.

    Each is winsorised, and has a variance of 1.
    """
    knots = axis.stacked([each.knots for each in axis.axes], with_null=False)
    rank = np.cumsum(share, axis=1) + _ROUNDING
    low = pick(knots, (rank >= TAILS[0]).argmax(axis=1))[:, None]
    high = pick(knots, (rank >= 1 - TAILS[0]).argmax(axis=1))[:, None]
    has_line = (axis.lengths[:, None] > FEW_VALUES) & (high > low)
    has_log = has_line & (knots[:, :1] > 0) & (high > _WIDE * low)
    plain = (np.clip(knots, low, high) - low) / (high - low)
    logged = np.log(np.clip(knots, low / _WIDE, high * _WIDE) / low)

    def standardised(line: Floats) -> Floats:
        variance = dot(share, (line - dot(share, line)[:, None]) ** 2)
        return np.asarray(line / np.sqrt(variance + _LEAST_VARIANCE)[:, None])

    lines = ((has_line, plain), (has_log, logged))
    return [standardised(np.where(has, line, 0)) for has, line in lines if has.any()]
