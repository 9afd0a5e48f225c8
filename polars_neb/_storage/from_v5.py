"""What every format before 6 lacks."""

import json
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.calendar import Periods
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import to_json
from polars_neb._stages.loop import Fitted
from polars_neb._stages.prior.by_row import NullUnits
from polars_neb._storage.table import columns_of, from_columns

# --------------------------------------------------------------------------------------------------
# A log's span before format 6, whose latest periods had neither their starts nor their events.

_LAST, _RECENT = 1, 4


def migrate_span(saved: list[Any], every: Periods | None) -> list[Any]:
    """The periods are taken to have followed each other. With no events, only rows are judged."""
    if not every or len(saved) <= _RECENT:
        return saved
    periods = saved[_RECENT]
    starts = every.after(saved[_LAST], np.arange(1 - len(periods), 1)).tolist()
    recent = [
        [start, rows, 0.0, after_start, before_end]
        for start, (rows, after_start, before_end) in zip(starts, periods, strict=True)
    ]
    return [*saved[:_RECENT], recent, *saved[_RECENT + 1 :]]


# --------------------------------------------------------------------------------------------------
# What the effects and prior stages lack in every format before 6.

_Saved = dict[str, Any]


def read_stages(frame: pl.DataFrame, spec: RuleSpec, shared: _Saved) -> Fitted:
    """Those formats took each penalty as known, each effect's error as the same in all of a unit's
    rows, and rows with a null unit as like any others. No key had slopes, and pooled
    components were never merged."""
    if classes := shared.get("priors"):
        classes.setdefault("interval_runs", list(range(len(classes["priors"]))))
    columns = columns_of(frame)
    for regression in filter(None, [shared.get("effects"), *columns.get("regression", ())]):
        regression.setdefault("varies_within_units", [False] * len(regression["axes"]))
        regression.setdefault("key_slopes", [])
        for axis in regression["axes"]:
            axis.setdefault("shared_variance", axis["contrast_variance"])
    columns.setdefault("null_units", NullUnits.none(len(columns["scale"])).write())
    return from_columns(columns, spec, shared)


# --------------------------------------------------------------------------------------------------
# The time models of formats 4 and 5, which knew no timetable and no interruptions.


def with_calendars(header: _Saved, frame: pl.DataFrame) -> tuple[_Saved, pl.DataFrame]:
    """The metadata, and the table with a row per group."""
    texts = [text and to_json(_model(json.loads(text))) for text in frame["time"]]
    frame = frame.with_columns(pl.Series("time", texts, pl.String))
    for name in ("stages", "unseen_stages"):
        if header[name] and header[name].get("time"):
            header = header | {name: header[name] | {"time": _model(header[name]["time"])}}
    return header, frame


def _model(saved: _Saved) -> _Saved:
    layers = [layer | {"dynamics": _dynamics(layer["dynamics"])} for layer in saved["layers"]]
    return saved | {"own": _dynamics(saved["own"]), "layers": layers, "interruptions": None}


def _dynamics(saved: _Saved) -> _Saved:
    return saved | {"calendar": saved["clock"] | {"timetable": None}}
