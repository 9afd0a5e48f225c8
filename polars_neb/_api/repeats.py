"""Rows that an update has been given before, and that would count twice."""

import hashlib

import numpy as np
import polars as pl

from polars_neb._core.arrays import Mask, as_floats
from polars_neb._input import checking
from polars_neb._input.census import starts_of
from polars_neb._input.groups import distinct_rows
from polars_neb._input.reader import Reader
from polars_neb._input.unfinished import usual_rows
from polars_neb._storage.contents import Contents

#: A model recognises this many of its latest frames.
MOST_FRAMES = 100
_DIGEST_LENGTH = 16
# Sums differ in their last digits with the order of their rows.
_DIGITS = 6
# Totals that are this unlikely to recur, in logs, do not do so by chance.
_SURPRISE = 10
# Two different files do not agree on so many kinds of row, if that is also this share of them.
_MANY_EQUAL = 10
_EQUAL_SHARE = 0.8


def unit_totals(frame: pl.DataFrame, reader: Reader) -> pl.DataFrame:
    """Of usable rows, as `Model.units` has them; with `time`, for each time apart."""
    options = reader.options
    rows = checking.as_doubles(frame, options.size).filter(pl.col("y") >= 0)
    keys = ["group", *options.unit_names, *(["clock"] if options.time is not None else [])]
    events, size = ((pl.col("w") * pl.col(name)).sum() for name in "ys")
    return rows.group_by(keys).agg(events=events, size=size).filter(pl.col("size") > 0)


def digest(totals: pl.DataFrame, model: Contents) -> str:
    """The same for any order of the rows, dtype of the keys and release of Polars."""
    options = model.options
    keys = [key.gather(totals["group"]) for key in model.keys.get_columns()]
    keys += totals.select(options.unit_names).get_columns()
    numbers = pl.col("events", "size").cast(pl.Float64).round_sig_figs(_DIGITS)
    table = totals.select(*map(_as_text, keys), pl.col("^clock$"), numbers)
    table = table.sort(table.columns)
    found = hashlib.sha256()
    for column in table:
        is_text = column.dtype == pl.String
        found.update(
            column.str.join("\0").item().encode() if is_text else column.to_numpy().tobytes()
        )
    return found.hexdigest()[:_DIGEST_LENGTH]


def _as_text(key: pl.Series) -> pl.Series:
    if key.dtype.is_nested() or key.dtype in (pl.Binary, pl.Duration):
        return pl.Series(key.name, map(str, key.to_list()), pl.String)
    return key.cast(pl.String).fill_null("")


def is_beyond_chance(totals: pl.DataFrame, reader: Reader) -> bool:
    """Whether another period would hardly give these totals again.

    A count of variance v takes its likeliest value with a probability near 1 / √(1 + 2πv).
    """
    variance = as_floats(totals["events"].to_numpy())
    if reader.options.spec.family.sizing.caps_count:
        variance = variance * (1 - variance.sum() / max(totals["size"].to_numpy().sum(), 1))
    return bool(np.log1p(2 * np.pi * variance).sum() / 2 >= _SURPRISE)


def of_waiting_rows(
    frame: pl.DataFrame, is_new: Mask, reader: Reader, has_late_rows: bool, is_same_frame: bool
) -> Mask:
    """Which new rows repeat waiting ones, each at most once.

    Two orders may be alike in everything, above all if times are dates. So rows are repeats only in
    a frame that goes back over the waiting rows, and not in a second file for the same day.
    """
    repeats = np.zeros(frame.height, dtype=bool)
    # A zero in a log adds nothing, so a calendar may be sent any number of times.
    counts = (frame["y"].to_numpy() != 0) | (not reader.options.fills_zeros)
    if not ((is_new & counts).any() and (~is_new & counts).any()):
        return repeats
    time = frame["clock"].to_numpy()
    first, last = time[is_new & counts].min(), time[is_new & counts].max()
    met = time[~is_new & counts & (time >= first) & (time <= last)]
    at = np.flatnonzero(np.isin(time, met) & counts)
    if not is_new[at].any():
        return repeats

    options = reader.options
    names = ["group", "y", *options.inputs, *options.unit_names, *options.given_covariate_names]
    kinds, kind = distinct_rows(frame.select(names)[at])
    held, sent = (np.bincount(kind[x], minlength=kinds.height) for x in (~is_new[at], is_new[at]))
    is_telling = (held > 0) & (kinds["y"].to_numpy() > 0)
    n_equal = int(np.sum(is_telling & (held == sent)))
    is_at_first = kinds["clock"].to_numpy() == first
    holds_them_all = (sent >= held).all() and (
        has_late_rows
        or n_equal >= _MANY_EQUAL
        or (is_at_first.any() and (held == sent)[is_at_first].all())
        or _overfills(frame, is_new, int(at[-1]), reader)
    )
    is_corrected_copy = n_equal >= max(_MANY_EQUAL, _EQUAL_SHARE * is_telling.sum())
    if not (is_same_frame or holds_them_all or is_corrected_copy):
        return repeats

    at, kind = at[is_new[at]], kind[is_new[at]]
    order = np.argsort(kind, kind="stable")
    occurrence = np.arange(len(order)) - np.searchsorted(kind[order], kind[order])
    repeats[at[order]] = occurrence < held[kind[order]]
    return repeats


def _overfills(frame: pl.DataFrame, is_new: Mask, row: int, reader: Reader) -> bool:
    """Whether the new rows alone fill this row's period, and would clearly do more with the old."""
    if not (reader.options.every and reader.span):
        return False
    starts = starts_of(frame, reader)
    weight = frame["w"].to_numpy() if "w" in frame.columns else 1
    rows = weight * (starts == starts[row])
    fewest, most = usual_rows(reader.span, starts[row], reader)
    return bool(fewest <= rows[is_new].sum() <= most < rows.sum())
