"""Applying a model's rules to a frame, a batch of rows at a time."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_neb import _rows, _sql
from polars_neb._arrays import Ints
from polars_neb._groups import comparable_keys, find_groups
from polars_neb._options import Options, Unseen
from polars_neb._state import State


def transform(
    state: State, frame: pl.DataFrame | pl.LazyFrame, name: str, unseen: Unseen
) -> pl.DataFrame | pl.LazyFrame:
    lazy, options = frame.lazy(), state.options
    if options.weights is not None:
        # Weights only decide which rows are null or invalid, so new data may lack them.
        weights = options.weights
        needed = [weights] if isinstance(weights, str) else weights.meta.root_names()
        if not set(needed) <= set(lazy.collect_schema()):
            options = replace(options, weights=None)
    keys = dict(zip(state.keys.columns, options.by, strict=True))
    sources = {"y": state.count, **options.inputs, **keys}
    for source in sources.values():
        if isinstance(source, str):
            _rows.require_column(lazy, source)
    # Resolved now, so that a wrong dtype is reported before the query runs.
    schema = _rows.select(lazy, sources, state.labels).collect_schema()
    known = comparable_keys(state.keys, schema, state.labels)

    inputs = pl.struct(_rows.expression(source).alias(key) for key, source in sources.items())
    estimate = partial(_estimate, state, options, known, unseen, isinstance(frame, pl.DataFrame))
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(estimate(frame.select(inputs).to_series()).alias(name))
    return frame.with_columns(
        inputs.map_batches(estimate, return_dtype=pl.Float64, is_elementwise=True).alias(name)
    )


def _estimate(
    state: State,
    options: Options,
    known: tuple[pl.DataFrame, Ints],
    unseen: Unseen,
    whole: bool,
    inputs: pl.Series,
) -> pl.Series:
    rows = inputs.struct.unnest()
    cleaned = _rows.check(rows, options, state.labels, whole)
    count, size = _rows.counts_and_sizes(cleaned, options)
    keys, numbers = known
    group = find_groups(rows.with_columns(pl.col(x.name).cast(x.dtype) for x in keys), keys)
    group = np.append(numbers, -1)[group] if keys.width else group

    # A group that was fitted on no information is as good as unseen, once a row brings some.
    informative = (count != _sql.INVALID) & (size > 0)
    if "w" in cleaned.columns:
        informative &= cleaned["w"].to_numpy() > 0
    empty = np.append(state.rules.histograms.lengths[: state.n_groups] == 0, False)
    new = (group < 0) | (informative & empty[group])
    if unseen == "raise" and new.any():
        row = rows.row(int(new.argmax()), named=True)
        which = _sql.describe_group(state.labels, row)
        raise ValueError(
            f"the model has no rule for group {which or 'of all rows'}; "
            'pass unseen="pooled" or unseen="null", or fit again'
        )
    if new.any():
        group = np.where(new, state.rules.histograms.n_groups - 1, group)
        count = np.where(new, _sql.INVALID, count) if unseen == "null" else count
    return _rows.with_nulls("", state.rules.apply(group, count, size))
