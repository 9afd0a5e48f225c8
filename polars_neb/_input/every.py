"""The option `every`: its text as the calendar's periods, and their starts as a column."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats
from polars_neb._core.calendar import DAY, HOUR, MINUTE, MOST_ROUNDING, SECOND, WEEK, Periods
from polars_neb._input import kinds

_MICROSECONDS = {"us": 1, "ms": 1000, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": WEEK}
_MONTHS = {"mo": 1, "q": 3, "y": 12}
_PART = re.compile(r"(\d+)(us|ms|mo|[smhdwqy])")
_EXAMPLES = 'a duration such as "1h", "1d", "1w" or "1mo", or a positive number for a numeric time'


def _as_text(length: timedelta) -> str:
    """In the largest unit that divides it."""
    ticks = length // timedelta(microseconds=1)
    name = next(name for name in reversed(_MICROSECONDS) if ticks % _MICROSECONDS[name] == 0)
    return f"{ticks // _MICROSECONDS[name]}{name}"


@dataclass(frozen=True, kw_only=True)
class LogPeriods(Periods):
    """A period is known by its start, as a converted time."""

    #: As the option was given, and is saved.
    every: str | float

    @staticmethod
    def parse(every: object) -> "LogPeriods":
        if isinstance(every, timedelta):
            every = _as_text(every)
        if isinstance(every, Real) and not isinstance(every, bool):
            if not 0 < float(every) < np.inf:
                raise ValueError(f"every must be {_EXAMPLES}, not {every!r}")
            return LogPeriods(float(every), every=float(every))
        if not isinstance(every, str):
            raise TypeError(f"every takes {_EXAMPLES}, not {every!r}")
        parts = _PART.findall(every)
        width, months = (
            sum(int(n) * table.get(name, 0) for n, name in parts)
            for table in (_MICROSECONDS, _MONTHS)
        )
        if "".join(map("".join, parts)) != every or bool(width) == bool(months):
            raise ValueError(f"every must be {_EXAMPLES}, not {every!r}")
        return LogPeriods(float(width), months, bool(months or width >= DAY), every=every)

    def for_times(self, kind: str) -> "LogPeriods":
        """With the zone of times of this kind, if its changes bear on the periods."""
        zone = None if self.on_local_clock else kinds.clock_changes(kind)
        return self if zone is self.zone else replace(self, zone=zone)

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

    def past_rounding(self, times: pl.Expr) -> pl.Expr:
        """Times that were Float32, moved on by as much as they may have been rounded down."""
        error = times.abs() * float(np.finfo(np.float32).eps)
        return times + error.clip(upper_bound=MOST_ROUNDING * self.width)

    def local(self, starts: Floats, kind: str) -> Floats:
        """On the local clock."""
        zone = self.for_times(kind).zone
        return zone.local(starts) if zone else starts

    def as_given(self, starts: pl.Series, kind: str, dtype: pl.DataType) -> pl.Series:
        """In the time column's own dtype, if that can hold them."""
        if kind.startswith(kinds.ZONED) and self.on_local_clock:
            return kinds.from_local_clock(starts, kind).cast(dtype)
        times = kinds.restored_times(starts, kind)
        return kinds.in_dtype(times, dtype, self.width)
