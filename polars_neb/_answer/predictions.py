"""The posterior predictive of each row's count: negative binomials or beta-binomials, mixed."""

import numpy as np

from polars_neb._answer.estimates import Estimator
from polars_neb._answer.posteriors import measured, posterior
from polars_neb._answer.question import Question
from polars_neb._core.arrays import Floats
from polars_neb._families.beta import odds
from polars_neb._families.tails.predictive import predicted_counts
from polars_neb._mixtures.histograms import rescaled
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.learned import PriorAndData
from polars_neb._stages.rows import Rows


def predict(estimator: Estimator, rows: Rows, question: Question) -> Floats:
    """The fields by rows. The estimator's target is the mean."""
    fitted = estimator.fitted
    family = fitted.priors.spec.family.borrowing
    estimate = estimator.estimates(rows)
    linear, quadratic = overdispersion(fitted, rows, estimate)

    def measure(given: PriorAndData, some: Rows) -> Floats:
        rates = posterior(family, given, some).as_prior()
        at = given.at
        mixture = rates.weight[0].T, rates.a[0].T, rates.b[0].T
        columns = [
            estimate[at] * given.scale,
            rescaled(some.size, given.scale),
            some.count,
            linear[at],
            quadratic[at],
        ]
        found = predicted_counts(
            family.sizing.caps_count, *mixture, np.array(columns), question.level
        )
        found[0] /= given.scale
        found[1:3] *= some.size > 0
        return found

    n_fields = len(question.fields) - 1  # the expected count follows from the rate
    rate, *others = measured(fitted.prior, rows, "intervals", measure, n_fields)
    return np.vstack([odds(rate) if question.odds else rate, rate * rows.size, *others])


def overdispersion(fitted: Fitted, rows: Rows, rate: Floats) -> tuple[Floats, Floats]:
    """Each row's φ₁ and φ₂, as `Overdispersion` has them."""
    family = fitted.priors.spec.family.borrowing
    if rows.now:
        to_correlation = family.variance_function(rate) if family.sizing.caps_count else 1
        return rows.now.linear, rows.now.quadratic * to_correlation
    if fitted.units:
        dispersion = fitted.units.dispersion
        return dispersion.linear[rows.group], dispersion.quadratic[rows.group]
    return np.zeros(len(rows)), np.zeros(len(rows))
