"""`Model.update`: which of a frame's rows are new, and a model that has taken those in."""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_neb._api.scoring import Scorer, key_spellings
from polars_neb._core.arrays import Mask, as_floats
from polars_neb._core.errors import warn
from polars_neb._input.groups import comparable_keys, distinct_rows, find_groups, respelt, stacked
from polars_neb._input.plausibility import check_codes, check_zeros
from polars_neb._input.reader import Reader, Span, as_doubles, describe_group, starts_of, usable
from polars_neb._logs import outages, watermark
from polars_neb._logs.periods import computed_at
from polars_neb._logs.volumes import Census
from polars_neb._logs.watermark import usual_rows, without_early_strays
from polars_neb._pipeline.unit_states import Recall, late_rows, update_units
from polars_neb._posterior.posterior import Shrunk
from polars_neb._stages import loop
from polars_neb._stages.base import Memory
from polars_neb._storage.contents import Contents
from polars_neb._storage.table import from_frame, to_frame

# --------------------------------------------------------------------------------------------------
# The rows that wait in a model, as they join the rows of an update.


def _after_waiting_rows(model: Contents, rows: pl.DataFrame) -> pl.DataFrame:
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


# --------------------------------------------------------------------------------------------------
# Rows that an update has been given before, and that would count twice.

#: A model recognises this many of its latest frames.
_MOST_FRAMES = 100
_DIGEST_LENGTH = 16
# Sums differ in their last digits with the order of their rows.
_DIGITS = 6
# Totals that are this unlikely to recur, in logs, do not do so by chance.
_SURPRISE = 10
# Two different files do not agree on so many kinds of row, if that is also this share of them.
_MANY_EQUAL = 10
_EQUAL_SHARE = 0.8


def _unit_totals(frame: pl.DataFrame, reader: Reader) -> pl.DataFrame:
    """Of usable rows, as `Model.units` has them; with `time`, for each time apart."""
    options = reader.options
    rows = as_doubles(frame, options.size).filter(pl.col("y") >= 0)
    keys = ["group", *options.unit_names, *(["clock"] if options.time is not None else [])]
    events, size = ((pl.col("w") * pl.col(name)).sum() for name in "ys")
    return rows.group_by(keys).agg(events=events, size=size).filter(pl.col("size") > 0)


def _digest(totals: pl.DataFrame, model: Contents) -> str:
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


def _is_beyond_chance(totals: pl.DataFrame, reader: Reader) -> bool:
    """Whether another period would hardly give these totals again.

    A count of variance v takes its likeliest value with a probability near 1 / √(1 + 2πv).
    """
    variance = as_floats(totals["events"].to_numpy())
    if reader.options.spec.family.sizing.caps_count:
        variance = variance * (1 - variance.sum() / max(totals["size"].to_numpy().sum(), 1))
    return bool(np.log1p(2 * np.pi * variance).sum() / 2 >= _SURPRISE)


def _repeats_waiting_rows(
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


# --------------------------------------------------------------------------------------------------
# `Model.update`: from a frame of new rows to a model that has taken them in.

Late: TypeAlias = Literal["raise", "skip"]


def require_units(model: Contents) -> pl.DataFrame:
    if not model.options.unit:
        raise ValueError(
            "a model without units cannot be updated: it has only a prior, which update leaves as "
            "it is. Fit it again on all the rows, or fit it with unit=..."
        )
    if model.units is None:
        raise ValueError(
            "the model keeps no units to update: it was fitted with remember=False, or saved "
            "before format 3. Fit it again with remember=True"
        )
    return model.units


def updated(
    model: Contents, rows: pl.DataFrame, late: Late, until: watermark.Until = None
) -> Contents:
    """`rows` have internal names, and are unchecked."""
    require_units(model)
    model.reader.conversions(rows.schema)
    last = watermark.last_whole(until, model.reader)
    if rows.is_empty() and last is None:
        return model
    if not model.fitted.priors.has_data.any():
        raise ValueError(
            "the model was fitted on no data, so it has no prior to go on from; fit it again"
        )
    n_waiting = 0 if model.waiting is None else model.waiting.height
    rows = _after_waiting_rows(model, respelt(rows, key_spellings(model)))
    model = _with_new_groups(model, rows)
    units = require_units(model)
    options = model.options
    # Rows are read as those of a fit are: only they say whether they have weights.
    reader = model.reader.with_options(weights=options.weights if "w" in rows.columns else None)
    scorer = Scorer.of(replace(model, reader=reader), rows.schema, Shrunk(), "pooled")
    recall = scorer.recall or Recall.of(units, model.fitted, reader, rows.schema)
    frame = scorer.numbered(rows, whole=True, stamped=True)
    # Rows that were waiting have negative lines.
    line = np.arange(frame.height) - n_waiting
    frame = frame.with_columns(remembered=recall.places(frame), line=line)
    frame = usable(frame.drop_nulls(options.unit_names).filter(pl.col("group") >= 0), reader)[0]

    sent = frame.filter(pl.col("line") >= 0) if n_waiting else frame
    check_codes(sent, reader)
    check_zeros(sent, reader, units.height)
    totals = _unit_totals(sent, reader)
    digest = _digest(totals, model)
    frames = model.frames
    span, still_waiting = None, None
    if options.time is None:
        frames = frames or (_digest(units, model),)  # the fit's own frame
        if digest in frames and _is_beyond_chance(totals, reader):
            return _after_a_repeat(model, late)
    else:
        reader = reader.with_span(outages.reopened(reader.span, reader))
        frame, census = _on_time(model, reader, frame, recall.memory, late, digest in frames)
        span = _extended(model, reader, frame, census, last)
        frame = watermark.marked(frame, reader, span)
        if watermark.SIDE in frame.columns:
            waits = frame.filter(pl.col(watermark.SIDE) == watermark.AFTER)
            kept = rows[waits["line"] + n_waiting].drop(options.key_names)
            still_waiting = kept.with_columns(waits["group"]) if waits.height else None
    frame = watermark.whole_rows(frame).drop("line")
    fitted, units = update_units(model.fitted, reader, units, frame, recall, span)
    everyone = model.everyone
    if options.pool or not options.by:  # it has the same common component
        everyone = loop.sharing_time(everyone, fitted) if options.by else fitted
    return replace(
        model,
        fitted=fitted,
        everyone=everyone,
        reader=replace(model.reader, span=span, formulas={}),
        units=units,
        waiting=still_waiting,
        frames=(*frames, digest)[-_MOST_FRAMES:],
    )


def _after_a_repeat(model: Contents, late: Late) -> Contents:
    if late == "skip":
        return model
    raise ValueError(
        "the model has taken in this frame already, since each unit has the very totals that it "
        'had then; sent again, it would count twice. Pass late="skip" to leave it out. If the rows '
        "are new, send them together with the next frame, or fit with time=..."
    )


def _on_time(
    model: Contents,
    reader: Reader,
    frame: pl.DataFrame,
    memory: Memory,
    late: Late,
    is_same_frame: bool,
) -> tuple[pl.DataFrame, Census]:
    """The rows that are not late, and a census of those that were sent."""
    is_new = frame["line"].to_numpy() >= 0
    sent = Census.of(frame if is_new.all() else frame.filter(is_new), reader)
    new = without_early_strays(reader.span, sent, reader)
    if len(new.times) < len(sent.times):
        kept = ~is_new | (starts_of(frame, reader) >= new.starts.min(initial=np.inf))
        frame, is_new = frame.filter(kept), is_new[kept]
    is_late = late_rows(model.fitted, reader, frame, memory) & is_new
    is_late |= _repeats_waiting_rows(frame, is_new, reader, bool(is_late.any()), is_same_frame)
    if is_late.any():
        _remark_on_late(model, frame.filter(is_late), int(is_new.sum()), sent, late)
        frame = frame.filter(~is_late)
    return frame, sent


def _extended(
    model: Contents, reader: Reader, frame: pl.DataFrame, sent: Census, last: float | None
) -> Span | None:
    """The model's span, once it is taken on through rows that are on time."""
    before, is_new = reader.span, frame["line"] >= 0
    census = Census.of(frame, reader)
    new = census if is_new.all() else Census.of(frame.filter(is_new), reader)
    span = watermark.extended(before, census, reader, last, new.starts)
    if not span:
        return None
    if (
        before
        and model.reader.span
        and span.rows == before.rows
        and span.last <= model.reader.span.last
    ):
        span = model.reader.span  # an outage at its end stays one
    else:
        units = require_units(model).rename({"last_time": "stamp"})
        span = outages.with_outages(
            span, before, census, reader, partial(computed_at, units, reader)
        )
    return watermark.with_ending(span, sent) if is_new.any() else span


def _remark_on_late(
    model: Contents, rows: pl.DataFrame, n_sent: int, sent: Census, late: Late
) -> None:
    span = model.reader.span
    # A model that was saved before format 5 cannot tell.
    is_repeat = not (span and span.endings) or sent.repeats(span)
    row = rows.row(0, named=True)
    row |= model.keys.row(row["group"], named=True) if model.options.by else {}
    which = describe_group([*model.options.key_names, *model.options.unit_names], model.labels, row)
    found = (
        f"{rows.height:,} row(s) are at or before their unit's last time in the model, or wait in "
        f"it already, such as one of {which}"
    )
    advice = (
        "If a period comes in several frames, pass until= with each. If rows arrive late, keep a "
        "model that is settled up to an earlier time, and update that with all the rows since"
    )
    if late == "raise":
        if is_repeat:
            raise ValueError(f'{found}; they would count twice. Pass late="skip" to leave them out')
        raise ValueError(
            f'{found}. The frame is not one that the model was given lately, so late="skip" may '
            f"lose them. {advice}"
        )
    if not is_repeat and 2 * rows.height > n_sent:
        warn(
            f"{found}, and were left out. They are most of the frame, which is not one that the "
            f"model was given lately. {advice}",
        )


def _with_new_groups(model: Contents, rows: pl.DataFrame) -> Contents:
    """A group with no rule gets an unseen group's, so that its units can be remembered."""
    names, priors = model.options.key_names, model.fitted.priors
    if not names:
        return model
    seen = rows.select(names).unique()
    known, numbers = comparable_keys(model.keys, rows.schema, model.labels)
    group = np.append(numbers, -1)[find_groups(seen.cast(known.schema), known)]
    # Without `pool`, a group that had no data has no rule either.
    empty = group[group >= 0][~priors.has_data[group[group >= 0]] & (not model.options.pool)]
    if (group >= 0).all() and not len(empty):
        return model
    keys = (
        stacked(model.keys, seen.filter(group < 0))
        .with_row_index("old")
        .sort(names, nulls_last=True)
    )
    old = keys["old"].to_numpy().astype(np.int64)
    source = np.where(np.isin(old, empty), model.n_groups, np.minimum(old, model.n_groups))
    unseen = to_frame(model.everyone).with_columns(n_units=0.0)
    rules = pl.concat([to_frame(model.fitted), unseen], how="diagonal")[source]
    fitted = from_frame(rules, model.options.spec, model.fitted.write().shared)
    units = require_units(model)
    units = units.with_columns(group=np.argsort(old)[units["group"].to_numpy()])
    return replace(model, keys=keys.drop("old"), fitted=fitted, units=units)
