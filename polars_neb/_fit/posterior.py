"""Each row's posterior mean, standard deviation and interval."""

from collections.abc import Callable
from itertools import islice

import numpy as np
import polars as pl

from polars_neb._arrays import TINY, Floats, Ints
from polars_neb._fit.rules import Rules
from polars_neb._fit.threads import run_all
from polars_neb._histograms import in_units
from polars_neb._priors.intervals import quantile
from polars_neb._priors.prior import Posterior, Prior
from polars_neb._rows.groups import distinct_rows

# Quantiles are dear. A group with more distinct rows than this has them interpolated in exposure.
_MOST_EXACT = 4096


def describe(rules: Rules, group: Ints, count: Floats, size: Floats, level: float) -> Floats:
    """Mean, sd, lower and upper as 4 by rows; NaN in a row with a negative count."""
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
    many &= rules.spec.family.sizing.rescales
    for rows, find in ((~many, _interval), (many, _interpolated_interval)):
        ends[:, rows] = find(rules, level, group[rows], count[rows], size[rows])
    sd = _per_row(rules, spread, 1, group, count, size)[0]
    result[1:, known] = np.array([sd, *ends]) / unit
    result[2], result[3] = np.minimum(result[2], result[0]), np.maximum(result[3], result[0])
    return result


def _interval(rules: Rules, level: float, group: Ints, count: Floats, size: Floats) -> Floats:
    family = rules.spec.family.conjugate

    def ends(posterior: Posterior, _: Ints) -> Floats:
        return np.array([quantile(family, posterior, (1 + side) / 2) for side in (-level, level)])

    return _per_row(rules, ends, 2, group, count, size)


def _interpolated_interval(
    rules: Rules, level: float, group: Ints, count: Floats, size: Floats
) -> Floats:
    """From exact intervals at exposures on each side, at most an eighth of the noise apart."""
    step = 1 / (8 * np.sqrt(16 + count))
    node, along = np.divmod(np.log(size) / step, 1)
    sides = [
        pl.DataFrame({"g": group, "y": count, "step": step, "node": node + side}) for side in (0, 1)
    ]
    nodes, place = distinct_rows(pl.concat(sides))
    g, y, step, node = (column.to_numpy() for column in nodes)
    logs = np.log(np.maximum(_interval(rules, level, g, y, np.exp(node * step)), TINY))
    left, right = np.split(logs[:, place], 2, axis=1)
    return np.asarray(np.exp(left + along * (right - left)))


def _per_row(
    rules: Rules,
    function: Callable[[Posterior, Ints], Floats],
    outputs: int,
    group: Ints,
    count: Floats,
    size: Floats,
) -> Floats:
    """A function of the rows' posteriors under the cautious prior, as outputs by rows."""
    result = np.full((outputs, len(group)), np.nan)
    family = rules.spec.family

    def fill(block: tuple[Ints, Prior]) -> None:
        rows, prior = block
        posterior = Posterior(family, prior, count[None, rows], size[None, rows])
        result[:, rows] = function(posterior, rows)

    blocks = (rules.cautious or rules.priors).per_row(group)
    while some := list(islice(blocks, 16)):  # each block holds a copy of its rows' priors
        run_all(fill, some)
    return result
