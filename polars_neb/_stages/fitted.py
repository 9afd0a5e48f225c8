"""A model: the list of its stages. A stage whose option was not given is absent."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.threads import arithmetic
from polars_neb._families.interface import Family
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.effects.stage import Effects
from polars_neb._stages.given_mean import GivenMean
from polars_neb._stages.prior.given import GivenPrior
from polars_neb._stages.prior.learned import LearnedPrior
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows
from polars_neb._stages.saved import Kind, Lists, Saved
from polars_neb._stages.stage import LastStep, Stage, find
from polars_neb._stages.time.stage import Time
from polars_neb._stages.units.stage import Units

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
