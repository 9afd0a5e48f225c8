"""Pooling: a group's prior is one of many types, each a shared shape at some level."""

from dataclasses import dataclass, replace

import numpy as np

from polars_neb._arrays import TINY, Floats, Ints, Mask, normalise_logs, offsets_of, ragged, spans
from polars_neb._families.interface import Family
from polars_neb._priors.prior import Posterior, Prior

#: Rows at a time, which bounds the arrays of rows by types.
BLOCK = 16_384


@dataclass(frozen=True)
class GroupTypes:
    """Every type's prior, as weights on one list of components.

    The last type is no group's: it is the prior of a unit whose group is unknown.
    """

    #: What sizes are divided by, before they are passed to anything here.
    unit: float
    a: Floats
    b: Floats
    #: The components that intervals use.
    cautious_a: Floats
    cautious_b: Floats
    #: Components by types.
    priors: Floats
    #: The share of groups that are of each type.
    chance: Floats
    #: Each type's mean, on the link scale.
    level: Floats
    #: The levels beyond which a group is too odd to have had a say.
    fence: Floats

    def likelihood(self, family: Family, count: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Rows by components, summing to 1 in each row, and the log of what was divided out."""
        shares, scale = np.empty((len(count), len(self.a))), np.empty(len(count))
        for rows in spans(len(count), 256):  # few enough to stay in cache
            logs = family.log_marginal(count[rows, None], size[rows, None], self.a, self.b)
            shares[rows], scale[rows] = normalise_logs(logs, axis=1)
        return shares, scale

    def evidence(self, family: Family, count: Floats, size: Floats) -> Floats:
        """Log likelihoods, as rows by types."""
        shares, scale = self.likelihood(family, count, size)
        return np.asarray(np.log(shares @ self.priors + TINY) + scale[:, None])

    def variance(self, beliefs: Floats | None = None) -> Floats:
        """Of a group's level: given its belief, or before any data."""
        chance = self.chance if beliefs is None else beliefs
        return np.asarray(np.maximum(chance @ self.level**2 - (chance @ self.level) ** 2, 0) + 1e-9)


@dataclass(frozen=True)
class Pooling:
    """What each group believes its type to be. One that keeps its own fit has no belief.

    A belief already holds the group's counts, so a row's count does not weigh the types again.
    """

    types: GroupTypes
    #: Group g owns the entries of `kind` and `belief` from `offsets[g]` up to `offsets[g + 1]`.
    offsets: Ints
    kind: Ints
    belief: Floats
    #: The share of the doubt about its level that a group's own data leave.
    borrowed: Floats

    def holds(self, group: Ints) -> Mask:
        return np.asarray(self.offsets[1:][group] > self.offsets[group])

    def without(self, groups: Mask) -> "Pooling":
        lengths = np.diff(self.offsets)
        kept = np.repeat(~groups, lengths)
        offsets, borrowed = offsets_of(lengths * ~groups), self.borrowed * ~groups
        return Pooling(self.types, offsets, self.kind[kept], self.belief[kept], borrowed)

    def prior_means(self, family: Family) -> Floats:
        types, lengths = self.types, np.diff(self.offsets)
        by_type = family.prior_mean(np.ones(1), types.a, types.b) @ types.priors
        group = np.repeat(np.arange(len(lengths)), lengths)
        means = np.bincount(group, self.belief * by_type[self.kind], len(lengths))
        return np.minimum(means, family.ceiling)

    def rule(
        self, family: Family, group: Ints, count: Floats, size: Floats, scaled: bool
    ) -> Floats:
        """Each row's Bayes rule, averaged over the types."""
        types, moment = self.types, family.inverse_mean if scaled else family.mean
        result = np.empty(len(group))
        for rows in spans(len(group), BLOCK):
            y, s, place = distinct_pairs(count[rows], size[rows])
            likelihood = types.likelihood(family, y, s)[0]
            values = moment(y[:, None], s[:, None], types.a, types.b)
            weighted = np.where(likelihood > 1e-100, likelihood * values, 0)
            by_type = (weighted @ types.priors) / (likelihood @ types.priors + TINY)
            row, entry = ragged(self.offsets, group[rows])
            found = by_type.take((place * by_type.shape[1])[row] + self.kind[entry])
            result[rows] = np.bincount(row, self.belief[entry] * found, len(place))
        if scaled:
            result = np.where(count > 0, 1 / result, 0)
        return np.minimum(result, family.ceiling)

    def posterior(self, family: Family, group: Ints, count: Floats, size: Floats) -> Posterior:
        """A block of rows' posteriors, on the cautious components."""
        types = replace(self.types, a=self.types.cautious_a, b=self.types.cautious_b)
        weights, likelihood = self._left_out(family, types, group, count, size)
        prior = Prior.of(np.ones((1, len(types.a))), types.a[None], types.b[None])
        return Posterior(family, prior, count[None], size[None], (weights * likelihood).T[None])

    def left_out(self, family: Family, group: Ints, count: Floats, size: Floats) -> Prior:
        """Each of a block of fitted rows' priors, given the rest of its group."""
        weights = self._left_out(family, self.types, group, count, size)[0].T[None]
        a, b = (shape[None, :, None] for shape in (self.types.a, self.types.b))
        return Prior(weights / weights.sum(axis=1, keepdims=True), a, b)

    def _left_out(
        self, family: Family, types: GroupTypes, group: Ints, count: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """Rows by components: unscaled prior weights without the row, and its likelihood."""
        y, s, place = distinct_pairs(count, size)
        likelihood = types.likelihood(family, y, s)[0]
        beliefs = np.zeros((len(group), len(types.chance)))
        row, entry = ragged(self.offsets, group)
        beliefs[row, self.kind[entry]] = self.belief[entry]
        beliefs /= (likelihood @ types.priors + TINY)[place]
        return beliefs @ types.priors.T, likelihood[place]


def distinct_pairs(count: Floats, size: Floats) -> tuple[Floats, Floats, Ints]:
    """The distinct counts and sizes, and each row's place among them."""
    counts, count_place = np.unique(count, return_inverse=True)
    sizes, size_place = np.unique(size, return_inverse=True)
    if len(sizes) == 1:
        return counts, np.repeat(sizes, len(counts)), count_place
    pairs, place = np.unique(count_place * len(sizes) + size_place, return_inverse=True)
    return counts[pairs // len(sizes)], sizes[pairs % len(sizes)], place
