"""Groups' row rules, and how they meet a frame's rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints, Mask, spans
from polars_neb._histograms import in_units
from polars_neb._rows.groups import find_groups
from polars_neb._shared.axes import Axis, Values
from polars_neb._shared.regression import Centre, Observed, Regression
from polars_neb._shared.row_rule import RowRule

_ROWS_AT_A_TIME = 16_384


@dataclass(frozen=True)
class RowRules:
    rules: list[RowRule]
    #: Each group's place in `rules`, or -1 if its plain rule stands.
    number: Ints
    #: Groups by their pooled level, its doubt, and its variance if the group has no data.
    level: Floats

    def blocks(
        self, rows: pl.DataFrame, wanted: Mask
    ) -> Iterator[tuple[RowRule, Ints, Observed, Centre]]:
        """The wanted rows that have a rule. `rows` have their group, and y and s as doubles."""
        group = rows["group"].to_numpy()
        number = np.where(wanted, self.number[group], -1)
        order = np.argsort(number, kind="stable")
        for run in np.split(order, np.flatnonzero(np.diff(number[order])) + 1):
            if not len(run) or number[run[0]] < 0:
                continue
            rule = self.rules[number[run[0]]]
            for large in spans(len(run), 32 * _ROWS_AT_A_TIME):
                at = run[large]
                seen = observe(rows[at], rule.regression.axes, rule.regression.unit)
                centre = centres(rule.regression, seen, self.level[group[at]])
                for span in spans(len(at), _ROWS_AT_A_TIME):
                    yield rule, at[span], seen.at(span), centre.at(span)


def centres(regression: Regression, rows: Observed, level: Floats) -> Centre:
    return Centre(*(regression.centre(rows.values, len(level)) + level.T))


def observe(rows: pl.DataFrame, axes: list[Axis], unit: float) -> Observed:
    size = in_units(rows["s"].to_numpy(), np.array(unit))
    units = rows["w"].to_numpy() if "w" in rows.columns else np.ones(rows.height)
    return Observed(rows["y"].to_numpy(), size, units, [_values(rows, axis) for axis in axes])


def numbers(column: pl.Series) -> Floats:
    """Limited so that no difference of two overflows."""
    return np.asarray(np.clip(column.cast(pl.Float64).to_numpy(), -1e307, 1e307))


def _values(rows: pl.DataFrame, axis: Axis) -> Values:
    name = f"x{axis.covariate}"
    if axis.is_curve:
        return numbers(rows[name])
    levels = pl.DataFrame({name: axis.levels}, {name: pl.String})
    return find_groups(rows.select(pl.col(name).cast(pl.String)), levels)
