"""What a model learned about its covariates, as a table."""

import numpy as np
import polars as pl

from polars_neb._model.contents import ModelContents, with_keys
from polars_neb._shared.axes import Axis
from polars_neb._shared.regression import Regression

_SCHEMA = pl.Schema({"covariate": pl.String, "value": pl.String, "effect": pl.Float64})


def regressions(model: ModelContents) -> dict[int, Regression]:
    """By group; the one that pooled groups share is group -1's."""
    shared, row_rules = model.learned.shared.row_rule, model.learned.row_rules
    if shared or not row_rules:
        return {-1: shared.regression} if shared else {}
    numbers = enumerate(row_rules.number.tolist())
    return {group: row_rules.rules[number].regression for group, number in numbers if number >= 0}


def effects(model: ModelContents) -> pl.DataFrame:
    parts = [pl.DataFrame(schema=_SCHEMA).with_columns(group=pl.lit(0))]
    for group, regression in regressions(model).items():
        for axis, effect in zip(regression.axes, regression.effects, strict=True):
            values = points(axis, model.kinds[axis.covariate])
            texts = (
                values.dt.to_string("polars")
                if values.dtype == pl.Duration
                else values.cast(pl.String)
            )
            if axis.is_curve and effect[-1]:
                texts = texts.extend_constant(None, 1)
            label = model.labels[f"x{axis.covariate}"]
            table = pl.DataFrame(
                {"covariate": label, "value": texts, "effect": effect[: len(texts)]}
            )
            parts.append(table.with_columns(group=pl.lit(group)))
    table = pl.concat(parts)
    if model.options.pool:
        return table.drop("group")
    return with_keys(model, table["group"].to_numpy(), table.drop("group").get_columns())


def points(axis: Axis, kind: str) -> pl.Series:
    """An axis's levels or knots, as the kind of value that the user gave."""
    if not axis.is_curve:
        return pl.Series(axis.levels, dtype=pl.String)
    if kind == "number":
        return pl.Series(axis.knots)
    microseconds = pl.Series(np.rint(axis.knots * 864e8)).cast(pl.Int64, strict=False)
    if kind == "time":
        return (microseconds * 1000).cast(pl.Time)
    if kind == "duration":
        return microseconds.cast(pl.Duration("us"))
    moments = microseconds.cast(pl.Datetime("us"))
    return moments.dt.date() if (axis.knots % 1 == 0).all() else moments
