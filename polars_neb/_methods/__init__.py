"""The methods. A new one is a file here, a line below and a name in `MethodName`."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from polars_neb._families.interface import Family
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec

_QP_OPTIONS = ("bandwidth", "monotone", "bounds")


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
        fit: Callable[[BatchToFit], BatchEstimates] = import_module(f"{__name__}.{self.module}").fit
        return fit


METHODS = {
    # Groups of unequal sizes have no table of counts to correct, and are fitted by "mixture".
    "auto": Method(
        "neb", options=_QP_OPTIONS, takes_unequal_sizes=True, borrows=True, batched=True
    ),
    "neb": Method("neb", options=_QP_OPTIONS, takes_unequal_sizes=True, borrows=True, batched=True),
    "mixture": Method(
        "mixture", "conjugate prior", takes_unequal_sizes=True, borrows=True, batched=True
    ),
    "neb_paper": Method("neb_paper", options=_QP_OPTIONS),
    "npmle": Method("npmle", "every unit", takes_unequal_sizes=True),
    "conjugate": Method("conjugate", "conjugate prior", takes_unequal_sizes=True, batched=True),
    "robbins": Method("robbins"),
    "bgr": Method("bgr", "added noise", ("bandwidth",)),
    "tweedie": Method("tweedie", "normal limit", ("bandwidth",)),
    "tweedie_gauss": Method("tweedie_gauss", "normal limit"),
}


def require_unequal_sizes(spec: RuleSpec) -> None:
    """Raise unless the method can serve units of different sizes in one group."""
    if not METHODS[spec.method].takes_unequal_sizes:
        able = ", ".join(
            repr(name) for name, method in METHODS.items() if method.takes_unequal_sizes
        )
        raise ValueError(
            f"method={spec.method!r} needs the same {spec.family.sizing.option} for every "
            f"unit of a group, and these are unequal; methods that take unequal sizes: {able}"
        )
