"""What kind of thing a covariate or a time is, and its values as text or numbers."""

import re
from functools import cache

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints
from polars_neb._core.calendar import DAY, MINUTE, SECOND, Zone
from polars_neb._core.constants import ROUNDING_OF_SUMS

ZONED = "date in "
#: Format 2 did not record whether a date had a zone.
ANY_DATE = "date, in UTC if zoned"
# Changes of clocks are sought on these days since 1970, from 1840 to 2262.
# No offset has been kept for less than a week.
_SEARCHED_DAYS = range(-47_500, 106_700, 5)
_TYPED_DIGITS = 10


def kind_of(dtype: pl.DataType, role: str, label: str) -> str:
    """`role` is "covariate" or "time"."""
    kinds = {pl.Date: "date", pl.Datetime: "date", pl.Duration: "duration", pl.Null: "null"}
    if role == "covariate":
        kinds |= dict.fromkeys((pl.String, pl.Categorical, pl.Enum, pl.Boolean), "level") | {
            pl.Time: "time"
        }
    if zone := getattr(dtype, "time_zone", None):
        return f"{ZONED}{zone}"
    if dtype.is_numeric() or dtype.base_type() in kinds:
        return kinds.get(dtype.base_type(), "number")
    advice = {
        "covariate": "a covariate is a number, a time, a string, a category or a Boolean. "
        "Pass a nested column's parts one by one",
        "time": "time is a number, a Date, a Datetime or a Duration. "
        f"For text, write time=pl.col({label!r}).str.to_datetime()",
    }
    raise TypeError(f"{role} {label!r} has dtype {dtype}; {advice[role]}")


def require_kind(fitted: str, dtype: pl.DataType, role: str, label: str) -> None:
    new = kind_of(dtype, role, label)
    dates = fitted.startswith("date") and new.startswith("date")
    zones = [kind.startswith(ZONED) for kind in (fitted, new)]
    if new == fitted or "null" in (fitted, new) or all(zones) or (dates and fitted == ANY_DATE):
        return
    advice = "cast it"
    if dates:
        zone = repr(fitted.removeprefix(ZONED)) if zones[0] else None
        advice = f"only one has a time zone. If the clocks agree, use .dt.replace_time_zone({zone})"
    raise TypeError(
        f"{role} {label!r} has dtype {dtype}, but the model was fitted on a {fitted}; {advice}"
    )


def converted(name: str, dtype: pl.DataType, kind: str, local: bool) -> pl.Expr:
    """String for levels. Otherwise Float64, with times in days, and null unless finite.

    `local` reads a zoned date on the clock of the zone that was fitted.
    """
    column = pl.col(name)
    if kind == "level":
        return column.cast(pl.String)
    if kind == "null" or dtype == pl.Null:
        return pl.when(column.is_null()).then(pl.lit(None, pl.Float64))
    if dtype.is_temporal():
        return _days(microseconds(column, dtype, kind, local))
    # Limited so that no difference of two overflows.
    return pl.when(column.cast(pl.Float64).is_finite()).then(
        column.cast(pl.Float64).clip(-1e307, 1e307)
    )


def as_time(name: str, dtype: pl.DataType, kind: str, local: bool = False) -> pl.Expr:
    """Like `converted`, with dates and durations in whole microseconds, which compare exactly."""
    if dtype.is_temporal() and kind != "null":
        return microseconds(pl.col(name), dtype, kind, local).cast(pl.Float64)
    if dtype == pl.Float32 and kind != "null":  # as it prints, so that 0.1 is a double's 0.1
        number = pl.col(name).cast(pl.String).cast(pl.Float64)
        return pl.when(number.is_finite()).then(number)
    return converted(name, dtype, kind, local)


def as_column(time: object) -> pl.Series:
    """One time. A number that was taken from a Float32 column is put back in one.

    Such a number has more digits than anyone would type, and yet fits in a Float32 exactly.
    """
    column = pl.Series("clock", [time])
    if column.dtype != pl.Float64 or float(f"{column[0]:.{_TYPED_DIGITS}g}") == column[0]:
        return column
    single = column.cast(pl.Float32)
    return single if single[0] == column[0] and not column[0].is_integer() else column


def microseconds(column: pl.Expr, dtype: pl.DataType, kind: str, local: bool) -> pl.Expr:
    """A temporal column as Int64. Nothing here rounds, so a value is the same in any batch."""
    offset = 0
    if local and kind.startswith(ZONED):
        zone, offset = _zone(kind)
        column = column.dt.convert_time_zone(zone).dt.replace_time_zone(None)
    ticks = column.to_physical().cast(pl.Int64)
    if dtype == pl.Date:
        return ticks * DAY
    time_unit = getattr(dtype, "time_unit", "ns")
    return {"ms": ticks * 1000, "us": ticks, "ns": ticks // 1000}[time_unit] + offset


def _days(ticks: pl.Expr) -> pl.Expr:
    """Polars' division differs in the last bit between one row and several, so it is avoided."""
    return (ticks // DAY).cast(pl.Float64) + (ticks % DAY).cast(pl.Float64) * (1 / DAY)


def _zone(kind: str) -> tuple[str, int]:
    """A zone that Polars knows, and the microseconds to add. Spark's may be a bare offset."""
    zone = kind.removeprefix(ZONED)
    if not (offset := re.fullmatch(r"([+-])(\d\d):(\d\d)", zone)):
        return zone, 0
    sign, hours, minutes = offset.groups()
    return "UTC", int(f"{sign}1") * (60 * int(hours) + int(minutes)) * MINUTE


def zone_of(kind: str) -> str:
    return _zone(kind)[0]


@cache
def clock_changes(kind: str) -> Zone | None:
    """Those of a zoned kind's zone. They are found by bisection, so that they are Polars' own."""
    if not kind.startswith(ZONED):
        return None
    dtype = pl.Datetime("us", "UTC")

    def offsets(seconds: Ints) -> Ints:
        instants = pl.DataFrame({"at": seconds * SECOND}).cast(dtype)
        local = instants.select(microseconds(pl.col("at"), dtype, kind, local=True))
        return np.asarray(local.to_series().to_numpy() - seconds * SECOND)

    searched = np.array(_SEARCHED_DAYS, dtype=np.int64) * (DAY // SECOND)
    found = offsets(searched)
    last = np.flatnonzero(np.diff(found))
    before, after = searched[last], searched[last + 1]
    while (after - before > 1).any():
        middle = (before + after) // 2
        has_changed = offsets(middle) != found[last]
        before = np.where(has_changed, before, middle)
        after = np.where(has_changed, middle, after)
    return Zone(after * SECOND, np.append(found[0], found[last + 1]))


def in_fitted_zone(times: pl.Series, kind: str) -> pl.Series:
    return times.dt.convert_time_zone(zone_of(kind)) if kind.startswith(ZONED) else times


def restored(days: pl.Series, kind: str) -> pl.Series:
    """A covariate's converted numbers as the kind of value that was given, on its local clock."""
    if kind in ("number", "null"):
        return days
    ticks = (days * DAY).round().cast(pl.Int64, strict=False)
    if kind == "time":
        return (ticks * 1000).cast(pl.Time)
    if kind == "duration":
        return ticks.cast(pl.Duration("us"))
    moments = ticks.cast(pl.Datetime("us"))
    return moments.dt.date() if (days % 1 == 0).all() else moments


def as_given(values: pl.Series, kind: str) -> pl.Series:
    """A converted covariate as a column that converts to the same values."""
    if kind.startswith(ZONED):
        return from_local_clock(values * DAY, kind)
    return values if kind == "level" else restored(values, kind)


def restored_times(times: pl.Series, kind: str) -> pl.Series:
    """The inverse of `as_time`, up to the dtype's own precision."""
    if not kind.startswith("date"):
        return elapsed(times, kind)
    moments = times.round().cast(pl.Int64, strict=False).cast(pl.Datetime("us"))
    return (
        in_fitted_zone(moments.dt.replace_time_zone("UTC"), kind)
        if kind.startswith(ZONED)
        else moments
    )


def from_local_clock(times: pl.Series, kind: str) -> pl.Series:
    """Zoned times from converted local ones. A time that the clocks skip moves on with them."""
    zone = clock_changes(kind)
    assert zone
    instants = zone.instants(times.cast(pl.Float64).to_numpy())
    return restored_times(pl.Series(times.name, instants, nan_to_null=True), kind)


def in_dtype(times: pl.Series, dtype: pl.DataType, step: float) -> pl.Series:
    """Restored times that are multiples of `step` apart, in this dtype if it can hold them."""
    if not (dtype.is_integer() or dtype.is_decimal()):
        return times.cast(dtype, strict=False)
    scale = getattr(dtype, "scale", 0)
    if abs(round(step, scale) - step) > ROUNDING_OF_SUMS * step:
        return times
    if dtype.is_decimal():  # by way of text, since a cast may round down
        times = times.round(scale).cast(pl.String)
    cast = times.cast(dtype, strict=False)
    if cast.null_count() == times.null_count():
        return cast
    return times.cast(pl.Decimal(38, scale) if dtype.is_decimal() else pl.Int64, strict=False)


def elapsed(lengths: pl.Series, kind: str) -> pl.Series:
    """Differences between times: a Duration, unless times are numbers."""
    if kind in ("number", "null"):
        return lengths
    return lengths.round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))
