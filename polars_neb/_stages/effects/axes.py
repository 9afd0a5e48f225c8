"""How a covariate's values become slots in a table: the knots of a curve, a season, or levels."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import UNDER_A_HALF, Floats, Ints, as_floats
from polars_neb._core.calendar import DAY, FIRST_MONDAY, SEASON_LENGTHS, can_show_season
from polars_neb._stages.effects.knots import lay_knots
from polars_neb._stages.rows import Covariate, Days, Levels, distinct_numbers

#: A covariate's rows: numbers with NaN for none, or places in its levels with -1 for an unseen one.
Values: TypeAlias = NDArray[Any]

#: In days: each season's length, and the step between its knots.
SEASONS = {
    name: (SEASON_LENGTHS[name] / DAY, SEASON_LENGTHS[name] / DAY / knots)
    for name, knots in {"year": 146, "week": 7, "day": 48}.items()
}
# Relative to its slope's: the prior sd of an interaction's bend.
_BEND_SCALE = 0.3
# Gives an evenly spread position a variance of about 1.
_UNIT_VARIANCE = 3.5
# A season must come round this often.
_LEAST_CYCLES = 1.5
# A text covariate tells nothing unless this share of the units share their level.
_LEAST_SHARING = 0.1
_EVERYTHING = slice(None)


@dataclass(frozen=True)
class Axis:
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

    @property
    def n_shapes(self) -> int:
        return len(self.knots) if self.season == "week" else len(self.levels) or 2


def axes_of(index: int, covariate: Covariate, at: Ints, units: Floats) -> list[Axis]:
    """Those that could tell some rows apart. `units` is each of those rows' weight."""
    if isinstance(covariate, Levels):
        codes, level = distinct_numbers(covariate.code[at])
        mass = np.bincount(level, units)
        if len(codes) < 2 or mass[mass > 1].sum() <= _LEAST_SHARING * units.sum():
            return []
        names = [covariate.names[code] for code in codes.tolist()]
        return [Axis(index, names, np.empty(0), np.empty(0))]
    values = (covariate.days if isinstance(covariate, Days) else covariate)[at]
    knots, position = lay_knots(values, units, values.argsort())
    if len(knots) < 2:  # one value can only be told from a null
        is_told_apart = len(knots) == 1 and np.isnan(values).any()
        return [Axis(index, [], np.zeros(1), np.zeros(1))] if is_told_apart else []
    seasons = _seasons(index, values) if isinstance(covariate, Days) else []
    return [Axis(index, [], knots, position), *seasons]


@cache
def _contrasts(levels: int) -> Floats:
    """Slots by levels: each level against their average."""
    return np.vstack([np.eye(levels) - 1 / levels, np.zeros(levels)])


def _seasons(index: int, days: Floats) -> list[Axis]:
    """Those that come round again in these days, and are seen at more than one point."""
    days = np.unique(days[~np.isnan(days)])
    axes = []
    for season, (length, step) in SEASONS.items():
        # A yearly date wanders over two or three knots, and a monthly one over the weekdays.
        if not can_show_season(length, np.diff(days).min(), days[-1] - days[0], _LEAST_CYCLES):
            continue
        steps = round(length / step)
        knots = as_floats(np.arange(steps + (season != "week")) * step)
        axis = Axis(index, [], knots, knots / length, season)
        phase = axis.values((days,) * (index + 1))
        if np.ptp(np.floor(phase / step + UNDER_A_HALF) % steps) > 0:
            axes.append(axis)
    return axes
