"""A model as the default options would have fitted it. Intervals and predictions are read there."""

from dataclasses import replace

import numpy as np

from polars_neb._core.threads import arithmetic
from polars_neb._families.interface import Family
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.prior.fitting import fit_priors
from polars_neb._stages.prior.learned import misfit_of


def by_default(fitted: Fitted, family: Family) -> Fitted:
    """With the default's estimates, and the priors for intervals. Cells are enough for both."""
    priors = fitted.priors
    spec = RuleSpec(family)
    defaults = (spec, replace(spec, method="neb"))
    is_default = priors.spec.family.natural == family.natural
    is_default &= replace(priors.spec, family=family) in defaults
    if is_default and "intervals" in priors.stores:
        return fitted
    with arithmetic():
        classes = priors.pooling.classes if priors.pooling else None
        misfit = misfit_of(fitted.stages)
        refit = fit_priors(
            priors.cells, spec, priors.single_trials, classes, ["intervals"], misfit=misfit
        )
    if is_default:
        refit = replace(priors, stores=refit.stores | priors.stores)
    elif fitted.effects:  # priors from format 2 were not fitted to these cells
        refit = replace(
            priors,
            spec=spec,
            estimate=refit.estimate,
            prior_mean=refit.prior_mean,
            bandwidth=refit.bandwidth,
        )
    return fitted.with_priors(replace(refit, least_left_out=priors.least_left_out))


def on_means(fitted: Fitted) -> Fitted:
    """For the mean rates of rows that have no data, which need no new fit under any options."""
    spec = replace(fitted.priors.spec, scaled=False, bounds=(-np.inf, np.inf))
    return fitted.with_priors(replace(fitted.priors, spec=spec))
