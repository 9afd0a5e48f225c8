"""From cleaned rows in Polars to the record that the stages take."""

import math
from dataclasses import replace
from datetime import datetime, timezone
from decimal import Decimal
from typing import cast

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, sums_by
from polars_neb._input import sql
from polars_neb._input.groups import distinct_rows, number_groups
from polars_neb._input.prior import Prior
from polars_neb._input.reader import Reader
from polars_neb._stages.rows import (
    Conditioning,
    Covariate,
    Days,
    Given,
    Levels,
    Membership,
    Rows,
    Times,
)

_NULL_UNIT = "null_unit"


def usable(
    cleaned: pl.DataFrame, reader: Reader, conditioning: Conditioning = "filtered"
) -> tuple[pl.DataFrame, Mask | None]:
    """The rows that get an answer, and which, unless all do. A prediction needs no count.

    Nor does a log's row, which keeps its period from being read as a zero.
    """
    if not cleaned["y"].has_nulls() and cleaned["y"].min() != sql.INVALID:
        return cleaned, None
    kept = (pl.col("y") != sql.INVALID).fill_null(
        conditioning != "filtered" or bool(reader.options.every)
    )
    for name in reader.options.inputs:
        kept &= pl.col(name).is_not_null()
    mask = cleaned.select(kept).to_series()
    return cleaned.filter(mask).with_columns(pl.col("y").fill_null(-1)), mask.to_numpy()


def to_rows(
    frame: pl.DataFrame, reader: Reader, n_groups: int, conditioning: Conditioning = "filtered"
) -> Rows:
    """From usable rows with their `group`. Any `within` column tells units apart too."""
    options = reader.options

    def column(name: str, otherwise: object) -> np.ndarray:
        if name in frame.columns:
            return frame[name].to_numpy()
        return np.broadcast_to(np.asarray(otherwise, float), frame.height)

    rows = Rows(
        n_groups,
        frame["group"].to_numpy(),
        frame["y"].to_numpy(),
        column("s", options.size),
        column("w", 1),
        covariates=tuple(
            _covariate(frame[name], reader.kinds[name]) for name in options.covariate_names
        ),
        when=None if options.time is None else times_of(frame, reader.kinds["clock"]),
        truncated=frame["truncated"].to_numpy() if "truncated" in frame.columns else None,
        threshold=_thresholds(frame),
        given=given_prior(frame, options.prior),
        conditioning=conditioning,
    )
    if not options.unit:
        return rows
    # Forecasts do not inform each other, so rows need only be told apart by what is remembered.
    names = options.unit_names if options.unit_names[0] in frame.columns else ["remembered"]
    unit, n_units, lone = number_units(frame, names)
    weight = np.ones(n_units)
    repeats = rows.weight
    if "w" in frame.columns:
        # A weight repeats a row within its unit. A unit with none is estimated, but not fitted.
        repeats = rows.weight.copy()
        is_used = rows.informative | (conditioning == "forecast")
        weight[:] = sums_by(unit, repeats * is_used, n_units) > 0
        weight[unit[lone]] = repeats[lone]
        repeats[lone] = 1
        repeats[weight[unit] == 0] = 1
    # Several keys have been read already, as covariates.
    read = dict(zip(options.covariate_names, rows.covariates, strict=True))
    known = {key: read[name] for name, key in options.key_covariates.items()}
    keys = (name for name in options.sloped_keys if name in frame.columns)
    unit_keys = tuple(cast(Levels, known.get(name) or key_levels(frame[name])) for name in keys)
    is_null = frame.select(has_null_unit(frame, options.unit_names)).to_series().to_numpy()
    return replace(
        rows,
        membership=Membership(unit, weight),
        weight=repeats,
        unit_keys=unit_keys,
        has_null_unit=is_null if is_null.any() else None,
    )


def has_null_unit(frame: pl.DataFrame, names: list[str]) -> pl.Expr:
    """A frame that has dropped its units' keys keeps this column in their place."""
    if _NULL_UNIT in frame.columns:
        return pl.col(_NULL_UNIT)
    nulls = (pl.col(name).is_null() for name in names if name in frame.columns)
    return pl.any_horizontal(False, *nulls).alias(_NULL_UNIT)


def _thresholds(frame: pl.DataFrame) -> Floats | None:
    return frame["threshold"].cast(pl.Float64).to_numpy() if "threshold" in frame.columns else None


def times_of(frame: pl.DataFrame, kind: str) -> Times:
    instant = frame["clock"].to_numpy()
    if "local" in frame.columns:
        return Times(instant, frame["local"].to_numpy())
    return Times(instant, instant if kind.startswith("date") else None)


def given_prior(frame: pl.DataFrame, prior: Prior | None) -> Given:
    def part(name: str, given: object) -> Floats | None:
        if given is None:
            return None
        return (
            np.broadcast_to(given, frame.height)
            if isinstance(given, float)
            else frame[name].to_numpy()
        )

    return Given(part("centre", prior.mean), part("strength", prior.strength)) if prior else Given()


def key_levels(column: pl.Series) -> Levels:
    """A key as a text covariate. A number has one name, whatever its dtype."""
    distinct, code = distinct_rows(column.to_frame())
    values = distinct.to_series()
    if values.dtype.is_integer() or values.dtype.base_type() in (
        pl.String,
        pl.Categorical,
        pl.Enum,
    ):
        names = values.cast(pl.String)
    else:
        names = pl.Series(
            [None if each is None else _name(each) for each in values.to_list()], dtype=pl.String
        )
    order = names.arg_sort(nulls_last=True).to_numpy()
    return Levels(
        np.argsort(order).astype(np.int32)[code], names.gather(order).to_list(), is_key=True
    )


def _name(value: object) -> str:
    if isinstance(value, float | Decimal) and math.isfinite(value) and value == int(value):
        return str(int(value))
    return str(
        value.astimezone(timezone.utc) if isinstance(value, datetime) and value.tzinfo else value
    )


def _covariate(column: pl.Series, kind: str) -> Covariate:
    if kind == "key":
        return key_levels(column)
    if kind != "level":
        numbers = column.to_numpy()
        return Days(numbers) if kind.startswith("date") else numbers
    names = column.unique().drop_nulls().sort()
    code = column.cast(pl.Enum(names)).to_physical().cast(pl.Int32).fill_null(len(names))
    return Levels(code.to_numpy(), [*names.to_list(), None])


def number_units(frame: pl.DataFrame, names: list[str]) -> tuple[Ints, int, Ints]:
    """Each row's unit, the number of units, and the rows with a null unit, which each are one."""
    unit, bound = number_groups(frame.select(names))
    group = frame["within" if "within" in frame.columns else "group"].to_numpy()
    example = _examples(unit, bound)
    if group.any() and (group[example][unit] != group).any():  # groups reuse their units' names
        unit, bound = number_groups(pl.DataFrame({"group": group, "unit": unit}))
        example = _examples(unit, bound)
    lone = np.empty(0, dtype=np.intp)
    if any(frame[name].has_nulls() for name in names):
        lone = np.flatnonzero(frame.select(pl.any_horizontal(pl.col(names).is_null())).to_series())
        unit = unit.copy()
        unit[lone] = bound + np.arange(len(lone))
        example = _examples(unit, bound + len(lone))
    if (used := example >= 0).all():
        return unit, len(example), lone
    return (np.cumsum(used, dtype=np.int32) - 1)[unit], int(used.sum()), lone


def _examples(unit: Ints, bound: int) -> Ints:
    example = np.full(bound, -1)
    example[unit] = np.arange(len(unit))
    return example
