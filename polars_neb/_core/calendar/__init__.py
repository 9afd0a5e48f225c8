"""The calendar: what the package knows of dates, periods and seasons.

`dates` has days, months, years and seasons, `zones` the changes of clocks, and `periods` the
stretches that time is divided into. `timetable` learns from a table's times when its next rows are
due. The time stage's `Calendar` holds what these find for one table.
"""

from polars_neb._core.calendar.dates import (
    DAY,
    FIRST_MONDAY,
    HOUR,
    MINUTE,
    MONTH,
    SEASON_LENGTHS,
    SECOND,
    WEEK,
    YEAR,
    can_show_season,
    is_after,
    years_before,
)
from polars_neb._core.calendar.periods import Periods
from polars_neb._core.calendar.timetable import Timetable
from polars_neb._core.calendar.zones import Zone

__all__ = [
    "DAY",
    "FIRST_MONDAY",
    "HOUR",
    "MINUTE",
    "MONTH",
    "SEASON_LENGTHS",
    "SECOND",
    "WEEK",
    "YEAR",
    "Periods",
    "Timetable",
    "Zone",
    "can_show_season",
    "is_after",
    "years_before",
]
