"""The one loop over the stages: to fit them, and to update them."""

from dataclasses import replace

import numpy as np

from polars_neb._core.threads import arithmetic
from polars_neb._stages.fitted import STAGES, Fitted
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.rows import Membership, Rows, Times
from polars_neb._stages.stage import LastStep, Plan, Stage


def fit(plan: Plan, rows: Rows) -> tuple[Fitted, Rows]:
    """Each stage in turn, on the rows as the earlier ones left them. Also gives those rows.

    No stage is fitted to a gross error. Rows that have no units or covariates keep theirs for the
    prior, whose cells are judged by the same rule.
    """
    if rows.covariates or rows.membership is not None:
        with arithmetic():
            is_gross = gross_errors(plan.family, rows, plan.pool)
        if is_gross.any():
            fitted, _ = _fit(replace(plan, by_row=False), rows.of_whole_units(~is_gross))
            return fitted, fitted.apply(rows, plan.by_row)
    return _fit(plan, rows)


def _fit(plan: Plan, rows: Rows) -> tuple[Fitted, Rows]:
    stages: list[Stage] = []
    last_steps = [type(stage) for stage in plan.shared if isinstance(stage, LastStep)]
    with arithmetic():
        for kind in (*STAGES, *last_steps):
            if kind.is_wanted(plan, rows):
                stages.append(kind.fit(replace(plan, earlier=tuple(stages)), rows))
                rows = stages[-1].apply(plan.family, rows, plan.by_row)
    return Fitted.of(*stages), rows


def update(fitted: Fitted, rows: Rows) -> tuple[Fitted, Rows]:
    """Take in new rows of units, with their memory. The rows come back with the units' states."""
    assert rows.units.memory
    rows = rows.with_units(whole=rows.units.memory.fitted)
    stages = []
    with arithmetic():
        for stage in fitted.stages:
            stage, rows = stage.update(fitted.family.borrowing, rows)
            stages.append(stage)
    return replace(fitted, stages=tuple(stages)), rows


def sharing_time(unseen: Fitted, fitted: Fitted) -> Fitted:
    """An unseen pooled group's stages, with the fitted groups' present common component."""
    if not fitted.time:
        return unseen
    nothing = np.empty(0)
    none = np.empty(0, dtype=np.int64)
    rows = Rows(1, none, nothing, nothing, nothing)
    rows = replace(rows, membership=Membership(none, nothing), when=Times(nothing))
    with arithmetic():
        return unseen.with_stage(fitted.time.for_groups_of(fitted.family.borrowing, rows))
