"""What a model knows of the log that it has taken in."""

from typing import NamedTuple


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
