"""What the effects and prior stages lack in every format before 6."""

from typing import Any

from polars_neb._stages.prior.null_units import NullUnits

_Saved = dict[str, Any]


def fill_in(columns: _Saved, shared: _Saved) -> None:
    """In place. Those formats took each penalty as known, each effect's error as the same in all
    of a unit's rows, and rows with a null unit as like any others. No key had slopes."""
    for regression in filter(None, [shared.get("effects"), *columns.get("regression", ())]):
        regression.setdefault("varies_within_units", [False] * len(regression["axes"]))
        regression.setdefault("key_slopes", [])
        for axis in regression["axes"]:
            axis.setdefault("shared_variance", axis["contrast_variance"])
    columns.setdefault("null_units", NullUnits.none(len(columns["scale"])).write())
