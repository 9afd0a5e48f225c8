"""Keeping an event or two in a tiny size from shaping the prior.

Maximum likelihood would put a component at such a unit's raw rate, or stretch one to reach it.
"""

from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import TINY, Floats, dot
from polars_neb._families.interface import ConjugateFamily
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.tuning import ISOLATION_EVENTS, ORDINARY_EVENTS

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
