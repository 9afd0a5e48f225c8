"""Units that are gross errors. A prior is fitted without their cells, and then lists them again."""

from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import Mask
from polars_neb._methods.interface import RuleSpec
from polars_neb._mixtures.histograms import Histograms
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows

# The other methods are kept as they were published.
_SMOOTH_METHODS = ("auto", "neb", "mixture")


def without_gross_cells(spec: RuleSpec, cells: Histograms, pool: bool) -> tuple[Histograms, Mask]:
    """The other cells, and which were left out."""
    if spec.method not in _SMOOTH_METHODS or "borrowing" not in spec.family.offers:
        return cells, np.zeros(len(cells.count), dtype=bool)
    is_gross = gross_errors(spec.family.borrowing, Rows.of_cells(cells), pool)
    return cells.only(~is_gross) if is_gross.any() else cells, is_gross


def with_gross_cells(priors: Priors, cells: Histograms, is_gross: Mask) -> Priors:
    """With all these cells. In a table, a gross error has its raw value.

    A gross size makes its group's sizes unequal, so that the group has no table or correction.
    """
    if not is_gross.any():
        return priors
    spec = priors.spec
    estimate = np.clip(spec.family.raw(cells.count, cells.size), *spec.bounds)
    estimate[~is_gross] = priors.estimate
    has_table = priors.table_size == cells.common_size
    return replace(
        priors,
        cells=cells,
        estimate=np.where(has_table[cells.group], estimate, np.nan),
        table_size=np.where(has_table, priors.table_size, np.nan),
        bandwidth=np.where(has_table, priors.bandwidth, np.nan),
        method=np.where(~has_table & (priors.method == "neb"), "mixture", priors.method),
        status=np.where(~priors.has_data & (cells.lengths > 0), "ok", priors.status),
    )
