"""What kind of thing a covariate or a time is, and its values as text or numbers."""

import polars as pl

_TICKS_A_DAY = {"day": 1.0, "ms": 864e5, "us": 864e8, "ns": 864e11}
ZONED = "date in "
#: Format 2 did not record whether a date had a zone.
ANY_DATE = "date, in UTC if zoned"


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
    if local and kind.startswith(ZONED):
        column = column.dt.convert_time_zone(kind.removeprefix(ZONED)).dt.replace_time_zone(None)
    if dtype.is_temporal():
        return (
            column.to_physical()
            / _TICKS_A_DAY[getattr(dtype, "time_unit", "day" if dtype == pl.Date else "ns")]
        )
    # Limited so that no difference of two overflows.
    return pl.when(column.cast(pl.Float64).is_finite()).then(
        column.cast(pl.Float64).clip(-1e307, 1e307)
    )


def restored(days: pl.Series, kind: str, local: bool = True) -> pl.Series:
    """Converted numbers as the kind of value that the user gave. `local` is as there."""
    if kind in ("number", "null"):
        return days
    microseconds = (days * 864e8).round().cast(pl.Int64, strict=False)
    if kind == "time":
        return (microseconds * 1000).cast(pl.Time)
    if kind == "duration":
        return microseconds.cast(pl.Duration("us"))
    moments = microseconds.cast(pl.Datetime("us"))
    if not local and kind.startswith(ZONED):
        return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(kind.removeprefix(ZONED))
    return moments.dt.date() if (days % 1 == 0).all() else moments
