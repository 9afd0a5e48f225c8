"""Lengths of time, months and years. Times are in microseconds since 1970, and days since then."""

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
DAYS_A_WEEK = 7
WEEK = DAYS_A_WEEK * DAY
MONTHS_A_YEAR = 12
#: On average.
YEAR = 365.2425 * DAY
MONTH = YEAR / MONTHS_A_YEAR
#: 1 January 1970 was a Thursday.
FIRST_MONDAY = 4 * DAY
#: The seasons that dates may have, shortest first.
SEASON_LENGTHS = {"day": DAY, "week": WEEK, "year": YEAR}

# A season must be seen about twice in a cycle.
_LEAST_PER_CYCLE = 1.9
# A computed time may differ in its last bits between one batch and the next. For a date this is
# under a microsecond, so whole microseconds are still compared exactly.
_ROUNDING = 4e-16


def is_after(moment: Floats, other: Floats) -> Mask:
    """By more than rounding. False where either is NaN."""
    return np.asarray(moment - other > _ROUNDING * np.abs(moment))


def can_show_season(length: float, gap: float, span: float, cycles: float) -> bool:
    """Whether times that are `gap` apart, over this `span`, see a season come round so often."""
    return _LEAST_PER_CYCLE * gap <= length <= span / cycles


def day_numbers(times: Floats) -> Ints:
    return np.floor_divide(times, DAY).astype(np.int64)


def weekdays(days: Ints) -> Ints:
    """Monday is 0."""
    return (days - FIRST_MONDAY // DAY) % DAYS_A_WEEK


def month_numbers(days: Ints) -> Ints:
    """Counted from January 1970."""
    return np.asarray(days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64))


def first_days(months: Ints) -> Ints:
    """The inverse of `month_numbers`."""
    return np.asarray(months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64))


def years_before(days: Ints, years: Ints, same_weekday: bool = False) -> Ints:
    """The same date so many years before, or the day nearest to that with the same weekday.

    In a year that has no 29 February, the 28th stands for it.
    """
    months = month_numbers(days)
    then = months - MONTHS_A_YEAR * years
    same_date = np.minimum(first_days(then) + days - first_days(months), first_days(then + 1) - 1)
    if not same_weekday:
        return np.asarray(same_date)
    weeks = np.rint((days - same_date) / DAYS_A_WEEK).astype(np.int64)
    return np.asarray(days - DAYS_A_WEEK * weeks)
