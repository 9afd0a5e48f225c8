"""What one fit learned about its covariates."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._stages.effects.axes import Axis
from polars_neb._stages.saved import floats

#: Bounds on the sum of a row's effects: on the log of its variance, and on its link.
MOST_LOG_SPREAD = 5.0
WIDEST_SHIFT = 40
#: The most link variance that a row's unknown values add.
MOST_UNKNOWN = 3
_TABLES = ("effect", "variance", "contrast_variance", "shared_variance", "unknown_variance")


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

    def write(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @staticmethod
    def read(saved: dict[str, Any]) -> "KeySlopes":
        tables = (floats(saved[name]) for name in ("variances", "weights", "origin"))
        return KeySlopes(saved["key"], saved["levels"], *tables)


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
        tables = zip(
            self.axes,
            self.effects,
            self.variances,
            self.contrast_variances,
            self.shared_variances,
            self.unknown,
            strict=True,
        )
        return {
            "base": self.base,
            "variance": self.variance,
            "axes": [
                axis.write() | dict(zip(_TABLES, of_axis, strict=True)) for axis, *of_axis in tables
            ],
            "baseline": self.baseline,
            "overlap": self.overlap,
            "varies_within_units": self.varies_within_units,
            "pairs": [list(pair) for pair in self.pairs],
            "spreads": self.spreads,
            "least_spread": self.least_spread,
            "shift": self.shift,
            "tilt": self.tilt,
            "tilt_origin": self.tilt_origin,
            "group_variance": self.group_variance,
            "slope_variances": self.slope_variances,
            "key_slopes": [each.write() for each in self.key_slopes],
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "Regression":
        axes = saved["axes"]
        return Regression(
            base=saved["base"],
            variance=saved["variance"],
            axes=[Axis.read_saved(axis) for axis in axes],
            effects=[floats(axis["effect"]) for axis in axes],
            variances=[floats(axis["variance"]) for axis in axes],
            contrast_variances=[floats(axis["contrast_variance"]) for axis in axes],
            shared_variances=[floats(axis["shared_variance"]) for axis in axes],
            unknown=floats([axis["unknown_variance"] for axis in axes]),
            overlap=saved["overlap"],
            varies_within_units=saved["varies_within_units"],
            pairs=[
                Pair(first, second, floats(weights)) for first, second, weights in saved["pairs"]
            ],
            spreads=[floats(table) for table in saved["spreads"]],
            least_spread=saved["least_spread"],
            shift=saved["shift"],
            tilt=saved["tilt"],
            tilt_origin=saved["tilt_origin"],
            group_variance=saved["group_variance"],
            slope_variances=floats(saved["slope_variances"]),
            key_slopes=[KeySlopes.read(each) for each in saved["key_slopes"]],
            baseline=saved["baseline"],
        )


def products(left: Floats, right: Floats) -> Floats:
    """Rows by every product of a column of one with a column of the other."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
