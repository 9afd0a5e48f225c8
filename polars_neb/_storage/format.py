"""The model file: one Parquet row per group, and the options as JSON in its metadata.

docs/model-format.md is the specification. Every version ever written must stay readable.
"""

import hashlib
import io
import json
import math
from dataclasses import replace
from typing import Any

import polars as pl

from polars_neb._core.calendar import HOUR
from polars_neb._core.codec import decode
from polars_neb._families import restore_family
from polars_neb._input.every import LogPeriods
from polars_neb._input.kinds import ANY_DATE
from polars_neb._input.options import Options
from polars_neb._input.prior import Prior
from polars_neb._input.reader import Filling, Reader
from polars_neb._input.span import Span
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.fitted import Fitted
from polars_neb._storage import (
    files,
    migrations_2,
    migrations_3,
    migrations_4,
    migrations_5_logs,
    migrations_5_stages,
    migrations_5_time,
)
from polars_neb._storage.contents import Contents
from polars_neb._storage.expressions import read_source, write_source
from polars_neb._storage.table import from_frame, to_frame, to_json

FORMAT_VERSION = 6
_METADATA_KEY = "polars_neb"
_UNITS = "remembered"
_WAITING = "waiting"
_UNSEALED = "0" * 64


def save(model: Contents, file: files.File) -> None:
    frame = to_frame(model.fitted)
    for name, table in ((_UNITS, model.units), (_WAITING, model.waiting)):
        if table is not None:
            frame = frame.with_columns(_by_group(table, model.n_groups, name))
    if model.options.by:
        frame = pl.concat([model.keys.hstack(frame), to_frame(model.everyone)], how="diagonal")
    header = {"format_version": FORMAT_VERSION, **_header(model), "sha256": _UNSEALED}
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata={_METADATA_KEY: to_json(header)})
    content = buffer.getvalue()
    files.write(file, _swap_last(content, _UNSEALED, hashlib.sha256(content).hexdigest()))


def _by_group(table: pl.DataFrame, n_groups: int, name: str) -> pl.Series:
    """A list of records for each group. Not by way of Arrow, which has no 128-bit integers."""
    records = table.select(
        pl.col("group").cast(pl.Int64), pl.struct(pl.exclude("group")).alias(name)
    )
    groups = pl.select(group=pl.int_range(n_groups, dtype=pl.Int64))
    lists = groups.join(records.group_by("group").agg(name), "group", "left", maintain_order="left")
    empty = pl.lit([], dtype=lists[name].dtype)
    return lists.select(pl.col(name).fill_null(empty)).to_series()


def _from_groups(groups: pl.DataFrame, name: str) -> pl.DataFrame | None:
    """The inverse of `_by_group`; None if the file has no such column."""
    if name not in groups.columns:
        return None
    lists = groups.select(name).with_columns(group=pl.int_range(pl.len(), dtype=pl.Int64))
    return lists.explode(name, empty_as_null=False).unnest(name)


def _swap_last(content: bytes, old: str, new: str) -> bytes:
    before, _, after = content.rpartition(f'"{old}"'.encode())
    return before + f'"{new}"'.encode() + after


def load(file: files.File) -> Contents:
    content = files.read(file)
    path = files.name_of(file)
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


def _header(model: Contents) -> dict[str, Any]:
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
        "time": write_source(options.time),
        "every": options.every and options.every.every,
        "on_local_clock": options.every and options.every.on_local_clock,
        "fillings": model.reader.fillings,
        "prior": options.prior
        and [write_source(options.prior.mean), write_source(options.prior.strength)],
        "borrows_keys": options.borrows_keys,
        "names_units": options.names_units,
        "frames": model.frames,
        "span": model.reader.span,
        "pool": options.pool,
        "kinds": model.reader.kinds,
        "stages": model.fitted.write().shared,
        "unseen_stages": model.everyone.write().shared if options.by and not options.pool else None,
        "labels": model.labels,
        **family.saved(),
    }


def _periods(header: dict[str, Any]) -> LogPeriods | None:
    if header.get("every") is None:
        return None
    periods = LogPeriods.parse(header["every"])
    return replace(periods, on_local_clock=header.get("on_local_clock", periods.length > HOUR))


def _contents(header: dict[str, Any], frame: pl.DataFrame) -> Contents:
    low, high = header["bounds"]
    spec = RuleSpec(
        restore_family(header),
        header["loss"] == "scaled",
        header["method"],
        tuple(header["bandwidth"]) if header["bandwidth"] else None,
        header["monotone"],
        (-math.inf if low is None else low, math.inf if high is None else high),
    )
    version = header["format_version"]
    if version == 1 and migrations_2.checksum_of_version_1(frame) != header["sha256"]:
        raise ValueError("its numbers do not match their checksum")
    if version < 3:
        header = {"unit": [], "covariates": [], "kinds": [], "shared": None, "time": None} | header
        kinds = {
            f"x{i}": ANY_DATE if kind == "date" else kind for i, kind in enumerate(header["kinds"])
        }
        header |= {"pool": header["shared"] is not None, "kinds": kinds}
    if version < 5:
        header, frame = migrations_4.renamed(header, frame)
    if version in (4, 5) and header["time"] is not None:
        header, frame = migrations_5_time.with_calendars(header, frame)
    by, unit, covariates = (tuple(header[name]) for name in ("by", "unit", "covariates"))
    saved = Options(
        spec,
        header["size"],
        header["weights"],
        by,
        header["on_invalid"],
        header["pool"],
        covariates,
        unit,
        header["time"],
        _periods(header),
        header.get("prior") and Prior(*header["prior"]),
        header.get("borrows_keys", False),
        header.get("names_units", True),
    )
    sources = saved.sources(header["count"])
    texts = {name: source["text"] for name, source in sources.items() if isinstance(source, dict)}
    sources = {name: read_source(source) for name, source in sources.items()}
    options = saved.with_sources(sources)

    fillings = {name: Filling(*saved) for name, saved in header.get("fillings", {}).items()}
    reader = Reader(options, header["labels"], header["kinds"], None, fillings)
    if span := header.get("span"):
        span = migrations_5_logs.span(span, reader.options.every) if version < 6 else span
        reader = reader.with_span(decode(Span, span))
    groups = frame.head(-1) if by else frame
    units = _from_groups(groups, _UNITS)
    if version < 5 and units is not None:
        units = migrations_4.units(units, header)

    def stages(rows: pl.DataFrame, name: str) -> Fitted:
        if version >= 4:
            is_current = version == FORMAT_VERSION
            decoded = from_frame if is_current else migrations_5_stages.read_stages
            return decoded(rows, spec, header[name] or header["stages"])
        if version < 3:
            old = migrations_2.migrate(rows, options, header["shared"])
        else:
            of_rows = units if name == "stages" else None
            old = migrations_3.migrate(rows, reader, header[name] or header["stages"], of_rows)
        stores = {use: store.normalised() for use, store in old.priors.stores.items()}
        return old.with_priors(replace(old.priors, stores=stores))

    fitted = stages(groups, "stages")
    everyone = stages(frame.tail(1), "unseen_stages") if by else fitted
    if version == 3 and units is not None:
        units = migrations_3.migrate_units(units, groups, fitted, reader)
    return Contents(
        sources["y"],
        reader,
        groups.select(options.key_names),
        fitted,
        everyone,
        units,
        texts,
        _from_groups(groups, _WAITING),
        tuple(header.get("frames", ())),
    )
