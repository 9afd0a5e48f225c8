"""Pooled groups whose own prior explains them only a little better. They get some of each:

    prior = share × its own + (1 - share) × its latent classes'

The share grows with the evidence, so that one more event cannot swap one prior for the other.
"""

from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import Floats, Ints, ragged
from polars_neb._mixtures.prior import Prior
from polars_neb._mixtures.store import PriorStore
from polars_neb._stages.pooling.classes import Pooling
from polars_neb._stages.prior.state import Priors

# The log likelihood beyond its bar from which a group has only its own prior.
_CLEAR_MARGIN = 4.0


def partly_pooled(priors: Priors, pooling: Pooling, margin: Floats) -> Priors:
    """`pooling` still holds all groups. `margin` is infinite for one that was not compared."""
    share = np.minimum(margin / _CLEAR_MARGIN, 1)
    is_mixed = (share > 0) & (share < 1)
    groups = np.flatnonzero(is_mixed)
    if not len(groups):
        return priors
    classes = pooling.classes
    weight = _weights_of_components(pooling, groups) * (1 - share[groups, None])
    scale = (priors.scale[groups] / classes.scale)[:, None]
    stores = {}
    for use, own in priors.stores.items():
        a, b = (each[:, :, 0] for each in classes.components(use != "estimates"))
        borrowed = PriorStore.gather(priors.n_groups, [(groups, Prior.of(weight, a, b / scale))])
        stores[use] = own.weighted(np.where(is_mixed, share, 1)).beside(borrowed)

    of_classes = pooling.prior_means(priors.spec.family) / classes.scale
    mean = of_classes + share * (priors.prior_mean - of_classes)
    # A table was that of the group's own prior.
    return replace(
        priors,
        stores=stores,
        prior_mean=np.where(is_mixed, mean, priors.prior_mean),
        estimate=np.where(is_mixed[priors.cells.group], np.nan, priors.estimate),
        table_size=np.where(is_mixed, np.nan, priors.table_size),
        bandwidth=np.where(is_mixed, np.nan, priors.bandwidth),
        method=np.where(is_mixed, "mixture", priors.method),
    )


def _weights_of_components(pooling: Pooling, groups: Ints) -> Floats:
    """Groups by components."""
    row, entry = ragged(pooling.offsets, groups)
    responsibilities = np.zeros((len(groups), len(pooling.classes.class_weight)))
    responsibilities[row, pooling.latent_class[entry]] = pooling.responsibility[entry]
    return responsibilities @ pooling.classes.priors.T
