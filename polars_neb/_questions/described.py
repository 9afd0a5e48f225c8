"""`posterior`: each row's mean, standard deviation and interval, and a tail probability."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.interface import Family
from polars_neb._posterior.posterior import Posterior
from polars_neb._questions.question import Question


@dataclass(frozen=True)
class Described(Question):
    SUFFIX: ClassVar[str] = "posterior"

    level: float
    #: A number, a column's source, or None.
    above: Any = None

    @property
    def fields(self) -> tuple[str, ...]:
        return ("mean", "sd", "lower", "upper") + ("above",) * (self.above is not None)

    @property
    def inputs(self) -> dict[str, Any]:
        return {} if isinstance(self.above, float | None) else {"threshold": self.above}

    def with_named_inputs(self) -> "Described":
        return replace(self, above="threshold") if self.inputs else self

    def family_under_defaults(self, family: Family) -> Family:
        if "conjugate prior" not in family.offers:
            raise ValueError("a model of a PowerSeries has no intervals")
        return family

    def read(self, posterior: Posterior) -> Floats:
        threshold = posterior.rows.threshold
        if isinstance(self.above, float):
            threshold = np.broadcast_to(self.above, len(posterior.rows))
        description = posterior.describe(self.level, threshold)
        return np.array(description[: 4 if threshold is None else 5])
