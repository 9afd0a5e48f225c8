"""Each row's posterior mean, standard deviation and interval."""

from collections.abc import Callable
from itertools import islice

import numpy as np
import polars as pl

from polars_neb._arrays import TINY, Floats, Ints
from polars_neb._cells import in_units
from polars_neb._families.base import ConjugateFamily
from polars_neb._fitting import Fitted
from polars_neb._groups import distinct_rows
from polars_neb._priors.intervals import quantile
from polars_neb._priors.prior import Posterior, Prior
from polars_neb._threads import run_all

# Quantiles are dear. A group with more distinct rows than this has them interpolated in exposure.
_MOST_EXACT = 4096


def describe(fitted: Fitted, group: Ints, count: Floats, size: Floats, level: float) -> Floats:
    """Mean, sd, lower and upper as 4 by rows; NaN in a row with a negative count."""
    rules = fitted.rules
    result = np.full((4, len(group)), np.nan)
    result[0] = rules.apply(group, count, size)
    known = np.flatnonzero(~np.isnan(result[0]))
    group, count, unit = group[known], count[known], rules.unit[group[known]]
    size, mean = in_units(size[known], unit), result[0, known] * unit

    def spread(posterior: Posterior, rows: Ints) -> Floats:
        return np.sqrt(posterior.expected_loss(mean[None, rows], scaled=False))

    ends = np.empty((2, len(known)))
    many = np.bincount(group)[group] > _MOST_EXACT
    many &= np.isnan(rules.histograms.common_size[group])
    many &= rules.settings.family.size_option == "exposure"
    for rows, find in ((~many, _interval), (many, _interpolated_interval)):
        ends[:, rows] = find(fitted, level, group[rows], count[rows], size[rows])
    sd = _per_row(fitted, spread, 1, group, count, size)[0]
    result[1:, known] = np.array([sd, *ends]) / unit
    result[2], result[3] = np.minimum(result[2], result[0]), np.maximum(result[3], result[0])
    return result


def _interval(fitted: Fitted, level: float, group: Ints, count: Floats, size: Floats) -> Floats:
    family = fitted.rules.settings.family
    if not isinstance(family, ConjugateFamily):
        raise TypeError("intervals need a family with a conjugate prior")

    def ends(posterior: Posterior, _: Ints) -> Floats:
        return np.array([quantile(family, posterior, (1 + x) / 2) for x in (-level, level)])

    return _per_row(fitted, ends, 2, group, count, size)


def _interpolated_interval(
    fitted: Fitted, level: float, group: Ints, count: Floats, size: Floats
) -> Floats:
    """From exact intervals at exposures on each side, at most an eighth of the noise apart."""
    step = 1 / (8 * np.sqrt(16 + count))
    node, along = np.divmod(np.log(size) / step, 1)
    sides = [pl.DataFrame({"g": group, "y": count, "step": step, "node": node + x}) for x in (0, 1)]
    nodes, place = distinct_rows(pl.concat(sides))
    g, y, step, node = (column.to_numpy() for column in nodes)
    logs = np.log(np.maximum(_interval(fitted, level, g, y, np.exp(node * step)), TINY))
    left, right = np.split(logs[:, place], 2, axis=1)
    return np.asarray(np.exp(left + along * (right - left)))


def _per_row(
    fitted: Fitted,
    function: Callable[[Posterior, Ints], Floats],
    outputs: int,
    group: Ints,
    count: Floats,
    size: Floats,
) -> Floats:
    """A function of the rows' posteriors under the cautious prior, as outputs by rows."""
    result = np.full((outputs, len(group)), np.nan)
    family = fitted.rules.settings.family

    def fill(block: tuple[Ints, Prior]) -> None:
        rows, prior = block
        posterior = Posterior(family, prior, count[None, rows], size[None, rows])
        result[:, rows] = function(posterior, rows)

    blocks = fitted.cautious.per_row(group)
    while some := list(islice(blocks, 16)):  # each block holds a copy of its rows' priors
        run_all(fill, some)
    return result
