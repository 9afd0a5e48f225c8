"""The time stage: learns each group's model, and hands on what each row knows of its unit now."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, offsets_of
from polars_neb._core.calendar import is_after
from polars_neb._core.threads import in_parallel, threads_for
from polars_neb._families.interface import BorrowingFamily
from polars_neb._methods.interface import RuleSpec
from polars_neb._stages.rows import Effective, Now, Rows, numbered, runs
from polars_neb._stages.saved import Kind, Lists, Saved
from polars_neb._stages.stage import Dispersion, Plan, Stage, find
from polars_neb._stages.subsampling import some_units
from polars_neb._stages.time import covariance, filter
from polars_neb._stages.time.fitting import fit_models
from polars_neb._stages.time.model import Present, TimeModel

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
class Time(Stage):
    NAME: ClassVar[str] = "time"
    COLUMNS: ClassVar[dict[str, Kind]] = {"time": "json", "group_path": "numbers"}

    #: With `pool`: the one model that all groups have, if there were any data.
    shared: TimeModel | None
    #: By group. Without `pool`: its own model, if it had any data.
    own: list[TimeModel | None]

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

        def of_batch(batch: Ints) -> list[TimeModel]:
            return fit_models(family, [some.of_whole_units(parts[scope]) for scope in batch])

        models = list(chain(*in_parallel(of_batch, batches)))
        if plan.pool:
            return Time(models[0] if models else None, []).for_groups_of(family, rows)
        own: list[TimeModel | None] = [None] * rows.n_groups
        for at, each in zip(parts, models, strict=True):
            own[some.group[at[0]]] = each
        return Time(None, own)

    def for_groups_of(self, family: BorrowingFamily, rows: Rows) -> "Time":
        """With `pool`: the shared model, with a path for each of these rows' groups."""
        model = self.shared
        if model and model.of_groups:
            model = model.with_paths_of(family, rows.of_whole_units(np.flatnonzero(rows.fitted)))
        return Time(model, [None] * rows.n_groups)

    @cached_property
    def number(self) -> Ints:
        return numbered(self.shared, self.own)

    def of(self, group: int) -> TimeModel | None:
        return self.own[group] or self.shared

    def complaints(self) -> list[str]:
        models = map(self.of, range(len(self.own)))
        return [_UNCONVERGED if each and not each.converged else "ok" for each in models]

    @cached_property
    def widths(self) -> Ints:
        """By group: the figures in a unit's state."""
        models = map(self.of, range(len(self.own)))
        return np.array([each.width if each else filter.HEAD for each in models], dtype=np.int64)

    @property
    def width(self) -> int:
        return int(self.widths.max(initial=filter.HEAD))

    def scopes(self, rows: Rows) -> Iterator[tuple[TimeModel, Ints]]:
        """Each model, and the rows that it serves."""
        for at in runs(self.number[rows.group]):
            model = self.of(rows.group[at[0]])
            assert model
            yield model, at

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
                found[:, at] = model.filtered(family, some, own)[:n_fields]
            else:
                model.take_in(family, some, own)
            states[units, : model.width] = own

        tasks = [(self.of(rows.group[at[0]]), at) for at in rows.batches(self.number)]
        threads = threads_for(len(rows), len(tasks), _SHORT)
        in_parallel(follow, [(model, at) for model, at in tasks if model], threads=threads)
        if rows.units.memory:
            whole = rows.units.memory.fitted
        else:
            whole = Effective(*filter.effective_totals(family.sizing.caps_count, states))
        rows = rows.with_units(whole=whole, state=states)
        if not by_row:
            return rows
        unused = np.broadcast_to(np.nan, (len(Present._fields) - n_fields, len(rows)))
        present = Present(*found, *unused)._asdict()
        seen = Effective(present.pop("count"), present.pop("size"))
        # A value that all groups share takes no memory for each row.
        linear = self._linear[rows.group if (self._linear != self._linear[:1]).any() else slice(1)]
        now = Now(linear=np.broadcast_to(linear, len(rows)), **present)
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
        return covariance.variances_of_sums(self, rows, key, weight, n_keys)

    def deviations(
        self, rows: Rows, n_draws: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        return covariance.deviations(self, rows, n_draws, generator)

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
            last = rows.units.memory.state[rows.units.number[at], filter.LAST_MOMENT]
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
        if shared and (layer := shared.of_groups):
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
        if shared and (layer := shared.of_groups):
            width = layer.dynamics.width
            shape = layer.path.shape[1:]
            table = saved.groups["group_path"].table(width + shape[0] * shape[1])
            path = table[:, width:].reshape(len(table), *shape)
            shared = shared.with_groups(replace(layer, states=table[:, :width], path=path))
        return Time(shared, own)
