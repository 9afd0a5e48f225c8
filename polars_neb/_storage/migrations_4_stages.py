"""The effects, units and prior stages of every format before 5, in today's names."""

import json
from typing import Any

import polars as pl

from polars_neb._storage.table import to_json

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


def renamed(header: _Saved, frame: pl.DataFrame) -> tuple[_Saved, pl.DataFrame]:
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
