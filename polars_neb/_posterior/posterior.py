"""The posterior of some rows: each row's distribution, and what the rows share.

    link(rate) = link(its unit's rate, at the row) + the errors that it shares + time's deviations

A unit's rows share its rate. Rows that rest on their group's prior share the error in that prior's
mean, and the errors of their effects. With time, rows share their unit's state and what is common
to their period.

Every question reads this object, and none knows which stages the model has.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, spans
from polars_neb._core.caching import cached_property
from polars_neb._core.constants import ROUNDING, ROWS_AT_A_TIME
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._families import check_predictable
from polars_neb._families.base import BorrowingFamily, Family
from polars_neb._families.beta import odds
from polars_neb._families.likelihoods import inflation_of
from polars_neb._methods import require_unequal_sizes
from polars_neb._mixtures.histograms import rescaled
from polars_neb._mixtures.prior import mean_rate
from polars_neb._posterior import intervals, predictions, sharing
from polars_neb._posterior.conditioning import Corrected, at_least_one, best_estimate, measured
from polars_neb._stages.base import Dispersion, Effective, Rows, Use
from polars_neb._stages.loop import Fitted
from polars_neb._stages.prior.by_row import are_far, seen_at_baseline
from polars_neb._stages.prior.fit import Priors
from polars_neb._stages.prior.stage import LearnedPrior, PriorAndData, added_variance

# --------------------------------------------------------------------------------------------------
# The Bayes rule of each row's prior: the one route from a prior and a count to an estimate.

# On the link scale: it moves no estimate by more than a few parts in a thousand.
_NEGLIGIBLE_VARIANCE = 3e-4


def bayes_estimates(prior: LearnedPrior, rows: Rows, with_means: bool = False) -> Floats:
    """Each row's estimate and, if asked, its prior's mean rate. NaN where there is no prior."""
    priors, spec = prior.priors, prior.priors.spec

    def measure(given: PriorAndData, some: Rows) -> Floats:
        found = [best_estimate(spec.family, spec.scaled, given, some)]
        if with_means:
            found.append(mean_rate(spec.family.borrowing, given.prior))
        return np.array(found) / given.scale

    n_fields = 1 + with_means
    shared = _shares_class_rules(priors, rows) & prior.SERVES_BY_GROUP
    shared = shared & ~prior.have_null_prior(rows)
    if not shared.any():
        return measured(prior, rows, "estimates", measure, n_fields)
    if shared.all():
        return _by_class(priors, rows)[:n_fields]
    found = np.empty((n_fields, len(rows)))
    found[:, shared] = _by_class(priors, rows.at(shared))[:n_fields]
    found[:, ~shared] = measured(prior, rows.at(~shared), "estimates", measure, n_fields)
    return found


def _shares_class_rules(priors: Priors, rows: Rows) -> Mask:
    """Whether each row's prior is its pooled group's, at most rescaled."""
    if not priors.pooling or rows.when is not None:
        return np.zeros(1, dtype=bool)
    shared = priors.pooling.holds(rows.group) & ~priors.single_trials[rows.group]
    shared &= ~are_far(priors, rows)
    if rows.predictor:
        sees_all_or_nothing = rows.conditioning == "filtered" or rows.membership is None
        shared &= priors.spec.family.sizing.rescales and sees_all_or_nothing
        shared &= added_variance(rows, "estimates", False) < _NEGLIGIBLE_VARIANCE
        shared &= rows.predictor.tilt == 0
    return shared


def _by_class(priors: Priors, rows: Rows) -> Floats:
    """The same rule with its sums in another order, which is quicker.

    A pooled prior has about a hundred components, but rows can share each latent class's rule.
    """
    assert priors.pooling
    family = priors.spec.family
    count, given_size = seen_at_baseline(family, rows)
    scale = priors.scale[rows.group]
    size = rescaled(given_size, scale)
    if priors.spec.scaled:
        count, size = at_least_one(family, count, size)
    estimate = priors.pooling.rule(family, rows.group, count, size, priors.spec.scaled) / scale
    mean = priors.prior_mean[rows.group]
    found = np.array([np.where(given_size > 0, estimate, mean), mean])
    return found * np.exp(rows.predictor.shift) if rows.predictor else found


# --------------------------------------------------------------------------------------------------
# The estimates that a method tabled by count, in groups whose units share one size.
#
# They may differ from the prior's rule, by the Stein correction or because the method has no prior.
# The prior's rule extends a table to the counts that it lacks.

_LOOKUP_ENTRIES = 4_000_000
# A rule that rises by less than this share between two counts is flat there.
_FLAT = 1e-9


class RuleTable:
    def __init__(self, priors: Priors) -> None:
        self.priors = priors
        self.spec = priors.spec
        self.cells = cells = priors.cells
        # The fitted cells' estimates, as groups by small counts. The last column stays empty.
        widest = max(_LOOKUP_ENTRIES // max(cells.n_groups, 1), 1)
        width = int(min(cells.count.max(initial=0) + 2, widest))
        self._lookup = np.full((cells.n_groups, width), np.nan)
        small = np.flatnonzero((cells.count < width - 1) & ~cells.has_unequal_sizes[cells.group])
        group = cells.group[small]
        count = cells.count[small]
        known = priors.estimate[small]
        # A pooled group has no table of its own, but many of its rows are alike.
        pooled = np.isnan(priors.table_size[group])
        if pooled.any():
            with arithmetic():
                known[pooled] = self._rule(group[pooled], count[pooled], cells.size[small[pooled]])
        self._lookup[group, count.astype(np.intp)] = known

    def read(self, group: Ints, count: Floats | Ints, size: Floats) -> Floats:
        """NaN for a row that its group's table does not serve."""
        width = self._lookup.shape[1]
        place = np.minimum(count, width - 1).astype(np.intp, copy=False)
        missed = size != self.cells.common_size.take(group)
        if count.dtype.kind == "f":
            missed |= place != count
        place += np.multiply(group, width, dtype=np.intp)
        found = self._lookup.ravel().take(place)
        missed |= np.isnan(found)
        if len(rest := np.flatnonzero(missed)):
            found[rest] = self._search(group[rest], as_floats(count[rest]), size[rest])
        return found

    def _search(self, group: Ints, count: Floats, size: Floats) -> Floats:
        estimate = np.where(size > 0, np.nan, self.priors.prior_mean[group])
        table_size = self.priors.table_size[group]
        # A computed exposure may differ in its last bits from one reading to the next.
        tolerance = ROUNDING * size * self.spec.family.sizing.rescales
        difference = np.abs(size - table_size)
        if ((difference > tolerance) & (size > 0)).any():
            require_unequal_sizes(self.spec)
        if (tabled := difference <= tolerance).any():
            estimate[tabled] = self._from_table(group[tabled], count[tabled], size[tabled])
        return estimate

    def _rule(self, group: Ints, count: Floats, size: Floats) -> Floats:
        """The prior's rule, or the family's outline in a group that has no prior."""
        rows = Rows(self.priors.n_groups, group, count, size, np.ones(len(group)))
        rule = bayes_estimates(LearnedPrior(self.priors), rows)[0]
        scale = self.priors.scale[group]
        outline = self.spec.family.outline(count, rescaled(size, scale)) / scale
        return np.where(np.isnan(rule), outline, rule)

    def _from_table(self, group: Ints, count: Floats, size: Floats) -> Floats:
        cells = self.cells
        above = cells.first_above(group, count)
        below = np.maximum(above - 1, cells.offsets[group])
        above = np.minimum(above, cells.offsets[group + 1] - 1)
        estimate = self.priors.estimate[below]
        new = np.flatnonzero(cells.count[below] != count)
        if len(new):
            estimate[new] = self._extend(group[new], count[new], size[new], below[new], above[new])
        return estimate

    def _extend(self, group: Ints, count: Floats, size: Floats, below: Ints, above: Ints) -> Floats:
        """Estimates for unseen counts, bent to meet the table's so that they stay in order.

        `below` and `above` are the nearest cells, and are one cell past either end of a table.
        """
        family = self.spec.family
        left = self.cells.count[below]
        right = self.cells.count[above]
        low = self.priors.estimate[below]
        high = self.priors.estimate[above]
        at_left, here, at_right = (self._rule(group, y, size) for y in (left, count, right))

        rise = at_right - at_left
        by_rule = (here - at_left) / rise
        by_count = (count - left) / (right - left)
        along = np.clip(np.where(rise > _FLAT * at_right, by_rule, by_count), 0, 1)
        within = low + along * (high - low)
        before = low * np.where(here < at_left, here / at_left, 1)
        beyond = np.maximum(np.minimum(high + here - at_right, family.ceiling), high)
        is_zero = self.spec.scaled & (count <= family.scaled_zero)
        cases = [is_zero, count < left, count > right]
        return np.asarray(np.select(cases, [0.0, before, beyond], within))


# --------------------------------------------------------------------------------------------------
# Each row's estimate: its prior's Bayes rule, or what its method tabled; then any correction.


@dataclass(frozen=True)
class Estimator:
    """Takes rows that have been through `Fitted.apply`."""

    fitted: Fitted

    @cached_property
    def _table(self) -> RuleTable:
        return RuleTable(self.fitted.priors)

    def estimates(self, rows: Rows) -> Floats:
        return self.corrected(rows, self.uncorrected(rows))

    def with_corrections(self, rows: Rows) -> Corrected:
        priors = self.fitted.priors
        uncorrected = self.uncorrected(rows)
        estimate = self.corrected(rows, uncorrected)
        start = uncorrected[0].copy()
        corrected_in_table = (self._tabled_groups(rows) & ~np.isnan(priors.bandwidth))[rows.group]
        rule = bayes_estimates(self.fitted.prior, rows.at(corrected_in_table))
        start[corrected_in_table] = rule[0]
        ends = [priors.spec.family.conjugate.to_log_odds(x, rows.size) for x in (estimate, start)]
        return Corrected(estimate, start, np.nan_to_num(ends[0] - ends[1], posinf=0, neginf=0))

    def uncorrected(self, rows: Rows) -> Floats:
        """Fields by rows: the estimates and, if a last step needs them, priors' means."""
        priors = self.fitted.priors
        last_step = self.fitted.last_step
        with_means = bool(last_step and last_step.changes_any)
        tabled = self._tabled_groups(rows)
        table = self._table if tabled.any() else None
        found = np.empty((1 + with_means, len(rows)))

        def fill(span: slice) -> None:
            some = rows.at(span)
            own = found[:, span]
            own[0] = table.read(some.group, *_seen(self.fitted, some)) if table else np.nan
            if not tabled.all():
                own[0, ~tabled[some.group]] = np.nan
            own[0, self.fitted.prior.have_null_prior(some)] = np.nan
            if with_means:
                own[1] = priors.spec.family.borrowing.to_mean(priors.prior_mean[some.group])
            rest = np.isnan(own[0])
            if rest.all():
                own[:] = bayes_estimates(self.fitted.prior, some, with_means)
            elif rest.any():
                own[:, rest] = bayes_estimates(self.fitted.prior, some.at(rest), with_means)

        in_parallel(fill, list(spans(len(rows), ROWS_AT_A_TIME)))
        return found

    def corrected(self, rows: Rows, uncorrected: Floats) -> Floats:
        """Through any last step, and within the user's bounds."""
        fitted = self.fitted
        estimate = uncorrected[0]
        if fitted.last_step and fitted.last_step.changes_any:
            family = fitted.family.borrowing
            estimate = fitted.last_step.mapped(family, fitted.stages, rows, uncorrected)
        bounds = fitted.priors.spec.bounds
        return np.asarray(np.clip(estimate, *bounds) if np.isfinite(bounds).any() else estimate)

    def _tabled_groups(self, rows: Rows) -> Mask:
        """By group: whether these rows have its prior as it is, so that a table can serve them."""
        priors = self.fitted.priors
        moved = priors.single_trials & (priors.pooling is not None)
        moved |= rows.when is not None
        moved |= not self.fitted.prior.SERVES_BY_GROUP
        if self.fitted.effects:
            moved |= self.fitted.effects.number >= 0
        else:
            moved |= rows.predictor is not None
        return ~moved


def _seen(fitted: Fitted, rows: Rows) -> tuple[Floats | Ints, Floats]:
    """`seen_at_baseline`, but whole counts stay integers, which are quicker to look up."""
    if rows.membership is None and rows.conditioning == "filtered":
        return rows.count, rows.size
    return seen_at_baseline(fitted.priors.spec.family, rows)


# --------------------------------------------------------------------------------------------------
# The posterior of some rows: each row's distribution, and what the rows share.


@dataclass(frozen=True)
class Posterior:
    """Arrays have an entry per row, and NaN for a row that has no answer."""

    estimator: Estimator
    #: They have been through every stage.
    rows: Rows

    @staticmethod
    def of(estimator: Estimator, rows: Rows) -> "Posterior":
        """From rows as they were read."""
        return Posterior(estimator, estimator.fitted.apply(rows))

    def at(self, rows: Ints) -> "Posterior":
        return Posterior(self.estimator, self.rows.at(rows))

    @property
    def fitted(self) -> Fitted:
        return self.estimator.fitted

    @property
    def family(self) -> BorrowingFamily:
        return self.fitted.family.borrowing

    # Each row's rate.

    @cached_property
    def estimate(self) -> Floats:
        """The estimate of the model's target, under its loss and bounds."""
        return self.estimator.estimates(self.rows)

    @cached_property
    def _corrected(self) -> Corrected:
        return self.estimator.with_corrections(self.rows)

    def describe(self, level: float, threshold: Floats | None = None) -> intervals.Description:
        return intervals.describe(self.fitted, self.rows, self._corrected, level, threshold)

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """The probability that the target exceeds its threshold, for these rows."""
        correction = self._corrected.correction[at]
        return intervals.probability_above(self.fitted, self.rows.at(at), correction, threshold)

    def link_moments(self, use: Use, least_events: float) -> tuple[Floats, Floats]:
        """The log odds' mean and sd, if each outcome is granted at least so many events."""
        mean, sd = intervals.link_moments(self.fitted, self.rows, use, least_events)
        return mean + self._corrected.correction, sd

    def rate_of_a_new_unit(self) -> Floats:
        """The mean rate under the row's effects and what units share, before any count is seen."""
        nothing = np.zeros(len(self.rows))
        unseen = replace(self.rows, seen=Effective(nothing, nothing), now=None)
        rate = self.family.to_mean(self.estimator.estimates(unseen))
        shift = sum(stage.common_shift(self.rows) for stage in self.fitted.stages)
        return self.family.shifted(rate, as_floats(shift)) if np.any(shift) else rate

    # Each row's count. From here on, the model's target is the mean.

    def dispersion(self, rate: Floats) -> Dispersion:
        """How counts scatter about these rates, beyond their family's noise."""
        for stage in self.fitted.stages:
            if (found := stage.row_dispersion(self.family, self.rows, rate)) is not None:
                return found
        return Dispersion(np.zeros(len(self.rows)), np.zeros(len(self.rows)))

    def counts(self, level: float) -> predictions.Prediction:
        dispersion = self.dispersion(self.estimate)
        return predictions.predict(self.fitted, self.rows, self.estimate, dispersion, level)

    def inflation(self, parts: sharing.Parts, rate: Floats) -> Floats:
        """A count's variance over its family's. Rates are rows by any number of columns."""
        size = self.rows.size[:, None]
        linear, quadratic = (each[:, None] for each in self.dispersion(parts.rate))
        return inflation_of(self.family.sizing.caps_count, size, size * rate, linear, quadratic)

    # The rows together.

    def parts(self, group: Ints) -> sharing.Parts:
        """`group` tells apart the unseen groups, which one prior serves."""
        return sharing.parts_of(self.fitted, self.rows, self.estimate, group)

    def variances_of_sums(
        self, parts: sharing.Parts, key: Ints, weight: Floats, n_keys: int
    ) -> tuple[Floats, Floats]:
        """By key: the variance of Σ weight × link(rate), from units' own rates and deviations."""
        return sharing.variances_of_sums(self.fitted, self.rows, parts, key, weight, n_keys)

    def draw_rates(
        self, parts: sharing.Parts, n_draws: int, generator: np.random.Generator
    ) -> Floats:
        """Rows by draws."""
        return sharing.rates(self.fitted, self.rows, parts, n_draws, generator)

    def draw_counts(
        self, parts: sharing.Parts, n_draws: int, generator: np.random.Generator
    ) -> Ints:
        rates = self.draw_rates(parts, n_draws, generator)
        size = self.rows.size[:, None]
        return self.family.draw_counts(size, rates, self.inflation(parts, rates), generator)


# --------------------------------------------------------------------------------------------------
# The one protocol of the questions that give each row an answer.


class Question(ABC):
    #: The ending of a new column's name.
    SUFFIX: ClassVar[str]
    #: The priors that it needs, beyond those for estimates.
    USES: ClassVar[tuple[Use, ...]] = ("intervals",)
    #: Whether it is about a row's count, which must then not inform the row's answer.
    PREDICTS: ClassVar[bool] = False
    #: Whether a row's answer depends on how many rows of each kind are asked about with it.
    RANKS: ClassVar[bool] = False
    #: The fields that are whole numbers.
    WHOLE_FIELDS: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @property
    def inputs(self) -> dict[str, Any]:
        """The sources of any columns of its own, by internal name."""
        return {}

    def with_named_inputs(self) -> "Question":
        """With each of those sources replaced by its internal name."""
        return self

    def family_under_defaults(self, family: Family) -> Family | None:
        """The family for which it reads the default's posterior; None to read the model's own."""
        return None

    @abstractmethod
    def read(self, posterior: Posterior) -> Floats:
        """Fields by rows, with NaN for a null."""

    def answer(self, estimator: Estimator, rows: Rows, are_staged: bool = False) -> Floats:
        """Fields by rows. `are_staged` says that the rows have been through the stages."""

        def answer_batch(some: Rows) -> Floats:
            staged = some if are_staged else estimator.fitted.apply(some)
            with arithmetic():
                return self._read_once_a_unit(Posterior(estimator, staged))

        if rows.when is None:
            return answer_batch(rows)
        found = np.empty((len(self.fields), len(rows)))

        def fill(at: Ints | slice) -> None:
            found[:, at] = answer_batch(
                rows.at(at) if isinstance(at, slice) else rows.take_units(at)
            )

        # Histories go a batch at a time, to bound memory. Only the stages need whole units.
        batches = spans(len(rows), ROWS_AT_A_TIME) if are_staged else rows.batches()
        in_parallel(fill, list[Ints | slice](batches))
        return found

    def _read_once_a_unit(self, posterior: Posterior) -> Floats:
        rows = posterior.rows
        if not len(rows):
            return np.empty((len(self.fields), 0))
        if self.PREDICTS or not _units_agree(rows):
            return self.read(posterior)
        by_unit = self.read(Posterior(posterior.estimator, rows.pick_unit_rows()))
        return by_unit.take(rows.units.number, axis=1)


def _units_agree(rows: Rows) -> bool:
    """Whether units have several rows, which all get one answer."""
    if rows.membership is None or rows.seen or len(rows) <= len(rows.units):
        return False
    if rows.threshold is not None and not rows.is_steady(rows.threshold).all():
        return False
    return not (rows.covariates or rows.given) or bool(rows.steady_covariates.all())


# --------------------------------------------------------------------------------------------------
# `shrink`: each row's estimate.


@dataclass(frozen=True)
class Shrunk(Question):
    SUFFIX: ClassVar[str] = "shrunk"
    USES: ClassVar[tuple[Use, ...]] = ()

    @property
    def fields(self) -> tuple[str, ...]:
        return ("estimate",)

    def read(self, posterior: Posterior) -> Floats:
        return posterior.estimate[None]


# --------------------------------------------------------------------------------------------------
# `posterior`: each row's mean, standard deviation and interval, and a tail probability.


@dataclass(frozen=True)
class Described(Question):
    SUFFIX: ClassVar[str] = "posterior"

    level: float
    #: A number, a column's source, or None.
    above: Any = None

    @property
    def fields(self) -> tuple[str, ...]:
        return ("mean", "sd", "lower", "upper") + ("above",) * (self.above is not None)

    @property
    def inputs(self) -> dict[str, Any]:
        return {} if isinstance(self.above, float | None) else {"threshold": self.above}

    def with_named_inputs(self) -> "Described":
        return replace(self, above="threshold") if self.inputs else self

    def family_under_defaults(self, family: Family) -> Family:
        if "conjugate prior" not in family.offers:
            raise ValueError("a model of a PowerSeries has no intervals")
        return family

    def read(self, posterior: Posterior) -> Floats:
        threshold = posterior.rows.threshold
        if isinstance(self.above, float):
            threshold = np.broadcast_to(self.above, len(posterior.rows))
        description = posterior.describe(self.level, threshold)
        return np.array(description[: 4 if threshold is None else 5])


# --------------------------------------------------------------------------------------------------
# `predict`: the distribution of each row's count, before that count is seen.


@dataclass(frozen=True)
class Predicted(Question):
    SUFFIX: ClassVar[str] = "predicted"
    PREDICTS: ClassVar[bool] = True
    WHOLE_FIELDS: ClassVar[tuple[str, ...]] = ("lower", "upper")

    level: float = 0.9
    #: Whether the rate is given as odds. Counts are predicted from the mean regardless.
    as_odds: bool = False

    @property
    def fields(self) -> tuple[str, ...]:
        return ("rate", "expected", "lower", "upper", "at_most", "at_least")

    def family_under_defaults(self, family: Family) -> Family:
        check_predictable(family.name)
        return family.borrowing.on_means

    def read(self, posterior: Posterior) -> Floats:
        rate = posterior.estimate
        centre, *others = posterior.counts(self.level)
        expected = rate * posterior.rows.size
        # Without a failure the odds would be infinite, so they take the half that ranges grant.
        shown = odds(np.minimum(rate, centre)) if self.as_odds else rate
        return np.array([shown, expected, *others])
