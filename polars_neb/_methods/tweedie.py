"""Tweedie's formula for log θ, with a Gaussian kernel estimate of the counts' density f.

E[log θ | y] = (log f)'(y) - (log a)'(y); the estimate is its exponential.
"""

from functools import partial

import numpy as np
from scipy import special

from polars_neb._core.arrays import TINY, Floats
from polars_neb._families.base import Family, NaturalRule
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.natural import Group, fit_each, kernel_blocks, risk_estimate

# In standard deviations of a typical count's noise.
_RELATIVE_BANDWIDTHS = (0.4, 0.6, 0.9, 1.3, 2.0)
# In counts.
_LEAST_BANDWIDTH = 0.6
_BINS_A_BANDWIDTH = 20
_STANDARD_ERRORS = 3


def fit(given: BatchToFit) -> BatchEstimates:
    return fit_each(given, _fit_group)


def _fit_group(spec: RuleSpec, group: Group) -> tuple[NaturalRule, float]:
    family = spec.family
    mean = np.average(group.count, weights=group.units)
    noise = np.sqrt(mean * (1 - mean / family.top(group.size)[0]))
    bandwidths = spec.bandwidth or [
        max(sds * noise, _LEAST_BANDWIDTH) for sds in _RELATIVE_BANDWIDTHS
    ]
    rules = [partial(_rule, family, group, bandwidth) for bandwidth in bandwidths]
    best = int(np.argmin([risk_estimate(family, group, rule, spec.scaled) for rule in rules]))
    return rules[best], bandwidths[best]


def _rule(family: Family, group: Group, bandwidth: float, count: Floats) -> Floats:
    # Counts in one bin act as one, which bounds the work per count.
    place = np.unique(np.floor(group.count * (_BINS_A_BANDWIDTH / bandwidth)), return_inverse=True)[
        1
    ]
    units = np.bincount(place, group.units)
    sources = np.bincount(place, group.units * group.count) / units
    slope = np.empty_like(count)
    for rows, columns, distance in kernel_blocks(count, sources, bandwidth):
        density = np.exp(-(distance**2) / 2) * units[columns]
        slope[rows] = -(density * distance).sum(axis=1) / (density.sum(axis=1) + TINY) / bandwidth
    failures = family.top(group.size)[0] - count
    # A narrow kernel's slope beside a lone count is wild; allow a few standard errors of log θ.
    limit = _STANDARD_ERRORS * np.sqrt(1 / (count + 1) + 1 / (failures + 1))
    log_theta = special.digamma(count + 1) + np.clip(slope, -limit, limit)
    log_theta -= np.where(failures < np.inf, special.digamma(failures + 1), 0)
    return np.asarray(np.exp(log_theta))
