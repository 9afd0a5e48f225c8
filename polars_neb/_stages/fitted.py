"""Every stage's state for one table. A stage whose option was not given is None."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.threads import arithmetic
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.correction import Corrections
from polars_neb._stages.effects.stage import Effects
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows
from polars_neb._stages.saved import Kind, Lists, Saved
from polars_neb._stages.stated import Statement
from polars_neb._stages.time.stage import Time
from polars_neb._stages.units.stage import Units


@dataclass(frozen=True)
class Report:
    """What `summary` says of each group, beyond the stages' own states."""

    COLUMNS: ClassVar[dict[str, Kind]] = dict.fromkeys(("n_units", "risk", "raw_risk"), "number")

    n_units: Floats
    risk: Floats
    raw_risk: Floats

    def write(self) -> Saved:
        return Saved({"n_units": self.n_units, "risk": self.risk, "raw_risk": self.raw_risk})

    @staticmethod
    def read(saved: Saved) -> "Report":
        return Report(*(saved.groups[name] for name in Report.COLUMNS))


#: By their names in the model file.
STAGES: dict[str, Any] = {
    "statement": Statement,
    "effects": Effects,
    "units": Units,
    "time": Time,
    "priors": Priors,
    "corrections": Corrections,
    "report": Report,
}


@dataclass(frozen=True)
class Fitted:
    priors: Priors
    effects: Effects | None = None
    units: Units | None = None
    corrections: Corrections | None = None
    report: Report | None = None
    time: Time | None = None
    statement: Statement | None = None

    def apply(self, rows: Rows, by_row: bool = True) -> Rows:
        """The rows, with the parts that the stages before the prior add. See `Time.apply`."""
        with arithmetic():
            rows = self.with_predictors(rows)
            if self.time:
                rows = self.time.apply(self.priors.spec.family.borrowing, rows, by_row)
            elif self.units:
                rows = self.units.apply(self.priors.spec.family.borrowing, rows)
        return rows

    def with_predictors(self, rows: Rows) -> Rows:
        """The rows, with only their linear predictors."""
        if self.statement:
            rows = self.statement.apply(self.priors.spec.family.borrowing, rows)
        if self.effects:
            rows = self.effects.apply(rows)
        return rows

    def for_scoring(self) -> "Fitted":
        return replace(self, priors=self.priors.for_scoring())

    @property
    def status(self) -> list[str]:
        """Each group's first complaint."""
        status = self.priors.status
        for notes in (stage.status for stage in (self.effects, self.corrections) if stage):
            status = np.where(status == "ok", [note or "ok" for note in notes], status)
        return list(status)

    def write(self) -> Saved:
        """All stages' columns, and what each stage's groups share."""
        saved = {
            each.name: stage.write() for each in fields(self) if (stage := getattr(self, each.name))
        }
        groups = {name: column for each in saved.values() for name, column in each.groups.items()}
        return Saved(groups, {name: each.shared for name, each in saved.items()})

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Fitted":
        parts = {name: Saved(saved.groups, shared) for name, shared in saved.shared.items()}
        priors = Priors.read(parts.pop("priors"), spec)
        return Fitted(priors, **{name: STAGES[name].read(part) for name, part in parts.items()})

    @staticmethod
    def join(parts: Sequence["Fitted"]) -> "Fitted":
        """Runs of groups that were fitted in turn."""
        if len(parts) == 1:
            return parts[0]
        saved = [part.write() for part in parts]
        groups = {name: _joined([each.groups[name] for each in saved]) for name in saved[0].groups}
        return Fitted.read(Saved(groups, saved[0].shared), parts[0].priors.spec)


def _joined(columns: list[Any]) -> Any:
    if isinstance(columns[0], Lists):
        return Lists(*map(np.concatenate, zip(*columns, strict=True)))
    return list(chain(*columns)) if isinstance(columns[0], list) else np.concatenate(columns)
