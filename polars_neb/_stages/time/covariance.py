"""How the time stage ties rows together: a unit's rows by its state, a period's by what is common.

A row's link deviates from its forecast by a sum of independent normal parts. Its unit's filter
gives one, which `Now` scales, and each layer another. The blend gives one that lasts, which units
may share in part. The units' starting rates are not among them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, spans, sums_by
from polars_neb._stages.rows import Rows, Times
from polars_neb._stages.time import filter
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.model import kept_of_common
from polars_neb._stages.time.series import Series, distinct_in_order

if TYPE_CHECKING:
    from polars_neb._stages.time.stage import Time

# Series' states are copied for the filter this many at a time.
_SERIES_AT_A_TIME = 8192


class _Part(NamedTuple):
    """One normal part of some rows' deviations."""

    at: Ints
    dynamics: Dynamics
    #: By row: its place in `states`, and its time.
    series: Ints
    times: Times
    states: Floats
    #: Variances beyond the filter's states: by series, of its start; and of each period alone.
    start_variance: Floats
    irregular: float
    #: By row: what its deviation is multiplied by.
    scale: Floats
    is_common: bool = True


def _parts(time: "Time", rows: Rows) -> Iterator[_Part]:
    assert rows.now
    states = time.starting_states(rows)
    for model, at in time.scopes(rows):
        times = rows.times.at(at)
        yield _Part(
            at,
            model.own,
            rows.units.number[at],
            times,
            states,
            np.zeros(len(states)),
            0.0,
            rows.now.path_scale[at],
            is_common=False,
        )
        common_variance = model.shared(rows, at, times).ahead_variance + TINY
        common_scale = np.sqrt(kept_of_common(common_variance) / common_variance)
        for layer in model.layers:
            # Streams that are not known are taken as one, after the others.
            stream = model.streams(layer, rows, at)
            parameters = layer.dynamics.parameters
            known = np.vstack([layer.states, layer.dynamics.new_states(1)])
            start_variance = np.append(layer.start_variances(), layer.spread)
            yield _Part(
                at,
                layer.dynamics,
                stream % len(known),
                layer.periods(times)[0],
                known,
                start_variance,
                parameters.quadratic,
                common_scale,
            )


def _batches(
    part: _Part, run: Ints, example: Ints
) -> Iterator[tuple[slice, slice, Series, Floats]]:
    """A few runs at a time: they, their observations, and those as series with their states.

    `example` has a row of each observation, sorted by run and time.
    """
    number = run[example]
    starts = number.searchsorted(np.arange(number[-1] + 2))
    for runs in spans(len(starts) - 1, _SERIES_AT_A_TIME):
        own = slice(starts[runs.start], starts[runs.stop])
        series = Series.unobserved(
            runs.stop - runs.start, number[own] - runs.start, part.times.at(example[own])
        )
        states = part.states[part.series[example[starts[runs]]], : part.dynamics.width]
        yield runs, own, series, np.ascontiguousarray(states)


def _lasting(time: "Time", rows: Rows) -> list[tuple[Ints, Floats]]:
    """The blend's deviation as a unit's part and a common one: by row, its owner and its sd."""
    assert rows.now
    correlation = np.zeros(len(rows))
    for model, at in time.scopes(rows):
        correlation[at] = model.blend.correlation if model.blend else 0
    variance = rows.now.lasting_variance
    return [
        (rows.units.number, np.sqrt((1 - correlation) * variance)),
        (time.number[rows.group] + 1, np.sqrt(correlation * variance)),
    ]


def variances_of_sums(time: "Time", rows: Rows, key: Ints, weight: Floats, n_keys: int) -> Floats:
    """By key: the variance of its rows' deviations, each times its weight, added up.

    The first row is the part that units have of their own, and the second what they share.
    """
    total = np.zeros((2, n_keys))
    for of_a_kind, (owner, sd) in zip(total, _lasting(time, rows), strict=True):
        pairs, run = np.unique(owner.astype(np.int64) * n_keys + key, return_inverse=True)
        of_a_kind += sums_by(pairs % n_keys, sums_by(run, weight * sd) ** 2, n_keys)
    for part in _parts(time, rows):
        scaled = weight[part.at] * part.scale
        pair = key[part.at].astype(np.int64) * len(part.states) + part.series
        pairs, run = np.unique(pair, return_inverse=True)
        key_of_run, series_of_run = np.divmod(pairs, len(part.states))
        model = part.dynamics
        variance = part.start_variance[series_of_run] * sums_by(run, scaled) ** 2
        example, place = distinct_in_order(run, model.calendar.moments(part.times))
        summed = sums_by(place, scaled)
        for runs, own, series, states in _batches(part, run, example):
            data = model.observed(series)._replace(size=summed[own])
            variance[runs] += filter.variances_of_sums(
                model.beta, model.parameters, model.design, data, states
            )
            variance[runs] += part.irregular * series.sum(summed[own] ** 2)
        total[int(part.is_common)] += sums_by(key_of_run, variance, n_keys)
    return total


def deviations(
    time: "Time", rows: Rows, n_draws: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Rows by draws of their deviations, and each row's variance."""
    draws = np.zeros((len(rows), n_draws))
    variance = np.zeros(len(rows))
    for part in _parts(time, rows):
        used, run = np.unique(part.series, return_inverse=True)
        model = part.dynamics
        example, place = distinct_in_order(run, model.calendar.moments(part.times))
        paths = generator.standard_normal((len(example), n_draws))
        variances = np.empty(len(example))
        for _, own, series, states in _batches(part, run, example):
            data = model.observed(series)
            variances[own] = filter.simulate(
                model.beta, model.parameters, model.design, data, states, paths[own]
            )
        if part.irregular:
            paths += np.sqrt(part.irregular) * generator.standard_normal(paths.shape)
        paths = paths[place]
        if part.start_variance.any():
            starts = generator.standard_normal((len(used), n_draws))
            paths += (np.sqrt(part.start_variance[used])[:, None] * starts)[run]
        paths *= part.scale[:, None]
        draws[part.at] += paths
        whole = variances[place] + part.irregular + part.start_variance[part.series]
        variance[part.at] += part.scale**2 * whole
    assert rows.now
    for owner, sd in _lasting(time, rows):
        if sd.any():
            owners, place = np.unique(owner, return_inverse=True)
            draws += sd[:, None] * generator.standard_normal((len(owners), n_draws))[place]
    return draws, variance + rows.now.lasting_variance
