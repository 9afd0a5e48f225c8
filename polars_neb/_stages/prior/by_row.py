"""What the prior stage hands on: each row's own prior, and the count and size to update it by.

A group's prior is at the baseline. For one row it is

1. freed of the row's own unit, where that must not count twice;
2. tilted, widened and shifted by the row's linear predictor;
3. replaced in mean or strength by what the user stated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, spans
from polars_neb._families.interface import BorrowingFamily, Family
from polars_neb._mixtures import moves, tuning
from polars_neb._mixtures.histograms import LEAST_SIZE, rescaled
from polars_neb._mixtures.prior import Posterior, Prior
from polars_neb._stages.prior.state import Priors, Use
from polars_neb._stages.rows import Effective, Rows
from polars_neb._stages.stated import conjugate_shapes

# Rows at a time, since a pooled prior has about a hundred components.
_POOLED_ROWS = 1024
# The link variance of a level that no other unit speaks of.
_UNKNOWN_VARIANCE = 100
# What is left of a group's size, in proportion, once its only unit is taken out.
_ROUNDING = 1e-9


class PriorAndData(NamedTuple):
    """Some rows' priors and evidence, with sizes divided by `scale`."""

    at: Ints
    prior: Prior
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    scale: Floats


def _whole(rows: Rows) -> Effective | None:
    """What each row's unit put into the fit, if rows have units."""
    if rows.membership is None or rows.units.whole is None:
        return None
    return Effective(*(each[rows.units.number] for each in rows.units.whole))


def evidence(family: Family, rows: Rows) -> Effective:
    """What each row sees of its unit, at the baseline."""
    if rows.seen:
        return rows.seen
    if whole := _whole(rows):
        return whole
    if rows.conditioning != "filtered":
        return Effective(np.zeros(len(rows)), np.zeros(len(rows)))
    return (
        rows.at_baseline(family.borrowing)
        if rows.predictor
        else Effective(as_floats(rows.count), rows.size)
    )


def counted(family: Family, rows: Rows) -> Effective:
    """What each row's unit puts into the fit of its group's prior."""
    if whole := _whole(rows):
        count, size = whole
    elif rows.conditioning == "filtered":
        count, size = evidence(family, rows)
    else:
        share = np.minimum(rows.weight, 1) * (rows.conditioning == "held out")
        count, size = (each * share for each in rows.at_baseline(family.borrowing))
    if rows.predictor and rows.predictor.spread.any():
        kept = moves.retained_share(
            family.borrowing, size, rows.predictor.base, rows.predictor.spread
        )
        count = count * kept
        size = size * kept
    return Effective(count, size)


def priors_and_data(priors: Priors, rows: Rows, use: Use) -> Iterator[PriorAndData]:
    """A row whose group has no prior is in none."""
    family = priors.spec.family
    scale = priors.scale[rows.group]
    own = counted(family, rows)
    seen = evidence(family, rows)
    alike = priors.alike[rows.group]
    if alike.any() and not rows.stated:  # the group's totals hold a single trial already
        single = (rows.size <= 1) & ((rows.membership is None) | (seen.size <= own.size))
        alike &= single | (priors.pooling is not None)
        seen = Effective(*(each * ~(alike & single) for each in seen))
    if predictor := rows.predictor:
        is_own_count = rows.conditioning == "filtered" and rows.membership is None
        if is_own_count and (rows.stated or not alike.any()):
            seen = Effective(as_floats(rows.count), rows.size)
        else:
            seen = Effective(*family.borrowing.moved(*seen, predictor.shift, predictor.base))
    count = seen.count
    size = rescaled(seen.size, scale)
    if rows.stated and rows.stated.mean is not None:
        at: Ints = np.flatnonzero(~np.isnan(_strength(rows)))
        if not len(at):
            return
        mean = (rows.stated.mean * scale)[at]
        prior = _conjugate(family.borrowing, mean, (_strength(rows) / scale)[at])
        yield PriorAndData(at, prior, count[at], size[at], scale[at])
        return
    for at, prior in _at_baseline(
        priors, rows, use, Effective(own.count, rescaled(own.size, scale)), alike
    ):
        if predictor:
            prior = _at_predictor(family.borrowing, prior, rows.at(at), use, bool(alike[at[0]]))
        if rows.stated:  # only the mean is learned
            mean = moves.mean_of(family.borrowing, prior)
            prior = _conjugate(family.borrowing, mean, (_strength(rows) / scale)[at])
        yield PriorAndData(at, prior, count[at], size[at], scale[at])


def _strength(rows: Rows) -> Floats:
    assert rows.stated
    assert rows.stated.strength is not None
    return rows.stated.strength


def _conjugate(family: BorrowingFamily, mean: Floats, strength: Floats) -> Prior:
    a, b = conjugate_shapes(family, mean, strength)
    return Prior(np.ones((1, 1, len(a))), a[None, None], b[None, None])


def added_variance(rows: Rows, use: Use, alike: bool) -> Floats:
    """What a row's linear predictor adds to its prior's variance on the link scale."""
    assert rows.predictor
    # A prior fitted about fitted predictors is too narrow by their variance. But keys' effects are
    # the same for all of a group's units, so their error is in its level and not between them.
    between_units = rows.has_given_covariates or rows.membership is not None
    # Beyond the estimate, that variance also counts in its own right.
    times = 1 + (not alike) if use != "estimates" else between_units
    return rows.predictor.spread + times * rows.predictor.fit_variance


def _at_predictor(
    family: BorrowingFamily, prior: Prior, rows: Rows, use: Use, alike: bool
) -> Prior:
    assert rows.predictor
    if rows.predictor.tilt.any():
        prior = moves.tilted(family, prior, rows.predictor.tilt)
    variance = added_variance(rows, use, alike)
    return moves.shifted(family, moves.widened(family, prior, variance), rows.predictor.shift)


def _at_baseline(
    priors: Priors, rows: Rows, use: Use, own: Effective, alike: np.typing.NDArray[np.bool_]
) -> Iterator[tuple[Ints, Prior]]:
    """Each row's prior, given the other units of its group."""
    family = priors.spec.family
    pooling = priors.pooling
    group = rows.group
    is_large = own.size > priors.least_left_out[group] * priors.totals[group, 1]
    if len(at := np.flatnonzero(alike)):
        leave = is_large[at] & (rows.conditioning == "held out")
        events = np.maximum(priors.totals[group[at], 0] - leave * own.count[at], 0)
        size = np.maximum(priors.totals[group[at], 1] - leave * own.size[at], 0)
        yield at, _rate_of_group(priors, use, np.minimum(events, size), size)
    apart = np.flatnonzero(~alike)
    leave = is_large & (rows.conditioning == "held out" or rows.when is not None)
    for some, prior in priors.stores.get(use, priors.stores["estimates"]).per_row(group[apart]):
        at = apart[some]
        if leave[at].any():
            without = _without(priors, prior, group[at], own.count[at], own.size[at], use)
            a, b = np.where(leave[at], (without.a, without.b), (prior.a, prior.b))
            prior = Prior(prior.weight, a, b)
        yield at, prior
    if pooling:
        held = apart[pooling.holds(group[apart])]
        held = held[np.lexsort([own.size[held], own.count[held]])]  # like rows share their work
        for at in (held[span] for span in spans(len(held), _POOLED_ROWS)):
            cautious = use != "estimates"
            yield at, pooling.left_out(family, group[at], own.count[at], own.size[at], cautious)


def _rate_of_group(priors: Priors, use: Use, events: Floats, size: Floats) -> Prior:
    """Single trials all have their group's rate, which its totals tell."""
    family = priors.spec.family.conjugate
    if priors.pooling:
        prior = priors.pooling.classes.of_unknown_group(use != "estimates")
    else:
        unseen, seen = (tuning.HALDANE,) * 2 if use == "estimates" else (tuning.JEFFREYS, 0.5)
        a, b = (np.where(each > 0, seen, unseen)[None, None] for each in (events, size - events))
        prior = Prior(np.ones_like(a), a, b)
    return Posterior(family, prior, events[None], size[None] + LEAST_SIZE).as_prior()


def _without(
    priors: Priors, prior: Prior, group: Ints, count: Floats, size: Floats, use: Use
) -> Prior:
    """A group's own prior, moved to the level of its other units, and wider if they are few."""
    family = priors.spec.family.borrowing
    (events, exposure, variance) = priors.totals[group].T
    mean = np.maximum(moves.mean_of(family, prior), TINY)
    group_mean = family.inverse_link(family.link(events, exposure))
    kept = moves.retained_share(family, size, group_mean, variance)
    # The trace keeps the group's mean for a unit that is alone in it.
    left = np.maximum(exposure - kept * size, 0)
    alone = left < _ROUNDING * exposure
    events = np.where(alone, events, np.clip(events - kept * count, 0, family.top(left)))
    least = tuning.HALDANE if use == "estimates" else tuning.JEFFREYS
    level = family.link(events, np.where(alone, exposure, left), least)
    prior = moves.shifted(family, prior, level - family.location(mean))
    information = left * family.variance_function(family.inverse_link(level))
    return moves.widened(family, prior, np.where(alone, _UNKNOWN_VARIANCE, 1 / (information + 1)))
