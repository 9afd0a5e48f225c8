"""What a model holds, and the tables that show it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._arrays import Ints
from polars_neb._fitting import Report
from polars_neb._options import Column, Options
from polars_neb._rules import Rules


@dataclass(frozen=True)
class State:
    """With keys, the rules and the report end in one more group: the pool of all the others."""

    count: Column
    options: Options
    #: The user's name for each internal column.
    labels: dict[str, str]
    #: A row per group, sorted; no columns if the fit had no `by`.
    keys: pl.DataFrame
    rules: Rules
    report: Report

    @property
    def n_groups(self) -> int:
        return self.keys.height if self.options.by else 1

    @property
    def estimate_name(self) -> str:
        return f"{self.labels['y']}_shrunk"


def summary(state: State) -> pl.DataFrame:
    cells, report = state.rules.histograms, state.report
    new_count = (np.diff(cells.count, prepend=-1) != 0) | (np.diff(cells.group, prepend=-1) != 0)
    table = pl.DataFrame(
        {"units": cells.sum(cells.units), "distinct_counts": cells.sum(new_count * 1.0).astype(int)}
    ).hstack(report_columns(report))
    return _with_keys(state, np.arange(state.n_groups), table.head(state.n_groups).get_columns())


def report_columns(report: Report) -> list[pl.Series]:
    return [
        pl.Series(name, values.tolist(), dtype=pl.String)
        if values.dtype == object
        else pl.Series(name, values, nan_to_null=True)
        for name, values in vars(report).items()
    ]


def lookup_table(state: State) -> pl.DataFrame:
    cells, options = state.rules.histograms, state.options
    whole_sizes = options.settings.family.size_option == "trials"
    # A bin's mean count and trials are rounded, so that the table holds only possible rows.
    table = pl.DataFrame(
        {
            "group": cells.group,
            "y": np.rint(cells.count).astype(np.int64),
            "s": np.rint(cells.size) if whole_sizes else cells.size,
        }
    )
    table = table.filter(pl.col("group") < state.n_groups).unique(maintain_order=True)
    group, count, size = (column.to_numpy() for column in table)
    columns = [table["y"].alias(state.labels["y"])]
    if "s" in options.inputs:
        sizes = table["s"].cast(pl.Int64) if whole_sizes else table["s"]
        columns.append(sizes.alias(state.labels["s"]))
    columns.append(pl.Series(state.estimate_name, state.rules.apply(group, count, size)))
    return _with_keys(state, group, columns)


def _with_keys(state: State, group: Ints, columns: list[pl.Series]) -> pl.DataFrame:
    """Keys first. A column whose name is taken gets a trailing underscore."""
    named: dict[str, pl.Series] = {}
    keys = [key.gather(group).alias(state.labels[key.name]) for key in state.keys.get_columns()]
    for column in (*keys, *columns):
        name = column.name
        while name in named:
            name += "_"
        named[name] = column.alias(name)
    return pl.DataFrame(list(named.values()))
