"""Each row's posterior mean, standard deviation, interval and chance of exceeding a threshold."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl

from polars_neb._arrays import TINY, Floats, Ints, Mask, spans
from polars_neb._families.interface import ConjugateFamily
from polars_neb._fit.learned import Learned
from polars_neb._fit.rules import Rules
from polars_neb._fit.threads import run_streamed
from polars_neb._histograms import in_units
from polars_neb._priors.intervals import chance_above, quantile
from polars_neb._priors.prior import Posterior
from polars_neb._rows import checking
from polars_neb._rows.groups import distinct_rows

# Quantiles are dear. A group with more distinct rows than this has them interpolated in exposure.
_MOST_EXACT = 4096
_POOLED_ROWS = 2048

#: Some rows, and how to get their posterior.
_Block = tuple[Ints, Callable[[], Posterior]]


def describe(learned: Learned, rows: pl.DataFrame, size: object, level: float) -> Floats:
    """The fields by rows, NaN for a null. A threshold, if there is one, is the column t."""
    learned = learned.for_intervals
    rules, family = learned.rules, learned.rules.spec.family.conjugate
    # Rows that are alike share their work.
    rows, place = distinct_rows(rows.drop("w", strict=False))
    rows = checking.as_doubles(rows, size)
    result = np.full((4 + ("t" in rows.columns), rows.height), np.nan)
    result[0] = learned.estimates(rows, size)
    group, count, sizes = (rows[name].to_numpy() for name in ("group", "y", "s"))
    known, unit = ~np.isnan(result[0]), np.ones(rows.height)
    plain = known.copy()
    if learned.row_rules:
        plain[known] = learned.row_rules.number[group[known]] < 0
    unit[plain] = rules.unit[group[plain]]
    sizes = in_units(sizes, unit)
    many = plain & family.sizing.rescales
    many[many] = (np.bincount(group[many]) > _MOST_EXACT)[group[many]]
    many[many] = np.isnan(rules.histograms.common_size[group[many]])
    threshold = rows["t"].to_numpy() if "t" in rows.columns else None

    def blocks() -> Iterator[_Block]:
        yield from _blocks(rules, np.flatnonzero(plain), group, count, sizes)
        for rule, at, seen, centre in (
            learned.row_rules.blocks(rows, known) if learned.row_rules else ()
        ):
            unit[at] = rule.regression.unit
            yield at, partial(rule.posterior, family.borrowing, seen, centre)

    def fill(block: _Block) -> None:
        at, posterior = block[0], block[1]()
        variance = posterior.expected_loss((result[0, at] * unit[at])[None], scaled=False)[0]
        result[1, at] = np.sqrt(variance) / unit[at]
        exact = at[~many[at]]
        result[2:4, exact] = _ends(family, posterior, level, ~many[at]) / unit[exact]
        if threshold is not None:
            result[4, at] = chance_above(family, posterior, threshold[at] * unit[at])

    run_streamed(fill, blocks())
    result[2:4, many] = (
        _interpolated(rules, level, group[many], count[many], sizes[many]) / unit[many]
    )
    result[2], result[3] = np.minimum(result[2], result[0]), np.maximum(result[3], result[0])
    return result[:, place]


def _blocks(rules: Rules, rows: Ints, group: Ints, count: Floats, size: Floats) -> Iterator[_Block]:
    """The given rows' posteriors under their groups' cautious priors."""
    family, pooling = rules.spec.family, rules.pooling
    for some, prior in (rules.cautious or rules.priors).per_row(group[rows]):
        at = rows[some]
        yield at, partial(Posterior, family, prior, count[None, at], size[None, at])
    if pooling:
        held = rows[pooling.holds(group[rows])]
        for at in (held[span] for span in spans(len(held), _POOLED_ROWS)):
            yield at, partial(pooling.posterior, family, group[at], count[at], size[at])


def _ends(
    family: ConjugateFamily, posterior: Posterior, level: float, rows: Mask | slice
) -> Floats:
    return np.array([quantile(family, posterior, (1 + side) / 2, rows) for side in (-level, level)])


def _interpolated(rules: Rules, level: float, group: Ints, count: Floats, size: Floats) -> Floats:
    """From exact intervals at exposures on each side, at most an eighth of the noise apart."""
    step = 1 / (8 * np.sqrt(16 + count))
    node, along = np.divmod(np.log(size) / step, 1)
    sides = [
        pl.DataFrame({"g": group, "y": count, "step": step, "node": node + side}) for side in (0, 1)
    ]
    nodes, place = distinct_rows(pl.concat(sides))
    g, y, step, node = (column.to_numpy() for column in nodes)
    ends = np.full((2, len(g)), np.nan)

    def fill(block: _Block) -> None:
        ends[:, block[0]] = _ends(rules.spec.family.conjugate, block[1](), level, slice(None))

    run_streamed(fill, _blocks(rules, np.arange(len(g)), g, y, np.exp(node * step)))
    left, right = np.split(np.log(np.maximum(ends, TINY))[:, place], 2, axis=1)
    return np.asarray(np.exp(left + along * (right - left)))
