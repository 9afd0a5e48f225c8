"""The families' interface, in a file for each kind of user."""

from typing import ClassVar

from polars_neb._families.interface.borrowing import MeanScale
from polars_neb._families.interface.conjugate import MovableComponents, Quantiles
from polars_neb._families.interface.counts import Sizing
from polars_neb._families.interface.natural import NaturalRule, NaturalScale
from polars_neb._families.interface.stein import SteinScale, SteinTerms

__all__ = ["BorrowingFamily", "ConjugateFamily", "Family", "NaturalRule", "Sizing", "SteinTerms"]


class Family(SteinScale, NaturalScale):
    @property
    def conjugate(self) -> "ConjugateFamily":
        raise TypeError(f"the {self.name} family has no conjugate prior")

    @property
    def borrowing(self) -> "BorrowingFamily":
        raise TypeError(f"the {self.name} family cannot borrow")


class ConjugateFamily(Family, MovableComponents, Quantiles):
    offers: ClassVar[tuple[str, ...]] = ("conjugate prior", "every unit")

    @property
    def conjugate(self) -> "ConjugateFamily":
        return self


class BorrowingFamily(ConjugateFamily, MeanScale):
    @property
    def borrowing(self) -> "BorrowingFamily":
        return self

    @property
    def on_means(self) -> "BorrowingFamily":
        """The same family, with the mean as its target."""
        return type(self)()
