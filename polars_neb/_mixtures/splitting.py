"""Where a mixture's next component should start.

Each component is tried with a few cuts. Both sides of a cut are fitted by moments, and its gain is

    Σ over the component's units of log p(count | the two sides) - log p(count | the component)

Shapes: a cut's figures are groups by cuts, which run over each kind of cut and then each component.
"""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, dot, pick
from polars_neb._core.softmax import shares_of
from polars_neb._families.interface import ConjugateFamily
from polars_neb._mixtures import tuning
from polars_neb._mixtures.ascent import Mixture, by_moments
from polars_neb._mixtures.cuts import cuts_of, first_best
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.scoring import reliability

# The log likelihood from which a cut is taken at once.
_CLEAR_GAIN = 1
# A bulk and a tail that keep a component's mean and variance. Shifts are in standard deviations.
_TAIL_SHARE = 0.1
_BULK_SHIFT = -0.2
_TAIL_SHIFT = 1.15
_NARROWING = 1.4
_LEAST_WEIGHT = 1e-100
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
    one, other = (
        _Side(*by_moments(family, batch, side.reshape(groups, -1, side.shape[3])))
        for side in (cut_off, members[:, None] - cut_off)
    )

    sides = [_log_marginal(family, batch, side) for side in (one, other)]
    logs = np.stack(sides, axis=2).reshape(-1, 2, cut_off.shape[3])
    weight = np.stack([one.units, other.units], axis=2) / (one.units + other.units)[:, :, None]
    after = shares_of(logs, weight.reshape(-1, 2, 1))[1].reshape(cut_off.shape)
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
    log_ratio = np.minimum(sides[0][rows, choice] - before[rows, component], _LARGEST_LOG_RATIO)
    too_few = dot(members[rows, component], np.exp(log_ratio)) < one.units + other.units
    is_poor = too_few & (other.location - one.location > tuning.ZEROS_APART)
    to_tail = ~is_clear & (is_poor | overdispersed)

    whole = _Side(point.units, point.location, point.concentration)
    bulk, tail = _bulk_and_tail(family, whole.at(component))
    start = np.dstack([whole, np.where(to_tail, tail, other)])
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
