"""Every format before 5 in today's names. Its numbers are left as they are."""

import json
import math
from typing import Any

import numpy as np
import polars as pl

from polars_neb._stages.base import to_json
from polars_neb._stages.time.state import layout_of

# --------------------------------------------------------------------------------------------------
# The effects, units and prior stages of every format before 5, in today's names.

_Saved = dict[str, Any]

_COLUMNS = {
    "departures": "random_slopes",
    "bursts": "overdispersion",
    "cautious_weight": "interval_weight",
    "cautious_a": "interval_a",
    "cautious_b": "interval_b",
    "alike": "single_trials",
    "kind": "latent_class",
    "belief": "responsibility",
}
_REGRESSION = {"ground": "baseline", "upright": "tilt_origin", "departures": "slope_variances"}
_AXIS = {
    "place": "position",
    "error": "variance",
    "doubt": "contrast_variance",
    "unknown": "unknown_variance",
}
_LATENT_CLASSES = {
    "cautious_components": "interval_components",
    "weights": "priors",
    "chance": "class_weight",
    "fence": "outlier_bounds",
    "alike": "single_trials",
}


def _renamed_stages(header: _Saved, frame: pl.DataFrame) -> tuple[_Saved, pl.DataFrame]:
    """The metadata, and the table with a row per group."""
    frame = frame.rename(_COLUMNS, strict=False)
    if "regression" in frame.columns:
        texts = [text and to_json(_regression(json.loads(text))) for text in frame["regression"]]
        frame = frame.with_columns(pl.Series("regression", texts, pl.String))
    # Only pooled groups share anything, and they have no stages for an unseen group.
    if stages := header.get("stages"):
        header = header | {"stages": _shared(stages)}
    return header, frame


def _shared(stages: _Saved) -> _Saved:
    stages = dict(stages)
    if regression := stages.get("effects"):
        stages["effects"] = _regression(regression)
    if classes := stages.get("priors"):
        stages["priors"] = _with_keys(classes, _LATENT_CLASSES) | {"converged": True}
    return stages


def _regression(old: _Saved) -> _Saved:
    new = _with_keys(old, _REGRESSION)
    new["shift"], new["tilt"] = new.pop("shares")
    return new | {"axes": [_with_keys(axis, _AXIS) for axis in old["axes"]]}


def _with_keys(saved: _Saved, names: dict[str, str]) -> _Saved:
    return {names.get(name, name): value for name, value in saved.items()}


# --------------------------------------------------------------------------------------------------
# The filter's states of format 4, less two figures with which a break could be undone.
#
# No forecast read those, so none changes.

# Their places in a state.
_DROPPED = (8, 9)


def _shorter_states(name: str) -> pl.Expr:
    """For a column of lists, each of which is empty or begins with a state."""
    lists = pl.col(name)
    return lists.list.head(_DROPPED[0]).list.concat(lists.list.slice(_DROPPED[-1] + 1))


def _with_shorter_states(header: _Saved, frame: pl.DataFrame) -> tuple[_Saved, pl.DataFrame]:
    """The metadata, and the table with a row per group."""
    texts = [text and to_json(_model(json.loads(text))) for text in frame["time"]]
    frame = frame.with_columns(pl.Series("time", texts, pl.String), _shorter_states("group_path"))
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


# --------------------------------------------------------------------------------------------------
# Every format before 5 in today's names. Its numbers are left as they are.


def migrate(header: dict[str, Any], frame: pl.DataFrame) -> tuple[dict[str, Any], pl.DataFrame]:
    """The metadata, and the table with a row per group."""
    header, frame = _renamed_stages(header, frame)
    # With `by` every unit was left out of its own prior, and without it none was.
    frame = frame.with_columns(least_left_out=-math.inf if header["by"] else math.inf)
    if header["format_version"] == 4 and header["time"] is not None:
        header, frame = _with_shorter_states(header, frame)
    if prior := header.get("prior"):
        header, frame = _with_a_given_prior(header, frame, has_mean=prior[0] is not None)
    return header, frame


def migrate_units(table: pl.DataFrame, header: dict[str, Any]) -> pl.DataFrame:
    """Remembered units."""
    if header["format_version"] == 4 and header["time"] is not None:
        table = table.with_columns(_shorter_states("standing"))
    if "expected" in table.columns:
        # Not known for the rows so far. A value this large is read as rows of one usual rate.
        table = table.with_columns(expected_variance="expected")
    return table.rename({"standing": "state"})


def _with_a_given_prior(
    header: dict[str, Any], frame: pl.DataFrame, has_mean: bool
) -> tuple[dict[str, Any], pl.DataFrame]:
    """One stage held what is now a given mean and a given prior."""

    def split(stages: dict[str, Any] | None) -> dict[str, Any] | None:
        if stages is None:
            return None
        others = {
            name: each for name, each in stages.items() if name not in ("statement", "priors")
        }
        mean = {"given_mean": None} if has_mean else {}
        return others | mean | {"given_prior": stages["priors"]}

    names = {
        "stated_mean": "given_mean",
        "stated_strength": "given_strength",
        "stated_power": "strength_power",
    }
    stages = {name: split(header[name]) for name in ("stages", "unseen_stages")}
    return header | stages, frame.rename(names).with_columns(learns_mean=float(not has_mean))
