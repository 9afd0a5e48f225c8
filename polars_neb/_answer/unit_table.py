"""Each unit's line of `Model.units`: its rate, and its ratio to what its covariates predict.

ratio = Σ size × (its rate under each row's covariates) / Σ size × (a new unit's rate there)
"""

from dataclasses import replace

import numpy as np

from polars_neb._answer.answer import answer
from polars_neb._answer.estimates import Estimator
from polars_neb._answer.question import Question
from polars_neb._core.arrays import Floats, as_floats, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._mixtures.histograms import LEAST_SIZE
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Effective, Memory, Rows

RATES = ("rate", "lower", "upper")
RATIOS = ("ratio", "ratio_lower", "ratio_upper")
#: A unit's picture shows this many of its latest observations, by so many figures each.
MOST_OBSERVATIONS = 200
TRAIL_FIGURES = 6


def last_rows(fitted: Fitted, rows: Rows) -> Rows:
    """A typical row of each unit, ready for an answer. `rows` are as the fit left them.

    With time that is the unit's last, which is asked about again from its final state.
    """
    typical = rows.of_units(rows.typical_rows())
    if rows.when is None:
        return typical
    assert rows.units.state is not None
    assert rows.units.whole
    no_count = replace(typical, count=np.full(len(typical), -1))
    return fitted.apply(no_count.with_units(memory=Memory(rows.units.state, rows.units.whole)))


def totals(estimator: Estimator, rows: Rows) -> dict[str, Floats]:
    """The columns that add up over a unit's rows."""

    def total(values: Floats) -> Floats:
        return sums_by(rows.units.number, values * rows.weight, len(rows.units))

    found = {
        "rows": total(np.ones(1)),
        "events": total(as_floats(rows.count)),
        "size": total(rows.size),
    }
    if rows.has_given_covariates:
        found["expected"] = total(rows.size * _of_a_new_unit(estimator, rows))
    return found


def _of_a_new_unit(estimator: Estimator, rows: Rows) -> Floats:
    """The mean rate under each row's covariates and, with time, the common component."""
    fitted = estimator.fitted
    nothing = np.zeros(len(rows))
    family = fitted.priors.spec.family.borrowing
    with arithmetic():
        rate = family.to_mean(
            estimator.estimates(replace(rows, seen=Effective(nothing, nothing), now=None))
        )
        return family.shifted(rate, fitted.time.common_shift(rows)) if fitted.time else rate


def rates(estimator: Estimator, rows: Rows, typical: Rows) -> dict[str, Floats]:
    """The other columns, from a typical row of each unit. Ratios are averaged over `rows`."""
    family = estimator.fitted.priors.spec.family.borrowing
    unit = rows.units.number
    ends = answer(estimator, typical, Question("posterior"))[[0, 2, 3]]
    if not rows.has_given_covariates:
        return dict(zip(RATES, ends, strict=True))

    def total(values: Floats) -> Floats:
        return sums_by(unit, values * rows.weight, len(typical))

    with arithmetic():
        usual = _of_a_new_unit(estimator, rows)
        size = total(rows.size)
        of_a_new_unit = family.location(_of_a_new_unit(estimator, typical))
        offsets = family.location(family.to_mean(ends)) - of_a_new_unit
        by_row = (family.shifted(usual, each[unit]) for each in offsets)
        events = np.array([total(rows.size * rate) for rate in by_row])
        ratios = np.where(size > 0, events / total(rows.size * usual), np.exp(offsets))
        if rows.when is None:  # where its covariates vary, a unit's rate is its rows' average
            varies = (size > 0) & (total(as_floats(~rows.steady_covariates)) > 0)
            ends = np.where(varies, family.from_mean(events / size), ends)
    return dict(zip((*RATES, *RATIOS), (*ends, *ratios), strict=True))


def trail(estimator: Estimator, rows: Rows, unit: int) -> Floats:
    """One unit's last observations by: time, count, size, and the rate with its interval."""
    own = estimator.fitted.apply(rows.of_whole_units(np.flatnonzero(rows.units.number == unit)))
    time, observation = np.unique(own.times.instant, return_inverse=True)
    kept = observation >= len(time) - MOST_OBSERVATIONS
    own = own.at(kept)
    observation = observation[kept]
    ends = answer(estimator, own, Question("posterior"))[[0, 2, 3]]
    share = own.weight * (own.size + LEAST_SIZE)
    count, size, mass = (
        sums_by(observation, each)
        for each in (own.weight * own.count, own.weight * own.size, share)
    )
    with arithmetic():
        averages = [sums_by(observation, share * each) / mass for each in ends]
    return np.column_stack([time, count, size, *averages])[-MOST_OBSERVATIONS:]
