"""What one fit learned about its covariates."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.codec import decode, encode
from polars_neb._stages.effects.axes import Axis

#: Bounds on the sum of a row's effects: on the log of its variance, and on its link.
MOST_LOG_SPREAD = 5.0
WIDEST_SHIFT = 40
#: The most link variance that a row's unknown values add.
MOST_UNKNOWN = 3
# The fields that have an entry for each axis, and their saved names there.
_BY_AXIS = {
    "effects": "effect",
    "variances": "variance",
    "contrast_variances": "contrast_variance",
    "shared_variances": "shared_variance",
    "unknown": "unknown_variance",
}


class Pair(NamedTuple):
    """An interaction: weights on the products of two axes' shapes."""

    first: int
    second: int
    weights: Floats


@dataclass(frozen=True)
class KeySlopes:
    """How the levels of one of `unit`'s keys depart from the effects that all share."""

    #: Its place among those keys.
    key: int
    levels: list[str | None]
    #: By axis.
    variances: Floats
    #: Levels and then an unseen one, by means and variances, by shapes.
    weights: Floats
    #: The shapes' means among the rows, where no level departs.
    origin: Floats

    @cached_property
    def place_of(self) -> dict[str | None, int]:
        return {name: place for place, name in enumerate(self.levels)}


@dataclass(frozen=True)
class Regression:
    """Effects and variances are on the link scale, as tables on the axes."""

    #: The usual rate at the baseline, and the variance of units' levels about it.
    base: float
    variance: float
    axes: list[Axis]
    effects: list[Floats]
    #: Variances: of each effect as it is reported, and of its distance from the best known rows'.
    variances: list[Floats]
    contrast_variances: list[Floats]
    #: The last again, for totals. Like the first, it allows for not knowing the penalty.
    shared_variances: list[Floats]
    #: By axis: the variance of its effect among rows, which a row without a value adds.
    unknown: Floats
    #: The variance of a row's linear predictor, over the sum of its effects' variances.
    overlap: float
    #: By axis: whether the rows of a unit may differ on it.
    varies_within_units: list[bool]
    pairs: list[Pair] = field(default_factory=list)
    #: Effects on the log of the variance, if it varies, and the sum that the prior itself holds.
    spreads: list[Floats] = field(default_factory=list)
    least_spread: float = 0.0
    #: The shares of the effects that shift and that tilt the prior, and where it does not tilt.
    shift: float = 1.0
    tilt: float = 0.0
    tilt_origin: float = 0.0
    #: With `pool`: the variance of groups' levels and, by axis, of their slopes.
    group_variance: float = 0.0
    slope_variances: Floats = field(default_factory=lambda: np.empty(0))
    key_slopes: list[KeySlopes] = field(default_factory=list)
    #: The sum of effects where rows say most. The baseline is there, since a few trials say
    #: something else when they are moved far.
    baseline: float = 0.0
    #: Saved in the stage's status.
    converged: bool = True

    def write(self) -> dict[str, Any]:
        """Each axis is saved with its own tables."""
        saved = encode(self, "converged")
        for name, saved_name in _BY_AXIS.items():
            for axis, table in zip(saved["axes"], saved.pop(name), strict=True):
                axis[saved_name] = table
        return saved

    @staticmethod
    def read(saved: dict[str, Any]) -> "Regression":
        tables = {name: [axis[key] for axis in saved["axes"]] for name, key in _BY_AXIS.items()}
        return decode(Regression, saved | tables)


def products(left: Floats, right: Floats) -> Floats:
    """Rows by every product of a column of one with a column of the other."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
