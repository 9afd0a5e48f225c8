"""The model file: one Parquet row per group, and the options as JSON in its metadata.

docs/model-format.md is the specification. Every version ever written must stay readable.
"""

import hashlib
import io
import json
import math
import os
import re
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints, offsets_of
from polars_neb._cells import Histograms
from polars_neb._families import FAMILIES
from polars_neb._families.base import Family
from polars_neb._families.power_series import Series
from polars_neb._fitting import Report
from polars_neb._methods.problem import Settings
from polars_neb._options import Options
from polars_neb._priors.store import PriorStore
from polars_neb._rows import as_lists, key_columns
from polars_neb._rules import Rules
from polars_neb._state import State, report_columns

FORMAT_VERSION = 1
_METADATA_KEY = "polars_neb"
_CELL_COLUMNS = ("count", "size", "units", "estimate")
_PRIOR_COLUMNS = ("prior_weight", "prior_a", "prior_b")
#: The columns of `rules_to_frame` that are lists of doubles. Its other one is `prior_mean`.
LIST_COLUMNS = _CELL_COLUMNS + _PRIOR_COLUMNS
# Expression nodes that hold pickles or name code to run.
_CODE = re.compile(r"Anonymous|Python|Plugin|SubPlan|Udf|Object", re.IGNORECASE)


def _flat_lists(rules: Rules) -> dict[str, Floats]:
    cells, priors = rules.histograms, rules.priors
    values = [cells.count, cells.size, cells.units, rules.estimate]
    return dict(zip(LIST_COLUMNS, [*values, priors.weight, priors.a, priors.b], strict=True))


def rules_to_frame(rules: Rules) -> pl.DataFrame:
    cells, priors = rules.histograms, rules.priors
    lists = [
        as_lists(pl.Series(name, flat), cells.lengths if name in _CELL_COLUMNS else priors.lengths)
        for name, flat in _flat_lists(rules).items()
    ]
    return pl.DataFrame([*lists, pl.Series("prior_mean", rules.prior_mean, nan_to_null=True)])


def rules_from_frame(frame: pl.DataFrame, settings: Settings) -> Rules:
    def offsets(name: str) -> Ints:
        return offsets_of(frame[name].list.len().to_numpy())

    def flat(name: str) -> Floats:
        return frame[name].explode(empty_as_null=False).to_numpy()

    *cells, estimate = map(flat, _CELL_COLUMNS)
    priors = PriorStore(offsets("prior_weight"), *map(flat, _PRIOR_COLUMNS))
    histograms = Histograms(offsets("count"), *cells)
    return Rules(settings, histograms, estimate, priors, frame["prior_mean"].to_numpy())


def save(state: State, path: Path) -> None:
    keys = pl.concat([state.keys, state.keys.clear(1)]).get_columns() if state.options.by else []
    frame = pl.DataFrame([*keys, *report_columns(state.report), *rules_to_frame(state.rules)])
    header = {"format_version": FORMAT_VERSION, **_header(state), "sha256": _digest(state.rules)}
    # A reader of `path` sees the old file or the new one, never a part.
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            frame.write_parquet(file, metadata={_METADATA_KEY: json.dumps(header, allow_nan=False)})
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(f"cannot save the model to {path}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)


def load(path: Path) -> State:
    content = path.read_bytes()
    if not content.startswith(b"PAR1"):
        raise ValueError(f"{path} is not a polars-neb model: it is not a Parquet file")
    unreadable = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
    try:
        text = pl.read_parquet_metadata(io.BytesIO(content)).get(_METADATA_KEY)
    except unreadable as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error
    if text is None:
        raise ValueError(f"{path} is a Parquet file, but not a polars-neb model from Model.save")
    try:
        header = json.loads(text)
        version = header["format_version"]
        if version <= FORMAT_VERSION:
            return _state(header, pl.read_parquet(io.BytesIO(content)))
    except (*unreadable, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged polars-neb model: {error!r}") from error
    raise ValueError(
        f"{path} has the newer format version {version}, and this polars-neb reads up to "
        f"{FORMAT_VERSION}; upgrade polars-neb"
    )


def _digest(rules: Rules) -> str:
    digest = hashlib.sha256()
    for values in _flat_lists(rules).values():
        digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _header(state: State) -> dict[str, Any]:
    options, settings = state.options, state.options.settings
    family = settings.family
    header = {
        "family": family.name,
        "target": "natural" if family.natural else "mean",
        "loss": "scaled" if settings.scaled else "squared",
        "method": settings.method,
        "bandwidth": settings.bandwidth,
        "monotone": settings.monotone,
        "bounds": [_finite(end) for end in settings.bounds],
        "on_invalid": options.on_invalid,
        "count": _write_source(state.count),
        "size": _write_source(options.size),
        "weights": _write_source(options.weights),
        "by": [_write_source(key) for key in options.by],
        "labels": state.labels,
    }
    if isinstance(family, Series):
        header["power_series"] = {
            "log_a": family.table.tolist(),
            "lowest": family.lowest,
            "highest": _finite(family.highest),
        }
    return header


def _state(header: dict[str, Any], frame: pl.DataFrame) -> State:
    if header["family"] == Series.name:
        series = header["power_series"]
        highest = series["highest"] or math.inf
        family: Family = Series(np.array(series["log_a"]), series["lowest"], highest)
    else:
        family = FAMILIES[header["family"]](natural=header["target"] == "natural")
    low, high = header["bounds"]
    settings = Settings(
        family,
        header["loss"] == "scaled",
        header["method"],
        tuple(header["bandwidth"]) if header["bandwidth"] else None,
        header["monotone"],
        (-math.inf if low is None else low, math.inf if high is None else high),
    )
    by = tuple(map(_read_source, header["by"]))
    size, weights = _read_source(header["size"]), _read_source(header["weights"])
    options = Options(settings, size, weights, by, header["on_invalid"])
    rules = rules_from_frame(frame, settings)
    if _digest(rules) != header["sha256"]:
        raise ValueError("its numbers do not match their checksum")
    columns = ("method", "bandwidth", "risk", "raw_risk", "status")
    report = Report(*(frame[name].to_numpy() for name in columns))
    keys = frame.select(key_columns(len(by))).head(-1) if by else pl.DataFrame()
    return State(_read_source(header["count"]), options, header["labels"], keys, rules, report)


def _write_source(source: object) -> object:
    if not isinstance(source, pl.Expr):
        return source
    try:
        tree = json.loads(source.meta.serialize(format="json"))
    except (pl.exceptions.PolarsError, ImportError):
        tree = None
    if tree is None or _holds_code(tree):
        raise ValueError(
            f"cannot save the expression {source}, because a model file holds no code; "
            "compute it with with_columns first, and fit on that column's name"
        )
    return {"expression": tree, "text": str(source)}


def _read_source(source: Any) -> Any:
    if not isinstance(source, dict):
        return source
    if _holds_code(source["expression"]):
        raise ValueError("it holds an expression that would run code")
    try:
        return pl.Expr.deserialize(io.StringIO(json.dumps(source["expression"])), format="json")
    except pl.exceptions.PolarsError:
        # Polars may change its JSON. The model then asks for a column named like the expression.
        return source["text"]


def _holds_code(tree: object) -> bool:
    if isinstance(tree, dict):
        return any(_CODE.search(key) or _holds_code(value) for key, value in tree.items())
    return isinstance(tree, list) and any(map(_holds_code, tree))
