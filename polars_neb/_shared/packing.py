"""What is shared, and a group's row rule, as JSON. Reading builds only the classes named here."""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from polars_neb._arrays import Floats
from polars_neb._shared.axes import Axis
from polars_neb._shared.correction import Correction
from polars_neb._shared.group_types import GroupTypes
from polars_neb._shared.regression import Regression
from polars_neb._shared.row_prior import RowPrior
from polars_neb._shared.row_rule import RowRule


@dataclass(frozen=True)
class Shared:
    """What pooled groups have in common. It is fitted first, and then handed to each."""

    types: GroupTypes | None = None
    bursts: Floats | None = None
    row_rule: RowRule | None = None
    #: How the fit of the types and the row rule went.
    status: str = "ok"


NOTHING_SHARED = Shared()

# The keys, and these classes' field names, are part of the model format.
_KINDS: dict[str, type] = {
    "shared": Shared,
    "types": GroupTypes,
    "row_rule": RowRule,
    "regression": Regression,
    "axis": Axis,
    "prior": RowPrior,
    "correction": Correction,
}


def pack(value: Shared | RowRule, shared: Shared = NOTHING_SHARED) -> str:
    """Parts that are `shared` are only referred to."""

    def plain(part: Any) -> Any:
        for name, known in _references(shared).items():
            if part is known:
                return {"same": name}
        if isinstance(part, np.ndarray):
            return {"array": part.tolist()}
        kind = next(name for name, known in _KINDS.items() if type(part) is known)
        return {"kind": kind} | {field.name: getattr(part, field.name) for field in fields(part)}

    return json.dumps(value, default=plain, separators=(",", ":"))


def unpack(text: str, shared: Shared = NOTHING_SHARED) -> Any:
    def build(entries: dict[str, Any]) -> Any:
        if "same" in entries:
            return _references(shared)[entries["same"]]
        if "array" in entries:
            return np.array(entries["array"], dtype=np.float64)
        return _KINDS[entries.pop("kind")](**entries)

    return json.loads(text, object_hook=build)


def _references(shared: Shared) -> dict[str, object]:
    rule = shared.row_rule
    return {"row_rule": rule, "regression": rule.regression} if rule else {}
