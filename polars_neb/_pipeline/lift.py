"""`lift`: from rows with an arm, through one comparison for each unit and arm, back to the rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, distinct_numbers, offsets_of, sums_by
from polars_neb._input.groups import distinct_rows
from polars_neb._input.reader import Reader, to_rows
from polars_neb._pipeline.fit import Fitter, warn_of_fallbacks
from polars_neb._posterior.lift import strata
from polars_neb._posterior.lift.clusters import (
    DesignEffect,
    dispersion_of_cells,
    without_gross_errors,
)
from polars_neb._posterior.lift.ratios import FIELDS, Lifts
from polars_neb._posterior.lift.strata import Arm, Comparisons
from polars_neb._stages.base import Effective, Membership, Rows

# An arm in this many of its group's units has a prior of its own. Rarer names, such as headlines
# that each appear in one test, say nothing across units, so those arms share priors.
_COMMON_ARM = 20
_MOST_ARMS_LISTED = 20


def numbered_arms(arm: pl.Series, control: object, label: str) -> tuple[Ints, int]:
    """Each row's place among the sorted arms, with null last, and the control's place."""
    distinct, place = distinct_rows(arm.to_frame())
    arms = distinct.to_series()
    if arms.dtype.base_type() in (pl.Categorical, pl.Enum):
        arms = arms.cast(pl.String)
    order = arms.arg_sort(nulls_last=True).to_numpy()
    names = arms.gather(order).drop_nulls()
    if names.is_empty():
        return np.argsort(order)[place], -1
    matches = _equal_to(names, control).arg_true()
    if matches.is_empty():
        shown = ", ".join(map(repr, names.head(_MOST_ARMS_LISTED)))
        more = f" and {len(names) - _MOST_ARMS_LISTED:,} more" * (len(names) > _MOST_ARMS_LISTED)
        raise ValueError(f"no row has control={control!r}; the arms in {label!r} are {shown}{more}")
    return np.argsort(order)[place], matches[0]


def _equal_to(arms: pl.Series, control: Any) -> pl.Series:
    """As `pl.col(...) == control` is, for which a Float32 or a Decimal may equal 0.1."""
    try:
        return arms.to_frame("arm").select(pl.col("arm") == pl.lit(control)).to_series()
    except pl.exceptions.PolarsError:  # of types that cannot be compared
        return pl.Series([False])


def lifts(frame: pl.DataFrame, reader: Reader, control: int, level: float) -> Floats:
    """`FIELDS` by rows, for usable rows with their `threshold`.

    Their `group`, `arm` and `stratum` are numbers.
    """
    found = np.full((len(FIELDS), frame.height), np.nan)
    if frame.is_empty():
        return found
    keys = ["group", *reader.options.unit_names]
    cells, cell = distinct_rows(frame.select(*keys, "arm", "stratum"))
    rows = to_rows(frame, reader.with_options(unit=()), int(cells["group"].to_numpy().max()) + 1)
    rows = replace(rows, membership=Membership(cell, np.ones(cells.height)))
    cells = cells.select("group", "arm", "stratum", unit=distinct_rows(cells.select(keys))[1])
    comparisons, comparison_of_cell = _comparisons(reader, rows, cells, control)
    if not len(comparisons.prior):
        return found

    assert rows.threshold is not None
    comparison = comparison_of_cell[cell]
    answered = comparison >= 0
    threshold = np.empty(len(comparisons.prior))
    threshold[comparison[answered]] = rows.threshold[answered]
    fields, above = _answers(reader, comparisons, level, threshold)
    found[:, answered] = fields[:, comparison[answered]]
    is_same = np.isclose(rows.threshold, threshold[comparison], rtol=0, atol=0, equal_nan=True)
    if (differs := answered & ~is_same).any():
        found[-1, differs] = above(rows.threshold[differs], comparison[differs])
    return found


def _comparisons(
    reader: Reader, rows: Rows, cells: pl.DataFrame, control: int
) -> tuple[Comparisons, Ints]:
    """Also each cell's comparison, or -1. A cell is one arm of one unit in one stratum."""
    family = reader.options.spec.family.borrowing
    arms, arm_of_cell = distinct_rows(cells.select("group", "unit", "arm"))
    stratum = distinct_rows(cells.select("unit", "stratum"))[1]
    rows = without_gross_errors(family, rows, arm_of_cell)
    count, size = (
        sums_by(rows.units.number, rows.weight * each, cells.height)
        for each in (rows.count, rows.size)
    )
    dispersion = dispersion_of_cells(family, rows, arm_of_cell, stratum)

    group, unit, arm = (column.to_numpy() for column in arms)
    is_compared = (arm != control) & np.isin(unit, unit[arm == control])
    comparison = np.where(is_compared, np.cumsum(is_compared) - 1, -1)[arm_of_cell]
    if not is_compared.any():
        nothing = np.empty(0)
        no_arms = Effective(nothing, nothing)
        return Comparisons(comparison[:0], no_arms, no_arms, nothing), comparison
    is_control = arm[arm_of_cell] == control
    control_of_stratum = np.full(cells.height, -1)
    control_of_stratum[stratum[is_control]] = np.flatnonzero(is_control)
    # A stratum that lacks either arm says nothing.
    own = np.flatnonzero((comparison >= 0) & (control_of_stratum[stratum] >= 0))
    tables = (
        Arm(count[at], size[at], DesignEffect(*(each[at] for each in dispersion)))
        for at in (own, control_of_stratum[stratum[own]])
    )
    prior = _prior_numbers(group[is_compared], unit[is_compared], arm[is_compared])
    return strata.combined(family.sizing.caps_count, prior, comparison[own], *tables), comparison


def _answers(
    reader: Reader, comparisons: Comparisons, level: float, threshold: Floats
) -> tuple[Floats, Callable[[Floats, Ints], Floats]]:
    """`FIELDS` by comparisons, and what gives the last of them for other thresholds."""
    if not reader.options.spec.family.sizing.caps_count:
        ratios = Lifts.fit(comparisons)
        return ratios.read(level, threshold), ratios.above
    from polars_neb._posterior.lift.odds_ratio import BinomialLifts  # SciPy is slow to import

    of_rates = reader.with_options(spec=replace(reader.options.spec, method="mixture"))
    fitted = BinomialLifts.fit(Fitter.of(of_rates, ["intervals"]).plan, comparisons, level)
    warn_of_fallbacks(fitted.fitted)
    return fitted.read(threshold), fitted.above


def _prior_numbers(group: Ints, unit: Ints, arm: Ints) -> Ints:
    """Which comparisons share a prior.

    A unit's comparisons all have its control's noise, so no prior gets two of them: a unit's rare
    arms go to the first, second and further shared priors in turn.
    """
    n_arms = int(arm.max()) + 1
    first_of_group = group.astype(np.int64) * 2 * n_arms
    own = distinct_numbers(first_of_group + arm)[1]
    is_rare = (sums_by(own, np.ones(len(own))) < _COMMON_ARM)[own]
    place = np.where(is_rare, n_arms + _turns(unit, arm, is_rare), arm)
    return distinct_numbers(first_of_group + place)[1]


def _turns(unit: Ints, arm: Ints, counted: Mask) -> Ints:
    """Each counted arm's place among those of its unit."""
    turn = np.zeros(len(unit), dtype=np.int64)
    at = np.flatnonzero(counted)
    at = at[np.lexsort((arm[at], unit[at]))]
    turn[at] = np.arange(len(at)) - offsets_of(np.bincount(unit[at]))[unit[at]]
    return turn
