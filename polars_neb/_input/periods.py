"""`every`: the periods that a log's rows fall in. They follow the local calendar."""

import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._core.calendar import (
    DAY,
    FIRST_MONDAY,
    HOUR,
    MINUTE,
    MONTH,
    WEEK,
    month_numbers,
    month_starts,
)
from polars_neb._input import kinds

_MICROSECONDS = {
    "us": 1,
    "ms": 1000,
    "s": MINUTE // 60,
    "m": MINUTE,
    "h": HOUR,
    "d": DAY,
    "w": WEEK,
}
_MONTHS = {"mo": 1, "q": 3, "y": 12}
_PART = re.compile(r"(\d+)(us|ms|mo|[smhdwqy])")
# A number that rounding has left just short of a period's start is in that period.
_ROUNDING = 1e-9
# So is one that is this many units in its last place short, but never by more than this share.
_ULPS = 2
_MOST_ROUNDING = 0.25
# A step within this share of a whole number of days is taken as that number.
_NEARLY_WHOLE = 0.1
_EXAMPLES = 'a duration such as "1h", "1d", "1w" or "1mo", or a positive number for a numeric time'


def in_whole_days(steps: Floats) -> Floats:
    """Steps that are nearly whole days, as when daily rows are stamped at any hour, made so."""
    days = np.maximum(np.rint(steps / DAY), 1) * DAY
    return np.where(np.abs(steps - days) <= _NEARLY_WHOLE * days, days, steps)


def _as_text(length: timedelta) -> str:
    """In the largest unit that divides it."""
    ticks = length // timedelta(microseconds=1)
    name = next(name for name in reversed(_MICROSECONDS) if ticks % _MICROSECONDS[name] == 0)
    return f"{ticks // _MICROSECONDS[name]}{name}"


@dataclass(frozen=True)
class Periods:
    """A period is known by its start, as a converted time."""

    #: As the option was given, and is saved.
    every: str | float
    #: In the units of converted times, or else in months. The other is 0.
    width: float
    months: int = 0
    #: Periods that divide an hour are real time, even when clocks change. Others follow the clock.
    on_local_clock: bool = False

    @staticmethod
    def parse(every: object) -> "Periods":
        if isinstance(every, timedelta):
            every = _as_text(every)
        if isinstance(every, Real) and not isinstance(every, bool):
            if not 0 < float(every) < np.inf:
                raise ValueError(f"every must be {_EXAMPLES}, not {every!r}")
            return Periods(float(every), float(every))
        if not isinstance(every, str):
            raise TypeError(f"every takes {_EXAMPLES}, not {every!r}")
        parts = _PART.findall(every)
        width, months = (
            sum(int(n) * table.get(name, 0) for n, name in parts)
            for table in (_MICROSECONDS, _MONTHS)
        )
        if "".join(map("".join, parts)) != every or bool(width) == bool(months):
            raise ValueError(f"every must be {_EXAMPLES}, not {every!r}")
        return Periods(every, float(width), months, bool(months or HOUR % width))

    def require_time(self, kind: str, dtype: pl.DataType, label: str) -> None:
        if kind == "null" or dtype == pl.Null:
            return
        if isinstance(self.every, str) == (kind == "number") or (
            self.months and kind == "duration"
        ):
            wanted = {"number": "a number", "duration": 'a fixed duration such as "1d"'}.get(
                kind, 'a duration such as "1d"'
            )
            raise TypeError(
                f"time {label!r} has dtype {dtype}, so every must be {wanted}, not {self.every!r}"
            )
        if dtype == pl.Date and self.width % DAY:
            raise ValueError(
                f"time {label!r} is a Date, so every={self.every!r} must be whole days"
            )

    @property
    def length(self) -> float:
        """On average."""
        return self.width or self.months * MONTH

    def past_rounding(self, times: pl.Expr) -> pl.Expr:
        """Times that were Float32, moved on by as much as they may have been rounded down."""
        error = times.abs() * float(np.finfo(np.float32).eps)
        return times + error.clip(upper_bound=_MOST_ROUNDING * self.width)

    def start(self, instant: Floats, local: Floats | None) -> Floats:
        """Of each time's period. `local` is the same time on the local clock, for a date."""
        if local is None:
            periods = instant / self.width
            # Only a fractional width rounds the quotient's whole part, as with epoch seconds.
            error = _ULPS * np.spacing(np.abs(periods)) if self.width % 1 else 0
            slack = np.clip(error, _ROUNDING, _MOST_ROUNDING)
            return as_floats(np.floor(periods + slack) * self.width)
        if self.months:
            return month_starts(month_numbers(local) // self.months * self.months)
        into_period = (local - FIRST_MONDAY * (self.width % WEEK == 0)) % self.width
        return as_floats((local if self.on_local_clock else instant) - into_period)

    def between(self, first: float, starts: Floats) -> Ints:
        """How many periods after `first` each of these is."""
        if self.months:
            return (month_numbers(starts) - month_numbers(np.array(first))) // self.months
        return np.round((starts - first) / self.width).astype(np.int64)

    def after(self, first: float, periods: Ints) -> Floats:
        """The inverse of `between`."""
        if self.months:
            return month_starts(month_numbers(np.array(first)) + periods * self.months)
        if isinstance(self.every, str):
            return first + periods * self.width
        return as_floats((round(first / self.width) + periods) * self.width)

    def from_to(self, first: float, last: float) -> Floats:
        """The starts of these two periods, and of those between."""
        return self.after(first, np.arange(int(self.between(first, np.array(last))) + 1))

    def local(self, starts: Floats, kind: str) -> Floats:
        """On the local clock."""
        if self.on_local_clock or not kind.startswith(kinds.ZONED):
            return starts
        moments = kinds.restored_times(pl.Series("clock", starts), kind).to_frame()
        return (
            moments.select(kinds.as_time("clock", moments.dtypes[0], kind, local=True))
            .to_series()
            .to_numpy()
        )

    def as_given(self, starts: pl.Series, kind: str, dtype: pl.DataType) -> pl.Series:
        """In the time column's own dtype, if that can hold them."""
        if kind.startswith(kinds.ZONED) and self.on_local_clock:
            return kinds.from_local_clock(starts, kind).cast(dtype)
        times = kinds.restored_times(starts, kind)
        if dtype.is_integer() and self.width % 1:
            return times
        cast = times.cast(dtype, strict=False)
        overflows = dtype.is_integer() and cast.null_count() > times.null_count()
        return times.cast(pl.Int64, strict=False) if overflows else cast
