"""The counts that a row's prior is conditioned on, and those that its group's was fitted to."""

import numpy as np

from polars_neb._core.arrays import as_floats
from polars_neb._families.interface import Family
from polars_neb._mixtures import moves
from polars_neb._stages.rows import Effective, Rows


def seen_at_baseline(family: Family, rows: Rows) -> Effective:
    """What each row may see of its unit, with the effects taken out."""
    if rows.seen:
        return rows.seen
    if whole := _whole_unit(rows):
        return whole
    if rows.conditioning != "filtered":
        return Effective(np.zeros(len(rows)), np.zeros(len(rows)))
    return rows.at_baseline(family.borrowing) if rows.predictor else _own_count(rows)


def seen_by_row(family: Family, rows: Rows) -> Effective:
    """The same, as evidence about the rate under the row's own effects."""
    if rows.conditioning == "filtered" and rows.membership is None:
        return _own_count(rows)
    seen = seen_at_baseline(family, rows)
    if not rows.predictor:
        return seen
    return Effective(*family.borrowing.moved(*seen, rows.predictor.shift, rows.predictor.base))


def in_the_fit(family: Family, rows: Rows) -> Effective:
    """What each row's unit puts into the fit of its group's prior, at the baseline."""
    if whole := _whole_unit(rows):
        count, size = whole
    elif rows.conditioning == "filtered":
        count, size = seen_at_baseline(family, rows)
    else:  # a row to forecast was not in the fit
        count = size = np.zeros(len(rows))
    if not (rows.predictor and rows.predictor.spread.any()):
        return Effective(count, size)
    # A unit whose own prior is wider says less about the group's.
    kept = moves.retained_share(family.borrowing, size, rows.predictor.base, rows.predictor.spread)
    return Effective(count * kept, size * kept)


def _own_count(rows: Rows) -> Effective:
    return Effective(as_floats(rows.count), rows.size)


def _whole_unit(rows: Rows) -> Effective | None:
    if rows.membership is None or rows.units.whole is None:
        return None
    return Effective(*(each[rows.units.number] for each in rows.units.whole))
