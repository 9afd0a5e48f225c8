"""`lift`: from rows with an arm, through one comparison for each unit and arm, back to the rows."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, sums_by
from polars_neb._families import FAMILIES
from polars_neb._input.groups import distinct_rows
from polars_neb._input.reader import Reader
from polars_neb._input.records import to_rows
from polars_neb._pipeline.fallbacks import warn_of_fallbacks
from polars_neb._pipeline.fitting import Fitter
from polars_neb._questions.lift import FIELDS, Comparisons, Lifts, cell_sums
from polars_neb._stages.rows import Membership, distinct_numbers

if TYPE_CHECKING:
    from polars_neb._questions.odds_ratio import BinomialLifts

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
    """`FIELDS` by rows, for usable rows with their `group`, numbered `arm` and `threshold`."""
    found = np.full((len(FIELDS), frame.height), np.nan)
    if frame.is_empty():
        return found
    keys = ["group", *reader.options.unit_names]
    cells, cell = distinct_rows(frame.select(*keys, "arm"))
    unit = distinct_rows(cells.select(keys))[1]
    group, arm = cells["group"].to_numpy(), cells["arm"].to_numpy()
    rows = to_rows(frame, reader.with_options(unit=()), int(group.max()) + 1)
    rows = replace(rows, membership=Membership(cell, np.ones(cells.height)))
    sums = cell_sums(reader.options.spec.family.borrowing, rows, unit)

    is_control = arm == control
    control_of_unit = np.full(cells.height, -1)
    control_of_unit[unit[is_control]] = np.flatnonzero(is_control)
    is_compared = ~is_control & (control_of_unit[unit] >= 0)
    if not is_compared.any():
        return found
    prior = _prior_numbers(group[is_compared], unit[is_compared], arm[is_compared])
    against = control_of_unit[unit[is_compared]]
    fitted = _fit(reader, Comparisons(prior, sums.at(is_compared), sums.at(against)))

    assert rows.threshold is not None
    threshold = rows.threshold[rows.units.example]
    answered = is_compared[cell]
    comparison = (np.cumsum(is_compared) - 1)[cell]
    found[:, answered] = fitted.read(level, threshold[is_compared])[:, comparison[answered]]
    if (differs := answered & ~rows.is_steady(rows.threshold)).any():
        found[-1, differs] = fitted.above(rows.threshold[differs], comparison[differs])
    return found


def _fit(reader: Reader, comparisons: Comparisons) -> "Lifts | BinomialLifts":
    shares = replace(reader.options.spec, family=FAMILIES["binomial"](natural=False))
    fitter = Fitter.of(reader.with_options(spec=replace(shares, method="mixture")), ["intervals"])
    fitted: Lifts | BinomialLifts
    if reader.options.spec.family.sizing.caps_count:
        from polars_neb._questions import odds_ratio  # SciPy is slow to import

        fitted = odds_ratio.BinomialLifts.fit(fitter.plan, comparisons)
    else:
        fitted = Lifts.fit(fitter.plan, comparisons)
    warn_of_fallbacks(fitted.fitted)
    return fitted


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
