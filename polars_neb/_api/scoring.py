"""Asking a model about a frame's rows, a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Ints, Mask
from polars_neb._core.caching import cached_property
from polars_neb._core.errors import warn
from polars_neb._input import kinds
from polars_neb._input.expressions import (
    across_rows_message,
    has_a_lag,
    may_look_across_rows,
    runs_on,
    without_lags,
)
from polars_neb._input.groups import (
    Spellings,
    comparable_keys,
    find_groups,
    is_text,
    number_groups,
    respelt,
)
from polars_neb._input.options import Unseen
from polars_neb._input.reader import (
    BALLAST,
    IS_INFORMATIVE,
    Reader,
    Span,
    as_doubles,
    as_expression,
    as_struct,
    require_column,
    select_sources,
    usable,
    with_sources,
)
from polars_neb._logs import watermark
from polars_neb._logs.volumes import Census
from polars_neb._pipeline.answer import as_column, ask, dtype_of
from polars_neb._pipeline.unit_states import Recall
from polars_neb._posterior.posterior import Estimator, Question
from polars_neb._stages.base import Conditioning, Memory
from polars_neb._stages.loop import by_default
from polars_neb._storage.contents import Contents


def add_column(
    model: Contents,
    frame: pl.DataFrame | pl.LazyFrame,
    question: Question,
    name: str | None,
    unseen: Unseen,
) -> pl.DataFrame | pl.LazyFrame:
    name = f"{model.labels['y']}_{question.SUFFIX}" if name is None else name
    model, sources = model_sources(model, frame.lazy(), question)
    # Built now, so that a wrong dtype is reported before the query runs.
    scorer = Scorer.of(
        model, select_sources(frame.lazy(), sources).collect_schema(), question, unseen
    )
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(scorer.score(with_sources(frame, sources), True).alias(name))
    answer = as_struct(sources).map_batches(
        lambda batch, **_: scorer.score(batch.struct.unnest().drop(BALLAST), scorer.needs_all_rows),
        return_dtype=dtype_of(question),
        is_elementwise=not scorer.needs_all_rows,
    )
    return frame.with_columns(answer.alias(name))


def model_sources(
    model: Contents, frame: pl.LazyFrame, question: Question, adds_up: bool = False
) -> tuple[Contents, dict[str, Any]]:
    """The model, ready for the question, and where its columns are in this frame."""
    schema = frame.collect_schema()
    model = ready_for(model, question, schema.names(), adds_up)
    sources = {
        key: _on_the_fitted_clock(model, _readable(model, key, source, schema), schema)
        for key, source in model.options.sources(model.count).items()
    }
    sources |= question.inputs
    if question.PREDICTS and is_lacking(sources["y"], schema.names()):
        sources["y"] = pl.lit(None, pl.Int64)
    for source in sources.values():
        if isinstance(source, str):
            require_column(frame, source)
    return model, sources


def ready_for(
    model: Contents, question: Question, columns: list[str], adds_up: bool = False
) -> Contents:
    """Intervals always come from the default options.

    New data may lack the weights, and a prediction needs them only if it `adds_up` the rows.
    """
    if is_lacking(model.options.weights, columns) or (question.PREDICTS and not adds_up):
        model = replace(model, reader=model.reader.with_options(weights=None))
    family = question.family_under_defaults(model.options.spec.family)
    if family is None:
        return model
    # Refitted now, once, and not by several of a query's threads.
    fitted = by_default(model.fitted, family)
    return replace(
        model,
        fitted=fitted,
        everyone=by_default(model.everyone, family) if model.options.by else fitted,
    )


def is_lacking(source: Any, columns: list[str]) -> bool:
    needed = source.meta.root_names() if isinstance(source, pl.Expr) else [source]
    return any(isinstance(name, str) and name not in columns for name in needed)


def _readable(model: Contents, key: str, source: Any, schema: pl.Schema) -> Any:
    """A saved expression that this Polars cannot run becomes a column's name."""
    if not isinstance(source, pl.Expr) or key not in model.texts:
        return source
    if not runs_on(source, schema):
        return model.texts[key]
    # `fit` refuses such an expression, but files before format 6 may hold one.
    if not is_lacking(source, schema.names()) and may_look_across_rows(
        without_lags(source), schema
    ):
        warn(across_rows_message(source, "with_columns"))
    return source


def _on_the_fitted_clock(model: Contents, source: Any, schema: pl.Schema) -> Any:
    """A source that reads the time column sees it in the fitted zone, so holidays do not move."""
    time = model.options.time
    if not (isinstance(time, str) and time in schema and isinstance(source, str | pl.Expr)):
        return source
    kind = model.reader.kinds["clock"]
    zone = getattr(schema[time], "time_zone", None)
    if not (zone and kind.startswith(kinds.ZONED)) or zone == kinds.zone_of(kind):
        return source
    local = as_expression(time).dt.convert_time_zone(kinds.zone_of(kind))
    if isinstance(source, str):
        return local if source == time else source
    roots = set(source.meta.root_names())
    if time not in roots or is_lacking(source, schema.names()):
        return source

    def evaluated(rows: pl.DataFrame) -> pl.Series:
        return rows.with_columns(local).select(source).to_series()

    return pl.struct(map(as_expression, sorted(roots))).map_batches(
        lambda rows, **_: evaluated(rows.struct.unnest()),
        return_dtype=evaluated(pl.DataFrame(schema=schema)).dtype,
    )


def key_spellings(model: Contents) -> dict[str, Spellings]:
    """Of the keys of `by`, and those of the units that are remembered or have rows that wait."""
    fitted = model.keys.to_dict()
    if model.units is not None:
        tables = [each for each in (model.units, model.waiting) if each is not None]
        for name in model.options.unit_names:
            if texts := [
                each[name].cast(pl.String) for each in tables if is_text(each[name].dtype)
            ]:
                fitted[name] = pl.concat(texts)
    return {
        name: Spellings(values.rechunk(), "key", model.labels[name])
        for name, values in fitted.items()
        if is_text(values.dtype)
    }


@dataclass(frozen=True)
class Scorer:
    model: Contents
    question: Question
    unseen: Unseen
    #: The model's keys in the new rows' dtypes, and their groups.
    keys: pl.DataFrame
    numbers: Ints
    #: Where the answer goes on from what the fit saw of a unit.
    recall: Recall | None
    conditioning: Conditioning
    #: Of the keys that are text.
    spellings: dict[str, Spellings]
    #: Where the rows to come are whole, if that is not to be read from them.
    span: Span | None = None

    @staticmethod
    def of(
        model: Contents,
        schema: pl.Schema,
        question: Question,
        unseen: Unseen,
        same_rows: bool = False,
    ) -> "Scorer":
        """`same_rows` says that the rows to come are those that were fitted."""
        labels = {name: str(source) for name, source in question.inputs.items()}
        labels |= {"w": "weights"} | model.labels
        model = replace(model, reader=replace(model.reader, labels=labels))
        model.reader.conversions(schema)
        conditioning: Conditioning = (
            "filtered" if not question.PREDICTS else "held out" if same_rows else "forecast"
        )
        recalls = model.options.unit and (
            conditioning == "forecast" or model.options.time is not None
        )
        recall = (
            Recall.of(model.units, model.fitted, model.reader, schema)
            if recalls and not same_rows
            else None
        )
        keys, numbers = comparable_keys(model.keys, schema, labels)
        return Scorer(
            replace(model, units=None, waiting=None),
            question,
            unseen,
            keys,
            numbers,
            recall,
            conditioning,
            {} if same_rows else key_spellings(model),
            model.reader.span if same_rows else None,
        )

    @property
    def gathers(self) -> bool:
        """Whether a unit's rows, which may lie anywhere, must all be in one batch."""
        options = self.model.options
        return bool(options.unit) and (self.conditioning != "forecast" or bool(options.every))

    @property
    def needs_all_rows(self) -> bool:
        return self.gathers or bool(self._lagged)

    @cached_property
    def _lagged(self) -> list[str]:
        options = self.model.options
        named = zip(options.given_covariate_names, options.covariates, strict=True)
        return [name for name, source in named if has_a_lag(source)]

    @property
    def memory(self) -> Memory | None:
        return self.recall.memory if self.recall else None

    @cached_property
    def _estimators(self) -> tuple[Estimator, Estimator]:
        return Estimator(self.model.fitted), Estimator(self.model.everyone)

    @cached_property
    def _levels(self) -> dict[str, Spellings]:
        """What each text covariate was seen to hold."""
        effects = self.model.everyone.effects
        names = self.model.options.given_covariate_names
        own = self.model.fitted.effects.own if self.model.fitted.effects else []
        found: dict[str, set[str | None]] = {}
        for regression in filter(None, [effects.of(0), *own] if effects and effects.own else own):
            for axis in regression.axes:
                if axis.covariate < len(names):  # a key has its own spellings
                    found.setdefault(names[axis.covariate], set()).update(axis.levels)
        return {
            name: Spellings(
                pl.Series(list(each), dtype=pl.String), "covariate", self.model.labels[name]
            )
            for name, each in found.items()
            if each
        }

    def score(self, rows: pl.DataFrame, whole: bool) -> pl.Series:
        """`rows` have internal names. `whole` says that they are all of the data."""
        reader, memory = self.model.reader, self.memory
        values = np.full((len(self.question.fields), rows.height), np.nan)
        for estimator, some, at in self.parts(rows, whole):
            answers = ask(estimator, reader, some, self.question, self.conditioning, memory)
            if len(at) == rows.height:
                return as_column(dtype_of(self.question), answers)
            values[:, at] = answers
        return as_column(dtype_of(self.question), values)

    def numbered(self, rows: pl.DataFrame, whole: bool, stamped: bool = False) -> pl.DataFrame:
        """Cleaned, with each row's `group`, or -1."""
        cleaned = respelt(self.model.reader.check(rows, whole, stamped), self._levels)
        if whole:
            self._check_lags(cleaned)
        keys = self.keys
        group = find_groups(
            rows.with_columns(pl.col(key.name).cast(key.dtype) for key in keys), keys
        )
        return cleaned.with_columns(
            group=np.append(self.numbers, -1)[group] if keys.width else group
        )

    def parts(
        self, rows: pl.DataFrame, whole: bool
    ) -> Iterator[tuple[Estimator, pl.DataFrame, Ints]]:
        """The usable rows of the fitted groups, and then of the others, and where they are."""
        reader = self.model.reader
        rows = respelt(rows, self.spellings)
        cleaned = self.numbered(rows, whole)
        new = self._is_new(cleaned, reader, cleaned["group"].to_numpy())
        if new.any():
            self._check_unseen(rows.filter(new))
        if self.keys.width and new.any():  # unseen groups must not be merged
            cleaned = cleaned.with_columns(within=number_groups(rows.select(self.keys.columns))[0])
        if self.recall:
            cleaned = cleaned.with_columns(remembered=self.recall.places(cleaned))
        cleaned, kept = usable(cleaned, reader, self.conditioning)
        at = np.arange(rows.height) if kept is None else np.flatnonzero(kept)
        new = new if kept is None else new[kept]
        if self.conditioning != "forecast" and reader.span:
            span = self.span or watermark.span_to_score(Census.of(cleaned, reader), reader)
            cleaned = watermark.marked(cleaned, reader, span)
        (known, everyone) = self._estimators
        if not new.any():
            yield known, cleaned, at
            return
        yield known, cleaned.filter(~new).drop("within", strict=False), at[~new]
        if self.unseen == "pooled":
            yield everyone, cleaned.filter(new).with_columns(group=0), at[new]

    def _check_lags(self, cleaned: pl.DataFrame) -> None:
        for name in self._lagged:
            if cleaned.height and cleaned[name].null_count() == cleaned.height:
                source = self.model.options.sources(self.model.count)[name]
                raise ValueError(
                    f"the covariate {source} is null in every row, since the frame lacks the other "
                    "rows that it looks back at. Include those, or fit on it as a column"
                )

    def _check_unseen(self, rows: pl.DataFrame) -> None:
        if self.unseen == "raise":
            which = self.model.reader.describe_group(rows.row(0, named=True))
            raise ValueError(
                f"the model has no rule for group {which or 'of all rows'}; "
                'pass unseen="pooled" or unseen="null", or fit again'
            )

    def _is_new(self, cleaned: pl.DataFrame, reader: Reader, group: Ints) -> Mask:
        """A group fitted on no information is as good as unseen, once a row brings some."""
        empty = np.append(~self.model.fitted.priors.has_data, False)
        if not empty.any() or self.conditioning == "held out":
            return np.asarray(group < 0)
        full = as_doubles(cleaned, reader.options.size)
        informative = (
            full.select(pl.sql_expr(IS_INFORMATIVE).fill_null(False)).to_series().to_numpy()
        )
        return np.asarray(
            (group < 0) | (empty[group] & (informative | (self.conditioning == "forecast")))
        )
