"""Pooling: each group's prior is that of one of many latent classes.

With r(g, c) the responsibility of class c for group g, a row's estimate is

    Σ_c r(g, c) × E[rate | count, class c]

Shapes: all classes weight one list of conjugate components.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    distinct_pairs,
    normalise_logs,
    offsets_of,
    ragged,
    spans,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.jit import kernel
from polars_neb._families.base import BorrowingFamily, Family
from polars_neb._mixtures.prior import LEAST_SHARE, MixturePrior, match_moments, rate_moments
from polars_neb._stages.base import floats

#: Rows at a time, which bounds the arrays of rows by classes.
BLOCK = 32_768
# Counts below this share a lattice of sizes, with so many nodes to each factor of e.
_SMALL_COUNT = 64
_NODES_PER_LOG = 16
# Interpolation then moves an answer by under a part in a million.
_NODES_TO_LEAVE_OUT = 128
# Rows whose likelihoods stay in the processor's cache.
_CACHED_ROWS = 256
#: Trials can be rounded as exposures are, if there are this many to each event, and more besides.
TRIALS_AN_EVENT = 4
_MANY_TRIALS = 32
# A smaller size is that of a row with no data.
_LEAST_SIZE = 1e-20
_LEAST_VARIANCE = 1e-9


class _ClassShares(NamedTuple):
    """A row's shares of the classes: its group's responsibilities over its own evidence.

    They need not sum to 1.
    """

    #: As in `Pooling`.
    offsets: Ints
    latent_class: Ints
    responsibility: Floats
    #: By row.
    group: Ints
    #: Log likelihoods, as a lattice's nodes by classes; and the rows' places in that `lattice`.
    evidence: Floats
    place: Ints
    along: Floats


@kernel
def _averages(shares: _ClassShares, table: Floats) -> Floats:
    """Columns by rows, of a table of classes by columns. A row has few of the classes."""
    n_columns = table.shape[1]
    found = np.empty((n_columns, len(shares.group)))
    sums = np.empty(n_columns)
    for row in range(len(shares.group)):
        group = shares.group[row]
        left, right = shares.evidence[shares.place[0, row]], shares.evidence[shares.place[1, row]]
        sums[:] = 0
        total = 0.0
        for entry in range(shares.offsets[group], shares.offsets[group + 1]):
            at = shares.latent_class[entry]
            evidence = left[at] + shares.along[row] * (right[at] - left[at])
            share = shares.responsibility[entry] * math.exp(-evidence)
            values = table[at]
            total += share
            for column in range(n_columns):
                sums[column] += share * values[column]
        per_total = 1 / total
        for column in range(n_columns):
            found[column, row] = sums[column] * per_total
    return found


@dataclass(frozen=True)
class LatentClasses:
    """Every class's prior, as weights on one list of components.

    The last class is no group's: it is the prior of a unit whose group is unknown.
    """

    #: What sizes are divided by, before they are passed to anything here.
    scale: float
    a: Floats
    b: Floats
    #: The components that intervals use.
    interval_a: Floats
    interval_b: Floats
    #: Where each run of those starts. A run overlaps so much that one component can stand for it.
    interval_runs: Ints
    #: Components by classes.
    priors: Floats
    #: The share of groups that are of each class.
    class_weight: Floats
    #: Each class's mean, on the link scale.
    level: Floats
    #: The levels beyond which a group is an outlier, with no weight in the fit.
    outlier_bounds: Floats
    #: Whether the one class is a prior for whole groups' rates, because units are single trials.
    single_trials: bool = False
    #: Whether EM came near its optimum within its limit on steps.
    converged: bool = True

    def write(self) -> dict[str, Any]:
        return {
            "scale": self.scale,
            "components": [self.a, self.b],
            "interval_components": [self.interval_a, self.interval_b],
            "interval_runs": self.interval_runs,
            "priors": self.priors,
            "class_weight": self.class_weight,
            "level": self.level,
            "outlier_bounds": np.clip(self.outlier_bounds, -1 / TINY, 1 / TINY),
            "single_trials": self.single_trials,
            "converged": self.converged,
        }

    @staticmethod
    def read(saved: dict[str, Any]) -> "LatentClasses":
        a, b = floats(saved["components"])
        interval_a, interval_b = floats(saved["interval_components"])
        return LatentClasses(
            scale=saved["scale"],
            a=a,
            b=b,
            interval_a=interval_a,
            interval_b=interval_b,
            interval_runs=np.array(saved["interval_runs"], dtype=np.int64),
            priors=floats(saved["priors"]),
            class_weight=floats(saved["class_weight"]),
            level=floats(saved["level"]),
            outlier_bounds=floats(saved["outlier_bounds"]),
            single_trials=saved["single_trials"],
            converged=saved["converged"],
        )

    def components(self, for_intervals: bool) -> tuple[Floats, Floats]:
        a, b = (self.interval_a, self.interval_b) if for_intervals else (self.a, self.b)
        return a[None, :, None], b[None, :, None]

    def unknown_group_prior(self, for_intervals: bool) -> MixturePrior:
        return MixturePrior(self.priors[None, :, -1:], *self.components(for_intervals))

    def mixed(
        self, family: BorrowingFamily, shares: _ClassShares, for_intervals: bool
    ) -> MixturePrior:
        """Each row's prior. For intervals, a run of components becomes one with its moments."""
        priors = self.priors / self.priors.sum(axis=0)
        starts = self.interval_runs
        if not for_intervals or len(starts) == len(priors):
            return MixturePrior(_averages(shares, priors.T)[None], *self.components(for_intervals))
        shapes = self.interval_a[None, None], self.interval_b[None, None]
        means, variances = rate_moments(family, MixturePrior(np.ones((1, 1, 1)), *shapes))
        # Moments about a run's first mean keep the digits of a small variance.
        distances = means - np.repeat(means[starts], np.diff(starts, append=len(means)))
        by_class = [
            np.add.reduceat((priors.T + LEAST_SHARE) * each, starts, axis=1)
            for each in (1, distances, distances**2 + variances)
        ]
        weight, first, second = np.split(_averages(shares, np.hstack(by_class)), len(by_class))
        first /= weight
        second /= weight
        second -= first**2
        first += means[starts, None]
        return match_moments(family, weight[None], mean=first, variance=second)

    def likelihood(self, family: Family, count: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Rows by components, summing to 1 in each row, and the log of what was divided out."""
        shares = np.empty((len(count), len(self.a)))
        scale = np.empty(len(count))
        for rows in spans(len(count), _CACHED_ROWS):
            logs = family.log_marginal(count[rows, None], size[rows, None], self.a, self.b)
            shares[rows], scale[rows] = normalise_logs(logs, axis=1)
        return shares, scale

    def evidence(self, family: Family, count: Floats, size: Floats) -> Floats:
        """Log likelihoods, as rows by classes."""
        shares, scale = self.likelihood(family, count, size)
        return np.asarray(np.log(shares @ self.priors + TINY) + scale[:, None])

    def link_variances(self, family: BorrowingFamily) -> tuple[float, float]:
        """Of groups' levels, and of a usual group's units about its level."""
        mean, variance = rate_moments(
            family, MixturePrior(self.priors[None], *self.components(False))
        )
        within = float(self.class_weight @ (variance / family.variance_function(mean) ** 2))
        return (within, 0.0) if self.single_trials else (float(self.variance()), within)

    def variance(self, responsibilities: Floats | None = None) -> Floats:
        """Of a group's level: given its responsibilities, or before any data."""
        class_weight = self.class_weight if responsibilities is None else responsibilities
        variance = class_weight @ self.level**2 - (class_weight @ self.level) ** 2
        return np.asarray(np.maximum(variance, 0) + _LEAST_VARIANCE)


@dataclass(frozen=True)
class Pooling:
    """Each group's responsibilities. One that keeps its own fit has none.

    They already hold the group's counts, so a row's count does not weigh the classes again.
    """

    classes: LatentClasses
    #: Group g owns the entries of the next two from `offsets[g]` up to `offsets[g + 1]`.
    offsets: Ints
    latent_class: Ints
    responsibility: Floats
    #: The share of the variance of its level that a group's own data leave.
    borrowed: Floats

    @cached_property
    def _for_kernels(self) -> tuple[Ints, Ints, Floats]:
        """The three arrays of entries, which a kernel would otherwise copy for each block."""
        offsets, latent_class = self.offsets.astype(np.int64), self.latent_class.astype(np.int64)
        return offsets, latent_class, np.require(self.responsibility, np.float64, ["C", "W"])

    def holds(self, group: Ints) -> Mask:
        return np.asarray(self.offsets[1:][group] > self.offsets[group])

    def without(self, groups: Mask) -> "Pooling":
        lengths = np.diff(self.offsets)
        kept = np.repeat(~groups, lengths)
        offsets = offsets_of(lengths * ~groups)
        borrowed = self.borrowed * ~groups
        return Pooling(
            self.classes, offsets, self.latent_class[kept], self.responsibility[kept], borrowed
        )

    def prior_means(self, family: Family) -> Floats:
        classes = self.classes
        lengths = np.diff(self.offsets)
        by_class = family.prior_mean(np.ones(1), classes.a, classes.b) @ classes.priors
        group = np.repeat(np.arange(len(lengths)), lengths)
        means = np.bincount(group, self.responsibility * by_class[self.latent_class], len(lengths))
        return np.minimum(means, family.ceiling)

    def rule(
        self, family: Family, group: Ints, count: Floats, size: Floats, scaled: bool
    ) -> Floats:
        """Each row's Bayes rule, averaged over the classes."""
        classes = self.classes
        moment = family.inverse_mean if scaled else family.mean
        result = np.empty(len(group))
        for rows in spans(len(group), BLOCK):
            y, s, place, along = lattice(family, count[rows], size[rows])
            likelihood = classes.likelihood(family, y, s)[0]
            values = moment(y[:, None], s[:, None], classes.a, classes.b)
            weighted = np.where(likelihood > LEAST_SHARE, likelihood * values, 0)
            by_class = (weighted @ classes.priors) / (likelihood @ classes.priors + TINY)
            row, entry = ragged(self.offsets, group[rows])
            latent_class = self.latent_class[entry]
            responsibility = self.responsibility[entry]
            left, right = (
                np.bincount(row, responsibility * by_class.take(at[row] + latent_class), len(at))
                for at in place * by_class.shape[1]
            )
            result[rows] = np.where(along > 0, left * (right / left) ** along, left)
        if scaled:
            result = np.where(count > 0, 1 / result, 0)
        return np.minimum(result, family.ceiling)

    def left_out(
        self, family: Family, group: Ints, count: Floats, size: Floats, for_intervals: bool
    ) -> MixturePrior:
        """A block of rows' priors, given their groups without a unit of this count and size."""
        classes = self.classes
        y, s, place, along = lattice(family, count, size, _NODES_TO_LEAVE_OUT)
        evidence = np.log(classes.likelihood(family, y, s)[0] @ classes.priors + TINY)
        shares = _ClassShares(*self._for_kernels, group, evidence, place, along)
        return classes.mixed(family.borrowing, shares, for_intervals)


def lattice(
    family: Family, count: Floats, size: Floats, nodes_per_log: int = _NODES_PER_LOG
) -> tuple[Floats, Floats, Ints, Floats]:
    """Distinct counts and sizes; two on either side of each row; and how far it is to the second.

    A small count says nearly the same at sizes a few percent apart, so most rows share theirs.
    """
    small = (count < _SMALL_COUNT) & (count == np.floor(count)) & (size > _LEAST_SIZE)
    small &= family.sizing.rescales | (size > TRIALS_AN_EVENT * count + _MANY_TRIALS)
    position = np.log(size[small]) * nodes_per_log
    node = np.floor(position)
    code = node.astype(np.int64) * _SMALL_COUNT + count[small].astype(np.int64)
    codes, near = np.unique(code, return_inverse=True)
    codes, both = np.unique([codes, codes + _SMALL_COUNT], return_inverse=True)
    counts, sizes, own = distinct_pairs(count[~small], size[~small])
    place = np.empty((2, len(count)), dtype=np.intp)
    share = np.zeros(len(count))
    for side, nodes in zip(place, both.reshape(2, -1), strict=True):
        side[small] = nodes[near]
    place[:, ~small] = own + len(codes)
    share[small] = position - node
    (node, rest) = np.divmod(codes, _SMALL_COUNT)
    return np.append(rest, counts), np.append(np.exp(node / nodes_per_log), sizes), place, share
