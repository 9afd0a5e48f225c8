"""Each group's prior as the mean and strength of the gamma or beta that has its moments."""

import numpy as np

from polars_neb._core.arrays import Floats, sums_by
from polars_neb._core.threads import arithmetic
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.prior.state import Priors


def means_and_strengths(priors: Priors) -> tuple[Floats, Floats]:
    """At baseline, in the user's units. A family that takes no `Prior` has no strength.

    strength = variance function at the mean / variance,  less 1 for a beta
    """
    if "borrowing" not in priors.spec.family.offers:
        return priors.prior_mean, np.full(priors.n_groups, np.nan)
    family = priors.spec.family.borrowing
    with arithmetic():
        mean = family.to_mean(priors.prior_mean) * priors.scale
        variance = np.full(priors.n_groups, np.nan)
        for at, prior in priors.stores["estimates"].per_row(np.arange(priors.n_groups)):
            mean[at], variance[at] = moves.moments(family, prior)
        if pooling := priors.pooling:
            classes = pooling.classes
            held = pooling.holds(np.arange(priors.n_groups))
            of_class = moves.moments(
                family, Prior(classes.priors[None], *classes.components(False))
            )
            centre, spread = (each[pooling.latent_class] for each in of_class)
            group = np.repeat(np.arange(priors.n_groups), np.diff(pooling.offsets))
            mean[held] = sums_by(group, pooling.responsibility * centre, priors.n_groups)[held]
            squares = pooling.responsibility * (spread + (centre - mean[group]) ** 2)
            variance[held] = sums_by(group, squares, priors.n_groups)[held]
        strength = np.maximum(
            family.variance_function(mean) / variance + family.variance_quadratic, 0
        )
    return mean / priors.scale, strength * priors.scale
