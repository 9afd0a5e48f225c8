"""Bayes' theorem for a mixture's components:

    share_k = weight_k × p(count | k) / p(count),  p(count) = Σ_k weight_k × p(count | k)

Shapes: logs and shares are groups by components by cells. Weights may have one group, or one cell.
"""

import numpy as np

from polars_neb._core.arrays import LEAST_LOG, Floats
from polars_neb._core.elementary import exp, log
from polars_neb._core.kernels import kernel


def shares_of(logs: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The shares, and log p(count) as groups by cells. `logs` is overwritten."""
    log_weight = np.log(weight, where=weight > 0, out=np.full(weight.shape, -np.inf))
    shares = np.ascontiguousarray(logs)
    shares += log_weight
    return shares, _normalise(shares)


@kernel
def _normalise(logs: Floats) -> Floats:
    """Turn logs into shares, in place. Gives the logs of their totals."""
    groups, components, cells = logs.shape
    log_totals = np.empty((groups, cells))
    total = np.empty(cells)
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
                below = logs[group, k, cell] - peak[cell]
                share = exp(LEAST_LOG if below < LEAST_LOG else below)  # a NaN is kept
                logs[group, k, cell] = share
                total[cell] += share
        for cell in range(cells):
            peak[cell] += np.nan if np.isnan(total[cell]) else log(total[cell], total[cell] - 1)
            total[cell] = 1 / total[cell]
        for k in range(components):
            for cell in range(cells):
                logs[group, k, cell] *= total[cell]
    return log_totals
