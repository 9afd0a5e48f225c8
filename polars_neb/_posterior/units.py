"""What the posterior says of whole units and groups: their rates, and the risk of estimates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats, sums_by
from polars_neb._core.caching import cached_property
from polars_neb._core.threads import arithmetic
from polars_neb._mixtures.histograms import LEAST_SIZE
from polars_neb._posterior.conditioning import conditioned, measured
from polars_neb._posterior.posterior import Estimator, Posterior
from polars_neb._stages.base import Memory, Rows, Use
from polars_neb._stages.loop import Fitted
from polars_neb._stages.prior.stage import PriorAndData

# --------------------------------------------------------------------------------------------------
# Each unit's line of `Model.units`: its rate, and its ratio to what its covariates predict.
#
# A unit's rate is read at one row, as an offset from a new unit's rate there. With `time` that is
# its last row. Otherwise the row is given the unit's usual rate, and the result is averaged over
# all its rows, from sums that an update only adds to:
#
#     usual = expected / size
#     link(rate) = link(usual) + attenuation × offset,   ratio = rate / usual
#     attenuation = Σ size × V(each row's usual rate) / (size × V(usual))
#
# V is the variance function. The attenuation is 1 for the Poisson. For the binomial it turns a
# conditional log odds ratio into a marginal one (Neuhaus, Kalbfleisch and Hauck, 1991).

RATES = ("rate", "lower", "upper")
RATIOS = ("ratio", "ratio_lower", "ratio_upper")
#: The columns that add up over a unit's rows. The last two are there if its rows' priors differ.
TOTALS = ("rows", "events", "size", "expected", "expected_variance")
#: A unit's picture shows this many of its latest observations, by so many figures each.
MOST_OBSERVATIONS = 200
TRAIL_FIGURES = 6
_LEVEL = 0.9


def last_rows(fitted: Fitted, rows: Rows) -> Rows:
    """A typical row of each unit, ready for an answer. `rows` are as the fit left them.

    With time that is the unit's last, which is asked about again from its final state.
    """
    typical = rows.pick_unit_rows(rows.typical_rows())
    if rows.when is None:
        return typical
    assert rows.units.state is not None
    assert rows.units.whole
    no_count = replace(typical, count=np.full(len(typical), -1))
    return fitted.apply(no_count.with_units(memory=Memory(rows.units.state, rows.units.whole)))


@arithmetic()
def totals(posterior: Posterior) -> dict[str, Floats]:
    """By unit: those of `TOTALS` that its rows have."""
    rows = posterior.rows
    terms = [np.ones(1), as_floats(rows.count), rows.size]
    if rows.has_given_covariates or (rows.given.mean is not None and rows.when is None):
        usual = posterior.rate_of_a_new_unit()
        terms += [rows.size * usual, rows.size * posterior.family.variance_function(usual)]
    weight = rows.weight * (rows.count >= 0)
    sums = (sums_by(rows.units.number, term * weight, len(rows.units)) for term in terms)
    return dict(zip(TOTALS, sums, strict=False))


@dataclass(frozen=True)
class UnitRates:
    """The posterior of units' rates. Arrays have an entry per unit, and hold the model's target."""

    #: At one row of each unit.
    posterior: Posterior
    totals: Mapping[str, Floats]

    @staticmethod
    def of(estimator: Estimator, rows: Rows) -> "UnitRates":
        """From all the units' rows, as the stages left them."""
        at_one_row = Posterior(estimator, last_rows(estimator.fitted, rows))
        return UnitRates.from_totals(at_one_row, totals(Posterior(estimator, rows)))

    @staticmethod
    @arithmetic()
    def from_totals(at_one_row: Posterior, totals: Mapping[str, Floats]) -> "UnitRates":
        """The rows are moved to their units' usual rates, so it matters little which they are."""
        rates = UnitRates(at_one_row, totals)
        predictor = at_one_row.rows.predictor
        if not (rates._is_averaged and predictor):
            return rates
        family = at_one_row.family
        move = np.nan_to_num(family.location(rates._usual) - family.location(rates._at_the_row))
        moved = replace(at_one_row.rows, predictor=predictor._replace(shift=predictor.shift + move))
        return UnitRates(Posterior(at_one_row.estimator, moved), totals)

    @property
    def _is_averaged(self) -> bool:
        """With `time`, a unit's rate is that of its last row."""
        return "expected" in self.totals and self.posterior.rows.when is None

    @cached_property
    def _at_the_row(self) -> Floats:
        """The rate of a new unit."""
        return self.posterior.rate_of_a_new_unit()

    @cached_property
    def _usual(self) -> Floats:
        size = self.totals["size"]
        return np.where(size > 0, self.totals["expected"] / size, self._at_the_row)

    @cached_property
    def _attenuation(self) -> Floats:
        if_alike = self.totals["size"] * self.posterior.family.variance_function(self._usual)
        attenuation = self.totals["expected_variance"] / if_alike
        return np.where(attenuation > 0, np.minimum(attenuation, 1), 1)

    def _mean_rate(self, target: Floats) -> Floats:
        """Over the unit's rows, if it has this target at its one row."""
        family = self.posterior.family
        offset = family.location(family.to_mean(target)) - family.location(self._at_the_row)
        return family.shifted(self._usual, self._attenuation * offset)

    def scale_to_unit(self, target: Floats) -> Floats:
        """What a target at the unit's one row is for the unit."""
        if not self._is_averaged:
            return target
        return self.posterior.family.from_mean(self._mean_rate(target))

    def at_the_row(self, target: Floats, units: Ints) -> Floats:
        """The inverse of `of_the_unit`, for these units."""
        if not self._is_averaged:
            return target
        family = self.posterior.family
        offset = family.location(family.to_mean(target)) - family.location(self._usual[units])
        rate = family.shifted(self._at_the_row[units], offset / self._attenuation[units])
        return family.from_mean(rate)

    @arithmetic()
    def columns(self) -> dict[str, Floats]:
        """`RATES` and, with covariates, `RATIOS`."""
        ends = ends_of(self.posterior)
        if not self.posterior.rows.has_given_covariates:
            return dict(zip(RATES, self.scale_to_unit(ends), strict=True))
        ratios = self._mean_rate(ends) / self._usual
        if self._is_averaged:
            ratios = _agreeing_with(ratios, self.totals["events"] / self.totals["expected"])
            ends = self.posterior.family.from_mean(ratios * self._usual)
        return dict(zip((*RATES, *RATIOS), (*ends, *ratios), strict=True))


def _agreeing_with(ratios: Floats, observed: Floats) -> Floats:
    """With each interval reaching 1, if the unit's events over those expected lie beyond 1.

    Under overdispersion a unit's large rows are discounted, so its ratio may lie on the other side
    of 1 from its totals. A league table shows both, and must not flag a unit against its totals.
    """
    ratio, lower, upper = ratios
    lower = np.where(observed <= 1, np.minimum(lower, 1), lower)
    upper = np.where(observed >= 1, np.maximum(upper, 1), upper)
    return np.array([ratio, lower, upper])


@arithmetic()
def ends_of(posterior: Posterior) -> Floats:
    """The mean and the two ends of its interval, by rows."""
    if not len(posterior.rows):
        return np.empty((len(RATES), 0))
    description = posterior.describe(_LEVEL)
    return np.array([description.mean, description.lower, description.upper])


def trail(estimator: Estimator, rows: Rows, unit: int) -> Floats:
    """One unit's last observations by: time, count, size, and the rate with its interval."""
    own = estimator.fitted.apply(rows.take_units(np.flatnonzero(rows.units.number == unit)))
    time, observation = np.unique(own.times.instant, return_inverse=True)
    kept = observation >= len(time) - MOST_OBSERVATIONS
    own = own.at(kept)
    observation = observation[kept]
    ends = ends_of(Posterior(estimator, own))
    share = own.weight * (own.size + LEAST_SIZE)
    count, size, mass = (
        sums_by(observation, each)
        for each in (own.weight * own.count, own.weight * own.size, share)
    )
    with arithmetic():
        averages = [sums_by(observation, share * each) / mass for each in ends]
    return np.column_stack([time, count, size, *averages])[-MOST_OBSERVATIONS:]


# --------------------------------------------------------------------------------------------------
# Each group's posterior expected loss per unit, of the estimates and of the raw values.


def risks(estimator: Estimator, units: Rows) -> Floats:
    """Two risks by groups, from a row for each unit or kind of unit. NaN where one is infinite."""
    priors = estimator.fitted.priors
    family, scaled = priors.spec.family, priors.spec.scaled
    # A loss is in the square of the rate's units, or under scaled loss in those units.
    power = 1 if scaled else 2

    def losses(rows: Rows, estimate: Floats, use: Use) -> Floats:
        def measure(given: PriorAndData, some: Rows) -> Floats:
            distribution = conditioned(family, given, some)
            guesses = estimate[given.at] * given.scale, family.raw(given.count, given.size)
            each = [distribution.expected_loss(guess[None], scaled)[0] for guess in guesses]
            return as_floats(np.array(each) / given.scale**power)

        return measured(estimator.fitted.prior, rows, use, measure, 2)

    with arithmetic():
        uncorrected = estimator.uncorrected(units)
        start = np.clip(uncorrected[0], *priors.spec.bounds)
        shrunk, raw = losses(units, start, "risks")
        if family.ceiling == np.inf:  # a correction stretches the posterior along with the estimate
            stretch = estimator.corrected(units, uncorrected) / start
            shrunk *= np.nan_to_num(stretch, nan=1, posinf=1) ** power
        # The widened prior alone understates a raw value's error in a group that has few events.
        own = priors.stores["estimates"].lengths[units.group] > 0
        raw[own] = np.maximum(raw[own], losses(units.at(own), start[own], "estimates")[1])
        totals = [
            sums_by(units.group, units.weight * each, priors.n_groups) for each in (shrunk, raw)
        ]
        means = np.array(totals) / sums_by(units.group, units.weight, priors.n_groups)
    return np.where(np.isfinite(means), means, np.nan)
