"""What a model remembers of its units: how that is kept, recalled, moved on and read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, sums_by
from polars_neb._input import kinds
from polars_neb._input.groups import comparable_keys, find_groups, stacked
from polars_neb._input.kinds import in_fitted_zone
from polars_neb._input.options import Options
from polars_neb._input.reader import Reader, Span, as_lists, starts_of, to_rows
from polars_neb._logs.periods import IDLE, USUAL, completed, kept_by_unit
from polars_neb._posterior.posterior import Estimator, Posterior
from polars_neb._posterior.units import (
    MOST_OBSERVATIONS,
    TOTALS,
    TRAIL_FIGURES,
    UnitRates,
    ends_of,
    totals,
    trail,
)
from polars_neb._stages import loop
from polars_neb._stages.base import Conditioning, Effective, Memory, Rows
from polars_neb._stages.loop import Fitted, by_default, on_means
from polars_neb._stages.time.state import SEEN
from polars_neb._stages.units import Sums

# --------------------------------------------------------------------------------------------------
# What a model keeps of each unit: its keys, its state, and its line of `Model.units`.

# With `time`, the units with the most events keep their recent past, for `plot`.
_MOST_TRAILS = 8


#: What a unit put into the fit of its group's prior.
FITTED = ("fitted_count", "fitted_size")


def remember(fitted: Fitted, reader: Reader, frame: pl.DataFrame, rows: Rows) -> pl.DataFrame:
    """A row per unit with keys, sorted. `rows` are those of `frame`, as the fit left them."""
    options, units = reader.options, rows.units
    assert units.whole
    estimator = Estimator(by_default(fitted, fitted.priors.spec.family))
    rates = UnitRates.of(estimator, rows)
    lines = dict(rates.totals) | rates.columns()
    lines |= dict(zip(FITTED, units.whole, strict=True))
    table = describe_units(fitted, reader, frame, rows).hstack(
        pl.DataFrame(lines, nan_to_null=True)
    )
    table = table.with_row_index("number").filter(units.weight > 0)
    table = table.drop_nulls(options.unit_names).sort("group", *options.unit_names)
    if rows.when is not None:
        busiest = table.select(pl.arg_sort_by("events", descending=True, maintain_order=True))
        drawn = busiest.to_series()[:_MOST_TRAILS].to_list()
        trails = [trail(estimator, rows, table["number"][row]) for row in drawn]
        table = with_trails(table, drawn, trails)
    return table.drop("number")


def with_trails(units: pl.DataFrame, drawn: list[int], trails: list[Floats]) -> pl.DataFrame:
    """With these trails in these rows, and none in the others."""
    lists = pl.Series(
        "trail", [*(each.ravel().tolist() for each in trails), None], dtype=pl.List(pl.Float64)
    )
    place = np.full(units.height, len(trails))
    place[drawn] = np.arange(len(trails))
    return units.with_columns(lists.gather(place))


def describe_units(fitted: Fitted, reader: Reader, frame: pl.DataFrame, rows: Rows) -> pl.DataFrame:
    """By unit: its keys, its state, and the time and covariates of its typical row."""
    options = reader.options
    assert rows.units.state is not None
    typical = rows.typical_rows()
    table = frame.select(
        pl.col("group").cast(pl.Int64),
        *options.unit_names,
        *options.covariate_names,
        *options.prior_inputs,
        *kept_by_unit(frame, options),
    )[typical]
    if fitted.time:
        kind = reader.kinds["clock"]
        stamps = frame["stamp"][typical]
        if options.every:
            stamps = options.every.as_given(frame["clock"][typical], kind, stamps.dtype)
        table = table.with_columns(last_time=in_fitted_zone(stamps, kind))
    widths = fitted.time.widths[rows.group[typical]] if fitted.time else None
    return table.with_columns(as_states(rows.units.state, widths))


def as_states(state: Floats, widths: Ints | None = None) -> pl.Series:
    """From units by figures. Each keeps only as many as its group's model has."""
    widths = np.full(len(state), state.shape[1]) if widths is None else widths
    used = np.arange(state.shape[1]) < widths[:, None]
    return as_lists(pl.Series("state", state.ravel() if used.all() else state[used]), widths)


def from_states(lists: pl.Series, width: int) -> Floats:
    """Units by figures, filled out with NaN, and with one more row for a unit that is not known."""
    state = np.full((len(lists) + 1, width), np.nan)
    values = lists.explode(empty_as_null=False).to_numpy()
    if len(values) == len(lists) * width:
        state[:-1] = values.reshape(-1, width)
    else:
        state[:-1][np.arange(width) < lists.list.len().to_numpy()[:, None]] = values
    return state


def recalled(rows: Rows, frame: pl.DataFrame, memory: Memory | None) -> Rows:
    """With what is remembered of each of their units."""
    if memory is None:
        return rows
    place = frame["remembered"].to_numpy()[rows.units.example]
    events = None if memory.events is None else memory.events[place]
    return rows.with_units(memory=Memory(memory.state[place], memory.fitted.at(place), events))


def joined(tables: list[pl.DataFrame], options: Options) -> pl.DataFrame:
    """Tables of different units as one."""
    table = pl.concat(tables).sort("group", *options.unit_names)
    if options.time is None:
        return table
    drawn = pl.col("events").rank("ordinal", descending=True) <= _MOST_TRAILS
    return table.with_columns(trail=pl.when(drawn).then("trail"))


@dataclass(frozen=True)
class Recall:
    """Remembered units, ready to be found among new rows."""

    keys: pl.DataFrame | None
    #: By row of `keys`, and then for a unit that is not known.
    memory: Memory
    #: By row of `keys`: its row in the table of units.
    rows: Ints

    @staticmethod
    def of(
        units: pl.DataFrame | None, fitted: Fitted, reader: Reader, schema: pl.Schema
    ) -> "Recall":
        if units is None or units.is_empty():
            return Recall(None, Recall.memory_of(None, fitted), np.empty(0, dtype=np.int64))
        keys, kept = comparable_keys(units.select(reader.options.unit_names), schema, reader.labels)
        units = units if len(kept) == units.height else units[kept]
        keys = keys.with_columns(units["group"].cast(pl.Int64))
        return Recall(keys, Recall.memory_of(units, fitted), kept)

    @staticmethod
    def memory_of(units: pl.DataFrame | None, fitted: Fitted) -> Memory:
        """By row of a table of units, and then for a unit that is not known."""
        width = fitted.time.width if fitted.time else len(Sums._fields)
        if units is None:
            return Memory(np.full((1, width), np.nan), Effective(*np.zeros((2, 1))))
        width = max(width, int(units["state"].list.len().to_numpy().max(initial=0)))
        in_fit = Effective(*(np.append(units[name].to_numpy(), 0) for name in FITTED))
        events = np.append(units["events"].to_numpy(), 0)
        return Memory(from_states(units["state"], width), in_fit, events)

    def restrict_to_groups(self, groups: pl.Series) -> "Recall":
        """With these groups numbered from 0, and the others' units out of reach."""
        if self.keys is None:
            return self
        numbers = pl.int_range(groups.len(), eager=True)
        group = pl.col("group").replace_strict(groups, numbers, default=-2 - pl.col("group"))
        return Recall(self.keys.with_columns(group), self.memory, self.rows)

    def places(self, rows: pl.DataFrame) -> pl.Series:
        """For rows with their `group`: their unit's place in `memory`."""
        if self.keys is None:
            return pl.Series(np.full(rows.height, -1, dtype=np.int32))
        wanted = rows.select(pl.col(key.name).cast(key.dtype) for key in self.keys)
        return pl.Series(find_groups(wanted, self.keys))


# --------------------------------------------------------------------------------------------------
# Rows that go back into the history that a model has taken in.

# This share of a unit's history is as good as all of it.
_NEARLY_ALL = 0.9


def late_rows(fitted: Fitted, reader: Reader, frame: pl.DataFrame, memory: Memory) -> Mask:
    """Whether each is at or before the last time, or period, that is remembered of its unit."""
    if not fitted.time:
        return np.zeros(frame.height, dtype=bool)
    if periods := reader.options.every:
        starts = starts_of(frame, reader)
        frame = frame.with_columns(clock=starts, local=periods.local(starts, reader.kinds["clock"]))
        frame = frame if reader.kinds["clock"].startswith(kinds.ZONED) else frame.drop("local")
    rows = to_rows(frame.drop(reader.options.unit_names), reader, fitted.priors.n_groups)
    return fitted.time.are_late(recalled(rows, frame, memory))


def past_rows(fitted: Fitted, reader: Reader, frame: pl.DataFrame, memory: Memory | None) -> Mask:
    """`late_rows`, for rows to forecast. Those are seldom late, which their times show at once."""
    is_past = np.zeros(frame.height, dtype=bool)
    if not (memory and fitted.time):
        return is_past
    at = np.arange(frame.height)
    if span := reader.span:
        starts = starts_of(frame, reader)
        at = np.flatnonzero((starts <= span.last) | (starts < span.last + span.gap))
    if len(at):
        is_past[at] = late_rows(fitted, reader, frame[at], memory)
    return is_past


def past_rows_error() -> ValueError:
    return ValueError(
        "the frame has rows at or before their unit's last time in the model, which has seen their "
        "counts and all since. Predict new rows before model.update takes them in. For past rows, "
        "use neb.predict or neb.backtest"
    )


def check_whole_histories(fitted: Fitted, rows: Rows, reader: Reader) -> None:
    """A unit's rows that go back into its history take its place, so they must be all of it."""
    memory = rows.units.memory
    if not (fitted.time and memory and (is_late := fitted.time.are_late(rows)).any()):
        return
    unit, n_units = rows.units.number, len(rows.units)
    is_counted = is_late & rows.informative
    observed = pl.DataFrame({"unit": unit, "time": rows.times.instant}).filter(is_counted).unique()
    n_observed = np.bincount(observed["unit"].to_numpy(), minlength=n_units)
    is_asked = (
        sums_by(unit, is_late, n_units) > 0 if rows.conditioning == "held out" else n_observed > 0
    )
    is_partial = is_asked & (n_observed < _NEARLY_ALL * memory.state[:, SEEN])
    if reader.options.fills_zeros and memory.events is not None:
        # What is left out of a log looks like zeros, so only events tell. A few may be revised.
        lacks_events = is_asked & (
            sums_by(unit, rows.count * is_counted, n_units) < _NEARLY_ALL * memory.events
        )
        is_partial |= lacks_events & (2 * lacks_events.sum() > is_asked.sum())
    if not is_partial.any():
        return
    if rows.conditioning == "held out":
        raise past_rows_error()
    raise ValueError(
        f"the frame holds a part of the fitted history of {is_partial.sum():,} unit(s), whose "
        "estimates would rest on that part alone. Pass only later rows, or the whole history. New "
        "rows can be scored before model.update takes them in, and the latest rates are in "
        "model.units"
    )


# --------------------------------------------------------------------------------------------------
# Moving remembered units, and what they share, on through new rows. Nothing is fitted again.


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
        frame = frame.with_columns(pl.lit(False).alias(IDLE))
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
    kept = kept_by_unit(units, options)
    usual = [name for name in options.covariate_names if USUAL + name in kept]
    return units.select(
        "group", *options.unit_names, *options.covariate_names, *options.prior_inputs, *kept
    ).with_columns(
        *(pl.col(USUAL + name).alias(name) for name in usual),
        pl.lit(True).alias(IDLE),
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


# --------------------------------------------------------------------------------------------------
# What remembered units' states say, with no further rows: their rates now, and their forecasts.


def _last_rows(
    fitted: Fitted, reader: Reader, units: pl.DataFrame, conditioning: Conditioning
) -> Rows:
    """A row with no count for each unit, at its last time and covariates.

    Format 3 kept no covariates, so there they are null.
    """
    names = [*reader.options.covariate_names, *reader.options.prior_inputs]
    absent = {
        name: pl.lit(None, pl.String if reader.kinds[name] == "level" else pl.Float64)
        for name in names
        if name not in units.columns
    }
    frame = units.with_columns(**absent).select("group", *names, *reader.options.sloped_keys)
    frame = frame.with_columns(y=-1, s=1.0, remembered=pl.int_range(pl.len()))
    if fitted.time:
        frame = frame.hstack(reader.times(units["last_time"]))
    rows = to_rows(frame, reader, fitted.priors.n_groups, conditioning)
    return recalled(rows, frame, Recall.memory_of(units, fitted))


def with_present_rates(fitted: Fitted, reader: Reader, units: pl.DataFrame) -> pl.DataFrame:
    """An update leaves its units' rates and ratios null, since most nights no one reads them."""
    stale = units["rate"].is_null().arg_true()
    if stale.is_empty():
        return units
    conditioning: Conditioning = "filtered" if fitted.time else "forecast"
    moved = units[stale]
    estimator = Estimator(by_default(fitted, reader.options.spec.family))
    posterior = Posterior.of(estimator, _last_rows(fitted, reader, moved, conditioning))
    totals = {name: moved[name].to_numpy() for name in TOTALS if name in moved.columns}
    for name, values in UnitRates.from_totals(posterior, totals).columns().items():
        fresh = pl.Series(values, nan_to_null=True)
        units = units.with_columns(units[name].clone().scatter(stale, fresh))
    return units


def forecast(fitted: Fitted, reader: Reader, unit: pl.DataFrame, steps: int) -> Floats:
    """For one unit's next steps: the time, and the rate with its 90% interval."""
    assert fitted.time
    model = fitted.time.of(unit["group"].item())
    assert model
    rows = _last_rows(fitted, reader, unit, "forecast").at(np.zeros(steps, dtype=np.intp))
    rows = replace(rows, when=model.own.calendar.after(rows.times.at([0]), steps))
    estimator = Estimator(by_default(fitted, reader.options.spec.family))
    return np.vstack([rows.times.instant, ends_of(Posterior.of(estimator, rows))])
