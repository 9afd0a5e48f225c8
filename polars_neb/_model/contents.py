"""What a model holds, and the tables that show it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints
from polars_neb._fit.learned import Learned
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
    learned: Learned
    #: One group that stands for any unseen one; `learned` if there is no `by`.
    everyone: Learned
    #: What each covariate was when fitted; see `covariate_kind`.
    kinds: list[str]

    @property
    def rules(self) -> Rules:
        return self.learned.rules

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
    if model.options.pool:
        table = table.with_columns(borrowed=pl.Series(_borrowed(model.learned), nan_to_null=True))
    if model.options.unit:
        bursts = model.learned.bursts
        table = table.with_columns(burstiness=np.empty(0) if bursts is None else bursts[:, 2])
    return with_keys(model, np.arange(model.n_groups), table.get_columns())


def _borrowed(learned: Learned) -> Floats:
    pooling, row_rules, shared = learned.rules.pooling, learned.row_rules, learned.shared.row_rule
    if pooling is None:
        return np.full(learned.rules.histograms.n_groups, np.nan)
    if not (shared and row_rules and shared.regression.group_variance):
        return pooling.borrowed
    left = row_rules.level[:, 1:].sum(axis=1) / shared.regression.group_variance
    return np.where(row_rules.number >= 0, np.minimum(left, 1), pooling.borrowed)


def lookup_table(model: ModelContents) -> pl.DataFrame:
    cells, options = model.rules.histograms, model.options
    if options.covariates or options.unit:
        raise ValueError(
            "with covariates or unit, an estimate depends on more than a row's count and size, "
            "so there is no lookup table; use transform"
        )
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
    columns = [table["y"].alias(model.labels["y"])]
    if "s" in options.inputs:
        sizes = table["s"].cast(pl.Int64) if whole_sizes else table["s"]
        columns.append(sizes.alias(model.labels["s"]))
    columns.append(pl.Series(model.estimate_name, model.learned.estimates(table, None)))
    return with_keys(model, table["group"].to_numpy(), columns)


def with_keys(model: ModelContents, group: Ints, columns: list[pl.Series]) -> pl.DataFrame:
    """Keys first. A column whose name is taken gets a trailing underscore."""
    named: dict[str, pl.Series] = {}
    keys = [key.gather(group).alias(model.labels[key.name]) for key in model.keys.get_columns()]
    for column in (*keys, *columns):
        name = column.name
        while name in named:
            name += "_"
        named[name] = column.alias(name)
    return pl.DataFrame(list(named.values()))
