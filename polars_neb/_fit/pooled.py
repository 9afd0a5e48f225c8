"""The pooled groups' part of a fit."""

from functools import partial

import numpy as np

from polars_neb._arrays import Floats, spans
from polars_neb._fit.rules import Rules
from polars_neb._fit.threads import in_parallel, run_all
from polars_neb._histograms import Histograms, in_units
from polars_neb._methods.interface import RuleSpec
from polars_neb._shared.group_types import BLOCK, GroupTypes, Pooling


def place_groups(
    cells: Histograms, spec: RuleSpec, types: GroupTypes | None
) -> tuple[Pooling | None, Floats]:
    """Each group's belief about its type, and the evidence that its own fit must beat."""
    if types is None or not cells.n_groups:
        return None, np.full(cells.n_groups, -np.inf)
    from polars_neb._shared import beliefs  # needs SciPy

    family = spec.family.conjugate
    runs = in_parallel(partial(beliefs.place, family, types, cells), beliefs.blocks(cells))
    with np.errstate(all="ignore"):
        return beliefs.join(family, types, cells, list(runs))


def fill_pooled(rules: Rules, risks: bool) -> None:
    """Write the pooled groups' estimates and diagnostics into rules that are being fitted."""
    pooling, cells, spec, report = rules.pooling, rules.histograms, rules.spec, rules.diagnostics
    if pooling is None:
        return
    family, unit = spec.family, pooling.types.unit
    held = pooling.holds(np.arange(cells.n_groups))
    report.method[held] = "pooled"
    rules.prior_mean[held] = pooling.prior_means(family)[held] / unit
    # Estimates for cells of unequal sizes are only shown, never looked up.
    wanted = np.flatnonzero((held & (risks | ~np.isnan(cells.common_size)))[cells.group])
    losses = np.zeros((2, len(cells.count) * risks))

    def fill(span: slice) -> None:
        at = wanted[span]
        rows = cells.group[at], cells.count[at], in_units(cells.size[at], np.array(unit))
        estimate = np.clip(pooling.rule(family, *rows, spec.scaled) / unit, *spec.bounds)
        rules.estimate[at] = estimate
        if risks:
            posterior = pooling.posterior(family, *rows)
            for loss, guess in zip(losses, (estimate * unit, family.raw(*rows[1:])), strict=True):
                loss[at] = posterior.expected_loss(guess[None], spec.scaled)[0]

    run_all(fill, list(spans(len(wanted), BLOCK // 8 if risks else BLOCK)))
    if risks:
        filled = held & (cells.lengths > 0)
        for risk, loss in zip((report.risk, report.raw_risk), losses, strict=True):
            mean = cells.sum(loss * cells.units)[filled] / cells.sum(cells.units)[filled]
            risk[filled] = np.where(np.isfinite(mean), mean / unit ** (2 - spec.scaled), np.nan)
