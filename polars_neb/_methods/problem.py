"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polars_neb._arrays import Floats
from polars_neb._cells import Batch
from polars_neb._families.base import ConjugateFamily, Family
from polars_neb._families.power_series import Series
from polars_neb._priors import smooth
from polars_neb._priors.atoms import atom_prior
from polars_neb._priors.prior import Prior, bayes_rule


@dataclass(frozen=True)
class Settings:
    """The options that shape a fit."""

    family: Family
    scaled: bool = False
    method: str = "auto"
    bandwidth: tuple[float, ...] | None = None
    monotone: bool = True
    bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass
class Fit:
    #: Groups by cells, like the batch.
    estimate: Floats
    #: Serves counts and sizes that the batch does not hold.
    prior: Prior | None = None
    #: Per group; NaN where none was used.
    bandwidth: Floats | None = None
    #: Why a row of the batch has no usable estimate.
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """A batch to fit. Exposures are in units of each group's largest, which `unit` gives."""

    settings: Settings
    batch: Batch
    unit: Floats

    @property
    def family(self) -> Family:
        return self.settings.family

    @property
    def conjugate_family(self) -> ConjugateFamily:
        if not isinstance(self.family, ConjugateFamily):
            raise TypeError(f"the {self.family.name} family has no conjugate prior")
        return self.family

    @cached_property
    def _components(self) -> smooth.Components:
        return smooth.fit_components(self.conjugate_family, self.batch)

    @cached_property
    def smooth_prior(self) -> Prior:
        if isinstance(self.family, Series):
            return atom_prior(self.family, self.batch)
        return smooth.best_prior(self.conjugate_family, self.batch, self._components)

    @property
    def risk_prior(self) -> Prior:
        if isinstance(self.family, Series):
            return self.smooth_prior
        return smooth.risk_prior(self.conjugate_family, self.batch, self._components)

    @property
    def cautious_prior(self) -> Prior:
        return smooth.cautious_prior(self.conjugate_family, self.batch, self._components)

    def under(self, prior: Prior) -> Fit:
        """The fit that takes a prior to be true."""
        count, size = self.batch.count, self.batch.size
        return Fit(bayes_rule(self.family, prior, count, size, self.settings.scaled), prior)
