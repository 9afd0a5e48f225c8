"""Moving remembered units, and what they share, on through new rows. Nothing is fitted again."""

from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats
from polars_neb._input import absent
from polars_neb._input.groups import stacked
from polars_neb._input.logs import completed
from polars_neb._input.reader import Reader
from polars_neb._input.records import to_rows
from polars_neb._input.span import Span
from polars_neb._pipeline.remembering import FITTED, Recall, describe_units, recalled, with_trails
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.posterior import Posterior
from polars_neb._questions.units import (
    MOST_OBSERVATIONS,
    TRAIL_FIGURES,
    totals,
    trail,
)
from polars_neb._stages import loop
from polars_neb._stages.defaults import on_means
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Rows


class Updated(NamedTuple):
    fitted: Fitted
    units: pl.DataFrame


def update_units(
    fitted: Fitted,
    reader: Reader,
    units: pl.DataFrame,
    frame: pl.DataFrame,
    recall: Recall,
    span: Span | None,
) -> Updated:
    """On to the end of `span`, through whole rows with their `group` and `remembered` place."""
    before = reader.span
    reader = reader.with_span(span)
    row_of_place = np.append(recall.rows, -1)
    frame = frame.with_columns(remembered=row_of_place[frame["remembered"].to_numpy()])
    memory = recall.memory if len(recall.rows) == units.height else Recall.memory_of(units, fitted)
    if before and span and span.last > before.last and reader.options.fills_zeros:
        idle = _idle_rows(units, reader, before.last)
        frame = frame.with_columns(pl.lit(False).alias(absent.IDLE))
        frame = stacked(idle.select(name for name in frame.columns if name in idle.columns), frame)
    frame = completed(frame, reader, remembered_to=before.last if before else None).table
    frame = frame.filter(pl.col("y") >= 0)
    if frame.is_empty():
        return Updated(fitted, units)
    rows = recalled(to_rows(frame, reader, fitted.priors.n_groups), frame, memory)
    fitted, rows = loop.update(fitted, rows)

    estimator = Estimator(on_means(fitted))
    place = frame["remembered"].to_numpy()[rows.units.example]
    sums = {
        name: np.append(units[name].fill_null(0).to_numpy(), 0)[place] + more
        for name, more in totals(Posterior(estimator, rows)).items()
        if name in units.columns
    }
    in_fit = {name: each[place] for name, each in zip(FITTED, memory.fitted, strict=True)}
    moved = describe_units(fitted, reader, frame, rows).with_columns(**sums, **in_fit)
    if "trail" in units.columns:
        moved = with_trails(moved, *_longer_trails(estimator, rows, units, place))
    # A unit whose rows all have no weight is left as it was.
    moved = moved.filter(rows.units.weight > 0)
    place = place[rows.units.weight > 0]
    untouched = np.ones(units.height, dtype=bool)
    untouched[place[place >= 0]] = False
    table = stacked(units.filter(untouched), moved)
    return Updated(fitted, table.sort("group", *reader.options.unit_names))


def _idle_rows(units: pl.DataFrame, reader: Reader, last: float) -> pl.DataFrame:
    """A count of 0 for each remembered unit in the next period, which starts its zeros."""
    options = reader.options
    assert options.every
    start = options.every.after(last, np.ones(1, dtype=np.int64))
    local = options.every.local(start, reader.kinds["clock"])
    kind = reader.kinds["clock"]
    stamp = options.every.as_given(pl.Series(start), kind, units["last_time"].dtype)
    clock = stamp.to_frame("clock").select(reader.time_conversions(stamp.dtype)[0]).item()
    kept = absent.kept_by_unit(units, options)
    usual = [name for name in options.covariate_names if absent.USUAL + name in kept]
    return units.select(
        "group", *options.unit_names, *options.covariate_names, *options.prior_inputs, *kept
    ).with_columns(
        *(pl.col(absent.USUAL + name).alias(name) for name in usual),
        pl.lit(True).alias(absent.IDLE),
        pl.lit(stamp).first().alias("stamp"),
        y=0,
        w=1.0,
        clock=clock,
        local=float(local[0]),
        remembered=pl.int_range(pl.len()),
    )


def _longer_trails(
    estimator: Estimator, rows: Rows, units: pl.DataFrame, place: np.ndarray
) -> tuple[list[int], list[Floats]]:
    """The units with a trail among those that moved, and their trails."""
    with_a_trail = units["trail"].is_not_null().arg_true().to_numpy()
    drawn = np.flatnonzero(np.isin(place, with_a_trail)).tolist()
    older = [
        units["trail"][int(place[unit])].to_numpy().reshape(-1, TRAIL_FIGURES) for unit in drawn
    ]
    joined = [
        np.vstack([old, trail(estimator, rows, unit)])
        for old, unit in zip(older, drawn, strict=True)
    ]
    return drawn, [each[-MOST_OBSERVATIONS:] for each in joined]
