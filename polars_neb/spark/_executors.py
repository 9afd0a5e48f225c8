"""What Spark's executors run: Arrow tables in and out, around the core that Polars uses."""

from collections.abc import Callable

import numpy as np
import polars as pl
import pyarrow as pa

from polars_neb._fit.fitting import fit_rules, warn_of_fallbacks
from polars_neb._fit.table import LIST_COLUMNS, rules_from_frame, rules_to_frame
from polars_neb._methods.interface import RuleSpec
from polars_neb._rows.aggregate import bin_centres, to_histograms
from polars_neb._rows.checking import with_nulls
from polars_neb._rows.groups import find_groups

_FIELDS = ["bucket int, group int, shards int, method string, status string"]
_FIELDS += [f"{name} double" for name in ("bandwidth", "risk", "raw_risk", "prior_mean")]
RULES_SCHEMA = ", ".join([*_FIELDS, *(f"{name} array<double>" for name in LIST_COLUMNS)])
ESTIMATES_SCHEMA = "bucket int, group int, y double, s double, estimate double"


def fitter(spec: RuleSpec) -> Callable[[pa.Table], pa.Table]:
    """From a bucket's cells to a row of rules for each of its groups."""

    def fit(table: pa.Table) -> pa.Table:
        cells = bin_centres(pl.DataFrame(table))
        groups = cells.select("bucket", "group", "shards").unique()
        cells = cells.with_columns(group=find_groups(cells, groups))
        rules = fit_rules(to_histograms(cells, groups.height), spec)
        warn_of_fallbacks(rules)
        result = groups.hstack(rules_to_frame(rules)).to_arrow()
        # Spark's arrays are Arrow's lists, where Polars gives large lists.
        lists = pa.list_(pa.float64())
        narrow = {pa.large_list(pa.float64()): lists, pa.large_string(): pa.string()}
        fields = [field.with_type(narrow.get(field.type, field.type)) for field in result.schema]
        return result.cast(pa.schema(fields))

    return fit


def applier(spec: RuleSpec) -> Callable[[pa.Table, pa.Table], pa.Table]:
    """From distinct rows and their groups' rules to estimates."""

    def apply(wanted: pa.Table, fitted: pa.Table) -> pa.Table:
        rows, frame = pl.DataFrame(wanted).drop("shard"), pl.DataFrame(fitted)
        group = find_groups(rows, frame.select("group"))
        rows, group = rows.filter(group >= 0), group[group >= 0]
        estimate = np.empty(0)
        if rows.height:
            rules = rules_from_frame(frame, spec)
            estimate = rules.apply(group, rows["y"].to_numpy(), rows["s"].to_numpy())
        return rows.with_columns(with_nulls("estimate", estimate)).to_arrow()

    return apply
