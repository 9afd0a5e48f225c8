"""A prior per group, as a finite mixture, and the Bayes rule that it implies.

share_k ∝ weight_k × p(count | component k)
squared loss:  δ = Σ share_k E[θ | count, k]
scaled loss:   δ = 1 / Σ share_k E[1 / θ | count, k]
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, broadcast, spans
from polars_neb._core.softmax import shares_of
from polars_neb._families.interface import Family

# Cells times components at a time, which bounds memory for a prior of hundreds of atoms.
_BLOCK = 1_000_000
_LEAST_CELLS = 256
#: A smaller share is none, so that its component's moments need not exist.
LEAST_SHARE = 1e-100


@dataclass(frozen=True)
class Prior:
    """Components as groups by components by 1. Unused places come last, with no weight.

    To give every cell a prior of its own, the last axis may run over cells instead.
    """

    weight: Floats
    a: Floats
    b: Floats

    def __getitem__(self, rows: Ints | Mask | slice) -> "Prior":
        return Prior(self.weight[rows], self.a[rows], self.b[rows])

    @staticmethod
    def of(weight: Floats, a: Floats, b: Floats) -> "Prior":
        """From arrays of groups by components."""
        return Prior(weight[:, :, None], a[:, :, None], b[:, :, None])

    @staticmethod
    def stack(rows: Sequence[tuple[Floats, Floats, Floats]]) -> "Prior":
        """From each group's weights, a and b."""
        table = np.ones((3, len(rows), max(len(weight) for weight, _, _ in rows)))
        table[0] = 0
        for index, row in enumerate(rows):
            table[:, index, : len(row[0])] = row
        return Prior.of(*table)

    def beside(self, other: "Prior") -> "Prior":
        """The components of both, for priors that are laid out row by row."""
        both = (broadcast(each.weight, each.a, each.b) for each in (self, other))
        return Prior(*(np.concatenate(pair, axis=1) for pair in zip(*both, strict=True)))

    def evaluate(self, function: Callable[..., Floats], *arrays: Floats) -> Floats:
        """`function(prior, *arrays)` on groups by cells, in blocks that skip the padding."""
        if self.weight.shape[2] > 1:
            return function(self, *arrays)
        result = np.empty(arrays[0].shape)
        used = self.weight.shape[1] - (self.weight[:, ::-1, 0] > 0).argmax(axis=1)
        for length in np.unique(used):
            rows = np.flatnonzero(used == length)
            part = Prior(*(table[rows, :length] for table in (self.weight, self.a, self.b)))
            for at in spans(arrays[0].shape[1], max(_BLOCK // part.weight.size, _LEAST_CELLS)):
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
        prior: Prior,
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

    def as_prior(self) -> Prior:
        shapes = self._family.conjugate.posterior_shapes(*self.arguments)
        return Prior(*broadcast(self.shares, *shapes))

    def harmonic_mean(self) -> Floats:
        return 1 / average(self.shares, self._family.inverse_mean(*self.arguments))

    def expected_loss(self, estimate: Floats, scaled: bool) -> Floats:
        if scaled:
            harmonic = self.harmonic_mean()
            excess = np.where(estimate > 0, (estimate - harmonic) ** 2 / harmonic, harmonic)
            return np.maximum(self.mean() - harmonic, 0) + excess
        bias = self._family.mean(*self.arguments) - estimate[:, None]
        return average(self.shares, self._family.variance(*self.arguments) + bias**2)


def bayes_rule(family: Family, prior: Prior, count: Floats, size: Floats, scaled: bool) -> Floats:
    """The estimate with the least expected loss under the prior."""
    return prior.evaluate(partial(_rule, family, scaled), count, size)


def _rule(family: Family, scaled: bool, prior: Prior, count: Floats, size: Floats) -> Floats:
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
