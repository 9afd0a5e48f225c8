"""The joint predictive distribution of many rows: the variance of their sum, and draws.

    link(rate) = link(its unit's rate, at the row's forecast) + its group's error + time's deviation

A unit's rows share its rate. Rows that rest on their group's prior share the error in that prior's
mean. With time, rows share their unit's state and what is common to their period.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_neb._answer.estimates import Estimator
from polars_neb._answer.posteriors import BELOW_ONE, measured, posterior
from polars_neb._answer.predictions import overdispersion
from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, offsets_of, spans, sums_by
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._families.tails.predictive import LEAST_SHARE, predicted_counts
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.learned import PriorAndData
from polars_neb._stages.rows import Rows, distinct_numbers, runs
from polars_neb._stages.time import covariance
from polars_neb._stages.units.overdispersion import inflation_of

# Values that are drawn at a time, which bounds the temporary arrays.
_VALUES_AT_A_TIME = 1 << 22
# Each block filters the rows again, which costs as much as several draws.
_LEAST_DRAWS = 10
_ROWS_AT_A_TIME = 131_072
# NumPy draws no Poisson count with a larger mean.
_LARGEST_MEAN = 4e18
# A smaller squared coefficient of variation is as good as none.
_LEAST_VARIANCE = 1e-18
# A beta needs a correlation between trials below 1.
_MOST_CORRELATION = 1 - 1e-9
# A rate whose square does not vanish.
_LEAST_RATE = 1e-75


class Future(NamedTuple):
    """Rows to forecast, as they were read."""

    estimator: Estimator
    rows: Rows
    #: By row. It also tells apart the groups that an unseen group's rule serves.
    group: Ints


def moments_by_key(future: Future, key: Ints, n_keys: int) -> Floats:
    """`Forecasts.moments_of_sums`, for a batch of whole keys at a time, which bounds memory."""
    batch_of_key = offsets_of(np.bincount(key, minlength=n_keys))[:-1] // _ROWS_AT_A_TIME
    moments = np.zeros((3, n_keys))

    def fill(at: Ints) -> None:
        keys, own_key = distinct_numbers(key[at])
        forecasts = Forecasts.of(future.estimator, future.rows.of_whole_units(at), future.group[at])
        moments[:, keys] = forecasts.moments_of_sums(own_key, len(keys))

    in_parallel(fill, runs(batch_of_key[key]))
    return moments


@dataclass(frozen=True)
class Forecasts:
    """Arrays have an entry per row. Variances are on the link scale."""

    fitted: Fitted
    #: Through the stages, as forecasts.
    rows: Rows
    #: Which rows share a unit, and which a group.
    unit: Ints
    group: Ints
    #: As `predict` gives it; NaN where it gives none.
    rate: Floats
    #: Of the unit's rate: the part that is its own, and the part that its group shares.
    unit_variance: Floats
    group_variance: Floats

    @staticmethod
    def of(estimator: Estimator, rows: Rows, group: Ints) -> "Forecasts":
        fitted = estimator.fitted
        family = fitted.priors.spec.family.borrowing
        rows = fitted.apply(rows)

        def measure(given: PriorAndData, some: Rows) -> Floats:
            mean, variance = moves.moments(family, _unit_rates(family, given, some))
            prior_mean, prior_variance = moves.moments(family, given.prior)
            variance /= family.variance_function(mean) ** 2 + TINY
            # The share of a posterior mean that the prior supplies.
            reliance = 1 / (1 + prior_variance / family.variance_function(prior_mean) * given.size)
            return np.array(
                [mean / given.scale, variance, reliance * (some.now.weight if some.now else 1)]
            )

        with arithmetic():
            mean, variance, reliance = measured(fitted.prior, rows, "intervals", measure, 3)
            rate = np.maximum(estimator.estimates(rows), LEAST_SHARE * mean)
            if family.sizing.caps_count:
                rate = np.minimum(rate, 1 - LEAST_SHARE * (1 - mean))
            shared = np.minimum(reliance**2 * _level_variances(fitted)[rows.group], variance)
        unit = np.arange(len(rows)) if rows.membership is None else rows.units.number
        return Forecasts(fitted, rows, unit, group, rate, variance - shared, shared)

    @property
    def _family(self) -> BorrowingFamily:
        return self.fitted.priors.spec.family.borrowing

    def _inflation(self, rate: Floats) -> Floats:
        """A count's variance over its family's. Rates are rows by any number of columns."""
        size = self.rows.size[:, None]
        linear, quadratic = (
            each[:, None] for each in overdispersion(self.fitted, self.rows, self.rate)
        )
        return inflation_of(self._family, linear, quadratic, size, size * rate)

    def moments_of_sums(self, key: Ints, n_keys: int) -> Floats:
        """By key: the size, and the mean and variance of the count. By the law of total variance,

            Var Σ count = Σ E Var(count | rate) + Var Σ size × rate

        and the delta method turns each deviation of a link into one of a count.
        """
        family, size, rate = self._family, self.rows.size, self.rate
        slope = size * family.variance_function(rate)
        start_variance = self.unit_variance + self.group_variance
        link_variance = start_variance + (self.rows.now.variance if self.rows.now else 0)
        if family.sizing.caps_count:
            # The more a chance varies, the less noise its trials have.
            left = np.maximum(1 - family.variance_function(rate) * link_variance, 0)
            noise = slope * left * self._inflation(rate[:, None])[:, 0]
        else:
            noise = slope * self._inflation((rate * (1 + link_variance))[:, None])[:, 0]
        variance = sums_by(key, noise, n_keys)
        for owner, part in ((self.unit, self.unit_variance), (self.group, self.group_variance)):
            pairs, run = np.unique(owner.astype(np.int64) * n_keys + key, return_inverse=True)
            variance += sums_by(pairs % n_keys, sums_by(run, slope * np.sqrt(part)) ** 2, n_keys)
        if self.fitted.time:
            variance += covariance.variances_of_sums(
                self.fitted.time, self.rows, key, slope, n_keys
            )
        return np.array([sums_by(key, size, n_keys), sums_by(key, size * rate, n_keys), variance])

    def fill(
        self, draws: np.ndarray, at: Ints, counts: bool, generator: np.random.Generator
    ) -> None:
        """Put draws of these rows' rates, or of their counts, into rows `at` of `draws`."""
        with arithmetic():
            for block in spans(draws.shape[1], max(_VALUES_AT_A_TIME // len(at), _LEAST_DRAWS)):
                rates = self._draw_rates(block.stop - block.start, generator)
                draws[at, block] = self._draw_counts(rates, generator) if counts else rates

    def _draw_rates(self, n_draws: int, generator: np.random.Generator) -> Floats:
        family = self._family
        rate = np.nan_to_num(self.rate)[:, None]
        own_share = np.nan_to_num(self.unit_variance / (self.unit_variance + self.group_variance))
        own_deviation = self._draw_unit_rates(n_draws, generator) - rate
        rates = rate + np.sqrt(own_share)[:, None] * own_deviation

        groups, group = np.unique(self.group, return_inverse=True)
        variance = np.nan_to_num(self.group_variance)
        of_groups = generator.standard_normal((len(groups), n_draws))
        deviation = np.sqrt(variance)[:, None] * of_groups[group]
        if self.fitted.time:
            more, more_variance = covariance.deviations(
                self.fitted.time, self.rows, n_draws, generator
            )
            deviation = deviation + more
            variance = variance + more_variance
        # A lognormal factor with a mean of 1, and this variance.
        log_variance = np.log1p(variance)[:, None]
        deviation *= np.sqrt(log_variance / (variance[:, None] + TINY))
        skew = 1 - 2 * rates if family.sizing.caps_count else 1
        return family.shifted(rates, deviation - skew * log_variance / 2)

    def _draw_unit_rates(self, n_draws: int, generator: np.random.Generator) -> Floats:
        """Each unit is drawn from its posterior at one of its rows, and moved to the others."""
        family = self._family
        each = self.rows.of_units()
        drawn = np.ones((len(each), n_draws)) / 2
        means = np.ones(len(each)) / 2
        for given in self.fitted.prior.for_rows(each, "intervals"):
            mixture = _unit_rates(family, given, each.at(given.at))
            bounds = np.cumsum(mixture.weight[0], axis=0)[:-1]
            uniform = generator.random((len(given.at), n_draws))
            component = np.zeros(uniform.shape, np.intp)
            for bound in bounds:
                component += uniform > bound[:, None]
            a, b = (
                np.take_along_axis(shapes[0].T, component, axis=1)
                for shapes in (mixture.a, mixture.b)
            )
            if family.sizing.caps_count:
                drawn[given.at] = generator.beta(a, b)
            else:
                drawn[given.at] = generator.standard_gamma(a) / b
            means[given.at] = moves.mean_of(family, mixture)
        shift = family.location(np.nan_to_num(self.rate)) - family.location(means)[self.unit]
        return family.shifted(drawn[self.unit], shift[:, None])

    def _draw_counts(self, rates: Floats, generator: np.random.Generator) -> Ints:
        """Overdispersion is so much more variance in the rate that each row meets."""
        size = self.rows.size[:, None]
        excess = self._inflation(rates) - 1
        if self._family.sizing.caps_count:
            correlation = np.clip(
                excess / np.maximum(size - 1, 1), _LEAST_VARIANCE, _MOST_CORRELATION
            )
            strength = 1 / correlation - 1
            chance = generator.beta(strength * rates + TINY, strength * (1 - rates) + TINY)
            return generator.binomial(size.astype(np.int64), chance)
        expected = size * rates
        shape = expected / np.maximum(excess, _LEAST_VARIANCE * expected + TINY) + TINY
        mean = expected * generator.standard_gamma(shape) / shape
        return generator.poisson(np.minimum(mean, _LARGEST_MEAN))


def _unit_rates(family: BorrowingFamily, given: PriorAndData, rows: Rows) -> Prior:
    """The posterior of each row's rate, if time's deviation were known to be none."""
    if rows.now:
        rows = replace(rows, now=rows.now._replace(variance=np.zeros(len(rows))))
    return posterior(family, given, rows).as_prior()


def _level_variances(fitted: Fitted) -> Floats:
    """By group: the variance of its prior's mean, on the link scale."""
    priors = fitted.priors
    events, size, _ = priors.totals.T
    information = np.min(priors.spec.family.borrowing.scarce(events, size), axis=0)
    variance = 1 / (information + TINY)
    if priors.pooling:
        pooled = priors.pooling.holds(np.arange(priors.n_groups))
        among_groups = priors.pooling.borrowed * priors.pooling.classes.variance()
        of_the_table = priors.has_data / (information.sum() + TINY)
        variance = np.where(pooled, among_groups + of_the_table, variance)
    return as_floats(variance)


def ranges(family: BorrowingFamily, moments: Floats, level: float) -> Floats:
    """Two ends by sums, from the negative binomial or beta-binomial that has each sum's moments."""
    size, mean, variance = moments
    with arithmetic():
        size = np.where(size > 0, size, 1) if family.sizing.caps_count else np.ones(len(size))
        rate = np.clip(mean / size, _LEAST_RATE, family.ceiling * BELOW_ONE)
        others = np.maximum(size - 1, 1) if family.sizing.caps_count else size
        excess = np.maximum(variance / size - family.variance_function(rate), 0) / others
        rate_variance = excess + _LEAST_VARIANCE * rate**2
        parts = moves.of_moments(family, np.ones(len(size)), rate, rate_variance)
        # No count is given, and the overdispersion is in the variance already.
        no_count = np.full(len(rate), -1.0)
        no_overdispersion = np.zeros(len(rate))
        rows = np.array([rate, size, no_count, no_overdispersion, no_overdispersion])
        mixture = parts.weight[:, None], parts.a[:, None], parts.b[:, None]
        ends = predicted_counts(family.sizing.caps_count, *mixture, rows, level)[1:3]
        return as_floats(ends * (mean > 0))
