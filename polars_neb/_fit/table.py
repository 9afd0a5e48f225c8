"""Rules as a table with a row per group, which is how they are saved and sent."""

import polars as pl

from polars_neb._arrays import Floats, Ints, offsets_of
from polars_neb._fit.rules import Diagnostics, Rules
from polars_neb._histograms import Histograms
from polars_neb._methods.interface import RuleSpec
from polars_neb._priors.store import PriorStore
from polars_neb._rows.checking import as_lists

_CELL_COLUMNS = ("count", "size", "units", "estimate")
_PRIOR_COLUMNS = ("prior_weight", "prior_a", "prior_b")
#: The columns of `rules_to_frame` that are lists of doubles.
LIST_COLUMNS = _CELL_COLUMNS + _PRIOR_COLUMNS


def diagnostic_columns(report: Diagnostics) -> list[pl.Series]:
    return [
        pl.Series(name, values.tolist(), dtype=pl.String)
        if values.dtype == object
        else pl.Series(name, values, nan_to_null=True)
        for name, values in vars(report).items()
    ]


def flat_lists(rules: Rules) -> dict[str, Floats]:
    cells, priors = rules.histograms, rules.priors
    values = [cells.count, cells.size, cells.units, rules.estimate]
    return dict(zip(LIST_COLUMNS, [*values, priors.weight, priors.a, priors.b], strict=True))


def rules_to_frame(rules: Rules) -> pl.DataFrame:
    cells, priors = rules.histograms, rules.priors
    lists = [
        as_lists(pl.Series(name, flat), cells.lengths if name in _CELL_COLUMNS else priors.lengths)
        for name, flat in flat_lists(rules).items()
    ]
    prior_mean = pl.Series("prior_mean", rules.prior_mean, nan_to_null=True)
    return pl.DataFrame([*diagnostic_columns(rules.diagnostics), *lists, prior_mean])


def rules_from_frame(frame: pl.DataFrame, spec: RuleSpec) -> Rules:
    def offsets(name: str) -> Ints:
        return offsets_of(frame[name].list.len().to_numpy())

    def flat(name: str) -> Floats:
        return frame[name].explode(empty_as_null=False).to_numpy()

    *cells, estimate = map(flat, _CELL_COLUMNS)
    priors = PriorStore(offsets("prior_weight"), *map(flat, _PRIOR_COLUMNS))
    histograms = Histograms(offsets("count"), *cells)
    report = Diagnostics(*(frame[name].to_numpy() for name in Diagnostics.__annotations__))
    return Rules(spec, histograms, estimate, priors, frame["prior_mean"].to_numpy(), report)
