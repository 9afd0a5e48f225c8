"""The filter's states of format 4, less two figures with which a break could be undone.

No forecast read those, so none changes.
"""

import json
from typing import Any

import numpy as np
import polars as pl

from polars_neb._stages.time.seasons import layout_of
from polars_neb._storage.table import to_json

_Saved = dict[str, Any]
# Their places in a state.
_DROPPED = (8, 9)


def states(name: str) -> pl.Expr:
    """For a column of lists, each of which is empty or begins with a state."""
    lists = pl.col(name)
    return lists.list.head(_DROPPED[0]).list.concat(lists.list.slice(_DROPPED[-1] + 1))


def shortened(header: _Saved, frame: pl.DataFrame) -> tuple[_Saved, pl.DataFrame]:
    """The metadata, and the table with a row per group."""
    texts = [text and to_json(_model(json.loads(text))) for text in frame["time"]]
    frame = frame.with_columns(pl.Series("time", texts, pl.String), states("group_path"))
    stages = header["stages"]
    if stages.get("time"):
        header = header | {"stages": stages | {"time": _model(stages["time"])}}
    return header, frame


def _model(saved: _Saved) -> _Saved:
    return saved | {"layers": list(map(_layer, saved["layers"]))}


def _layer(saved: _Saved) -> _Saved:
    slots = tuple(season["slots"] for season in saved["dynamics"]["seasons"])
    width = layout_of(slots).state_width + len(_DROPPED)
    by_stream = np.array(saved["states"], dtype=object).reshape(-1, width)
    return saved | {"states": np.delete(by_stream, _DROPPED, axis=1).ravel().tolist()}
