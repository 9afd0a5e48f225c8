"""The model file: one Parquet row per group, and the options as JSON in its metadata.

docs/model-format.md is the specification. Every version ever written must stay readable.
"""

import hashlib
import io
import json
import math
from typing import Any

import numpy as np
import polars as pl

from polars_neb import _files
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
from polars_neb._saved_expressions import read_source, write_source
from polars_neb._state import State, report_columns

FORMAT_VERSION = 2
_METADATA_KEY = "polars_neb"
_CELL_COLUMNS = ("count", "size", "units", "estimate")
_PRIOR_COLUMNS = ("prior_weight", "prior_a", "prior_b")
#: The columns of `rules_to_frame` that are lists of doubles. Its other one is `prior_mean`.
LIST_COLUMNS = _CELL_COLUMNS + _PRIOR_COLUMNS
_UNSEALED = "0" * 64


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


def save(state: State, file: _files.File) -> None:
    keys = pl.concat([state.keys, state.keys.clear(1)]).get_columns() if state.options.by else []
    frame = pl.DataFrame([*keys, *report_columns(state.report), *rules_to_frame(state.rules)])
    header = {"format_version": FORMAT_VERSION, **_header(state), "sha256": _UNSEALED}
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata={_METADATA_KEY: json.dumps(header, allow_nan=False)})
    content = buffer.getvalue()
    _files.write(file, _swap_last(content, _UNSEALED, hashlib.sha256(content).hexdigest()))


def _swap_last(content: bytes, old: str, new: str) -> bytes:
    before, _, after = content.rpartition(f'"sha256": "{old}"'.encode())
    return before + f'"sha256": "{new}"'.encode() + after


def load(file: _files.File) -> State:
    content, path = _files.read(file), _files.name_of(file)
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
            unsealed = _swap_last(content, header["sha256"], _UNSEALED)
            if version != 1 and hashlib.sha256(unsealed).hexdigest() != header["sha256"]:
                raise ValueError("its bytes do not match their checksum")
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
        "count": write_source(state.count),
        "size": write_source(options.size),
        "weights": write_source(options.weights),
        "by": [write_source(key) for key in options.by],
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
    by = tuple(map(read_source, header["by"]))
    size, weights = read_source(header["size"]), read_source(header["weights"])
    options = Options(settings, size, weights, by, header["on_invalid"])
    rules = rules_from_frame(frame, settings)
    if header["format_version"] == 1 and _digest(rules) != header["sha256"]:
        raise ValueError("its numbers do not match their checksum")
    columns = ("method", "bandwidth", "risk", "raw_risk", "status")
    report = Report(*(frame[name].to_numpy() for name in columns))
    keys = frame.select(key_columns(len(by))).head(-1) if by else pl.DataFrame()
    return State(read_source(header["count"]), options, header["labels"], keys, rules, report)
