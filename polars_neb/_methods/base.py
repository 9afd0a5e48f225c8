"""What every method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, dot
from polars_neb._families.base import Family
from polars_neb._mixtures import smooth
from polars_neb._mixtures.atoms import atom_prior
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import MixturePrior, bayes_rule
from polars_neb._mixtures.smooth import is_far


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
    prior: MixturePrior | None = None
    #: Per group; NaN where none was used.
    bandwidth: Floats | None = None
    #: Why a row of the batch has no usable estimate.
    failures: dict[int, str] = field(default_factory=dict)
    #: Per group: whether its prior's fit reached its limit on steps far from its optimum.
    is_far: Mask | bool = False


@dataclass
class BatchToFit:
    """A batch to fit. Exposures are in units of each group's largest, which `scale` gives."""

    spec: RuleSpec
    batch: Batch
    scale: Floats
    #: False if only the priors will be used. Estimates are then placeholders, and cheap.
    tabled: bool = True
    # Each is fitted when it is first needed.
    _components: smooth.Components | None = None
    _atoms: MixturePrior | None = None

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def components(self) -> smooth.Components:
        self._components = self._components or smooth.fit_components(
            self.family.conjugate, self.batch
        )
        return self._components

    def prior(self, tempered: smooth.Tempering = smooth.best_prior) -> MixturePrior:
        """The smooth prior, as wide as its use calls for."""
        if "conjugate prior" in self.family.offers:
            return tempered(self.family.conjugate, self.batch, self.components)
        self._atoms = self._atoms or atom_prior(self.family, self.batch)
        return self._atoms

    def part(self, rows: Ints) -> "BatchToFit":
        """Some of the groups, with what has been fitted of them so far."""
        fitted = self._components and smooth.Components(*(each[rows] for each in self._components))
        return BatchToFit(self.spec, self.batch[rows], self.scale[rows], self.tabled, fitted)

    def evidence(self) -> Floats:
        return smooth.evidence(self.family.conjugate, self.batch, self.components)

    def under(self, prior: MixturePrior) -> BatchEstimates:
        """The fit that takes a prior to be true."""
        count, size = self.batch.count, self.batch.size
        cells = slice(None) if self.tabled else slice(-1, None)  # one still shows a broken prior
        rule = bayes_rule(self.family, prior, count[:, cells], size[:, cells], self.spec.scaled)
        result = BatchEstimates(rule * np.ones_like(count), prior)
        if parts := self._components:
            result.is_far = is_far(dot(parts.weight, parts.shortfall), self.batch)
        return result


class Method(NamedTuple):
    module: str
    #: What a family must offer.
    needs: str | None = None
    options: tuple[str, ...] = ()
    takes_unequal_sizes: bool = False
    #: Whether it takes `pool`, `covariates` and `unit`.
    borrows: bool = False
    #: Whether it fits a whole batch at once, and not one group after another.
    batched: bool = False

    def serves(self, family: Family) -> bool:
        return self.needs is None or self.needs in family.offers

    def load(self) -> Callable[[BatchToFit], BatchEstimates]:
        """Import on demand: SciPy takes longer to load than the rest of the package."""
        fit: Callable[[BatchToFit], BatchEstimates] = import_module(
            f"{__package__}.{self.module}"
        ).fit
        return fit
