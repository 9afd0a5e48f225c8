"""Format 3 as today's stages. docs/model-format.md lists the answers that this changes.

Its filter followed a unit's rate on the rate's own scale, as a lasting level and a departure that
fades. That is today's model with no slope, season or random walk. Its times were in days.
"""

import json
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import TINY, Floats, runs
from polars_neb._core.calendar import DAY
from polars_neb._families.base import BorrowingFamily
from polars_neb._input.kinds import restored_times
from polars_neb._input.reader import Reader
from polars_neb._pipeline.unit_states import FITTED, as_states, from_states, with_trails
from polars_neb._posterior.units import TRAIL_FIGURES
from polars_neb._stages.base import Times, floats
from polars_neb._stages.loop import Fitted
from polars_neb._stages.overdispersion import Overdispersion
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.common import (
    EVERYONE,
    GROUPS,
    Layer,
    dormant,
)
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.mle import LAYER_BREAKS, LAYER_SPIKES
from polars_neb._stages.time.model import TimeModel
from polars_neb._stages.time.stage import Time
from polars_neb._stages.time.state import COUNT, KNOWN, LAST_MOMENT, SEEN, SIZE, Parameters
from polars_neb._stages.time.two_way import CellDispersion
from polars_neb._stages.units import Sums, Units, effective, rescaling
from polars_neb._storage.from_v5 import read_stages

# A unit's figures with `time`: its last time, its sums, and five of the filter.
_FIGURES = 12
_SUMS = slice(1, 7)
_FILTER = slice(7, 12)
# A shared trend faded over this many periods.
_TREND_PERIODS = 4.0
# A unit's chances of a spike and of a break, which were not learned: those of a calm table.
_OWN_SPIKE_CHANCE = 1e-4
_OWN_BREAK_CHANCE = 3e-5
# A number of days is within this many microseconds of the time that it was made from.
_DAYS_ERROR = 2
_MILLISECOND = 1000
# A period's figures in a shared path.
_PATH_FIGURES = 5
# The old rate could reach 0 or 1, which have no link. It keeps this share of its lasting level.
_LEAST_SHARE = 1e-3
_LEAST_COMPLEMENT = 1e-9


def migrate(
    frame: pl.DataFrame, reader: Reader, shared: dict[str, Any], units: pl.DataFrame | None
) -> Fitted:
    """`frame` has a row per group, and `units` the remembered ones as they were saved."""
    spec = reader.options.spec
    fitted = read_stages(
        frame, spec, {name: part for name, part in shared.items() if name not in ("tides", "drift")}
    )
    if "drift" not in shared:
        return fitted
    assert fitted.units
    own: list[TimeModel | None] = [None] * frame.height
    last = np.full(frame.height, -np.inf)
    if units is not None:
        np.maximum.at(last, units["group"].to_numpy(), units["state"].list.first().to_numpy())
    events = fitted.priors.cells.sum(fitted.priors.cells.units * fitted.priors.cells.count)
    with np.errstate(all="ignore"):
        if not reader.options.pool:
            for group, (pace, text) in enumerate(frame.select("pace", "tides").iter_rows()):
                dispersion = fitted.units.dispersion.at(slice(group, group + 1))
                tides = text and json.loads(text)
                own[group] = _model(
                    reader, dispersion, pace, tides, np.empty(0), last[group], events[group]
                )
            return fitted.without(Units).with_stage(Time(None, own))
        dispersion = Overdispersion(*floats(shared["units"])[:, None])
        paths = floats(frame["tide_path"].to_list())
        model = _model(
            reader,
            dispersion,
            shared["drift"],
            shared["tides"],
            paths,
            last.max(initial=-np.inf),
            events.sum(),
        )
    return fitted.without(Units).with_stage(Time(model, own))


def _ticks(days: Floats, reader: Reader) -> Floats:
    if reader.kinds["clock"] in ("number", "null"):
        return days
    milliseconds = np.round(days * (DAY / _MILLISECOND)) * _MILLISECOND
    is_whole = np.abs(days * DAY - milliseconds) <= _DAYS_ERROR
    return np.where(is_whole, milliseconds, np.round(days * DAY))


def _times(days: Floats, reader: Reader) -> Times:
    instant = _ticks(days, reader)
    return Times(instant, instant if reader.kinds["clock"].startswith("date") else None)


def _model(
    reader: Reader,
    dispersion: Overdispersion,
    pace: list[float],
    tides: Any,
    paths: Floats,
    last: float,
    events: float,
) -> TimeModel:
    family = reader.options.spec.family.borrowing
    day = float(_ticks(np.ones(1), reader)[0])
    fading, departure_variance, usual_size = pace
    linear, quadratic, excess, mean, variance = np.ravel(dispersion).tolist()
    unit_variance = float(family.variance_function(np.array(mean)))
    if family.sizing.caps_count:  # it was a correlation between trials
        quadratic /= unit_variance
    parameters = Parameters(
        departure_variance=float(departure_variance),
        reversion_rate=float(fading) or 1.0,
        linear=linear,
        quadratic=quadratic,
        spike_chance=_OWN_SPIKE_CHANCE,
        break_chance=_OWN_BREAK_CHANCE,
        prior_mean=mean,
        prior_variance=variance,
        step=day,
    )
    calendar = Calendar(0, day, day, 0.0)
    cells = CellDispersion(max(quadratic, CellDispersion().quadratic), 1 + linear)
    layers = []
    for tide in tides["tides"] if tides else ():
        source = EVERYONE if tide["covariate"] is None else tide["covariate"]
        layers.append(_layer(reader, source, tide, floats(tide["path"]), cells))
    if tides and tides["groups"]:
        path = paths.reshape(len(paths), len(tides["groups"]["ends"]) + 1, _PATH_FIGURES)
        layers.append(_layer(reader, GROUPS, tides["groups"], path, cells))
    if np.isfinite(last) and not any(layer.source == EVERYONE for layer in layers):
        layers.insert(0, dormant(calendar, cells, 0.0, _times(np.array([last]), reader), events))
    # The information at which the summary's burstiness is what it was.
    information = (excess - linear) / quadratic if quadratic else usual_size * unit_variance
    return TimeModel(
        Dynamics(family.sizing.caps_count, calendar, parameters), layers, float(information)
    )


def _layer(
    reader: Reader, source: int, tide: dict[str, Any], path: Floats, cells: CellDispersion
) -> Layer:
    """A random walk with an irregular term. The old path's first period was before all data."""
    times = _times(floats(tide["ends"]), reader)
    spread, level_variance, irregular = tide["variances"]
    step = float(np.ptp(times.instant) / (len(times.instant) - 1))
    parameters = Parameters(
        level_variance=level_variance,
        damping_rate=1 / _TREND_PERIODS,
        quadratic=irregular,
        spike_chance=LAYER_SPIKES.median,
        break_chance=LAYER_BREAKS.median,
        prior_variance=KNOWN,
        step=step,
    )
    dynamics = Dynamics(False, Calendar(0, step, step, float(times.instant[0])), parameters)
    realised, level, realised_variance, variance, slope = np.moveaxis(path, 2, 0)
    ahead = (level + slope)[:, :-1], variance[:, :-1] + level_variance + irregular
    nothing = np.zeros(len(path))
    # The old level was the log of a mean, and today's is the mean of a log.
    mean = level[:, -1] - np.log1p((variance[:, -1] + level_variance) / 2)
    states = dynamics.known_states(
        nothing + times.instant[-1],
        np.array([nothing, nothing]),
        np.array([mean, slope[:, -1], nothing]),
        np.array([nothing, nothing, nothing]),
        np.array([variance[:, -1], nothing, nothing]),
    )
    path = np.stack([realised[:, 1:], realised_variance[:, 1:], *ahead], axis=2)
    return Layer(source, tide["levels"], dynamics, cells, 0.0, times, path, states, spread)


def migrate_units(
    units: pl.DataFrame, frame: pl.DataFrame, fitted: Fitted, reader: Reader
) -> pl.DataFrame:
    """`frame` has the groups' rows as they were saved, and `fitted` is what became of them."""
    family = reader.options.spec.family.borrowing
    group = units["group"].to_numpy()
    dispersion = Overdispersion(
        *from_states(frame["overdispersion"], len(Overdispersion._fields))[group].T
    )
    with np.errstate(all="ignore"):
        if not fitted.time:
            sums = Sums(*from_states(units["state"], len(Sums._fields))[:-1].T)
            return units.with_columns(
                **dict(zip(FITTED, effective(family, dispersion, sums), strict=True))
            )
        old = from_states(units["state"], _FIGURES)[:-1].T
        state = _states(family, fitted.time, group, dispersion, _ticks(old[0], reader), old)
    last_time = restored_times(pl.Series(state[:, LAST_MOMENT]), reader.kinds["clock"])
    if reader.kinds["clock"] == "date" and (old[0] % 1 == 0).all():  # the dtype was not saved
        last_time = last_time.dt.date()
    drawn = units["trail"].is_not_null().arg_true()
    trails = [
        each.to_numpy().reshape(-1, TRAIL_FIGURES).copy() for each in units["trail"].gather(drawn)
    ]
    for trail in trails:
        trail[:, 0] = _ticks(trail[:, 0], reader)
    return with_trails(units, drawn.to_list(), trails).with_columns(
        as_states(state),
        last_time=last_time,
        **dict(zip(FITTED, state[:, [COUNT, SIZE]].T, strict=True)),
    )


def _states(
    family: BorrowingFamily,
    time: Time,
    group: Any,
    dispersion: Overdispersion,
    last: Floats,
    old: Floats,
) -> Floats:
    """The old rate was (1 - taken) × the lasting level + carried, with a variance of its own."""
    sums = Sums(*old[_SUMS])
    count, size, taken, carried, variance = old[_FILTER]
    is_rescaled = (dispersion.excess > 0) & (size > 0)
    on_count, on_size = np.where(is_rescaled, rescaling(family, dispersion, sums), 1)
    count = np.clip(count, 0, family.top(size)) * on_count
    size = size * on_size
    count = np.minimum(count, family.top(size))
    anchor = dispersion.level(family, count, size)[0]
    rate = np.clip(
        (1 - taken) * anchor + carried,
        _LEAST_SHARE * anchor,
        family.on_means.ceiling - _LEAST_COMPLEMENT,
    )
    unit_variance = family.variance_function(rate)
    variance = variance / on_count / (unit_variance + TINY)
    sensitivity = np.minimum((1 - taken) * family.variance_function(anchor) / unit_variance, 1)
    departure = family.location(rate) - family.location(anchor)
    # The old rate was a mean, and today's departure is the mean of a link.
    complement = unit_variance / rate
    departure -= np.log1p(variance * complement / 2) - np.log1p(variance * (1 - complement) / 2)
    nothing = np.zeros(len(count))
    states = np.empty((len(count), time.width))
    parts = np.array([[nothing, nothing, each] for each in (departure, sensitivity - 1, variance)])
    for at in runs(time.number[group]):
        model = time.of(group[at[0]])
        assert model
        states[at] = model.own.known_states(
            last[at], np.array([count[at], size[at]]), *parts[:, :, at]
        )
    states[:, SEEN] = sums.rows
    return states
