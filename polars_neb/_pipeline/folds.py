"""`predict` without `time`: each row is predicted from the other folds' rows (cross-fitting).

Leaving out only the row itself would give a unit's highest count its lowest rate, and a tree model
would read the count from that.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats, Ints, Mask, as_floats, offsets_of
from polars_neb._input import sampling
from polars_neb._input.groups import distinct_rows
from polars_neb._input.histograms import in_batches
from polars_neb._input.reader import to_rows
from polars_neb._pipeline.fit import Fitter, warn_of_fallbacks
from polars_neb._posterior.posterior import Estimator, Question
from polars_neb._stages.base import Rows

DEFAULT_FOLDS = 5
#: Each fold is a fit. A column with more values, such as a patient's number, is dealt into so many.
MOST_FOLDS = 50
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


def _folds_of_rows(group: Ints, has_count: Mask, n_folds: int) -> Ints:
    """Rows with no count are one more fold, so that they are predicted from all the others."""
    fold = np.full(len(group), n_folds)
    fold[has_count] = assign_folds(group[has_count], n_folds)
    return fold


def _folds_of_values(group: Ints, values: pl.Series) -> Ints:
    """A fold for each distinct value in a group, null included. Rows of one value stay together."""
    distinct, place = distinct_rows(pl.DataFrame({"group": group, "value": values}))
    if values.dtype.base_type() in (pl.Categorical, pl.Enum):
        distinct = distinct.cast({"value": pl.String})
    # One column at a time, since older Polars cannot sort by several if one is nested.
    order = distinct["value"].arg_sort().to_numpy()
    fold = np.empty(distinct.height, dtype=np.int64)
    fold[order] = assign_folds(distinct["group"].to_numpy()[order], MOST_FOLDS)
    return fold[place]


def cross_fitted(
    fitter: Fitter, frame: pl.DataFrame, n_groups: int, n_folds: int | None, question: Question
) -> Floats:
    """Fields by rows, for usable rows with their `group` and, without `n_folds`, their `fold`.

    Every stage is fitted for each fold. With `n_folds`, a weighted row is one row in its own fold,
    and its repeats are spread over all.
    """
    reader = fitter.reader
    if reader.options.covariates:
        sampling.Survey.of(sampling.informative(in_batches(frame), reader), n_groups, reader)
    # Groups that are fitted apart must not depend on each other's folds either.
    scope = frame["group"].to_numpy() * (not reader.options.pool)
    if n_folds:
        fold = _folds_of_rows(scope, frame["y"].to_numpy() >= 0, n_folds)
    else:
        fold = _folds_of_values(scope, frame["fold"])

    # Rows that are alike share the work.
    distinct, place = distinct_rows(frame.with_columns(fold=fold))
    copies = np.bincount(place, minlength=distinct.height)
    weight = distinct["w"].to_numpy() if "w" in distinct.columns else 1.0
    rows = to_rows(distinct.with_columns(w=as_floats(weight * copies)), reader, n_groups)
    spread = np.maximum(rows.weight - copies, 0) * bool(n_folds)
    fold = distinct["fold"].to_numpy()

    found = np.empty((len(question.fields), distinct.height))
    for number in np.unique(fold):
        held = fold == number
        share_held = 1 / n_folds if n_folds and number < n_folds else 0
        shown = with_weights(rows, (rows.weight - spread) * ~held + spread * (1 - share_held))
        fitted = fitter.fit_rows(shown.take_units(shown.count >= 0))[0]
        if number == fold.min():
            warn_of_fallbacks(fitted)
        found[:, held] = answer_held(Estimator(fitted), shown, held, rows.count, question)
    return found[:, place]


def with_weights(rows: Rows, weight: Floats) -> Rows:
    """A row that is left with none has its count hidden."""
    is_hidden = (weight == 0) & (rows.weight > 0)
    return replace(
        rows,
        count=np.where(is_hidden, -1, rows.count),
        weight=np.where(is_hidden, rows.weight, weight),
    )


def answer_held(
    estimator: Estimator, shown: Rows, held: Mask, count: Floats | Ints, question: Question
) -> Floats:
    """Fields by held rows. Each sees what is shown of its unit, and `count` is its outcome."""
    staged = estimator.fitted.apply(shown).at(held)
    asked = replace(staged, count=as_floats(count[held]), conditioning="forecast")
    return question.answer(estimator, asked, are_staged=True)
