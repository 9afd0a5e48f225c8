"""Fitting row rules: one for all pooled groups, or one for each group alone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints, Mask, spans
from polars_neb._fit.row_rules import RowRules, centres, numbers, observe
from polars_neb._fit.rules import Rules
from polars_neb._fit.threads import in_parallel
from polars_neb._priors.prior import Prior, bayes_rule
from polars_neb._rows import checking, sampling
from polars_neb._shared.axes import Axis
from polars_neb._shared.group_types import BLOCK
from polars_neb._shared.regression import Observed, fit_levels, fit_regression
from polars_neb._shared.row_rule import Plain, RowRule, fit_row_rule

# With fewer units than this, or fewer events or failures, no effect stands out from noise.
_LEAST_UNITS, _LEAST_EVENTS = 20, 4
# A pooled group with this many units may keep a shape of its own.
_OWN_SHAPE_UNITS = 500

_Outcome = tuple[RowRule | None, str]


def fit_shared_rule(
    batches: checking.RowBatches, rules: Rules, lengths: Ints, bursty: bool, n_covariates: int
) -> _Outcome:
    """The rule of all groups together, each at a level of its own."""
    scope = np.where(_usual(rules), 0, -1)
    rows = sampling.sample(batches, scope, lengths, sampling.most_rows(n_covariates))
    return next(in_parallel(lambda all_rows: _fit_scope(rules, all_rows, bursty, True), [rows]))


def fit_row_rules(
    batches: checking.RowBatches,
    rules: Rules,
    lengths: Ints,
    bursty: Mask,
    shared: RowRule | None,
    n_covariates: int,
    risks: bool,
) -> RowRules:
    """Each group's rule or, with a `shared` one, its level. Diagnostics are brought up to date."""
    cells, n_groups, report = rules.histograms, len(lengths), rules.diagnostics
    result = RowRules([shared] if shared else [], np.full(n_groups, -1), np.zeros((n_groups, 3)))
    units = cells.sum(cells.units)
    wanted = (lengths > 0) & (_usual(rules) if shared else units >= _LEAST_UNITS)
    if shared:
        result.number[_usual(rules)] = 0
        result.level[lengths == 0, 2] = shared.regression.group_variance

    def fit(rows: pl.DataFrame) -> _Outcome:
        group = rows["group"][0]
        if shared:
            return _fit_own_shape(rules, rows, bursty[group], shared, result.level[group])
        return _fit_scope(rules, rows, bursty[group], False)

    for rows in _samples(batches, wanted, lengths, sampling.most_rows(n_covariates)):
        group = rows["group"].to_numpy()
        if shared:
            regression, first = shared.regression, group[0]
            seen = observe(rows, regression.axes, regression.unit)
            with np.errstate(all="ignore"):
                levels = fit_levels(
                    rules.spec.family.borrowing,
                    regression,
                    seen,
                    group - first,
                    group[-1] - first + 1,
                )
            present = np.unique(group)
            result.level[present, :2] = levels[present - first]
        alone = rows.filter(units[group] >= _OWN_SHAPE_UNITS) if shared else rows
        parts = alone.partition_by("group")
        for part, (rule, status) in zip(parts, in_parallel(fit, parts), strict=True):
            number = part["group"][0]
            report.status[number] = status if status != "ok" else report.status[number]
            if rule:
                result.number[number] = len(result.rules)
                result.rules.append(rule)
        if risks:
            _update_risks(rules, result, rows)
    corrected = np.array([rule.correction is not None for rule in result.rules] + [False])
    served = result.number >= 0
    report.method[served] = np.where(corrected[result.number[served]], "neb", "mixture").tolist()
    report.bandwidth[served] = np.nan
    return result


def _usual(rules: Rules) -> Mask:
    """The groups that are not so odd that they would bend what all share."""
    from polars_neb._shared.group_sample import is_odd

    if rules.pooling is None:
        return np.ones(rules.histograms.n_groups, dtype=bool)
    return ~is_odd(rules.spec.family.conjugate, rules.histograms, rules.pooling.types)


def _samples(
    batches: checking.RowBatches, wanted: Mask, lengths: Ints, most: int
) -> Iterator[pl.DataFrame]:
    """The wanted groups' samples, as many at a time as bounded memory allows."""
    load = np.cumsum(np.minimum(lengths, most) * wanted) // (2 * most)
    for turn in np.unique(load[wanted]):
        scope = np.where(wanted & (load == turn), np.arange(len(wanted)), -1)
        yield sampling.sample(batches, scope, lengths, most)


def _axes(rows: pl.DataFrame) -> list[Axis]:
    """One for each covariate that could tell rows apart."""
    axes, units = [], rows["w"].to_numpy()
    for name in checking.lettered(rows.columns, "x"):
        column, index = rows[name], int(name[1:])
        if column.n_unique() < 2:
            continue
        if column.dtype != pl.String:
            axes.append(Axis.of_numbers(index, numbers(column), units))
            continue
        levels = rows.group_by(name).agg(pl.sum("w")).sort(name, nulls_last=True)
        if levels["w"].filter(levels["w"] > 1).sum() > units.sum() / 10:  # else a level per unit
            axes.append(Axis.of_levels(index, levels[name].to_list()))
    return axes


def _fit_scope(rules: Rules, rows: pl.DataFrame, bursty: bool, pooled: bool) -> _Outcome:
    spec, family = rules.spec, rules.spec.family.borrowing
    count, size, units = (rows[name].to_numpy() for name in "ysw")
    events = min(units @ seen for seen in family.scarce(count, size))
    if units.sum() < _LEAST_UNITS or events < _LEAST_EVENTS:
        return None, "ok"
    axes, group = _axes(rows), rows["group"].to_numpy()
    unequal = not pooled and np.isnan(rules.histograms.common_size[group[0]])
    if not axes and not (spec.method == "neb" and unequal and not bursty):
        return None, "ok"
    unit = float(np.median(size)) if family.sizing.rescales else 1.0
    seen = observe(rows, axes, unit)
    groups, place = np.unique(group, return_inverse=True)
    with_groups = [Axis.of_levels(-1, [None] * len(groups))] if len(groups) > 1 else []
    try:
        values = [*seen.values, place][: len(axes + with_groups)]
        regression, centre = fit_regression(
            family, replace(seen, values=values), axes + with_groups, unit
        )
        return fit_row_rule(
            family, regression, seen, centre, _plain(rules, group, seen, unit, bursty)
        )
    except np.linalg.LinAlgError:
        return None, "fallback: linear algebra failed"


def _fit_own_shape(
    rules: Rules, rows: pl.DataFrame, bursty: bool, shared: RowRule, level: Floats
) -> _Outcome:
    regression, group = shared.regression, rows["group"].to_numpy()
    seen = observe(rows, regression.axes, regression.unit)
    centre = centres(regression, seen, np.broadcast_to(level, (rows.height, 3)))
    plain = _plain(rules, group, seen, regression.unit, bursty)
    try:
        return fit_row_rule(
            rules.spec.family.borrowing, regression, seen, centre, plain, shared.prior
        )
    except np.linalg.LinAlgError:
        return None, "ok"  # the shared rule stands


def _plain(rules: Rules, group: Ints, rows: Observed, unit: float, bursty: bool) -> Plain | None:
    """None if there is to be no correction. Stein's identity does not hold under bursts."""
    if rules.spec.method == "mixture" or bursty:
        return None
    family, pooling, scale = rules.spec.family.borrowing, rules.pooling, unit / rules.unit[group]

    def rule(at: Ints, count: Floats, size: Floats) -> Floats:
        owner, size, estimate = group[at], size * scale[at], np.empty(len(at))

        def fill(some: Ints, prior: Prior) -> None:
            estimate[some] = bayes_rule(
                family.on_means, prior, count[None, some], size[None, some], False
            )[0]

        for some, prior in rules.priors.per_row(owner):
            fill(some, prior)
        if pooling:
            held = np.flatnonzero(pooling.holds(owner))
            for some in (held[span] for span in spans(len(held), BLOCK // 8)):
                own = at[some]
                fill(
                    some,
                    pooling.left_out(
                        family, owner[some], rows.count[own], rows.size[own] * scale[own]
                    ),
                )
        return estimate * scale[at]

    doubt = np.full(len(group), np.nan)
    if pooling:
        doubt = np.where(
            pooling.holds(group), pooling.borrowed[group] * pooling.types.variance(), doubt
        )
    return Plain(family.to_mean(rules.prior_mean[group] * unit), doubt, group, rule)


def _update_risks(rules: Rules, row_rules: RowRules, rows: pl.DataFrame) -> None:
    """The expected loss of the start and of the raw values, on some of each group's rows."""
    family, scaled, report = rules.spec.family.borrowing, rules.spec.scaled, rules.diagnostics
    rows = rows.filter(
        pl.int_range(pl.len()).over("group") % (pl.len().over("group") // 1000 + 1) == 0
    )
    group, totals = rows["group"].to_numpy(), np.zeros((3, rules.histograms.n_groups))
    for rule, at, seen, centre in row_rules.blocks(rows, np.ones(rows.height, dtype=bool)):
        if rule.prior:
            with np.errstate(all="ignore"):
                posterior = rule.posterior(family, seen, centre)
                guesses = (
                    family.from_mean(rule.start(family, seen, centre, scaled).estimate),
                    family.raw(seen.count, seen.size),
                )
                losses = [posterior.expected_loss(guess[None], scaled)[0] for guess in guesses]
            for total, loss in zip(
                totals, (*np.divide(losses, rule.regression.unit ** (2 - scaled)), 1), strict=True
            ):
                np.add.at(total, group[at], seen.units * loss)
    known = totals[2] > 0
    both = totals[:2, known] / totals[2, known]
    report.risk[known], report.raw_risk[known] = np.where(np.isfinite(both), both, np.nan)
