"""Gathering checked rows by unit."""

from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints
from polars_neb._options import Options
from polars_neb._rows import checking, sql
from polars_neb._rows.aggregate import accumulate, dense_histograms
from polars_neb._rows.groups import number_groups
from polars_neb._shared.bursts import UnitCells


class Gathered(NamedTuple):
    cells: UnitCells
    #: A row per unit: its group, its covariates, and in w how many units it stands for.
    units: pl.DataFrame
    #: Each row's unit.
    place: Ints
    #: A row of each unit.
    example: Ints


def tally(batches: checking.RowBatches) -> pl.DataFrame:
    """The distinct rows, with their weights added up in w."""
    stream = iter(batches())
    first = next(stream)
    by = [name for name in first.columns if name != "w"]
    rows = pl.col("w").sum() if "w" in first.columns else pl.len().cast(pl.Float64).alias("w")
    return accumulate(chain([first], stream), by, lambda batch: batch.group_by(by).agg(rows))


def gather(rows: pl.DataFrame, options: Options, labels: dict[str, str]) -> Gathered:
    """`rows` are cleaned, and have their `group`. A row with a null unit is a unit of its own."""
    names = checking.lettered(rows.columns, "u")
    unit, n_units = number_groups(rows.select(names))
    n_units *= rows.height > 0
    example = _examples(unit, n_units)
    group = rows["group"].to_numpy()
    if group.any() and (group[example][unit] != group).any():  # groups reuse their units' names
        unit, n_units = number_groups(pl.DataFrame({"group": group, "unit": unit}))
    lone = np.empty(0, dtype=np.intp)
    if any(rows[name].has_nulls() for name in names):
        lone = rows.select(pl.arg_where(pl.any_horizontal(pl.col(names).is_null())))[
            :, 0
        ].to_numpy()
        unit = unit.copy()
        unit[lone], n_units = n_units + np.arange(len(lone)), n_units + len(lone)
    if len(example) != n_units or group.any():
        example = _examples(unit, n_units)
    units = rows.select("group", *checking.lettered(rows.columns, "x"))[example]
    _require_steady_covariates(rows, units, unit, labels)

    weight: Floats = np.ones(n_units)
    dense = dense_histograms(rows.with_columns(group=unit), n_units, options, 2 * rows.height)
    if dense:
        cells = UnitCells(n_units, dense.group, dense.count, dense.size, dense.units)
    else:
        count, size = checking.counts_and_sizes(rows, options.size)
        size = np.broadcast_to(np.asarray(size, float), len(count))
        informative = (count >= 0) & (size > 0)
        times = np.broadcast_to(1.0, len(count))
        if "w" in rows.columns:
            # A weight repeats a row within its unit. A unit with none is estimated, but not fitted.
            times = np.where(informative, rows["w"].to_numpy(), 0)
            weight = np.where(np.bincount(unit, times, n_units) > 0, 1.0, 0.0)
            weight[unit[lone]], times[lone] = times[lone], 1
            times[weight[unit] == 0] = 1
        kept = slice(None) if informative.all() else informative
        cells = UnitCells(
            n_units, unit[kept].astype(np.intp), count[kept].astype(float), size[kept], times[kept]
        )
    return Gathered(cells, units.with_columns(w=weight), unit, example)


def _examples(unit: Ints, n_units: int) -> Ints:
    """A row of each unit. A number that no unit has gets the first row."""
    example = np.zeros(n_units, dtype=np.int64)
    example[unit] = np.arange(len(unit))
    return example


def _require_steady_covariates(
    rows: pl.DataFrame, units: pl.DataFrame, unit: Ints, labels: dict[str, str]
) -> None:
    for name in checking.lettered(rows.columns, "x"):
        differs = rows[name].ne_missing(units[name].gather(unit))
        if differs.any():
            which = sql.describe_group(labels, rows.row(differs.arg_max() or 0, named=True), "u")
            raise ValueError(
                f"covariate {labels[name]!r} varies within the unit {which}. A unit has one "
                "lasting rate: leave the covariate out, or make it part of the unit"
            )
