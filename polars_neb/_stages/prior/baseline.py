"""Each row's prior at the baseline: its group's, as the group's other units describe it.

With `time` a unit is left out of its own prior, since the fit has seen the unit's later rows.
"""

from collections.abc import Iterator

import numpy as np

from polars_neb._core.arrays import TINY, Ints, Mask, spans
from polars_neb._mixtures import moves, tuning
from polars_neb._mixtures.histograms import LEAST_SIZE, rescaled
from polars_neb._mixtures.prior import MixturePosterior, Prior
from polars_neb._stages.prior.evidence import in_the_fit
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Effective, Rows
from polars_neb._stages.stage import Use

# Rows at a time, since a pooled prior has about a hundred components.
_POOLED_ROWS = 1024
# The link variance of a level that no other unit informs.
_UNKNOWN_VARIANCE = 100
# What is left of a group's size, in proportion, once its only unit is taken out.
_ROUNDING = 1e-9
# From this share of its group, a unit is left out in full.
_LARGE_SHARE = 0.02
# The successes and failures of Jeffreys' prior for a probability.
_HALF_AN_EVENT = 0.5


def baseline_priors(
    priors: Priors, rows: Rows, use: Use, is_single_trial: Mask
) -> Iterator[tuple[Ints, Prior]]:
    """Blocks of rows, with their priors. A row whose group has none is in no block."""
    count, size = in_the_fit(priors.spec.family, rows)
    own = Effective(count, rescaled(size, priors.scale[rows.group]))
    is_large = own.size > priors.least_left_out[rows.group] * priors.totals[rows.group, 1]
    is_held_out = rows.conditioning == "held out"

    if len(at := np.flatnonzero(is_single_trial)):
        leaves = is_large[at] & is_held_out
        left_out = Effective(own.count[at] * leaves, own.size[at] * leaves)
        yield at, _rate_of_group(priors, use, rows.group[at], left_out)

    others = np.flatnonzero(~is_single_trial)
    is_left_out = is_large & (rows.when is not None)
    if is_left_out.any():  # where an outcome never came, no later row has told the prior of one
        outcomes = priors.spec.family.borrowing.scarce(*priors.totals.T[:2])
        is_left_out &= (np.min(outcomes, axis=0) > 0)[rows.group]
    store = priors.stores.get(use, priors.stores["estimates"])
    for some, prior in store.per_row(rows.group[others]):
        at = others[some]
        if is_left_out[at].any():
            without = _without(priors, prior, use, rows.group[at], own.at(at))
            # The wide trace stays, for a unit whose counts the others cannot explain.
            is_moved = is_left_out[at] & (prior.weight > tuning.TRACE)
            a, b = np.where(is_moved, (without.a, without.b), (prior.a, prior.b))
            prior = Prior(prior.weight, a, b)
        yield at, prior

    if priors.pooling:
        yield from _pooled(priors, use, rows.group, own, others)


def _pooled(
    priors: Priors, use: Use, group: Ints, own: Effective, rows: Ints
) -> Iterator[tuple[Ints, Prior]]:
    """A group's responsibilities hold all of its counts, so a unit's own are always taken out."""
    pooling = priors.pooling
    assert pooling
    pooled = rows[pooling.holds(group[rows])]
    pooled = pooled[np.lexsort([own.size[pooled], own.count[pooled]])]  # like rows share their work
    for span in spans(len(pooled), _POOLED_ROWS):
        at = pooled[span]
        yield at, pooling.left_out(priors.spec.family, group[at], *own.at(at), use != "estimates")


def _rate_of_group(priors: Priors, use: Use, group: Ints, left_out: Effective) -> Prior:
    """Single trials all have their group's rate. This is its posterior, given their totals."""
    size = np.maximum(priors.totals[group, 1] - left_out.size, 0)
    events = np.clip(priors.totals[group, 0] - left_out.count, 0, size)
    if priors.pooling:
        prior = priors.pooling.classes.of_unknown_group(use != "estimates")
    else:
        if_unseen = tuning.HALDANE if use == "estimates" else tuning.JEFFREYS
        if_seen = tuning.HALDANE if use == "estimates" else _HALF_AN_EVENT
        a = np.where(events > 0, if_seen, if_unseen)[None, None]
        b = np.where(events < size, if_seen, if_unseen)[None, None]
        prior = Prior(np.ones_like(a), a, b)
    family = priors.spec.family.conjugate
    return MixturePosterior(family, prior, events[None], size[None] + LEAST_SIZE).as_prior()


def _without(priors: Priors, prior: Prior, use: Use, group: Ints, own: Effective) -> Prior:
    """A group's own prior, moved to the level of its other units, and wider if they are few.

    level = link((events - kept × own count) / (size - kept × own size))
    added variance = 1 / (1 + the other units' information)

    `kept` is the weight that the unit has in its group's totals.
    """
    family = priors.spec.family.borrowing
    events, size, variance = priors.totals[group].T
    group_mean = family.inverse_link(family.link(events, size))
    kept = moves.retained_share(family, own.size, group_mean, variance)
    other_size = np.maximum(size - kept * own.size, 0)
    other_events = np.clip(events - kept * own.count, 0, family.top(other_size))

    # A unit that is alone in its group keeps the group's level, but next to no weight on it.
    is_alone = other_size < _ROUNDING * size
    least_events = tuning.HALDANE if use == "estimates" else tuning.JEFFREYS
    level = family.link(
        np.where(is_alone, events, other_events), np.where(is_alone, size, other_size), least_events
    )
    information = other_size * family.variance_function(family.inverse_link(level))
    added_variance = np.where(is_alone, _UNKNOWN_VARIANCE, 1 / (information + 1))

    # One far unit can set the prior's mean and the totals' level far apart. A unit with a small
    # share has no part in that, so it moves the prior only as far as it moves the totals.
    fitted_mean = np.maximum(moves.mean_of(family, prior), TINY)
    weighed_at = np.where(events > 0, fitted_mean, group_mean)
    share = moves.retained_share(family, own.size, weighed_at, variance) * own.size / size
    in_full = np.where(is_alone, 1, np.minimum(share / _LARGE_SHARE, 1))
    of_totals = family.link(events, size, least_events)
    shift = level - of_totals + in_full * (of_totals - family.location(fitted_mean))
    return moves.widened(family, moves.shifted(family, prior, shift), in_full * added_variance)
