"""The read stage: converts and checks a table's columns, and says what is wrong with a bad row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, NoReturn

import polars as pl

from polars_neb._core.errors import InvalidCountError
from polars_neb._input import kinds, sql
from polars_neb._input.checking import RowBatches, as_number
from polars_neb._input.options import Options
from polars_neb._input.span import Span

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
            pl.sql_expr(sql.clean_count(self.options)).alias("y"),
            *(pl.col(name).cast(pl.Float64) for name in self.options.inputs),
        )

    def check(self, rows: pl.DataFrame, whole: bool = True, stamped: bool = False) -> pl.DataFrame:
        """Convert and clean rows that are in memory, and raise if need be. Keys are left out."""
        # Covariates may be evaluated for absent periods, on times of the same dtype.
        stamped = stamped or bool(self.options.every and self.options.covariates)
        rows = rows.with_columns(self.conversions(rows.schema) + self.stamps() * stamped)
        cleaned = self.clean(rows.drop(self.options.key_names))
        if self.must_raise(cleaned):
            self.raise_first_fault(lambda: [rows], whole)
        return cleaned

    def must_raise(self, cleaned: pl.DataFrame) -> bool:
        return self.options.on_invalid == "raise" and cleaned["y"].min() == sql.INVALID

    def raise_first_fault(self, batches: RowBatches, whole: bool = True) -> NoReturn:
        """Describe the first invalid row. `whole` says that the batches hold all of the data."""
        first: dict[str, Any] = {}
        number = 0
        fault = pl.sql_expr(sql.first_fault(self.options))
        for batch in batches():
            bad = batch.with_columns(fault=fault).drop_nulls("fault")
            if bad.height:
                first = first or bad.row(0, named=True)
                number += int((bad["fault"] == first["fault"]).sum())
        raise InvalidCountError(sql.fault_message(self.options, self.labels, first, number, whole))

    def describe_group(self, row: dict[str, Any]) -> str:
        return sql.describe_group(self.options.key_names, self.labels, row)


def _roles(options: Options) -> dict[str, str]:
    return dict.fromkeys(options.given_covariate_names, "covariate") | (
        {} if options.time is None else {"clock": "time"}
    )
