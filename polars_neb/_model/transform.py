"""Applying a model's rules to a frame, a batch of rows at a time."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_neb._arrays import Ints
from polars_neb._model.contents import ModelContents
from polars_neb._options import Options, Unseen
from polars_neb._rows import checking, sql
from polars_neb._rows.groups import comparable_keys, find_groups


def transform(
    model: ModelContents, frame: pl.DataFrame | pl.LazyFrame, name: str, unseen: Unseen
) -> pl.DataFrame | pl.LazyFrame:
    lazy, options = frame.lazy(), model.options
    if options.weights is not None:
        # Weights only decide which rows are null or invalid, so new data may lack them.
        weights = options.weights
        needed = [weights] if isinstance(weights, str) else weights.meta.root_names()
        if not set(needed) <= set(lazy.collect_schema()):
            options = replace(options, weights=None)
    keys = dict(zip(model.keys.columns, options.by, strict=True))
    sources = {"y": model.count, **options.inputs, **keys}
    for source in sources.values():
        if isinstance(source, str):
            checking.require_column(lazy, source)
    # Resolved now, so that a wrong dtype is reported before the query runs.
    schema = checking.select(lazy, sources, model.labels).collect_schema()
    known = comparable_keys(model.keys, schema, model.labels)

    inputs = pl.struct(checking.expression(source).alias(key) for key, source in sources.items())
    estimate = partial(_estimate, model, options, known, unseen, isinstance(frame, pl.DataFrame))
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(estimate(frame.select(inputs).to_series()).alias(name))
    return frame.with_columns(
        inputs.map_batches(estimate, return_dtype=pl.Float64, is_elementwise=True).alias(name)
    )


def _estimate(
    model: ModelContents,
    options: Options,
    known: tuple[pl.DataFrame, Ints],
    unseen: Unseen,
    whole: bool,
    inputs: pl.Series,
) -> pl.Series:
    rows = inputs.struct.unnest()
    cleaned = checking.check(rows, options, model.labels, whole)
    count, size = checking.counts_and_sizes(cleaned, options)
    keys, numbers = known
    group = find_groups(rows.with_columns(pl.col(key.name).cast(key.dtype) for key in keys), keys)
    group = np.append(numbers, -1)[group] if keys.width else group

    # A group that was fitted on no information is as good as unseen, once a row brings some.
    informative = (count != sql.INVALID) & (size > 0)
    if "w" in cleaned.columns:
        informative &= cleaned["w"].to_numpy() > 0
    empty = np.append(model.rules.histograms.lengths == 0, False)
    new = (group < 0) | (informative & empty[group])
    if unseen == "raise" and new.any():
        row = rows.row(int(new.argmax()), named=True)
        which = sql.describe_group(model.labels, row)
        raise ValueError(
            f"the model has no rule for group {which or 'of all rows'}; "
            'pass unseen="pooled" or unseen="null", or fit again'
        )
    estimate = model.rules.apply(np.maximum(group, 0), np.where(new, sql.INVALID, count), size)
    if unseen == "pooled" and new.any():
        pooled = model.pool.apply(np.zeros_like(group), np.where(new, count, sql.INVALID), size)
        estimate[new] = pooled[new]
    return checking.with_nulls("", estimate)
