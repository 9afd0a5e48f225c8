"""What the effects and prior stages lack in every format before 6."""

from typing import Any

import polars as pl

from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.null_units import NullUnits
from polars_neb._storage.table import columns_of, from_columns

_Saved = dict[str, Any]


def read_stages(frame: pl.DataFrame, spec: RuleSpec, shared: _Saved) -> Fitted:
    """Those formats took each penalty as known, each effect's error as the same in all of a unit's
    rows, and rows with a null unit as like any others. No key had slopes."""
    columns = columns_of(frame)
    for regression in filter(None, [shared.get("effects"), *columns.get("regression", ())]):
        regression.setdefault("varies_within_units", [False] * len(regression["axes"]))
        regression.setdefault("key_slopes", [])
        for axis in regression["axes"]:
            axis.setdefault("shared_variance", axis["contrast_variance"])
    columns.setdefault("null_units", NullUnits.none(len(columns["scale"])).write())
    return from_columns(columns, spec, shared)
