"""A table and sets of options, laid out so that every set can be fitted to any part of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._api import holdout
from polars_neb._core.arrays import Floats, Ints, Mask
from polars_neb._families import FAMILIES
from polars_neb._families.interface import Family
from polars_neb._input import checking, kinds, sql
from polars_neb._input.census import Census
from polars_neb._input.frames import output_names, resolved_sources
from polars_neb._input.groups import number_groups
from polars_neb._input.options import Column, Options, check_covariates
from polars_neb._input.prior import Prior
from polars_neb._input.reader import Reader
from polars_neb._input.tabling import whole_table
from polars_neb._input.watermark import with_span
from polars_neb._input.zeros import check_zeros

# A weighted row is split as up to its weight in rows, so long as there are about this many in all.
_MOST_COPIES = 500_000


@dataclass(frozen=True)
class Contest:
    family: Family
    #: The count's name.
    label: str
    #: y, s and w. With a later period, also `later_y` and `later_s`.
    numbers: pl.DataFrame
    #: Keys, units and covariates, and for each candidate the options that name them.
    columns: pl.DataFrame
    naming: dict[str, dict[str, Any]]

    @staticmethod
    def of(
        frame: pl.LazyFrame,
        count: Column,
        candidates: Mapping[str, Options],
        later: tuple[Any, ...],
    ) -> "Contest":
        """Expressions are computed once, on the whole table. Rows are then put in one order."""
        resolved = {name: resolved_sources(frame, count, each) for name, each in candidates.items()}
        count, options = next(iter(resolved.values()))
        label = output_names(frame, count)[0]
        numbers = _numbers(frame, count, options)
        if later:
            numbers = numbers.hstack(_later_numbers(frame, options, *later))
        if all(each.time is None for _, each in resolved.values()):  # held-out events leave zeros
            check_zeros(numbers, Reader(options, {"y": label}, {}))
        columns: dict[str, pl.Series] = {}
        # Times come first, so that they keep the names that covariates know them by.
        times = {
            name: _adopt(frame, each.time, columns)
            for name, (_, each) in resolved.items()
            if each.time is not None
        }
        naming: dict[str, dict[str, Any]] = {
            name: {
                option: [_adopt(frame, source, columns) for source in getattr(each, option)]
                for option in ("by", "unit", "covariates")
            }
            for name, (_, each) in resolved.items()
        }
        for name, (_, each) in resolved.items():
            naming[name]["time"] = times.get(name)
            parts = {
                key: _adopt(frame, source, columns) for key, source in each.prior_inputs.items()
            }
            naming[name]["prior"] = each.prior and Prior(
                parts.get("centre", each.prior.mean), parts.get("strength", each.prior.strength)
            )
            naming[name]["every"] = None
        if logs := {name: each for name, (_, each) in resolved.items() if each.every}:
            if later or len({each.every for each in logs.values()}) > 1:
                raise ValueError(
                    "candidates must agree on every, and a log cannot be scored on later="
                )
            name, log_options = next(iter(logs.items()))
            sources = {
                adopted: source
                for candidate, (_, each) in resolved.items()
                for adopted, source in zip(
                    naming[candidate]["covariates"], each.covariates, strict=True
                )
            }
            numbers, columns = _by_period(numbers, columns, log_options, naming[name], sources)
        elif times:
            name, time = next(iter(times.items()))
            whole = _is_whole(numbers, columns[time], resolved[name][1])
            numbers = numbers.filter(whole)
            columns = {name: column.filter(whole) for name, column in columns.items()}
        covariates = {name for each in naming.values() for name in each["covariates"]}
        if any(_same(columns[name], numbers["y"]) for name in covariates):
            check_covariates(label, [label])
        both = numbers.hstack([each.alias(f"c{i}") for i, each in enumerate(columns.values())])
        both = both.filter(pl.sql_expr(sql.IS_INFORMATIVE)).sort(both.columns)
        if not later:
            most = max(_MOST_COPIES // max(both.height, 1), 1)
            copies = both["w"].clip(1, most).round().to_numpy().astype(np.intp)
            both = both.with_columns(pl.col("w") / copies)[
                np.repeat(np.arange(len(copies)), copies)
            ]
        named = {name: both[f"c{i}"] for i, name in enumerate(columns)}
        return Contest(
            options.spec.family, label, both[numbers.columns], pl.DataFrame(named), naming
        )

    def units(self) -> Ints | None:
        """Rows that every candidate with `unit` takes for one; None if no two rows are."""
        with_units = [each for each in self.naming.values() if each["unit"]]
        if not with_units or "later_y" in self.numbers.columns:
            return None
        units, keys = ({name for each in with_units for name in each[o]} for o in ("unit", "by"))
        shared = {
            f"u{i}": self.columns.get_column(name) for i, name in enumerate(sorted(units | keys))
        }
        number, bound = number_groups(pl.DataFrame(shared))
        of_units = (self.columns.get_column(name).alias("unit") for name in units)
        lone = np.any([column.is_null().to_numpy() for column in of_units], axis=0)
        number = np.where(lone, bound + np.arange(len(lone)), number)
        return number if np.bincount(number, minlength=1).max() > 1 else None

    def folds(self, units: Ints | None) -> tuple[Iterator[holdout.Fold], int]:
        count = self.column("y")
        size = self.column("s")
        if "later_y" in self.numbers.columns:
            later = self.column("later_y"), self.column("later_s")
            return iter([holdout.Fold(count, size, *later, np.arange(len(count)))]), 1
        if clocks := {each["time"] for each in self.naming.values()} - {None}:
            if len(clocks) > 1:
                raise ValueError("candidates must agree on time, which says what is held out")
            clock = self.columns.get_column(clocks.pop())
            kind = kinds.kind_of(clock.dtype, "time", clock.name)
            time = pl.DataFrame({"clock": clock}).select(kinds.as_time("clock", clock.dtype, kind))
            units = np.arange(len(count)) if units is None else units
            folds = holdout.last_periods(count, size, units, time.to_series().to_numpy())
            return iter(folds), len(folds)
        if units is not None:
            return holdout.whole_rows(count, size, units), holdout.FOLDS
        split = holdout.drawn_trials if self.family.sizing.caps_count else holdout.thinned
        return split(count, size), holdout.FOLDS

    def column(self, name: str) -> Floats:
        return self.numbers[name].to_numpy()


def _numbers(frame: pl.LazyFrame, count: Column, options: Options) -> pl.DataFrame:
    options = replace(
        options, unit=(), covariates=(), time=None, every=None, prior=None, pool=False
    )
    sources = options.sources(count)
    labels = {name: output_names(frame, source)[0] for name, source in sources.items()}
    cleaned = Reader(options, labels, {}).check(checking.select(frame, sources).collect())
    return checking.as_doubles(cleaned, options.size).select("y", "s", "w")


def _is_whole(numbers: pl.DataFrame, time: pl.Series, options: Options) -> Mask:
    """Whether each row is not a stray one, which would be taken for the table's last period."""
    log = numbers.with_columns(clock=time)
    plain = replace(options, covariates=(), borrows_keys=False)
    reader = Reader.of(plain, {"clock": time.name}, log.schema)
    log = log.with_columns(reader.time_conversions(time.dtype))
    span = with_span(reader, Census.of(log.drop_nulls("clock"), reader)).span
    is_stray = (
        (log["clock"] < span.first) | (log["clock"] > span.last) if span else log["clock"].is_nan()
    )
    return ~is_stray.fill_null(False).to_numpy()


def _by_period(
    numbers: pl.DataFrame,
    columns: dict[str, pl.Series],
    options: Options,
    names: dict[str, Any],
    covariates: dict[str, Column],
) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    """A log as its whole periods, for every candidate. Other columns are the unit's last.

    `covariates` has the sources of all candidates' covariates.
    """
    assert options.every
    keys = (*names["by"], *names["unit"])
    covariates = {
        name: each for name, each in covariates.items() if name not in (*keys, names["time"])
    }
    plain = replace(
        options,
        by=(),
        pool=False,
        unit=keys,
        covariates=tuple(covariates.values()),
        prior=None,
        borrows_keys=False,
    )
    inner = dict(
        zip((*plain.unit_names, *plain.covariate_names), (*keys, *covariates), strict=True)
    )
    inner["clock"] = names["time"]
    carried = {f"c{index}": column for index, column in enumerate(columns.values())}
    log = numbers.with_columns(**{key: columns[name] for key, name in inner.items()}, **carried)
    log = log if "s" in plain.inputs or not plain.fills_zeros else log.drop("s")
    known_as = dict.fromkeys(log.columns, "") | {
        key: columns[name].name for key, name in inner.items()
    }
    reader = Reader.of(plain, known_as, log.schema)
    table = whole_table(log.sort("clock", *carried), reader)
    table = table.filter(~pl.col("truncated")) if "truncated" in table.columns else table
    source = dict(zip(columns, carried, strict=True)) | {name: key for key, name in inner.items()}
    return table.select("y", "s", "w"), {
        name: table[key].alias(name) for name, key in source.items()
    }


def _later_numbers(
    frame: pl.LazyFrame, options: Options, count: Column, size: Any = None
) -> pl.DataFrame:
    """A size of 0 where there is nothing to score. A later count may be 0 in any family."""
    family = options.spec.family
    spec = replace(options.spec, family=FAMILIES["poisson"]() if family.lowest else family)
    size = options.size if size is None else size if isinstance(size, Column) else float(size)
    numbers = _numbers(frame, count, replace(options, spec=spec, size=size, weights=None))
    known = pl.when(pl.col("y") >= 0)
    return numbers.select(
        later_y=known.then("y").otherwise(0), later_s=known.then("s").otherwise(0)
    )


def _adopt(frame: pl.LazyFrame, source: Column, columns: dict[str, pl.Series]) -> str:
    """The source's name among `columns`: the user's own, unless other values have it."""
    column = frame.select(checking.expression(source)).collect().to_series()
    name = column.name
    while not columns.setdefault(name, column).equals(column, check_dtypes=True):
        name += "_"
    return name


def _same(covariate: pl.Series, count: pl.Series) -> bool:
    return covariate.dtype.is_numeric() and count.n_unique() > 1 and covariate.equals(count)
