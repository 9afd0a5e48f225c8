"""What covariates do to a prior besides moving its mean: its spread and its shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Mask, as_floats, dot, pick, shares_of
from polars_neb._families.base import BorrowingFamily
from polars_neb._mixtures import smooth
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import (
    MixturePrior,
    retained_share,
    shift_prior,
    tilt_prior,
    widen_prior,
)
from polars_neb._stages.covariates.design import Design
from polars_neb._stages.covariates.pirls import (
    Information,
    Stack,
    Totals,
    better_variance,
    spread_score,
)
from polars_neb._stages.covariates.regression import MOST_LOG_SPREAD, PlacedRows, Regression
from polars_neb._stages.covariates.terms import Formula

# --------------------------------------------------------------------------------------------------
# Whether covariates also change how much units differ, as in a double generalised linear model:
#
# log(variance of units' levels) = intercept + Σ over axes of effect(value)

# The log likelihood that a varying spread must gain, and what each degree of freedom costs.
_PENALTY = 4.0
_PER_DEGREE = 1.5
# A fit that has gained nothing after the first number of steps is given up.
_STEPS_TO_GAIN = 3
_MOST_STEPS = 10
_VARIANCE_STEPS = 3
# The search starts from at least this share of a usual unit's sampling variance.
_LEAST_START = 0.1
# The most that heavy tails may inflate the information by.
_MOST_EXCESS = 4
# The share of units that are taken to be as tight as the prior itself.
_TIGHTEST = 0.15


def with_spreads(
    regressions: Sequence[Regression],
    formulas: Sequence[Formula],
    stack: Stack,
    location: Floats,
    effective_df: Floats,
) -> list[Regression]:
    """Each with a regression for the variance, if that explains enough. A unit is one row."""
    family = stack.family
    variance = np.array([each.variance for each in regressions])
    for _ in range(_VARIANCE_STEPS):
        units = stack.score(location, variance)[2]
        variance = better_variance(family, units, variance, effective_df)
    constant = units.sum(spread_score(family, units, variance[units.fit])[0])
    # Near a point mass the variance has no gradient, so the search starts a little wider.
    usual_information = units.sum(units.size * family.variance_function(units.mean)) / units.sum()
    variance = np.maximum(variance, _LEAST_START / usual_information)

    design = Design(formulas, stack)
    gain, excess = _maximise(design, stack, units, variance, constant)
    # Heavy tails make scores vary more than their likelihood allows for.
    varies = gain / np.maximum(excess, 1) > _PENALTY
    if not varies.any():
        return list(regressions)

    inclusion_weight = np.where(varies, -np.expm1(1 - gain / _PENALTY), 0)
    variance *= np.exp(inclusion_weight * design.ridge.weights[:, 0])
    tables = [inclusion_weight[:, None] * design.effect(i) for i in range(len(design.axes))]
    axes_and_tables = list(zip(design.axes, tables, strict=True))
    logs = np.sum([axis.read(table) for axis, table in axes_and_tables], axis=0)
    least = _quantiles(stack.by_fit(logs), stack.by_fit(units.weight), _TIGHTEST)
    apart = [axis.apart(table) for axis, table in axes_and_tables]
    found = list(regressions)
    for fit in np.flatnonzero(varies):
        found[fit] = replace(
            found[fit],
            variance=float(variance[fit]),
            spreads=[each[fit] for each in apart],
            least_spread=float(least[fit]),
        )
    return found


def _maximise(
    design: Design, stack: Stack, units: Totals, variance: Floats, constant: Floats
) -> tuple[Floats, Floats]:
    """By fit: the penalised gain over a `constant` variance, and the scores' excess scatter."""
    ridge = design.ridge
    gain, excess = np.zeros((2, len(stack)))
    for step in range(_MOST_STEPS + 1):
        active = ridge.active
        factor = np.exp(np.clip(ridge.predict(), -MOST_LOG_SPREAD, MOST_LOG_SPREAD))
        logs, score, reliability = spread_score(
            stack.family, units, variance[active][units.fit] * factor
        )
        cost = _PER_DEGREE * (ridge.effective_df[active] - 1)
        gain[active] = units.sum(logs) - constant[active] - cost
        going = (gain[active] > 0) | (step < _STEPS_TO_GAIN)
        if step == _MOST_STEPS or not going.any():
            break
        information = reliability**2 / 2 + TINY
        excess[active] = units.sum(score**2) / units.sum(information)
        information *= units.weight * np.clip(excess[active], 1, _MOST_EXCESS)[units.fit]
        score *= units.weight
        if not going.all():
            kept = going[units.fit]
            information = information[kept]
            score = score[kept]
            units = Totals._make(each[kept] for each in units)
            units = units._replace(fit=(np.cumsum(going) - 1)[units.fit])
            ridge.go_on_with(going)
        ridge.step(Information(information), score)
    return gain, excess


def _quantiles(values: Floats, weight: Floats, share: float) -> Floats:
    """By fit, from fits by rows."""
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    return pick(values, pick(order, (below >= share * below[:, -1:]).argmax(axis=1)))


# --------------------------------------------------------------------------------------------------
# How covariates act on the prior. Each way is judged under a mixture that is fitted for it.
#
# shift   every component moves along the link scale by the linear predictor
# spread  the same, and the prior widens as was found above
# tilt    the components stay, and their weights change until the mean has moved as far. This suits
#         units that come in clusters, where covariates say which cluster is likely
#
# A spread was found under one conjugate prior, and there a long tail can be mistaken for it.

# The log likelihood that a spread or a tilt must gain over a shift, and the most from one row.
_SHAPE_PENALTY = 10.0
_MOST_ROW_GAIN = 2
# Linear predictors with a smaller sd cannot show a tilt.
_LEAST_TO_TILT = 0.1
# A prior of one component, and the trace of a wide one, has no clusters.
_COMPONENTS_OF_ONE_CLUSTER = 2


def best_shapes(
    plain: Sequence[Regression], varied: Sequence[Regression], stack: Stack, location: Floats
) -> list[Regression]:
    """For each fit: its plain regression, the one with a varying spread, or a tilted one."""
    family = stack.family
    placed = PlacedRows(plain, stack.rows.covariates, stack.starts)
    base = np.array([each.base for each in plain])[:, None]
    shift = stack.by_fit(placed.offset)
    # What each row's group adds, on the link scale.
    level = stack.by_fit(location) - family.location(base) - shift
    units = _StackedUnits.of(stack, base)
    unknown = stack.by_fit(placed.unknown_spread())
    spread = np.maximum(stack.by_fit(placed.learned_spread(varied)), unknown)

    may_vary = np.array([bool(each.spreads) for each in varied])
    may_tilt = np.std(shift, axis=1, where=units.weight > 0) > _LEAST_TO_TILT
    if may_tilt.any():
        free = units.only(may_tilt).fitted(level[may_tilt], 0 * level[may_tilt])
        has_clusters = np.count_nonzero(free.weight[:, :, 0], axis=1) > _COMPONENTS_OF_ONE_CLUSTER
        may_tilt[may_tilt] = has_clusters
    tried = may_vary | may_tilt
    if not tried.any():
        return list(plain)

    def under_a_shift(fits: Mask, spread: Floats) -> Floats:
        some = units.only(fits)
        moves_by = (level + shift)[fits], spread[fits]
        return some.log_likelihood(some.moved(some.fitted(*moves_by), *moves_by))

    shifted = np.zeros_like(shift)
    shifted[tried] = under_a_shift(tried, unknown)

    def gain(fits: Mask, log_likelihood: Floats) -> Floats:
        """Over a plain shift. No one row decides it."""
        gains = np.clip(log_likelihood - shifted[fits], -_MOST_ROW_GAIN, _MOST_ROW_GAIN)
        return dot(gains, units.weight[fits]) - _SHAPE_PENALTY

    mean = np.average(family.shifted(units.base, shift), axis=1, weights=units.weight)
    untilted = family.location(mean) - family.location(units.base[:, 0])
    gains = np.zeros((3, len(plain)))
    if may_vary.any():
        gains[1, may_vary] = gain(may_vary, under_a_shift(may_vary, spread))
    if may_tilt.any():
        some = units.only(may_tilt)
        prior = some.moved(free[has_clusters], level[may_tilt], 0 * level[may_tilt])
        prior = tilt_prior(family, prior, (shift - untilted[:, None])[may_tilt].ravel())
        gains[2, may_tilt] = gain(may_tilt, some.log_likelihood(prior))

    found = list(plain)
    for fit, best in enumerate(np.nan_to_num(gains).argmax(axis=0)):
        if best == 1:
            found[fit] = varied[fit]
        elif best == 2:
            found[fit] = replace(plain[fit], shift=0.0, tilt=1.0, tilt_origin=float(untilted[fit]))
    return found


@dataclass(frozen=True)
class _StackedUnits:
    """Arrays are fits by rows. Exposures are in units of each fit's largest."""

    family: BorrowingFamily
    count: Floats
    size: Floats
    weight: Floats
    #: Fits by 1: the usual rate at baseline.
    base: Floats

    @staticmethod
    def of(stack: Stack, base: Floats) -> "_StackedUnits":
        rows = stack.rows
        count, size, weight = map(stack.by_fit, (as_floats(rows.count), rows.size, rows.weight))
        scale = size.max(axis=1, keepdims=True) if stack.family.sizing.rescales else 1.0
        return _StackedUnits(stack.family, count, size / scale, weight, base * scale)

    def only(self, fits: Mask) -> "_StackedUnits":
        arrays = (self.count, self.size, self.weight, self.base)
        return _StackedUnits(self.family, *(each[fits] for each in arrays))

    def fitted(self, shift: Floats, spread: Floats) -> MixturePrior:
        """Each fit's prior at baseline, if its rows have these shifts and further variances."""
        family = self.family
        count, size = family.moved(self.count, self.size, -shift, family.shifted(self.base, shift))
        kept = retained_share(family, size, self.base, spread)
        batch = Batch(count * kept, size * kept, self.weight)
        return smooth.best_prior(family, batch, smooth.fit_components(family, batch))

    def moved(self, prior: MixturePrior, shift: Floats, spread: Floats) -> MixturePrior:
        """From a prior for each fit, to one for each row."""
        tables = (prior.weight, prior.a, prior.b)
        by_row = MixturePrior(*(np.repeat(each.T, shift.shape[1], axis=2) for each in tables))
        widened = widen_prior(self.family, by_row, spread.ravel())
        return shift_prior(self.family, widened, shift.ravel())

    def log_likelihood(self, prior: MixturePrior) -> Floats:
        """Under a prior for each row."""
        logs = self.family.log_marginal(self.count.ravel(), self.size.ravel(), prior.a, prior.b)
        return shares_of(logs, prior.weight)[1].reshape(self.count.shape)
