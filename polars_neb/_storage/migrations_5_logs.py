"""A log's span before format 6, whose latest periods had neither their starts nor their events."""

from typing import Any

import numpy as np

from polars_neb._core.calendar import Periods

_LAST, _RECENT = 1, 4


def span(saved: list[Any], every: Periods | None) -> list[Any]:
    """The periods are taken to have followed each other. With no events, only rows are judged."""
    if not every or len(saved) <= _RECENT:
        return saved
    periods = saved[_RECENT]
    starts = every.after(saved[_LAST], np.arange(1 - len(periods), 1)).tolist()
    recent = [
        [start, rows, 0.0, after_start, before_end]
        for start, (rows, after_start, before_end) in zip(starts, periods, strict=True)
    ]
    return [*saved[:_RECENT], recent, *saved[_RECENT + 1 :]]
