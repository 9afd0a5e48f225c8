"""`Model.total` and `Model.sample`: what a frame's rows will be, taken together."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_neb._answer.joint import Forecasts, Future, moments_by_key, ranges
from polars_neb._answer.question import Question
from polars_neb._api.scoring import Scorer, model_sources
from polars_neb._api.tables import without_clashes
from polars_neb._core.arrays import Ints, Mask, as_floats
from polars_neb._families.beta import odds
from polars_neb._input import checking
from polars_neb._input.groups import distinct_rows
from polars_neb._input.logs import completed
from polars_neb._input.options import Column, Unseen
from polars_neb._input.records import to_rows
from polars_neb._pipeline.asking import recalled
from polars_neb._storage.contents import Contents

Drawn: TypeAlias = Literal["count", "rate"]
_MOST_VALUES = 10**9


def _futures(
    model: Contents, frame: pl.DataFrame, unseen: Unseen
) -> Iterator[tuple[Future, Ints, Ints]]:
    """Those of the fitted groups' rows, and of the others'. Also the frame's rows that each serves,
    and their places in it. With `every`, rows of one unit and period have one place.
    """
    question = Question("predicted")
    model, sources = model_sources(model, frame.lazy(), question)
    rows = checking.with_sources(frame, sources | {"y": pl.lit(None, pl.Int64)})
    scorer = Scorer.of(model, rows.schema, question, unseen)
    for estimator, some, at in scorer.parts(rows, whole=True):
        if some.is_empty():
            continue
        table, place = completed(some, scorer.model.reader, fill=False)
        group = table["within" if "within" in table.columns else "group"].to_numpy()
        staged = to_rows(table, scorer.model.reader, estimator.fitted.priors.n_groups, "forecast")
        staged = recalled(staged, table, scorer.memory)
        yield Future(estimator, staged, group), at, np.arange(len(at)) if place is None else place


def total(
    model: Contents, frame: pl.DataFrame, by: tuple[Column, ...], level: float, unseen: Unseen
) -> pl.DataFrame:
    keys = pl.DataFrame()
    key: Ints = np.zeros(frame.height, dtype=np.int64)
    if by:
        given = frame.select(map(checking.expression, by))
        names = [f"k{index}" for index in range(given.width)]
        keys, key = distinct_rows(given.rename(dict(zip(given.columns, names, strict=True))))
        order = keys.select(pl.arg_sort_by(names, nulls_last=True)).to_series().to_numpy()
        keys = keys[order].rename(dict(zip(names, given.columns, strict=True)))
        key = np.argsort(order)[key]
    n_keys = keys.height if by else 1
    moments = np.zeros((3, n_keys))
    answered = np.zeros(frame.height, dtype=bool)
    for future, at, place in _futures(model, frame, unseen):
        own_key = np.zeros(len(future.rows), dtype=np.int64)
        own_key[place] = key[at]
        if (own_key[place] != key[at]).any():
            raise ValueError(
                "by splits a unit's period in two, but with every the period has one count"
            )
        moments += moments_by_key(future, own_key, n_keys)
        answered[at] = True
    # A total that left out a row with no prediction would be too low, so it is null.
    unanswered = np.bincount(key[~answered], minlength=n_keys)
    known: Mask = (unanswered == 0) & ~np.isnan(moments).any(axis=0)
    found = np.full((3, n_keys), np.nan)
    family = model.options.spec.family.borrowing.on_means
    found[:, known] = moments[1, known], *ranges(family, moments[:, known], level)
    expected, lower, upper = map(checking.with_nulls, ("expected", "lower", "upper"), found)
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
    for future, at, place in _futures(model, frame, unseen):
        forecasts = Forecasts.of(*future)
        first = np.empty(len(future.rows), dtype=np.int64)
        first[place] = at
        forecasts.fill(draws, first, of == "count", generator)
        repeated = first[place] != at
        draws[at[repeated]] = draws[first[place[repeated]]]
        known[at] = ~np.isnan(forecasts.rate[place])
    if of == "rate" and model.options.on_odds:
        draws = odds(as_floats(draws))
    column = (
        pl.Series(draws.ravel()).reshape((frame.height, n))
        if frame.height
        else pl.Series(dtype=pl.Array(pl.Series(draws.ravel()).dtype, n))
    )
    return column if known.all() else pl.select(pl.when(pl.Series(known)).then(column)).to_series()
