"""`Model.update`: from a frame of new rows to a model that has taken them in."""

import warnings
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_neb._api import waiting
from polars_neb._api.scoring import Scorer
from polars_neb._input import watermark
from polars_neb._input.census import Census, starts_of
from polars_neb._input.groups import comparable_keys, find_groups, stacked
from polars_neb._input.reader import Reader
from polars_neb._input.records import usable
from polars_neb._input.span import Span
from polars_neb._input.sql import describe_group
from polars_neb._input.strays import without_early_strays
from polars_neb._pipeline.remembering import Recall
from polars_neb._pipeline.updating import late_rows, update_units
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
    rows = waiting.before(model, rows)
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

    span, still_waiting = None, None
    if options.time is not None:
        frame, span = _on_time(model, reader, frame, recall.memory, late, last)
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
        reader=model.reader.with_span(span),
        units=units,
        waiting=still_waiting,
    )


def _on_time(
    model: Contents,
    reader: Reader,
    frame: pl.DataFrame,
    memory: Memory,
    late: Late,
    last: float | None,
) -> tuple[pl.DataFrame, Span | None]:
    """The rows that are not late, and the model's span once it is taken on through them."""
    is_new = frame["line"].to_numpy() >= 0
    sent = Census.of(frame if is_new.all() else frame.filter(is_new), reader)
    new = without_early_strays(reader.span, sent, reader)
    if len(new.times) < len(sent.times):
        kept = ~is_new | (starts_of(frame, reader) >= new.starts.min(initial=np.inf))
        frame, is_new = frame.filter(kept), is_new[kept]
    is_late = late_rows(model.fitted, reader, frame, memory) & is_new
    is_late |= waiting.sent_again(frame, is_new, bool(is_late.any()), reader)
    if is_late.any():
        _remark_on_late(model, frame.filter(is_late), int(is_new.sum()), sent, late)
        frame, is_new = frame.filter(~is_late), is_new[~is_late]
        new = Census.of(frame.filter(is_new), reader)
    census = new if is_new.all() else Census.of(frame, reader)
    span = watermark.extended(reader.span, census, reader, last, new.starts)
    return frame, watermark.with_ending(span, sent) if is_new.any() else span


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
        warnings.warn(
            f"{found}, and were left out. They are most of the frame, which is not one that the "
            f"model was given lately. {advice}",
            stacklevel=5,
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
