"""`backtest`: what would have been forecast at earlier times, beside what then happened."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._api.model import Model, fit, train
from polars_neb._core.arrays import Ints
from polars_neb._core.calendar import distinct_in_order
from polars_neb._families import check_predictable
from polars_neb._input import options as opt
from polars_neb._input.expressions import ArrowTable, collected, output_names, resolved_sources
from polars_neb._input.options import Column
from polars_neb._input.reader import Reader, number_units, starts_of, times_of, with_sources
from polars_neb._logs.periods import MOST_PERIODS, whole_table
from polars_neb._pipeline.fit import progress_bar
from polars_neb._stages.time.calendar import Calendar
from polars_neb._storage.contents import Contents

# `average` looks back this many horizons.
_AVERAGED = 4
_FORECAST = ("expected", "lower", "upper")


def backtest(
    frame: pl.DataFrame | pl.LazyFrame | ArrowTable,
    column: Column,
    family: opt.FamilyName = "poisson",
    *,
    horizon: int,
    origins: int = 4,
    level: float = 0.9,
    progress: bool = False,
    **options: Any,
) -> pl.DataFrame:
    """Forecast each of the table's last stretches of time from a fit to the rows before it.

    Gives a row for each unit and period: the keys, `origin` (the stretch's first period), the time,
    `step` (1 at the origin), the count, `expected`, `lower`, `upper` and `average`. That is what
    the unit's mean over the four horizons before the origin would forecast. A unit is forecast if
    it has a row before the origin. The table is held in memory.

    Parameters
    ----------
    horizon
        The periods in a stretch. Without `every`, a period is one of the table's times or, if
        units have times of their own, their usual step.
    origins
        The number of stretches, and so of fits.
    level
        The chance that `lower` to `upper` should hold the count.
    progress
        Show a bar over the fits. Needs the `progress` extra.
    options
        Those of `fit`. `unit` and `time` are required.

    Examples
    --------
    >>> import numpy as np
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> shop, week = np.divmod(np.arange(600), 30)
    >>> sales = pl.DataFrame({"shop": shop, "week": week, "sold": np.random.poisson(3, 600)})
    >>> tried = neb.backtest(sales, "sold", horizon=2, origins=3, unit="shop", time="week")
    >>> tried.height, tried["origin"].unique().to_list()
    (120, [24, 26, 28])
    """
    horizon = opt.check_whole("horizon", horizon, 1)
    origins = opt.check_whole("origins", origins, 1)
    level = opt.check_level(level)
    check_predictable(family, "backtest")
    bar = progress_bar(progress)
    bound = inspect.signature(fit).bind(frame, column, family, **options)
    bound.apply_defaults()
    given = opt.parse(bound.arguments)
    if given.time is None or not bound.arguments["remember"]:
        raise ValueError("backtest forecasts remembered units, so it needs unit=... and time=...")

    data = collected(frame)
    count, given = resolved_sources(data.lazy(), column, given)
    sources = given.sources(count)
    labels = {name: output_names(data.lazy(), source)[0] for name, source in sources.items()}
    rows = with_sources(data, sources)
    reader = Reader.of(given, labels, rows.schema)
    table = whole_table(rows, reader, bound.arguments["until"]).drop_nulls(given.unit_names)
    unit = number_units(table, given.unit_names)[0]
    period = _period_numbers(table, unit, reader)
    n_periods = int(period.max(initial=-1)) + 1
    if n_periods <= origins * horizon:
        raise ValueError(
            f"the table has {n_periods:,} whole period(s), and {origins} origin(s) of {horizon} "
            "leave none to fit; pass fewer origins, or a shorter horizon"
        )
    if n_periods > MOST_PERIODS:
        raise ValueError(
            f"the table has {n_periods:,} periods, and the limit in one process is "
            f"{MOST_PERIODS:,}; pass a coarser every, or a shorter history"
        )
    table = table.with_columns(unit=unit, period=period)

    stretches = []
    with bar(total=origins, unit="fit", desc="neb.backtest") as shown:
        for origin in range(n_periods - origins * horizon, n_periods, horizon):
            start = _start_of(origin, table, reader)
            model = train(data.lazy(), count, given, False, True, start[0])
            ahead = _stretch(table, origin, horizon)
            forecast = _on_internal_names(model).predict(ahead, level, name="forecast")["forecast"]
            ahead = ahead.with_columns(*forecast.struct.unnest()[_FORECAST])
            stretches.append(ahead.with_columns(origin=pl.lit(start).first()))
            shown.update(1)
    return _named(pl.concat(stretches), reader)


def _period_numbers(table: pl.DataFrame, unit: Ints, reader: Reader) -> Ints:
    """Each row's, from 0."""
    if table.is_empty():
        return unit
    read = reader.times(table["clock"])
    if every := reader.options.every:
        starts = starts_of(read, reader)
        return every.between(float(starts.min()), starts)
    times = times_of(read, reader.kinds["clock"])
    distinct = distinct_in_order(unit, times.instant)[0]
    return Calendar.of(times.at(distinct), unit[distinct]).period_numbers(times)


def _start_of(period: int, table: pl.DataFrame, reader: Reader) -> pl.Series:
    """As the time column has it. Without `every`, it is the period's earliest time."""
    every = reader.options.every
    if not every:
        return table["clock"].filter(table["period"] == period).bottom_k(1)
    first = starts_of(reader.times(table["clock"].bottom_k(1)), reader).item()
    start = pl.Series("clock", every.after(first, np.array([period])))
    return every.as_given(start, reader.kinds["clock"], table["clock"].dtype)


def _stretch(table: pl.DataFrame, origin: int, horizon: int) -> pl.DataFrame:
    """The rows to forecast from this origin, with their `step` and `average`."""
    step = pl.col("period") - origin + 1
    is_recent = step > -_AVERAGED * horizon
    events, size = ((pl.col("w") * pl.col(name)).filter(is_recent).sum() for name in "ys")
    rates = table.filter(step < 1).group_by("unit").agg(rate=(events / size).fill_nan(None))
    ahead = table.filter(step.is_between(1, horizon)).join(rates, "unit", maintain_order="left")
    return ahead.with_columns(step=step, average=pl.col("rate") * pl.col("s"))


def _on_internal_names(model: Contents) -> Model:
    """A model that reads columns which are already computed. It needs no count."""
    # With `every`, a period's trials are the sum of its rows', even if each has the same number.
    names = [*model.options.sources("y"), "s"]
    options = model.options.with_sources({name: name for name in names})
    if model.options.fills_zeros:
        options = replace(options, size=model.options.size)
    reader = replace(model.reader, options=options, labels={"s": "s"} | model.labels)
    return Model(replace(model, count="no count", reader=reader))


def _named(found: pl.DataFrame, reader: Reader) -> pl.DataFrame:
    options, labels = reader.options, reader.labels
    keys = [*options.key_names, *options.unit_names]
    found = found.sort(*keys, "clock", nulls_last=True, maintain_order=True)
    if options.weights is None:
        found = found.cast({"y": pl.Int64})
    # A column may be a key of both `by` and `unit`.
    sources = options.sources("y")
    keys = list({str(sources[name]): name for name in keys}.values())
    names = [*keys, "origin", "clock", "step", "y", *_FORECAST, "average"]
    # Where names clash, the first keeps its own: the user's columns, and then their expressions.
    ordered = sorted(
        names, key=lambda name: (name not in labels, isinstance(sources.get(name), pl.Expr))
    )
    taken = dict[str, str]()
    for name in ordered:
        taken[name] = labels.get(name, name)
        while list(taken.values()).count(taken[name]) > 1:
            taken[name] += "_"
    return pl.DataFrame({taken[name]: found[name] for name in names})
