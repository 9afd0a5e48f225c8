"""What a door asks of each row, an estimate or a posterior, and the column that answers it."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints
from polars_neb._fit.learned import Learned
from polars_neb._rows import checking, sql

_FIELDS = ("mean", "sd", "lower", "upper", "above")


@dataclass(frozen=True)
class Question:
    #: The interval's level; None asks for the estimate alone.
    level: float | None = None
    #: The threshold's source.
    above: Any = None

    def __post_init__(self) -> None:
        if self.level:  # now, for the reason that `parse` loads methods
            import_module("polars_neb._fit.posterior")

    @property
    def fields(self) -> tuple[str, ...]:
        return _FIELDS[: 4 + (self.above is not None) if self.level else 1]

    @property
    def dtype(self) -> pl.DataType:
        return pl.Struct(dict.fromkeys(self.fields, pl.Float64)) if self.level else pl.Float64()

    @property
    def inputs(self) -> dict[str, Any]:
        return {} if isinstance(self.above, float | None) else {"t": self.above}

    def values(self, learned: Learned, rows: pl.DataFrame, size: object) -> Floats:
        """Fields by rows, for cleaned rows with their `group`."""
        if not self.level:
            return learned.estimates(rows, size)[None]
        from polars_neb._fit.posterior import describe

        if self.above is not None:
            threshold = pl.col("t") if self.inputs else pl.lit(self.above)
            rows = rows.with_columns(t=threshold.cast(pl.Float64))
        return describe(learned, rows, size, self.level)

    def through_units(
        self,
        answer: Callable[[pl.DataFrame], Floats],
        rows: pl.DataFrame,
        units: pl.DataFrame,
        place: Ints,
    ) -> Floats:
        """Each row's values from its unit's. A row may have a threshold of its own."""
        if self.inputs:
            values = answer(units[place].with_columns(rows["t"]))
        else:
            values = answer(units).take(place, axis=1)
        if rows["y"].has_nulls() or rows["y"].min() == sql.INVALID:
            values[:, checking.counts_and_sizes(rows, None)[0] < 0] = np.nan
        return values

    def column(self, values: Floats) -> pl.Series:
        columns = list(map(checking.with_nulls, self.fields, values))
        if not self.level:
            return columns[0]
        struct = pl.when(pl.col("mean").is_not_null()).then(pl.struct(pl.all()))
        return pl.DataFrame(columns).select(struct).to_series()
