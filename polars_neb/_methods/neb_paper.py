"""The paper's estimator (Definitions 1A and 1B), on distinct counts, with λ by its ARE.

Each group has a quadratic program for each λ. Groups with equally many distinct counts are set up
together, as a stack, since a small program takes longer to set up than to solve.
"""

from collections.abc import Iterator

import numpy as np

from polars_neb._core.arrays import Floats, Ints, spans
from polars_neb._families.interface import NaturalRule
from polars_neb._methods.interface import BatchEstimates, BatchToFit
from polars_neb._methods.interpolation import natural_splines, through
from polars_neb._methods.natural import Group, from_rules, risk_estimate
from polars_neb._methods.paper_programs import SOLVED, Programs, has_unknown

BANDWIDTHS = tuple(np.linspace(10, 100, 10).tolist())
# Entries in a stack's kernel matrices, for each λ.
_STACK_ENTRIES = 20_000


def fit(given: BatchToFit) -> BatchEstimates:
    spec = given.spec
    bandwidths = np.array(spec.bandwidth or BANDWIDTHS)
    rules: dict[int, tuple[NaturalRule, float]] = {}
    failures = {}
    for rows, stack in _stacks(given):
        programs = Programs(spec, stack)
        values, statuses = programs.solve(bandwidths, np.outer(given.scale[rows], spec.bounds))
        risks = _risks(given, stack, programs.knots, values)
        # The least risk among the programs that were solved.
        choices = np.lexsort([risks, statuses != SOLVED])[:, 0]
        for place, (row, best) in enumerate(zip(rows.tolist(), choices.tolist(), strict=True)):
            rules[row] = through(programs.knots[place], values[place, best]), bandwidths[best]
            if statuses[place, best] != SOLVED:
                failures[row] = statuses[place, best]

    result = from_rules(given, (rules[row] for row in range(len(given.batch))))
    result.failures = failures
    # Removes what interpolation and the solver's tolerance leave.
    result.estimate = np.minimum(result.estimate, given.family.ceiling)
    if spec.monotone:
        result.estimate = np.maximum.accumulate(result.estimate, axis=1)
    return result


def _stacks(given: BatchToFit) -> Iterator[tuple[Ints, Group]]:
    """Rows of the batch whose programs have one shape, and their histograms without padding."""
    batch = given.batch
    is_cell = batch.units > 0
    is_unknown = is_cell & has_unknown(given.spec, batch.count, batch.size)
    shapes = np.column_stack([is_cell.sum(axis=1), is_unknown.sum(axis=1)])
    for cells, unknowns in np.unique(shapes, axis=0).tolist():
        same = np.flatnonzero((shapes == (cells, unknowns)).all(axis=1))
        for span in spans(len(same), max(_STACK_ENTRIES // cells**2, 1)):
            rows = same[span]
            columns = (batch.count, batch.size, batch.units)
            yield rows, Group(*(each[rows, :cells] for each in columns))


def _risks(given: BatchToFit, stack: Group, knots: Floats, values: Floats) -> Floats:
    """The ARE, as groups by λ. It reads each rule at unobserved counts from a cubic spline."""
    for_every_rule = Group(stack.count[:, None], stack.size[:, None], stack.units[:, None])
    rules = natural_splines(knots, values)
    risks = risk_estimate(given.family, for_every_rule, rules, given.spec.scaled)
    return np.where(np.isnan(risks), np.inf, risks)
