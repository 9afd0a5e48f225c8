"""What the prior stage learned: a prior for each group and, for equal sizes, a table by count."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import Floats, Mask, as_floats, offsets_of
from polars_neb._methods.interface import RuleSpec
from polars_neb._mixtures.histograms import Histograms
from polars_neb._mixtures.store import PriorStore
from polars_neb._stages.pooling.classes import LatentClasses, Pooling
from polars_neb._stages.saved import Kind, Lists, Saved
from polars_neb._stages.stage import Use

_CELLS = ("count", "size", "units", "estimate")
_STORES: dict[Use, tuple[str, str, str]] = {
    "estimates": ("prior_weight", "prior_a", "prior_b"),
    "intervals": ("interval_weight", "interval_a", "interval_b"),
}
_NUMBERS = (
    "scale",
    "table_size",
    "prior_mean",
    "bandwidth",
    "single_trials",
    "borrowed",
    "least_left_out",
)


@dataclass(frozen=True)
class Priors:
    """Arrays have an entry per group."""

    COLUMNS: ClassVar[dict[str, Kind]] = {
        "method": "text",
        "status": "text",
        **dict.fromkeys(_NUMBERS, "number"),
        **dict.fromkeys((*_CELLS, *_STORES["estimates"], *_STORES["intervals"]), "numbers"),
        **dict.fromkeys(("totals", "latent_class", "responsibility"), "numbers"),
    }

    spec: RuleSpec
    #: The units that were fitted, at the baseline.
    cells: Histograms
    #: For each cell: the method's estimate, with any Stein correction.
    estimate: Floats
    #: What a prior's sizes are divided by, so that no fit depends on exposure's units.
    scale: Floats
    #: The size that the cells' estimates serve as a table; NaN if units differ in size.
    table_size: Floats
    #: What a row of size zero gets; NaN for a group with no information.
    prior_mean: Floats
    stores: dict[Use, PriorStore]
    #: Takes the place of the stores in the groups that it holds.
    pooling: Pooling | None
    #: Whether its units are single trials, which cannot show that they differ.
    single_trials: Mask
    #: Groups by events and size, with each unit weighted by what it says of the group's level, and
    #: by the variance that those weights assume.
    totals: Floats
    #: A unit with more than this share of those totals' size is left out of its own prior.
    least_left_out: Floats
    method: NDArray[np.object_]
    bandwidth: Floats
    status: NDArray[np.object_]

    @property
    def n_groups(self) -> int:
        return len(self.scale)

    @property
    def has_data(self) -> Mask:
        return np.asarray(self.status != "no data")

    @property
    def has_unequal_sizes(self) -> Mask:
        return np.isnan(self.table_size) & self.has_data

    def for_scoring(self) -> "Priors":
        """Without the cells that are no table."""
        kept = ~np.isnan(self.table_size)[self.cells.group]
        return replace(self, cells=self.cells.only(kept), estimate=self.estimate[kept])

    def write(self) -> Saved:
        cells, pooling = self.cells, self.pooling
        flat = (cells.count, cells.size, cells.units, self.estimate)
        groups: dict[str, object] = {
            "method": self.method,
            "status": self.status,
            "bandwidth": self.bandwidth,
            "scale": self.scale,
            "table_size": self.table_size,
            "prior_mean": self.prior_mean,
            "single_trials": self.single_trials * 1.0,
            "totals": Lists.of(self.totals),
            "least_left_out": self.least_left_out,
            **{name: Lists(cells.lengths, each) for name, each in zip(_CELLS, flat, strict=True)},
        }
        for use, names in _STORES.items():
            if store := self.stores.get(use):
                parts = (Lists(store.lengths, each) for each in (store.weight, store.a, store.b))
                groups |= dict(zip(names, parts, strict=True))
        if pooling:
            lengths = np.diff(pooling.offsets)
            groups |= {
                "latent_class": Lists(lengths, as_floats(pooling.latent_class)),
                "responsibility": Lists(lengths, pooling.responsibility),
            }
            groups["borrowed"] = pooling.borrowed
        return Saved(groups, pooling and pooling.classes.write())

    @staticmethod
    def read(saved: Saved, spec: RuleSpec) -> "Priors":
        groups, pooling = saved.groups, None
        count, size, units, estimate = (groups[name].values for name in _CELLS)
        stores = {}
        for use, names in _STORES.items():
            if use == "estimates" or names[0] in groups:
                weight, a, b = (groups[name] for name in names)
                stores[use] = PriorStore(
                    offsets_of(weight.lengths), weight.values, a.values, b.values
                )
        if saved.shared:
            responsibility = groups["responsibility"]
            latent_class = groups["latent_class"].values.astype(np.int16)
            pooling = Pooling(
                LatentClasses.read(saved.shared),
                offsets_of(responsibility.lengths),
                latent_class,
                responsibility.values,
                groups["borrowed"],
            )
        return Priors(
            spec=spec,
            cells=Histograms(offsets_of(groups["count"].lengths), count, size, units),
            estimate=estimate,
            scale=groups["scale"],
            table_size=groups["table_size"],
            prior_mean=groups["prior_mean"],
            stores=stores,
            pooling=pooling,
            single_trials=groups["single_trials"] > 0,
            totals=groups["totals"].table(3),
            least_left_out=groups["least_left_out"],
            method=groups["method"],
            bandwidth=groups["bandwidth"],
            status=groups["status"],
        )
