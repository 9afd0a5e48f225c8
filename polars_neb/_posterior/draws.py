"""Joint draws of the rows' rates, as rows by draws."""

import numpy as np

from polars_neb._core.arrays import TINY, Floats
from polars_neb._mixtures import moves
from polars_neb._posterior.sharing import Parts, to_lognormal, unit_rates
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Rows

# A rate that either family allows, for a row that has no answer.
_PLACEHOLDER = 0.5
# On the link scale: a smaller shift moves the mean as it moves the draws.
_NO_SHIFT = 0.01
_CENTRING_STEPS = 3


def rates(
    fitted: Fitted,
    rows: Rows,
    parts: Parts,
    n_draws: int,
    generator: np.random.Generator,
) -> Floats:
    """Each unit's own part has its posterior's shape. What rows share is normal on the link."""
    family = fitted.family.borrowing
    mean = np.nan_to_num(parts.rate)
    own_share = parts.of_unit / (parts.of_posterior + TINY)
    own_deviation = _unit_rates(fitted, rows, mean, n_draws, generator) - mean[:, None]
    drawn = mean[:, None] + np.sqrt(own_share)[:, None] * own_deviation

    deviation = np.zeros((len(rows), n_draws))
    variance = np.zeros(len(rows))
    for error in parts.errors:
        deviation[error.at] += error.draw(n_draws, generator)
        variance[error.at] += error.row_variances
    for stage in fitted.stages:
        more, more_variance = stage.deviations(rows, n_draws, generator)
        deviation += more
        variance += more_variance

    deviation *= to_lognormal(variance)[:, None]
    log_variance = np.log1p(variance)[:, None]
    return family.shifted(drawn, deviation - family.variance_slope(drawn) * log_variance / 2)


def _unit_rates(
    fitted: Fitted, rows: Rows, mean: Floats, n_draws: int, generator: np.random.Generator
) -> Floats:
    """Each unit is drawn from its posterior at one of its rows, and moved to each row's mean."""
    family = fitted.family.borrowing
    units = rows.of_units()
    drawn = np.full((len(units), n_draws), _PLACEHOLDER)
    unit_mean = np.full(len(units), _PLACEHOLDER)
    for given in fitted.prior.for_rows(units, "intervals"):
        mixture = unit_rates(family, given, units.at(given.at))
        uniform = generator.random((len(given.at), n_draws))
        component = np.zeros(uniform.shape, np.intp)
        for bound in np.cumsum(mixture.weight[0], axis=0)[:-1]:
            component += uniform > bound[:, None]
        a = np.take_along_axis(mixture.a[0].T, component, axis=1)
        b = np.take_along_axis(mixture.b[0].T, component, axis=1)
        drawn[given.at] = family.draw_rates(a, b, generator)
        unit_mean[given.at] = moves.mean_of(family, mixture)
    unit = rows.unit_numbers
    shift = family.location(mean) - family.location(unit_mean)[unit]
    moved = family.shifted(drawn[unit], shift[:, None])
    if family.sizing.caps_count and np.abs(shift).max(initial=0) > _NO_SHIFT:
        # A probability's mean does not move as far as each draw does, so the draws go on until
        # their own mean has.
        aim = family.location(drawn.mean(axis=1))[unit] + shift
        for _ in range(_CENTRING_STEPS):
            moved = family.shifted(moved, (aim - family.location(moved.mean(axis=1)))[:, None])
    return moved
