"""Stray rows: a few that lie far from all others in time, as with a mistyped date."""

import numpy as np

from polars_neb._core.arrays import Floats, as_floats
from polars_neb._core.errors import warn
from polars_neb._input.census import Census
from polars_neb._input.every import LogPeriods
from polars_neb._input.reader import Reader
from polars_neb._input.span import Span

# Stray rows lie beyond a gap of this many usual ones. It is 2, less what months differ by.
FAR = 1.9
# They are at most this share of all rows, and of those in an equal stretch before the gap.
_STRAY_SHARE = 0.05
# In each usual step they are fewer than a log that resumes would bring: at most this many, or this
# share of all rows, or half the rows of the last step before the gap.
_FEW_ROWS = 10
_FEW_SHARE = 1e-4
# No log resumes after a gap of this many times its length, so there they need not be so few.
_VERY_FAR = 5
# Nor need they after so many usual gaps, if they all lie within one: a night's file may have the
# wrong month or year. A log that really resumes is taken in on its second night.
_LONG_SILENCE = 25
# An old row is stray only beyond this share of the log's length, since it is then left out.
_FAR_BEFORE = 0.25
# The usual gap is the third longest, so that a closure or two does not set it.
_GAP_RANK = 3


def usual_gap(span: Span | None, census: Census, every: LogPeriods | None) -> float:
    """Among the times that cannot be stray."""
    if span and span.gap:
        return span.gap
    times, rows = census.by_start()
    before = np.cumsum(rows)[:-1]
    margin = _STRAY_SHARE * rows.sum()
    gaps = np.diff(times)[(before > margin) & (before < rows.sum() - margin)]
    if not len(gaps):
        return every.length if every else 0.0
    rank = max(len(gaps) - _GAP_RANK, 0)
    return float(np.partition(gaps, rank)[rank])


def without_early_strays(span: Span | None, census: Census, reader: Reader) -> Census:
    if not len(census.times) or (span and census.starts[0] >= span.first):
        return census
    times, rows = census.by_start()
    body = span and span._replace(first=-span.last, last=-span.first)
    gap = usual_gap(span, census, reader.options.every)
    first = -_last_before_strays(body, -times[::-1], rows[::-1], gap, _FAR_BEFORE)
    stray = census.starts < first
    if stray.any():
        warn(
            f"{census.where(stray).described(reader)} far before all others, and left out; "
            "correct the time if it is mistyped",
        )
    return census.between(first, np.inf)


def without_late_strays(
    span: Span | None, census: Census, reader: Reader, gap: float, new: Floats | None
) -> Census:
    last = _last_before_strays(span, *census.by_start(), gap)
    stray = census.starts > last
    if new is not None:
        stray &= np.isin(census.starts, new)
        # A waiting row is taken in when the log reaches it, not when the log comes near it.
        last = new[new <= last].max(initial=-np.inf)
    if stray.any():
        warn(
            f"{census.where(stray).described(reader)} far ahead of all others, and not counted "
            "until the log gets there. If the log is whole that far, say so with until= in fit or "
            "update",
        )
    return census.between(-np.inf, last)


def _last_before_strays(
    span: Span | None, times: Floats, rows: Floats, step: float, least_share: float = 0
) -> float:
    """The time after which come a long gap, and then only a few rows; infinity if there is none.

    `step` is the usual gap. The long one must also be at least `least_share` of the log's length.
    """
    if span and span.rows:  # its rows are taken as evenly spread
        ahead = times > span.last
        times = np.append([span.first, span.last], times[ahead])
        rows = np.append([0, span.rows], rows[ahead])
    if len(times) < 2 or not step:
        return np.inf
    so_far = np.cumsum(rows)
    total = so_far[-1]
    is_long = np.diff(times) >= FAR * step
    at = np.flatnonzero(is_long & (total - so_far[:-1] <= _STRAY_SHARE * total))
    edge = times[at]
    gap = times[at + 1] - edge
    length = edge - times[0]

    def rows_before(stretch: Floats | float) -> Floats:
        return as_floats(so_far[at] - np.interp(edge - stretch, times, so_far, left=0))

    stops = np.searchsorted(times, edge + 2 * gap, side="right")
    ends_abruptly = so_far[stops - 1] - so_far[at] <= _STRAY_SHARE * rows_before(gap)
    busiest = np.array(
        [_most_in_a_step(times[own], rows[own], step) for own in map(slice, at + 1, stops)]
    )
    few = np.maximum(rows_before(step) / 2, max(_FEW_ROWS, _FEW_SHARE * total))
    is_one_step = (times[stops - 1] - times[at + 1] < step) & (gap > _LONG_SILENCE * step)
    is_stray = (
        ends_abruptly
        & ((busiest <= few) | (gap > _VERY_FAR * length) | is_one_step)
        & (gap >= least_share * length)
    )
    return float(edge[is_stray].min(initial=np.inf))


def _most_in_a_step(times: Floats, rows: Floats, step: float) -> float:
    before = np.append(0, np.cumsum(rows))
    return float((before[np.searchsorted(times, times + step)] - before[:-1]).max())
