"""A covariate as a term of an additive model: its knots or levels, its basis, and rows' places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import (
    TINY,
    UNDER_A_HALF,
    Floats,
    Ints,
    as_floats,
    distinct_numbers,
    dot,
    pick,
    spans,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.calendar import DAY, FIRST_MONDAY, SEASON_LENGTHS, can_show_season
from polars_neb._core.constants import ROUNDING, ROWS_AT_A_TIME
from polars_neb._core.jit import inlined, kernel
from polars_neb._stages.base import Covariate, Days, Levels

# --------------------------------------------------------------------------------------------------
# Where a curve's knots go: at even steps on a scale that skew and outliers do not stretch.
#
# position = (a value's rank + the value itself, winsorised) / 2,  each from 0 to 1

_MOST_KNOTS = 64
#: Ranks at which each tail gets knots, so that a line in the logarithm stays straight there.
TAILS = (0.002, 0.005, 0.012)
#: So few distinct values have no tails.
FEW_VALUES = 4


@kernel
def lay_knots(values: Floats, weight: Floats, order: Ints) -> tuple[Floats, Floats]:
    """The knots and their positions. `order` sorts the values, with NaN last."""
    distinct = np.empty(len(values))
    rank = np.zeros(len(values))
    n = _rank(values, weight, order, distinct, rank)
    position = np.zeros(n)
    if n < 2:
        return distinct[:n], position

    is_knot = np.zeros(n, dtype=np.bool_)
    is_knot[0] = is_knot[n - 1] = True
    for tail in TAILS:
        is_knot[_first_from(rank, n, tail)] = is_knot[_first_from(rank, n, 1 - tail)] = True
    low = distinct[_first_from(rank, n, TAILS[0])]
    high = distinct[_first_from(rank, n, 1 - TAILS[0])]
    if n <= FEW_VALUES or low == high:
        low = distinct[0]
        high = distinct[n - 1]
    for i in range(n):
        position[i] = (rank[i] + (min(max(distinct[i], low), high) - low) / (high - low)) / 2
    first = position[0]
    last = position[n - 1]
    for i in range(n):
        position[i] = (position[i] - first) / (last - first)

    for i in range(1, n):
        if _step(position[i]) != _step(position[i - 1]):
            is_knot[i] = True
            # Both sides of a long step are kept, so that a gap or a common value has its own.
            is_knot[i - 1] |= position[i] - position[i - 1] > 1 / _MOST_KNOTS
    n_knots = 0
    for i in range(n):
        n_knots += is_knot[i]
    knots = np.empty((2, n_knots))
    at = 0
    for i in range(n):
        if is_knot[i]:
            knots[0, at] = distinct[i]
            knots[1, at] = position[i]
            at += 1
    return knots[0], knots[1]


@inlined
def _rank(values: Floats, weight: Floats, order: Ints, distinct: Floats, rank: Floats) -> int:
    """Fill in the distinct values and their midranks, from 0 to 1. Gives their number."""
    n = 0
    for row in order:
        if np.isnan(values[row]):
            break
        if n == 0 or values[row] != distinct[n - 1]:
            distinct[n] = values[row]
            n += 1
        rank[n - 1] += weight[row]
    total = 0.0
    for i in range(n):
        total += rank[i]
        rank[i] = total - rank[i] / 2
    for i in range(n):
        rank[i] /= total
    return n


@inlined
def _first_from(rank: Floats, n: int, least: float) -> int:
    """The first value of at least this rank, or else the last."""
    i = 0
    while i < n - 1 and rank[i] < least:
        i += 1
    return i


@inlined
def _step(position: float) -> int:
    return math.floor(position * (_MOST_KNOTS - 1) + UNDER_A_HALF)


# --------------------------------------------------------------------------------------------------
# How a covariate's values become slots in a table: the knots of a curve, a season, or levels.

#: A covariate's rows: numbers with NaN for none, or places in its levels with -1 for an unseen one.
Values: TypeAlias = NDArray[Any]

#: In days: each season's length, and the step between its knots.
SEASONS = {
    name: (SEASON_LENGTHS[name] / DAY, SEASON_LENGTHS[name] / DAY / knots)
    for name, knots in {"year": 146, "week": 7, "day": 48}.items()
}
# Relative to its slope's: the prior sd of an interaction's bend.
_BEND_SCALE = 0.3
#: The cosines by which a pooled group's curve may differ further, and the first one's half turns.
N_WAVES = 6
_FIRST_WAVE = 3
# Gives an evenly spread position a variance of about 1.
_UNIT_VARIANCE = 3.5
# A season must come round this often.
_LEAST_CYCLES = 1.5
# A text covariate tells nothing unless this share of the units share their level.
_LEAST_SHARING = 0.1
_EVERYTHING = slice(None)


@dataclass(frozen=True)
class Term:
    """A table on it has a slot per knot or level, and a last one for a null or unseen value."""

    #: Its place among the covariates.
    covariate: int
    levels: list[str | None]
    knots: Floats
    #: Each knot's position from 0 to 1, on a scale that skew and outliers do not stretch.
    position: Floats
    season: str | None = None

    @property
    def is_curve(self) -> bool:
        return len(self.knots) > 0

    @property
    def slots(self) -> int:
        return len(self.knots) + len(self.levels) + 1

    @property
    def kind(self) -> tuple[int, bool, str | None]:
        """What the axes of several fits must have in common, to be handled together."""
        return self.covariate, self.is_curve, self.season

    @cached_property
    def _slot_of(self) -> dict[str | None, int]:
        return {name: slot for slot, name in enumerate(self.levels)}

    def values(self, covariates: tuple[Covariate, ...], at: slice = _EVERYTHING) -> Values:
        given = covariates[self.covariate]
        if isinstance(given, Levels):
            return Levels(given.code[at], given.names).among(self._slot_of)
        numbers = (given.days if isinstance(given, Days) else given)[at]
        if not self.is_curve:  # a column of nulls has no type of its own
            return np.full(len(numbers), self._slot_of.get(None, -1))
        if self.season == "week":
            return np.floor((numbers - FIRST_MONDAY / DAY) % SEASONS["week"][0])
        return numbers % SEASONS[self.season][0] if self.season else numbers

    def positions(self, values: Floats) -> Floats:
        """On a curve; NaN for a null."""
        return np.where(np.isnan(values), np.nan, np.interp(values, self.knots, self.position))

    def shapes(self, values: Values) -> Floats:
        """Rows by a few plain shapes, from which interactions are made."""
        if not self.is_curve:
            return _contrasts(len(self.levels))[values]
        if self.season == "week":
            return _contrasts(len(self.knots))[np.nan_to_num(values, nan=-1).astype(np.intp)]
        position = self.positions(values)
        if self.season:
            angle = 2 * np.pi * position
            columns = np.column_stack([np.cos(angle), np.sin(angle)])
        else:
            line = _UNIT_VARIANCE * (position - 0.5)
            columns = np.column_stack([line, _BEND_SCALE * (line**2 - 1)])
        columns[np.isnan(position)] = 0
        return columns

    def waves(self, values: Values) -> Floats:
        """Rows by the cosines that come after a curve's line and bend. Faster ones are smaller."""
        frequency = np.arange(N_WAVES) + _FIRST_WAVE
        columns = np.cos(np.pi * self.positions(values)[:, None] * frequency)
        return np.nan_to_num(columns * (_FIRST_WAVE / frequency))

    @property
    def n_shapes(self) -> int:
        return len(self.knots) if self.season == "week" else len(self.levels) or 2


def axes_of(index: int, covariate: Covariate, at: Ints, units: Floats) -> list[Term]:
    """Those that could tell some rows apart. `units` is each of those rows' weight."""
    if isinstance(covariate, Levels):
        codes, level = distinct_numbers(covariate.code[at])
        mass = np.bincount(level, units)
        if len(codes) < 2 or mass[mass > 1].sum() <= _LEAST_SHARING * units.sum():
            return []
        names = [covariate.names[code] for code in codes.tolist()]
        return [Term(index, names, np.empty(0), np.empty(0))]
    values = (covariate.days if isinstance(covariate, Days) else covariate)[at]
    knots, position = lay_knots(values, units, values.argsort())
    if len(knots) < 2:  # one value can only be told from a null
        is_told_apart = len(knots) == 1 and np.isnan(values).any()
        return [Term(index, [], np.zeros(1), np.zeros(1))] if is_told_apart else []
    seasons = _seasons(index, values) if isinstance(covariate, Days) else []
    return [Term(index, [], knots, position), *seasons]


@cache
def _contrasts(levels: int) -> Floats:
    """Slots by levels: each level against their average."""
    return np.vstack([np.eye(levels) - 1 / levels, np.zeros(levels)])


def _seasons(index: int, days: Floats) -> list[Term]:
    """Those that come round again in these days, and are seen at more than one point."""
    days = np.unique(days[~np.isnan(days)])
    axes = []
    for season, (length, step) in SEASONS.items():
        # A yearly date wanders over two or three knots, and a monthly one over the weekdays.
        if not can_show_season(length, np.diff(days).min(), days[-1] - days[0], _LEAST_CYCLES):
            continue
        steps = round(length / step)
        knots = as_floats(np.arange(steps + (season != "week")) * step)
        axis = Term(index, [], knots, knots / length, season)
        phase = axis.values((days,) * (index + 1))
        if np.ptp(np.floor(phase / step + UNDER_A_HALF) % steps) > 0:
            axes.append(axis)
    return axes


# --------------------------------------------------------------------------------------------------
# Where rows fall on an axis, for several fits at once. Each fit has its own knots or levels.
#
# Shapes: fit i owns rows `starts[i]` up to `starts[i + 1]`. A table is fits by slots. A fit's knots
# or levels come first, then its slot for a null, and then padding.


class BasisIndex:
    def __init__(
        self, axes: Sequence[Term], covariates: tuple[Covariate, ...], starts: Ints
    ) -> None:
        """`axes` are of one kind, and have an entry per fit."""
        self.axes = axes
        self.is_curve = axes[0].is_curve
        self.season = axes[0].season
        #: By fit: the number of its knots or levels.
        self.lengths = np.array([axis.slots - 1 for axis in axes])
        slots = np.arange(self.lengths.max() + 1, dtype=np.float64)
        self.is_value = slots < self.lengths[:, None]
        self.is_null = slots == self.lengths[:, None]

        own_rows = (slice(*ends) for ends in pairwise(starts.tolist()))
        #: By fit, and then by row.
        self.values = [axis.values(covariates, at) for axis, at in zip(axes, own_rows, strict=True)]
        place = np.concatenate(self.values)
        self.is_unknown = np.isnan(place) if self.is_curve else place < 0
        if self.is_curve:
            own = zip(self.values, (axis.knots for axis in axes), strict=True)
            place = np.concatenate([np.interp(x, knots, slots[: len(knots)]) for x, knots in own])
        fit = np.repeat(np.arange(len(axes)), np.diff(starts))
        place[self.is_unknown] = self.lengths[fit[self.is_unknown]]
        left = place.astype(np.intp)
        #: By row: the slot on its left in a flattened table, and how far it is to the next.
        self._left = left + fit * len(slots)
        self._along = as_floats(place - left)

    def read(self, table: Floats) -> Floats:
        """By row, linear between knots."""
        found = np.empty((len(self._left), 1))
        self.fill(table[:, :, None], found)
        return found[:, 0]

    def fill(self, tables: Floats, found: Floats) -> None:
        """`read` from fits by slots by columns, into rows by columns."""
        flat = tables.reshape(self.is_value.size, -1)
        rises = np.diff(flat, axis=0, append=flat[-1:]) if self.is_curve else None
        for at in spans(len(found), ROWS_AT_A_TIME // flat.shape[1]):
            values = flat.take(self._left[at], axis=0)
            if rises is not None:
                values += rises.take(self._left[at], axis=0) * self._along[at, None]
            found[at] = values

    @property
    def nearest(self) -> Ints:
        """Each row's slot in a flattened table."""
        return self._left + (self._along + UNDER_A_HALF >= 1)

    def totals(self, values: Floats) -> Floats:
        """A table of the rows' values, each added to its nearest slot."""
        return sums_by(self.nearest, values, self.is_value.size).reshape(self.is_value.shape)

    def stacked(self, tables: Sequence[Floats], with_null: bool = True) -> Floats:
        """From each fit's own table."""
        table = np.zeros(self.is_value.shape)
        table[self.is_value | (self.is_null & with_null)] = np.concatenate(tables)
        return table

    def apart(self, table: Floats) -> list[Floats]:
        """Each fit's own table."""
        return [own[: length + 1] for own, length in zip(table, self.lengths.tolist(), strict=True)]


# --------------------------------------------------------------------------------------------------
# The columns that an axis's effect is made of. Each term's weights share one prior variance.
#
# a number   a slope and cosines of its position; the number itself; its logarithm
# a season   cosines and sines of its phase, or an effect for each weekday
# text       an effect for each level
#
# Shapes: a basis is fits by slots by columns. A fit that lacks a term has zeros there.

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


class PenalisedBasis(NamedTuple):
    basis: Floats
    hyperprior: float = HYPERPRIOR


def terms_of(axis: BasisIndex, mass: Floats) -> list[PenalisedBasis]:
    """`mass` is a table of the rows' weights. Curves average 0, and a term for nulls comes last."""
    is_value = axis.is_value[:, :, None]
    if not axis.is_curve:
        return [PenalisedBasis(is_value * _indicators(axis))]
    share = shares_of_values(axis, mass)
    terms = [PenalisedBasis(_curve(axis))]
    if not axis.season:
        terms += [
            PenalisedBasis(line[:, :, None], _LINE_HYPERPRIOR) for line in _lines(axis, share)
        ]
    terms = [
        PenalisedBasis(is_value * (basis - share[:, None] @ basis), prior) for basis, prior in terms
    ]
    has_nulls = axis.is_null & (mass > 0)
    if has_nulls.any() and not axis.season:
        terms.append(PenalisedBasis(1.0 * has_nulls[:, :, None]))
    return terms


def shares_of_values(axis: BasisIndex, mass: Floats) -> Floats:
    """A table of each knot's or level's share of the rows that have a value."""
    known = mass * axis.is_value
    return np.asarray(known / (known.sum(axis=1, keepdims=True) + TINY))


def _indicators(axis: BasisIndex) -> Floats:
    slots = axis.is_value.shape[1]
    return np.eye(slots, slots - 1)


def _curve(axis: BasisIndex) -> Floats:
    if axis.season == "week":
        return _indicators(axis)
    position = axis.stacked([each.position for each in axis.axes], with_null=False)[:, :, None]
    if axis.season:
        waves = _HOURLY_WAVES if axis.season == "day" else _WAVES
        angle = 2 * np.pi * position * waves
        return np.dstack([wave(angle) / waves**_WAVE_DECAY for wave in (np.cos, np.sin)])
    cosines = np.cos(np.pi * position * _WAVES) / _WAVES**_WAVE_DECAY
    return np.dstack([_SLOPE_SCALE * position, cosines])


def _lines(axis: BasisIndex, share: Floats) -> list[Floats]:
    """The covariate itself and, if it is positive and widely spread, its logarithm.

    Each is winsorised, and has a variance of 1.
    """
    knots = axis.stacked([each.knots for each in axis.axes], with_null=False)
    rank = np.cumsum(share, axis=1) + ROUNDING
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


# --------------------------------------------------------------------------------------------------
# What one scope's regression is made of, and how many rows it needs.

# Text covariates are columns of the design, narrowest first, while they have this many levels in
# all. Where many rows are needed they have fewer, down to the last figure, to stay within so many
# entries.
_MOST_DENSE_LEVELS = 120
_DENSE_LEVEL_ENTRIES = 1_500_000
_LEAST_DENSE_LEVELS = 16
_CURVE_COLUMNS = 12
# Rows times columns in a regression: as a rule, and at most where many levels need their rows.
_USUAL_ENTRIES = 6_000_000
_MOST_ENTRIES = 16_000_000
_ROWS_PER_LEVEL = 100
# Scoring a row costs about as much as this many columns.
_LEAST_WIDTH = 25


class Formula(NamedTuple):
    axes: list[Term]
    #: By axis: whether it is columns of the design. Otherwise it is one of the `Factors`.
    dense: tuple[bool, ...]
    #: Interactions, by their axes' places.
    pairs: tuple[tuple[int, int], ...] = ()
    #: Whether its seasons are yet to be tested, and whether pairs are yet to be tried.
    tests_seasons: bool = True
    tests_pairs: bool = False

    @staticmethod
    def of(axes: list[Term], n_rows: int) -> "Formula":
        levels = [len(axis.levels) for axis in axes]
        needed = min(_ROWS_PER_LEVEL * max(levels), n_rows) + 1
        room = min(max(_DENSE_LEVEL_ENTRIES // needed, _LEAST_DENSE_LEVELS), _MOST_DENSE_LEVELS)
        dense = [False] * len(axes)
        for index in sorted(range(len(axes)), key=levels.__getitem__):
            room -= levels[index]
            dense[index] = room >= 0
        return Formula(axes, tuple(dense))

    def only(self, kept: list[int]) -> "Formula":
        """With some of its axes, before it has any pairs."""
        axes = [self.axes[index] for index in kept]
        return self._replace(axes=axes, dense=tuple(self.dense[index] for index in kept))

    @property
    def width(self) -> int:
        """About how many columns its design has."""
        dense = (axis for axis, is_dense in zip(self.axes, self.dense, strict=True) if is_dense)
        return 1 + sum(len(axis.levels) or _CURVE_COLUMNS for axis in dense)

    @property
    def most_rows(self) -> int:
        width = self.width
        for_levels = _ROWS_PER_LEVEL * max(len(axis.levels) for axis in self.axes)
        usual = _USUAL_ENTRIES // max(width, _LEAST_WIDTH)
        return min(max(usual, for_levels), _MOST_ENTRIES // width)

    @property
    def layout(self) -> tuple[object, ...]:
        """What fits must have in common to be stacked."""
        pairs = [(i, j, self.axes[i].n_shapes * self.axes[j].n_shapes) for i, j in self.pairs]
        return (*(axis.kind for axis in self.axes), *pairs)
