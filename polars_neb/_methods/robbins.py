"""Robbins' formula, δ(y) = (a_y / a_(y+1)) c(y + 1) / c(y), with no smoothing or constraint."""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.base import NaturalRule
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.natural import Group, fit_each


def fit(given: BatchToFit) -> BatchEstimates:
    return fit_each(given, _fit_group)


def _fit_group(spec: RuleSpec, group: Group) -> tuple[NaturalRule, float]:
    def units_at(count: Floats) -> Floats:
        place = np.minimum(np.searchsorted(group.count, count), len(group.count) - 1)
        return np.where(group.count[place] == count, group.units[place], 0.0)

    def rule(count: Floats) -> Floats:
        here = units_at(count)
        # Where the formula would divide by zero, take the two frequencies to be equal.
        odds = np.divide(units_at(count + 1), here, out=np.ones_like(here), where=here > 0)
        return spec.family.ratio(count, group.size[:1]) * odds

    return rule, np.nan
