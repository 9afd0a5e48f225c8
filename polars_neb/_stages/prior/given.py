"""The prior stage under `prior=`: one conjugate prior, whose mean, strength or both are given.

    rate ~ Gamma(strength × mean, strength)  or  Beta(strength × mean, strength × (1 - mean))

A mean that is not given is the learned prior's. A strength that is not given is fitted by group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._methods.interface import RuleSpec
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.given_mean import GivenMean
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.prior.evidence import in_the_fit, seen_by_row
from polars_neb._stages.prior.learned import LearnedPrior, PriorAndData
from polars_neb._stages.prior.strength import conjugate_shapes, fit_strengths
from polars_neb._stages.rows import Rows
from polars_neb._stages.saved import Kind, Saved
from polars_neb._stages.shared_error import SharedError
from polars_neb._stages.stage import Plan, Stage, Use, find

_OWN_COLUMNS = ("given_strength", "strength_power", "learns_mean")


@dataclass(frozen=True)
class GivenPrior(LearnedPrior):
    """Arrays have an entry per group."""

    NAME: ClassVar[str] = "given_prior"
    COLUMNS: ClassVar[dict[str, Kind]] = LearnedPrior.COLUMNS | dict.fromkeys(
        _OWN_COLUMNS, "number"
    )
    SERVES_BY_GROUP: ClassVar[bool] = False

    #: The average of what was given, or what was learned at the average mean. NaN for none.
    strength: Floats
    #: A learned strength goes as the variance function to minus this power: 0 or 1.
    power: Floats
    #: 1 if the mean is learned, and so has an error, or else 0.
    learns_mean: Floats

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return bool(rows.given)

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "GivenPrior":
        if rows.given.strength is None:
            units = rows.of_typical_rows()
            if units.membership is None:
                units = units.at(~gross_errors(plan.family, units, pool=False))
            strength, power = fit_strengths(plan.family, units, in_the_fit(plan.family, units))
        else:
            strength, power = rows.group_averages(rows.given.strength), np.zeros(rows.n_groups)
        learns_mean = np.full(rows.n_groups, float(rows.given.mean is None))
        learned = LearnedPrior.fit(plan, rows)
        return GivenPrior(
            learned.priors, strength, power, learns_mean, null_units=learned.null_units
        )

    def for_rows(self, rows: Rows, use: Use) -> Iterator[PriorAndData]:
        family = self.priors.spec.family.borrowing
        seen = seen_by_row(family, rows)
        scale = self.priors.scale[rows.group]
        strength = self._strengths(rows) / scale
        for at, mean in self._means(rows, use, np.flatnonzero(~np.isnan(strength))):
            a, b = conjugate_shapes(family, mean, strength[at])
            prior = Prior(np.ones((1, 1, len(at))), a[None, None], b[None, None])
            yield self._with_data(rows, at, prior, seen)

    def _means(self, rows: Rows, use: Use, known: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of the `known` rows, with their priors' means in their groups' scales."""
        family = self.priors.spec.family.borrowing
        some = rows.at(known)
        if rows.given.mean is None:
            for at, prior in self._row_priors(some, use, self.priors.single_trials[some.group]):
                yield known[at], moves.mean_of(family, prior)
        elif len(known):
            yield known, some.usual_rates(family) * self.priors.scale[some.group]

    def _strengths(self, rows: Rows) -> Floats:
        if rows.given.strength is not None:
            return rows.given.strength
        assert rows.predictor
        family = self.priors.spec.family.borrowing
        at_average = family.variance_function(rows.predictor.base)
        relative = at_average / family.variance_function(rows.usual_rates(family))
        return np.asarray(self.strength[rows.group] * relative ** self.power[rows.group])

    def level_variances(self) -> Floats:
        return np.where(self.learns_mean > 0, super().level_variances(), 0)

    def errors(
        self, rows: Rows, group: Ints, reliance: Floats
    ) -> Iterator[tuple[SharedError, bool]]:
        return super().errors(rows, group, reliance * self.learns_mean[rows.group])

    def summary(self, stages: Sequence[Stage]) -> dict[str, Any]:
        learned = super().summary(stages)
        given = find(GivenMean, stages)
        return {
            "method": np.where(self.priors.has_data, "given", learned["method"]),
            "bandwidth": np.full(self.priors.n_groups, np.nan),
            "prior_mean": given.average if given else learned["prior_mean"],
            "prior_strength": self.strength,
        }

    def write(self) -> Saved:
        learned = super().write()
        own = zip(_OWN_COLUMNS, (self.strength, self.power, self.learns_mean), strict=True)
        return Saved(learned.groups | dict(own), learned.shared)

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "GivenPrior":
        learned = LearnedPrior.read(saved, spec)
        own = (saved.groups[name] for name in _OWN_COLUMNS)
        return GivenPrior(learned.priors, *own, null_units=learned.null_units)
