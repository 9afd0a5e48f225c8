"""The tables that show a model: its groups, units, rules and effects."""

import calendar
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, as_floats
from polars_neb._input.kinds import elapsed, restored
from polars_neb._input.reader import given_prior, key_levels
from polars_neb._mixtures.histograms import Histograms
from polars_neb._pipeline.unit_states import with_present_rates
from polars_neb._posterior.posterior import Estimator, Shrunk
from polars_neb._posterior.units import RATES, RATIOS
from polars_neb._stages.base import Rows
from polars_neb._stages.covariates.regression import Regression
from polars_neb._stages.covariates.stage import Effects
from polars_neb._stages.covariates.terms import Term
from polars_neb._stages.time.stage import Time
from polars_neb._stages.units import Units
from polars_neb._storage.contents import Contents

# --------------------------------------------------------------------------------------------------
# The tables that show a model's groups.

# A size that was moved to baseline and back has kept this many digits.
_SIZE_DIGITS = 14


def summary(model: Contents) -> pl.DataFrame:
    fitted = model.fitted
    priors = model.fitted.priors
    report = model.fitted.report
    assert report
    cells = priors.cells
    of_prior = fitted.prior.summary(fitted.stages)
    method, bandwidth = of_prior["method"], of_prior["bandwidth"]
    count = np.ceil(cells.count)
    new_count = (np.diff(count, prepend=-1) != 0) | (np.diff(cells.group, prepend=-1) != 0)
    if fitted.effects:  # no table serves these groups
        moved = (fitted.effects.number >= 0) & priors.has_data
        method = np.where(moved & ~np.isin(method, ["pooled", "given"]), "mixture", method)
        bandwidth = np.where(moved, np.nan, bandwidth)
    if fitted.last_step:
        method = np.where(fitted.last_step.groups & priors.has_data, "neb", method)
    columns = {
        "units": report.n_units,
        "distinct_counts": cells.sum(new_count * 1.0).astype(int),
        "method": pl.Series(method.tolist(), dtype=pl.String),
        "bandwidth": bandwidth,
        "risk": report.risk,
        "raw_risk": report.raw_risk,
        "status": pl.Series(fitted.status, dtype=pl.String),
    }
    if model.options.pool:
        columns["borrowed"] = (
            priors.pooling.borrowed if priors.pooling else np.full(model.n_groups, np.nan)
        )
    if fitted.units:
        columns["burstiness"] = fitted.units.dispersion.excess
    if fitted.time:
        models = [fitted.time.of(group) for group in range(model.n_groups)]
        half_life = pl.Series(
            [each.own.half_life if each else np.nan for each in models], dtype=pl.Float64
        )
        columns["burstiness"] = fitted.time.excess_variance()
        columns["half_life"] = elapsed(half_life.fill_nan(None), model.reader.kinds["clock"])
        columns["seasons"] = pl.Series(
            [each.seasons if each else [] for each in models], dtype=pl.List(pl.String)
        )
    columns |= {name: of_prior[name] for name in ("prior_mean", "prior_strength")}
    if fitted.time:
        group = np.empty(0, int) if model.waiting is None else model.waiting["group"].to_numpy()
        columns["waiting"] = np.bincount(group, minlength=model.n_groups)
    return with_keys(
        model, np.arange(model.n_groups), pl.DataFrame(columns, nan_to_null=True).get_columns()
    )


def units(model: Contents) -> pl.DataFrame:
    options, table = model.options, model.units
    if not options.unit:
        raise ValueError("the model has no units; fit it with unit=...")
    if table is None:
        raise ValueError(
            "the model keeps no units: it was fitted with remember=False, or saved before format 3"
        )
    table = with_present_rates(model.fitted, model.reader, table)
    columns = [table[name].alias(model.labels[name]) for name in options.unit_names]
    names: tuple[str, ...] = ("rows", "events", "size", *RATES, "last_time")
    if options.covariates:
        names += ("expected", *RATIOS)
    lines = table.select(name for name in names if name in table.columns)
    if options.weights is None:
        lines = lines.with_columns(pl.col("rows", "events").cast(pl.Int64, strict=False))
    return with_keys(model, table["group"].to_numpy(), columns + lines.get_columns())


def _rows(model: Contents, group: Ints, count: Floats, size: Floats) -> Rows:
    """Rows that have only what their group says of them: its keys, and a prior's averages."""
    options = model.options
    frame = pl.DataFrame({"group": group})
    if options.prior_inputs:
        averages = model.fitted.prior.summary(model.fitted.stages)
        frame = frame.with_columns(
            centre=averages["prior_mean"][group], strength=averages["prior_strength"][group]
        )
    rows = Rows(
        model.n_groups,
        group,
        count,
        size,
        np.ones(len(group)),
        given=given_prior(frame, options.prior),
    )
    if options.covariates or options.unit:
        return rows
    levels = [key_levels(model.keys[key]) for key in options.key_covariates.values()]
    return replace(rows, covariates=tuple(each._replace(code=each.code[group]) for each in levels))


def estimates_at(model: Contents, group: Ints, count: Floats, size: Floats) -> Floats:
    """For units with these totals and, if there are covariates, at baseline."""
    rows = _rows(model, group, count, size)
    fitted = model.fitted.without(Units, Time)
    if not rows.covariates:
        fitted = fitted.without(Effects)
    return as_floats(Shrunk().answer(Estimator(fitted), rows)[0])


def _as_seen(model: Contents) -> Histograms:
    """The fitted cells, with the effects of their groups' keys put back."""
    cells = model.fitted.priors.cells
    predictor = model.fitted.apply(_rows(model, cells.group, cells.count, cells.size)).predictor
    if not predictor:
        return cells
    family = model.options.spec.family.borrowing
    count, size = family.moved(cells.count, cells.size, predictor.shift, predictor.base)
    return replace(cells, count=count, size=pl.Series(size).round_sig_figs(_SIZE_DIGITS).to_numpy())


def lookup_table(model: Contents) -> pl.DataFrame:
    options = model.options
    if options.covariates or options.unit or options.prior_inputs:
        raise ValueError(
            "with covariates or unit, or a prior from columns, an estimate depends on more than a "
            "row's count and size, so there is no lookup table; use transform"
        )
    cells = _as_seen(model)
    whole_sizes = options.spec.family.sizing.caps_count
    # A bin's mean count and trials are rounded, so that the table holds only possible rows.
    table = pl.DataFrame(
        {
            "group": cells.group,
            "y": np.rint(cells.count).astype(np.int64),
            "s": np.rint(cells.size) if whole_sizes else cells.size,
        }
    )
    table = table.unique(maintain_order=True)
    columns = [table["y"].alias(model.labels["y"])]
    if "s" in options.inputs:
        sizes = table["s"].cast(pl.Int64) if whole_sizes else table["s"]
        columns.append(sizes.alias(model.labels["s"]))
    estimates = estimates_at(model, *(column.to_numpy() for column in table))
    columns.append(pl.Series(f"{model.labels['y']}_shrunk", estimates))
    return with_keys(model, table["group"].to_numpy(), columns)


def with_keys(model: Contents, group: Ints, columns: list[pl.Series]) -> pl.DataFrame:
    """The groups' keys, and then the columns."""
    keys = [key.gather(group).alias(model.labels[key.name]) for key in model.keys.get_columns()]
    return without_clashes([*keys, *columns])


def without_clashes(columns: list[pl.Series]) -> pl.DataFrame:
    """A column whose name is taken gets a trailing underscore."""
    named: dict[str, pl.Series] = {}
    for column in columns:
        name = column.name
        while name in named:
            name += "_"
        named[name] = column
    return pl.DataFrame(named)


# --------------------------------------------------------------------------------------------------
# What a model learned about its covariates, as a table.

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


def title(model: Contents, axis: Term) -> str:
    """An expression is named after its first column, so covariates of one name are numbered."""
    labels = [model.labels[name] for name in model.options.covariate_names]
    label = labels[axis.covariate]
    if earlier := labels[: axis.covariate].count(label):
        label = f"{label} ({earlier + 1})"
    return f"{label} (time of {axis.season})" if axis.season else label


def points(model: Contents, axis: Term) -> pl.Series:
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
