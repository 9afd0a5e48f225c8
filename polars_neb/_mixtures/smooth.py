"""The smooth prior: an average over mixtures of one, two, three... conjugate components.

    prior = Σ_k model_weight(k) × the maximum likelihood mixture of k components
    model_weight(k) ∝ exp((log likelihood - k × penalty) / temperature)

Maximum likelihood is too sure of itself in a small group, so each use tempers the components:
`best_prior` for estimates, `risk_prior` for risks, and `interval_prior` for intervals.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    Mask,
    dot,
    inner,
    normalise_logs,
    pick,
    shares_of,
    weighted_inner,
)
from polars_neb._core.constants import ROUNDING, ROUNDING_OF_SUMS
from polars_neb._core.jit import inlined, kernel
from polars_neb._families.base import ConjugateFamily
from polars_neb._mixtures import tuning
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import MixturePrior
from polars_neb._mixtures.tuning import ISOLATION_EVENTS, ORDINARY_EVENTS

# --------------------------------------------------------------------------------------------------
# One step of Levenberg-Marquardt for a mixture, with the outer product of scores as curvature:
#
#     step = (Σ over cells of units × score scoreᵀ + ridge)⁻¹ gradient
#
# A mixture of k components has 3k parameters: the logs of the weights, the locations, and the logs
# of the concentrations.
#
# Shapes: a figure of a component is groups by components, and of a cell, groups by cells.

LEAST_CONCENTRATION = 1e-3
#: The least information in a component's usual unit.
LEAST_INFORMATION = 1e-9
# A component this many times more concentrated than its units' information is a point mass for
# any purpose. Any more, and its score would be rounding error.
_POINT_MASS = 1e6
_LONGEST_STEP = 2.0
# The ridge is as if from this many units, plus the damping's share of the component's own.
_RIDGE_UNITS = 0.5
# A unit's information about the log of a variance.
_ABOUT_SPREAD = 0.5
# Keep a location's ridge positive, and the matrix so where parameters are confounded.
_LEAST_ABOUT_LOCATION = 1e-12
_JITTER = 1e-9


class MixtureParameters(NamedTuple):
    """Mixtures' parameters, and what their cells say there."""

    weight: Floats
    location: Floats
    concentration: Floats
    #: The units that a component holds, and the information in a usual one of them.
    units: Floats
    information: Floats
    #: Groups by parameters, and groups by parameters by parameters, of which the lower triangle.
    gradient: Floats
    outer_product: Floats

    def at(self, groups: Ints) -> "MixtureParameters":
        """Of some groups, in their order. If they are all, nothing is copied."""
        if len(groups) == len(self.weight):
            return self
        return MixtureParameters(*(each.take(groups, axis=0) for each in self))


@kernel
def sum_scores(
    shares: Floats,
    by_location: Floats,
    by_concentration: Floats,
    units: Floats,
    information: Floats,
    point: MixtureParameters,
    all_scores: Floats,
) -> None:
    """Fill in what the cells say at a point. Each component's scores are centred on its own mean.

    The first three arrays are groups by components by cells. `all_scores` is groups by parameters
    by cells; or it has one group, and is only room to work in.
    """
    groups, k, cells = shares.shape
    for group in range(groups):
        own = units[group]
        scores = all_scores[group % len(all_scores)]
        gradient = point.gradient[group]
        total = 0.0
        for j in range(k):
            point.units[group, j] = inner(own, shares[group, j]) + TINY
            total += point.units[group, j]
        for j in range(k):
            share = shares[group, j]
            held = point.units[group, j]
            usual = weighted_inner(own, share, information[group]) / held
            point.information[group, j] = usual + LEAST_INFORMATION
            gradient[j] = held - point.weight[group, j] * total
            gradient[k + j] = weighted_inner(own, share, by_location[group, j])
            gradient[2 * k + j] = weighted_inner(own, share, by_concentration[group, j])
            mean_share = held / total
            mean_location = gradient[k + j] / held
            mean_concentration = gradient[2 * k + j] / held
            for cell in range(cells):
                scores[j, cell] = share[cell] - mean_share
            _centre(share, by_location[group, j], mean_location, scores[k + j])
            _centre(share, by_concentration[group, j], mean_concentration, scores[2 * k + j])
        for i in range(3 * k):
            for j in range(i + 1):
                point.outer_product[group, i, j] = weighted_inner(own, scores[i], scores[j])


@inlined
def _centre(share: Floats, score: Floats, mean: float, centred: Floats) -> None:
    for cell in range(len(share)):
        centred[cell] = share[cell] * (score[cell] - mean)


def levenberg_marquardt_step(
    point: MixtureParameters, curvature: Floats, damping: Floats
) -> tuple[Floats, Floats]:
    """The three kinds of parameter after one step, and the gain that it promises.

    Spread moves as log(1 / concentration + 1 / information), the log of a unit's total variance.
    On that scale a point mass is a finite step away, and every unit holds like information.
    """
    groups, k = point.weight.shape
    proposal = np.empty((3, groups, k))
    promise = np.empty(groups)
    _step(point, curvature, damping, np.empty((3 * k + 1, 3 * k)), proposal, promise)
    return proposal, promise


@kernel
def _step(
    point: MixtureParameters,
    curvature: Floats,
    damping: Floats,
    system: Floats,
    proposal: Floats,
    promise: Floats,
) -> None:
    """`system` is room for one group's matrix, with its right-hand side as a last row."""
    groups, k = point.weight.shape
    last = 3 * k
    for group in range(groups):
        for i in range(last):
            for j in range(i + 1):
                system[i, j] = point.outer_product[group, i, j]
            system[i, i] *= 1 + _JITTER
            system[last, i] = point.gradient[group, i]

        # The ridge.
        for j in range(k):
            concentration = point.concentration[group, j]
            information = point.information[group, j]
            signal_share = information / (information + concentration)
            ridge = damping[group] * point.units[group, j] + _RIDGE_UNITS
            about_location = curvature[group, j] * signal_share + _LEAST_ABOUT_LOCATION
            # The log of the total variance changes by -signal_share for each step in log
            # concentration. One that presses against its bound is held there.
            about_spread = _ABOUT_SPREAD * signal_share * signal_share
            if system[last, 2 * k + j] > 0:
                is_held = concentration >= _POINT_MASS * (1 + information) / 2
            else:
                is_held = concentration <= LEAST_CONCENTRATION
            system[j, j] += ridge
            system[k + j, k + j] += ridge * about_location
            system[2 * k + j, 2 * k + j] += np.inf if is_held else ridge * about_spread

        _solve(system)
        promise[group] = inner(system[last], point.gradient[group]) / 2

        for j in range(k):
            concentration = point.concentration[group, j]
            information = point.information[group, j]
            signal_share = information / (information + concentration)
            growth = math.expm1(_bounded(-signal_share * system[last, 2 * k + j]))
            spread = (1 + growth) / concentration + growth / information
            least_spread = 1 / (_POINT_MASS * (1 + information))
            proposal[0, group, j] = point.weight[group, j] * math.exp(_bounded(system[last, j]))
            proposal[1, group, j] = point.location[group, j] + _bounded(system[last, k + j])
            proposal[2, group, j] = 1 / (least_spread if spread < least_spread else spread)


@inlined
def _bounded(step: float) -> float:
    return math.copysign(_LONGEST_STEP, step) if abs(step) > _LONGEST_STEP else step


def reliability(point: MixtureParameters) -> Floats:
    """By component: the share of its units' variance that is in their rates, and is not noise."""
    return point.information / (point.information + point.concentration)


@inlined
def _solve(system: Floats) -> None:
    """last row ← (the symmetric matrix above it)⁻¹ last row, by Gaussian elimination.

    Only the lower triangle is read, and it is overwritten. LAPACK is slower on systems this small.
    """
    size = system.shape[1]
    for pivot in range(size):
        for i in range(pivot + 1, size + 1):
            factor = system[i, pivot] / system[pivot, pivot]
            for j in range(pivot + 1, i + 1 if i < size else size):
                system[i, j] -= factor * system[j, pivot]
    for back in range(size):
        i = size - 1 - back
        for j in range(i + 1, size):
            system[size, i] -= system[j, i] * system[size, j]
        system[size, i] /= system[i, i]


# --------------------------------------------------------------------------------------------------
# Maximum likelihood for a mixture of conjugate priors, for a whole batch of groups at once.
#
#     log likelihood = Σ over cells of units × log Σ_k weight_k × p(count | component k)
#
# SciPy's optimisers take one problem a call, which costs more than all the rest of a fit. Here each
# group takes its own steps of Levenberg-Marquardt, and stops alone.
#
# Shapes: parameters are groups by components, and shares groups by components by cells.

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

    point: MixtureParameters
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

    def accepting(self, groups: Ints, trial: "Mixture", better: Mask) -> "Mixture":
        """With the better ones of a trial, which has these of the groups. Often in place."""
        [rows] = better.nonzero()
        if len(rows) == len(self.log_likelihood):
            return trial
        places = groups[rows]
        for own, new in zip((*self.point, *self._rest), (*trial.point, *trial._rest), strict=True):
            own[places] = new if len(rows) == len(new) else new.take(rows, axis=0)
        return self

    @property
    def _rest(self) -> tuple[Floats, ...]:
        return self.log_likelihood, self.log_marginal, self.shares, self.seen_weight, self.shortfall


def evaluate(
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
    point = MixtureParameters(
        weight=np.ascontiguousarray(weight),
        location=np.ascontiguousarray(location),
        concentration=np.ascontiguousarray(concentration),
        units=np.empty((groups, k)),
        information=np.empty((groups, k)),
        gradient=np.empty((groups, 3 * k)),
        outer_product=np.zeros((groups, 3 * k, 3 * k)),
    )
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


def maximise(
    family: ConjugateFamily,
    batch: Batch,
    start: tuple[Floats, ...],
    steps: int,
    tolerance: Floats | float,
) -> Mixture:
    """Maximise from a start, until a step promises less than `tolerance` in log likelihood."""
    best = evaluate(family, batch, *start)
    tolerances = np.full(len(batch), tolerance)
    groups = np.arange(len(batch))
    damping = np.full(len(batch), _FIRST_DAMPING)
    for step in range(steps + 1):
        point = best.point.at(groups)
        curvature = family.curvature(point.location, point.concentration)
        proposal, promise = levenberg_marquardt_step(point, curvature, damping)
        [going] = (promise > tolerances).nonzero()
        if not len(going):
            break
        if step == steps:
            best.shortfall[groups[going]] = promise[going]
            break
        if len(going) < len(groups):
            groups = groups[going]
            tolerances = tolerances[going]
            damping = damping[going]
            promise = promise[going]
            batch = batch[going]
            proposal = proposal.take(going, axis=1)
        trial = evaluate(family, batch, proposal[0], proposal[1], proposal[2])
        gain = trial.log_likelihood - best.log_likelihood[groups]
        better = gain > 0
        best = best.accepting(groups, trial, better)

        after_a_gain = damping * np.where(gain > promise / 2, _AFTER_GOOD, _AFTER_POOR)
        after_a_loss = np.maximum(damping * _AFTER_BAD, _LEAST_AFTER_BAD)
        damping = np.where(better, after_a_gain, after_a_loss)
    return best


# --------------------------------------------------------------------------------------------------
# Ways to cut a component's units in two, by their rates on the variance-stabilised scale.
#
# low   parts low rates from high ones, where that removes the most variance (Otsu's threshold)
# gap   parts them at the widest gap, which frees an outlier

# Values this near, in proportion, are tied.
_TIED = 1e-9
_LEAST_MASS = 1e-60


def cuts_of(family: ConjugateFamily, batch: Batch, members: Floats, signal: Floats) -> Floats:
    """The share of each cell that goes to one side, as groups by kinds by components by cells.

    `signal` is each component's variance over that of a usual unit's noise.
    """
    rate = family.stabilise(batch.count - family.lowest, batch.size) / np.sqrt(batch.size)
    order = np.argsort(rate.astype(np.float32), axis=1, kind="stable")
    # Units with little size say little about where a cut belongs.
    relative_size = batch.size / (dot(batch.size, batch.units) / batch.total)[:, None]
    own_signal = signal[:, :, None] * relative_size[:, None]
    mass = members * own_signal / (1 + own_signal)
    rows = np.arange(len(rate))[:, None]
    ranked = rate[rows, order]
    threshold = _otsu_thresholds(ranked, mass[rows, :, order].swapaxes(1, 2))

    low = rate[:, None] <= threshold * (1 + ROUNDING)
    cuts = [low]
    # Only heavy tails and overdispersion need the gap.
    if family.heavy_tailed or batch.misfit is not None:
        before_gap = pick(ranked, first_best(np.diff(ranked)))
        cuts.append(np.broadcast_to((rate <= before_gap[:, None])[:, None], low.shape))
    return np.array(cuts, dtype=np.float64).swapaxes(0, 1)


def _otsu_thresholds(rate: Floats, mass: Floats) -> Floats:
    """As groups by components by 1, from cells in order of their rates.

    The threshold has the most variance between its two sides:

        between = (Σ below it of mass × (rate - mean))² / (mass below × mass above)
    """
    below = mass.cumsum(axis=2)
    total = below[:, :, -1:] + _LEAST_MASS
    moment = (mass * rate[:, None]).cumsum(axis=2)
    deviation = moment - below * (moment[:, :, -1:] / total)
    between = deviation**2 / np.maximum(below * (total - below), ROUNDING * total**2)
    return rate[np.arange(len(rate))[:, None], first_best(between), None]


def first_best(values: Floats) -> Ints:
    """Like argmax, but ties go to the first even when rounding has blurred them."""
    best = values.max(axis=-1, keepdims=True)
    return np.asarray((values >= best - _TIED * np.abs(best)).argmax(axis=-1))


# --------------------------------------------------------------------------------------------------
# Where a mixture's next component should start.
#
# Each component is tried with a few cuts. Both sides of a cut are fitted by moments, and its gain
# is
#
#     Σ over the component's units of log p(count | the two sides) - log p(count | the component)
#
# Shapes: a cut's figures are groups by cuts, which run over each kind of cut and then each
# component.

# The log likelihood from which a cut is taken at once.
_CLEAR_GAIN = 1
# A bulk and a tail that keep a component's mean and variance. Shifts are in standard deviations.
_TAIL_SHARE = 0.1
_BULK_SHIFT = -0.2
_TAIL_SHIFT = 1.15
_NARROWING = 1.4
_LARGEST_LOG_RATIO = 50


class _Side(NamedTuple):
    units: Floats
    location: Floats
    concentration: Floats

    def at(self, columns: Ints) -> "_Side":
        return _Side(*(pick(each, columns) for each in self))


def split_one(family: ConjugateFamily, batch: Batch, mixture: Mixture) -> tuple[Floats, ...]:
    """Weights, locations and concentrations, with one component of each group cut in two."""
    point = mixture.point
    groups, k = point.weight.shape
    members = mixture.shares * batch.units[:, None]
    cut_off = members[:, None] * cuts_of(
        family, batch, members, point.information / point.concentration
    )
    # The two sides of each cut are fitted together, as neighbouring components.
    cells = members.shape[2]
    both = np.stack([cut_off, members[:, None] - cut_off], axis=3).reshape(groups, -1, cells)
    sides = _Side(*by_moments(family, batch, both))
    one, other = (_Side(*(each[:, side::2] for each in sides)) for side in (0, 1))
    logs = _log_marginal(family, batch, sides)
    units = sides.units.reshape(-1, 2, 1)
    weight = units / (units[:, :1] + units[:, 1:])
    after = shares_of(logs.reshape(-1, 2, cells), weight)[1].reshape(cut_off.shape)
    before = np.log(mixture.shares / np.maximum(mixture.seen_weight, _LEAST_WEIGHT))
    before += mixture.log_marginal[:, None]
    gain = dot(members[:, None], after - before[:, None]).reshape(groups, -1)
    overdispersed = np.zeros(groups, dtype=bool)
    if batch.misfit is not None:
        overdispersed = batch.misfit > 0
        gain -= batch.misfit[:, None] * np.minimum(one.units, other.units)
        gain[~overdispersed, k:] = -np.inf
    is_clear = gain.max(axis=1) > _CLEAR_GAIN
    choice = np.where(is_clear, first_best(gain), _with_most_room(mixture, overdispersed))

    # Among small counts the low side is the zeros, which is a poor start unless they are too many.
    rows = np.arange(groups)
    component = choice % k
    one = one.at(choice)
    other = other.at(choice)
    log_ratio = np.minimum(logs[rows, 2 * choice] - before[rows, component], _LARGEST_LOG_RATIO)
    too_few = dot(members[rows, component], np.exp(log_ratio)) < one.units + other.units
    is_poor = too_few & (other.location - one.location > tuning.ZEROS_APART)
    to_tail = ~is_clear & (is_poor | overdispersed)

    whole = _Side(point.units, point.location, point.concentration)
    bulk, tail = _bulk_and_tail(family, whole.at(component))
    start = np.empty((len(whole), groups, k + 1))
    start[:, :, :k] = whole
    start[:, :, k] = np.where(to_tail, tail, other)
    start[:, rows, component] = np.where(to_tail, bulk, one)
    return tuple(start)


def _log_marginal(family: ConjugateFamily, batch: Batch, side: _Side) -> Floats:
    a, b = family.shapes(side.location[:, :, None], side.concentration[:, :, None])
    logs = batch.likelihood(family, a, b)[0]
    selection = family.selection(batch.size[:, None], a, b)
    return logs - selection[0] if selection else logs


def _with_most_room(mixture: Mixture, overdispersed: Mask) -> Ints:
    """The component to cut if no cut gains at once: one that is wide and well filled.

    Where the noise's shape is unknown, only the upper tail can show what the prior lacks.
    """
    point = mixture.point
    room = point.units * reliability(point) ** 3
    filled = point.units >= np.minimum(tuning.FILLED_UNITS, point.units.max(axis=1, keepdims=True))
    height = np.where(filled, point.location, -np.inf)
    return first_best(np.where(overdispersed[:, None], height, room))


def _bulk_and_tail(family: ConjugateFamily, whole: _Side) -> tuple[_Side, _Side]:
    """A component as two of about the same mean and variance, with a longer upper tail."""
    units, location, concentration = whole
    sd = np.sqrt(np.log1p(1 / family.curvature(location, concentration)))
    narrower = _NARROWING * concentration
    bulk = _Side((1 - _TAIL_SHARE) * units, location + _BULK_SHIFT * sd, narrower)
    tail = _Side(_TAIL_SHARE * units, location + _TAIL_SHIFT * sd, narrower)
    return bulk, tail


# --------------------------------------------------------------------------------------------------
# Keeping an event or two in a tiny size from shaping the prior.
#
# Maximum likelihood would put a component at such a unit's raw rate, or stretch one to reach it.

# So many surprising events in a group are not winsorised at all.
_ENOUGH_EVENTS = 3


def winsorised(family: ConjugateFamily, batch: Batch) -> Batch:
    """The batch, with more size given to units whose one or two events came in next to none."""
    count, size = batch.count, batch.size
    exposure = dot(size, batch.units)[:, None]
    for outcome, seen in enumerate(family.scarce(count, size)):
        events = dot(seen, batch.units)[:, None] + TINY
        half_a_usual_size = exposure / batch.total[:, None] / 2
        ordinary = np.minimum(ORDINARY_EVENTS * exposure / events, half_a_usual_size)
        # A fraction of an event in as small a fraction of the size is no surprise.
        surprise = np.log(np.maximum(ordinary * np.minimum(seen, 1) / size, 1))
        surprising_events = dot(surprise, seen * batch.units) / (surprise.max(axis=1) + TINY)
        strength = np.clip((_ENOUGH_EVENTS - surprising_events) / (_ENOUGH_EVENTS - 1), 0, 1)
        added = size * np.expm1(surprise * strength[:, None])
        count = count + added * outcome
        size = size + added
    return replace(batch, count=count, size=size)


def isolation_penalty(family: ConjugateFamily, batch: Batch, members: Floats) -> Floats:
    """What a mixture's evidence loses by not knowing beforehand where a component would lie.

    Each event gains the log of its component's distance from the rest, but few places are that
    far out, so the first few events' gain is taken back.
    """
    size = dot(members, batch.size[:, None])
    cost = np.zeros(len(batch))
    for seen in family.scarce(batch.count, batch.size):
        events = dot(members, seen[:, None])
        expected = size * (events.sum(axis=1) / size.sum(axis=1))[:, None]
        distance = np.log(np.minimum(events, ISOLATION_EVENTS) / (expected + TINY) + TINY)
        cost += ISOLATION_EVENTS * dot(np.minimum(events, 1), np.maximum(distance, 0))
    return cost


# --------------------------------------------------------------------------------------------------
# The smooth prior: an average over mixtures of one, two, three... conjugate components.


class Components(NamedTuple):
    """Every mixture's components side by side, as groups by components."""

    weight: Floats
    location: Floats
    concentration: Floats
    units: Floats
    information: Floats
    #: How surely its units belong to it rather than to its neighbours, up to 1.
    purity: Floats
    #: The total size of its units.
    size: Floats
    #: Which of the family's scarce outcomes its units lack, or -1.
    lacks: Floats
    #: Its mixture's. See `Mixture`.
    shortfall: Floats


Tempering: TypeAlias = Callable[[ConjugateFamily, Batch, Components], MixturePrior]


def fit_one(family: ConjugateFamily, batch: Batch) -> Mixture:
    """A single conjugate prior by maximum likelihood."""
    start = by_moments(family, batch, batch.units[:, None])
    return maximise(family, batch, start, tuning.STEPS_FOR_ONE, tuning.TOLERANCE_FOR_ONE)


def fit_components(family: ConjugateFamily, batch: Batch) -> Components:
    """Grow each group's mixture while that gains enough, and weigh the sizes by their evidence."""
    growing = winsorised(family, batch)
    groups = np.arange(len(batch))
    mixture = fit_one(family, growing)
    gain = np.full(len(batch), np.inf)
    n_cells = (batch.units > 0).sum(axis=1)
    penalties = 1 + tuning.PENALTY_PER_LOG_UNIT * np.log1p(batch.total)
    tolerances = _tolerances(growing)
    tables = []
    evidence = np.full((tuning.MOST_COMPONENTS, len(batch)), -np.inf)
    for k in range(1, tuning.MOST_COMPONENTS + 1):
        penalty = penalties[groups]
        members = mixture.shares * growing.units[:, None]
        tables.append(np.ones((len(Components._fields), len(batch), k)))
        tables[-1][:, groups] = _described(family, growing, mixture, members)
        own = mixture.log_likelihood - k * penalty - isolation_penalty(family, growing, members)
        if growing.misfit is not None:  # a further component may only be following the noise
            own -= growing.misfit * _units_of_misfit(mixture.point)
        evidence[k - 1, groups] = own

        going = (gain > tuning.GAIN_TO_GO_ON * penalty) & (n_cells[groups] > k)
        if k == tuning.MOST_COMPONENTS or not going.any():
            break
        if not going.all():
            groups = groups[going]
            growing = growing[going]
            mixture = mixture.at(np.flatnonzero(going))
        before = mixture.log_likelihood
        start = split_one(family, growing, mixture)
        mixture = maximise(family, growing, start, tuning.STEPS, tolerances[groups])
        gain = mixture.log_likelihood - before
    return _averaged(tables, evidence[: len(tables)])


def _tolerances(batch: Batch) -> Floats:
    """By group: the least gain that a step of a mixture's search must promise."""
    # Sizes that were moved to a baseline differ in their last digits, by the order of the rows.
    first = batch.size[:, :1]
    unequal = (np.abs(batch.size - first) > ROUNDING_OF_SUMS * first).any(axis=1)
    least = np.where(unequal, tuning.UNEQUAL_TOLERANCE, tuning.TOLERANCE)
    return np.clip(tuning.NEGLIGIBLE_GAIN * batch.total, least, 1)


def _described(
    family: ConjugateFamily, batch: Batch, mixture: Mixture, members: Floats
) -> Components:
    """`members` is groups by components by cells: the units that each component holds."""
    point = mixture.point
    at_most_one = np.minimum(point.units, 1)
    lacks = np.full_like(point.units, -1)
    for outcome, seen in enumerate(family.scarce(batch.count, batch.size)):
        lacks[dot(members, seen[:, None]) < at_most_one / 2] = outcome
    return Components(
        weight=point.weight,
        location=_shrink_locations(family, point),
        concentration=point.concentration,
        units=point.units,
        information=point.information,
        purity=dot(members, mixture.shares) / point.units,
        size=dot(members, batch.size[:, None]) / at_most_one,
        lacks=lacks,
        shortfall=mixture.shortfall[:, None].repeat(lacks.shape[1], axis=1),
    )


def _averaged(tables: list[Floats], evidence: Floats) -> Components:
    """One mixture of all the mixtures. `evidence` is their sizes by groups."""
    model_weight = normalise_logs(evidence / tuning.TEMPERATURE, axis=0)[0].T
    if np.isnan(model_weight).any():
        raise np.linalg.LinAlgError("a mixture has no likelihood")
    model_weight[model_weight < tuning.LEAST_MODEL_WEIGHT] = 0
    model_weight /= model_weight.sum(axis=1, keepdims=True)
    joined = np.concatenate(tables, axis=2)
    joined[0] *= np.repeat(model_weight, [table.shape[2] for table in tables], axis=1)
    used = joined[0] > 0
    used_first = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    return Components(*joined[:, np.arange(len(used))[:, None], used_first])


def _units_of_misfit(point: MixtureParameters) -> Floats:
    """How many units may owe their component to noise of the wrong shape, not to their rates."""
    height = point.location - pick(point.location, point.units.argmax(axis=1))[:, None]
    below, above = (dot(point.units, 1.0 * side) for side in (height < 0, height > 0))
    above *= np.minimum(above / point.units.sum(axis=1) / tuning.NO_TAIL, 1)
    noise = (1 - reliability(point)) * (point.weight > tuning.LEAST_CLUSTER_WEIGHT)
    misfit_share = np.interp(noise.max(axis=1), tuning.CLUSTER, (tuning.LEAST_MISFIT_SHARE, 1))
    return np.asarray((below + above) * misfit_share)


def _shrink_locations(family: ConjugateFamily, point: MixtureParameters) -> Floats:
    """Locations moved toward the group's centre by at most a few events' worth of evidence.

    A component built on one outlying unit sits too far out. This is one step toward the mode under
    a prior on locations with power-law tails, so a true outlier hardly moves.
    """
    if family.heavy_tailed:
        return point.location
    per_unit = family.curvature(point.location, point.concentration) * reliability(point)
    precision = point.units * per_unit + TINY
    bulk = point.weight**3  # so that an outlier does not move the centre
    distance = point.location - (dot(bulk, point.location) / bulk.sum(axis=1))[:, None]
    prior_precision = tuning.DRAW / np.sqrt(1 + distance**2)
    prior_score = np.abs(distance) * prior_precision
    # A component with next to no events gains information as it moves, which the log allows for.
    newton_step = prior_score / (precision + prior_precision)
    step = np.minimum(newton_step, np.log1p(prior_score / precision))
    return np.asarray(point.location - np.sign(distance) * step)


def evidence(family: ConjugateFamily, batch: Batch, parts: Components) -> Floats:
    """Each group's log likelihood under its best prior, less one for each parameter."""
    prior = best_prior(family, batch, parts)
    logs = family.log_marginal(batch.count[:, None], batch.size[:, None], prior.a, prior.b)
    fit = dot(shares_of(logs, prior.weight)[1], batch.units)
    components = dot(parts.weight, 1 / (parts.units + TINY)) * batch.total
    return np.asarray(fit - 3 * np.minimum(components, tuning.MOST_COMPONENTS) + 1)


def best_prior(family: ConjugateFamily, batch: Batch, parts: Components) -> MixturePrior:
    """The prior for point estimates."""
    signal = parts.information / parts.concentration
    signal = signal + (1 + signal) * tuning.LOST_UNITS / np.maximum(parts.units, 2)
    return _assemble(family, batch, parts, parts.information / signal, tuning.HALDANE)


def risk_prior(family: ConjugateFamily, batch: Batch, parts: Components) -> MixturePrior:
    """The prior for risk estimates: wider, by about the error that fitting it adds."""
    signal = parts.information / parts.concentration
    signal = signal + tuning.FITTING_UNITS * (1 + signal) * _per_unit(parts)
    return _assemble(family, batch, parts, parts.information / signal, tuning.JEFFREYS)


def _per_unit(parts: Components) -> Floats:
    """One over a component's effective units; those shared with others tell less about it."""
    least = np.minimum(tuning.LEAST_WORTH * parts.units, tuning.MOST_GRANTED_UNITS)
    effective_units = np.maximum(parts.units * parts.purity**tuning.PURITY_POWER, least) - 1
    return np.asarray(1 / np.maximum(effective_units, tuning.LEAST_EFFECTIVE_UNITS))


def interval_prior(family: ConjugateFamily, batch: Batch, parts: Components) -> MixturePrior:
    """The prior for intervals: wider, by what the data leave unknown about it.

    `signal` is a component's variance over a unit's noise. Its estimate often lands on zero
    when the truth is not there, so it is lifted by about its standard error near zero.
    """
    signal = parts.information / parts.concentration
    share = _per_unit(parts)
    error = (1 + signal) * np.sqrt(2 * share)
    lifted = (signal + np.sqrt(signal**2 + tuning.SPREAD_ERRORS * error**2)) / 2
    signal = lifted + tuning.INTERVAL_UNITS * (1 + signal) * share
    # A component that saw no event is still as wide as one that saw a single event.
    information = np.maximum(parts.information, share)
    concentration = np.maximum(information / signal, LEAST_CONCENTRATION)
    # A shape near 0 is not wide but sure: it pins a unit that lacks an outcome to the edge. Only
    # many units can show that, so among a few the smaller shape is raised by up to Jeffreys' half.
    a, b = family.shapes(parts.location, concentration)
    smaller = np.minimum(a, b) if family.HAS_BETA_PRIOR else a
    granted = tuning.JEFFREYS * np.minimum(tuning.FEW_UNITS / batch.total, 1)[:, None]
    concentration *= np.maximum(granted / smaller, 1)
    return _assemble(family, batch, parts, concentration, tuning.JEFFREYS)


def _assemble(
    family: ConjugateFamily, batch: Batch, parts: Components, concentration: Floats, shape: float
) -> MixturePrior:
    """The components' prior, plus a trace of a very wide one for new counts far from any seen.

    A component whose units saw no event has no fitted level or spread. It gets `shape` events in
    the size of the other units, discounted because units may differ.
    """
    weight = parts.weight
    a, b = family.shapes(parts.location, np.maximum(concentration, LEAST_CONCENTRATION))
    largest = batch.size.max(axis=1, keepdims=True)
    others = np.maximum(parts.size / largest - 1, 0)
    discount = 1 + (tuning.MOST_DISCOUNT - 1) * others / (others + tuning.HALF_DISCOUNT_UNITS)
    of_its_own = tuning.LONE_SIZE_SHARE * np.minimum(parts.size, largest)
    known = np.maximum(largest * others / discount, of_its_own)
    for outcome in set(parts.lacks[(parts.lacks >= 0) & (weight > 0)].tolist()):
        a, b = np.where(parts.lacks == outcome, family.after(shape, known, int(outcome)), (a, b))
    size = dot(batch.size, batch.units)
    mean = dot(batch.count, batch.units) / size
    wide_a, wide_b = family.vague(mean, size / batch.total)
    trace = tuning.TRACE / (1 + batch.total)
    if family.sizing.caps_count:
        trials = size / batch.total
        noise = 1 + trials * family.variance_function(mean)
        inflation = trials**2 * np.minimum(wide_a, wide_b) / noise
        trace /= np.maximum(inflation / tuning.TRACE_INFLATION, 1)
    weight = np.column_stack([trace, weight])
    weight /= weight.sum(axis=1, keepdims=True)
    return MixturePrior.of(weight, np.column_stack([wide_a, a]), np.column_stack([wide_b, b]))
