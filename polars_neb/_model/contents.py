"""What a model holds, and the tables that show it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._arrays import Ints
from polars_neb._fit.rules import Rules
from polars_neb._fit.table import diagnostic_columns
from polars_neb._options import Column, Options


@dataclass(frozen=True)
class ModelContents:
    count: Column
    options: Options
    #: The user's name for each internal column.
    labels: dict[str, str]
    #: A row per group, sorted; no columns if the fit had no `by`.
    keys: pl.DataFrame
    rules: Rules
    #: One rule for all groups together, which serves unseen ones; `rules` if there is no `by`.
    pool: Rules

    @property
    def n_groups(self) -> int:
        return self.rules.histograms.n_groups

    @property
    def estimate_name(self) -> str:
        return f"{self.labels['y']}_shrunk"


def summary(model: ModelContents) -> pl.DataFrame:
    cells, report = model.rules.histograms, model.rules.diagnostics
    new_count = (np.diff(cells.count, prepend=-1) != 0) | (np.diff(cells.group, prepend=-1) != 0)
    table = pl.DataFrame(
        {"units": cells.sum(cells.units), "distinct_counts": cells.sum(new_count * 1.0).astype(int)}
    ).hstack(diagnostic_columns(report))
    return _with_keys(model, np.arange(model.n_groups), table.get_columns())


def lookup_table(model: ModelContents) -> pl.DataFrame:
    cells, options = model.rules.histograms, model.options
    whole_sizes = options.spec.family.sizing.caps_count
    # A bin's mean count and trials are rounded, so that the table holds only possible rows.
    table = pl.DataFrame(
        {
            "group": cells.group,
            "y": np.rint(cells.count).astype(np.int64),
            "s": np.rint(cells.size) if whole_sizes else cells.size,
        }
    )
    table = table.unique(maintain_order=True)
    group, count, size = (column.to_numpy() for column in table)
    columns = [table["y"].alias(model.labels["y"])]
    if "s" in options.inputs:
        sizes = table["s"].cast(pl.Int64) if whole_sizes else table["s"]
        columns.append(sizes.alias(model.labels["s"]))
    columns.append(pl.Series(model.estimate_name, model.rules.apply(group, count, size)))
    return _with_keys(model, group, columns)


def _with_keys(model: ModelContents, group: Ints, columns: list[pl.Series]) -> pl.DataFrame:
    """Keys first. A column whose name is taken gets a trailing underscore."""
    named: dict[str, pl.Series] = {}
    keys = [key.gather(group).alias(model.labels[key.name]) for key in model.keys.get_columns()]
    for column in (*keys, *columns):
        name = column.name
        while name in named:
            name += "_"
        named[name] = column.alias(name)
    return pl.DataFrame(list(named.values()))
