"""A prior per group, as a finite mixture, and the Bayes rule that it implies.

share_k ∝ weight_k × p(count | component k)
squared loss:  δ = Σ share_k E[θ | count, k]
scaled loss:   δ = 1 / Σ share_k E[1 / θ | count, k]
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    broadcast,
    normalise_logs,
    offsets_of,
    shares_of,
    spans,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.constants import NUMBERS_AT_A_TIME, ROWS_AT_A_TIME
from polars_neb._families import quantiles
from polars_neb._families.base import BorrowingFamily, ConjugateFamily, Family

_LEAST_CELLS = 256
#: A smaller share is none, so that its component's moments need not exist.
LEAST_SHARE = 1e-100


@dataclass(frozen=True)
class MixturePrior:
    """Components as groups by components by 1. Unused places come last, with no weight.

    To give every cell a prior of its own, the last axis may run over cells instead.
    """

    weight: Floats
    a: Floats
    b: Floats

    def __getitem__(self, rows: Ints | Mask | slice) -> "MixturePrior":
        return MixturePrior(self.weight[rows], self.a[rows], self.b[rows])

    @staticmethod
    def of(weight: Floats, a: Floats, b: Floats) -> "MixturePrior":
        """From arrays of groups by components."""
        return MixturePrior(weight[:, :, None], a[:, :, None], b[:, :, None])

    @staticmethod
    def stack(rows: Sequence[tuple[Floats, Floats, Floats]]) -> "MixturePrior":
        """From each group's weights, a and b."""
        table = np.ones((3, len(rows), max(len(weight) for weight, _, _ in rows)))
        table[0] = 0
        for index, row in enumerate(rows):
            table[:, index, : len(row[0])] = row
        return MixturePrior.of(*table)

    def beside(self, other: "MixturePrior") -> "MixturePrior":
        """The components of both, for priors that are laid out row by row."""
        both = (broadcast(each.weight, each.a, each.b) for each in (self, other))
        return MixturePrior(*(np.concatenate(pair, axis=1) for pair in zip(*both, strict=True)))

    def evaluate(self, function: Callable[..., Floats], *arrays: Floats) -> Floats:
        """`function(prior, *arrays)` on groups by cells, in blocks that skip the padding."""
        if self.weight.shape[2] > 1:
            return function(self, *arrays)
        result = np.empty(arrays[0].shape)
        used = self.weight.shape[1] - (self.weight[:, ::-1, 0] > 0).argmax(axis=1)
        for length in set(used.tolist()):
            rows = np.flatnonzero(used == length)
            part = MixturePrior(*(table[rows, :length] for table in (self.weight, self.a, self.b)))
            for at in spans(
                arrays[0].shape[1], max(NUMBERS_AT_A_TIME // part.weight.size, _LEAST_CELLS)
            ):
                result[rows, at] = function(part, *(array[rows, at] for array in arrays))
        return result

    def shares(self, log_marginal: Floats) -> Floats:
        """Each component's posterior probability."""
        shares = shares_of(log_marginal, self.weight)[0]
        shares *= shares > LEAST_SHARE
        return shares

    def mean(self, family: Family, size: Floats) -> Floats:
        """The target's prior mean, given each group's size."""
        means = family.prior_mean(size[:, None, None], self.a, self.b)
        return np.minimum(average(self.weight, means)[:, 0], family.ceiling)


def average(shares: Floats, values: Floats) -> Floats:
    """Average over components, unharmed by a non-finite value in one that has no share."""
    total = np.einsum("gkc,gkc->gc", shares, values)
    if np.isfinite(total).all():
        return np.asarray(total)
    return np.asarray(np.einsum("gkc,gkc->gc", shares, np.where(shares > 0, values, 0.0)))


class MixturePosterior:
    """The target's posterior, for counts and sizes given as groups by cells."""

    def __init__(
        self,
        family: Family,
        prior: MixturePrior,
        count: Floats,
        size: Floats,
        shares: Floats | None = None,
    ) -> None:
        self._family = family
        self.arguments = (count[:, None], size[:, None], prior.a, prior.b)
        self.shares = (
            prior.shares(family.log_marginal(*self.arguments)) if shares is None else shares
        )

    @property
    def size(self) -> Floats:
        """By cell of the first group."""
        return np.asarray(self.arguments[1][0, 0])

    def mean(self) -> Floats:
        return average(self.shares, self._family.mean(*self.arguments))

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        means, variances = self._family.moments(*self.arguments)
        mean = average(self.shares, means)
        within = average(self.shares, variances)
        return mean, within + average(self.shares, (means - mean[:, None]) ** 2)

    def as_prior(self) -> MixturePrior:
        shapes = self._family.conjugate.posterior_shapes(*self.arguments)
        return MixturePrior(*broadcast(self.shares, *shapes))

    def harmonic_mean(self) -> Floats:
        return 1 / average(self.shares, self._family.inverse_mean(*self.arguments))

    def expected_loss(self, estimate: Floats, scaled: bool) -> Floats:
        if scaled:
            harmonic = self.harmonic_mean()
            excess = np.where(estimate > 0, (estimate - harmonic) ** 2 / harmonic, harmonic)
            return np.maximum(self.mean() - harmonic, 0) + excess
        bias = self._family.mean(*self.arguments) - estimate[:, None]
        return average(self.shares, self._family.variance(*self.arguments) + bias**2)


def bayes_rule(
    family: Family, prior: MixturePrior, count: Floats, size: Floats, scaled: bool
) -> Floats:
    """The estimate with the least expected loss under the prior."""
    return prior.evaluate(partial(_rule, family, scaled), count, size)


def _rule(family: Family, scaled: bool, prior: MixturePrior, count: Floats, size: Floats) -> Floats:
    posterior = MixturePosterior(family, prior, count, size)
    if scaled:
        return np.where(
            count > family.scaled_zero, np.minimum(posterior.harmonic_mean(), family.ceiling), 0.0
        )
    mean = np.minimum(posterior.mean(), family.ceiling)
    at_top = count >= family.top(size)
    if family.ceiling < np.inf or not at_top.any():
        return mean
    # No data identify θ's mean at the top of a finite support. Let it rise from its neighbour's
    # by no more than the step before, and at most to twice that value or twice the count.
    below, further = (
        MixturePosterior(family, prior, np.maximum(count - step, family.lowest), size).mean()
        for step in (1, 2)
    )
    limit = np.minimum(2 * below - further, 2 * np.maximum(below, count))
    return np.where(at_top, np.maximum(np.minimum(mean, limit), below), mean)


# --------------------------------------------------------------------------------------------------
# Moving a prior row by row: the few ways in which covariates and time act on one.
#
# Each argument has an entry per row, and each result gives every row a prior of its own.

# Newton's steps for a tilt, the longest, and the most tilt.
_TILT_STEPS = 8
_TILT_STEP = 3
_MOST_TILT = 9
_LEAST_SLOPE = 1e-9
_NOTHING = np.zeros(1)


def component_means(family: BorrowingFamily, prior: MixturePrior) -> Floats:
    """Each component's mean rate."""
    return family.on_means.prior_mean(_NOTHING, prior.a, prior.b)


def mean_rate(family: BorrowingFamily, prior: MixturePrior) -> Floats:
    """Each row's mean rate."""
    return np.asarray((prior.weight * component_means(family, prior))[0].sum(axis=0))


def rate_moments(family: BorrowingFamily, prior: MixturePrior) -> tuple[Floats, Floats]:
    """The mean and variance of each row's rate."""
    each = component_means(family, prior)[0]
    weight = prior.weight[0]
    mean = (weight * each).sum(axis=0)
    within = family.on_means.variance(_NOTHING, _NOTHING, prior.a[0], prior.b[0])
    return mean, (weight * (within + (each - mean) ** 2)).sum(axis=0)


def _by_row(weight: Floats, a: Floats, b: Floats) -> MixturePrior:
    return MixturePrior(*broadcast(weight, a, b))


def shift_prior(family: BorrowingFamily, prior: MixturePrior, offset: Floats) -> MixturePrior:
    """Along the link scale."""
    return _by_row(prior.weight, *family.moved_shapes(prior.a, prior.b, offset))


def widen_prior(
    family: BorrowingFamily, prior: MixturePrior, variance: Floats | float
) -> MixturePrior:
    """By further noise of this variance on the link scale, which leaves the mean alone."""
    if not np.any(variance):
        return prior
    return _by_row(prior.weight, *family.widened_shapes(prior.a, prior.b, variance))


def retained_share(
    family: BorrowingFamily, size: Floats, mean: Floats, variance: Floats | float
) -> Floats:
    """The share of its evidence that a unit keeps about a prior that was widened for it."""
    beyond_one_trial = np.maximum(size + family.variance_quadratic, 0)
    return 1 / (1 + variance * family.variance_function(mean) * beyond_one_trial)


def tilt_prior(family: BorrowingFamily, prior: MixturePrior, offset: Floats) -> MixturePrior:
    """With its mean moved by reweighting the components. What that cannot reach is a shift.

    Exponential tilting: weight ∝ weight × exp(tilt × height), with the tilt by Newton's method.
    """
    each = component_means(family, prior)[0]
    mean = (prior.weight[0] * each).sum(axis=0)
    aim = family.location(mean) + offset
    logs = np.log(prior.weight[0] + TINY)
    # Bounded, so that a far component of next to no weight does not take it all.
    height = each / (each + mean)
    tilt = np.zeros(len(offset))
    for _ in range(_TILT_STEPS):
        weight = normalise_logs(logs + tilt * height, axis=0)[0]
        mean = (weight * each).sum(axis=0)
        left = aim - family.location(mean)
        slope = (weight * (each - mean) * height).sum(axis=0) / family.variance_function(mean)
        step = np.clip(left / (slope + _LEAST_SLOPE), -_TILT_STEP, _TILT_STEP)
        tilt = np.clip(tilt + step, -_MOST_TILT, _MOST_TILT)
    return shift_prior(family, _by_row(weight[None], prior.a, prior.b), left)


def match_moments(
    family: BorrowingFamily, weight: Floats, mean: Floats, variance: Floats
) -> MixturePrior:
    """The components that have these means and variances."""
    return _by_row(weight, *family.matched_shapes(mean, variance))


# --------------------------------------------------------------------------------------------------
# Many groups' priors, stored without padding.


@dataclass(frozen=True)
class PriorStore:
    """Group g owns components `offsets[g]` up to `offsets[g + 1]`, and may own none."""

    offsets: Ints
    weight: Floats
    a: Floats
    b: Floats

    @staticmethod
    def gather(n_groups: int, pieces: Sequence[tuple[Ints, MixturePrior]]) -> "PriorStore":
        """From batches' groups and priors."""
        tables = [np.empty((4, 0))]
        for groups, prior in pieces:
            columns = np.broadcast_arrays(groups[:, None, None], prior.weight, prior.a, prior.b)
            tables.append(np.stack(columns)[:, prior.weight > 0])
        table = np.hstack(tables)
        group, *components = table.take(np.argsort(table[0], kind="stable"), axis=1)
        lengths = np.bincount(group.astype(np.intp), minlength=n_groups)
        return PriorStore(offsets_of(lengths), *components)

    def normalised(self) -> "PriorStore":
        """With weights that sum to 1, as those of formats before 4 do not quite."""
        group = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return replace(self, weight=self.weight / sums_by(group, self.weight)[group])

    def weighted(self, factor: Floats) -> "PriorStore":
        """With each group's weights times its factor."""
        return replace(self, weight=self.weight * np.repeat(factor, self.lengths))

    def beside(self, other: "PriorStore") -> "PriorStore":
        """Each group's components in both."""
        groups = np.arange(len(self.lengths))
        group = np.concatenate([np.repeat(groups, each.lengths) for each in (self, other)])
        table = np.hstack([[each.weight, each.a, each.b] for each in (self, other)])
        return PriorStore(self.offsets + other.offsets, *table[:, np.argsort(group, kind="stable")])

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    def per_row(self, group: Ints) -> Iterator[tuple[Ints, MixturePrior]]:
        """Blocks of the rows whose group has a prior, with that prior laid out row by row."""
        lengths = self.lengths[group]
        for length in np.flatnonzero(np.bincount(lengths)[1:]) + 1:
            rows = np.flatnonzero(lengths == length)
            for span in spans(len(rows), max(ROWS_AT_A_TIME // int(length), 1)):
                place = (self.offsets[group[rows[span]]] + np.arange(length)[:, None])[None]
                yield (
                    rows[span],
                    MixturePrior(*(each.take(place) for each in (self.weight, self.a, self.b))),
                )


# --------------------------------------------------------------------------------------------------
# Intervals and tail chances of a posterior that is a mixture, with one row of cells.


def interval(
    family: ConjugateFamily, posterior: MixturePosterior, level: float, cells: Ints | slice
) -> Floats:
    """The target's two quantiles, with equal tails beyond them, by these cells."""
    tail = (1 - level) / 2
    weight, a, b = (each[:, cells] for each in _mixture(posterior))
    ends = quantiles.quantiles(
        family.HAS_BETA_PRIOR, weight, a, b, tail, -NormalDist().inv_cdf(tail)
    )
    return family.from_log_odds(ends, posterior.size[cells])


def chance_above(family: ConjugateFamily, posterior: MixturePosterior, threshold: Floats) -> Floats:
    point = family.to_log_odds(np.clip(threshold, 0, family.ceiling), posterior.size)
    chance = np.minimum(
        quantiles.chance_above(family.HAS_BETA_PRIOR, *_mixture(posterior), np.nan_to_num(point)), 1
    )
    return np.select(
        [np.isnan(threshold), threshold <= 0, threshold >= family.ceiling], [np.nan, 1, 0], chance
    )


def _mixture(posterior: MixturePosterior) -> tuple[Floats, Floats, Floats]:
    """Weights and two shapes, each as components by cells."""
    mixture = posterior.as_prior()
    return mixture.weight[0], mixture.a[0], mixture.b[0]
