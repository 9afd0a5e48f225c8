"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polars_neb._arrays import Floats, Ints
from polars_neb._families.interface import Family
from polars_neb._histograms import Batch
from polars_neb._priors import smooth
from polars_neb._priors.atoms import atom_prior
from polars_neb._priors.prior import Prior, bayes_rule


@dataclass(frozen=True)
class RuleSpec:
    """The options that shape a rule: all that is left of `Options` below Polars."""

    family: Family
    scaled: bool = False
    method: str = "auto"
    bandwidth: tuple[float, ...] | None = None
    monotone: bool = True
    bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass
class BatchEstimates:
    #: Groups by cells, like the batch.
    estimate: Floats
    #: Serves counts and sizes that the batch does not hold.
    prior: Prior | None = None
    #: Per group; NaN where none was used.
    bandwidth: Floats | None = None
    #: Why a row of the batch has no usable estimate.
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class BatchToFit:
    """A batch to fit. Exposures are in units of each group's largest, which `unit` gives."""

    spec: RuleSpec
    batch: Batch
    unit: Floats

    @property
    def family(self) -> Family:
        return self.spec.family

    @cached_property
    def components(self) -> smooth.Components:
        return smooth.fit_components(self.family.conjugate, self.batch)

    def prior(self, tempered: smooth.Tempering = smooth.best_prior) -> Prior:
        """The smooth prior, as wide as its use calls for."""
        if "conjugate prior" not in self.family.offers:
            return self._atoms
        return tempered(self.family.conjugate, self.batch, self.components)

    @cached_property
    def _atoms(self) -> Prior:
        return atom_prior(self.family, self.batch)

    def part(self, rows: Ints) -> "BatchToFit":
        """Some of the groups, with what has been fitted of them so far."""
        part = replace(self, batch=self.batch[rows], unit=self.unit[rows])
        if "components" in vars(self):
            vars(part)["components"] = smooth.Components(*(each[rows] for each in self.components))
        return part

    def evidence(self) -> Floats:
        return smooth.evidence(self.family.conjugate, self.batch, self.components)

    def under(self, prior: Prior) -> BatchEstimates:
        """The fit that takes a prior to be true."""
        count, size = self.batch.count, self.batch.size
        return BatchEstimates(bayes_rule(self.family, prior, count, size, self.spec.scaled), prior)
