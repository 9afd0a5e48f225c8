"""The one protocol of the stages.

    link(a row's rate) = its effects + what units share at that time + its unit's own state

A model is a list of stages. Each is fitted to the rows as the earlier ones left them, and hands on
its own part: an offset, a variance, or an effective count and size. The last is the prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.interface import RuleSpec
from polars_neb._mixtures.histograms import Histograms
from polars_neb._stages.rows import Rows
from polars_neb._stages.saved import Kind, Saved
from polars_neb._stages.shared_error import SharedError

#: What a prior is for. The later ones are wider, by what the data leave unknown about it.
Use: TypeAlias = Literal["estimates", "risks", "intervals"]
SomeStage = TypeVar("SomeStage", bound="Stage")


@dataclass(frozen=True)
class Plan:
    """All that a fit is told, besides its rows."""

    spec: RuleSpec
    pool: bool
    #: Makes histograms from groups, counts, sizes and units, and the number of groups.
    count_cells: Callable[[Ints, Floats, Floats, Floats, int], Histograms]
    #: What the priors are for, beyond estimates.
    uses: Sequence[Use] = ()
    #: Whether units will be left out of their groups.
    leaves_out: bool = False
    #: With `pool`: stages that have already learned what groups share.
    shared: Sequence["Stage"] = ()
    #: The stages that were fitted to these rows before this one.
    earlier: Sequence["Stage"] = ()
    on_progress: Callable[[int], object] = lambda groups: None
    #: Whether each row's filtered state is kept, which saves filtering again to answer it.
    by_row: bool = False

    @property
    def family(self) -> BorrowingFamily:
        return self.spec.family.borrowing


class Dispersion(NamedTuple):
    """By row: a count's variance is its family's, inflated by these two terms, φ₁ and φ₂."""

    linear: Floats
    quadratic: Floats


class Stage(ABC):
    """A stage overrides what it has a part in. The defaults add nothing."""

    #: Its name in a model file, and its columns there.
    NAME: ClassVar[str]
    COLUMNS: ClassVar[dict[str, Kind]]

    @staticmethod
    @abstractmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        """Whether its option was given."""

    @staticmethod
    @abstractmethod
    def fit(plan: Plan, rows: Rows) -> "Stage":
        """What pooled groups share is taken from `plan.shared`, if that has it."""

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        """The rows with its part. Without `by_row`, a stage may add only the units' parts."""
        return rows

    def update(self, family: BorrowingFamily, rows: Rows) -> tuple["Stage", Rows]:
        """The stage after new rows of remembered units, and the rows with its part."""
        return self, self.apply(family, rows)

    @abstractmethod
    def write(self) -> Saved: ...

    @staticmethod
    @abstractmethod
    def read(saved: Saved, spec: RuleSpec) -> "Stage": ...

    def complaints(self) -> Sequence[Any] | None:
        """By group: "ok" or None, or else what went wrong in its fit."""
        return None

    def excess(self) -> Floats | None:
        """By group: a usual count's variance about its unit's rate, over its family's, less 1."""
        return None

    # What the posterior asks, of rows that have been through every stage.

    def row_dispersion(
        self, family: BorrowingFamily, rows: Rows, rate: Floats
    ) -> Dispersion | None:
        return None

    def common_shift(self, rows: Rows) -> Floats | float:
        """What it adds to the link of a unit that has no rows."""
        return 0.0

    def errors(
        self, rows: Rows, group: Ints, reliance: Floats
    ) -> Iterator[tuple[SharedError, bool]]:
        """The errors of its fit that units share, and whether each varies within units.

        `reliance` is the share of a row's posterior mean that its prior supplies.
        """
        return iter(())

    def variances_of_sums(self, rows: Rows, key: Ints, weight: Floats, n_keys: int) -> Floats:
        """By key: the variance of its deviations of the rows' links, weighted and added up.

        It has two rows: what units have of their own, and what they share.
        """
        return np.zeros((2, n_keys))

    def deviations(
        self, rows: Rows, n_draws: int, generator: np.random.Generator
    ) -> tuple[Floats | float, Floats | float]:
        """Rows by draws of those deviations, and each row's variance."""
        return 0.0, 0.0


class LastStep(Stage):
    """Maps finished estimates to others. No fit makes one, but an old file may hold one."""

    @property
    @abstractmethod
    def groups(self) -> Mask:
        """By group: whether it was tried there."""

    @property
    @abstractmethod
    def changes_any(self) -> bool: ...

    @abstractmethod
    def mapped(
        self, family: BorrowingFamily, earlier: Sequence[Stage], rows: Rows, estimates: Floats
    ) -> Floats:
        """`estimates` has two rows: the estimates, and the mean rate of each row's prior."""


def find(kind: type[SomeStage], stages: Sequence[Stage]) -> SomeStage | None:
    return next((stage for stage in stages if isinstance(stage, kind)), None)
