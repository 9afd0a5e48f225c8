"""Periods in which no unit has a row, although many were expected. Their counts are unknown.

A lost file looks just like a closure, and zeros would cut every unit's rate. A closure that the
time of the week or a covariate explains is zeros.
"""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, spans
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._core.errors import warn
from polars_neb._input.reader import Reader, Span
from polars_neb._logs.volumes import Census, Runs, Volumes, low_median, times_as_text

#: From periods' starts: each covariate that can be computed for a period with no row.
Covariates = Callable[[Floats], Iterable[pl.Series]]

#: A period that expects this many rows does not lack them all by chance.
MANY_ROWS = 10
# Nor do a few busy units, if each of its like had this many events, and this share of the usual.
_MANY_EVENTS = 30
_STEADY_SHARE = 0.5
_FEWEST_LIKE = 3
# Covariates are not computed for more periods than this.
_MOST_EXPLAINED = 5_000_000


def with_outages(
    span: Span, before: Span | None, census: Census, reader: Reader, covariates: Covariates
) -> Span:
    """`span`, which is `before` taken on through `census`, with the outages of its new periods."""
    if not reader.options.fills_zeros:  # a period with no row then says nothing anyway
        return span
    volumes = Volumes.of(before, census.between(span.first, span.last), reader)
    if not volumes.periods:
        return span
    first = int(volumes.number_of(before.last)) + 1 if before else 0
    last = int(volumes.number_of(span.last))
    runs = _unexpected(volumes, volumes.runs(first, last))
    runs = Runs(np.maximum(runs.first, first), runs.last)
    if len(runs.first) and reader.fillings and last < _MOST_EXPLAINED:
        runs = _unexplained(volumes, runs, last, covariates)
    if not len(runs.first):
        return span
    firsts, lasts = map(volumes.start_of, runs)
    warn(
        f"time {reader.labels['clock']!r}: no unit has a count in "
        f"{(runs.last - runs.first + 1).sum():,} period(s) where many were expected, the latest at "
        f"{times_as_text(np.array([firsts[-1], lasts[-1]]), reader)}. Their counts are taken as "
        "unknown. If they were 0, add a row with a count of 0 to each",
    )
    return span._replace(
        outages=(*span.outages, *zip(firsts.tolist(), lasts.tolist(), strict=True))
    )


def _unexpected(volumes: Volumes, runs: Runs) -> Runs:
    """Each run from its first period that expected many rows."""
    if volumes["rows"].max() < MANY_ROWS and volumes["events"].max() < _MANY_EVENTS:
        return Runs(runs.first[:0], runs.last[:0])
    judged = np.minimum(runs.last - runs.first + 1, volumes.cycles[0])  # later ones repeat these
    run, numbers = _laid_out(runs.first, judged)
    first = runs.last + 1
    for at in spans(len(run), ROWS_AT_A_TIME):
        many = _expects_many(volumes, numbers[at], Runs(runs.first[run[at]], runs.last[run[at]]))
        np.minimum.at(first, run[at][many], numbers[at][many])
    is_kept = first <= runs.last
    return Runs(first[is_kept], runs.last[is_kept])


def _laid_out(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """For each period of some runs: its run, and its number."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, first[run] + np.arange(len(run)) - offsets_of(lengths)[run]


def _expects_many(volumes: Volumes, numbers: Ints, runs: Runs) -> Mask:
    events = volumes.figures("events", volumes.like(numbers, runs))
    least = np.maximum(_MANY_EVENTS, _STEADY_SHARE * low_median(events))
    is_busy = ~(events < least[:, None]).any(axis=1) & (
        np.isfinite(events).sum(axis=1) >= _FEWEST_LIKE
    )
    is_busy &= volumes.expected("events", numbers, runs) >= _MANY_EVENTS
    return np.asarray(is_busy | (volumes.expected("rows", numbers, runs) >= MANY_ROWS))


def _unexplained(volumes: Volumes, runs: Runs, last: int, covariates: Covariates) -> Runs:
    """Less the periods that a flag marks, if most periods with that value of it have no row.

    A flag is a covariate that has one value in most periods, as a holiday does and a month not.
    """
    numbers = np.arange(last + 1)
    is_empty = ~np.isin(numbers, volumes.numbers)
    is_unknown = np.isin(numbers, _laid_out(runs.first, runs.last - runs.first + 1)[1])
    for values in covariates(volumes.start_of(numbers)):
        periods = pl.DataFrame({"value": values, "is_empty": is_empty})
        share_of_open = ((~pl.col("is_empty")).sum().over("value")) / (~pl.col("is_empty")).sum()
        is_mostly_shut = pl.col("is_empty").mean().over("value") >= 0.5
        explains = (share_of_open.max() > 0.5) & (share_of_open <= 0.5) & is_mostly_shut
        is_unknown &= ~periods.select(explains).to_series().to_numpy()
    edges = np.flatnonzero(np.diff(is_unknown, prepend=False, append=False))
    return Runs(edges[::2], edges[1::2] - 1)


def are_unknown(starts: Floats, span: Span | None) -> Mask:
    if not span or not span.outages:
        return np.zeros(len(starts), dtype=bool)
    first, last = np.array(span.outages).T
    outage = first.searchsorted(starts, "right") - 1
    return np.asarray((outage >= 0) & (starts <= last[outage]))


def reopened(span: Span | None, reader: Reader) -> Span | None:
    """Less an outage at its end, whose rows may yet come, as they do after a mistyped `until`."""
    if not (span and span.outages and span.outages[-1][1] == span.last):
        return span
    assert reader.options.every
    last = reader.options.every.after(span.outages[-1][0], np.array([-1]))[0]
    return span._replace(last=float(last), outages=span.outages[:-1])
