"""All that is learned about a table's groups, and the estimates that it gives for checked rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints
from polars_neb._fit.fitting import fit_rules
from polars_neb._fit.row_rules import RowRules
from polars_neb._fit.rules import Rules
from polars_neb._fit.threads import run_streamed
from polars_neb._methods.interface import RuleSpec
from polars_neb._rows.checking import as_doubles, counts_and_sizes
from polars_neb._shared.packing import NOTHING_SHARED, Shared
from polars_neb._shared.regression import Centre, Observed
from polars_neb._shared.row_rule import RowRule


@dataclass(frozen=True)
class Learned:
    #: By count and size alone.
    rules: Rules
    shared: Shared = NOTHING_SHARED
    #: With `unit`, as `fit_bursts` gives them.
    bursts: Floats | None = None
    row_rules: RowRules | None = None

    def estimates(self, rows: pl.DataFrame, size: object) -> Floats:
        """For cleaned rows with their `group`; `size` serves if they have none. NaN for a null."""
        rules, group = self.rules, rows["group"].to_numpy()
        estimate = rules.apply(group, *counts_and_sizes(rows, size))
        if self.row_rules is None:
            return estimate

        def fill(block: tuple[RowRule, Ints, Observed, Centre]) -> None:
            rule, at, seen, centre = block
            unit = rule.regression.unit
            plain = estimate[at] * unit, rules.prior_mean[group[at]] * unit
            better = rule.estimate(rules.spec, seen, centre, *plain) / unit
            estimate[at] = np.clip(
                np.where(np.isfinite(better), better, estimate[at]), *rules.spec.bounds
            )

        run_streamed(fill, self.row_rules.blocks(as_doubles(rows, size), ~np.isnan(estimate)))
        return estimate

    @cached_property
    def for_intervals(self) -> "Learned":
        """With the smooth priors that intervals need, which the histograms are enough to refit."""
        if self.rules.cautious is not None:
            return self
        spec = RuleSpec(self.rules.spec.family, method="mixture")
        rules = fit_rules(self.rules.histograms, spec, self.shared.types, intervals=True)
        row_rules = self.row_rules
        if row_rules:
            regressed = np.array([rule.prior is not None for rule in row_rules.rules] + [False])
            row_rules = replace(
                row_rules, number=np.where(regressed[row_rules.number], row_rules.number, -1)
            )
        return replace(self, rules=rules, row_rules=row_rules)
