"""Softmax with its log-sum-exp, which is Bayes' theorem on the scale of logs:

share_k = weight_k × p(count | k) / p(count),  p(count) = Σ_k weight_k × p(count | k)
"""

import math

import numpy as np

from polars_neb._core.arrays import LEAST_LOG, Floats
from polars_neb._core.elementary import exp, log, total_of
from polars_neb._core.kernels import inlined, kernel


def shares_of(logs: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """For a mixture, as groups by components by cells: the shares, and log p(count)."""
    log_weight = np.log(weight, where=weight > 0, out=np.full(weight.shape, -np.inf))
    return _in_place(np.add(logs, log_weight, order="C"), axis=1)


def normalise_logs(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """The shares along an axis, and the logs of their totals."""
    return _in_place(np.array(logs, np.float64, order="C"), axis)


def _in_place(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    before = logs.shape[:axis]
    after = logs.shape[axis + 1 :]
    groups = math.prod(before)
    cells = math.prod(after)
    log_totals = np.empty((groups, cells))
    if not after:
        _normalise_rows(logs.reshape(groups, logs.shape[axis]), log_totals)
    else:
        _normalise(logs.reshape(groups, logs.shape[axis], cells), log_totals, np.empty(cells))
    return logs, log_totals.reshape((*before, *after))


@inlined
def _share(below_peak: float) -> float:
    return exp(LEAST_LOG if below_peak < LEAST_LOG else below_peak)  # a NaN is kept


@inlined
def _log_total(total: float) -> float:
    return np.nan if np.isnan(total) else log(total, total - 1)


@kernel
def _normalise_rows(logs: Floats, log_totals: Floats) -> None:
    """`_normalise` along the last axis, so that the loops still run along the memory."""
    for group in range(len(logs)):
        row = logs[group]
        peak = -np.inf
        for k in range(len(row)):
            peak = row[k] if row[k] > peak else peak
        for k in range(len(row)):
            row[k] = _share(row[k] - peak)
        total = total_of(row)
        per_total = 1 / total
        for k in range(len(row)):
            row[k] *= per_total
        log_totals[group, 0] = peak + _log_total(total)


@kernel
def _normalise(logs: Floats, log_totals: Floats, total: Floats) -> None:
    """Turn logs into shares along the middle axis. `total` is room for one group's cells."""
    groups, components, cells = logs.shape
    for group in range(groups):
        peak = log_totals[group]
        for cell in range(cells):
            peak[cell] = -np.inf
            total[cell] = 0
        for k in range(components):
            for cell in range(cells):
                value = logs[group, k, cell]
                peak[cell] = value if value > peak[cell] else peak[cell]
        for k in range(components):
            for cell in range(cells):
                share = _share(logs[group, k, cell] - peak[cell])
                logs[group, k, cell] = share
                total[cell] += share
        for cell in range(cells):
            peak[cell] += _log_total(total[cell])
            total[cell] = 1 / total[cell]
        for k in range(components):
            for cell in range(cells):
                logs[group, k, cell] *= total[cell]
