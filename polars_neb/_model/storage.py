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

from polars_neb._families import restore_family
from polars_neb._fit.rules import Rules
from polars_neb._fit.table import flat_lists, from_frame, to_frame
from polars_neb._methods.interface import RuleSpec
from polars_neb._model import files
from polars_neb._model.contents import ModelContents
from polars_neb._model.saved_expressions import read_source, write_source
from polars_neb._options import Options
from polars_neb._rows.checking import key_columns
from polars_neb._shared.packing import NOTHING_SHARED, pack, unpack

FORMAT_VERSION = 2
_METADATA_KEY = "polars_neb"
_UNSEALED = "0" * 64


def save(model: ModelContents, file: files.File) -> None:
    frame = to_frame(model.learned)
    if model.options.by:
        frame = pl.concat([model.keys.hstack(frame), to_frame(model.everyone)], how="diagonal")
    header = {"format_version": FORMAT_VERSION, **_header(model), "sha256": _UNSEALED}
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata={_METADATA_KEY: json.dumps(header, allow_nan=False)})
    content = buffer.getvalue()
    files.write(file, _swap_last(content, _UNSEALED, hashlib.sha256(content).hexdigest()))


def _swap_last(content: bytes, old: str, new: str) -> bytes:
    before, _, after = content.rpartition(f'"sha256": "{old}"'.encode())
    return before + f'"sha256": "{new}"'.encode() + after


def load(file: files.File) -> ModelContents:
    content, path = files.read(file), files.name_of(file)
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
            return _contents(header, pl.read_parquet(io.BytesIO(content)))
    except (*unreadable, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged polars-neb model: {error!r}") from error
    raise ValueError(
        f"{path} has the newer format version {version}, and this polars-neb reads up to "
        f"{FORMAT_VERSION}; upgrade polars-neb"
    )


def _digest(rules: Rules) -> str:
    flat = np.concatenate(list(flat_lists(rules).values()))
    return hashlib.sha256(flat.astype("<f8").tobytes()).hexdigest()


def _header(model: ModelContents) -> dict[str, Any]:
    options, spec = model.options, model.options.spec
    family = spec.family
    return {
        "family": family.name,
        "target": "natural" if family.natural else "mean",
        "loss": "scaled" if spec.scaled else "squared",
        "method": spec.method,
        "bandwidth": spec.bandwidth,
        "monotone": spec.monotone,
        "bounds": [end if math.isfinite(end) else None for end in spec.bounds],
        "on_invalid": options.on_invalid,
        "count": write_source(model.count),
        "size": write_source(options.size),
        "weights": write_source(options.weights),
        "by": [write_source(key) for key in options.by],
        "unit": [write_source(source) for source in options.unit],
        "covariates": [write_source(source) for source in options.covariates],
        "kinds": model.kinds,
        "shared": pack(model.learned.shared) if options.pool else None,
        "labels": model.labels,
        **family.saved(),
    }


def _contents(header: dict[str, Any], frame: pl.DataFrame) -> ModelContents:
    low, high = header["bounds"]
    spec = RuleSpec(
        restore_family(header),
        header["loss"] == "scaled",
        header["method"],
        tuple(header["bandwidth"]) if header["bandwidth"] else None,
        header["monotone"],
        (-math.inf if low is None else low, math.inf if high is None else high),
    )
    header = {"unit": [], "covariates": [], "kinds": [], "shared": None} | header  # version 1
    by, unit, covariates = (
        tuple(map(read_source, header[name])) for name in ("by", "unit", "covariates")
    )
    size, weights = read_source(header["size"]), read_source(header["weights"])
    pool = header["shared"] is not None
    options = Options(spec, size, weights, by, header["on_invalid"], pool, covariates, unit)
    if header["format_version"] == 1 and _digest(from_frame(frame, spec).rules) != header["sha256"]:
        raise ValueError("its numbers do not match their checksum")
    shared = unpack(header["shared"]) if pool else NOTHING_SHARED
    groups = frame.head(-1) if by else frame
    keys, count = groups.select(key_columns(len(by))), read_source(header["count"])
    learned = from_frame(groups, spec, shared)
    everyone = from_frame(frame.tail(1), spec, shared) if by else learned
    return ModelContents(count, options, header["labels"], keys, learned, everyone, header["kinds"])
