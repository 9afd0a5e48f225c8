"""What Spark's executors run: Arrow tables in and out, around the core that Polars uses."""

from collections.abc import Callable

import numpy as np
import polars as pl
import pyarrow as pa

from polars_neb._aggregate import bin_centres, to_histograms
from polars_neb._fitting import fit_rules, warn_of_fallbacks
from polars_neb._groups import find_groups
from polars_neb._methods.problem import Settings
from polars_neb._rows import with_nulls
from polars_neb._storage import LIST_COLUMNS, rules_from_frame, rules_to_frame

RULES_SCHEMA = "bucket int, group int, shards int, prior_mean double, " + ", ".join(
    f"{name} array<double>" for name in LIST_COLUMNS
)
ESTIMATES_SCHEMA = "bucket int, group int, y double, s double, estimate double"


def fitter(settings: Settings) -> Callable[[pa.Table], pa.Table]:
    """From a bucket's cells to a row of rules for each of its groups."""

    def fit(table: pa.Table) -> pa.Table:
        cells = bin_centres(pl.DataFrame(table))
        groups = cells.select("bucket", "group", "shards").unique()
        cells = cells.with_columns(group=find_groups(cells, groups))
        rules, report, _ = fit_rules(to_histograms(cells, groups.height), settings)
        warn_of_fallbacks(settings, report)
        result = groups.hstack(rules_to_frame(rules)).to_arrow()
        # Spark's arrays are Arrow's lists, where Polars gives large lists.
        lists = pa.list_(pa.float64())
        fields = [x.with_type(lists) if x.name in LIST_COLUMNS else x for x in result.schema]
        return result.cast(pa.schema(fields))

    return fit


def applier(settings: Settings) -> Callable[[pa.Table, pa.Table], pa.Table]:
    """From distinct rows and their groups' rules to estimates."""

    def apply(wanted: pa.Table, fitted: pa.Table) -> pa.Table:
        rows, frame = pl.DataFrame(wanted).drop("shard"), pl.DataFrame(fitted)
        group = find_groups(rows, frame.select("group"))
        rows, group = rows.filter(group >= 0), group[group >= 0]
        estimate = np.empty(0)
        if rows.height:
            rules = rules_from_frame(frame, settings)
            estimate = rules.apply(group, rows["y"].to_numpy(), rows["s"].to_numpy())
        return rows.with_columns(with_nulls("estimate", estimate)).to_arrow()

    return apply
