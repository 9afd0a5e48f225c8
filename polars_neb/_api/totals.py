"""`Model.total` and `Model.sample`: what a frame's rows will be, taken together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_neb._api.scoring import Scorer, model_sources
from polars_neb._api.summaries import without_clashes
from polars_neb._core.arrays import Ints, Mask, as_floats
from polars_neb._families.beta import odds
from polars_neb._input.groups import distinct_rows
from polars_neb._input.options import Column, Unseen
from polars_neb._input.reader import as_expression, to_rows, with_nulls, with_sources
from polars_neb._logs.periods import completed
from polars_neb._pipeline.unit_states import past_rows, past_rows_error, recalled
from polars_neb._posterior.posterior import Estimator, Posterior, Predicted
from polars_neb._posterior.totals import MOMENTS, Drawn, fill, moments_by_key, ranges
from polars_neb._stages.base import Rows, Times
from polars_neb._stages.loop import Fitted
from polars_neb._storage.contents import Contents

_MOST_VALUES = 10**9


class _ScoredRows(NamedTuple):
    """The rows of the fitted groups, or those of the others, as they were read."""

    estimator: Estimator
    rows: Rows
    #: By row. It also tells apart the groups that an unseen group's rule serves.
    group: Ints
    #: The frame's rows that it serves, and their places in `rows`. With `every`, rows of one unit
    #: and period have one place.
    at: Ints
    place: Ints


def _parts(
    model: Contents,
    frame: pl.DataFrame,
    unseen: Unseen,
    given_counts: bool = False,
    adds_up: bool = False,
) -> Iterator[_ScoredRows]:
    """With `given_counts`, a row that has a count is conditioned on it."""
    question = Predicted()
    model, sources = model_sources(model, frame.lazy(), question, adds_up)
    if model.options.by:
        model = replace(model, fitted=_moving_together(model), everyone=_for_any_group(model))
    if not given_counts:
        sources["y"] = pl.lit(None, pl.Int64)
    table = with_sources(frame, sources)
    scorer = Scorer.of(model, table.schema, question, unseen)
    for estimator, some, at in scorer.parts(table, whole=True):
        if some.is_empty():
            continue
        if past_rows(estimator.fitted, scorer.model.reader, some, scorer.memory).any():
            raise past_rows_error()
        some, place = completed(some, scorer.model.reader, fill=False)
        group = some["within" if "within" in some.columns else "group"].to_numpy()
        rows = to_rows(some, scorer.model.reader, estimator.fitted.priors.n_groups, "forecast")
        rows = recalled(rows, some, scorer.memory)
        if given_counts:
            count, size = np.maximum(rows.count, 0), rows.size * (rows.count >= 0)
            rows = replace(rows, count=count, size=size, conditioning="filtered")
        yield _ScoredRows(
            estimator, rows, group, at, np.arange(len(at)) if place is None else place
        )


def _for_any_group(model: Contents) -> Fitted:
    """An unseen group's prior is that of all groups' units. Its own units share one level."""
    fitted = model.fitted.prior
    prior = replace(
        model.everyone.prior,
        among_groups=0.0 if model.options.pool else fitted.variance_of_levels(),
        of_all_groups=fitted.variance_of_mean_level(),
    )
    return model.everyone.with_stage(prior)


def _moving_together(model: Contents) -> Fitted:
    """Groups that were fitted apart share what the rule for unseen groups found in all units."""
    time, of_all = model.fitted.time, model.everyone.time
    if model.options.pool or not (time and of_all and (together := of_all.of(0))):
        return model.fitted
    if span := model.reader.span:  # `update` does not move that rule on
        last = np.array([span.last])
        now = Times(last, last if model.reader.kinds["clock"].startswith("date") else None)
        together = replace(together, layers=[each.as_sure_at(now) for each in together.layers])
    return model.fitted.with_stage(replace(time, among_groups=together))


def total(
    model: Contents, frame: pl.DataFrame, by: tuple[Column, ...], level: float, unseen: Unseen
) -> pl.DataFrame:
    keys = pl.DataFrame()
    key: Ints = np.zeros(frame.height, dtype=np.int64)
    if by:
        given = frame.select(map(as_expression, by))
        names = [f"k{index}" for index in range(given.width)]
        keys, key = distinct_rows(given.rename(dict(zip(given.columns, names, strict=True))))
        order = keys.select(pl.arg_sort_by(names, nulls_last=True)).to_series().to_numpy()
        keys = keys[order].rename(dict(zip(names, given.columns, strict=True)))
        key = np.argsort(order)[key]
    n_keys = keys.height if by else 1
    moments = np.zeros((MOMENTS, n_keys))
    answered = np.zeros(frame.height, dtype=bool)
    for estimator, rows, group, at, place in _parts(model, frame, unseen, adds_up=True):
        own_key = np.zeros(len(rows), dtype=np.int64)
        own_key[place] = key[at]
        if (own_key[place] != key[at]).any():
            raise ValueError(
                "by splits a unit's period in two, but with every the period has one count"
            )
        moments += moments_by_key(estimator, rows, group, own_key, n_keys)
        answered[at] = True
    # A total that left out a row with no prediction would be too low, so it is null.
    unanswered = np.bincount(key[~answered], minlength=n_keys)
    known: Mask = (unanswered == 0) & ~np.isnan(moments).any(axis=0)
    found = np.full((3, n_keys), np.nan)
    family = model.options.spec.family.borrowing.on_means
    found[:, known] = moments[1, known], *ranges(family, moments[:, known], level)
    expected, lower, upper = map(with_nulls, ("expected", "lower", "upper"), found)
    return without_clashes(
        [*keys.get_columns(), expected, lower.cast(pl.Int64), upper.cast(pl.Int64)]
    )


def sample(
    model: Contents, frame: pl.DataFrame, n: int, of: Drawn, seed: int | None, unseen: Unseen
) -> pl.Series:
    if frame.height * n > _MOST_VALUES:
        raise ValueError(
            f"{n:,} draws for {frame.height:,} rows pass the limit of {_MOST_VALUES:,} values; "
            "draw fewer, or use total for a sum"
        )
    generator = np.random.default_rng(seed)
    draws = np.zeros((frame.height, n), dtype=np.int64 if of == "count" else np.float64)
    known = np.zeros(frame.height, dtype=bool)
    given_counts = of == "rate" and not model.options.unit
    for estimator, rows, group, at, place in _parts(model, frame, unseen, given_counts):
        first = np.empty(len(rows), dtype=np.int64)
        first[place] = at
        is_known = fill(draws, first, Posterior.of(estimator, rows), group, of, generator)
        repeated = first[place] != at
        draws[at[repeated]] = draws[first[place[repeated]]]
        known[at] = is_known[place]
    if of == "rate" and model.options.on_odds:
        draws = odds(as_floats(draws))
    column = (
        pl.Series(draws.ravel()).reshape((frame.height, n))
        if frame.height
        else pl.Series(dtype=pl.Array(pl.Series(draws.ravel()).dtype, n))
    )
    return column if known.all() else pl.select(pl.when(pl.Series(known)).then(column)).to_series()
