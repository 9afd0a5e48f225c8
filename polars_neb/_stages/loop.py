"""A model is a list of stages. This is that list, and the one loop that fits and updates it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.threads import arithmetic
from polars_neb._families.base import Family
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import (
    Kind,
    LastStep,
    Lists,
    Membership,
    Plan,
    Rows,
    Saved,
    Stage,
    Times,
    find,
)
from polars_neb._stages.covariates.stage import Effects
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.prior.fit import Priors, fit_priors
from polars_neb._stages.prior.given import GivenMean, GivenPrior
from polars_neb._stages.prior.stage import LearnedPrior, misfit_of
from polars_neb._stages.time.stage import Time
from polars_neb._stages.units import Units

# --------------------------------------------------------------------------------------------------
# A model: the list of its stages. A stage whose option was not given is absent.

#: In the order in which they are fitted and applied.
STAGES: tuple[type[Stage], ...] = (GivenMean, Effects, Units, Time, LearnedPrior, GivenPrior)


@dataclass(frozen=True)
class Report:
    """What `summary` says of each group, beyond the stages' own states."""

    NAME: ClassVar[str] = "report"
    COLUMNS: ClassVar[dict[str, Kind]] = dict.fromkeys(("n_units", "risk", "raw_risk"), "number")

    n_units: Floats
    risk: Floats
    raw_risk: Floats

    def write(self) -> Saved:
        return Saved({"n_units": self.n_units, "risk": self.risk, "raw_risk": self.raw_risk})

    @staticmethod
    def read(saved: Saved) -> "Report":
        return Report(*(saved.groups[name] for name in Report.COLUMNS))


@dataclass(frozen=True)
class Fitted:
    stages: tuple[Stage, ...]
    report: Report | None = None

    @staticmethod
    def of(*stages: Stage, report: Report | None = None) -> "Fitted":
        places = {kind: place for place, kind in enumerate(STAGES)}
        in_order = sorted(stages, key=lambda stage: places.get(type(stage), len(STAGES)))
        return Fitted(tuple(in_order), report)

    @property
    def prior(self) -> LearnedPrior:
        """The prior stage, learned or given. Every model has one."""
        stage = find(LearnedPrior, self.stages)
        assert stage
        return stage

    @property
    def priors(self) -> Priors:
        return self.prior.priors

    @property
    def family(self) -> Family:
        return self.priors.spec.family

    @property
    def effects(self) -> Effects | None:
        return find(Effects, self.stages)

    @property
    def units(self) -> Units | None:
        return find(Units, self.stages)

    @property
    def time(self) -> Time | None:
        return find(Time, self.stages)

    @property
    def last_step(self) -> LastStep | None:
        return next((stage for stage in self.stages if isinstance(stage, LastStep)), None)

    def with_stage(self, stage: Stage) -> "Fitted":
        """In place of any of its kind."""
        return Fitted.of(*self.without(type(stage)).stages, stage, report=self.report)

    def without(self, *kinds: type[Stage]) -> "Fitted":
        return replace(self, stages=tuple(x for x in self.stages if not isinstance(x, kinds)))

    def with_priors(self, priors: Priors) -> "Fitted":
        return self.with_stage(replace(self.prior, priors=priors))

    def for_scoring(self) -> "Fitted":
        return self.with_priors(self.priors.for_scoring())

    def apply(self, rows: Rows, by_row: bool = True) -> Rows:
        """The rows, with every stage's part."""
        if len(self.stages) == 1:  # only a prior, whose family need not be one that can borrow
            return rows
        with arithmetic():
            for stage in self.stages:
                rows = stage.apply(self.family.borrowing, rows, by_row)
        return rows

    @property
    def status(self) -> list[str]:
        """Each group's first complaint, beginning with its prior's."""
        status = self.priors.status
        for stage in self.without(LearnedPrior).stages:
            if (notes := stage.complaints()) is not None:
                status = np.where(status == "ok", [note or "ok" for note in notes], status)
        return list(status)

    def write(self) -> Saved:
        """All stages' columns, and what each stage's groups share."""
        saved = {stage.NAME: stage.write() for stage in self.stages}
        if self.report:
            saved[Report.NAME] = self.report.write()
        groups = {name: column for each in saved.values() for name, column in each.groups.items()}
        return Saved(groups, {name: each.shared for name, each in saved.items()})

    @staticmethod
    def read(saved: Saved, spec: RuleSpec, kinds: Iterable[type[Stage]]) -> "Fitted":
        parts = {name: Saved(saved.groups, shared) for name, shared in saved.shared.items()}
        report = Report.read(parts.pop(Report.NAME)) if Report.NAME in parts else None
        by_name = {kind.NAME: kind for kind in kinds}
        stages = (by_name[name].read(part, spec) for name, part in parts.items())
        return Fitted.of(*stages, report=report)

    @staticmethod
    def join(parts: Sequence["Fitted"]) -> "Fitted":
        """Runs of groups that were fitted in turn."""
        if len(parts) == 1:
            return parts[0]
        saved = [part.write() for part in parts]
        groups = {name: _joined([each.groups[name] for each in saved]) for name in saved[0].groups}
        kinds = map(type, parts[0].stages)
        return Fitted.read(Saved(groups, saved[0].shared), parts[0].priors.spec, kinds)


def _joined(columns: list[Any]) -> Any:
    if isinstance(columns[0], Lists):
        return Lists(*map(np.concatenate, zip(*columns, strict=True)))
    return list(chain(*columns)) if isinstance(columns[0], list) else np.concatenate(columns)


# --------------------------------------------------------------------------------------------------
# The one loop over the stages: to fit them, and to update them.


def fit(plan: Plan, rows: Rows) -> tuple[Fitted, Rows]:
    """Each stage in turn, on the rows as the earlier ones left them. Also gives those rows.

    No stage is fitted to a gross error. Rows that have no units or covariates keep theirs for the
    prior, whose cells are judged by the same rule.
    """
    if rows.covariates or rows.membership is not None:
        with arithmetic():
            is_gross = gross_errors(plan.family, rows, plan.pool)
        if is_gross.any():
            fitted, _ = _fit(replace(plan, by_row=False), rows.take_units(~is_gross))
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


# --------------------------------------------------------------------------------------------------
# A model as the default options would have fitted it. Intervals and predictions are read there.


def by_default(fitted: Fitted, family: Family) -> Fitted:
    """With the default's estimates, and the priors for intervals. Cells are enough for both."""
    priors = fitted.priors
    spec = RuleSpec(family)
    defaults = (spec, replace(spec, method="neb"))
    is_default = priors.spec.family.natural == family.natural
    is_default &= replace(priors.spec, family=family) in defaults
    if is_default and "intervals" in priors.stores:
        return fitted
    with arithmetic():
        classes = priors.pooling.classes if priors.pooling else None
        misfit = misfit_of(fitted.stages)
        refit = fit_priors(
            priors.cells, spec, priors.single_trials, classes, ["intervals"], misfit=misfit
        )
    if is_default:
        refit = replace(priors, stores=refit.stores | priors.stores)
    elif fitted.effects:  # priors from format 2 were not fitted to these cells
        refit = replace(
            priors,
            spec=spec,
            estimate=refit.estimate,
            prior_mean=refit.prior_mean,
            bandwidth=refit.bandwidth,
        )
    return fitted.with_priors(replace(refit, least_left_out=priors.least_left_out))


def on_means(fitted: Fitted) -> Fitted:
    """For the mean rates of rows that have no data, which need no new fit under any options."""
    spec = replace(fitted.priors.spec, scaled=False, bounds=(-np.inf, np.inf))
    return fitted.with_priors(replace(fitted.priors, spec=spec))
