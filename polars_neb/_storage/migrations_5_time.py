"""The time models of formats 4 and 5, which knew no timetable and no interruptions."""

import json
from typing import Any

import polars as pl

from polars_neb._storage.table import to_json

_Saved = dict[str, Any]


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
