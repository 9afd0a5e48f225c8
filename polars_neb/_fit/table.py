"""What is learned, as a table with a row per group, which is how it is saved and sent."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints, offsets_of
from polars_neb._fit.learned import Learned
from polars_neb._fit.row_rules import RowRules
from polars_neb._fit.rules import Diagnostics, Rules
from polars_neb._histograms import Histograms
from polars_neb._methods.interface import RuleSpec
from polars_neb._priors.store import PriorStore
from polars_neb._rows.checking import as_lists
from polars_neb._rows.groups import find_groups
from polars_neb._shared.group_types import Pooling
from polars_neb._shared.packing import NOTHING_SHARED, Shared, pack, unpack

_CELL_COLUMNS = ("count", "size", "units", "estimate")
_PRIOR_COLUMNS = ("prior_weight", "prior_a", "prior_b")
_CAUTIOUS_COLUMNS = ("cautious_weight", "cautious_a", "cautious_b")
#: Every column that `to_frame` may give.
SCHEMA = pl.Schema(
    dict.fromkeys(("method", "status", "row_rule"), pl.String())
    | dict.fromkeys(("bandwidth", "risk", "raw_risk", "prior_mean", "borrowed"), pl.Float64())
    | dict.fromkeys((*_CELL_COLUMNS, *_PRIOR_COLUMNS, *_CAUTIOUS_COLUMNS), pl.List(pl.Float64))
    | dict.fromkeys(("belief", "bursts", "level"), pl.List(pl.Float64))
    | {"kind": pl.List(pl.Int16)}
)


def diagnostic_columns(report: Diagnostics) -> list[pl.Series]:
    return [
        pl.Series(name, values.tolist(), dtype=pl.String)
        if values.dtype == object
        else pl.Series(name, values, nan_to_null=True)
        for name, values in vars(report).items()
    ]


def flat_lists(rules: Rules) -> dict[str, Floats]:
    cells, priors = rules.histograms, rules.priors
    values = [cells.count, cells.size, cells.units, rules.estimate]
    return dict(
        zip(
            _CELL_COLUMNS + _PRIOR_COLUMNS,
            [*values, priors.weight, priors.a, priors.b],
            strict=True,
        )
    )


def to_frame(learned: Learned) -> pl.DataFrame:
    """What is shared is left out. A borrowing option adds columns only if it was used."""
    rules, row_rules = learned.rules, learned.row_rules
    cells, priors, pooling = rules.histograms, rules.priors, rules.pooling
    columns = diagnostic_columns(rules.diagnostics) + [
        as_lists(pl.Series(name, flat), cells.lengths if name in _CELL_COLUMNS else priors.lengths)
        for name, flat in flat_lists(rules).items()
    ]
    columns.append(pl.Series("prior_mean", rules.prior_mean, nan_to_null=True))
    if wide := rules.cautious:
        parts = map(pl.Series, _CAUTIOUS_COLUMNS, (wide.weight, wide.a, wide.b))
        columns += [as_lists(flat, wide.lengths) for flat in parts]
    if pooling:
        beliefs = pl.Series("kind", pooling.kind), pl.Series("belief", pooling.belief)
        columns += [as_lists(flat, np.diff(pooling.offsets)) for flat in beliefs]
        columns.append(pl.Series("borrowed", pooling.borrowed))
    if learned.bursts is not None:
        columns.append(_rows_as_lists("bursts", learned.bursts))
    if row_rules:
        texts = pl.Series(
            [*(pack(rule, learned.shared) for rule in row_rules.rules), None], dtype=pl.String
        )
        columns += [
            texts.gather(row_rules.number).alias("row_rule"),
            _rows_as_lists("level", row_rules.level),
        ]
    return pl.DataFrame(columns)


def for_scoring(learned: Learned) -> Learned:
    """Without the cells of unequal sizes, where scoring needs only the largest size."""
    rules, cells = learned.rules, learned.rules.histograms
    unequal = cells.has_unequal_sizes
    stand_in = unequal[cells.group]
    kept = ~stand_in | (np.diff(cells.group, prepend=-1) > 0)
    # A fractional count is what marks a lone cell as no table.
    count = np.where(stand_in, 0.5, cells.count)[kept]
    size = cells.extreme(np.maximum, cells.size)[cells.group[kept]]
    fewer = Histograms(
        offsets_of(np.where(unequal, 1, cells.lengths)), count, size, cells.units[kept]
    )
    return replace(learned, rules=replace(rules, histograms=fewer, estimate=rules.estimate[kept]))


def _rows_as_lists(name: str, table: Floats) -> pl.Series:
    return as_lists(pl.Series(name, table.ravel()), np.full(len(table), table.shape[1]))


def from_frame(frame: pl.DataFrame, spec: RuleSpec, shared: Shared = NOTHING_SHARED) -> Learned:
    def offsets(name: str) -> Ints:
        return offsets_of(frame[name].list.len().to_numpy())

    def flat(name: str) -> Any:
        return frame[name].explode(empty_as_null=False).to_numpy()

    def has(name: str) -> bool:
        return name in frame.columns and frame[name].count() > 0

    def store(names: tuple[str, ...]) -> PriorStore:
        return PriorStore(offsets(names[0]), *map(flat, names))

    *cells, estimate = map(flat, _CELL_COLUMNS)
    priors = store(_PRIOR_COLUMNS)
    cautious = store(_CAUTIOUS_COLUMNS) if has(_CAUTIOUS_COLUMNS[0]) else None
    histograms = Histograms(offsets("count"), *cells)
    report = Diagnostics(*(frame[name].to_numpy() for name in Diagnostics.__annotations__))
    pooling = row_rules = None
    if shared.types and has("belief"):
        beliefs = offsets("belief"), flat("kind"), flat("belief"), frame["borrowed"].to_numpy()
        pooling = Pooling(shared.types, *beliefs)
    if has("row_rule"):
        texts = frame.select("row_rule").drop_nulls().unique(maintain_order=True)
        each = [unpack(text, shared) for text in texts.to_series()]
        level = frame["level"].fill_null([0.0] * 3).explode(empty_as_null=False).to_numpy()
        row_rules = RowRules(each, find_groups(frame, texts), level.reshape(frame.height, -1))
    bursts = flat("bursts").reshape(frame.height, -1) if has("bursts") else None
    prior_mean = frame["prior_mean"].to_numpy()
    rules = Rules(spec, histograms, estimate, priors, prior_mean, report, cautious, pooling)
    return Learned(rules, shared, bursts, row_rules)
