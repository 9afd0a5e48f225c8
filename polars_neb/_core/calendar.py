"""The calendar: what the package knows of dates, zones, periods, seasons and timetables."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import (
    Floats,
    Ints,
    Mask,
    as_floats,
    median,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.constants import ROUNDING_OF_SUMS

# --------------------------------------------------------------------------------------------------
# Lengths of time, months and years. Times are in microseconds since 1970, and days since then.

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
_TIME_ERROR = 4e-16


def is_after(moment: Floats, other: Floats) -> Mask:
    """By more than rounding. False where either is NaN."""
    return np.asarray(moment - other > _TIME_ERROR * np.abs(moment))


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


# --------------------------------------------------------------------------------------------------
# A time zone, as the instants at which its clocks change.


@dataclass(frozen=True, eq=False)
class Zone:
    #: In order.
    changes: Ints
    #: The local time less the instant: before the first change, and after each.
    offsets: Ints

    @staticmethod
    def fixed(offset: float) -> "Zone":
        return Zone(np.empty(0, dtype=np.int64), np.array([offset], dtype=np.int64))

    def local(self, instants: Floats) -> Floats:
        return instants + self.offsets[self.changes.searchsorted(instants, "right")]

    def instants(self, local: Floats) -> Floats:
        """When the clocks first show each time. One that they skip moves on with them."""
        higher = np.maximum(self.offsets[:-1], self.offsets[1:])
        return local - self.offsets[(self.changes + higher).searchsorted(local, "right")]

    def all_instants(self, local: Floats) -> Floats:
        """In order: whenever the clocks show any of these times, which for some is twice."""
        lower = np.minimum(self.offsets[:-1], self.offsets[1:])
        last = local - self.offsets[(self.changes + lower).searchsorted(local, "right")]
        first = self.instants(local)
        return np.union1d(first, last[last > first])


# --------------------------------------------------------------------------------------------------
# Time divided into periods, as by Polars' `dt.truncate`, but with whole weeks from a Monday.
#
# A period of a day or more is a stretch of the local calendar, and is known by its start on the
# local clock. A shorter one begins whenever the clock shows its start or jumps over it, so an hour
# that comes twice is two periods. It is known by the instant of its start.

# So is one that is this many units in its last place short.
_ULPS = 2
#: But never by more than this share of a period.
MOST_ROUNDING = 0.25


@dataclass(frozen=True)
class Periods:
    #: In the units of the times, or else in months. The other is 0.
    width: float
    months: int = 0
    #: Whether starts are on the local clock, and not instants.
    on_local_clock: bool = False
    #: Without one, the clocks are taken never to change between two periods.
    zone: Zone | None = None

    @property
    def length(self) -> float:
        """On average."""
        return self.width or self.months * MONTH

    @cached_property
    def _numbering(self) -> "_Numbering | None":
        if self.zone is None or self.on_local_clock:
            return None
        return _Numbering.of(self.zone, int(self.width))

    def start(self, instant: Floats, local: Floats | None) -> Floats:
        """Of each time's period. `local` is the same time on the local clock, for a date."""
        if local is None:
            periods = instant / self.width
            # Only a fractional width rounds the quotient's whole part, as with epoch seconds.
            error = _ULPS * np.spacing(np.abs(periods)) if self.width % 1 else 0
            slack = np.clip(error, ROUNDING_OF_SUMS, MOST_ROUNDING)
            return as_floats(np.floor(periods + slack) * self.width)
        if self.months:
            return _month_starts(_months(local) // self.months * self.months)
        if self._numbering:
            return self._numbering.starts(self._numbering.numbers(instant))
        into_period = (local - FIRST_MONDAY * (self.width % WEEK == 0)) % self.width
        return as_floats((local if self.on_local_clock else instant) - into_period)

    def between(self, first: float, starts: Floats) -> Ints:
        """How many periods after `first` each of these is."""
        if self.months:
            return (_months(starts) - _months(first)) // self.months
        if self._numbering:
            return self._numbering.numbers(starts) - self._numbering.numbers(first)
        return np.round((starts - first) / self.width).astype(np.int64)

    def after(self, first: float, periods: Ints) -> Floats:
        """The inverse of `between`."""
        if self.months:
            return _month_starts(_months(first) + periods * self.months)
        if self._numbering:
            return self._numbering.starts(self._numbering.numbers(first) + periods)
        if self.width % 1:  # as in `start`, so that a period's start is always rounded alike
            return as_floats((round(first / self.width) + periods) * self.width)
        return first + periods * self.width

    def from_to(self, first: float, last: float) -> Floats:
        """The starts of these two periods, and of those between."""
        return self.after(first, np.arange(int(self.between(first, np.array(last))) + 1))


def _months(local: Floats | float) -> Ints:
    return month_numbers(day_numbers(as_floats(local)))


def _month_starts(months: Ints) -> Floats:
    return as_floats(first_days(months)) * DAY


class _Numbering(NamedTuple):
    """Periods shorter than a day, counted on through a zone's changes. Between two changes:

    number = (instant + offset) // width + correction
    """

    zone: Zone
    width: int
    #: Before the first change, and after each.
    corrections: Ints
    #: By change: the first period that does not start before it.
    firsts: Ints

    @staticmethod
    def of(zone: Zone, width: int) -> "_Numbering":
        before = (zone.changes - 1 + zone.offsets[:-1]) // width
        after, into_period = np.divmod(zone.changes + zone.offsets[1:], width)
        starts_a_period = (into_period == 0) | (after > before)
        corrections = np.append(0, np.cumsum(before + starts_a_period - after))
        return _Numbering(zone, width, corrections, before + corrections[:-1] + 1)

    def numbers(self, instants: Floats | float) -> Ints:
        whole = np.asarray(instants).astype(np.int64)
        changed = self.zone.changes.searchsorted(whole, "right")
        on_the_clock = (whole + self.zone.offsets[changed]) // self.width
        return np.asarray(on_the_clock + self.corrections[changed])

    def starts(self, numbers: Ints) -> Floats:
        changed = self.firsts.searchsorted(numbers, "right")
        shown = (numbers - self.corrections[changed]) * self.width - self.zone.offsets[changed]
        last_change = np.append(-np.inf, self.zone.changes)[changed]
        return as_floats(np.maximum(shown, last_change))


# --------------------------------------------------------------------------------------------------
# When a table's rows are due, as its own times show: what `future` continues.
#
# Rows are due at even ticks, of which some in each week may be closed, or on some days of the
# month.

# Monthly rows are at least this far apart, as a rule.
_SHORTEST_MONTH_DAYS = 27
_ALL_DAYS = tuple(range(DAYS_A_WEEK))
_WORKING_DAYS = _ALL_DAYS[:5]
# Rows that are further apart than this may be on several days of each month, such as paydays.
_LEAST_DAYS_APART = 8
_MOST_DAYS_A_MONTH = 3
# Each of those days must have come round this often.
_LEAST_MONTHS = 2
# An uneven step within this share of a whole number of days, hours and so on is taken as that.
_NEARLY_WHOLE = 0.1
# A gap that is rarer than this may be a slip, as when the clocks skip the usual time.
_LEAST_SHARE = 0.05
# A tick is closed if it would so seldom have been missed by chance, and was missed twice or more.
_BY_CHANCE = 0.05
_LEAST_MISSES = 2
# How far from a whole number of ticks a table of evenly spaced numbers may end.
_UNEVENNESS = 0.1


@dataclass(frozen=True)
class Timetable:
    """What is not known is taken from the last row."""

    #: In the units of the times, or else in months. The other is 0.
    tick: float
    months: int = 0
    #: Whether ticks are on the local clock, and not in real time.
    on_local_clock: bool = False
    #: On the local clock: how far into the day, or into a shorter tick, rows are stamped.
    phase: float | None = None
    #: The week's ticks from Monday that have rows, if some have none.
    open_ticks: tuple[int, ...] = ()
    #: With `months`: the rows' places among a month's days that fall on `weekdays`, from 0.
    #: Negative ones count from its end.
    places: tuple[int, ...] = ()
    weekdays: tuple[int, ...] = _ALL_DAYS

    @staticmethod
    def from_step(step: float, is_date: bool) -> "Timetable":
        """For times that keep to no exact ticks."""
        if not is_date:
            return Timetable(step)
        for unit in (DAY, HOUR, MINUTE, SECOND, 1):
            tick = max(round(step / unit), 1) * unit
            if abs(tick - step) <= _NEARLY_WHOLE * tick:
                break
        return Timetable(float(tick), on_local_clock=tick % DAY == 0)

    @staticmethod
    def from_numbers(distinct: Floats) -> "Timetable":
        """From two or more. The whole span gives the step best, since each time is rounded."""
        step = median(np.diff(distinct))
        steps = np.ptp(distinct) / step
        is_even = abs(steps - round(steps)) < _UNEVENNESS and (distinct % 1).any()
        return Timetable(float(np.ptp(distinct) / round(steps)) if is_even else step)

    @staticmethod
    def from_months(local: Floats, months: int) -> "Timetable":
        """For rows that are one to each period of so many months."""
        found = _on_days_of_the_month(np.unique(day_numbers(local)), months, 1)
        return replace(found or Timetable(0, months, True), phase=_usual(local % DAY))

    @staticmethod
    def from_dates(instant: Floats, local: Floats) -> "Timetable":
        """From two or more distinct times, in order."""
        real_gaps, local_gaps = np.diff(instant), np.diff(local)
        real_tick, tick = _common_divisor(real_gaps), _common_divisor(local_gaps)
        # Daily rows whose last is off the usual time have likelier been moved by a skipped hour.
        judged = slice(-1 if tick % DAY == 0 else None)
        fits_real_time = real_tick, np.count_nonzero(real_gaps[judged] % real_tick == 0)
        fits_the_clock = tick, np.count_nonzero(local_gaps[judged] % tick == 0)
        if fits_real_time > fits_the_clock:
            is_even = median(real_gaps) == real_tick
            return Timetable(real_tick) if is_even else Timetable.from_step(median(real_gaps), True)

        phase = _usual(local % min(tick, DAY)) if DAY % tick == 0 or tick % DAY == 0 else None
        if tick == DAY and median(local_gaps) > _LEAST_DAYS_APART * DAY:
            days = np.unique(day_numbers(local))
            if found := _on_days_of_the_month(days, 1, _MOST_DAYS_A_MONTH):
                return replace(found, phase=phase)
        open_ticks = _open_ticks(local, tick)
        on_local_clock = tick % DAY == 0 or bool(open_ticks) or fits_the_clock > fits_real_time
        found = Timetable(tick, 0, on_local_clock, phase, open_ticks)
        if median(as_floats(np.diff(found._ranks(local)))) <= 1:
            return found
        found = Timetable.from_step(tick * round(median(local_gaps) / tick), True)
        return replace(found, open_ticks=_open_ticks(local, DAY)) if found.tick == DAY else found

    def after(self, last: float, n: int, zone: Zone) -> Floats:
        """The n instants at which rows are next due, after the instant of a date."""
        steps = np.arange(1, n + 1)
        if not self.on_local_clock:
            return last + steps * self.tick
        local = zone.local(np.array([last])).item()
        if self.months:
            return zone.instants(self._in_later_months(local, n))
        if self.tick > HOUR:
            return zone.instants(self._at_ticks(local, steps))
        # When the clocks change, an hour's ticks come twice, or fall on the next hour's.
        spare = int(HOUR // self.tick)
        ticks = self._at_ticks(local, np.arange(-spare, 2 * (n + spare)))
        instants = zone.all_instants(ticks)
        return instants[instants > last][:n]

    def _ranks(self, local: Floats) -> Ints:
        """Each time's number among the open ticks; between two, the earlier's."""
        ticks = ((local - FIRST_MONDAY) // self.tick).astype(np.int64)
        if not self.open_ticks:
            return ticks
        week, tick = np.divmod(ticks, int(WEEK // self.tick))
        in_week = np.searchsorted(self.open_ticks, tick, "right") - 1
        return np.asarray(week * len(self.open_ticks) + in_week)

    def _at_ticks(self, last: float, steps: Ints) -> Floats:
        """On the local clock: so many open ticks after the last time."""
        if self.phase is not None:
            last += self.phase - last % min(self.tick, DAY)
        if not self.open_ticks:
            return last + steps * self.tick
        week, place = np.divmod(self._ranks(np.array(last)) + steps, len(self.open_ticks))
        into_week = np.take(self.open_ticks, place) * self.tick + (last - FIRST_MONDAY) % self.tick
        return as_floats(FIRST_MONDAY + week * float(WEEK) + into_week)

    def _in_later_months(self, last: float, n: int) -> Floats:
        """On the local clock."""
        day = day_numbers(np.array([last]))
        month = month_numbers(day)
        is_month_end = day + 1 == first_days(month + 1)
        places = self.places or tuple(np.where(is_month_end, -1, day - first_days(month)))
        # Only a month with several rows can have one left.
        months = month + self.months * np.arange(len(places) == 1, n // len(places) + 2)
        days = np.unique([_day_at(months, place, self.weekdays) for place in places])
        phase = last % DAY if self.phase is None else self.phase
        return as_floats(days[days > day][:n] * float(DAY) + phase)


def months_apart(local: Floats, follows: Mask) -> int:
    """1, 3 or 12, say, if series have one row in each such period; or else 0.

    `follows` says whether each time but the first is in the series of the one before.
    """
    if not follows.any() or median(np.diff(local)[follows]) < _SHORTEST_MONTH_DAYS * DAY:
        return 0
    days = day_numbers(local)
    months = np.diff(month_numbers(days))[follows]
    if months.min() == 0:
        return 0
    distinct = np.unique(days)
    is_even = len(distinct) > 2 and _are_even(np.diff(days)[follows])
    if is_even and not _on_days_of_the_month(distinct, 1, 1):  # such as every 30 days
        return 0
    return int(np.gcd(np.gcd.reduce(months), MONTHS_A_YEAR))


def _are_even(gaps: Ints) -> bool:
    """Whether all are multiples of the shortest."""
    return not len(gaps) or not (gaps % gaps.min()).any()


def _usual(values: Floats) -> float:
    """The median, or the lower of the two in the middle."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def _common_divisor(gaps: Floats) -> float:
    """Of the usual gaps, or of all if few are usual."""
    lengths, repeats = np.unique(np.abs(gaps).astype(np.int64), return_counts=True)
    is_usual = repeats >= max(_LEAST_SHARE * len(gaps), 2)
    if 2 * repeats[is_usual].sum() > len(gaps):
        lengths = lengths[is_usual]
    return float(max(np.gcd.reduce(lengths), 1))


def _day_at(months: Ints, place: int, among: tuple[int, ...]) -> Ints:
    """Each month's day at this place among those on these weekdays, or else the last such."""
    mask = np.isin(_ALL_DAYS, among).tolist()
    first = first_days(months).astype("datetime64[D]")
    following = first_days(months + 1).astype("datetime64[D]")
    found = np.busday_offset(following if place < 0 else first, place, "forward", mask)
    last = np.busday_offset(following, -1, "forward", mask)
    return np.asarray(np.minimum(found, last).astype(np.int64))


def _on_days_of_the_month(days: Ints, months: int, most: int) -> Timetable | None:
    """The plainest rule, of up to `most` days a month, that gives all these distinct days."""
    month = month_numbers(days)
    dates, first, following = (
        each.astype("datetime64[D]") for each in (days, first_days(month), first_days(month + 1))
    )
    # Evenly spaced days keep a weekday's place in the month for a while, by chance.
    rules: list[tuple[int, ...]] = [_ALL_DAYS]
    if not _are_even(np.diff(days)):
        rules += [(int(weekdays(days[0])),), _WORKING_DAYS]
    for among in rules:
        if not np.isin(weekdays(days), among).all():
            continue
        mask = np.isin(_ALL_DAYS, among).tolist()
        from_start = np.unique(np.busday_count(first, dates, mask)).tolist()
        from_end = np.unique(-np.busday_count(dates, following, mask)).tolist()
        # A month's last day is likelier meant than its 30th, and its 15th than its 16th last.
        tried = sorted([*from_start, *from_end], key=lambda place: (place != -1, place < 0))
        hits = np.array([_day_at(month, place, among) == days for place in tried])
        places = list[int]()
        left = np.ones(len(days), dtype=bool)
        while left.any() and len(places) < most:
            best = int(hits[:, left].sum(axis=1).argmax())
            places.append(tried[best])
            left &= ~hits[best]
        if not left.any() and len(days) >= _LEAST_MONTHS * len(places):
            return Timetable(0, months, True, places=tuple(places), weekdays=among)
    return None


def _open_ticks(local: Floats, tick: float) -> tuple[int, ...]:
    """Those of the week that are not closed, for their weekday, their time of day, or both."""
    if DAY % tick or tick < MINUTE:
        return ()
    ticks = np.unique((local - FIRST_MONDAY) // tick).astype(np.int64)
    if ticks[-1] - ticks[0] < len(ticks):
        return ()
    a_day = int(DAY // tick)
    week = np.arange(DAYS_A_WEEK * a_day)
    is_weekend = np.arange(DAYS_A_WEEK) >= len(_WORKING_DAYS)
    # To miss one weekend is telling enough.
    closed_days = _closed(np.unique(ticks // a_day), np.where(is_weekend, 1, _LEAST_MISSES))
    closed_times = _closed(ticks, np.full(a_day, _LEAST_MISSES))
    closed = _closed(ticks, np.full(len(week), _LEAST_MISSES))
    closed |= closed_days[week // a_day] | closed_times[week % a_day]
    return tuple(week[~closed].tolist()) if closed.any() else ()


def _closed(ticks: Ints, least_misses: Ints) -> Mask:
    """By place in a cycle: whether these distinct ticks clearly pass it over.

    If a share p of the open places' ticks have rows, chance misses m of them with (1 - p)^m.
    """
    cycle = len(least_misses)
    place = np.arange(cycle)
    passed = (ticks[-1] - place) // cycle - (ticks[0] - 1 - place) // cycle
    is_seen = np.bincount(ticks % cycle, minlength=cycle) > 0
    share = len(ticks) / passed[is_seen].sum()
    return np.asarray(~is_seen & (passed >= least_misses) & ((1 - share) ** passed < _BY_CHANCE))


def distinct_in_order(number: Ints, moments: Floats) -> tuple[Ints, Ints]:
    """A row for each distinct number and moment, sorted; and each row's place among those."""
    order = np.arange(len(number))
    if (np.diff(number) < 0).any():
        order = np.argsort(number, kind="stable")
        number = number[order]
        moments = moments[order]
    same = np.diff(number) == 0
    if (same & (np.diff(moments) < 0)).any():
        by_time = np.lexsort([moments, number])
        order = order[by_time]
        moments = moments[by_time]
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = ~same | is_after(moments[1:], moments[:-1])
    place = np.empty(len(order), dtype=np.intp)
    place[order] = np.cumsum(is_new) - 1
    return order[is_new], place
