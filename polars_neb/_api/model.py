"""Fit once, apply anywhere: `fit`, `Model` and `load`."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import polars as pl

from polars_neb._api import summaries, totals, update
from polars_neb._api.future import future
from polars_neb._api.scoring import add_column, model_sources
from polars_neb._api.summaries import effects
from polars_neb._families.power_series import PowerSeries
from polars_neb._input import options as opt
from polars_neb._input.expressions import (
    ArrowTable,
    as_polars,
    check_row_by_row,
    collected,
    output_names,
    resolved_sources,
)
from polars_neb._input.options import (
    Column,
    Options,
    Prior,
    check_above,
    check_choice,
    check_level,
    parse,
)
from polars_neb._input.reader import Reader, select_sources, with_sources
from polars_neb._logs.watermark import Until
from polars_neb._pipeline.fit import progress_bar, warn_of_fallbacks
from polars_neb._pipeline.streaming import fit_query
from polars_neb._pipeline.unit_states import remember
from polars_neb._posterior.posterior import Described, Predicted, Shrunk
from polars_neb._posterior.totals import Drawn
from polars_neb._storage import format as storage
from polars_neb._storage.contents import Contents
from polars_neb._storage.format import File

# --------------------------------------------------------------------------------------------------
# From a frame, which may not fit in memory, to a model's contents.


def train(
    frame: pl.LazyFrame,
    count: Column,
    options: Options,
    progress: bool,
    remembers: bool,
    until: Until = None,
) -> Contents:
    """Each of the sources is one column."""
    bar = progress_bar(progress)
    options = replace(options, names_units=options.names_units and remembers)
    sources = options.sources(count)
    labels = {name: output_names(frame, source)[0] for name, source in sources.items()}
    query = select_sources(frame, sources)
    reader = Reader.of(options, labels, query.collect_schema())
    trained = fit_query(query, reader, bar, until)
    reader = trained.reader
    warn_of_fallbacks(trained.fitted, trained.everyone if options.by else None)
    units = None
    if remembers and trained.rows is not None:
        units = remember(trained.fitted, reader, trained.frame, trained.rows)
    waiting = trained.waiting
    if waiting is not None and not remembers:  # they are counted, but nothing of a unit is kept
        waiting = waiting.select("group", withheld=True)
    return Contents(
        count, reader, trained.keys, trained.fitted, trained.everyone, units, waiting=waiting
    )


# --------------------------------------------------------------------------------------------------
# A model's options as its call to `fit` would have them.


def _options_as_text(options: Options) -> dict[str, str]:
    """Those that are not at their defaults."""
    spec, prior = options.spec, options.prior
    sizing = spec.family.sizing
    has_default_size = isinstance(options.size, float) and options.size == sizing.default
    bounds = tuple(end if math.isfinite(end) else None for end in spec.bounds)
    given = {
        "loss": "scaled" if spec.scaled else None,
        sizing.option or "size": None if has_default_size else options.size,
        "weights": options.weights,
        "by": _one_or_all(options.by),
        "pool": options.pool or None,
        "covariates": _one_or_all(options.covariates),
        "unit": _one_or_all(options.unit),
        "time": options.time,
        "every": options.every and options.every.every,
        "target": "natural" if spec.family.natural else None,
        "method": None if spec.method == "auto" else spec.method,
        "bandwidth": _one_or_all(spec.bandwidth or ()),
        "monotone": None if spec.monotone else False,
        "bounds": None if bounds == (None, None) else bounds,
        "on_invalid": None if options.on_invalid == "raise" else options.on_invalid,
    }
    texts = {name: _text(value) for name, value in given.items() if value is not None}
    if prior:
        texts["prior"] = f"Prior(mean={_text(prior.mean)}, strength={_text(prior.strength)})"
    return texts


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return list(values) if len(values) > 1 else values[0] if values else None


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return str(value) if isinstance(value, pl.Expr) else repr(value)


# --------------------------------------------------------------------------------------------------
# Fit once, apply anywhere: `fit`, `Model` and `load`.

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """A rule for each group. Get one from `fit` or `load`."""

    def __init__(self, _fitted: Contents, /) -> None:
        self._contents = _fitted

    def __repr__(self) -> str:
        model = self._contents
        family = model.options.spec.family.name
        shown = "".join(
            f", {name}={text}" for name, text in _options_as_text(model.options).items()
        )
        return f"<Model of {model.labels['y']!r}: {family}, {model.n_groups} group(s){shown}>"

    @property
    def summary(self) -> pl.DataFrame:
        """A row per group: keys, units, distinct_counts, method, bandwidth, risk, raw_risk, status.

        `risk` and `raw_risk` estimate the loss per unit with and without shrinking. `pool` adds
        `borrowed`, from 0 to 1, and `unit` adds `burstiness`, a usual row's excess variance.
        `time` adds `half_life`, how long a change in a rate takes to half fade, `seasons`, and
        `waiting`, the rows that are not yet counted.
        """
        return summaries.summary(self._contents)

    @property
    def rules(self) -> pl.DataFrame:
        """The lookup table: keys, count, size (if it was a column) and estimate.

        It lists what the fit saw. `transform` also serves counts, sizes and groups that it did not.
        """
        return summaries.lookup_table(self._contents)

    @property
    def effects(self) -> pl.DataFrame:
        """Covariate, value (as text), effect and 90% interval, by level or point of a curve.

        An effect adds to the log of the prior's mean rate, or to its log odds. The groups' keys
        come first if each was fitted alone.
        """
        return effects(self._contents)

    @property
    def units(self) -> pl.DataFrame:
        """A row per unit: keys, rows, events, size, and its rate with a 90% interval.

        With `time` the rate is that at its `last_time`. With covariates, `expected` is the events
        that they predict, and `ratio`, with its interval, is the unit's events over those.
        """
        return summaries.units(self._contents)

    @overload
    def transform(
        self, frame: pl.LazyFrame, *, name: str | None = ..., unseen: opt.Unseen = ...
    ) -> pl.LazyFrame: ...

    @overload
    def transform(
        self, frame: pl.DataFrame | ArrowTable, *, name: str | None = ..., unseen: opt.Unseen = ...
    ) -> pl.DataFrame: ...

    def transform(
        self, frame: Any, *, name: str | None = None, unseen: opt.Unseen = "pooled"
    ) -> pl.DataFrame | pl.LazyFrame:
        """Add each row's estimate. A lazy frame stays lazy and can be streamed to a sink.

        Parameters
        ----------
        frame
            Needs the columns that the fit used, except the weights.
        name
            The new column; by default the count's name with "_shrunk".
        unseen
            What a group that was not fitted gets: one rule fitted to all groups together,
            nulls, or a ValueError.
        """
        check_choice("unseen", unseen, opt.Unseen)
        return add_column(self._contents, as_polars(frame), Shrunk(), name, unseen)

    @overload
    def posterior(
        self,
        frame: pl.LazyFrame,
        level: float = ...,
        above: float | Column | None = ...,
        name: str | None = ...,
        unseen: opt.Unseen = ...,
    ) -> pl.LazyFrame: ...

    @overload
    def posterior(
        self,
        frame: pl.DataFrame | ArrowTable,
        level: float = ...,
        above: float | Column | None = ...,
        name: str | None = ...,
        unseen: opt.Unseen = ...,
    ) -> pl.DataFrame: ...

    def posterior(
        self,
        frame: Any,
        level: float = 0.9,
        above: float | Column | None = None,
        name: str | None = None,
        unseen: opt.Unseen = "pooled",
    ) -> pl.DataFrame | pl.LazyFrame:
        """Add the struct that `neb.posterior` gives, by default as "<count>_posterior".

        It is that of the default options, whatever the model's method, loss and bounds. `name`,
        `unseen` and laziness are as in `transform`.
        """
        check_choice("unseen", unseen, opt.Unseen)
        question = Described(check_level(level), check_above(above))
        return add_column(self._contents, as_polars(frame), question, name, unseen)

    @overload
    def predict(
        self,
        frame: pl.LazyFrame,
        level: float = ...,
        name: str | None = ...,
        unseen: opt.Unseen = ...,
    ) -> pl.LazyFrame: ...

    @overload
    def predict(
        self,
        frame: pl.DataFrame | ArrowTable,
        level: float = ...,
        name: str | None = ...,
        unseen: opt.Unseen = ...,
    ) -> pl.DataFrame: ...

    def predict(
        self, frame: Any, level: float = 0.9, name: str | None = None, unseen: opt.Unseen = "pooled"
    ) -> pl.DataFrame | pl.LazyFrame:
        """Add the struct that `neb.predict` gives, by default as "<count>_predicted".

        Rows are predicted from what the fit saw, and their own covariates and time. The count may
        be absent, and serves only `at_most` and `at_least`. A lazy frame streams. Rows at or before
        their unit's last fitted time are refused, unless they are its whole history with counts.
        """
        check_choice("unseen", unseen, opt.Unseen)
        question = Predicted(check_level(level), self._contents.options.on_odds)
        return add_column(self._contents, as_polars(frame), question, name, unseen)

    def future(self, periods: int) -> pl.DataFrame:
        """The keys and time of every remembered unit, for `periods` after the last whole one.

        It is ready for `predict`, `total` and `sample`, once any sizes and covariates are joined
        on. Without `every`, a period is the usual step between a unit's times.
        """
        return future(self._contents, opt.check_whole("periods", periods, 1))

    def total(
        self,
        frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
        by: opt.By = None,
        level: float = 0.9,
        unseen: opt.Unseen = "pooled",
    ) -> pl.DataFrame:
        """What the rows' counts will add up to: the keys of `by`, expected, lower and upper.

        Rows are those that `predict` takes. The range allows for what they share, so it is narrower
        than the sum of their ranges, and wider than if they were independent. A total is null if
        one of its rows has no prediction. If the frame has the fit's weights, they repeat its rows.
        """
        check_choice("unseen", unseen, opt.Unseen)
        keys = opt.check_columns("by", by)
        return totals.total(self._contents, collected(frame), keys, check_level(level), unseen)

    def sample(
        self,
        frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
        n: int,
        of: Drawn = "count",
        seed: int | None = None,
        name: str | None = None,
        unseen: opt.Unseen = "pooled",
    ) -> pl.DataFrame:
        """Add an Array of `n` draws of each row's count or rate, by default as "<count>_draws".

        The k-th draws of all rows are one possible future: a unit's rows share its state, and a
        period's rows share what is common. The same `seed` and frame give the same draws.
        Without `unit`, a row's rate is drawn given its own count, where the frame has one.
        """
        check_choice("unseen", unseen, opt.Unseen)
        check_choice("of", of, Drawn)
        rows = collected(frame)
        draws = totals.sample(self._contents, rows, opt.check_whole("n", n, 1), of, seed, unseen)
        return rows.with_columns(
            draws.alias(f"{self._contents.labels['y']}_draws" if name is None else name)
        )

    def update(
        self,
        frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
        *,
        late: update.Late = "raise",
        until: Until = None,
    ) -> "Model":
        """A new model that has taken in these rows. It needs a model that remembers its units.

        Each unit, and what units share, moves on; new units join. The prior, the effects and the
        variances stay as fitted. With `time`, a row at or before its unit's last time raises a
        ValueError, or with `late="skip"` is left out; so does a frame that was sent before. `until`
        is as in `fit`. Rows that were waiting are taken in once the log is whole past them.
        """
        check_choice("late", late, update.Late)
        update.require_units(self._contents)
        rows = collected(frame)
        sources = model_sources(self._contents, rows.lazy(), Shrunk())[1]
        return Model(update.updated(self._contents, with_sources(rows, sources), late, until))

    def plot(self, *, max_groups: int = 8) -> "Figure":
        """Estimate against raw value for the largest groups, after an overview if there are more.

        With covariates it draws their effects instead, and with `time` a few units' counts, rates
        and forecasts. Needs the `plot` extra.
        """
        if max_groups < 1:
            raise ValueError(f"max_groups must be 1 or more, not {max_groups!r}")
        from polars_neb._api.plot import draw

        return draw(self._contents, max_groups)

    def save(self, path: File) -> None:
        """Write one Parquet file, to a local path or a binary file object.

        An existing path is replaced whole or not at all, and keeps its permissions.
        """
        storage.save(self._contents, path)


def load(path: File) -> Model:
    """Read what `Model.save` wrote. Raises ValueError if it is damaged, foreign or too new."""
    return Model(storage.load(path))


def fit(
    frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
    column: Column,
    family: opt.FamilyName | PowerSeries = "poisson",
    loss: opt.Loss = "squared",
    *,
    exposure: float | Column | None = None,
    trials: float | Column | None = None,
    size: float | None = None,
    weights: Column | None = None,
    by: opt.By = None,
    pool: bool = False,
    covariates: opt.By = None,
    unit: opt.By = None,
    time: Column | None = None,
    every: opt.Every = None,
    prior: Prior | None = None,
    target: opt.Target = "mean",
    method: opt.MethodName = "auto",
    bandwidth: opt.Bandwidth = None,
    monotone: bool | None = None,
    bounds: opt.Bounds = None,
    on_invalid: opt.OnInvalid = "raise",
    progress: bool = False,
    remember: bool = True,
    until: Until = None,
) -> Model:
    """Fit a rule for each group, as a model that can be saved and applied to other frames.

    Without `unit`, the rows are streamed, and only histograms or bounded samples stay in memory.
    With it, each unit's distinct rows are held, and with `time` all rows.

    The options are those of `shrink`. `progress` shows a bar over groups, and needs the
    `progress` extra. A lazy frame may be read several times. With `unit`, the model keeps each
    unit's keys and state, unless `remember` is False.

    With `time`, `until` says that the log is whole before that time. Without it, an unfinished last
    period and stray rows far ahead are found from the rows. Later rows wait in the model.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> table = pl.DataFrame({"claims": [0, 1, 2, 3, 4], "policies": [800, 150, 35, 10, 5]})
    >>> model = neb.fit(table, "claims", weights="policies")
    >>> model.transform(pl.DataFrame({"claims": [0, 2]}))["claims_shrunk"].round(1).to_list()
    [0.2, 0.8]
    """
    options = parse(locals())
    remembers = opt.check_flag("remember", remember)
    query = as_polars(frame).lazy()
    # A leak is named first, since adding it as a column, as the next error advises, would hide it.
    column, options = resolved_sources(query, column, options)
    for source in options.sources(column).values():
        check_row_by_row(query, source)
    return Model(train(query, column, options, progress, remembers, until))
