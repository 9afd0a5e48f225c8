"""From a group's prior to each row's own, and the counts that it is conditioned on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, as_floats, broadcast, spans, sums_by
from polars_neb._core.constants import HALF_AN_EVENT, ROUNDING_OF_SUMS
from polars_neb._families.base import BorrowingFamily, Family
from polars_neb._mixtures import tuning
from polars_neb._mixtures.histograms import LEAST_SIZE, rescaled
from polars_neb._mixtures.prior import (
    MixturePosterior,
    MixturePrior,
    match_moments,
    mean_rate,
    retained_share,
    shift_prior,
    widen_prior,
)
from polars_neb._stages.base import Effective, Lists, Rows, Use
from polars_neb._stages.overdispersion import working_prior
from polars_neb._stages.prior.fit import Priors

# --------------------------------------------------------------------------------------------------
# The counts that a row's prior is conditioned on, and those that its group's was fitted to.


def seen_at_baseline(family: Family, rows: Rows) -> Effective:
    """What each row may see of its unit, with the effects taken out."""
    if rows.seen:
        return rows.seen
    if whole := _whole_unit(rows):
        return whole
    if rows.conditioning != "filtered":
        return Effective(np.zeros(len(rows)), np.zeros(len(rows)))
    return rows.at_baseline(family.borrowing) if rows.predictor else _own_count(rows)


def seen_by_row(family: Family, rows: Rows) -> Effective:
    """The same, as evidence about the rate under the row's own effects."""
    if rows.conditioning == "filtered" and rows.membership is None:
        return _own_count(rows)
    seen = seen_at_baseline(family, rows)
    if not rows.predictor:
        return seen
    return Effective(*family.borrowing.moved(*seen, rows.predictor.shift, rows.predictor.base))


def in_the_fit(family: Family, rows: Rows) -> Effective:
    """What each row's unit puts into the fit of its group's prior, at the baseline."""
    if whole := _whole_unit(rows):
        count, size = whole
    elif rows.conditioning == "filtered":
        count, size = seen_at_baseline(family, rows)
    else:  # a row to forecast was not in the fit
        count = size = np.zeros(len(rows))
    if not (rows.predictor and rows.predictor.spread.any()):
        return Effective(count, size)
    # A unit whose own prior is wider says less about the group's.
    kept = retained_share(family.borrowing, size, rows.predictor.base, rows.predictor.spread)
    return Effective(count * kept, size * kept)


def _own_count(rows: Rows) -> Effective:
    return Effective(as_floats(rows.count), rows.size)


def _whole_unit(rows: Rows) -> Effective | None:
    if rows.membership is None or rows.units.whole is None:
        return None
    return Effective(*(each[rows.units.number] for each in rows.units.whole))


# --------------------------------------------------------------------------------------------------
# Units far above all that their prior was fitted to, such as a lone giant.
#
# A prior's wide trace is worth up to a hundredth of a usual size, which leaves a far count near its
# raw value. But a far unit's size may be smaller than that, as given or once it is discounted for
# overdispersion. Such a unit's prior gets one more trace, at its own raw rate.

# A far unit has this many times its prior's mean rate, and more events than luck gives a tiny size.
_FAR = 50
_LUCKY_EVENTS = 1.5
# Without `unit`, only a row whose size is under this share of its prior's scale needs the trace.
_SMALL = 0.1
# The trace's weight, and the events that it is worth.
_WEIGHT = 1e-11
_SHAPE = 0.01


def are_far(priors: Priors, rows: Rows) -> Mask:
    """By row. A probability is bounded, so only a Poisson unit can be so far."""
    family = priors.spec.family
    if not (family.sizing.rescales and "borrowing" in family.offers):
        return np.zeros(len(rows), dtype=bool)
    count, size = seen_at_baseline(family, rows)
    is_high = count > np.maximum(_FAR * size * priors.prior_mean[rows.group], _LUCKY_EVENTS)
    is_small = size < _SMALL * priors.scale[rows.group]
    return np.asarray(is_high & (is_small | (rows.membership is not None)))


def with_own_traces(prior: MixturePrior, count: Floats, size: Floats, is_far: Mask) -> MixturePrior:
    """For a prior that is laid out row by row."""
    rate = _SHAPE * np.where(is_far, size / count, 1)
    return prior.beside(MixturePrior(*broadcast(_WEIGHT * is_far, _SHAPE, rate[None, None])))


# --------------------------------------------------------------------------------------------------
# Rows with a null unit, such as guests among customers. Each is a unit of its own.
#
# They are often many, and unlike the named units, so the prior is fitted without them. Their own is
#
#     (1 - weight) × the named units' prior + weight × one gamma or beta, by their own moments
#
# In a group with no named unit, they are the units that its prior is fitted to.

# Their own component has half of the weight once a row has this many others like it.
_HALF_WEIGHT_ROWS = 10
# Its mean is drawn toward the named units' by this many events.
_BORROWED_EVENTS = 1


class NullUnits(NamedTuple):
    """By group. A group that has none has zeros."""

    weight: Floats
    #: At baseline, in the user's units; and the variance of their rates on the link scale.
    mean: Floats
    variance: Floats

    @staticmethod
    def none(n_groups: int) -> "NullUnits":
        return NullUnits(*np.zeros((len(NullUnits._fields), n_groups)))

    @staticmethod
    def fit(family: BorrowingFamily, units: Rows, seen: Effective, named: Priors) -> "NullUnits":
        """From a row for each of them, and its effective count and size."""
        n_groups = units.n_groups
        weight = units.weight * (seen.size > 0)
        others = np.maximum(sums_by(units.group, weight, n_groups) - 1, 0)
        mean, variance = working_prior(family, *seen, weight, units.group, n_groups)
        size = sums_by(units.group, weight * seen.size, n_groups)
        named_mean = family.to_mean(named.prior_mean)
        credibility = size / (size + _BORROWED_EVENTS / np.maximum(named_mean, mean))
        mean = named_mean + credibility * (mean - named_mean)
        found = others / (others + _HALF_WEIGHT_ROWS), mean, variance
        return NullUnits(*np.where((others > 0) & (mean > 0), found, 0))

    def mixed_into(
        self,
        family: BorrowingFamily,
        prior: MixturePrior,
        group: Ints,
        is_null: Mask,
        scale: Floats,
    ) -> MixturePrior:
        """For a prior that is laid out row by row, with sizes divided by `scale`."""
        weight = self.weight[group] * is_null
        mean = np.where(is_null, self.mean[group] * scale, mean_rate(family, prior))
        variance = np.where(is_null, self.variance[group], 1) * family.variance_function(mean) ** 2
        own = match_moments(family, weight[None, None], mean, variance)
        return MixturePrior(*broadcast(prior.weight * (1 - weight), prior.a, prior.b)).beside(own)

    def write(self) -> Lists:
        return Lists.of(np.transpose(self))

    @staticmethod
    def read(saved: Lists) -> "NullUnits":
        return NullUnits(*saved.table(len(NullUnits._fields)).T)


def are_set_apart(units: Rows, seen: Effective) -> Mask:
    """Whether each unit is null, in a group that has named ones."""
    if units.has_null_unit is None:
        return np.zeros(len(units), dtype=bool)
    is_named = ~units.has_null_unit & (units.weight > 0) & (seen.size > 0)
    return units.has_null_unit & (sums_by(units.group, is_named) > 0)[units.group]


# --------------------------------------------------------------------------------------------------
# Each row's prior at the baseline: its group's, as the group's other units describe it.
#
# With `time` a unit is left out of its own prior, since the fit has seen the unit's later rows.

# Rows at a time, since a pooled prior has about a hundred components. With a power of 2, a row's
# components would all compete for one place in the processor's cache.
_POOLED_ROWS = 8200
# The link variance of a level that no other unit informs.
_UNKNOWN_VARIANCE = 100
# From this share of its group, a unit is left out in full.
_LARGE_SHARE = 0.02


def baseline_priors(
    priors: Priors, rows: Rows, use: Use, is_single_trial: Mask
) -> Iterator[tuple[Ints, MixturePrior]]:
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
            prior = MixturePrior(prior.weight, a, b)
        yield at, prior

    if priors.pooling:
        yield from _pooled(priors, use, rows.group, own, others)


def _pooled(
    priors: Priors, use: Use, group: Ints, own: Effective, rows: Ints
) -> Iterator[tuple[Ints, MixturePrior]]:
    """A group's responsibilities hold all of its counts, so a unit's own are always taken out."""
    pooling = priors.pooling
    assert pooling
    pooled = rows[pooling.holds(group[rows])]
    by_count_then_size = own.count + own.size / (1 + own.size)
    pooled = pooled[np.argsort(by_count_then_size[pooled])]  # like rows share their work
    for span in spans(len(pooled), _POOLED_ROWS):
        at = pooled[span]
        yield at, pooling.left_out(priors.spec.family, group[at], *own.at(at), use != "estimates")


def _rate_of_group(priors: Priors, use: Use, group: Ints, left_out: Effective) -> MixturePrior:
    """Single trials all have their group's rate. This is its posterior, given their totals."""
    size = np.maximum(priors.totals[group, 1] - left_out.size, 0)
    events = np.clip(priors.totals[group, 0] - left_out.count, 0, size)
    if priors.pooling:
        prior = priors.pooling.classes.unknown_group_prior(use != "estimates")
    else:
        if_unseen = tuning.HALDANE if use == "estimates" else tuning.JEFFREYS
        if_seen = tuning.HALDANE if use == "estimates" else HALF_AN_EVENT
        a = np.where(events > 0, if_seen, if_unseen)[None, None]
        b = np.where(events < size, if_seen, if_unseen)[None, None]
        prior = MixturePrior(np.ones_like(a), a, b)
    family = priors.spec.family.conjugate
    return MixturePosterior(family, prior, events[None], size[None] + LEAST_SIZE).as_prior()


def _without(
    priors: Priors, prior: MixturePrior, use: Use, group: Ints, own: Effective
) -> MixturePrior:
    """A group's own prior, moved to the level of its other units, and wider if they are few.

    level = link((events - kept × own count) / (size - kept × own size))
    added variance = 1 / (1 + the other units' information)

    `kept` is the weight that the unit has in its group's totals.
    """
    family = priors.spec.family.borrowing
    events, size, variance = priors.totals[group].T
    group_mean = family.inverse_link(family.link(events, size))
    kept = retained_share(family, own.size, group_mean, variance)
    other_size = np.maximum(size - kept * own.size, 0)
    other_events = np.clip(events - kept * own.count, 0, family.top(other_size))

    # A unit that is alone in its group keeps the group's level, but next to no weight on it.
    is_alone = other_size < ROUNDING_OF_SUMS * size
    least_events = tuning.HALDANE if use == "estimates" else tuning.JEFFREYS
    level = family.link(
        np.where(is_alone, events, other_events), np.where(is_alone, size, other_size), least_events
    )
    information = other_size * family.variance_function(family.inverse_link(level))
    added_variance = np.where(is_alone, _UNKNOWN_VARIANCE, 1 / (information + 1))

    # One far unit can set the prior's mean and the totals' level far apart. A unit with a small
    # share has no part in that, so it moves the prior only as far as it moves the totals.
    fitted_mean = np.maximum(mean_rate(family, prior), TINY)
    weighed_at = np.where(events > 0, fitted_mean, group_mean)
    share = retained_share(family, own.size, weighed_at, variance) * own.size / size
    in_full = np.where(is_alone, 1, np.minimum(share / _LARGE_SHARE, 1))
    of_totals = family.link(events, size, least_events)
    shift = level - of_totals + in_full * (of_totals - family.location(fitted_mean))
    return widen_prior(family, shift_prior(family, prior, shift), in_full * added_variance)
