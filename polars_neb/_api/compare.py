"""`compare`: sets of options, scored on counts that their fits did not see."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._api.contest import Contest
from polars_neb._api.expressions import shrink
from polars_neb._api.holdout import Fold
from polars_neb._core.arrays import Floats, Ints
from polars_neb._families import FAMILIES
from polars_neb._families.interface import Family
from polars_neb._input.frames import ArrowTable, as_polars
from polars_neb._input.options import Column, FamilyName, Options, listed, parse
from polars_neb._pipeline.progress import progress_bar

_RAW = "raw"
# An estimate of 0 would have infinite deviance. It is scored as this share of the overall rate.
_FLOOR = 1e-3


def compare(
    frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
    column: Column,
    candidates: Mapping[str, Mapping[str, Any]],
    family: FamilyName = "poisson",
    *,
    later: Column | tuple[Column, Column | float] | None = None,
    progress: bool = False,
    **common: Any,
) -> pl.DataFrame:
    """Score sets of `shrink`'s options on your own table, best first.

    Gives `candidate`, `loss` (held-out deviance per row), `excess` over the best and that
    excess's `se`, with a row "raw" for the unshrunken rates. The table is held in memory.

    Parameters
    ----------
    candidates
        A name for each set of options. All must have the same family, size and weights.
    later
        A later period's count, or its count and size, to score on. Without it, a fifth of every
        count is held out five times in turn; or whole rows, if a candidate has `unit`; or the last
        periods, if one has `time`.
    progress
        Show a bar over the fits. Needs the `progress` extra.
    common
        Options that all candidates share.

    Examples
    --------
    >>> import numpy as np
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> rng, shop = np.random.default_rng(0), np.arange(3000) // 3
    >>> sales = pl.DataFrame({"shop": shop, "y": rng.poisson(rng.gamma(3, 1, 1000)[shop])})
    >>> tried = {"plain": {}, "pooled": {"by": "shop", "pool": True}}
    >>> neb.compare(sales, "y", tried)["candidate"].to_list()
    ['pooled', 'plain', 'raw']
    """
    bar = progress_bar(progress)
    given, options = _parse_candidates(column, candidates, {"family": family, **common})
    periods = () if later is None else tuple(later) if isinstance(later, tuple | list) else (later,)
    if later is not None and len(periods) not in (1, 2):
        raise ValueError(f"later takes a count's column, or (count, size), not {later!r}")
    contest = Contest.of(as_polars(frame).lazy().collect().lazy(), column, options, periods)
    units = contest.units()
    weight = contest.column("w")
    folds, n_folds = contest.folds(units)
    losses = np.zeros((len(given) + 1, len(weight)))
    scored = np.zeros(len(weight), dtype=bool)
    with bar(total=n_folds * len(given), unit="fit", desc="neb.compare") as shown:
        for fold in folds:
            # A truncated table would not hold a row whose events were all held out.
            fold = replace(
                fold, count=np.where(fold.count < contest.family.lowest, np.nan, fold.count)
            )
            rates = []
            for name in given:
                rates.append(_rates(contest, fold, given[name] | contest.naming[name]))
                shown.update(1)
            rates.append(_raw_rates(fold, weight, units)[fold.source])
            counted = (fold.held_size > 0) & ~np.isnan(fold.count[fold.source])
            losses += np.where(counted, _deviance(contest.family, fold, weight, np.array(rates)), 0)
            scored |= counted
    if not scored.any():
        raise ValueError(
            f"column {contest.label!r} has no row with both a count to fit and one to score"
        )
    return _ranking([*given, _RAW], losses, weight * scored, units)


def _parse_candidates(
    column: Column, candidates: Mapping[str, Mapping[str, Any]], common: dict[str, Any]
) -> tuple[dict[str, dict[str, Any]], dict[str, Options]]:
    if not isinstance(candidates, Mapping) or not all(
        isinstance(name, str) and isinstance(each, Mapping) for name, each in candidates.items()
    ):
        raise TypeError('candidates takes names and their options, such as {"plain": {}}')
    if not candidates or _RAW in candidates:
        raise ValueError(f"candidates needs one name or more, other than {_RAW!r}")
    given = {name: common | dict(each) for name, each in candidates.items()}
    options = {}
    for name, each in given.items():
        try:
            arguments = inspect.signature(shrink).bind(column, **each)
            arguments.apply_defaults()
            options[name] = parse(arguments.arguments)
        except (TypeError, ValueError) as error:
            raise type(error)(f"candidate {name!r}: {error}") from None
    data = {
        (each.spec.family.name, str(each.size), str(each.weights), each.on_invalid)
        for each in options.values()
    }
    if len(data) > 1:
        raise ValueError(
            "candidates must agree on family, exposure, trials, weights and on_invalid, "
            "which say what the data are; pass those once, after the candidates"
        )
    family = next(iter(options.values())).spec.family
    if not family.sizing.may_be_column:
        valid = listed(name for name, each in FAMILIES.items() if each.sizing.may_be_column)
        raise ValueError(f"compare cannot split the {family.name} family's counts; valid: {valid}")
    return given, options


def _rates(contest: Contest, fold: Fold, options: dict[str, Any]) -> Floats:
    """A candidate's estimate of each row's mean, from what the fold shows."""
    prefix = "_" * max(map(len, contest.columns.columns), default=0)  # longer than any of theirs
    y, s, w = (prefix + name for name in "ysw")
    # With `unit`, a held row stays in with no size, to get the rate at its time and covariates.
    stays = np.isnan(fold.count) & (fold.held_size > 0) & bool(options["unit"])
    count, size = np.where(stays, 0, (fold.count, fold.size))
    rows = pl.DataFrame({y: count, s: size, w: contest.column("w")})
    numbers: dict[str, Any] = {contest.family.sizing.option or "": s, "weights": w}
    estimate = rows.hstack(contest.columns.get_columns()).select(shrink(y, **options | numbers))
    natural = options.get("target") == "natural" and contest.family.sizing.caps_count
    values = estimate.to_series().to_numpy()
    values = np.where(stays, values, values[fold.source])
    return values / (1 + values) if natural else values


def _raw_rates(fold: Fold, weight: Floats, units: Ints | None) -> Floats:
    count, size = fold.shown()
    if units is not None:
        count, size = (np.bincount(units, weight * values)[units] for values in (count, size))
    return np.asarray(count / np.where(size > 0, size, np.nan))


def _deviance(family: Family, fold: Fold, weight: Floats, rates: Floats) -> Floats:
    """Candidates by rows. A row with no estimate is given the overall rate."""
    from scipy.special import kl_div

    count, size = fold.shown()
    overall = (weight @ count + 0.5) / (weight @ size + family.sizing.caps_count + 1e-300)
    rates = np.where(np.isnan(rates), overall, rates)
    outcomes = [(fold.held_count, rates, overall)]
    if family.sizing.caps_count:
        outcomes.append((fold.held_size - fold.held_count, 1 - rates, 1 - overall))
    total = np.zeros_like(rates)
    for seen, rate, usual in outcomes:
        floor = _FLOOR * np.minimum(usual * fold.held_size, 1)
        total += 2 * kl_div(seen, np.maximum(rate * fold.held_size, floor))
    return total


def _ranking(names: list[str], losses: Floats, weight: Floats, units: Ints | None) -> pl.DataFrame:
    loss = losses @ weight / weight.sum()
    excess = loss - loss.min()
    residuals = losses - losses[loss.argmin()] - excess[:, None]
    if units is None:
        variance = residuals**2 @ weight
    else:  # a unit's rows share their errors
        variance = np.array([(np.bincount(units, weight * each) ** 2).sum() for each in residuals])
    se = np.sqrt(variance) / weight.sum()
    table = pl.DataFrame({"candidate": names, "loss": loss, "excess": excess, "se": se})
    return table.sort("loss", maintain_order=True)
