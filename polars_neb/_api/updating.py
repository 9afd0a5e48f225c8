"""`Model.update`: from a frame of new rows to a model that has taken them in."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_neb._answer.question import Question
from polars_neb._api.scoring import Scorer
from polars_neb._input.groups import comparable_keys, find_groups, stacked
from polars_neb._input.records import usable
from polars_neb._input.sql import describe_group
from polars_neb._pipeline.remembering import Recall
from polars_neb._pipeline.updating import late_rows, update_units
from polars_neb._stages import learning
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


def update(model: Contents, rows: pl.DataFrame, late: Late) -> Contents:
    """`rows` have internal names, and are unchecked."""
    require_units(model)
    if rows.is_empty():
        model.reader.conversions(rows.schema)
        return model
    if not model.fitted.priors.has_data.any():
        raise ValueError(
            "the model was fitted on no data, so it has no prior to go on from; fit it again"
        )
    grown = _with_new_groups(model, rows)
    units = require_units(grown)
    options = grown.options
    # Rows are read as those of a fit are: only the new frame says whether they have weights.
    reader = grown.reader.with_options(weights=options.weights if "w" in rows.columns else None)
    scorer = Scorer.of(replace(grown, reader=reader), rows.schema, Question(), "pooled")
    recall = scorer.recall or Recall.of(units, grown.fitted, reader, rows.schema)
    frame = scorer.numbered(rows, whole=True, stamped=True)
    frame = frame.with_columns(remembered=recall.places(frame)).drop_nulls(options.unit_names)
    frame = usable(frame.filter(pl.col("group") >= 0), reader)[0]
    is_late = late_rows(grown.fitted, reader, frame, recall.memory)
    if is_late.any() and late == "raise":
        raise _late_error(grown, frame.filter(is_late))
    frame = frame.filter(~is_late)
    if not (frame["y"] >= 0).any():
        return model
    fitted, reader, units = update_units(grown.fitted, reader, units, frame, recall)
    everyone = grown.everyone
    if options.pool or not options.by:  # it has the same common component
        everyone = learning.sharing_time(everyone, fitted) if options.by else fitted
    return replace(
        grown,
        fitted=fitted,
        everyone=everyone,
        reader=grown.reader.with_span(reader.span),
        units=units,
    )


def _late_error(model: Contents, late: pl.DataFrame) -> ValueError:
    row = late.row(0, named=True)
    row |= model.keys.row(row["group"], named=True) if model.options.by else {}
    which = describe_group([*model.options.key_names, *model.options.unit_names], model.labels, row)
    return ValueError(
        f"{late.height:,} row(s) are at or before their unit's last time in the model, such as "
        f'one of {which}; they would count twice. Pass late="skip" to leave them out'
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
