"""`predict`: the distribution of each row's count, before that count is seen."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families import check_predictable
from polars_neb._families.beta import odds
from polars_neb._families.interface import Family
from polars_neb._posterior.posterior import Posterior
from polars_neb._questions.question import Question


@dataclass(frozen=True)
class Predicted(Question):
    SUFFIX: ClassVar[str] = "predicted"
    PREDICTS: ClassVar[bool] = True
    WHOLE_FIELDS: ClassVar[tuple[str, ...]] = ("lower", "upper")

    level: float = 0.9
    #: Whether the rate is given as odds. Counts are predicted from the mean regardless.
    as_odds: bool = False

    @property
    def fields(self) -> tuple[str, ...]:
        return ("rate", "expected", "lower", "upper", "at_most", "at_least")

    def family_under_defaults(self, family: Family) -> Family:
        check_predictable(family.name)
        return family.borrowing.on_means

    def read(self, posterior: Posterior) -> Floats:
        rate = posterior.estimate
        centre, *others = posterior.counts(self.level)
        expected = rate * posterior.rows.size
        # Without a failure the odds would be infinite, so they take the half that ranges grant.
        shown = odds(np.minimum(rate, centre)) if self.as_odds else rate
        return np.array([shown, expected, *others])
