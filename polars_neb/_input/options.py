"""The options, their types, and the one place where they are checked."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from importlib import import_module
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, get_args

import polars as pl

from polars_neb._core.errors import InvalidCountError
from polars_neb._families import FAMILIES
from polars_neb._families.base import Family
from polars_neb._families.power_series import PowerSeries
from polars_neb._input.every import LogPeriods
from polars_neb._methods import METHODS
from polars_neb._methods.base import RuleSpec

# --------------------------------------------------------------------------------------------------
# `Prior`: what the user knows of the rates before any count.

_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class Prior:
    """A gamma or beta prior to shrink toward, in place of a learned one.

    With both parts a lone row gets (count + strength × mean) / (size + strength). A part that is
    left out is learned.

    Parameters
    ----------
    mean
        The rate, or the chance of a success: a number, a column name or an expression.
    strength
        How much exposure, or how many trials, the prior is worth: likewise.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> ads = pl.DataFrame({"clicks": [6], "views": [50]})
    >>> usual = neb.Prior(mean=0.02, strength=200)
    >>> round(ads.select(neb.shrink("clicks", "binomial", trials="views", prior=usual)).item(), 6)
    0.04
    """

    mean: Any = None
    strength: Any = None

    def __post_init__(self) -> None:
        for name, value in (("mean", self.mean), ("strength", self.strength)):
            if isinstance(value, bool):
                raise TypeError(
                    f"the prior's {name} takes a number, a column name or an expression, "
                    f"not {value!r}"
                )
            if isinstance(value, Real):
                if not 0 <= float(value) <= _LARGEST:
                    raise ValueError(
                        f"the prior's {name} must be finite, and 0 or more, not {value!r}"
                    )
                object.__setattr__(self, name, float(value))


# --------------------------------------------------------------------------------------------------
# The options, their types, and the one place where they are checked.

FamilyName: TypeAlias = Literal[
    "poisson", "binomial", "negative_binomial", "geometric", "truncated_poisson"
]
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
Every: TypeAlias = str | float | timedelta | None
Bandwidth: TypeAlias = float | Iterable[float] | None
Bounds: TypeAlias = tuple[float | None, float | None] | None

_MOST_COVARIATES = 50
# Of the options that some public functions lack.
_DEFAULTS = {
    "loss": "squared",
    "method": "auto",
    "target": "mean",
    "pool": False,
    **dict.fromkeys(("size", "covariates", "time", "every", "prior")),
}


@dataclass(frozen=True)
class Options:
    """A call's checked options: the rule that it asks for, and where its inputs come from."""

    spec: RuleSpec
    #: Exposure, trials or r.
    size: Any
    weights: Any
    by: tuple[Any, ...]
    on_invalid: OnInvalid
    pool: bool = False
    covariates: tuple[Any, ...] = ()
    unit: tuple[Any, ...] = ()
    time: Any = None
    every: LogPeriods | None = None
    prior: Prior | None = None
    #: Whether each of several keys is evidence. It was not in models before format 4.
    borrows_keys: bool = True
    #: Whether the model may hold values of the keys in `unit`, as their effects would.
    names_units: bool = True

    # A column's role is looked up here. Its internal name is never read for it.
    @property
    def key_names(self) -> list[str]:
        return [f"k{index}" for index in range(len(self.by))]

    @property
    def unit_names(self) -> list[str]:
        return [f"u{index}" for index in range(len(self.unit))]

    @property
    def given_covariate_names(self) -> list[str]:
        return [f"x{index}" for index in range(len(self.covariates))]

    @property
    def key_covariates(self) -> dict[str, str]:
        """The keys that are also read as covariates, by the names that they get as such."""
        by = self.key_names * self.pool
        unit = self.unit_names * self.names_units
        keys = by * (len(by) > 1) + unit * (len(unit) > 1)
        learns_mean = not self.prior or self.prior.mean is None
        return {f"c{key}": key for key in keys} if self.borrows_keys and learns_mean else {}

    @property
    def sloped_keys(self) -> list[str]:
        """The keys of `unit` by which covariates' effects may vary."""
        return self.unit_names if self.covariates and self.names_units else []

    @property
    def kept_keys(self) -> dict[str, str]:
        """Copies of the keys of `by`, which a log keeps so that covariates can be filled in."""
        is_needed = self.fills_zeros and self.covariates
        return {f"by_{key}": key for key in self.key_names} if is_needed else {}

    @property
    def covariate_names(self) -> list[str]:
        return [*self.given_covariate_names, *self.key_covariates]

    @property
    def prior_inputs(self) -> dict[str, Any]:
        """The prior's parts that are columns."""
        parts = {"centre": self.prior.mean, "strength": self.prior.strength} if self.prior else {}
        return {name: given for name, given in parts.items() if not isinstance(given, float | None)}

    @property
    def describes_rows(self) -> bool:
        """Whether rows of a group that have one count and size may still differ in their prior."""
        return bool(self.covariate_names or self.prior_inputs)

    @property
    def inputs(self) -> dict[str, Any]:
        """Size, weight, time and the prior's parts, by internal name, where they are columns."""
        sources = {"s": self.size, "w": self.weights, "clock": self.time} | self.prior_inputs
        return {key: given for key, given in sources.items() if not isinstance(given, float | None)}

    @property
    def fills_zeros(self) -> bool:
        """Whether a period with no row counts 0. With a size for each row it says nothing."""
        return (
            bool(self.every) and "s" not in self.inputs and not self.spec.family.sizing.caps_count
        )

    @property
    def on_odds(self) -> bool:
        return self.spec.family.natural and self.spec.family.sizing.caps_count

    @property
    def on_means(self) -> "Options":
        return replace(self, spec=replace(self.spec, family=self.spec.family.borrowing.on_means))

    def sources(self, count: Any) -> dict[str, Any]:
        """Every column's source, under its internal name."""
        names = (*self.key_names, *self.unit_names, *self.given_covariate_names)
        return {
            "y": count,
            **self.inputs,
            **dict(zip(names, (*self.by, *self.unit, *self.covariates), strict=True)),
        }

    def with_sources(self, sources: Mapping[str, Any]) -> "Options":
        """The inverse of `sources`."""
        by, unit, covariates = (
            tuple(sources[name] for name in names)
            for names in (self.key_names, self.unit_names, self.given_covariate_names)
        )
        size = sources.get("s", self.size)
        weights = sources.get("w")
        time = sources.get("clock")
        prior = self.prior and Prior(
            sources.get("centre", self.prior.mean), sources.get("strength", self.prior.strength)
        )
        return replace(
            self,
            prior=prior,
            size=size,
            weights=weights,
            by=by,
            unit=unit,
            covariates=covariates,
            time=time,
        )


def parse(given: Mapping[str, Any], expression_type: type = pl.Expr) -> Options:
    """Check a public function's `locals()`. Arguments that it lacks take their defaults."""
    given = {**_DEFAULTS, **given}
    family = given["family"]
    method = given["method"]
    monotone = given.get("monotone")
    kinds = {"loss": Loss, "target": Target, "method": MethodName, "on_invalid": OnInvalid}
    for option, kind in kinds.items():
        check_choice(option, given[option], kind)
    if isinstance(family, PowerSeries):
        chosen: Family = family._family
    else:
        check_choice("family", family, FamilyName, ", or a neb.PowerSeries")
        chosen = FAMILIES[family](natural=given["target"] == "natural")
    if monotone not in (None, True, False):
        raise TypeError(f"monotone must be True or False, not {monotone!r}")
    spec = RuleSpec(
        chosen,
        given["loss"] == "scaled",
        method,
        _bandwidths(given.get("bandwidth")),
        monotone is None or bool(monotone),
        _bounds(given.get("bounds"), chosen),
    )
    columns = (str, expression_type)
    by = _sources("by", given["by"], columns)
    weights = given["weights"]
    for option in ("weights", "time"):
        if not (given[option] is None or isinstance(given[option], columns)):
            raise TypeError(f"{option} takes a column name or an expression, not {given[option]!r}")
    # Importing here, not on a worker thread in mid-query, keeps SciPy's imports in one thread.
    METHODS[method].load()
    import_module("scipy.sparse")
    import_module("numba")
    if given["pool"] is True:
        import_module("polars_neb._stages.pooling_em")
    size = _size(chosen, columns, given)
    covariates, unit = (_sources(name, given[name], columns) for name in ("covariates", "unit"))
    options = Options(
        spec, size, weights, by, given["on_invalid"], given["pool"], covariates, unit, given["time"]
    )
    if given["every"] is not None:
        options = replace(options, every=LogPeriods.parse(given["every"]))
    options = replace(options, prior=_prior(given["prior"], options, columns))
    _check_borrowing(options, given)
    _check_method(method, chosen, given, options.pool or bool(covariates or unit or options.prior))
    return options


def _prior(prior: object, options: Options, columns: tuple[type, ...]) -> Prior | None:
    if prior is None:
        return None
    if not isinstance(prior, Prior):
        raise TypeError(f"prior takes a neb.Prior(mean=..., strength=...), not {prior!r}")
    for name, part in (("mean", prior.mean), ("strength", prior.strength)):
        if part is not None and not isinstance(part, (float, *columns)):
            raise TypeError(
                f"the prior's {name} takes a number, a column name or an expression, not {part!r}"
            )
    if isinstance(prior.mean, float) and options.spec.family.sizing.caps_count and prior.mean > 1:
        raise ValueError(
            f"the prior's mean is a chance, and must be from 0 to 1, not {prior.mean!r}"
        )
    for option in ("pool", "covariates") if prior.mean is not None else ():
        if getattr(options, option):
            raise ValueError(
                f"{option} would learn the prior's mean, which prior= gives; leave one of them out"
            )
    if options.spec.method == "neb":
        raise ValueError(
            "method='neb' would correct the prior that prior= gives; valid: 'auto', 'mixture'"
        )
    return None if prior.mean is None and prior.strength is None else prior


def _check_borrowing(options: Options, given: Mapping[str, Any]) -> None:
    check_flag("pool", options.pool)
    if options.pool and not options.by:
        raise ValueError("pool=True needs by=..., the groups to pool; .over() cannot link groups")
    if options.time is not None and not options.unit:
        raise ValueError(
            'time needs unit=..., the thing whose rate changes, as in unit="shop". For a trend '
            "or seasons that all rows share, pass the column in covariates instead"
        )
    if options.every and options.time is None:
        raise ValueError('every needs time=... and unit=..., as in unit="item", time="ordered_at"')
    check_covariates(given["column"], options.covariates)
    asked = [name for name in ("pool", "covariates", "unit", "prior") if getattr(options, name)]
    if not asked:
        return
    family, method = options.spec.family, options.spec.method
    if "borrowing" not in family.offers:
        valid = listed(name for name, other in FAMILIES.items() if "borrowing" in other.offers)
        raise ValueError(f"{asked[0]} cannot serve the {family.name} family; valid: {valid}")
    if not METHODS[method].borrows:
        valid = listed(name for name, other in METHODS.items() if other.borrows)
        raise ValueError(f"{asked[0]} cannot be used with method={method!r}; valid: {valid}")
    if options.spec.bandwidth or not options.spec.monotone:
        raise ValueError(
            f"{asked[0]} cannot be used with bandwidth or monotone=False; "
            "valid with it: loss, target, weights, bounds and on_invalid"
        )


def check_covariates(count: Any, covariates: Sequence[Any]) -> None:
    if len(covariates) > _MOST_COVARIATES:
        raise ValueError(f"{len(covariates)} covariates are more than the limit of 50")
    if _plain(count) in map(_plain, covariates):
        raise ValueError(
            f"the count {_plain(count)} cannot be one of its own covariates, "
            "which must be known before it"
        )


def _plain(source: Any) -> str:
    """The same text for a column's name and for the expression that selects it."""
    source = pl.col(source) if isinstance(source, str) else source
    return str(source.meta.undo_aliases() if isinstance(source, pl.Expr) else source)


def check_columns(option: str, value: Any) -> tuple[Column, ...]:
    return _sources(option, value, (str, pl.Expr))


def _sources(option: str, value: Any, columns: tuple[type, ...]) -> tuple[Any, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, columns)
    sources = tuple(value) if several else () if value is None else (value,)
    for source in sources:
        if not isinstance(source, columns):
            raise TypeError(f"{option} takes column names or expressions, not {source!r}")
    return sources


def check_choice(option: str, value: object, kind: Any, more: str = "") -> None:
    if not (isinstance(value, str) and value in get_args(kind)):
        raise ValueError(f"unknown {option} {value!r}; valid: {listed(get_args(kind))}{more}")


def check_flag(option: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{option} must be True or False, not {value!r}")
    return value


def check_whole(option: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{option} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{option} must be {least} or more, not {value!r}")
    return int(value)


def check_level(level: float) -> float:
    if not (_is_number(level) and 0 < level < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.9, not {level!r}")
    return float(level)


def check_top(top: float) -> float:
    if not (_is_number(top) and 0 < top < 1):
        raise ValueError(f"top must be a share between 0 and 1, such as 0.1, not {top!r}")
    return float(top)


def check_folds(folds: object, options: Options) -> None:
    if folds is not None and options.time is not None:
        raise ValueError(
            "folds is not needed with time, where a row is predicted from earlier rows alone"
        )


def check_above(above: Any, expression_type: type = pl.Expr) -> Any:
    if above is None or isinstance(above, str | expression_type):
        return above
    if not _is_number(above):
        raise TypeError(f"above takes a number, a column name or an expression, not {above!r}")
    return float(above)


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _check_method(method: str, family: Family, given: Mapping[str, Any], borrows: bool) -> None:
    if not METHODS[method].serves(family):
        valid = listed(name for name, other in METHODS.items() if other.serves(family))
        raise ValueError(f"method={method!r} cannot fit the {family.name} family; valid: {valid}")
    for option in () if borrows else ("bandwidth", "monotone", "bounds"):
        if given.get(option) is not None and option not in METHODS[method].options:
            valid = listed(name for name, other in METHODS.items() if option in other.options)
            raise ValueError(f"method={method!r} cannot use {option}; methods that can: {valid}")


def _size(family: Family, columns: tuple[type, ...], given: Mapping[str, Any]) -> Any:
    """The column or number that gives each unit's size."""
    option = family.sizing.option
    for name in ("exposure", "trials", "size"):
        if given[name] is not None and name != option:
            owner = listed(key for key, other in FAMILIES.items() if other.sizing.option == name)
            instead = f", which takes {option}" if option else ""
            raise ValueError(f"{name} belongs to family={owner}, not to {family.name}{instead}")
    value = given[option] if option else None
    if value is None:
        if family.sizing.default is None:
            raise ValueError(f"family={family.name!r} needs {option}=...")
        return family.sizing.default
    if not family.sizing.may_be_column:
        if not (_is_number(value) and 0 < value < math.inf):
            raise ValueError(f"size, the known r, must be one positive number, not {value!r}")
        return float(value)
    if isinstance(value, columns):
        return value
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{option} takes a number, a column name or an expression, not {value!r}")
    number = float(value)
    whole = family.sizing.caps_count
    if not 0 <= number <= (2**53 if whole else 1e100) or (whole and not number.is_integer()):
        kind = "whole" if whole else "finite"
        raise InvalidCountError(f"{option} must be a {kind} number, 0 or more, not {value!r}")
    return number


def _bandwidths(bandwidth: Bandwidth) -> tuple[float, ...] | None:
    if bandwidth is None:
        return None
    grid = list(bandwidth) if isinstance(bandwidth, Iterable) else [bandwidth]
    if not grid or not all(_is_number(value) and 0 < value < math.inf for value in grid):
        raise ValueError(f"bandwidth must be a positive number or a list of them: {bandwidth!r}")
    return tuple(sorted({float(value) for value in grid}))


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
