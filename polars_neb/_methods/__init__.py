"""The methods. A new one is a file here, a line below and a name in `MethodName`."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from polars_neb._families import FAMILIES
from polars_neb._methods.problem import Fit, Problem, Settings

_NAMED = tuple(FAMILIES)
_ALL = (*_NAMED, "power_series")
_QP_OPTIONS = ("bandwidth", "monotone", "bounds")


class Method(NamedTuple):
    module: str
    families: tuple[str, ...]
    options: tuple[str, ...] = ()
    takes_unequal_sizes: bool = False

    def load(self) -> Callable[[Problem], Fit]:
        """Import on demand: SciPy takes longer to load than the rest of the package."""
        fit: Callable[[Problem], Fit] = import_module(f"{__name__}.{self.module}").fit
        return fit


METHODS = {
    # The fit sends groups of unequal sizes to "mixture".
    "auto": Method("neb", _ALL, _QP_OPTIONS, takes_unequal_sizes=True),
    "neb": Method("neb", _ALL, _QP_OPTIONS),
    "mixture": Method("mixture", _NAMED, takes_unequal_sizes=True),
    "neb_paper": Method("neb_paper", _ALL, _QP_OPTIONS),
    "npmle": Method("npmle", _NAMED, takes_unequal_sizes=True),
    "conjugate": Method("conjugate", _NAMED, takes_unequal_sizes=True),
    "robbins": Method("robbins", _ALL),
    "bgr": Method("bgr", ("poisson",), ("bandwidth",)),
    "tweedie": Method("tweedie", ("poisson", "binomial"), ("bandwidth",)),
    "tweedie_gauss": Method("tweedie_gauss", ("poisson", "binomial")),
}


def require_unequal_sizes(settings: Settings) -> None:
    """Raise unless the method can serve units of different sizes in one group."""
    if not METHODS[settings.method].takes_unequal_sizes:
        able = ", ".join(repr(name) for name, x in METHODS.items() if x.takes_unequal_sizes)
        raise ValueError(
            f"method={settings.method!r} needs the same {settings.family.size_option} for every "
            f"unit of a group, and these are unequal; methods that take unequal sizes: {able}"
        )
