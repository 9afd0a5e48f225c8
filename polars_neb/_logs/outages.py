"""Periods in which no unit has a row, although many were expected. Their counts are unknown.

A lost file looks just like a closure, and zeros would cut every unit's rate. A closure that the
time of the week or a covariate explains is zeros.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, spans, sums_by
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._core.errors import warn
from polars_neb._input.reader import Reader, Span
from polars_neb._logs.volumes import Census, Runs, Volumes, times_as_text

#: From periods' starts: each covariate that can be computed for a period with no row.
Covariates = Callable[[Floats], Iterable[pl.Series]]

# A log with no outage may be given one with this probability.
_FALSE_ALARMS = 0.05
# So many runs may all be outages, or one for this share of the periods that have rows. Nothing in
# a log tells outages from lulls but that they are rare, so any more show how long its lulls are.
_FEW_RUNS = 5
_FEW_SHARE = 0.05
# Where more periods than this are empty, they are judged at even steps. An `every` that is far
# too fine would otherwise exhaust memory here, before it is refused.
_MOST_JUDGED = 200_000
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
    volumes = volumes.where(~volumes.barely_began())
    first = int(volumes.number_of(before.last)) + 1 if before else 0
    last = int(volumes.number_of(span.last))
    runs = _unexpected(volumes, last)
    is_new = runs.last >= first
    runs = Runs(np.maximum(runs.first, first)[is_new], runs.last[is_new])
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


def _unexpected(volumes: Volumes, last: int) -> Runs:
    """The runs that are not empty by chance, each from its first period that is not usually empty.

    surprise = Σ over a run's periods of -log P(the period is empty)
    P(any run is so empty by chance) = n × (1 + surprise / (burstiness × n))^-n

    A run may start after each of the n periods that have rows. The power tends to
    exp(-surprise / burstiness), and is greater in a short log, whose rate is not well known.
    """
    runs = volumes.runs(0, last)
    if not len(runs.first):
        return runs
    lengths = runs.last - runs.first + 1
    judged = np.minimum(lengths, volumes.cycles[0])  # later ones repeat these
    stride = int(judged.sum() // _MOST_JUDGED) + 1
    run, steps = _laid_out(0 * runs.first, -(-judged // stride))
    numbers = runs.first[run] + stride * steps
    of_period = np.zeros(len(run))
    for at in spans(len(run), ROWS_AT_A_TIME):
        own = Runs(runs.first[run[at]], runs.last[run[at]])
        of_period[at] = volumes.surprise(numbers[at], own)

    repeats = (runs.last[run] - numbers) // volumes.cycles[0] + 1
    stands_for = np.minimum(stride, judged[run] - stride * steps)
    surprise = sums_by(run, of_period * repeats * stands_for, len(lengths))
    n_starts = len(volumes.periods)
    chance = n_starts * (1 + surprise / (_burstiness(surprise, n_starts) * n_starts)) ** -n_starts
    is_outage = chance < _FALSE_ALARMS
    first = runs.last.copy()
    is_open = of_period >= (surprise / lengths)[run] / 2
    np.minimum.at(first, run[is_open], numbers[is_open])
    return Runs(first[is_outage], runs.last[is_outage])


def _burstiness(surprise: Floats, n_starts: int) -> float:
    """How many times as long as by chance the log's ordinary lulls are; at least 1.

    By chance, the run of rank r has a surprise of about log(periods with rows / r).
    """
    rank = max(_FEW_RUNS, int(_FEW_SHARE * n_starts)) + 1
    if len(surprise) < rank:
        return 1.0
    return max(float(np.sort(surprise)[-rank]) / math.log1p(n_starts / rank), 1.0)


def _laid_out(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """For each period of some runs: its run, and its number."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, first[run] + np.arange(len(run)) - offsets_of(lengths)[run]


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
