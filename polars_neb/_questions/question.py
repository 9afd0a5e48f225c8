"""The one protocol of the questions that give each row an answer."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._families.interface import Family
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.posterior import Posterior
from polars_neb._stages.rows import Rows
from polars_neb._stages.stage import Use


class Question(ABC):
    #: The ending of a new column's name.
    SUFFIX: ClassVar[str]
    #: The priors that it needs, beyond those for estimates.
    USES: ClassVar[tuple[Use, ...]] = ("intervals",)
    #: Whether it is about a row's count, which must then not inform the row's answer.
    PREDICTS: ClassVar[bool] = False
    #: Whether a row's answer depends on how many rows of each kind are asked about with it.
    RANKS: ClassVar[bool] = False
    #: The fields that are whole numbers.
    WHOLE_FIELDS: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @property
    def inputs(self) -> dict[str, Any]:
        """The sources of any columns of its own, by internal name."""
        return {}

    def with_named_inputs(self) -> "Question":
        """With each of those sources replaced by its internal name."""
        return self

    def family_under_defaults(self, family: Family) -> Family | None:
        """The family for which it reads the default's posterior; None to read the model's own."""
        return None

    @abstractmethod
    def read(self, posterior: Posterior) -> Floats:
        """Fields by rows, with NaN for a null."""

    def answer(self, estimator: Estimator, rows: Rows, are_staged: bool = False) -> Floats:
        """Fields by rows. `are_staged` says that the rows have been through the stages."""

        def of_batch(some: Rows) -> Floats:
            staged = some if are_staged else estimator.fitted.apply(some)
            with arithmetic():
                return self._read_once_a_unit(Posterior(estimator, staged))

        if rows.when is None:
            return of_batch(rows)
        found = np.empty((len(self.fields), len(rows)))

        def fill(at: Ints) -> None:
            found[:, at] = of_batch(rows.of_whole_units(at))

        in_parallel(fill, rows.batches())  # histories go a batch at a time, to bound memory
        return found

    def _read_once_a_unit(self, posterior: Posterior) -> Floats:
        rows = posterior.rows
        if not len(rows):
            return np.empty((len(self.fields), 0))
        if self.PREDICTS or not _units_agree(rows):
            return self.read(posterior)
        by_unit = self.read(Posterior(posterior.estimator, rows.of_units()))
        return by_unit.take(rows.units.number, axis=1)


def _units_agree(rows: Rows) -> bool:
    """Whether units have several rows, which all get one answer."""
    if rows.membership is None or rows.seen or len(rows) <= len(rows.units):
        return False
    if rows.threshold is not None and not rows.is_steady(rows.threshold).all():
        return False
    return not (rows.covariates or rows.given) or bool(rows.steady_covariates.all())
