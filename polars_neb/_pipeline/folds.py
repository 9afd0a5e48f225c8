"""`folds`: each row is predicted from the rows of the other folds (cross-fitting)."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, as_floats, offsets_of
from polars_neb._input import sampling
from polars_neb._input.aggregate import in_batches
from polars_neb._input.groups import distinct_rows
from polars_neb._input.records import to_rows
from polars_neb._pipeline.fallbacks import warn_of_fallbacks
from polars_neb._pipeline.fitting import Fitter
from polars_neb._posterior.estimates import Estimator
from polars_neb._questions.question import Question

# Each fold is a fit. A column with more values, such as a patient's number, is dealt into so many.
_MOST_FOLDS = 50
# SplitMix64's multipliers.
_MIXERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def assign_folds(group: Ints, folds: int) -> Ints:
    """By each row's position in its group. Every run of `folds` rows has one in each fold.

    The runs start at scrambled folds, or a table that repeats itself could put a unit in just one.
    """
    order = np.argsort(group, kind="stable")
    position = np.empty(len(group), dtype=np.int64)
    position[order] = np.arange(len(group)) - offsets_of(np.bincount(group))[group[order]]
    scrambled = (position // folds).astype(np.uint64)
    for mixer in _MIXERS:
        scrambled *= np.uint64(mixer)
        scrambled ^= scrambled >> np.uint64(31)
    return (position + (scrambled % np.uint64(folds)).astype(np.int64)) % folds


def folds_of_values(group: Ints, values: pl.Series) -> Ints:
    """A fold for each distinct value in a group, null included. Rows of one value stay together."""
    distinct, place = distinct_rows(pl.DataFrame({"group": group, "value": values}))
    if values.dtype.base_type() in (pl.Categorical, pl.Enum):
        distinct = distinct.cast({"value": pl.String})
    order = distinct.select(pl.arg_sort_by("group", "value")).to_series().to_numpy()
    fold = np.empty(distinct.height, dtype=np.int64)
    fold[order] = assign_folds(distinct["group"].to_numpy()[order], _MOST_FOLDS)
    return fold[place]


def cross_fitted(
    fitter: Fitter,
    frame: pl.DataFrame,
    n_groups: int,
    fold: Ints,
    n_folds: int | None,
    question: Question,
) -> Floats:
    """Fields by rows, for usable rows with their `group`. Every stage is fitted for each fold.

    With `n_folds`, a weighted row is one row in its own fold, and its repeats are spread over all.
    """
    reader = fitter.reader
    if reader.options.covariates:
        sampling.Survey.of(sampling.informative(in_batches(frame), reader), n_groups, reader)
    rows = to_rows(frame, reader, n_groups)
    spread = np.maximum(rows.weight - 1, 0) * bool(n_folds)
    found = np.empty((len(question.fields), frame.height))
    for number, held in enumerate(fold == each for each in np.unique(fold)):
        left = (rows.weight - spread) * ~held + spread * (1 - 1 / (n_folds or 1))
        is_hidden = held & (left == 0)
        hidden = replace(
            rows,
            count=np.where(is_hidden, -1, rows.count),
            weight=np.where(is_hidden, rows.weight, left),
        )
        fitted = fitter.of_rows(hidden.of_whole_units(hidden.count >= 0))[0]
        if number == 0:
            warn_of_fallbacks(fitted)
        # A hidden row leaves nothing to be left out, so it sees its unit's whole.
        staged = fitted.apply(hidden).at(held)
        seen = replace(staged, count=as_floats(rows.count[held]), conditioning="forecast")
        found[:, held] = question.answer(Estimator(fitted), seen, are_staged=True)
    return found
