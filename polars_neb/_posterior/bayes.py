"""The Bayes rule of each row's prior: the one route from a prior and a count to an estimate."""

import numpy as np

from polars_neb._core.arrays import Floats, Mask
from polars_neb._mixtures import moves
from polars_neb._mixtures.histograms import rescaled
from polars_neb._posterior.mixtures import at_least_one, best_estimate, measured
from polars_neb._stages.prior.evidence import seen_at_baseline
from polars_neb._stages.prior.far_units import are_far
from polars_neb._stages.prior.learned import LearnedPrior, PriorAndData, added_variance
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows

# On the link scale: it moves no estimate by more than a few parts in a thousand.
_NEGLIGIBLE_VARIANCE = 3e-4


def bayes_estimates(prior: LearnedPrior, rows: Rows, with_means: bool = False) -> Floats:
    """Each row's estimate and, if asked, its prior's mean rate. NaN where there is no prior."""
    priors, spec = prior.priors, prior.priors.spec

    def measure(given: PriorAndData, some: Rows) -> Floats:
        found = [best_estimate(spec.family, spec.scaled, given, some)]
        if with_means:
            found.append(moves.mean_of(spec.family.borrowing, given.prior))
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
        shared &= priors.spec.family.sizing.rescales and rows.conditioning == "filtered"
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
