"""A table that lacks its rows with a count of 0, as a counted log or an inner join does.

Whatever the prior, Poisson and binomial counts have at least so many zeros:

    Chao (1984):  ones² / (2 × Σ over twos of n / (n - 1)),  where n is the trials, or infinite
    Jensen:       Σ over bins of size, of rows × P(0 | one rate for the bin)
"""

import math
from collections.abc import Callable

import numpy as np
import polars as pl

from polars_neb._core.arrays import TINY, Floats, as_floats, sums_by
from polars_neb._input.options import Options
from polars_neb._input.reader import Reader, number_units, starts_of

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


def may_lack_zeros(options: Options) -> bool:
    """A prior that is given whole learns nothing from the other rows."""
    prior = options.prior
    is_given = prior is not None and prior.mean is not None and prior.strength is not None
    return options.spec.family.name in ("poisson", "binomial") and not (
        options.fills_zeros or is_given
    )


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
    if "w" not in rows.columns:
        rows = rows.select(name for name in ("y", "s") if name in rows.columns)
        rows = rows.gather_every(rows.height // MOST_ROWS + 1) if rows.height > MOST_ROWS else rows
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
