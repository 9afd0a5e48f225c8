"""The units stage: learns each group's bursts, and hands on what each unit's rows are worth."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, fingerprint
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Rows
from polars_neb._stages.saved import Kind, Lists, Saved, floats
from polars_neb._stages.units.bursts import Bursts, fit_bursts
from polars_neb._stages.units.looks import Looks
from polars_neb._stages.units.worth import Sums, worth

# The rows that a group's bursts are fitted on.
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class Units:
    COLUMNS: ClassVar[dict[str, Kind]] = {"bursts": "numbers"}

    #: By group.
    bursts: Bursts
    #: With `pool`: the one set that all groups have.
    shared: Floats | None

    @staticmethod
    def fit(family: BorrowingFamily, rows: Rows, pool: bool, shared: "Units | None") -> "Units":
        common = shared.shared if shared else None
        if common is None:
            looks = Looks.of(family, rows)
            scope, n_scopes = rows.group[rows.example] * (not pool), 1 if pool else rows.n_groups
            chosen = _sample(looks, scope, n_scopes)
            bursts = fit_bursts(family, looks.only(chosen), scope[chosen], n_scopes)
            if not pool:
                return Units(bursts, None)
            common = np.ravel(bursts)
        return Units(Bursts(*np.tile(common, (rows.n_groups, 1)).T), common)

    def apply(self, family: BorrowingFamily, rows: Rows) -> Rows:
        group = rows.group[rows.example]
        if rows.sight == "memory" and rows.memory is not None:
            sums = Sums(*np.nan_to_num(rows.memory))
        else:
            looks = Looks.of(family, rows)
            own = self.of(group[looks.unit])
            terms = Sums.terms(family, own, looks.given_size, looks.count, looks.size)
            sums = Sums(*map(looks.sum, terms))
        seen = None
        if rows.sight == "others":
            own = self.of(rows.group)
            terms = Sums.terms(family, own, rows.size, *rows.levelled(family))
            left = np.array(sums)[:, rows.unit] - np.array(terms) * np.minimum(rows.weight, 1)
            seen = worth(family, own, Sums(*np.maximum(left, 0) * (left[0] > 1e-9)))
        whole = worth(family, self.bursts.at(group), sums)
        return replace(rows, whole=whole, seen=seen, standing=np.array(sums))

    def of(self, group: Ints) -> Bursts:
        """The bursts of each of these groups, as one entry if all are alike."""
        alike = self.shared is not None or len(self.bursts.mean) == 1
        return self.bursts.at(slice(1) if alike and len(group) else group)

    def write(self) -> Saved:
        return Saved({"bursts": Lists.of(np.transpose(self.bursts))}, self.shared)

    @staticmethod
    def read(saved: Saved) -> "Units":
        shared = None if saved.shared is None else floats(saved.shared)
        return Units(Bursts(*saved.groups["bursts"].table(len(Bursts._fields)).T), shared)


def _sample(looks: Looks, scope: Ints, n_scopes: int) -> Mask:
    """Every so many of a large scope's units, in an order that their content decides."""
    rows = looks.sum(np.ones(1))
    step = np.maximum(np.ceil(np.bincount(scope, np.minimum(rows, 50), n_scopes) / _MOST_ROWS), 1)
    if (step == 1).all():
        return np.ones(len(scope), dtype=bool)
    count, size = looks.sum(looks.count), looks.sum(looks.size)
    tie_break = looks.sum(fingerprint(looks.count, looks.size / size[looks.unit]))
    relative = size / np.bincount(scope, size)[scope]
    order = np.lexsort(np.vstack([tie_break, np.array([relative, count, rows], np.float32), scope]))
    owner = scope[order]
    rank = np.arange(len(order)) - np.searchsorted(owner, np.arange(n_scopes))[owner]
    sampled = np.zeros(len(scope), dtype=bool)
    sampled[order] = rank % step[owner] == step[owner] // 2
    return sampled
