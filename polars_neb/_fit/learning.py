"""From checked rows to what is learned: the stages, in order, that every door goes through."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._arrays import Floats
from polars_neb._fit.covariates import fit_row_rules, fit_shared_rule
from polars_neb._fit.fitting import fit_rules
from polars_neb._fit.learned import Learned
from polars_neb._histograms import Histograms
from polars_neb._methods import METHODS
from polars_neb._options import Options
from polars_neb._rows import sampling
from polars_neb._rows.aggregate import all_together, cell_rows, histograms_of, in_batches
from polars_neb._rows.checking import RowBatches
from polars_neb._rows.units import Gathered, gather
from polars_neb._shared.bursts import fit_bursts, lasting
from polars_neb._shared.packing import NOTHING_SHARED, Shared


@dataclass(frozen=True)
class Table:
    """Cleaned rows with their `group`. With `unit`, a row is a whole unit."""

    batches: RowBatches
    histograms: Histograms
    #: Describes these rows, which for units have a size and a weight of their own.
    options: Options
    labels: dict[str, str]
    bursts: Floats | None = None


class InMemory(NamedTuple):
    table: Table
    rows: pl.DataFrame
    #: With `unit`: how the original rows were gathered into `rows`.
    gathered: Gathered | None


def in_memory(
    rows: pl.DataFrame,
    n_groups: int,
    options: Options,
    labels: dict[str, str],
    shared: Shared | None = None,
) -> InMemory:
    bursts = gathered = None
    if options.unit:
        gathered = gather(rows, options, labels)
        group = gathered.units["group"].to_numpy()
        if options.pool:
            common = shared.bursts if shared else None
            common = common_bursts(gathered, options) if common is None else common
            bursts = np.tile(common, (n_groups, 1))
        else:
            bursts = fit_bursts(
                options.spec.family.borrowing.on_means, gathered.cells, group, n_groups
            )
        rows = unit_rows(gathered, options, bursts[group])
        options = replace(options, size="s", weights="w", unit=())
    table = Table(in_batches(rows), histograms_of(rows, n_groups, options), options, labels, bursts)
    return InMemory(table, rows, gathered)


def common_bursts(gathered: Gathered, options: Options) -> Floats:
    together = np.zeros(gathered.cells.n_units, dtype=np.intp)
    return np.asarray(
        fit_bursts(options.spec.family.borrowing.on_means, gathered.cells, together, 1)[0]
    )


def unit_rows(gathered: Gathered, options: Options, bursts: Floats) -> pl.DataFrame:
    """A row for each unit, given its bursts."""
    count, size = lasting(options.spec.family.borrowing.on_means, gathered.cells, bursts)
    return gathered.units.with_columns(y=count, s=size)


def learn(
    table: Table,
    shared: Shared | None = None,
    *,
    risks: bool = False,
    intervals: bool = False,
    on_progress: Callable[[int], object] = lambda groups: None,
) -> Learned:
    """What pooled groups share is fitted first, unless it is given."""
    options, cells, spec = table.options, table.histograms, table.options.spec
    types, status = (shared.types, shared.status) if shared else (None, "ok")
    if options.pool and not shared and len(cells.count):
        from polars_neb._shared.learn_types import learn_types  # needs SciPy

        try:
            types = learn_types(spec.family.borrowing, cells)
        except np.linalg.LinAlgError:
            status = "fallback: pooling failed"
    rules = fit_rules(cells, spec, types, risks=risks, intervals=intervals, on_progress=on_progress)
    bursts, row_rule, row_rules = table.bursts, shared.row_rule if shared else None, None
    bursty = np.zeros(cells.n_groups, dtype=bool)
    if bursts is not None:
        bursty |= bursts[:, :2].any(axis=1)
    unequal = np.isnan(cells.common_size) & (rules.diagnostics.method == "mixture")
    corrects = spec.method == "neb" and "borrowing" in spec.family.offers and unequal.any()

    if options.covariates:
        batches, n_covariates = (
            sampling.informative(table.batches, options.size),
            len(options.covariates),
        )
        lengths = sampling.survey(batches, cells.n_groups, table.labels)
        if options.pool and not shared and lengths.any():
            row_rule, outcome = fit_shared_rule(
                batches, rules, lengths, bool(bursty.any()), n_covariates
            )
            status = outcome if status == "ok" else status
        if row_rule or not options.pool:
            row_rules = fit_row_rules(
                batches, rules, lengths, bursty, row_rule, n_covariates, risks
            )
    elif corrects:
        batches = in_batches(cell_rows(cells))
        row_rules = fit_row_rules(batches, rules, cells.lengths * unequal, bursty, None, 0, risks)
    report = rules.diagnostics.status
    report[report == "ok"] = status
    if options.pool and not shared:
        common = bursts[0] if bursts is not None and len(bursts) else None
        shared = Shared(types, common, row_rule, status)
    return Learned(rules, shared or NOTHING_SHARED, bursts, row_rules)


def learn_everyone(table: Table, gathered: Gathered | None, shared: Shared) -> Learned:
    """For a group that was not seen: an empty one if groups are pooled, or else all as one."""
    options, spec = table.options, table.options.spec
    if options.pool:
        nothing = next(iter(table.batches())).head(0)
        bursts = None if shared.bursts is None else shared.bursts[None]
        empty = Histograms(np.zeros(2, dtype=np.int64), *np.empty((3, 0)))
        return learn(Table(in_batches(nothing), empty, options, table.labels, bursts), shared)
    cells = all_together(table.histograms, options)
    if np.isnan(cells.common_size[0]) and not METHODS[spec.method].takes_unequal_sizes:
        options = replace(options, spec=replace(spec, method="mixture"))

    def as_one() -> Iterator[pl.DataFrame]:
        return (batch.with_columns(group=0) for batch in table.batches())

    bursts = common_bursts(gathered, options)[None] if gathered else None
    return learn(Table(as_one, cells, options, table.labels, bursts), risks=True)
