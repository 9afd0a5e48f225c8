"""The stages' states as a table with a row per group, which is how they are saved and sent."""

import json
from typing import Any

import numpy as np
import polars as pl

from polars_neb._input.reader import as_lists
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import Kind, Lists, Saved, Stage, to_json
from polars_neb._stages.loop import STAGES, Fitted, Report
from polars_neb._storage.correction import Corrections

_SAVED_STAGES: tuple[type[Stage], ...] = (*STAGES, Corrections)
_KINDS: dict[str, Kind] = {
    name: kind for stage in _SAVED_STAGES for name, kind in stage.COLUMNS.items()
} | Report.COLUMNS
_DTYPES = {
    "number": pl.Float64(),
    "text": pl.String(),
    "json": pl.String(),
    "numbers": pl.List(pl.Float64),
}
#: Every column that `to_frame` may give.
SCHEMA = pl.Schema({name: _DTYPES[kind] for name, kind in _KINDS.items()})


def to_frame(fitted: Fitted) -> pl.DataFrame:
    """What groups share is left out."""
    return pl.DataFrame([_series(name, column) for name, column in fitted.write().groups.items()])


def _series(name: str, column: Any) -> pl.Series:
    if _KINDS[name] == "numbers":
        return as_lists(pl.Series(name, column.values, dtype=pl.Float64), column.lengths)
    if _KINDS[name] == "number":
        return pl.Series(name, column, dtype=pl.Float64, nan_to_null=True)
    texts = [each and to_json(each) for each in column] if _KINDS[name] == "json" else list(column)
    return pl.Series(name, texts, dtype=pl.String)


def from_frame(frame: pl.DataFrame, spec: RuleSpec, shared: dict[str, Any]) -> Fitted:
    """`shared` names the stages, and holds what their groups share."""
    return from_columns(columns_of(frame), spec, shared)


def from_columns(columns: dict[str, Any], spec: RuleSpec, shared: dict[str, Any]) -> Fitted:
    return Fitted.read(Saved(columns, shared), spec, _SAVED_STAGES)


def columns_of(frame: pl.DataFrame) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for column in frame.get_columns():
        kind = _KINDS.get(column.name)
        if kind == "json":
            found[column.name] = [text and json.loads(text) for text in column]
        elif kind == "numbers" and not column.has_nulls():
            values = column.explode(empty_as_null=False).cast(pl.Float64).to_numpy()
            found[column.name] = Lists(column.list.len().to_numpy().astype(np.int64), values)
        elif kind in ("number", "text"):
            found[column.name] = column.to_numpy()
    return found
