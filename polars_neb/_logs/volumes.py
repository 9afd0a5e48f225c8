"""How many rows a log has at each time, and how many each period would be expected to have."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, as_floats, sums_by
from polars_neb._core.caching import cached_property
from polars_neb._core.calendar import DAY, WEEK, Periods
from polars_neb._core.constants import ROUNDING
from polars_neb._input import kinds
from polars_neb._input.reader import Reader, Span, WholePeriod, starts_of

# --------------------------------------------------------------------------------------------------
# How many rows a log has at each time. Where it ends is read from this alone.


class Census(NamedTuple):
    """A log's distinct times, in order, on the clock that its periods follow."""

    times: Floats
    rows: Floats
    #: With `every`, the start of each time's period; otherwise the time itself.
    starts: Floats
    #: With `every`: each period's events, at its last time.
    events: Floats

    @staticmethod
    def of(log: pl.DataFrame, reader: Reader) -> "Census":
        """Of the cleaned rows that have a count. A weight is so many rows."""
        log = log.select(name for name in ("y", "w", "clock", "local") if name in log.columns)
        if log["y"].has_nulls() or (log["y"] < 0).any():
            log = log.filter(pl.col("y") >= 0)
        times = _times(log, reader)
        weight = log["w"].to_numpy() if "w" in log.columns else np.ones(1)
        has_zone = "local" in log.columns and reader.options.every
        if "w" not in log.columns and not has_zone:  # sorting alone is much quicker
            times, repeats = np.unique(times, return_counts=True)
            rows, starts = as_floats(repeats), starts_of(pl.DataFrame({"clock": times}), reader)
        else:
            times, first, place = np.unique(times, return_index=True, return_inverse=True)
            rows = sums_by(place, np.broadcast_to(weight, log.height), len(times))
            starts = starts_of(log[first], reader)
        events = np.zeros(len(times))
        if reader.options.fills_zeros:
            lasts = np.flatnonzero(np.diff(starts, append=np.inf))
            period = starts[lasts].searchsorted(starts_of(log, reader))
            events[lasts] = sums_by(period, weight * log["y"].to_numpy(), len(lasts))
        return Census(times, rows, starts, events)

    @staticmethod
    def empty() -> "Census":
        return Census(*np.empty((len(Census._fields), 0)))

    @property
    def eventful(self) -> float:
        """At most so many rows have an event."""
        edges = np.flatnonzero(np.diff(self.starts, prepend=-np.inf))
        rows, events = (np.add.reduceat(each, edges) for each in (self.rows, self.events))
        return float(np.minimum(rows, events).sum())

    def where(self, kept: Mask) -> "Census":
        return Census(*(each[kept] for each in self))

    def between(self, first: float, last: float) -> "Census":
        return self.where((self.starts >= first) & (self.starts <= last))

    def before(self, start: float) -> "Census":
        return self.where(self.starts < start)

    def after(self, start: float) -> "Census":
        return self.where(self.starts > start)

    def by_start(self) -> tuple[Floats, Floats]:
        """The distinct starts, and their rows."""
        edges = np.flatnonzero(np.diff(self.starts, prepend=-np.inf))
        return self.starts[edges], np.add.reduceat(self.rows, edges)

    def repeats(self, span: Span) -> bool:
        """Whether these rows hold the end of a frame that the model was given before."""
        return any(self.rows[self.times == time].sum() == rows for time, rows in span.endings)

    def described(self, reader: Reader) -> str:
        """The start of a warning about these rows."""
        total = self.rows.sum()
        # A weight is so many rows, but part of a row would puzzle the reader.
        rows = (
            f"{total:,.0f} row(s)" if total.is_integer() else f"rows of weight {total:,.3f} in all"
        )
        when = times_as_text(self.times[[0, -1]], reader)
        return f"time {reader.labels['clock']!r}: {rows}, at {when}, are"


def times_as_text(ends: Floats, reader: Reader) -> str:
    """Of a first and a last time, on the clock that the log's periods follow."""
    every, kind = reader.options.every, reader.kinds["clock"]
    if every and every.on_local_clock and kind.startswith(kinds.ZONED):
        kind = "date"
    times = kinds.restored_times(pl.Series(np.unique(ends)), kind)
    return " to ".join(times.dt.to_string("%F %T") if kind.startswith("date") else map(str, times))


def _times(log: pl.DataFrame, reader: Reader) -> Floats:
    every = reader.options.every
    is_local = every and every.on_local_clock and "local" in log.columns
    return log["local" if is_local else "clock"].to_numpy()


# --------------------------------------------------------------------------------------------------
# How many rows and events a log's period would be expected to have.
#
# A period is judged by its **like**: the five nearest periods before it at the same time of the
# week.
#
#     expected = the median of its like × how far the latest periods fell short of theirs
#
# Clearly fewer means three standard deviations fewer, on the scale of square roots.

Figure: TypeAlias = Literal["rows", "events", "after_start", "before_end"]

_LIKE = 5
# Some of the nearest may lie in an outage, so this many are looked at.
_EARLIER = 8
# The cycles that numbers may have, in periods. One is taken if it cuts the error to this share.
_CYCLES = (4, 7, 12, 24, 52, 168)
_BETTER = 0.9
# The latest periods, whose scatter about their like says what is ordinary.
_SCATTERED = 28
_STANDARD_DEVIATIONS = 3
# The root of a Poisson count has an sd of 0.5. The median's own error adds to that.
_LEAST_SD = 0.55
_SD_PER_MAD = 1.4826
# This share of normal errors are within so many sds. Small counts tie too often for a median.
_MOST = 0.8
_SDS_OF_MOST = 1.2816
#: Whatever the scatter, this share of what was expected is clearly fewer,
NEARLY_EMPTY = 0.1
# and this share is not; nor is the second, until the log is long enough to show its scatter.
_NEARLY_ALL = 0.85
_NEARLY_ALL_AT_FIRST = 0.6
# A period is nearly over when only this many rows, or this share of them, are still to come.
LAST_ROWS = 4
_LAST_SHARE = 0.01
# A model keeps at most so many periods.
_MOST_KEPT = 3500


class Runs(NamedTuple):
    """Runs of periods with no row, by their numbers."""

    first: Ints
    last: Ints


@dataclass(frozen=True)
class Volumes:
    """A log's periods that have rows. They are numbered from the first."""

    every: Periods
    is_dated: bool
    periods: list[WholePeriod]

    @staticmethod
    def of(span: Span | None, census: Census, reader: Reader) -> "Volumes":
        """Those that the span keeps, and those of the rows after it."""
        every = reader.options.every
        assert every
        ahead = census.after(span.last) if span else census
        periods = [*(span.recent if span else ()), *_whole_periods(ahead, every)]
        return Volumes(every, reader.kinds["clock"].startswith("date"), periods)

    @cached_property
    def _table(self) -> dict[str, Floats]:
        columns = np.array(self.periods, dtype=float).reshape(-1, len(WholePeriod._fields)).T
        return dict(zip(WholePeriod._fields, columns, strict=True))

    def __getitem__(self, figure: Figure) -> Floats:
        return self._table[figure]

    @cached_property
    def numbers(self) -> Ints:
        return self.number_of(self._table["start"])

    def number_of(self, starts: Floats | float) -> Ints:
        return self.every.between(self.periods[0].start, as_floats(starts))

    def start_of(self, numbers: Ints) -> Floats:
        return self.every.after(self.periods[0].start, numbers)

    def kept(self) -> tuple[WholePeriod, ...]:
        """Enough for the next periods to be judged by."""
        longest = self._dated_cycles[0] if self.is_dated else max(_CYCLES)
        return tuple(self.periods[-min((_LIKE + 1) * longest + _SCATTERED, _MOST_KEPT) :])

    def runs(self, first: int, last: int) -> Runs:
        """The runs of periods with no row that reach into this stretch, up to its end."""
        edges = np.concatenate(
            [[min(first, 0) - 1], self.numbers[self.numbers <= last], [last + 1]]
        )
        is_run = (np.diff(edges) > 1) & (edges[1:] > first)
        return Runs(edges[:-1][is_run] + 1, edges[1:][is_run] - 1)

    @cached_property
    def _dated_cycles(self) -> tuple[int, ...]:
        width = self.every.width
        whole = (int(season // width) for season in (WEEK, DAY) if width and not season % width)
        return (*whole, 1)

    @cached_property
    def cycles(self) -> tuple[int, ...]:
        """In periods. The first in which a period has any like is used."""
        if self.is_dated:
            return self._dated_cycles
        length = int(self.numbers[-1]) + 1
        latest = np.arange(max(length - 2 * max(_CYCLES), 0), length)
        tried = [1, *(cycle for cycle in _CYCLES if 2 * cycle <= length)]
        errors = [self._error(cycle, latest) / (1 if cycle == 1 else _BETTER) for cycle in tried]
        return (tried[int(np.argmin(errors))], 1)

    def _error(self, cycle: int, numbers: Ints) -> float:
        like = self._like_in(cycle, numbers, Runs(numbers, numbers))
        own = self._places(numbers)[:, None]
        error = np.zeros(len(numbers))
        for figure in ("rows", "events"):
            expected = low_median(self.figures(figure, like))
            error += np.abs(np.log1p(expected) - np.log1p(self.figures(figure, own)[:, 0]))
        return float(np.nansum(error) / max(np.isfinite(error).sum(), 1))

    # A like is a matrix of places in `periods`, with these two for a period that is not there.
    _EMPTY = -1
    _UNKNOWN = -2

    def _places(self, numbers: Ints) -> Ints:
        place = np.minimum(self.numbers.searchsorted(numbers), len(self.numbers) - 1)
        return np.where(self.numbers[place] == numbers, place, self._EMPTY)

    def _is_known(self, cycle: int, numbers: Ints) -> Mask:
        """A run with no rows that outlasts a cycle says nothing of any time of the week."""
        following = np.minimum(self.numbers.searchsorted(numbers), len(self.numbers) - 1)
        run = self.numbers[following] - self.numbers[np.maximum(following - 1, 0)] - 1
        is_within = (numbers >= 0) & (numbers <= self.numbers[-1])
        return np.asarray(
            is_within & ((self.numbers[following] == numbers) | (run < max(cycle, _LIKE)))
        )

    def _like_in(self, cycle: int, numbers: Ints, skipped: Runs) -> Ints:
        """Where a log is too young to have enough earlier periods, later ones make them up."""
        back = (numbers - skipped.first)[:, None] // cycle + np.arange(1, _EARLIER + 1)
        on = (skipped.last - numbers)[:, None] // cycle + np.arange(1, _LIKE + 1)
        others = numbers[:, None] + cycle * np.hstack([-back, on])
        is_known = self._is_known(cycle, others)
        is_known &= np.cumsum(is_known, axis=1) <= _LIKE
        return np.where(is_known, self._places(others), self._UNKNOWN)

    def like(self, numbers: Ints, skipped: Runs | None = None) -> Ints:
        """Periods by their like, which is sought outside the stretch that each has `skipped`."""
        skipped = skipped or Runs(numbers, numbers)
        like = self._like_in(self.cycles[0], numbers, skipped)
        for cycle in self.cycles[1:]:
            if (has_none := (like == self._UNKNOWN).all(axis=1)).any():
                like[has_none] = self._like_in(cycle, numbers, skipped)[has_none]
        return like

    def figures(self, figure: Figure, like: Ints) -> Floats:
        """NaN where there is no such period, and 0 where it has no row."""
        return np.append(self[figure], [np.nan, 0])[like]

    def expected(self, figure: Figure, numbers: Ints, skipped: Runs) -> Floats:
        """0 for a period that has no like."""
        usual = low_median(self.figures(figure, self.like(numbers, skipped)))
        return as_floats(np.nan_to_num(usual) * self._shortfall(figure, skipped))

    def surprise(self, numbers: Ints, skipped: Runs) -> Floats:
        """-log P(a period is empty), for a negative binomial of mean μ and variance μ + v μ²:

            log(1 + v μ) / v

        Rows and events each give one, and the greater holds: a shop's daily totals are few rows.
        """
        like = self.like(numbers, skipped)
        found = []
        for figure, spread in self._spreads.items():
            mean = _robust_mean(self.figures(figure, like)) * self._shortfall(figure, skipped)
            found.append(np.log1p(spread * mean) / spread)
        return as_floats(np.max(found, axis=0))

    @cached_property
    def _spreads(self) -> dict[Figure, float]:
        """The least v at which most periods with rows are as near to their like as they should be.

        sd of (√figure - √μ) = that of a Poisson count's root × √(1 + v × the mean of the two)
        """
        at = slice(None, None, len(self.periods) // _MOST_KEPT + 1)
        like = self.like(self.numbers[at])
        found: dict[Figure, float] = {}
        for figure in ("rows", "events"):
            seen, mean = self[figure][at], _robust_mean(self.figures(figure, like))
            errors = (np.sqrt(seen) - np.sqrt(mean)) / (_SDS_OF_MOST * _LEAST_SD)
            needed = (errors**2 - 1) / ((seen + mean) / 2 + TINY) * (mean > 0)
            found[figure] = max(float(np.quantile(needed, _MOST)), ROUNDING)
        return found

    def _shortfall(self, figure: Figure, skipped: Runs) -> Floats:
        """The share of their like that the latest periods had, up to 1."""
        latest, of_their_like = self._latest(figure, skipped)
        ratio = np.divide(latest, of_their_like, np.ones_like(latest), where=of_their_like > 0)
        return as_floats(np.minimum(np.median(ratio, axis=1), 1))

    def barely_began(self) -> Mask:
        """By period: whether it has only the few first events, as an earlier file may bring."""
        found = np.zeros(len(self.periods), dtype=bool)
        is_early = self["after_start"] < NEARLY_EMPTY * self.every.length
        at = np.flatnonzero(is_early & (self["events"] > 0))
        if len(at) and self["rows"].max() * NEARLY_EMPTY > 1:
            like = self.like(self.numbers[at])
            rows, ends = (self.figures(figure, like) for figure in ("rows", "after_start"))
            # Where any of its like was quiet, it may be quiet too.
            has_few = self["rows"][at] < NEARLY_EMPTY * np.fmin.reduce(rows, axis=1)
            stops_early = self["after_start"][at] < NEARLY_EMPTY * low_median(ends)
            found[at] = has_few & stops_early
        # Several in a row are a log that has become quiet.
        found &= ~(np.append(found[1:], False) | np.append(False, found[:-1]))
        found[0] = False  # the others are numbered from it
        return found

    def where(self, kept: Mask) -> "Volumes":
        return self if kept.all() else replace(self, periods=list(compress(self.periods, kept)))

    def expected_at_the_end(self, figure: Figure, numbers: Ints) -> Floats:
        """After a quiet season a period's like are out of date, and the latest stand for them."""
        skipped = Runs(numbers, np.full(len(numbers), self.numbers[-1]))
        latest, of_their_like = self._latest(figure, skipped)
        has_woken = np.mean(of_their_like < NEARLY_EMPTY * latest, axis=1) > 1 / 2
        return np.where(has_woken, low_median(latest), self.expected(figure, numbers, skipped))

    def _latest(self, figure: Figure, skipped: Runs) -> tuple[Floats, Floats]:
        """The last periods with rows before each stretch, and the medians of their like, or NaN."""
        latest = self.numbers.searchsorted(skipped.first)[:, None] - np.arange(1, _LIKE + 1)
        places, among = np.unique(np.maximum(latest, 0), return_inverse=True)
        of_their_like = low_median(self.figures(figure, self.like(self.numbers[places])))
        return self[figure][places][among], np.where(latest >= 0, of_their_like[among], np.nan)

    def fewest(self, figure: Figure, expected: Floats) -> Floats:
        """Anything less is clearly fewer than these, for a period at the log's end."""
        latest = slice(-_SCATTERED - 1, -1)
        usual = low_median(self.figures(figure, self.like(self.numbers[latest])))
        errors = (np.sqrt(self[figure][latest]) - np.sqrt(usual))[usual > 0]
        scatter = np.median(np.abs(errors - np.median(errors))) if len(errors) else 0.0
        margin = _STANDARD_DEVIATIONS * max(_SD_PER_MAD * scatter, _LEAST_SD)
        most = _NEARLY_ALL if len(errors) >= _EARLIER else _NEARLY_ALL_AT_FIRST
        fewest = np.maximum(np.sqrt(expected) - margin, 0) ** 2
        return as_floats(np.clip(fewest, NEARLY_EMPTY * expected, most * expected))


def _robust_mean(like: Floats) -> Floats:
    """Of each row. Where most periods have none, medians add up to none, and means do not."""
    mean = np.nansum(like, axis=1) / np.maximum(np.isfinite(like).sum(axis=1), 1)
    return as_floats(np.minimum(mean, np.nan_to_num(low_median(like)) + 1))


def low_median(values: Floats) -> Floats:
    """Of each row's values that are not NaN; the lower of two middle ones."""
    middle = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0) // 2
    return as_floats(np.sort(values, axis=1)[np.arange(len(values)), middle])


def _whole_periods(census: Census, every: Periods) -> list[WholePeriod]:
    firsts = np.flatnonzero(np.diff(census.starts, prepend=-np.inf))
    if not len(firsts):
        return []
    lasts = np.append(firsts[1:], len(census.times)) - 1
    starts = census.starts[firsts]
    rows, events = (np.add.reduceat(each, firsts) for each in (census.rows, census.events))
    so_far = np.cumsum(census.rows)
    to_come = np.maximum(LAST_ROWS, _LAST_SHARE * rows)
    nearly_over = census.times[
        np.clip(so_far.searchsorted(so_far[lasts] - to_come, "right"), firsts, lasts)
    ]
    ends = every.after(starts[0], every.between(starts[0], starts) + 1)
    figures = (starts, rows, events, nearly_over - starts, ends - nearly_over)
    return list(map(WholePeriod, *(each.tolist() for each in figures)))
