"""`Prior(mean=...)`: a linear predictor that needs no fit.

shift = link(the row's given mean) - link(its group's average of them)
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.rows import Predictor, Rows
from polars_neb._stages.saved import Kind, Saved
from polars_neb._stages.stage import Plan, Stage

# A mean of 0, or a probability of 1, has no link. This is as near as a mean is taken to be.
_LEAST_MEAN = 1e-100
_LEAST_COMPLEMENT = 1e-15
# A rate that either family allows, for a group with no data.
_NEUTRAL_BASE = 0.5


@dataclass(frozen=True)
class GivenMean(Stage):
    NAME: ClassVar[str] = "given_mean"
    COLUMNS: ClassVar[dict[str, Kind]] = {"given_mean": "number"}

    #: By group: the average of what was given; NaN if it has no data.
    average: Floats

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return rows.given.mean is not None

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "GivenMean":
        assert rows.given.mean is not None
        return GivenMean(rows.group_averages(rows.given.mean))

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        assert rows.given.mean is not None
        base = _inside(family, np.nan_to_num(self.average, nan=_NEUTRAL_BASE))[rows.group]
        shift = family.location(_inside(family, rows.given.mean)) - family.location(base)
        return replace(rows, predictor=Predictor.of_offset(base, shift))

    def write(self) -> Saved:
        return Saved({"given_mean": self.average})

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "GivenMean":
        return GivenMean(saved.groups["given_mean"])


def _inside(family: BorrowingFamily, mean: Floats) -> Floats:
    return np.clip(mean, _LEAST_MEAN, family.on_means.ceiling - _LEAST_COMPLEMENT)
