"""The variance of an arm's total, whose rows are independent clusters such as users or cities.

It starts from the overdispersion that the group's rows show, as `unit` would fit it. Each arm's own
residuals then correct that, as in the delta method's sandwich, Σ (y - rate × size)²:

    variance = Σ the model's variances + ρ Σ size²
    ρ = (Σ residual² - what the model expects of that) / (what ρ = 1 would add to it)

The group's other arms are pooled into ρ, each by its degrees of freedom.
A few large clusters leave few degrees of freedom (Bell and McCaffrey, 2002), and so a t interval.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats, sums_by
from polars_neb._core.constants import ROUNDING_OF_SUMS
from polars_neb._core.threads import arithmetic
from polars_neb._families.base import BorrowingFamily
from polars_neb._stages.base import Membership, Rows
from polars_neb._stages.gross_errors import gross_errors
from polars_neb._stages.units import Units

# Other units' overdispersion says at most as much of this one's as so many degrees of freedom.
_MOST_BORROWED = 30.0
# However they scatter, so many clusters with events are worth one event.
_CLUSTERS_WORTH_AN_EVENT = 10


class DesignEffect(NamedTuple):
    """By cell, which is one arm of one unit in one stratum."""

    #: The variance of its total over its family's.
    inflation: Floats
    #: The squared relative error in that, which is 2 over its degrees of freedom.
    error: Floats


@arithmetic()
def without_gross_errors(family: BorrowingFamily, rows: Rows, arm: Ints) -> Rows:
    """With no weight on a mistyped row among its arm's others. An arm's only row is believed."""
    of_row = arm[rows.units.number]
    if len(rows) == arm.max() + 1:
        return rows
    by_arm = replace(rows, membership=Membership(of_row, np.ones(arm.max() + 1)))
    is_gross = gross_errors(family, by_arm, pool=False)
    has_others = sums_by(of_row, rows.weight * ~is_gross)[of_row] > 0
    return replace(rows, weight=rows.weight * ~(is_gross & has_others))


@arithmetic()
def dispersion_of_cells(
    family: BorrowingFamily, rows: Rows, arm: Ints, stratum: Ints
) -> DesignEffect:
    """The rows' units are the cells. `arm` numbers each one's unit and arm, across strata.

    `stratum` numbers its unit and stratum, across arms.
    """
    cell, n_cells = rows.units.number, len(rows.units)
    is_repeated = len(rows) > n_cells or (rows.weight > 1).any()
    if not is_repeated or (family.sizing.caps_count and (rows.size <= 1).all()):
        return DesignEffect(np.ones(n_cells), np.zeros(n_cells))

    def by_cell(values: Floats | float) -> Floats:
        return sums_by(cell, rows.weight * values, n_cells)

    def by_arm(values: Floats) -> Floats:
        return sums_by(arm, values)[arm]

    count, size = by_cell(as_floats(rows.count)), by_cell(rows.size)
    group = rows.group[rows.units.example]
    model = Units.from_rows(family, rows, pool=False).dispersion.at(group)
    # At its own rate, a small arm's low counts would seem the surest.
    shared_rate = model.level(family, *(sums_by(stratum, x)[stratum] for x in (count, size)))[0]
    inflation = model.at(cell).inflation(family, rows.size, rows.size * shared_rate[cell])
    inflation = np.maximum(inflation, 1)
    modelled = by_cell(rows.size * inflation) / (size + TINY)

    rate = count / (size + TINY)
    share = rows.size / (size[cell] + TINY)
    squares = by_cell((rows.count - rows.size * rate[cell]) ** 2)
    unit_variance = family.variance_function(rate)
    # A cluster's own good or bad luck adds this to its variance, for each unit of ρ.
    pairs = rows.size * np.maximum(rows.size + family.variance_quadratic, 0)
    of_luck = pairs * (unit_variance if family.sizing.caps_count else rate**2)[cell]
    of_model = rows.size * inflation * unit_variance[cell]

    def expected_squares(variance: Floats) -> Floats:
        """What each row's squared residual is expected to be."""
        return variance * (1 - 2 * share) + share**2 * by_cell(variance)[cell]

    if family.sizing.caps_count:  # the cell's own rate has taken up one of its trials
        squares = squares * (1 - 1 / np.maximum(size, 1))
    per_luck = expected_squares(of_luck)
    expected = by_arm(by_cell(expected_squares(of_model))) + TINY
    surplus = by_arm(squares) / expected - 1
    per_rho = by_arm(by_cell(per_luck)) / expected

    # Clusters with no event show no scatter, and a few large ones show no more than a few would.
    clusters = by_cell(as_floats(rows.size > 0))
    degrees = np.maximum(clusters - 1, 0)
    with_events = by_arm(np.minimum(degrees, by_cell(np.minimum(rows.count, 1))))
    even_clusters = by_arm(by_cell(per_luck)) ** 2 / (by_arm(by_cell(per_luck**2)) + TINY)
    evenness = even_clusters / (by_arm(clusters) + TINY)
    own = np.minimum(with_events, evenness * by_arm(degrees) * (1 + evenness) / 2)

    def sum_other_arms(values: Floats) -> Floats:
        return sums_by(group, values / by_arm(np.ones(n_cells)))[group] - values

    others = np.maximum(sum_other_arms(own), 0)
    kept = _MOST_BORROWED / (_MOST_BORROWED + others)
    pooled_surplus = own * surplus + kept * sum_other_arms(own * surplus)
    pooled_per_rho = own * per_rho + kept * sum_other_arms(own * per_rho)
    rho = np.where(pooled_per_rho > ROUNDING_OF_SUMS, pooled_surplus / pooled_per_rho, 0)
    excess = rho * by_cell(of_luck) / (size * unit_variance + TINY)

    # Else one huge row in the other arm could leave this one's events worth less than Jeffreys'
    # half, and reverse the ratio.
    least_events = np.minimum(with_events / _CLUSTERS_WORTH_AN_EVENT, 1)
    most = np.where(least_events > 0, by_arm(count) / least_events, np.inf)
    found = np.maximum(np.minimum(modelled + excess, most), 1)
    # The family's own noise is known, so the doubt fades with the excess.
    in_doubt = 1 - 1 / found
    error = 2 * in_doubt / np.maximum(own + kept * others, 1)
    return DesignEffect(np.where(size > 0, found, 1), np.where(size > 0, error, 0))
