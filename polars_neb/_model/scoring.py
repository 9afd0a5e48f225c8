"""Asking a model about a frame's rows, a batch at a time."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polars_neb._arrays import Floats, Ints, Mask
from polars_neb._fit.answers import Question
from polars_neb._fit.learning import unit_rows
from polars_neb._model.contents import ModelContents
from polars_neb._options import Options, Unseen
from polars_neb._rows import checking, sql
from polars_neb._rows.groups import comparable_keys, find_groups, number_groups
from polars_neb._rows.units import gather


def add_column(
    model: ModelContents,
    frame: pl.DataFrame | pl.LazyFrame,
    question: Question,
    name: str,
    unseen: Unseen,
) -> pl.DataFrame | pl.LazyFrame:
    lazy = frame.lazy()
    options = usable_options(model, lazy.collect_schema().names())
    sources = checking.sources(model.count, options) | question.inputs
    for source in sources.values():
        if isinstance(source, str):
            checking.require_column(lazy, source)
    # Built now, so that a wrong dtype is reported before the query runs.
    scorer = Scorer.of(
        model, options, checking.select(lazy, sources).collect_schema(), question, unseen
    )
    inputs = pl.struct(checking.expression(source).alias(key) for key, source in sources.items())
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(
            scorer.score(frame.select(inputs).to_series().struct.unnest(), True).alias(name)
        )
    # A unit's rows may lie anywhere, so with `unit` the function must see them all.
    answer = inputs.map_batches(
        lambda batch: scorer.score(batch.struct.unnest(), bool(options.unit)),
        return_dtype=question.dtype,
        is_elementwise=not options.unit,
    )
    return frame.with_columns(answer.alias(name))


def usable_options(model: ModelContents, columns: list[str]) -> Options:
    """New data may lack the weights."""
    options, weights = model.options, model.options.weights
    needed = weights.meta.root_names() if isinstance(weights, pl.Expr) else [weights]
    lacking = any(isinstance(name, str) and name not in columns for name in needed)
    return replace(options, weights=None) if lacking else options


@dataclass(frozen=True)
class Scorer:
    model: ModelContents
    options: Options
    question: Question
    unseen: Unseen
    #: The model's keys in the new rows' dtypes, and their groups.
    keys: pl.DataFrame
    numbers: Ints

    @staticmethod
    def of(
        model: ModelContents,
        options: Options,
        schema: pl.Schema,
        question: Question,
        unseen: Unseen,
    ) -> "Scorer":
        labels = {"t": str(question.above), "w": "weights"} | model.labels
        checking.conversions(schema, labels)
        kinds = zip(model.kinds, checking.covariate_kinds(schema, labels), strict=True)
        for name, (old, new) in zip(checking.lettered(labels, "x"), kinds, strict=True):
            if old != new and "null" not in (old, new):
                raise TypeError(
                    f"covariate {labels[name]!r} has dtype {schema[name]}, but the model was "
                    f"fitted on a {old}; cast it"
                )
        known = comparable_keys(model.keys, schema, labels)
        return Scorer(replace(model, labels=labels), options, question, unseen, *known)

    def score(self, rows: pl.DataFrame, whole: bool) -> pl.Series:
        """`rows` have internal names. `whole` says that they are all of the data."""
        model, options, keys = self.model, self.options, self.keys
        cleaned = checking.check(rows, options, model.labels, whole)
        group = find_groups(
            rows.with_columns(pl.col(key.name).cast(key.dtype) for key in keys), keys
        )
        group = np.append(self.numbers, -1)[group] if keys.width else group
        new = self._is_new(cleaned, group)
        if self.unseen == "raise" and new.any():
            which = sql.describe_group(model.labels, rows.row(int(new.argmax()), named=True))
            raise ValueError(
                f"the model has no rule for group {which or 'of all rows'}; "
                'pass unseen="pooled" or unseen="null", or fit again'
            )
        group = np.where(new, -1, group)
        if not options.unit:
            return self.question.column(self._values(cleaned.with_columns(group=group)))

        # Unseen groups must not be merged with each other, so they are numbered afresh.
        apart = number_groups(rows.select(keys.columns))[0] if keys.width else 0 * group
        gathered = gather(cleaned.with_columns(group=apart), options, model.labels)
        of_unit = group[gathered.example]
        of_unit[gathered.place[new]] = -1
        known = [each.bursts for each in (model.learned, model.everyone) if each.bursts is not None]
        bursts = np.vstack(known) if known else np.zeros((1, 5))
        units = unit_rows(gathered, options, bursts[of_unit]).with_columns(group=of_unit)
        return self.question.column(
            self.question.through_units(self._values, cleaned, units, gathered.place)
        )

    def _is_new(self, cleaned: pl.DataFrame, group: Ints) -> Mask:
        """A group fitted on no information is as good as unseen, once a row brings some."""
        count, size = checking.counts_and_sizes(cleaned, self.options.size)
        informative = (count != sql.INVALID) & (size > 0)
        if "w" in cleaned.columns:
            informative &= cleaned["w"].to_numpy() > 0
        empty = np.append(self.model.rules.histograms.lengths == 0, False)
        return np.asarray((group < 0) | (informative & empty[group]))

    def _values(self, rows: pl.DataFrame) -> Floats:
        """A group of -1 is unseen."""
        answer = partial(self.question.values, size=self.options.size)
        new = rows["group"].to_numpy() < 0
        if not new.any():
            return answer(self.model.learned, rows)
        values = np.full((len(self.question.fields), rows.height), np.nan)
        values[:, ~new] = answer(self.model.learned, rows.filter(~new))
        if self.unseen == "pooled":
            values[:, new] = answer(self.model.everyone, rows.filter(new).with_columns(group=0))
        return values
