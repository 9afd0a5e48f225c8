"""From a user's columns to the checked rows that the stages take."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple, NoReturn, cast

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, sums_by
from polars_neb._core.errors import InvalidCountError
from polars_neb._input import kinds
from polars_neb._input.groups import distinct_rows, number_groups
from polars_neb._input.options import Column, Options, Prior
from polars_neb._stages.base import (
    Conditioning,
    Covariate,
    Days,
    Given,
    Levels,
    Membership,
    Rows,
    Times,
)

# --------------------------------------------------------------------------------------------------
# What makes a row invalid, and which cell it falls in. Polars and Spark run this same SQL.
#
# The columns are y (count), s (size) and w (weight), with NaN already turned to null.

_LARGEST_COUNT = 2**53
_NEGATIVE = "is negative"
_FRACTIONAL = "is not a whole number"
_UNTIMED = "gives its events no period"
#: What cleaning puts in y for an invalid row. A row with a null anywhere gets a null.
INVALID = -1

#: Counts below this keep cells of their own when a group is binned.
EXACT_COUNTS = 16
_BINS_PER_LOG_SIZE = 8
_BINS_PER_SD = 4
#: Applies to a group's `least` and `most` size and its number of `units`.
IS_BINNED = "least < most AND units > 4096"
#: Whether a cleaned row has a part in the fit.
IS_INFORMATIVE = "y >= 0 AND s > 0 AND w > 0"


class Fault(NamedTuple):
    column: str
    condition: str
    reason: str


def row_faults(options: Options) -> list[Fault]:
    family, inputs = options.spec.family, options.inputs
    size = "s" if "s" in inputs else _literal(options.size)
    found = _whole_number("y")
    if "s" in inputs:
        found += _whole_number("s") if family.sizing.caps_count else _amount("s")
    if "w" in inputs:
        found += _amount("w")
    for name in options.prior_inputs:
        found += _amount(name)
    if "centre" in inputs and family.sizing.caps_count:
        found.append(Fault("centre", "centre > 1", "is a chance above 1"))
    if family.sizing.caps_count:
        found.append(Fault("y", f"y > {size}", "is above the number of trials"))
    elif family.sizing.rescales and ("s" in inputs or options.size == 0):
        found.append(Fault("y", f"y > 0 AND {size} = 0", "counts events in zero exposure"))
    if options.every:  # left out in silence, it would make its period look quiet
        found.append(Fault("clock", "clock IS NULL AND y > 0", _UNTIMED))
    if family.lowest > 0:
        found.append(Fault("y", f"y < {family.lowest:.0f}", "is below the family's support"))
    if family.highest < _LARGEST_COUNT:
        found.append(Fault("y", f"y > {family.highest:.0f}", "is above the family's support"))
    return found


def _literal(number: float) -> str:
    return f"CAST('{number!r}' AS DOUBLE)"


def _whole_number(column: str) -> list[Fault]:
    return [
        Fault(column, f"{column} < 0", _NEGATIVE),
        Fault(column, f"{column} > {_LARGEST_COUNT}", "is infinite or above the limit of 2^53"),
        Fault(column, f"{column} <> FLOOR({column})", _FRACTIONAL),
    ]


def _amount(column: str) -> list[Fault]:
    return [
        Fault(column, f"{column} < 0", _NEGATIVE),
        Fault(column, f"{column} > {_literal(1e100)}", "is infinite or above the limit of 1e100"),
    ]


def first_fault(options: Options) -> str:
    """A row's position in `row_faults`, or null."""
    cases = " ".join(
        f"WHEN {fault.condition} THEN {i}" for i, fault in enumerate(row_faults(options))
    )
    return f"CASE {cases} ELSE NULL END"


def clean_count(options: Options, prefix: str = "") -> str:
    """`prefix` goes before every column's name."""
    invalid = " OR ".join(f"({fault.condition})" for fault in row_faults(options))
    missing = "".join(f" WHEN {column} IS NULL THEN NULL" for column in options.inputs)
    text = f"CASE WHEN {invalid} THEN {INVALID}{missing} ELSE y END"
    return re.sub(r"\b(y|s|w|clock|centre|strength)\b", rf"{prefix}\g<0>", text)


def describe_group(names: list[str], labels: dict[str, str], row: dict[str, Any]) -> str:
    """Some of a row's columns, under the user's names."""
    keys = {labels[name]: row[name] for name in names}
    return ", ".join(
        f"{name}={key!r}" if isinstance(key, str) else f"{name}={key}" for name, key in keys.items()
    )


def fault_message(
    options: Options, labels: dict[str, str], row: dict[str, Any], number: int, whole: bool = True
) -> str:
    """`row` holds its `fault`. `whole` says that `number` counts such rows in all of the data."""
    column, _, reason = row_faults(options)[row["fault"]]
    roles = {"y": "count", "w": "weight", "centre": "prior's mean", "strength": "prior's strength"}
    role = "time" if column == "clock" else roles.get(column, options.spec.family.sizing.option)
    value = "null" if row[column] is None else row[column]
    group = describe_group(options.key_names, labels, row)
    advice = 'Correct the data, or pass on_invalid="null" to leave such rows out.'
    if reason == _FRACTIONAL and math.isclose(row[column], round(row[column]), rel_tol=1e-6):
        advice = (
            "It is off by a rounding error, as when a rate is multiplied back; "
            f"round it first, as in pl.col({labels[column]!r}).round()."
        )
    elif column == "y" and reason == _NEGATIVE:
        advice += (
            " If such rows are returns, leaving them out estimates sales before returns; "
            "fit the returns as a count of their own."
        )
    elif column == "y" and reason == _FRACTIONAL:  # leaving these out would keep only the zeros
        advice = (
            "If it is a rate, pass the count of events instead, and what it was divided by as "
            'exposure= or trials=. For a few stray rows, on_invalid="null" leaves them out.'
        )
    return (
        f"column {labels[column]!r}: the {role} {value}{group and ' in group '}{group} "
        f"{reason} ({'' if whole else 'at least '}{number} row{'s' * (number > 1)} like this). "
        + advice
    )


def not_numeric_message(label: str, dtype: object, cast: str) -> str:
    return f"column {label!r} has dtype {dtype}, not a number; convert it first: {cast}"


def cell_keys(options: Options) -> tuple[str, str]:
    """A count key and a size key for a row of doubles, with `most` null unless it is binned.

    Bins are laid from the group's largest size, so that exposure's units do not matter. Larger
    counts are binned by their rate, on the scale where noise is constant.
    """
    size_bin = f"FLOOR(LN(s / most) * {_BINS_PER_LOG_SIZE} + 0.5)"
    root_size = f"SQRT(most * EXP({size_bin} / {_literal(_BINS_PER_LOG_SIZE)}))"
    rate, few_failures = "SQRT(y / s)", ""
    if options.spec.family.sizing.caps_count:
        rate = f"ASIN({rate})"
        few_failures = f"WHEN s - y < {EXACT_COUNTS} THEN -2 - {_eighths('s - y')}"
    rate_bin = f"{EXACT_COUNTS} + FLOOR({2 * _BINS_PER_SD} * {root_size} * {rate} + 0.377)"
    return (
        f"CASE WHEN most IS NULL THEN y WHEN y < {EXACT_COUNTS} THEN {_eighths('y')} "
        f"{few_failures} ELSE {rate_bin} END",
        f"CASE WHEN most IS NULL THEN s ELSE {size_bin} END",
    )


def _eighths(count: str) -> str:
    """Leaves a whole count alone. A bursty unit's count is fractional."""
    return f"CEIL(({count}) * 8) / 8"


# --------------------------------------------------------------------------------------------------
# A user's columns under internal names: y (count), s (size), w (weight), and the options'.

#: Some column of a frame goes along under this name, so that a struct of constants has its rows.
BALLAST = "ballast"
#: Gives the same rows, in batches, each time it is called.
RowBatches = Callable[[], Iterable[pl.DataFrame]]


def as_expression(source: Column) -> pl.Expr:
    """A string names one column, even if Polars would read it as a pattern."""
    if isinstance(source, pl.Expr):
        return source
    if not isinstance(source, str):
        raise TypeError(f"expected a column name or a Polars expression, not {source!r}")
    if source == "*" or (source.startswith("^") and source.endswith("$")):
        if by_name_is_literal():
            return pl.selectors.by_name(source).as_expr()
        return pl.col(f"^{re.escape(source)}$")
    return pl.col(source)


@cache
def by_name_is_literal() -> bool:
    """`by_name` reports a missing column, as a pattern cannot, but older Polars matches with it."""
    probe = pl.LazyFrame(schema={"^a$": pl.Int8, "a": pl.Int8})
    return probe.select(pl.selectors.by_name("^a$")).collect_schema().names() == ["^a$"]


def as_number(name: str, dtype: pl.DataType, label: str) -> pl.Expr:
    """Int64 or Float64, with NaN as null and no invalid value made valid."""
    column = pl.col(name)
    if dtype.is_float():
        return column.cast(pl.Float64).fill_nan(None)
    if dtype.is_decimal() or str(dtype) in ("UInt64", "Int128", "UInt128"):
        whole = column.cast(pl.Int64, strict=False)
        near = column.cast(pl.Float64)
        exact = (whole.cast(dtype, strict=False) == column) & (whole <= 2**53)
        rounded_to_whole = (near == near.floor()) & (near <= 2**53)
        nudged = pl.when(rounded_to_whole).then(near * (1 + 2**-52)).otherwise(near)
        return pl.when(exact).then(whole.cast(pl.Float64)).otherwise(nudged)
    if dtype.is_integer() or dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Int64)
    if dtype in (pl.Duration, pl.Datetime):  # a cast would give ticks of the column's time unit
        elapsed = f"pl.col({label!r})" if dtype == pl.Duration else f"(pl.col({label!r}) - start)"
        raise TypeError(not_numeric_message(label, dtype, f"{elapsed} / pl.duration(days=1)"))
    via_text = ".cast(pl.String)" if dtype in (pl.Categorical, pl.Enum) else ""
    cast = f"pl.col({label!r}){via_text}.cast(pl.{'Int64' if name == 'y' else 'Float64'})"
    raise TypeError(not_numeric_message(label, dtype, cast))


def as_doubles(cleaned: pl.DataFrame, size: object) -> pl.DataFrame:
    """With y, s and w all there, as Float64."""
    absent = {"s": size, "w": 1.0}
    return cleaned.with_columns(
        pl.col("y").cast(pl.Float64),
        *(pl.lit(absent[name]).alias(name) for name in absent if name not in cleaned.columns),
    )


def with_nulls(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, dtype=pl.Float64, nan_to_null=bool(np.isnan(values).any()))


def as_lists(values: pl.Series, lengths: Ints) -> pl.Series:
    """Cut a column into lists without copying it."""
    if len(lengths) == 1:
        return pl.Series(values.name, [values])
    import pyarrow as pa  # slow to import

    lists = pa.LargeListArray.from_arrays(offsets_of(lengths), values.rechunk().to_arrow())
    return pl.Series(lists).alias(values.name)


def require_column(frame: pl.LazyFrame, name: str) -> None:
    columns = frame.collect_schema().names()
    if name not in columns:
        raise pl.exceptions.ColumnNotFoundError(f"no column {name!r}; the frame has {columns}")


def select_sources(frame: pl.LazyFrame, sources: dict[str, Column]) -> pl.LazyFrame:
    """The sources under their internal names."""
    return frame.select(as_expression(source).alias(name) for name, source in sources.items())


def with_sources(frame: pl.DataFrame, sources: dict[str, Column]) -> pl.DataFrame:
    """Like `select_sources`, with a row for each of the frame's even if no source is a column."""
    return frame.select(as_struct(sources)).to_series().struct.unnest().drop(BALLAST)


def as_struct(sources: dict[str, Column]) -> pl.Expr:
    named = [as_expression(source).alias(name) for name, source in sources.items()]
    return pl.struct(*named, pl.first().is_null().alias(BALLAST))


# --------------------------------------------------------------------------------------------------
# What a model knows of the log that it has taken in.


class WholePeriod(NamedTuple):
    """What a period had, and when nearly all of its rows were in."""

    start: float
    rows: float
    events: float
    #: That time, measured from the period's start and back from its end.
    after_start: float
    before_end: float


class Span(NamedTuple):
    """The stretch of time that is whole. With `every`, its times are periods' starts."""

    first: float
    last: float
    #: The rows in it, and the longest gap between their times that is usual. 0 if unknown.
    rows: float = 0
    gap: float = 0
    #: With `every`: its latest periods that had rows.
    recent: tuple[WholePeriod, ...] = ()
    #: The last time of each of the latest frames, and its rows then. A repeated frame has them too.
    endings: tuple[tuple[float, float], ...] = ()
    #: The rows in it that have an event.
    eventful: float = 0
    #: With `every`: the first and last of each run of periods whose counts are unknown.
    outages: tuple[tuple[float, float], ...] = ()


# --------------------------------------------------------------------------------------------------
# The read stage: converts and checks a table's columns, and says what is wrong with a bad row.

#: The internal names of the columns that must be numeric.
NUMBERS = ("y", "s", "w", "threshold", "centre", "strength")


class Filling(NamedTuple):
    """What a covariate is in a period in which a unit has no row."""

    #: Evaluated at the period's start; the unit's last; that of the period's other rows; or the
    #: unit's usual value.
    way: Literal["expression", "last", "shared", "usual"]
    #: The key under which it is shared; None if it is shared by all.
    key: str | None = None


@dataclass(frozen=True)
class Reader:
    options: Options
    #: By internal name: the user's name, and what each covariate and the time were when fitted.
    labels: dict[str, str]
    kinds: dict[str, str]
    span: Span | None = None
    #: With `every`, by covariate. One that is not listed is the unit's last.
    fillings: dict[str, Filling] = field(default_factory=dict)
    #: Covariates' values by period, where the rows at hand are only a part of the log.
    calendars: dict[str, pl.DataFrame] = field(default_factory=dict)
    #: Whether they are, and the whole log has been checked elsewhere.
    has_a_part: bool = False
    #: How another engine computes covariates, from the time and the keys under the user's names.
    formulas: dict[str, Callable[[pl.DataFrame], pl.Series]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.options.every:  # its periods depend on the times' zone
            every = self.options.every.for_times(self.kinds["clock"])
            object.__setattr__(self, "options", replace(self.options, every=every))

    @staticmethod
    def of(options: Options, labels: dict[str, str], schema: pl.Schema) -> "Reader":
        found = {
            name: kinds.kind_of(schema[name], role, labels[name])
            for name, role in _roles(options).items()
        }
        keys = options.key_covariates
        return Reader(
            options,
            labels | {name: labels[key] for name, key in keys.items()},
            found | dict.fromkeys(keys, "key"),
        )

    def with_options(self, **changes: Any) -> "Reader":
        return replace(self, options=replace(self.options, **changes))

    def with_span(self, span: Span | None) -> "Reader":
        return replace(self, span=span)

    def conversions(self, schema: pl.Schema) -> list[pl.Expr]:
        """Casts to the dtypes that the rest expects. Raises for a column that has none."""
        numbers = [name for name in NUMBERS if name in schema]
        found = [as_number(name, schema[name], self.labels[name]).alias(name) for name in numbers]
        copies = self.options.key_covariates | self.options.kept_keys
        found += [pl.col(key).alias(name) for name, key in copies.items()]
        for name, role in _roles(self.options).items():
            kinds.require_kind(self.kinds[name], schema[name], role, self.labels[name])
            if role == "covariate":
                found.append(
                    kinds.converted(name, schema[name], self.kinds[name], True).alias(name)
                )
        return (
            found if self.options.time is None else found + self.time_conversions(schema["clock"])
        )

    def time_conversions(self, dtype: pl.DataType) -> list[pl.Expr]:
        kind = self.kinds["clock"]
        clock = kinds.as_time("clock", dtype, kind)
        if every := self.options.every:
            every.require_time(kind, dtype, self.labels["clock"])
            clock = every.past_rounding(clock) if dtype == pl.Float32 else clock
        local = [kinds.as_time("clock", dtype, kind, True).alias("local")] * kind.startswith(
            kinds.ZONED
        )
        return [clock.alias("clock"), *local]

    def times(self, stamps: pl.Series) -> pl.DataFrame:
        """Remembered times, as a frame of rows would have them once it was read."""
        frame = stamps.to_frame("clock").select(self.time_conversions(stamps.dtype))
        if self.options.every and self.options.every.on_local_clock and "local" in frame.columns:
            return frame.with_columns(clock="local")
        return frame

    def stamps(self) -> list[pl.Expr]:
        """The time column as it was given, which `Model.units` shows."""
        return [] if self.options.time is None else [pl.col("clock").alias("stamp")]

    def clean(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Mark invalid or incomplete rows in y. Sizes and weights become floats."""
        return rows.with_columns(
            _parsed(clean_count(self.options)).alias("y"),
            *(pl.col(name).cast(pl.Float64) for name in self.options.inputs),
        )

    def check(self, rows: pl.DataFrame, whole: bool = True, stamped: bool = False) -> pl.DataFrame:
        """Convert and clean rows that are in memory, and raise if need be. Keys are left out."""
        # Covariates may be evaluated for absent periods, on times of the same dtype.
        stamped = stamped or bool(self.options.every and self.options.covariates)
        rows = rows.with_columns(self.conversions(rows.schema) + self.stamps() * stamped)
        keys = self.options.key_names
        cleaned = self.clean(rows[[name for name in rows.columns if name not in keys]])
        if self.must_raise(cleaned):
            self.raise_first_fault(lambda: [rows], whole)
        return cleaned

    def must_raise(self, cleaned: pl.DataFrame) -> bool:
        return self.options.on_invalid == "raise" and cleaned["y"].min() == INVALID

    def raise_first_fault(self, batches: RowBatches, whole: bool = True) -> NoReturn:
        """Describe the first invalid row. `whole` says that the batches hold all of the data."""
        first: dict[str, Any] = {}
        number = 0
        fault = pl.sql_expr(first_fault(self.options))
        for batch in batches():
            bad = batch.with_columns(fault=fault).drop_nulls("fault")
            if bad.height:
                first = first or bad.row(0, named=True)
                number += int((bad["fault"] == first["fault"]).sum())
        raise InvalidCountError(fault_message(self.options, self.labels, first, number, whole))

    def describe_group(self, row: dict[str, Any]) -> str:
        return describe_group(self.options.key_names, self.labels, row)


_parsed = lru_cache(pl.sql_expr)


def _roles(options: Options) -> dict[str, str]:
    return dict.fromkeys(options.given_covariate_names, "covariate") | (
        {} if options.time is None else {"clock": "time"}
    )


def starts_of(log: pl.DataFrame, reader: Reader) -> Floats:
    """The start of each row's period, or without `every` its time."""
    instant = log["clock"].to_numpy()
    if not reader.options.every:
        return instant
    local = log["local"].to_numpy() if "local" in log.columns else instant
    is_date = reader.kinds["clock"].startswith("date")
    return reader.options.every.start(instant, local if is_date else None)


# --------------------------------------------------------------------------------------------------
# From cleaned rows in Polars to the record that the stages take.

_NULL_UNIT = "null_unit"


def usable(
    cleaned: pl.DataFrame, reader: Reader, conditioning: Conditioning = "filtered"
) -> tuple[pl.DataFrame, Mask | None]:
    """The rows that get an answer, and which, unless all do. A prediction needs no count.

    Nor does a log's row, which keeps its period from being read as a zero.
    """
    if not cleaned["y"].has_nulls() and cleaned["y"].min() != INVALID:
        return cleaned, None
    kept = (pl.col("y") != INVALID).fill_null(
        conditioning != "filtered" or bool(reader.options.every)
    )
    for name in reader.options.inputs:
        kept &= pl.col(name).is_not_null()
    mask = cleaned.select(kept).to_series()
    return cleaned.filter(mask).with_columns(pl.col("y").fill_null(-1)), mask.to_numpy()


def to_rows(
    frame: pl.DataFrame, reader: Reader, n_groups: int, conditioning: Conditioning = "filtered"
) -> Rows:
    """From usable rows with their `group`. Any `within` column tells units apart too."""
    options = reader.options

    def column(name: str, otherwise: object) -> np.ndarray:
        if name in frame.columns:
            return frame[name].to_numpy()
        return np.broadcast_to(np.asarray(otherwise, float), frame.height)

    rows = Rows(
        n_groups,
        frame["group"].to_numpy(),
        frame["y"].to_numpy(),
        column("s", options.size),
        column("w", 1),
        covariates=tuple(
            _covariate(frame[name], reader.kinds[name]) for name in options.covariate_names
        ),
        when=None if options.time is None else times_of(frame, reader.kinds["clock"]),
        truncated=frame["truncated"].to_numpy() if "truncated" in frame.columns else None,
        threshold=_thresholds(frame),
        given=given_prior(frame, options.prior),
        conditioning=conditioning,
    )
    if not options.unit:
        return rows
    # Forecasts do not inform each other, so rows need only be told apart by what is remembered.
    names = options.unit_names if options.unit_names[0] in frame.columns else ["remembered"]
    unit, n_units, lone = number_units(frame, names)
    weight = np.ones(n_units)
    repeats = rows.weight
    if "w" in frame.columns:
        # A weight repeats a row within its unit. A unit with none is estimated, but not fitted.
        repeats = rows.weight.copy()
        is_used = rows.informative | (conditioning == "forecast")
        weight[:] = sums_by(unit, repeats * is_used, n_units) > 0
        weight[unit[lone]] = repeats[lone]
        repeats[lone] = 1
        repeats[weight[unit] == 0] = 1
    # Several keys have been read already, as covariates.
    read = dict(zip(options.covariate_names, rows.covariates, strict=True))
    known = {key: read[name] for name, key in options.key_covariates.items()}
    keys = (name for name in options.sloped_keys if name in frame.columns)
    unit_keys = tuple(cast(Levels, known.get(name) or key_levels(frame[name])) for name in keys)
    is_null = frame.select(has_null_unit(frame, options.unit_names)).to_series().to_numpy()
    return replace(
        rows,
        membership=Membership(unit, weight),
        weight=repeats,
        unit_keys=unit_keys,
        has_null_unit=is_null if is_null.any() else None,
    )


def has_null_unit(frame: pl.DataFrame, names: list[str]) -> pl.Expr:
    """A frame that has dropped its units' keys keeps this column in their place."""
    if _NULL_UNIT in frame.columns:
        return pl.col(_NULL_UNIT)
    nulls = (pl.col(name).is_null() for name in names if name in frame.columns)
    return pl.any_horizontal(False, *nulls).alias(_NULL_UNIT)


def _thresholds(frame: pl.DataFrame) -> Floats | None:
    return frame["threshold"].cast(pl.Float64).to_numpy() if "threshold" in frame.columns else None


def times_of(frame: pl.DataFrame, kind: str) -> Times:
    instant = frame["clock"].to_numpy()
    if "local" in frame.columns:
        return Times(instant, frame["local"].to_numpy())
    return Times(instant, instant if kind.startswith("date") else None)


def given_prior(frame: pl.DataFrame, prior: Prior | None) -> Given:
    def part(name: str, given: object) -> Floats | None:
        if given is None:
            return None
        return (
            np.broadcast_to(given, frame.height)
            if isinstance(given, float)
            else frame[name].to_numpy()
        )

    return Given(part("centre", prior.mean), part("strength", prior.strength)) if prior else Given()


def key_levels(column: pl.Series) -> Levels:
    """A key as a text covariate. A number has one name, whatever its dtype."""
    distinct, code = distinct_rows(column.to_frame())
    values = distinct.to_series()
    if values.dtype.is_integer() or values.dtype.base_type() in (
        pl.String,
        pl.Categorical,
        pl.Enum,
    ):
        names = values.cast(pl.String)
    else:
        names = pl.Series(
            [None if each is None else _name(each) for each in values.to_list()], dtype=pl.String
        )
    order = names.arg_sort(nulls_last=True).to_numpy()
    return Levels(
        np.argsort(order).astype(np.int32)[code], names.gather(order).to_list(), is_key=True
    )


def _name(value: object) -> str:
    if isinstance(value, float | Decimal) and math.isfinite(value) and value == int(value):
        return str(int(value))
    return str(
        value.astimezone(timezone.utc) if isinstance(value, datetime) and value.tzinfo else value
    )


def _covariate(column: pl.Series, kind: str) -> Covariate:
    if kind == "key":
        return key_levels(column)
    if kind != "level":
        numbers = column.to_numpy()
        return Days(numbers) if kind.startswith("date") else numbers
    names = column.unique().drop_nulls().sort()
    code = column.cast(pl.Enum(names)).to_physical().cast(pl.Int32).fill_null(len(names))
    return Levels(code.to_numpy(), [*names.to_list(), None])


def number_units(frame: pl.DataFrame, names: list[str]) -> tuple[Ints, int, Ints]:
    """Each row's unit, the number of units, and the rows with a null unit, which each are one."""
    unit, bound = number_groups(frame.select(names))
    group = frame["within" if "within" in frame.columns else "group"].to_numpy()
    example = _examples(unit, bound)
    if group.any() and (group[example][unit] != group).any():  # groups reuse their units' names
        unit, bound = number_groups(pl.DataFrame({"group": group, "unit": unit}))
        example = _examples(unit, bound)
    lone = np.empty(0, dtype=np.intp)
    if any(frame[name].has_nulls() for name in names):
        lone = np.flatnonzero(frame.select(pl.any_horizontal(pl.col(names).is_null())).to_series())
        unit = unit.copy()
        unit[lone] = bound + np.arange(len(lone))
        example = _examples(unit, bound + len(lone))
    if (used := example >= 0).all():
        return unit, len(example), lone
    return (np.cumsum(used, dtype=np.int32) - 1)[unit], int(used.sum()), lone


def _examples(unit: Ints, bound: int) -> Ints:
    example = np.full(bound, -1)
    example[unit] = np.arange(len(unit))
    return example
