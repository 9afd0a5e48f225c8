"""From histograms to rules: the one path that every door shares."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_neb._arrays import Floats, Ints, dot
from polars_neb._cells import Histograms
from polars_neb._errors import FallbackWarning
from polars_neb._families.base import ConjugateFamily
from polars_neb._methods import METHODS, constant, require_unequal_sizes
from polars_neb._methods.problem import Fit, Problem, Settings
from polars_neb._priors.prior import Posterior, Prior
from polars_neb._priors.store import PriorStore
from polars_neb._rules import Rules
from polars_neb._threads import in_parallel


@dataclass(frozen=True)
class Report:
    """How each group's fit went. Risks are NaN unless they were asked for."""

    method: NDArray[np.object_]
    bandwidth: Floats
    risk: Floats
    raw_risk: Floats
    status: NDArray[np.object_]


class Fitted(NamedTuple):
    rules: Rules
    report: Report
    #: The priors that intervals use, if they were asked for.
    cautious: PriorStore


class _Priors(NamedTuple):
    groups: Ints
    best: Prior | None
    cautious: Prior | None


class _Task(NamedTuple):
    method: str
    fit: Callable[[Problem], Fit]
    groups: Ints
    cells: Ints


def fit_rules(
    histograms: Histograms,
    settings: Settings,
    *,
    risks: bool = False,
    intervals: bool = False,
    last_is_pooled: bool = False,
    on_progress: Callable[[int], object] = lambda groups: None,
) -> Fitted:
    """Fit every group. One that fails gets a safe rule and a status, and harms no other."""
    n_groups, unit = histograms.n_groups, histograms.unit(settings.family)
    estimate, prior_mean = np.empty(len(histograms.count)), np.full(n_groups, np.nan)
    report = Report(
        method=np.full(n_groups, None, dtype=object),
        bandwidth=np.full(n_groups, np.nan),
        risk=np.full(n_groups, np.nan),
        raw_risk=np.full(n_groups, np.nan),
        status=np.where(histograms.lengths > 0, "ok", "no data").astype(object),
    )

    def run(task: _Task) -> list[_Priors]:
        groups, scale = task.groups, unit[task.groups]
        problem = Problem(settings, histograms.batch(task.cells, scale), scale)
        try:
            fit, sound = _fit_safely(task.fit, problem), True
        except np.linalg.LinAlgError:
            if len(groups) > 1:  # halve the batch until the group at fault is alone
                halves = zip(np.array_split(groups, 2), np.array_split(task.cells, 2), strict=True)
                return [x for half in halves for x in run(_Task(task.method, task.fit, *half))]
            fit, sound = Fit(_raw(problem), failures={0: "linear algebra failed"}), False
        bounded = np.clip(fit.estimate / scale[:, None], *settings.bounds)
        real = problem.batch.units > 0
        estimate[task.cells[real]] = bounded[real]
        prior_mean[groups] = _prior_mean(problem, fit, task.method) / scale
        report.method[groups] = task.method
        if fit.bandwidth is not None:
            report.bandwidth[groups] = fit.bandwidth
        for row, reason in fit.failures.items():
            report.status[groups[row]] = f"fallback: {reason}"
            report.bandwidth[groups[row]] = np.nan
        if risks and sound:
            both = _risks(problem, bounded * scale[:, None]) / scale ** (2 - settings.scaled)
            report.risk[groups], report.raw_risk[groups] = np.where(np.isfinite(both), both, np.nan)
        # A power series has no other size to serve, and its atoms stop at the counts seen.
        prior = fit.prior if isinstance(settings.family, ConjugateFamily) else None
        return [_Priors(groups, prior, problem.cautious_prior if intervals and sound else None)]

    tasks, priors = _plan(histograms, settings, last_is_pooled), []
    on_progress(int((histograms.lengths == 0).sum()))
    for task, results in zip(tasks, in_parallel(run, tasks), strict=True):
        priors += results
        on_progress(len(task.groups))
    best = PriorStore.gather(n_groups, [(x.groups, x.best) for x in priors if x.best])
    cautious = PriorStore.gather(n_groups, [(x.groups, x.cautious) for x in priors if x.cautious])
    return Fitted(Rules(settings, histograms, estimate, best, prior_mean), report, cautious)


def _plan(histograms: Histograms, settings: Settings, last_is_pooled: bool) -> list[_Task]:
    """Choose each group's method, and batch the groups that share one."""
    size, lengths = histograms.common_size, histograms.lengths
    unequal = np.isnan(size) & (lengths > 0)
    # The pool of all groups may be unequal when no group is, and must not stop the fit.
    if unequal[: len(unequal) - last_is_pooled].any():
        require_unequal_sizes(settings)
    single_trials = (size == 1) & (settings.family.name == "binomial")
    plain = (lengths == 1) | single_trials
    auto, able = settings.method == "auto", METHODS[settings.method].takes_unequal_sizes
    shares = [
        ("constant", plain),
        ("neb" if auto else settings.method, (lengths > 0) & ~plain & ~unequal),
        (settings.method if able and not auto else "mixture", unequal),
    ]
    return [
        _Task(name, constant.fit if name == "constant" else METHODS[name].load(), groups, cells)
        for name, members in shares
        for groups, cells in histograms.batches(np.flatnonzero(members))
    ]


def _fit_safely(method: Callable[[Problem], Fit], problem: Problem) -> Fit:
    """Replace failed rows by the smooth prior's rule, or by raw values if that fails too."""
    fit = method(problem)
    for row in np.flatnonzero(~np.isfinite(fit.estimate).all(axis=1)):
        fit.failures.setdefault(int(row), "no finite estimate")
    if fit.failures:
        rows = np.array(list(fit.failures))
        part = replace(problem, batch=problem.batch[rows], unit=problem.unit[rows])
        safe = part.under(part.smooth_prior).estimate
        fit.estimate[rows] = np.where(
            np.isfinite(safe).all(axis=1, keepdims=True), safe, _raw(part)
        )
    return fit


def _raw(problem: Problem) -> Floats:
    return problem.family.raw(problem.batch.count, problem.batch.size)


def _prior_mean(problem: Problem, fit: Fit, method: str) -> Floats:
    batch = problem.batch
    if method == "constant":
        return fit.estimate[:, -1]
    if fit.prior is not None:
        return fit.prior.mean(problem.family, batch.size[:, 0])
    return dot(_raw(problem), batch.units) / batch.total


def _risks(problem: Problem, estimate: Floats) -> Floats:
    """The posterior expected loss per unit, of the estimates and of the raw values."""
    batch = problem.batch

    def loss(prior: Prior, count: Floats, size: Floats, guess: Floats) -> Floats:
        posterior = Posterior(problem.family, prior, count, size)
        return posterior.expected_loss(guess, problem.settings.scaled)

    def per_unit(prior: Prior, guess: Floats) -> Floats:
        return dot(prior.evaluate(loss, batch.count, batch.size, guess), batch.units) / batch.total

    # The fitted prior alone understates a raw value's error in a group that has few events.
    wide, raw = problem.risk_prior, _raw(problem)
    raw_risk = np.maximum(per_unit(problem.smooth_prior, raw), per_unit(wide, raw))
    return np.array([per_unit(wide, estimate), raw_risk])


def warn_of_fallbacks(settings: Settings, report: Report, last_is_pooled: bool = False) -> None:
    """One warning for all that a query could not do as asked."""
    notes = []
    statuses = Counter(report.status.tolist())
    failed = {status: n for status, n in statuses.items() if status.startswith("fallback")}
    if failed:
        reasons = ", ".join(sorted(status.removeprefix("fallback: ") for status in failed))
        notes.append(
            f"the solver failed in {sum(failed.values())} group(s) ({reasons}), which got the "
            "smooth prior's or raw estimates instead; neb.fit(...).summary shows which"
        )
    unequal = int((report.method[: len(report.method) - last_is_pooled] == "mixture").sum())
    if unequal and settings.bandwidth:
        notes.append(f"bandwidth has no effect in the {unequal} group(s) of unequal sizes")
    if notes:
        warnings.warn("; ".join(notes), FallbackWarning, stacklevel=3)
