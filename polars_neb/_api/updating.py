"""`Model.update`: from a frame of new rows to a model that has taken them in."""

from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_neb._api import repeats, waiting
from polars_neb._api.scoring import Scorer, key_spellings
from polars_neb._core.errors import warn
from polars_neb._input import absent, outages, watermark
from polars_neb._input.census import Census, starts_of
from polars_neb._input.groups import comparable_keys, find_groups, stacked
from polars_neb._input.reader import Reader
from polars_neb._input.records import usable
from polars_neb._input.span import Span
from polars_neb._input.spellings import respelt
from polars_neb._input.sql import describe_group
from polars_neb._input.strays import without_early_strays
from polars_neb._input.zeros import check_zeros
from polars_neb._pipeline.history import late_rows
from polars_neb._pipeline.remembering import Recall
from polars_neb._pipeline.updating import update_units
from polars_neb._questions.shrunk import Shrunk
from polars_neb._stages import loop
from polars_neb._stages.rows import Memory
from polars_neb._storage.contents import Contents
from polars_neb._storage.table import from_frame, to_frame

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


def update(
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
    rows = waiting.before(model, respelt(rows, key_spellings(model)))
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
    check_zeros(sent, reader, units.height)
    totals = repeats.unit_totals(sent, reader)
    digest = repeats.digest(totals, model)
    frames = model.frames
    span, still_waiting = None, None
    if options.time is None:
        frames = frames or (repeats.digest(units, model),)  # the fit's own frame
        if digest in frames and repeats.is_beyond_chance(totals, reader):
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
        frames=(*frames, digest)[-repeats.MOST_FRAMES :],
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
    is_late |= repeats.of_waiting_rows(frame, is_new, reader, bool(is_late.any()), is_same_frame)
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
            span, before, census, reader, partial(absent.computed_at, units, reader)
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
