"""Maximum likelihood for a mixture of conjugate priors, for a whole batch of groups at once.

    log likelihood = Σ over cells of units × log Σ_k weight_k × p(count | component k)

SciPy's optimisers take one problem a call, which costs more than all the rest of a fit. Here each
group takes its own steps of Levenberg-Marquardt, and stops alone.

Shapes: parameters are groups by components, and shares groups by components by cells.
"""

from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, Mask, dot
from polars_neb._core.softmax import shares_of
from polars_neb._families.interface import ConjugateFamily
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.scoring import (
    LEAST_CONCENTRATION,
    LEAST_INFORMATION,
    Point,
    propose,
    sum_scores,
)

_LEAST_WEIGHT = 1e-100
# A start by moments has at least this variance, as a share of a unit's sampling variance.
_LEAST_EXCESS = 0.05
# An empty component has this share of every unit.
_LEAST_MEMBERSHIP = 1e-60
_FIRST_DAMPING = 0.1
# The damping's factor after a step that gained half its promise, one that gained less, and a loss.
_AFTER_GOOD = 0.2
_AFTER_POOR = 1.5
_AFTER_BAD = 8.0
_LEAST_AFTER_BAD = 0.05
# A search is far from its optimum if one more step promises this much, and this much per unit.
_FAR = 5.0
_FAR_PER_UNIT = 0.05


@dataclass(frozen=True)
class Mixture:
    """Each group's components, with how they explain its cells."""

    point: Point
    log_likelihood: Floats
    #: By cell.
    log_marginal: Floats
    shares: Floats
    #: The components' weights among the units of each cell's size that are in the table. It has
    #: one cell if every unit is there.
    seen_weight: Floats
    #: The gain that a further step promised, if the limit on steps ended the search; or else 0.
    shortfall: Floats

    def at(self, groups: Ints) -> "Mixture":
        return Mixture(self.point.at(groups), *(each.take(groups, axis=0) for each in self._rest))

    def accept(self, groups: Ints, trial: "Mixture", better: Mask) -> None:
        """Take over the better ones of a trial, which has these of the groups."""
        rows = np.flatnonzero(better)
        places = groups[rows]
        for own, new in zip((*self.point, *self._rest), (*trial.point, *trial._rest), strict=True):
            own[places] = new if len(rows) == len(new) else new.take(rows, axis=0)

    @property
    def _rest(self) -> tuple[Floats, ...]:
        return self.log_likelihood, self.log_marginal, self.shares, self.seen_weight, self.shortfall


def assess(
    family: ConjugateFamily, batch: Batch, weight: Floats, location: Floats, concentration: Floats
) -> Mixture:
    """At the nearest parameters that are allowed."""
    concentration = np.maximum(concentration, LEAST_CONCENTRATION)
    location = family.confine(location, concentration)
    weight = np.maximum(weight / np.einsum("gk->g", weight)[:, None], _LEAST_WEIGHT)
    a, b = family.shapes(location[:, :, None], concentration[:, :, None])
    logs, by_location, by_concentration = batch.likelihood(family, a, b)
    shares, log_marginal = shares_of(logs, weight[:, :, None])

    seen_weight = weight[:, :, None].copy()
    unseen = None
    if selection := family.selection(batch.size[:, None], a, b):
        # The likelihood is divided by the chance of being in the table.
        seen_weight, log_seen = shares_of(selection[0], weight[:, :, None])
        log_marginal -= log_seen
        by_location -= selection[1]
        by_concentration -= selection[2]
        scores = [(shares - seen_weight) * score for score in selection[1:]]
        unseen = np.hstack([weight[:, :, None] - seen_weight, *scores])

    groups, k = weight.shape
    sums = (np.zeros((groups, *shape)) for shape in ([k], [k], [3 * k], [3 * k, 3 * k]))
    point = Point(*map(np.ascontiguousarray, (weight, location, concentration)), *sums)
    information = family.information(batch.count, batch.size)
    centred = np.empty((1 if unseen is None else groups, 3 * k, shares.shape[2]))
    sum_scores(shares, by_location, by_concentration, batch.units, information, point, centred)
    if unseen is not None:  # what units that are not in the table add to each score
        centred += unseen
        point.gradient[:] += dot(unseen, batch.units[:, None])
        point.outer_product[:] = (centred * batch.units[:, None]) @ centred.swapaxes(1, 2)
    log_likelihood = dot(log_marginal, batch.units)
    return Mixture(point, log_likelihood, log_marginal, shares, seen_weight, np.zeros(groups))


def is_far(shortfall: Floats, batch: Batch) -> Mask:
    """By group: whether a search ended far from its optimum."""
    return shortfall > _FAR + _FAR_PER_UNIT * batch.total


def by_moments(family: ConjugateFamily, batch: Batch, members: Floats) -> tuple[Floats, ...]:
    """Weight, location and concentration that match the units given to each component."""
    count = batch.count[:, None] - family.lowest
    size = batch.size[:, None]
    members = members + _LEAST_MEMBERSHIP * batch.units[:, None]
    units = np.einsum("gkc->gk", members)
    events = dot(members, count)
    exposure = dot(members, size)
    mean = events / exposure
    # Pearson's statistic, less what the family explains.
    squares = dot(members, (count - size * mean[:, :, None]) ** 2 / size)
    excess = squares / (family.variance_function(mean) + TINY) / units - 1
    information = dot(members, family.information(batch.count, batch.size)[:, None]) / units
    concentration = np.maximum(information, LEAST_INFORMATION) / np.maximum(excess, _LEAST_EXCESS)
    # Scaled to one unit or more, so that the link's floor stays a fraction of an event.
    enough = 1 / np.minimum(units, 1)
    return units, family.link(events * enough, exposure * enough), concentration


def ascend(
    family: ConjugateFamily,
    batch: Batch,
    start: tuple[Floats, ...],
    steps: int,
    tolerance: Floats | float,
) -> Mixture:
    """Maximise from a start, until a step promises less than `tolerance` in log likelihood."""
    best = assess(family, batch, *start)
    tolerances = np.broadcast_to(tolerance, len(batch))
    groups = np.arange(len(batch))
    damping = np.full(len(batch), _FIRST_DAMPING)
    for step in range(steps + 1):
        point = best.point.at(groups)
        curvature = family.curvature(point.location, point.concentration)
        proposal, promise = propose(point, curvature, damping)
        going = np.flatnonzero(promise > tolerances[groups])
        if not len(going):
            break
        if step == steps:
            best.shortfall[groups[going]] = promise[going]
            break
        if len(going) < len(groups):
            groups = groups[going]
            batch = batch[going]
        trial = assess(family, batch, *proposal.take(going, axis=1))
        gain = trial.log_likelihood - best.log_likelihood[groups]
        better = gain > 0
        best.accept(groups, trial, better)

        damping = damping[going]
        after_a_gain = damping * np.where(gain > promise[going] / 2, _AFTER_GOOD, _AFTER_POOR)
        after_a_loss = np.maximum(damping * _AFTER_BAD, _LEAST_AFTER_BAD)
        damping = np.where(better, after_a_gain, after_a_loss)
    return best
