"""The time stage: learns each group's model, and hands on what each row knows of its unit now."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import ClassVar, NamedTuple

import numpy as np

from polars_neb._core.arrays import (
    TINY,
    Floats,
    Ints,
    distinct_numbers,
    offsets_of,
    runs,
    spans,
    sums_by,
)
from polars_neb._core.caching import cached_property
from polars_neb._core.calendar import distinct_in_order, is_after
from polars_neb._core.constants import WIDE_ROWS_AT_A_TIME
from polars_neb._core.threads import in_parallel, threads_for
from polars_neb._families.base import BorrowingFamily
from polars_neb._methods.base import RuleSpec
from polars_neb._stages.base import (
    ByGroup,
    Dispersion,
    Effective,
    FilteredState,
    Kind,
    Lists,
    Plan,
    Rows,
    Saved,
    Stage,
    Times,
    find,
)
from polars_neb._stages.sampling import some_units
from polars_neb._stages.time import filter
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.model import Present, TimeModel, fit_models, kept_of_common
from polars_neb._stages.time.series import Series
from polars_neb._stages.time.state import HEAD, LAST_MOMENT, effective_totals

# --------------------------------------------------------------------------------------------------
# How the time stage ties rows together: a unit's rows by its state, a period's by what is common.
#
# A row's link deviates from its forecast by a sum of independent normal parts. Its unit's filter
# gives one, which `Now` scales, and each layer another. The blend gives one that lasts, which units
# may share in part. The units' starting rates are not among them.


class _NormalPart(NamedTuple):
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


def _parts(time: "Time", rows: Rows) -> Iterator[_NormalPart]:
    assert rows.now
    states = time.starting_states(rows)
    for model, at in time.scopes(rows):
        times = rows.times.at(at)
        yield _NormalPart(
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
        yield from _common_parts(model, rows, at)


def _common_parts(model: TimeModel, rows: Rows, at: Ints) -> Iterator[_NormalPart]:
    times = rows.times.at(at)
    common_variance = model.shared(rows, at, times).ahead_variance + TINY
    common_scale = np.sqrt(kept_of_common(common_variance) / common_variance)
    for layer in model.layers:
        # Streams that are not known are taken as one, after the others.
        stream = model.streams(layer, rows, at)
        parameters = layer.dynamics.parameters
        known = np.vstack([layer.states, layer.dynamics.new_states(1)])
        start_variance = np.append(layer.start_variances(), layer.spread)
        yield _NormalPart(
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
    part: _NormalPart, run: Ints, example: Ints
) -> Iterator[tuple[slice, slice, Series, Floats]]:
    """A few runs at a time: they, their observations, and those as series with their states.

    `example` has a row of each observation, sorted by run and time.
    """
    number = run[example]
    starts = number.searchsorted(np.arange(number[-1] + 2))
    for batch in spans(len(starts) - 1, WIDE_ROWS_AT_A_TIME):
        own = slice(starts[batch.start], starts[batch.stop])
        series = Series.unobserved(
            batch.stop - batch.start, number[own] - batch.start, part.times.at(example[own])
        )
        states = part.states[part.series[example[starts[batch]]], : part.dynamics.width]
        yield batch, own, series, np.ascontiguousarray(states)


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
        total[int(part.is_common)] += _variances_of_part(part, key, weight, n_keys)
    if time.among_groups:
        total[1] += _between_groups(time.among_groups, rows, key, weight, n_keys)
    return total


def _variances_of_part(part: _NormalPart, key: Ints, weight: Floats, n_keys: int) -> Floats:
    scaled = weight[part.at] * part.scale
    pair = key[part.at].astype(np.int64) * len(part.states) + part.series
    pairs, run = np.unique(pair, return_inverse=True)
    key_of_run, series_of_run = np.divmod(pairs, len(part.states))
    model = part.dynamics
    variance = part.start_variance[series_of_run] * sums_by(run, scaled) ** 2
    example, place = distinct_in_order(run, model.calendar.moments(part.times))
    summed = sums_by(place, scaled)
    for batch, own, series, states in _batches(part, run, example):
        data = model.observed(series)._replace(size=summed[own])
        variance[batch] += filter.variances_of_sums(
            model.is_binomial, model.parameters, model.design, data, states
        )
        variance[batch] += part.irregular * series.sum(summed[own] ** 2)
    return sums_by(key_of_run, variance, n_keys)


def _between_groups(
    of_all_units: TimeModel, rows: Rows, key: Ints, weight: Floats, n_keys: int
) -> Floats:
    """By key: twice the covariances of groups that were fitted apart, by what all units share.

    That is the variance of the key's sum, less those of its groups' sums. Each group's own model
    has those already, as drift or as noise.
    """
    pairs, pair = distinct_numbers(key.astype(np.int64) * rows.n_groups + rows.group)
    key_of_pair = pairs // rows.n_groups
    spans_groups = np.bincount(key_of_pair, minlength=n_keys) > 1
    between = np.zeros(n_keys)
    if len(at := np.flatnonzero(spans_groups[key])):
        for part in _common_parts(of_all_units, rows, at):
            within = _variances_of_part(part, pair, weight, len(pairs))
            between += _variances_of_part(part, key, weight, n_keys)
            between -= sums_by(key_of_pair, within, n_keys)
    return np.maximum(between, 0)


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
                model.is_binomial, model.parameters, model.design, data, states, paths[own]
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


# --------------------------------------------------------------------------------------------------
# The time stage: learns each group's model, and hands on what each row knows of its unit now.

# The rows that a model is learned from.
_MOST_ROWS = 400_000
# Groups are fitted together, in batches of about this many rows.
_BATCH_ROWS = 16_384
# On fewer rows, following a group is all short calls.
_SHORT = 1000
# The last fields of `Present`, `path_scale` and `lasting_variance`, serve only totals and draws.
_N_FIELDS_FOR_SUMS = 2
_UNCONVERGED = "not converged: time"


@dataclass(frozen=True)
class Time(ByGroup[TimeModel], Stage):
    NAME: ClassVar[str] = "time"
    COLUMNS: ClassVar[dict[str, Kind]] = {"time": "json", "group_path": "numbers"}

    #: For totals over groups that were fitted apart: the model of all their units. It is not saved.
    among_groups: TimeModel | None = field(default=None, kw_only=True)

    @staticmethod
    def is_wanted(plan: Plan, rows: Rows) -> bool:
        return rows.when is not None

    @staticmethod
    def fit(plan: Plan, rows: Rows) -> "Time":
        family = plan.family
        if shared := find(Time, plan.shared):
            return shared.for_groups_of(family, rows)
        some = some_units(rows, plan.pool, _MOST_ROWS)
        parts = runs(some.group * (not plan.pool))
        starts = offsets_of(np.array([len(at) for at in parts]))
        batches = runs(starts[:-1] // _BATCH_ROWS)

        def fit_batch(batch: Ints) -> list[TimeModel]:
            return fit_models(family, [some.take_units(parts[scope]) for scope in batch])

        models = list(chain(*in_parallel(fit_batch, batches)))
        if plan.pool:
            return Time(models[0] if models else None, []).for_groups_of(family, rows)
        own: list[TimeModel | None] = [None] * rows.n_groups
        for at, each in zip(parts, models, strict=True):
            own[some.group[at[0]]] = each
        return Time(None, own)

    def for_groups_of(self, family: BorrowingFamily, rows: Rows) -> "Time":
        """With `pool`: the shared model, with a path for each of these rows' groups."""
        model = self.shared
        if model and model.group_layer:
            model = model.with_paths_of(family, rows.take_units(np.flatnonzero(rows.fitted)))
        return Time(model, [None] * rows.n_groups)

    def complaints(self) -> list[str]:
        models = map(self.of, range(len(self.own)))
        return [_UNCONVERGED if each and not each.converged else "ok" for each in models]

    @cached_property
    def widths(self) -> Ints:
        """By group: the figures in a unit's state."""
        models = map(self.of, range(len(self.own)))
        return np.array([each.width if each else HEAD for each in models], dtype=np.int64)

    @property
    def width(self) -> int:
        return int(self.widths.max(initial=HEAD))

    def starting_states(self, rows: Rows) -> Floats:
        states = np.full((len(rows.units), self.width), np.nan)
        memory = rows.units.memory
        if memory:
            width = min(self.width, memory.state.shape[1])
            states[:, :width] = memory.state[:, :width]
        return states

    def apply(self, family: BorrowingFamily, rows: Rows, by_row: bool = True) -> Rows:
        """Without `by_row` only the units' parts are added, which takes far less memory."""
        states = self.starting_states(rows)
        n_fields = len(Present._fields)
        if rows.conditioning != "forecast":  # only forecasts are added up or drawn
            n_fields -= _N_FIELDS_FOR_SUMS
        found = np.zeros((n_fields, len(rows) * by_row))

        def follow(task: tuple[TimeModel, Ints]) -> None:
            model, at = task
            units, some = rows.at(at).renumbered()
            own = np.ascontiguousarray(states[units, : model.width])
            if by_row:
                present, observation = model.filtered(family, some, own)
                for by_rows, values in zip(found, present[:n_fields], strict=True):
                    by_rows[at] = values.take(observation)
            else:
                model.update_states(family, some, own)
            states[units, : model.width] = own

        tasks = [(self.of(rows.group[at[0]]), at) for at in rows.batches(self.number)]
        threads = threads_for(len(rows), len(tasks), _SHORT)
        in_parallel(follow, [(model, at) for model, at in tasks if model], threads=threads)
        if rows.units.memory:
            whole = rows.units.memory.fitted
        else:
            whole = Effective(*effective_totals(family.sizing.caps_count, states))
        rows = rows.with_units(whole=whole, state=states)
        if not by_row:
            return rows
        unused = np.broadcast_to(np.nan, (len(Present._fields) - n_fields, len(rows)))
        present = Present(*found, *unused)._asdict()
        seen = Effective(present.pop("count"), present.pop("size"))
        # A value that all groups share takes no memory for each row.
        linear = self._linear[rows.group if (self._linear != self._linear[:1]).any() else slice(1)]
        now = FilteredState(linear=np.broadcast_to(linear, len(rows)), **present)
        return replace(rows, seen=seen, now=now)

    def update(self, family: BorrowingFamily, rows: Rows) -> tuple["Time", Rows]:
        """The common components move on through the new rows, as the units' states do."""
        states = self.starting_states(rows)
        shared = self.shared
        own = list(self.own)
        for model, at in self.scopes(rows):
            units, some = rows.at(at).renumbered()
            of_units = np.ascontiguousarray(states[units, : model.width])
            moved = model.updated(family, some, of_units)
            states[units, : model.width] = of_units
            if self.shared:
                shared = moved
            else:
                own[rows.group[at[0]]] = moved
        return Time(shared, own), rows.with_units(state=states)

    def excess(self) -> Floats:
        return self.excess_variance(with_drift=True)

    def row_dispersion(self, family: BorrowingFamily, rows: Rows, rate: Floats) -> Dispersion:
        assert rows.now
        return Dispersion(rows.now.linear, family.quadratic_term(rows.now.quadratic, rate))

    def variances_of_sums(self, rows: Rows, key: Ints, weight: Floats, n_keys: int) -> Floats:
        return variances_of_sums(self, rows, key, weight, n_keys)

    def deviations(
        self, rows: Rows, n_draws: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        return deviations(self, rows, n_draws, generator)

    def common_shift(self, rows: Rows) -> Floats:
        """What the common component added to each row's link."""
        shift = np.zeros(len(rows))
        for model, at in self.scopes(rows):
            times = rows.times.at(at)
            shift[at] = model.shared(rows, at, times).realised + model.interrupted(times)
        return shift

    def are_late(self, rows: Rows) -> np.typing.NDArray[np.bool_]:
        """Whether each row is at or before the last time that is remembered of its unit."""
        late = np.zeros(len(rows), dtype=bool)
        for model, at in self.scopes(rows) if rows.units.memory else ():
            assert rows.units.memory
            last = rows.units.memory.state[rows.units.number[at], LAST_MOMENT]
            late[at] = ~is_after(model.own.calendar.moments(rows.times.at(at)), last) & ~np.isnan(
                last
            )
        return late

    def _by_group(self, name: str) -> Floats:
        """A parameter of the units' dynamics; NaN for a group with no model."""
        models = map(self.of, range(len(self.own)))
        return np.array([getattr(each.own.parameters, name) if each else np.nan for each in models])

    @cached_property
    def _linear(self) -> Floats:
        return np.nan_to_num(self._by_group("linear"))

    def excess_variance(self, with_drift: bool = False) -> Floats:
        """By group: a usual count's variance over its family's, less 1."""
        models = map(self.of, range(len(self.own)))
        information = np.array([each.usual_information if each else 0 for each in models])
        variance = self._by_group("quadratic") + with_drift * self._by_group("departure_variance")
        return np.asarray(np.nan_to_num(self._by_group("linear") + variance * information))

    def write(self) -> Saved:
        shared = self.shared
        paths = np.empty((len(self.own), 0))
        if shared and (layer := shared.group_layer):
            flat = layer.path.reshape(len(paths), layer.path.shape[1] * layer.path.shape[2])
            paths = np.hstack([layer.states, flat])
            shared = shared.with_groups(
                replace(layer, path=layer.path[:0], states=layer.states[:0])
            )
        groups = {
            "time": [each and each.write() for each in self.own],
            "group_path": Lists.of(paths),
        }
        return Saved(groups, shared and shared.write())

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Time":
        own = [each and TimeModel.read(each) for each in saved.groups["time"]]
        shared = saved.shared and TimeModel.read(saved.shared)
        if shared and (layer := shared.group_layer):
            width = layer.dynamics.width
            shape = layer.path.shape[1:]
            table = saved.groups["group_path"].table(width + shape[0] * shape[1])
            path = table[:, width:].reshape(len(table), *shape)
            shared = shared.with_groups(replace(layer, states=table[:, :width], path=path))
        return Time(shared, own)
