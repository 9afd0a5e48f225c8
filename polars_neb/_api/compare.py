"""`compare`: sets of options, scored by cross-validation."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._api.expressions import shrink
from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of
from polars_neb._families import FAMILIES
from polars_neb._families.base import Family
from polars_neb._input import kinds
from polars_neb._input.expressions import ArrowTable, as_polars, output_names, resolved_sources
from polars_neb._input.groups import number_groups
from polars_neb._input.options import (
    Column,
    FamilyName,
    Options,
    Prior,
    check_covariates,
    listed,
    parse,
)
from polars_neb._input.plausibility import check_codes, check_zeros
from polars_neb._input.reader import (
    IS_INFORMATIVE,
    Reader,
    as_doubles,
    as_expression,
    select_sources,
)
from polars_neb._logs.periods import whole_table
from polars_neb._logs.volumes import Census
from polars_neb._logs.watermark import with_span
from polars_neb._pipeline.fit import progress_bar

# --------------------------------------------------------------------------------------------------
# Splitting counts into a part to fit and a part to score, from a fixed seed.

FOLDS = 5
# NumPy draws without replacement from fewer than this many.
_MOST_TO_DRAW_FROM = 1e9


@dataclass(frozen=True)
class Fold:
    #: What each row shows the fit; NaN for a row that it does not see.
    count: Floats
    size: Floats
    #: What is held out of each row; nothing where the size is 0.
    held_count: Floats
    held_size: Floats
    #: The row whose estimate predicts it.
    source: Ints

    def shown(self) -> Floats:
        """Counts and sizes, with 0 for a row that the fit does not see."""
        return np.where(np.isnan(self.count), 0, (self.count, self.size))


def thinned(count: Floats, size: Floats) -> Iterator[Fold]:
    """Each event goes to one fold, which leaves independent Poisson counts."""
    generator = np.random.default_rng(0)
    left = count.astype(np.int64)
    rows = np.arange(len(count))
    for remaining in range(FOLDS, 0, -1):
        held = generator.binomial(left, 1 / remaining)
        left -= held
        yield Fold(count - held, size * (1 - 1 / FOLDS), held.astype(float), size / FOLDS, rows)


def drawn_trials(count: Floats, size: Floats) -> Iterator[Fold]:
    """Every fold draws as many of a row's trials, so that equal sizes stay equal.

    A row with too few trials starts again when they run out. A lone trial goes to one fold.
    """
    generator = np.random.default_rng(0)
    rows = np.arange(len(count))
    turn = generator.integers(FOLDS, size=len(count))
    successes, trials = count, size
    for fold in range(FOLDS):
        drawn = np.where(size > 1, np.maximum(size // FOLDS, 1), size * (turn == fold))
        successes, trials = np.where(trials < drawn, (count, size), (successes, trials))
        held = _draw(generator, successes, trials, drawn)
        successes = successes - held
        trials = trials - drawn
        yield Fold(count - held, size - drawn, held, drawn, rows)


def _draw(
    generator: np.random.Generator, successes: Floats, trials: Floats, drawn: Floats
) -> Floats:
    """The successes among trials drawn without replacement."""
    few = trials < _MOST_TO_DRAW_FROM
    good, bad, taken = (np.array([successes, trials - successes, drawn]) * few).astype(np.int64)
    held = generator.hypergeometric(good, bad, taken) * 1.0
    # Among so many trials, the rarer outcome's are as good as independent.
    rarer = np.minimum(successes, trials - successes)[~few]
    some = generator.binomial(rarer.astype(np.int64), drawn[~few] / trials[~few])
    held[~few] = np.where(rarer == successes[~few], some, drawn[~few] - some)
    return np.asarray(np.clip(held, drawn - (trials - successes), np.minimum(successes, drawn)))


def whole_rows(count: Floats, size: Floats, unit: Ints) -> Iterator[Fold]:
    """A unit's rows are dealt out to the folds. Another row of the unit predicts each."""
    generator = np.random.default_rng(0)
    lengths = np.bincount(unit)
    order = np.lexsort([generator.random(len(unit)), unit])
    place = np.argsort(order)
    is_last = place + 1 == offsets_of(lengths)[unit + 1]
    source = order[np.where(is_last, place - 1, place + 1)]
    for fold in range(FOLDS):
        held = (place % FOLDS == fold) & (lengths[unit] > 1)
        shown = np.where(held, np.nan, (count, size))
        yield Fold(shown[0], shown[1], count * held, size * held, source)


def last_periods(count: Floats, size: Floats, unit: Ints, time: Floats) -> list[Fold]:
    """The last fifth of the times, in turn, each from those before. A unit's last row predicts."""
    times = np.unique(time[~np.isnan(time)])
    order = np.argsort(time, kind="stable")
    held_times = times[len(times) - min(max(len(times) // FOLDS, 3), len(times) // 2) :]
    folds = []
    for block in filter(len, np.array_split(held_times, FOLDS)):
        hidden = time >= block[0]
        latest = np.full(unit.max() + 1, -1)
        earlier = order[time[order] < block[0]]
        latest[unit[earlier]] = earlier
        held = hidden & (time <= block[-1]) & (latest[unit] >= 0)
        shown = np.where(hidden, np.nan, (count, size))
        folds.append(Fold(shown[0], shown[1], count * held, size * held, latest[unit]))
    return folds


# --------------------------------------------------------------------------------------------------
# A table and sets of options, laid out so that every set can be fitted to any part of it.

# A weighted row is split as up to its weight in rows, so long as there are about this many in all.
_MOST_COPIES = 500_000


@dataclass(frozen=True)
class CrossValidation:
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
    ) -> "CrossValidation":
        """Expressions are computed once, on the whole table. Rows are then put in one order."""
        resolved = {name: resolved_sources(frame, count, each) for name, each in candidates.items()}
        count, options = next(iter(resolved.values()))
        label = output_names(frame, count)[0]
        numbers = _numbers(frame, count, options)
        if later:
            numbers = numbers.hstack(_later_numbers(frame, options, *later))
        check_codes(numbers, Reader(replace(options, every=None), {"y": label}, {}))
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
        both = both.filter(pl.sql_expr(IS_INFORMATIVE)).sort(both.columns)
        if not later:
            most = max(_MOST_COPIES // max(both.height, 1), 1)
            copies = both["w"].clip(1, most).round().to_numpy().astype(np.intp)
            both = both.with_columns(pl.col("w") / copies)[
                np.repeat(np.arange(len(copies)), copies)
            ]
        named = {name: both[f"c{i}"] for i, name in enumerate(columns)}
        return CrossValidation(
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

    def folds(self, units: Ints | None) -> tuple[Iterator[Fold], int]:
        count = self.column("y")
        size = self.column("s")
        if "later_y" in self.numbers.columns:
            later = self.column("later_y"), self.column("later_s")
            return iter([Fold(count, size, *later, np.arange(len(count)))]), 1
        if clocks := {each["time"] for each in self.naming.values()} - {None}:
            if len(clocks) > 1:
                raise ValueError("candidates must agree on time, which says what is held out")
            clock = self.columns.get_column(clocks.pop())
            kind = kinds.kind_of(clock.dtype, "time", clock.name)
            time = pl.DataFrame({"clock": clock}).select(kinds.as_time("clock", clock.dtype, kind))
            units = np.arange(len(count)) if units is None else units
            folds = last_periods(count, size, units, time.to_series().to_numpy())
            return iter(folds), len(folds)
        if units is not None:
            return whole_rows(count, size, units), FOLDS
        split = drawn_trials if self.family.sizing.caps_count else thinned
        return split(count, size), FOLDS

    def column(self, name: str) -> Floats:
        return self.numbers[name].to_numpy()


def _numbers(frame: pl.LazyFrame, count: Column, options: Options) -> pl.DataFrame:
    options = replace(
        options, unit=(), covariates=(), time=None, every=None, prior=None, pool=False
    )
    sources = options.sources(count)
    labels = {name: output_names(frame, source)[0] for name, source in sources.items()}
    cleaned = Reader(options, labels, {}).check(select_sources(frame, sources).collect())
    return as_doubles(cleaned, options.size).select("y", "s", "w")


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
    column = frame.select(as_expression(source)).collect().to_series()
    name = column.name
    while not columns.setdefault(name, column).equals(column, check_dtypes=True):
        name += "_"
    return name


def _same(covariate: pl.Series, count: pl.Series) -> bool:
    return covariate.dtype.is_numeric() and count.n_unique() > 1 and covariate.equals(count)


# --------------------------------------------------------------------------------------------------
# `compare`: sets of options, scored on counts that their fits did not see.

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
    validation = CrossValidation.of(
        as_polars(frame).lazy().collect().lazy(), column, options, periods
    )
    units = validation.units()
    weight = validation.column("w")
    folds, n_folds = validation.folds(units)
    losses = np.zeros((len(given) + 1, len(weight)))
    scored = np.zeros(len(weight), dtype=bool)
    with bar(total=n_folds * len(given), unit="fit", desc="neb.compare") as shown:
        for fold in folds:
            # A truncated table would not hold a row whose events were all held out.
            fold = replace(
                fold, count=np.where(fold.count < validation.family.lowest, np.nan, fold.count)
            )
            rates = []
            for name in given:
                rates.append(_rates(validation, fold, given[name] | validation.naming[name]))
                shown.update(1)
            rates.append(_raw_rates(fold, weight, units)[fold.source])
            counted = (fold.held_size > 0) & ~np.isnan(fold.count[fold.source])
            losses += np.where(
                counted, _deviance(validation.family, fold, weight, np.array(rates)), 0
            )
            scored |= counted
    if not scored.any():
        raise ValueError(
            f"column {validation.label!r} has no row with both a count to fit and one to score"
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


def _rates(validation: CrossValidation, fold: Fold, options: dict[str, Any]) -> Floats:
    """A candidate's estimate of each row's mean, from what the fold shows."""
    prefix = "_" * max(map(len, validation.columns.columns), default=0)  # longer than any of theirs
    y, s, w = (prefix + name for name in "ysw")
    # With `unit`, a held row stays in with no size, to get the rate at its time and covariates.
    stays = np.isnan(fold.count) & (fold.held_size > 0) & bool(options["unit"])
    count, size = np.where(stays, 0, (fold.count, fold.size))
    rows = pl.DataFrame({y: count, s: size, w: validation.column("w")})
    numbers: dict[str, Any] = {validation.family.sizing.option or "": s, "weights": w}
    estimate = rows.hstack(validation.columns.get_columns()).select(shrink(y, **options | numbers))
    natural = options.get("target") == "natural" and validation.family.sizing.caps_count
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
