"""A rule that depends on more than a row's count and size, and how it is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._arrays import Floats, Ints
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.interface import RuleSpec
from polars_neb._methods.solver import SolverError
from polars_neb._priors.prior import Posterior, bayes_rule
from polars_neb._priors.smooth import fit_one
from polars_neb._shared.correction import Correction, Evidence, Start, fit_correction
from polars_neb._shared.features import Features
from polars_neb._shared.regression import (
    Centre,
    Observed,
    Regression,
    as_batch,
    score_rows,
    single_trials,
    thin,
    tightness,
    without_own,
)
from polars_neb._shared.row_prior import RowPrior, fit_prior, fit_spread, log_likelihood

# The log likelihood by which a pooled group's own prior must beat the shared one.
_OWN_SHAPE_PRICE = 12.0


class Plain(NamedTuple):
    """The covariate-free rule for fitted rows, on the mean's scale."""

    #: Each row's prior mean.
    mean: Floats
    #: The variance of its group's level, on the link scale; NaN where the group was fitted alone.
    doubt: Floats
    group: Ints
    #: Estimates for some of the rows, had they shown these counts and sizes.
    rule: Callable[[Ints, Floats, Floats], Floats]

    def at(self, rows: Ints) -> "Plain":
        def rule(some: Ints, count: Floats, size: Floats) -> Floats:
            return self.rule(rows[some], count, size)

        return Plain(self.mean[rows], self.doubt[rows], self.group[rows], rule)


@dataclass(frozen=True)
class RowRule:
    """Sizes and estimates are in the regression's unit."""

    regression: Regression
    #: Moves with the centre alone. None without covariates, where the plain rule is the start.
    prior: RowPrior | None
    #: Varies in spread too, if that was found.
    varied: RowPrior | None = None
    correction: Correction | None = None

    def start(
        self, family: BorrowingFamily, rows: Observed, centre: Centre, scaled: bool = False
    ) -> Start:
        """The regression's own rule, with the estimate on the mean's scale."""
        prior, regression = self.varied or self.prior, self.regression
        assert prior
        tight = prior.tightness(family, regression.axes, rows.values, centre.location)
        laid = prior.around(family, centre, tight)
        estimate = bayes_rule(family, laid, rows.count[None], rows.size[None], scaled)[0]
        mean = family.inverse_link(centre.location)
        return Start(family.to_mean(estimate), mean, regression.concentration * tight)

    def estimate(
        self, spec: RuleSpec, rows: Observed, centre: Centre, plain: Floats, plain_mean: Floats
    ) -> Floats:
        """`plain` and `plain_mean` are the target's covariate-free estimates and prior means."""
        family, correction = spec.family.borrowing, self.correction
        if spec.method == "mixture":
            return RowRule(self.regression, self.prior).estimate(
                replace(spec, method="neb"), rows, centre, plain, plain_mean
            )
        start = other = self._plain(family, family.to_mean(plain), family.to_mean(plain_mean))
        if self.prior:
            start = self.start(family, rows, centre, spec.scaled)
        estimate = start.estimate
        if correction:
            features = Features(self.regression.axes, rows.values, len(estimate))
            start = start.toward(other, correction.plain_share)
            estimate = correction.apply(family, start, rows.size, features)
        # A row with no size gets its prior's mean, under either loss.
        return family.from_mean(np.where(rows.size > 1e-30, estimate, start.mean))

    def _plain(self, family: BorrowingFamily, estimate: Floats, mean: Floats) -> Start:
        concentration = self.correction.plain_concentration if self.correction else 1.0
        return _plain_start(family, self.regression, estimate, mean, concentration)

    def posterior(self, family: BorrowingFamily, rows: Observed, centre: Centre) -> Posterior:
        prior = self.varied or self.prior
        assert prior
        tight = prior.tightness(family, self.regression.axes, rows.values, centre.location)
        return prior.posterior(family, centre, tight, rows.count, rows.size)


def _plain_start(
    family: BorrowingFamily,
    regression: Regression,
    estimate: Floats,
    mean: Floats,
    concentration: float,
) -> Start:
    mean = family.inverse_link(family.location(mean))
    return Start(
        estimate,
        mean,
        concentration * tightness(family, regression.intercept, family.location(mean)),
    )


def fit_row_rule(
    family: BorrowingFamily,
    regression: Regression,
    rows: Observed,
    centre: Centre,
    plain: Plain | None,
    rival: RowPrior | None = None,
) -> tuple[RowRule | None, str]:
    """The rule around fitted centres, and its status. Without `plain` it is not corrected.

    There is no rule if it is no better than a `rival` prior.
    """
    some, units = thin(family, rows)
    rows, centre, intercept = (
        replace(rows.at(some), units=units),
        centre.at(some),
        regression.intercept,
    )
    scored = score_rows(family, rows, centre.location, intercept, regression.concentration)
    honest = centre._replace(location=without_own(centre.location, centre.doubt, scored, 0.5))
    batch = as_batch(family, rows, intercept, honest.location)
    rule = RowRule(regression, None)
    if regression.axes:
        prior = fit_prior(family, batch, intercept)
        if rival:
            own, theirs = (log_likelihood(family, each, batch, honest) for each in (prior, rival))
            if not own > theirs + _OWN_SHAPE_PRICE:
                return None, "ok"
        varied = fit_spread(family, batch, scored.tamed, regression.axes, rows.values, intercept)
        rule = RowRule(regression, prior, varied)
    if plain is None:
        return rule, "ok"

    # A far outlier would have all the say, and huge counts lose their digits in the ARE.
    sound = np.flatnonzero((scored.tamed == rows.count) & (rows.count < 1e10))
    if len(sound) < 2:
        return rule, "ok"
    left_out = without_own(centre.location, centre.doubt, scored)[sound]
    plain = plain.at(some[sound])
    evidence, concentration = _evidence(
        family.on_means, rule, rows.at(sound), centre.at(sound), left_out, plain
    )
    # What was fitted to these rows flatters a start by about 2 for each parameter: a varying
    # spread, each lone group's spread, and the pooled groups' shape and few kinds of level.
    alone, pooled = (
        len(np.unique(plain.group[np.isnan(plain.doubt) == side])) for side in (True, False)
    )
    handicap = 2.0 * (1 + 2 * bool(rule.varied) - alone - min(2 * pooled, 8))
    try:
        correction = fit_correction(family.on_means, evidence, concentration, handicap)
    except SolverError as error:
        return rule, f"fallback: {error}"
    return replace(rule, correction=correction), "ok"


def _evidence(
    family: BorrowingFamily,
    rule: RowRule,
    rows: Observed,
    centre: Centre,
    left_out: Floats,
    free: Plain,
) -> tuple[Evidence, float]:
    """Both starts at y and y - 1. The centre follows, so a count cannot vouch for itself."""
    regression = rule.regression
    intercept = regression.intercept
    plain_batch = as_batch(family, rows, intercept, family.location(free.mean))
    concentration = float(fit_one(family, plain_batch).concentration[0, 0])
    if not single_trials(family, rows.size):  # a point mass would leave a correction no room
        depth = np.average(family.depth(rows.count, rows.size), weights=rows.units)
        concentration = min(concentration, 20 * max(float(depth), 1))
    states = family.stein_rows(rows.count, rows.size)
    regressed = plain = [
        _plain_at(family, regression, rows, free, concentration, *state) for state in states
    ]
    usual = plain[0]
    if rule.prior:
        mean = family.inverse_link(centre.location)
        tight = regression.concentration * tightness(family, intercept, centre.location)
        lever = centre.doubt / family.inflation(rows.size, mean, tight)
        regressed = []
        for count, size in states:
            moved = centre.location + lever * (count - rows.count - (size - rows.size) * mean)
            state = replace(rows, count=count, size=size)
            regressed.append(rule.start(family, state, centre._replace(location=moved)))
        usual = regressed[0]._replace(mean=family.inverse_link(left_out))
    weight = (
        rows.size
        * family.inflation(rows.size, usual.mean, usual.concentration)
        / family.noise(usual.mean)
    )
    features = Features(regression.axes, rows.values, len(weight))
    blocks = features.blocks(np.array([effect.std() for effect in regression.effects]))
    return Evidence(
        rows.count, rows.size, rows.units, weight, regressed, plain, features, blocks
    ), concentration


def _plain_at(
    family: BorrowingFamily,
    regression: Regression,
    rows: Observed,
    plain: Plain,
    concentration: float,
    count: Floats,
    size: Floats,
) -> Start:
    """The plain start had the rows shown these counts and sizes, and their groups' levels moved."""
    start = _plain_start(
        family,
        regression,
        plain.rule(np.arange(len(count)), count, size),
        plain.mean,
        concentration,
    )
    inflation = family.inflation(rows.size, start.mean, start.concentration)
    information = np.bincount(
        plain.group, rows.units * rows.size * family.noise(start.mean) / inflation
    )
    alone = np.isnan(plain.doubt)
    lever = np.where(alone, 1 / information[plain.group], plain.doubt) / inflation
    shift = np.clip(lever * (count - rows.count - (size - rows.size) * start.mean), -1, 1)
    # A pooled group's estimates already allow for it.
    estimate = start.estimate + alone * shift / inflation * family.noise(start.estimate)
    return Start(
        estimate, family.inverse_link(family.location(start.mean) + shift), start.concentration
    )
