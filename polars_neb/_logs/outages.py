"""Periods in which no unit has a row, although many were expected. Their counts are unknown.

A lost file looks just like a closure, and zeros would cut every unit's rate. A closure that the
time of the week or a covariate explains is zeros.
"""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, spans, sums_by
from polars_neb._core.constants import ROWS_AT_A_TIME
from polars_neb._core.errors import warn
from polars_neb._input.reader import Reader, Span
from polars_neb._logs.volumes import Census, Runs, Volumes, low_median, times_as_text

#: From periods' starts: each covariate that can be computed for a period with no row.
Covariates = Callable[[Floats], Iterable[pl.Series]]

#: A period that expects this many rows does not lack them all by chance,
MANY_ROWS = 10
#: and nor does a run of quieter periods that expects this many in all.
MANY_ROWS_IN_A_RUN = 25
# Rows come in bursts if over this share of the periods that expect so many are empty, in at least
# so many runs. Chance alone would leave under 1% of them empty.
_BURSTY_SHARE = 0.05
_SOME_ROWS = 5
_FEWEST_RUNS = 6
# A quiet log's busiest stretch has at most this many times its mean rows.
_BUSIEST = 5
# A period of a few busy units is not empty by chance either, if each of its like had this many
# events and this share of the usual, and there are so many of them.
_MANY_EVENTS = 30
_STEADY_SHARE = 0.5
_FEWEST_LIKE = 3
# Where more periods than this are empty, they are judged at even steps.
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
    """The runs that lack many rows, each from its first period that is not usually empty.

    lacking = Σ over a run's periods of the rows that each expects
    P(the run is empty by chance) = exp(-lacking)
    """
    runs = volumes.runs(0, last)
    lengths = runs.last - runs.first + 1
    judged = np.minimum(lengths, volumes.cycles[0])  # later ones repeat these
    if volumes["rows"].max() < MANY_ROWS and volumes["events"].max() < _MANY_EVENTS:
        mean_rows = volumes["rows"].sum() / (volumes.numbers[-1] + 1)
        judged *= lengths * mean_rows * _BUSIEST >= MANY_ROWS_IN_A_RUN  # only to save work
    stride = int(judged.sum() // _MOST_JUDGED) + 1
    run, steps = _laid_out(0 * runs.first, -(-judged // stride))
    numbers = runs.first[run] + stride * steps
    expected = np.zeros(len(run))
    expects_many = np.zeros(len(run), dtype=bool)
    for at in spans(len(run), ROWS_AT_A_TIME):
        own = Runs(runs.first[run[at]], runs.last[run[at]])
        expected[at] = volumes.expected_in_a_sum(numbers[at], own)
        expects_many[at] = _expects_many(volumes, numbers[at], own)

    if empty_share := _empty_between_bursts(len(np.unique(run[expected >= _SOME_ROWS])), volumes):
        # An empty period is then no less likely than one that expects this many rows.
        expected = np.minimum(expected, -np.log(empty_share))
        expects_many[:] = False
    repeats = (runs.last[run] - numbers) // volumes.cycles[0] + 1
    stands_for = np.minimum(stride, judged[run] - stride * steps)
    lacking = sums_by(run, expected * repeats * stands_for, len(lengths))
    is_outage = lacking >= MANY_ROWS_IN_A_RUN
    is_outage[run[expects_many]] = True
    first = runs.last.copy()
    is_open = expects_many | (expected >= (lacking / lengths)[run] / 2)
    np.minimum.at(first, run[is_open], numbers[is_open])
    return Runs(first[is_outage], runs.last[is_outage])


def _empty_between_bursts(n_runs: int, volumes: Volumes) -> float:
    """How often a period that expects some rows has none; 0 if that may be by accident."""
    if n_runs < _FEWEST_RUNS:
        return 0.0
    share = n_runs / (n_runs + int((volumes["rows"] >= _SOME_ROWS).sum()))
    return share if share > _BURSTY_SHARE else 0.0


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
