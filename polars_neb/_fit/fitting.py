"""From histograms to rules: the one path that every door shares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polars_neb._arrays import Floats, Ints, Mask, dot
from polars_neb._fit.pooled import fill_pooled, place_groups
from polars_neb._fit.rules import Diagnostics, Rules
from polars_neb._fit.threads import in_parallel
from polars_neb._histograms import Histograms
from polars_neb._methods import METHODS, constant, require_unequal_sizes
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._priors.prior import Posterior, Prior
from polars_neb._priors.smooth import cautious_prior, risk_prior
from polars_neb._priors.store import PriorStore
from polars_neb._shared.group_types import GroupTypes


class _Task(NamedTuple):
    method: str
    groups: Ints
    cells: Ints


def fit_rules(
    histograms: Histograms,
    spec: RuleSpec,
    types: GroupTypes | None = None,
    *,
    risks: bool = False,
    intervals: bool = False,
    on_progress: Callable[[int], object] = lambda groups: None,
) -> Rules:
    """Fit every group. One that fails gets a safe rule and a status, and harms no other.

    With `types`, a group is pooled unless its own fit explains it better.
    """
    n_groups, unit = histograms.n_groups, histograms.unit(spec.family)
    estimate = np.empty(len(histograms.count))
    prior_mean, bandwidth, risk, raw_risk = np.full((4, n_groups), np.nan)
    status = np.where(histograms.lengths > 0, "ok", "no data").astype(object)
    report = Diagnostics(np.full(n_groups, None), bandwidth, risk, raw_risk, status)
    best: list[tuple[Ints, Prior]] = []
    cautious: list[tuple[Ints, Prior]] = []

    pooling, bar = place_groups(histograms, spec, types)
    alone = (bar < np.inf) & (histograms.lengths > 0)

    def run(task: _Task) -> None:
        groups, scale = task.groups, unit[task.groups]
        # Estimates for cells of unequal sizes are only shown, never looked up.
        tabled = risks or not histograms.has_unequal_sizes[groups].all()
        given = BatchToFit(spec, histograms.batch(task.cells, scale), scale, tabled)
        try:
            if pooling:
                alone[groups] = given.evidence() > bar[groups]
                if not alone[groups].any():
                    return
                task = _Task(task.method, groups[alone[groups]], task.cells[alone[groups]])
                given, groups = given.part(np.flatnonzero(alone[groups])), task.groups
                scale = given.unit
            fit, sound = _fit_safely(task.method, given), True
        except np.linalg.LinAlgError:
            if len(groups) > 1:  # halve the batch until the group at fault is alone
                for half in np.array_split(np.arange(len(groups)), 2):
                    run(_Task(task.method, groups[half], task.cells[half]))
                return
            fit, sound = BatchEstimates(_raw(given), failures={0: "linear algebra failed"}), False
        bounded = np.clip(fit.estimate / scale[:, None], *spec.bounds)
        real = given.batch.units > 0
        estimate[task.cells[real]] = bounded[real]
        prior_mean[groups] = _prior_mean(given, fit, task.method) / scale
        report.method[groups] = task.method
        if fit.bandwidth is not None:
            report.bandwidth[groups] = fit.bandwidth
        for row, reason in fit.failures.items():
            report.status[groups[row]] = f"fallback: {reason}"
            report.bandwidth[groups[row]] = np.nan
        if risks and sound:
            both = _risks(given, bounded * scale[:, None]) / scale ** (2 - spec.scaled)
            report.risk[groups], report.raw_risk[groups] = np.where(np.isfinite(both), both, np.nan)
        # A power series has no other size to serve, and its atoms stop at the counts seen.
        if fit.prior and "conjugate prior" in spec.family.offers:
            best.append((groups, fit.prior))
        if intervals and sound:
            cautious.append((groups, given.prior(cautious_prior)))

    tasks = _plan(histograms, spec, alone)
    on_progress(int((~alone).sum()))
    for task, _ in zip(tasks, in_parallel(run, tasks), strict=True):
        on_progress(len(task.groups))
    priors = PriorStore.gather(n_groups, best)
    wide = PriorStore.gather(n_groups, cautious) if intervals else None
    pooling = pooling and pooling.without(alone)
    rules = Rules(spec, histograms, estimate, priors, prior_mean, report, wide, pooling)
    fill_pooled(rules, risks)
    return rules


def _plan(histograms: Histograms, spec: RuleSpec, wanted: Mask) -> list[_Task]:
    """Choose each group's method, and batch the groups that share one."""
    size, lengths = histograms.common_size, histograms.lengths
    unequal = histograms.has_unequal_sizes
    if unequal.any():
        require_unequal_sizes(spec)
    single_trials = (size == 1) & spec.family.sizing.caps_count
    plain = (lengths == 1) | single_trials
    equal_method = "neb" if spec.method == "auto" else spec.method
    shares = [
        ("constant", plain),
        (equal_method, ~plain & ~unequal),
        ("mixture" if equal_method == "neb" else spec.method, ~plain & unequal),
    ]
    return [
        _Task(name, groups, cells)
        for name, members in shares
        for groups, cells in histograms.batches(np.flatnonzero(members & wanted))
    ]


def _fit_safely(method: str, given: BatchToFit) -> BatchEstimates:
    """Replace failed rows by the smooth prior's rule, or by raw values if that fails too."""
    fit = constant.fit(given) if method == "constant" else METHODS[method].load()(given)
    for row in np.flatnonzero(~np.isfinite(fit.estimate).all(axis=1)):
        fit.failures.setdefault(int(row), "no finite estimate")
    if fit.failures:
        rows = np.array(list(fit.failures))
        part = given.part(rows)
        safe = part.under(part.prior()).estimate
        fit.estimate[rows] = np.where(
            np.isfinite(safe).all(axis=1, keepdims=True), safe, _raw(part)
        )
    return fit


def _raw(given: BatchToFit) -> Floats:
    return given.family.raw(given.batch.count, given.batch.size)


def _prior_mean(given: BatchToFit, fit: BatchEstimates, method: str) -> Floats:
    batch = given.batch
    if method == "constant":
        return fit.estimate[:, -1]
    if fit.prior is not None:
        return fit.prior.mean(given.family, batch.size[:, 0])
    return dot(_raw(given), batch.units) / batch.total


def _risks(given: BatchToFit, estimate: Floats) -> Floats:
    """The posterior expected loss per unit, of the estimates and of the raw values."""
    batch = given.batch

    def loss(prior: Prior, count: Floats, size: Floats, guess: Floats) -> Floats:
        posterior = Posterior(given.family, prior, count, size)
        return posterior.expected_loss(guess, given.spec.scaled)

    def per_unit(prior: Prior, guess: Floats) -> Floats:
        return dot(prior.evaluate(loss, batch.count, batch.size, guess), batch.units) / batch.total

    # The fitted prior alone understates a raw value's error in a group that has few events.
    wide, raw = given.prior(risk_prior), _raw(given)
    raw_risk = np.maximum(per_unit(given.prior(), raw), per_unit(wide, raw))
    return np.array([per_unit(wide, estimate), raw_risk])
