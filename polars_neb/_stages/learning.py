"""Each stage's fit in turn. What pooled groups share is fitted here, or taken from `shared`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._families.interface import Family
from polars_neb._methods.interface import RuleSpec
from polars_neb._mixtures.histograms import Histograms
from polars_neb._stages.effects.stage import Effects
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.by_row import counted
from polars_neb._stages.prior.fitting import fit_priors
from polars_neb._stages.prior.state import Priors, Use
from polars_neb._stages.rows import Membership, Rows, Times
from polars_neb._stages.stated import Statement
from polars_neb._stages.time.stage import Time
from polars_neb._stages.units.stage import Units

# The most log likelihood that a unit may owe to the shape of its overdispersion.
_MISFIT = 0.15


@dataclass(frozen=True)
class Plan:
    spec: RuleSpec
    pool: bool
    #: Makes histograms from groups, counts, sizes and units, and the number of groups.
    count_cells: Callable[[Ints, Floats, Floats, Floats, int], Histograms]
    #: What the priors are for, beyond estimates.
    uses: Sequence[Use] = ()
    #: Whether units will be left out of their groups.
    leaves_out: bool = False
    shared: Fitted | None = None
    on_progress: Callable[[int], object] = lambda groups: None
    #: Effects to take as they are.
    effects: Effects | None = None
    #: Whether each row's filtered state is kept, which saves filtering again to answer it.
    by_row: bool = False


def fit_rows(plan: Plan, rows: Rows) -> tuple[Fitted, Rows]:
    """Also gives the rows with every stage's part."""
    family = plan.spec.family.borrowing
    pool = plan.pool
    shared = plan.shared
    stated = rows.stated
    statement = effects = time = units = None
    with arithmetic():
        if stated:
            statement = Statement.of(rows, stated)
            rows = statement.apply(family, rows)
        if rows.covariates:
            # Keys alone get plain effects: the units or groups themselves are their interactions.
            flexible = plan.spec.method != "mixture" and rows.has_given_covariates
            given = shared.effects if shared else None
            effects = plan.effects or Effects.fit(family, rows, pool, given, flexible)
            rows = effects.apply(rows)
        if rows.when is not None:
            time = Time.fit(family, rows, pool, shared.time if shared else None)
            rows = time.apply(family, rows, plan.by_row)
        elif rows.membership is not None:
            units = Units.fit(family, rows, pool, shared.units if shared else None)
            rows = units.apply(family, rows)
        # Where a unit's rows differ, its content must decide which of them stands for it.
        each = rows.of_units(None if rows.steady_covariates.all() else rows.typical_rows())
        at_baseline = counted(family, each)
        if statement and stated and stated.strength is None:
            statement = statement.with_strengths(family, each, at_baseline)
            rows = statement.apply(family, replace(rows, stated=stated))
    # Counting is done in Polars, outside our own threads' settings.
    cells = plan.count_cells(each.group, *at_baseline, each.weight, rows.n_groups)
    return _fit_from_the_prior_on(plan, cells, rows, statement, effects, units, time), rows


def fit_cells(plan: Plan, cells: Histograms) -> Fitted:
    """For rows that differ only in group, count and size."""
    return _fit_from_the_prior_on(plan, cells, as_rows(cells))


def _fit_from_the_prior_on(
    plan: Plan,
    cells: Histograms,
    rows: Rows,
    statement: Statement | None = None,
    effects: Effects | None = None,
    units: Units | None = None,
    time: Time | None = None,
) -> Fitted:
    with arithmetic():
        priors = _fit_priors(plan, cells, _single_trials(plan, rows), _misfit(units, time))
    saved = plan.shared.corrections if plan.shared else None
    corrections = saved and saved.for_new_groups(priors.n_groups)
    return Fitted(priors, effects, units, corrections, time=time, statement=statement)


def as_rows(cells: Histograms) -> Rows:
    return Rows(cells.n_groups, cells.group, cells.count, cells.size, cells.units)


def _misfit(units: Units | None, time: Time | None) -> Floats | None:
    """By group: the log likelihood that a unit may owe to its overdispersion's unknown shape."""
    if time:
        excess = time.excess_variance(with_drift=True)
    elif units:
        excess = units.dispersion.excess
    else:
        return None
    return _MISFIT * excess / (1 + excess)


def _fit_priors(plan: Plan, cells: Histograms, alike: Mask, misfit: Floats | None = None) -> Priors:
    classes = (
        plan.shared.priors.pooling.classes if plan.shared and plan.shared.priors.pooling else None
    )
    if plan.pool and not plan.shared and len(cells.count):
        from polars_neb._stages.pooling import learning  # needs SciPy

        try:
            most = 0.0 if misfit is None else float(misfit.max())
            classes = learning.learn_classes(
                plan.spec.family.borrowing, cells, bool(alike.any()), most
            )
        except np.linalg.LinAlgError:
            classes = None
    if classes:
        alike = np.full(cells.n_groups, classes.alike)
    priors = fit_priors(
        cells,
        plan.spec,
        alike,
        classes,
        plan.uses,
        misfit=misfit,
        all_classes=plan.leaves_out,
        on_progress=plan.on_progress,
    )
    if plan.pool and not classes:
        priors = replace(
            priors,
            status=np.where(priors.status == "ok", "fallback: pooling failed", priors.status),
        )
    return priors


def _single_trials(plan: Plan, rows: Rows) -> Mask:
    """The groups in which no unit has more than one trial; with `pool`, all or none."""
    if not plan.spec.family.sizing.caps_count:
        return np.zeros(rows.n_groups, dtype=bool)
    trials = rows.size * rows.informative
    units = rows.of_units()
    if rows.membership is not None:
        trials = sums_by(rows.units.number, trials * rows.weight, len(units)) * (units.weight > 0)
    some = sums_by(units.group, trials > 0, rows.n_groups) > 0
    more = sums_by(units.group, trials > 1, rows.n_groups) > 0
    return np.asarray(some & ~(more.any() if plan.pool else more))


def by_default(fitted: Fitted, family: Family) -> Fitted:
    """With what the default options would answer, and the priors that intervals need.

    Cells are enough to refit both.
    """
    priors = fitted.priors
    old = fitted.priors.spec
    spec = RuleSpec(family)
    defaults = (spec, replace(spec, method="neb"))
    same = old.family.natural == spec.family.natural
    same &= replace(old, family=spec.family) in defaults
    if same and "intervals" in priors.stores:
        return fitted
    with arithmetic():
        classes = priors.pooling.classes if priors.pooling else None
        misfit = _misfit(fitted.units, fitted.time)
        refit = fit_priors(priors.cells, spec, priors.alike, classes, ["intervals"], misfit=misfit)
    if same:
        refit = replace(priors, stores=refit.stores | priors.stores)
    elif fitted.effects:  # priors from format 2 were not fitted to these cells
        refit = replace(
            priors,
            spec=spec,
            estimate=refit.estimate,
            prior_mean=refit.prior_mean,
            bandwidth=refit.bandwidth,
        )
    return replace(fitted, priors=refit)


def on_means(fitted: Fitted) -> Fitted:
    """For the mean rates of rows that have no data, which need no new fit under any options."""
    spec = replace(fitted.priors.spec, scaled=False, bounds=(-np.inf, np.inf))
    return replace(fitted, priors=replace(fitted.priors, spec=spec))


def update(fitted: Fitted, rows: Rows) -> tuple[Fitted, Rows, Floats]:
    """Take in new rows of units, with their memory. Also gives the rows with their linear
    predictors, and the units' new states.
    """
    family = fitted.priors.spec.family.borrowing
    memory = rows.units.memory
    assert memory
    with arithmetic():
        rows = fitted.with_predictors(rows).with_units(whole=memory.fitted)
        if fitted.time:
            time, state = fitted.time.updated(family, rows)
            return replace(fitted, time=time), rows, state
        assert fitted.units
        sums = np.array(fitted.units.sums(family, rows)).T
        return fitted, rows, np.nan_to_num(memory.state) + sums


def sharing_time(unseen: Fitted, fitted: Fitted) -> Fitted:
    """An unseen pooled group's stages, with the fitted groups' present common component."""
    if not fitted.time:
        return unseen
    nothing = np.empty(0)
    none = np.empty(0, dtype=np.int64)
    rows = Rows(1, none, nothing, nothing, nothing)
    rows = replace(rows, membership=Membership(none, nothing), when=Times(nothing))
    with arithmetic():
        time = Time.fit(fitted.priors.spec.family.borrowing, rows, True, fitted.time)
    return replace(unseen, time=time)
