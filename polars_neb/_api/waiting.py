"""The rows that wait in a model, as they meet the rows of an update."""

import numpy as np
import polars as pl

from polars_neb._core.arrays import Mask
from polars_neb._input.groups import comparable_keys, distinct_rows, stacked
from polars_neb._input.reader import Reader
from polars_neb._storage.contents import Contents


def before(model: Contents, rows: pl.DataFrame) -> pl.DataFrame:
    """The model's waiting rows, and then these unchecked ones."""
    if model.waiting is None:
        return rows
    options = model.options
    keys = [key.gather(model.waiting["group"]) for key in model.keys.get_columns()]
    held = model.waiting.drop("group").hstack(keys)
    # This raises for keys that cannot be the same ones, which stacking would convert.
    comparable_keys(held.select(*options.key_names, *options.unit_names), rows.schema, model.labels)
    if ("w" in held.columns) != ("w" in rows.columns):
        held, rows = (
            each if "w" in each.columns else each.with_columns(w=1.0) for each in (held, rows)
        )
    return stacked(held, rows)


def sent_again(frame: pl.DataFrame, is_new: Mask, has_late_rows: bool, reader: Reader) -> Mask:
    """Which new rows repeat waiting ones, each at most once.

    Two orders may be alike in everything, above all if times are dates. So a row is a repeat only
    in a frame that goes back over old rows: it has late ones, or it is just the rows that came
    last, or at its first time it has just the rows that wait, or most of them.
    """
    repeats = np.zeros(frame.height, dtype=bool)
    if is_new.all() or not is_new.any():
        return repeats
    time = frame["clock"].to_numpy()
    # A zero in a log adds nothing, so a calendar may be sent any number of times.
    counts = (frame["y"].to_numpy() != 0) | (not reader.options.fills_zeros)
    at = np.flatnonzero(np.isin(time, time[~is_new]) & counts)
    if not is_new[at].any():
        return repeats
    options = reader.options
    names = ["group", "y", *options.inputs, *options.unit_names, *options.given_covariate_names]
    distinct, alike = distinct_rows(frame.select(names)[at])
    waiting = alike[~is_new[at]]
    held = np.bincount(waiting, minlength=distinct.height)
    at, alike = at[is_new[at]], alike[is_new[at]]
    order = np.argsort(alike, kind="stable")
    occurrence = np.arange(len(order)) - np.searchsorted(alike[order], alike[order])
    repeats[at[order]] = occurrence < held[alike[order]]
    n_sent = int((is_new & counts).sum())
    came_last = len(alike) == n_sent and np.array_equal(np.sort(waiting[-n_sent:]), alike[order])
    is_first = counts & (time == time[is_new & counts].min())
    restarts = (
        repeats[is_first & is_new].all()
        and 2 * repeats[is_first].sum() > (is_first & ~is_new).sum()
    )
    return repeats & (has_late_rows or restarts or came_last)
