"""What a model keeps of each unit: its keys, its state, and its line of `Model.units`."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints
from polars_neb._input.absent import kept_by_unit
from polars_neb._input.checking import as_lists
from polars_neb._input.groups import comparable_keys, find_groups
from polars_neb._input.kinds import in_fitted_zone
from polars_neb._input.options import Options
from polars_neb._input.reader import Reader
from polars_neb._posterior.estimates import Estimator
from polars_neb._questions.units import UnitRates, trail
from polars_neb._stages.defaults import by_default
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Effective, Memory, Rows
from polars_neb._stages.units.effective import Sums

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

    def of_groups(self, groups: pl.Series) -> "Recall":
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
