"""Counts that no prior would give, which are refused: too few zeros, or a recurring code."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from polars_neb._core.arrays import TINY, Floats, as_floats, sums_by
from polars_neb._input.options import Options
from polars_neb._input.reader import Reader, RowBatches, number_units, starts_of

# --------------------------------------------------------------------------------------------------
# A table that lacks its rows with a count of 0, as a counted log or an inner join does.
#
# Whatever the prior, Poisson and binomial counts have at least so many zeros:
#
#     Chao (1984):  ones² / (2 × Σ over twos of n / (n - 1)),  where n is the trials, or infinite
#     Jensen:       Σ over bins of size, of rows × P(0 | one rate for the bin)

# Zeros are missing if the bound passes this, which chance does about once in a million times,
_MISSING_ZEROS = 14
# plus this many times the zeros that were seen, since real counts are not quite of their family.
_TIMES_SEEN = 10
# The numbers of ones and twos may themselves be off by chance.
_STANDARD_ERRORS = 2
_LEAST_DISPERSION = 1e-9
_BINS_PER_LOG_SIZE = 4
_MIDDLE_BIN = 128
_N_BINS = 2 * _MIDDLE_BIN
#: A longer table is thinned to about so many rows.
MOST_ROWS = 50_000
# A period that usually has this many rows does not lack them all by chance.
_BUSY_PERIOD = 14


def learns_a_prior(options: Options) -> bool:
    """A prior that is given whole learns nothing from the other rows."""
    prior = options.prior
    return prior is None or prior.mean is None or prior.strength is None


def may_lack_zeros(options: Options) -> bool:
    has_a_bound = options.spec.family.name in ("poisson", "binomial")
    return has_a_bound and learns_a_prior(options) and not options.fills_zeros


def check_zeros(rows: pl.DataFrame, reader: Reader, known_units: int = 0) -> None:
    """From cleaned rows with their `group`, or cells with their weights w.

    `known_units` are a model's, each of which may be absent from the rows.
    """
    if may_lack_zeros(reader.options):
        sums = sums_by_size(rows, reader.options)
        check_sums(sums, reader, lambda: absent_periods(rows, reader, known_units))


def sums_by_size(rows: pl.DataFrame, options: Options) -> Floats:
    """By bin of size: the rows; the zeros, ones and twos; and Σ value and Σ value².

    A value is a Poisson count, or a binomial share. The sums of a table's parts add up.
    """
    if "w" not in rows.columns and rows.height > MOST_ROWS:
        rows = rows.select(name for name in ("y", "s") if name in rows.columns)
        rows = rows.gather_every(rows.height // MOST_ROWS + 1)
    count, size, weight = (
        as_floats(rows[name].to_numpy())
        if name in rows.columns
        else np.full(rows.height, otherwise)
        for name, otherwise in (("y", 0.0), ("s", options.size), ("w", 1.0))
    )
    is_informative = (count >= 0) & (size > 0) & (weight > 0)
    count, size, weight = (each[is_informative] for each in (count, size, weight))
    log_size = np.floor(np.log(size) * _BINS_PER_LOG_SIZE)
    size_bin = np.clip(log_size + _MIDDLE_BIN, 0, _N_BINS - 1).astype(np.intp)
    value, ones = count, count == 1
    # A unit's rows may be lumpier than their family, and skip 2. This weaker bound allows for that.
    twos = as_floats(count >= 2 if options.unit else count == 2)
    if options.spec.family.sizing.caps_count:
        value = count / size
        ones &= size > 1
        twos *= size / np.maximum(size - 1, 1)
    terms = (1, count == 0, ones, twos, value, value**2)
    return np.array([sums_by(size_bin, weight * term, _N_BINS) for term in terms])


def chao_bound(ones: float, twos: float) -> float:
    fewest_ones = max(ones - _STANDARD_ERRORS * math.sqrt(ones), 0)
    most_twos = twos + _STANDARD_ERRORS * (math.sqrt(twos) + 1)
    return fewest_ones**2 / (2 * most_twos)


def _jensen_bound(sums: Floats, options: Options) -> float:
    """With `unit`, counts may be steadier than their family, and then have fewer zeros."""
    rows, _, _, _, total, squares = sums
    mean = total / (rows + TINY)
    if options.spec.family.sizing.caps_count:
        most_trials = (
            np.ceil(np.exp((np.arange(_N_BINS) + 1 - _MIDDLE_BIN) / _BINS_PER_LOG_SIZE)) - 1
        )
        most_trials = np.maximum(most_trials, 1)
        log_chance = most_trials * np.log(np.maximum(1 - mean, TINY))
        variance = mean * (1 - mean) / most_trials
    else:
        log_chance, variance = -mean, mean
    dispersion = 1.0
    if options.unit:
        pearson = np.sum(np.maximum(squares - total * mean, 0) / (variance + TINY) * (variance > 0))
        degrees = np.sum(np.maximum(rows - 1, 0) * (variance > 0))
        dispersion = float(np.clip(pearson / (degrees + TINY), _LEAST_DISPERSION, 1))
    return float(rows @ np.exp(log_chance / dispersion))


def _least_zeros(sums: Floats, options: Options) -> float:
    """Chao's bound is infinite for flags of 0 or 1, so it is held to the number of rows."""
    rows, _, ones, twos = sums[:4].sum(axis=1)
    return max(min(chao_bound(ones, twos), rows), _jensen_bound(sums, options))


def are_too_few(seen: float, least: float) -> bool:
    return least > _MISSING_ZEROS + _TIMES_SEEN * seen


def absent_periods(rows: pl.DataFrame, reader: Reader, known_units: int) -> float:
    """Over all units: the periods with no row, which are all the zeros that can be missing."""
    rows = rows.filter(pl.col("clock").is_not_null())
    unit, n_units, _ = number_units(rows, reader.options.unit_names)
    times, period = np.unique(starts_of(rows, reader), return_inverse=True)
    if len(times) == 1 and not known_units:
        return math.inf
    if len(times) > 1 and rows.height < _BUSY_PERIOD * len(times):
        # Periods with no row of any unit count too. In a busy table they are closures.
        steps = np.rint(np.diff(times) / np.median(np.diff(times))).clip(min=1)
        period = np.append(0, np.cumsum(steps))[period]
    cells = pl.DataFrame({"unit": unit, "period": period}).unique()
    if known_units:
        n_periods = max(known_units, n_units) * (period.max() + 1)
    else:
        n_periods = (
            cells.group_by("unit").agg(pl.max("period") - pl.min("period") + 1)["period"].sum()
        )
    # Without `every`, several rows of a unit at one time are events that have yet to be counted.
    uncounted = 0 if reader.options.every else rows.height - cells.height
    return float(n_periods - cells.height + uncounted)


def check_sums(
    sums: Floats, reader: Reader, count_absent: Callable[[], float] = lambda: math.inf
) -> None:
    """From `sums_by_size`. With `time`, a table that has nearly every period lacks no zeros."""
    options = reader.options
    rows, zeros = sums[:2].sum(axis=1)
    if not (may_lack_zeros(options) and are_too_few(zeros, rows)):
        return
    least = _least_zeros(sums, options)
    if not are_too_few(zeros, least):
        return
    if options.time is not None and not are_too_few(zeros, count_absent()):
        return
    family = options.spec.family.name
    join = "Join in the rows that had no event, with a count of 0"
    if options.time is not None and family == "poisson" and "s" not in options.inputs:
        advice = f'If the rows are a log of events, pass every=, such as every="1d". Or j{join[1:]}'
    elif family == "poisson" and not (options.pool or options.covariates or options.unit):
        advice = f'{join}; or if they are unknown, pass family="truncated_poisson"'
    else:
        advice = join
    raise ValueError(
        f"column {reader.labels['y']!r} is 0 in {zeros / rows:.1%} of its rows, but {family} "
        f"counts like its others are 0 in at least {least / (rows + least - zeros):.1%}, so rows "
        f"of zeros are missing and rates would be too high. {advice}. If a count cannot be 0, as "
        "with nights in hospital, subtract 1 from it"
    )


# --------------------------------------------------------------------------------------------------
# A code for "unknown", such as 9999, that recurs among the counts.
#
# A few such rows are gross errors. More are refused, since each one's own unit would believe it.
#
# Whatever its rate, a count scatters by about its root, so real ones do not pile up on one number:
#
#     it is a code if  its rows > 3 × copies + 2 × the rows near it
#
# Near is within three standard deviations. `copies` is how often the table repeats a row: the
# fewest rows that any other high count has. A cap piles counts up too, but they crowd up to it and
# stop. So if next to none is higher, the counts on its approach must also be few.

#: All nines, or the most that an integer type holds. Other numbers pile up for real reasons, as
#: packs of 100 do, and nothing in the counts tells those from a code.
CODES = (*(10**digits - 1 for digits in range(2, 13)), *(2**n - 1 for n in (8, 15, 16, 31, 32)))
#: So many may be equal by chance, and are left to the rule for gross errors.
FEW_ROWS = 3
_TIMES_NEAR = 2
# A cap's approaches: from this share of it upward, with the most capped rows for each row there.
# A power law of index α has 1 / (share^-α - 1), so these let pass α over 0.37 and over 0.16. The
# wide one serves where few rows are capped, and the narrow one where most are.
_APPROACHES = ((1 / 3, 2), (2 / 3, 15))
# It is no cap if the higher rows number more than this share of those on the narrow approach.
_OVERFLOW = 0.05
_STANDARD_DEVIATIONS = 3
# Surveys use the numbers just under a code for other non-answers, so those count for neither side.
_SIBLINGS = 2
# No lower count is near a code.
_LEAST_HIGH = math.floor(min(CODES) * _APPROACHES[0][0])
# Counts are tallied to so many significant bits, which bounds a tally's length.
_BITS = 16

_IS_A_CODE = f"y IN ({', '.join(f'{code}.0' for code in CODES)})"
_STEP = f"POW(2.0, FLOOR(LN(y) / {math.log(2)!r}) - {_BITS - 1})"
#: SQL for the count under which a row of doubles is tallied.
TALLIED_AS = (
    f"CASE WHEN y < {_LEAST_HIGH} THEN 0.0 WHEN y < {2**_BITS} OR {_IS_A_CODE} THEN y "
    f"ELSE FLOOR(y / {_STEP}) * {_STEP} END"
)
#: By name: SQL whose sum over the rows must pass `FEW_ROWS` if that code is to be refused.
EXCESSES = {
    f"excess_{code}": f"CASE WHEN y = {code} THEN 1 "
    f"WHEN y IN ({code - _SIBLINGS - 1}, {code + 1}) THEN -{_TIMES_NEAR} ELSE 0 END"
    for code in CODES
}


def check_codes(rows: pl.DataFrame, reader: Reader) -> None:
    """From cleaned rows, or from a tally with its weights w."""
    if learns_a_prior(reader.options) and (rows["y"] >= min(CODES)).any():
        _check_tally(_tally(rows, reader.options), reader)


def _tally(rows: pl.DataFrame, options: Options) -> pl.DataFrame:
    """The counts y, and their rows w. All low counts are listed as 0."""
    rows = rows.select(name for name in ("y", "s", "w") if name in rows.columns)
    is_counted = rows["y"] >= 0
    is_weighted = "w" in rows.columns
    total = rows["w"].filter(is_counted).sum() if is_weighted else is_counted.sum()
    high = rows.filter(pl.col("y") >= _LEAST_HIGH)
    count = high["y"].cast(pl.Int64).to_numpy()
    weight = high["w"].to_numpy() if is_weighted else np.ones(len(count))
    if options.spec.family.sizing.caps_count:  # all of 999 trials is no surprise, so it is 1,000
        size = high["s"].to_numpy() if "s" in rows.columns else options.size
        count = count + (count == size) * (count % 2)
    exact = np.bincount(np.minimum(count, 2**_BITS), weight, 1)[: 2**_BITS].astype(float)
    exact[0] = float(total) - weight.sum()
    seen, is_large = np.flatnonzero(exact), count >= 2**_BITS
    large = pl.DataFrame({"y": as_floats(count[is_large]), "w": weight[is_large]})
    return _merged(
        pl.DataFrame({"y": as_floats(seen), "w": exact[seen]}),
        large.with_columns(y=pl.sql_expr(TALLIED_AS)),
    )


def _merged(*tallies: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(tallies).group_by("y").sum()


class RunningTally:
    """Tallies a stream while it is first read for another purpose."""

    def __init__(self, cleaned: RowBatches, reader: Reader) -> None:
        self._cleaned = cleaned
        self._reader = reader
        self._tallied = pl.DataFrame(schema={"y": pl.Float64, "w": pl.Float64})
        self._is_done = not learns_a_prior(reader.options)

    def batches(self) -> Iterator[pl.DataFrame]:
        for batch in self._cleaned():
            if not self._is_done:
                self._tallied = _merged(self._tallied, _tally(batch, self._reader.options))
            yield batch
        self._is_done = True

    def check(self) -> None:
        _check_tally(self._tallied, self._reader)


def _check_tally(tallied: pl.DataFrame, reader: Reader) -> None:
    tallied = tallied.filter(pl.col("w") > 0)
    count, rows = (as_floats(tallied[name].to_numpy()) for name in ("y", "w"))
    is_plain = ~np.isin(count, np.subtract.outer(CODES, np.arange(_SIBLINGS + 1)))
    for code in sorted(CODES, reverse=True):
        repeats = rows[count == code].sum()
        if repeats > FEW_ROWS and repeats > _most_by_chance(code, count[is_plain], rows[is_plain]):
            label = reader.labels["y"]
            raise ValueError(
                f"column {label!r} is exactly {code} in {repeats:,.0f} rows, and seldom near it. "
                'Real counts scatter, so this looks like a code for "unknown", which would spoil '
                f"every rate. Make it null, as in pl.col({label!r}).replace({code}, None). If it "
                f"is a real count or a cap, replace it by {code + 1}"
            )


def _most_by_chance(code: int, count: Floats, rows: Floats) -> float:
    """The most rows that may equal the code, beside these other counts and their rows."""
    on_approach = [rows[count >= share * code] for share, _ in _APPROACHES]
    high, closest = on_approach
    few = FEW_ROWS * (max(high.min(), 1) if len(high) else 1)
    near = rows[np.abs(count - code) <= _STANDARD_DEVIATIONS * math.sqrt(code)].sum()
    if rows[count > code].sum() > _OVERFLOW * closest.sum():
        return float(few + _TIMES_NEAR * near)
    if 2 * high.sum() >= rows.sum():  # it is not far above the usual count
        return math.inf
    capped = (each.sum() * most for each, (_, most) in zip(on_approach, _APPROACHES, strict=True))
    return float(few + max(capped))
