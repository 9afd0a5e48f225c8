"""The fields that regressions lack in every format before 6."""

from typing import Any

_Saved = dict[str, Any]


def fill_regressions(columns: _Saved, shared: _Saved) -> None:
    """In place. Those formats took each effect's error as the same in all of a unit's rows."""
    for regression in filter(None, [shared.get("effects"), *columns.get("regression", ())]):
        regression.setdefault("varies_within_units", [False] * len(regression["axes"]))
