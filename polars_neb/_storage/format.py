"""The model file: one Parquet row per group, and the options as JSON in its metadata.

docs/model-format.md is the specification. Every version ever written must stay readable.
"""

import errno
import hashlib
import io
import json
import math
import os
import re
import stat
import uuid
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import polars as pl

from polars_neb._core.calendar import HOUR
from polars_neb._core.codec import decode
from polars_neb._families import restore_family
from polars_neb._input.every import LogPeriods
from polars_neb._input.expressions import from_tree, tree_of
from polars_neb._input.kinds import ANY_DATE
from polars_neb._input.options import Options, Prior
from polars_neb._input.reader import Filling, Reader, Span
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import to_json
from polars_neb._stages.loop import Fitted
from polars_neb._storage import from_v2, from_v3, from_v4, from_v5
from polars_neb._storage.contents import Contents
from polars_neb._storage.table import from_frame, to_frame

# --------------------------------------------------------------------------------------------------
# Reading and writing a model's bytes, at a local path or in a binary file object.

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


def name_of(file: File) -> str:
    return str(file if isinstance(file, str | os.PathLike) else getattr(file, "name", "the file"))


def read(file: File) -> bytes:
    if isinstance(file, str | os.PathLike):
        return _local(file, "neb.load", "rb").read_bytes()
    _require_binary(file, "read")
    return file.read()


def write(file: File, content: bytes) -> None:
    if not isinstance(file, str | os.PathLike):
        _require_binary(file, "write")
        rest = memoryview(content)
        while rest:  # an unbuffered file may take only a part
            rest = rest[file.write(rest) or len(rest) :]
        return
    path = _local(file, "model.save", "wb")
    try:
        _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        reason = f"cannot save the model: {error.strerror or error}"
        raise type(error)(error.errno, reason, str(path)) from error


def _replace(path: Path, content: bytes) -> None:
    """A reader of `path` sees the old file or the new one, never a part."""
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EISDIR if path.is_dir() else errno.EINVAL, "it is not a regular file")
    # Renaming needs no right to the file itself, and the superuser needs none at all.
    if old and not (old.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            if old:
                with suppress(PermissionError, AttributeError):  # not ours to give, or Windows
                    os.chown(draft, old.st_uid, old.st_gid)
                draft.chmod(stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _local(file: str | os.PathLike[str], call: str, mode: str) -> Path:
    text = os.fspath(file)
    if re.match(r"[A-Za-z][\w+.-]+://", text):
        raise ValueError(
            f"{text} is a URL, not a local path; open it as a binary file object and pass that: "
            f'with fsspec.open(url, "{mode}") as file: {call}(file)'
        )
    return Path(text).expanduser()


def _require_binary(file: object, method: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"expected a path or a file object opened in binary mode, not {type(file).__name__}"
        )


# --------------------------------------------------------------------------------------------------
# Polars expressions as JSON. Polars unpickles some nodes, so only known harmless ones pass.

# The tags of nodes that hold data and no callback. A tag with no content is a plain string in the
# JSON, and needs no entry. Map and ToStruct may hold a pickled callback, and must stay out.
_HARMLESS_TEXT = """
    Agg Alias BinaryExpr Cast Column Eval Explode Filter Function Gather KeepName Literal Over
    RenameAlias Selector Slice Sort SortBy StructEval Ternary Window Prefix Suffix
    AnyOf ByDType ByIndex ByName Difference ExclusiveOr Intersect Matches Union
    Array Binary Boolean Categorical Date Datetime Decimal Duration Dyn Enum Float Float16 Float32
    Float64 Int Int8 Int16 Int32 Int64 Int128 List Null OfExpr Scalar Series Str String Struct Time
    UInt8 UInt16 UInt32 UInt64 UInt128
    All Any ApproxQuantile Count Correlation Covariance Entropy First FirstNonNull Implode Item
    Kurtosis Last LastNonNull Max MaxBy Mean Median Min MinBy Mode NUnique Quantile Skew Std Sum Var
    Breaks Intervals Quantiles Ranks Probabilities Fractions Probs
    Append ArgSort Backward Bin BinIntervals Bitwise Clip CumCount CumMax CumMin CumProd CumSum
    Cumulative Cut Diff EwmMean EwmMeanBy EwmStd EwmVar FillNullWithStrategy Forward GatherEvery
    Hash Interpolate IntRange IsBetween IsClose IsEmpty IsIn MeanHorizontal Pow QCut Range Rank
    Reinterpret Replace ReplaceStrict RollingExpr RollingExprBy Round RoundSF SearchSorted
    SetSortedFlag SumHorizontal Trigonometry Truncate Unique XLogY
    ConcatHorizontal ConcatVertical Contains ContainsAny CountMatches EndsWith Extract ExtractGroups
    ExtractMany Find FindMany Format JsonDecode Normalize PadEnd PadStart ReplaceMany Split
    SplitExact SplitN SplitRegex StartsWith StringExpr Strptime ToDecimal ToInteger
    AddBusinessDay Business BusinessDayCount CastTimeUnit Combine ConvertTimeZone DatetimeFunction
    IsBusinessDay ReplaceTimeZone TemporalExpr TimeStamp ToString TotalDays TotalHours
    TotalMicroseconds TotalMilliseconds TotalMinutes TotalNanoseconds TotalSeconds WithTimeUnit
    ArrayExpr Drop FieldByName Get Join ListExpr PrefixFields RenameFields SelectFields
    SetOperation StructExpr SuffixFields To ToArray
    Base64Decode CorrCov DateDiff EwmSum EwmSumBy Explicit Field HexDecode Hist IntRanges IsSorted
    LinearSpace LinearSpaces Reshape Rolling Specified TopK TopKBy ValueCounts
"""
_HARMLESS = frozenset(_HARMLESS_TEXT.split())


def write_source(source: object) -> object:
    """A column name or a number as it is; an expression as its tree and its text."""
    if isinstance(source, str | float | None):
        return source
    tree = tree_of(source) if isinstance(source, pl.Expr) else None
    if tree is None or not _is_harmless(tree):
        reason = "a model file holds no code, and this is not known to be free of it"
    elif (again := _read(tree)) is None or str(again) != str(source):
        reason = "Polars cannot read it back; an infinite or NaN constant does that"
    else:
        return {"expression": tree, "text": str(source)}
    raise ValueError(
        f"cannot save the expression {source}, because {reason}. "
        "Compute it with with_columns first (withColumn on Spark), and fit on that column's name"
    )


def read_source(source: Any) -> Any:
    """An expression that is unsafe, or that this Polars cannot read, becomes a column's name."""
    if not isinstance(source, dict):
        return source
    expression = _read(source["expression"])
    return source["text"] if expression is None else expression


def _read(tree: object) -> pl.Expr | None:
    return from_tree(tree) if _is_harmless(tree) else None


def _is_harmless(tree: object) -> bool:
    """Tags are capitalised, and fields are not."""
    if isinstance(tree, dict):
        return all(
            (key in _HARMLESS or key[:1].islower()) and _is_harmless(value)
            for key, value in tree.items()
        )
    return not isinstance(tree, list) or all(map(_is_harmless, tree))


# --------------------------------------------------------------------------------------------------
# The model file: one Parquet row per group, and the options as JSON in its metadata.

FORMAT_VERSION = 6
_METADATA_KEY = "polars_neb"
_UNITS = "remembered"
_WAITING = "waiting"
_UNSEALED = "0" * 64


def save(model: Contents, file: File) -> None:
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
    write(file, _swap_last(content, _UNSEALED, hashlib.sha256(content).hexdigest()))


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


def load(file: File) -> Contents:
    content = read(file)
    path = name_of(file)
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
    if version == 1 and from_v2.checksum_of_version_1(frame) != header["sha256"]:
        raise ValueError("its numbers do not match their checksum")
    if version < 3:
        header = {"unit": [], "covariates": [], "kinds": [], "shared": None, "time": None} | header
        kinds = {
            f"x{i}": ANY_DATE if kind == "date" else kind for i, kind in enumerate(header["kinds"])
        }
        header |= {"pool": header["shared"] is not None, "kinds": kinds}
    if version < 5:
        header, frame = from_v4.migrate(header, frame)
    if version in (4, 5) and header["time"] is not None:
        header, frame = from_v5.with_calendars(header, frame)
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
        span = from_v5.migrate_span(span, reader.options.every) if version < 6 else span
        reader = reader.with_span(decode(Span, span))
    groups = frame.head(-1) if by else frame
    units = _from_groups(groups, _UNITS)
    if version < 5 and units is not None:
        units = from_v4.migrate_units(units, header)

    def stages(rows: pl.DataFrame, name: str) -> Fitted:
        if version >= 4:
            is_current = version == FORMAT_VERSION
            decoded = from_frame if is_current else from_v5.read_stages
            return decoded(rows, spec, header[name] or header["stages"])
        if version < 3:
            old = from_v2.migrate(rows, options, header["shared"])
        else:
            of_rows = units if name == "stages" else None
            old = from_v3.migrate(rows, reader, header[name] or header["stages"], of_rows)
        stores = {use: store.normalised() for use, store in old.priors.stores.items()}
        return old.with_priors(replace(old.priors, stores=stores))

    fitted = stages(groups, "stages")
    everyone = stages(frame.tail(1), "unseen_stages") if by else fitted
    if version == 3 and units is not None:
        units = from_v3.migrate_units(units, groups, fitted, reader)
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
