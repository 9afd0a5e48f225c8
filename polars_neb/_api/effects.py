"""What a model learned about its covariates, as a table."""

import calendar
from statistics import NormalDist

import numpy as np
import polars as pl

from polars_neb._api.tables import with_keys
from polars_neb._input.kinds import restored
from polars_neb._stages.effects.axes import Axis
from polars_neb._stages.effects.regression import Regression
from polars_neb._storage.contents import Contents

#: Standard deviations to each end of a 90% interval.
REACH = NormalDist().inv_cdf(0.95)
_SCHEMA = pl.Schema(
    dict.fromkeys(("covariate", "value"), pl.String())
    | dict.fromkeys(("effect", "lower", "upper"), pl.Float64())
)


def regressions(model: Contents) -> dict[int, Regression]:
    """By group; the one that pooled groups share is group -1's."""
    effects = model.fitted.effects
    if effects and effects.shared:
        return {-1: effects.shared}
    return {group: each for group, each in enumerate(effects.own if effects else ()) if each}


def effects(model: Contents) -> pl.DataFrame:
    parts = [pl.DataFrame(schema=_SCHEMA).with_columns(group=pl.lit(0))]
    for group, regression in regressions(model).items():
        for axis, effect, error in zip(
            regression.axes, regression.effects, regression.variances, strict=True
        ):
            values = points(model, axis)
            texts = (
                values.dt.to_string("polars")
                if values.dtype == pl.Duration
                else values.cast(pl.String)
            )
            if axis.is_curve and error[-1] and effect[-1]:
                texts = texts.extend_constant(None, 1)
            effect = effect[: len(texts)]
            reach = REACH * np.sqrt(error[: len(texts)])
            columns = (title(model, axis), texts, effect, effect - reach, effect + reach)
            parts.append(
                pl.DataFrame(dict(zip(_SCHEMA, columns, strict=True))).with_columns(
                    group=pl.lit(group)
                )
            )
    table = pl.concat(parts)
    if model.options.pool:
        return table.drop("group")
    return with_keys(model, table["group"].to_numpy(), table.drop("group").get_columns())


def title(model: Contents, axis: Axis) -> str:
    """An expression is named after its first column, so covariates of one name are numbered."""
    labels = [model.labels[name] for name in model.options.covariate_names]
    label = labels[axis.covariate]
    if earlier := labels[: axis.covariate].count(label):
        label = f"{label} ({earlier + 1})"
    return f"{label} (time of {axis.season})" if axis.season else label


def points(model: Contents, axis: Axis) -> pl.Series:
    """An axis's levels or knots, as the kind of value that the user gave."""
    if not axis.is_curve:
        return pl.Series(axis.levels, dtype=pl.String)
    if axis.season == "week":
        return pl.Series(list(calendar.day_name))
    if axis.season:  # the last knot is the first again
        knots = pl.Series(axis.knots[:-1])
        return restored(knots, "time") if axis.season == "day" else knots.floor() + 1
    return restored(
        pl.Series(axis.knots), model.reader.kinds[model.options.covariate_names[axis.covariate]]
    )
