"""The options, their types, and the one place where they are checked."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import polars as pl

from polars_neb._errors import InvalidCountError
from polars_neb._families import FAMILIES
from polars_neb._families.base import Family
from polars_neb._families.power_series import PowerSeries
from polars_neb._methods import METHODS
from polars_neb._methods.problem import Settings

FamilyName: TypeAlias = Literal["poisson", "binomial", "negative_binomial", "geometric"]
Loss: TypeAlias = Literal["squared", "scaled"]
Target: TypeAlias = Literal["mean", "natural"]
MethodName: TypeAlias = Literal[
    "auto",
    "neb",
    "mixture",
    "neb_paper",
    "npmle",
    "conjugate",
    "robbins",
    "bgr",
    "tweedie",
    "tweedie_gauss",
]
OnInvalid: TypeAlias = Literal["raise", "null"]
Unseen: TypeAlias = Literal["pooled", "null", "raise"]
Column: TypeAlias = str | pl.Expr
By: TypeAlias = Column | Iterable[Column] | None
Bandwidth: TypeAlias = float | Iterable[float] | None
Bounds: TypeAlias = tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Options:
    """Settings for the fit, and where its inputs come from."""

    settings: Settings
    #: Exposure, trials or r.
    size: Any
    weights: Any
    by: tuple[Any, ...]
    on_invalid: OnInvalid

    @property
    def inputs(self) -> dict[str, Any]:
        """Size and weight, under their internal names, where they are columns."""
        sources = {"s": self.size, "w": self.weights}
        return {k: x for k, x in sources.items() if not (x is None or isinstance(x, float))}


def parse(
    family: FamilyName | PowerSeries = "poisson",
    loss: Loss = "squared",
    *,
    exposure: Any = None,
    trials: Any = None,
    size: float | None = None,
    weights: Any = None,
    by: Any = None,
    target: Target = "mean",
    method: MethodName = "auto",
    bandwidth: Bandwidth = None,
    monotone: bool | None = None,
    bounds: Bounds = None,
    on_invalid: OnInvalid = "raise",
    expression_type: type = pl.Expr,
) -> Options:
    for option, value, kind in (
        ("loss", loss, Loss),
        ("target", target, Target),
        ("method", method, MethodName),
        ("on_invalid", on_invalid, OnInvalid),
    ):
        check_choice(option, value, kind)
    if isinstance(family, PowerSeries):
        chosen: Family = family._family
    else:
        check_choice("family", family, FamilyName, ", or a neb.PowerSeries")
        chosen = FAMILIES[family](natural=target == "natural")
    _check_method(method, chosen, bandwidth=bandwidth, monotone=monotone, bounds=bounds)
    if monotone not in (None, True, False):
        raise TypeError(f"monotone must be True or False, not {monotone!r}")
    settings = Settings(
        chosen,
        loss == "scaled",
        method,
        _bandwidths(bandwidth),
        monotone is None or bool(monotone),
        _bounds(bounds, chosen),
    )

    columns = (str, expression_type)
    keys = (
        ()
        if by is None
        else (by,)
        if isinstance(by, columns) or not isinstance(by, Iterable)
        else tuple(by)
    )
    for option, value in (*(("by", key) for key in keys), ("weights", weights)):
        if not isinstance(value, columns) and (value is not None or option == "by"):
            raise TypeError(f"{option} takes column names or expressions, not {value!r}")
    source = _size(chosen, columns, exposure=exposure, trials=trials, size=size)
    # Importing here, not on a worker thread in mid-query, keeps SciPy's imports in one thread.
    METHODS[method].load()
    return Options(settings, source, weights, keys, on_invalid)


def check_choice(option: str, value: object, kind: Any, more: str = "") -> None:
    if not (isinstance(value, str) and value in get_args(kind)):
        raise ValueError(f"unknown {option} {value!r}; valid: {_listed(get_args(kind))}{more}")


def check_level(level: float) -> float:
    if not (_is_number(level) and 0 < level < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.9, not {level!r}")
    return float(level)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _check_method(method: str, family: Family, **given: object) -> None:
    if family.name not in METHODS[method].families:
        valid = _listed(name for name, x in METHODS.items() if family.name in x.families)
        raise ValueError(f"method={method!r} cannot fit the {family.name} family; valid: {valid}")
    for option, value in given.items():
        if value is not None and option not in METHODS[method].options:
            valid = _listed(name for name, x in METHODS.items() if option in x.options)
            raise ValueError(f"method={method!r} cannot use {option}; methods that can: {valid}")


def _size(family: Family, columns: tuple[type, ...], **given: Any) -> Any:
    """The column or number that gives each unit's size."""
    option = family.size_option
    for name, value in given.items():
        if value is not None and name != option:
            owner = _listed(key for key, x in FAMILIES.items() if x.size_option == name)
            instead = f", which takes {option}" if option else ""
            raise ValueError(f"{name} belongs to family={owner}, not to {family.name}{instead}")
    value = given[option] if option else None
    if value is None:
        if option in ("trials", "size"):
            raise ValueError(f"family={family.name!r} needs {option}=...")
        return 1.0
    if option == "size":
        if not (_is_number(value) and 0 < value < math.inf):
            raise ValueError(f"size, the known r, must be one positive number, not {value!r}")
        return float(value)
    if isinstance(value, columns):
        return value
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{option} takes a number, a column name or an expression, not {value!r}")
    number = float(value)
    whole = option == "trials"
    if not 0 <= number <= (2**53 if whole else 1e100) or (whole and not number.is_integer()):
        kind = "whole" if whole else "finite"
        raise InvalidCountError(f"{option} must be a {kind} number, 0 or more, not {value!r}")
    return number


def _bandwidths(bandwidth: Bandwidth) -> tuple[float, ...] | None:
    if bandwidth is None:
        return None
    grid = list(bandwidth) if isinstance(bandwidth, Iterable) else [bandwidth]
    if not grid or not all(_is_number(x) and 0 < x < math.inf for x in grid):
        raise ValueError(f"bandwidth must be a positive number or a list of them: {bandwidth!r}")
    return tuple(sorted({float(x) for x in grid}))


def _bounds(bounds: Bounds, family: Family) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    if not (
        isinstance(bounds, Sequence)
        and len(bounds) == 2
        and all(end is None or _is_number(end) for end in bounds)
    ):
        raise ValueError(f"bounds must be (low, high), each a number or None, not {bounds!r}")
    low = -math.inf if bounds[0] is None else float(bounds[0])
    high = math.inf if bounds[1] is None else float(bounds[1])
    if low > high or high < 0 or low > family.ceiling or low == math.inf:
        raise ValueError(
            f"bounds {bounds!r} must be (low, high) in order, and overlap the estimate's "
            f"range of 0 to {family.ceiling}"
        )
    return low, high
