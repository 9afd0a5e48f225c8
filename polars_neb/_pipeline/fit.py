"""From cleaned rows to fitted stages, in memory that follows the model and not the rows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats
from polars_neb._core.errors import FallbackWarning, warn
from polars_neb._input import sampling
from polars_neb._input.histograms import histograms_of, in_batches, recounted
from polars_neb._input.reader import Reader, RowBatches, given_prior, to_rows
from polars_neb._methods import METHODS
from polars_neb._methods.base import RuleSpec
from polars_neb._mixtures.histograms import Histograms
from polars_neb._posterior.posterior import Estimator
from polars_neb._posterior.units import last_rows, risks
from polars_neb._stages import loop
from polars_neb._stages.base import Plan, Rows, Use
from polars_neb._stages.loop import Fitted, Report
from polars_neb._stages.prior.stage import LearnedPrior
from polars_neb._stages.sampling import spread_evenly

#: What a model's priors are for.
ALL_USES: tuple[Use, ...] = ("risks", "intervals")
# The units of a group that its risk is averaged over, where each has a prior of its own.
_RISK_UNITS = 1000


@dataclass(frozen=True)
class Fitter:
    """Runs a plan on frames of cleaned rows, which have their `group`."""

    reader: Reader
    plan: Plan

    @staticmethod
    def of(reader: Reader, uses: Sequence[Use] = ()) -> "Fitter":
        options = reader.options
        count_cells = partial(recounted, options=options)
        leaves_out = options.time is not None
        return Fitter(reader, Plan(options.spec, options.pool, count_cells, uses, leaves_out))

    def planning(self, **changes: Any) -> "Fitter":
        return replace(self, plan=replace(self.plan, **changes))

    def sharing(self, fitted: Fitted | None) -> "Fitter":
        """Taking from these stages what pooled groups share."""
        return self.planning(shared=fitted.stages if fitted else ())

    def fit_frame(self, usable: pl.DataFrame, n_groups: int) -> tuple[Fitted, Rows | None]:
        """With `unit`, also the rows as they came through the stages."""
        options = self.reader.options
        if options.unit:
            if options.covariates:
                sampling.Survey.of(
                    sampling.informative(in_batches(usable), self.reader), n_groups, self.reader
                )
            return self.fit_rows(to_rows(usable, self.reader, n_groups))
        if options.describes_rows:
            return self.fit_samples(in_batches(usable), n_groups), None
        return self.fit_cells(histograms_of(usable, n_groups, options)), None

    def fit_cells(self, cells: Histograms) -> Fitted:
        """For rows that differ only in group, count and size."""
        rows = Rows.from_cells(cells)
        if prior := self.reader.options.prior:
            given = given_prior(pl.DataFrame({"y": cells.count}), prior)
            return self.fit_rows(replace(rows, given=given))[0]
        return self._reported(Fitted.of(LearnedPrior.from_cells(self.plan, cells, rows)), rows)

    def fit_rows(self, rows: Rows) -> tuple[Fitted, Rows]:
        fitted, rows = loop.fit(self.plan, rows)
        are_cells = not (rows.predictor or rows.given) and rows.when is None
        units = Rows.from_cells(fitted.priors.cells) if are_cells else rows
        return self._reported(fitted, units), rows

    def fit_samples(self, batches: RowBatches, n_groups: int) -> Fitted:
        """With covariates and no units: as many groups at a time as bounded memory allows."""
        survey = sampling.Survey.of(
            sampling.informative(batches, self.reader), n_groups, self.reader
        )
        most = sampling.most_rows(len(self.reader.options.covariates))
        fitter = self

        def fit(fitter: Fitter, groups: slice, together: bool) -> Fitted:
            rows = to_rows(
                survey.sample(groups, most, together), self.reader, groups.stop - groups.start
            )
            return _counting(fitter.fit_rows(rows)[0], survey.units[groups])

        if self.reader.options.pool and not self.plan.shared and survey.rows.sum() > most:
            fitter = self.sharing(fit(Fitter.of(self.reader), slice(0, n_groups), True))
        load = np.cumsum(np.minimum(survey.rows, most)) // (most + 1)
        edges = [0, *(np.flatnonzero(np.diff(load)) + 1).tolist(), n_groups]
        return Fitted.join([fit(fitter, slice(*ends), False) for ends in pairwise(edges)])

    def fit_unseen_group(
        self, fitted: Fitted, batches: RowBatches, frame: pl.DataFrame, rows: Rows | None
    ) -> Fitted:
        """For a group that was not seen: an empty one if groups are pooled, or else all as one.

        With `unit`, `frame` and `rows` are those that were fitted.
        """
        options = self.reader.options
        fitter = Fitter.of(self.reader, self.plan.uses)
        if options.pool:
            nothing = next(iter(batches())).head(0)
            return fitter.sharing(fitted).fit_frame(nothing, 1)[0]
        if rows is not None:
            given = replace(
                rows,
                n_groups=1,
                group=0 * rows.group,
                predictor=None,
            )
            return fitter.fit_rows(given)[0]

        def as_one() -> Iterator[pl.DataFrame]:
            return (batch.with_columns(group=0) for batch in batches())

        if options.describes_rows:
            return fitter.fit_samples(as_one, 1)
        cells = fitted.priors.cells
        cells = recounted(0 * cells.group, cells.count, cells.size, cells.units, 1, options)
        if np.isnan(cells.common_size[0]) and not METHODS[options.spec.method].takes_unequal_sizes:
            fitter = fitter.planning(spec=replace(options.spec, method="mixture"))
        return fitter.fit_cells(cells)

    def _reported(self, fitted: Fitted, rows: Rows) -> Fitted:
        if "risks" not in self.plan.uses:
            return fitted
        cells = fitted.priors.cells
        units = last_rows(fitted, rows) if rows.membership is not None else rows
        units = units.at(units.weight > 0)
        if units.predictor or units.now:
            units = spread_evenly(units, _RISK_UNITS)
        both = risks(Estimator(fitted), units)
        return replace(fitted, report=Report(cells.sum(cells.units), *both))


def _counting(fitted: Fitted, n_units: Floats) -> Fitted:
    """A sample stands for all of its group's units."""
    return replace(fitted, report=fitted.report and replace(fitted.report, n_units=n_units))


# --------------------------------------------------------------------------------------------------
# One warning for all that a query could not do as asked.


def warn_of_fallbacks(fitted: Fitted, everyone: Fitted | None = None) -> None:
    statuses = Counter(fitted.status + (everyone.status if everyone else []))
    warn_of(fitted.priors.spec, statuses, int(fitted.priors.has_unequal_sizes.sum()))


def warn_of(spec: RuleSpec, statuses: Mapping[str, int], unequal: int) -> None:
    """Given how many groups have each status, and how many have unequal sizes."""
    notes = []
    failed = {status: n for status, n in statuses.items() if status.startswith("fallback")}
    if failed:
        reasons = ", ".join(sorted(status.removeprefix("fallback: ") for status in failed))
        notes.append(
            f"the solver failed in {sum(failed.values())} group(s) ({reasons}), which got the "
            "smooth prior's or raw estimates instead; neb.fit(...).summary shows which"
        )
    if unequal and spec.bandwidth:
        notes.append(f"bandwidth has no effect in the {unequal} group(s) of unequal sizes")
    if notes:
        warn("; ".join(notes), FallbackWarning)


# --------------------------------------------------------------------------------------------------
# The optional progress bar.


def progress_bar(shown: bool) -> Any:
    """tqdm, or something like it that shows nothing."""
    if not shown:
        return lambda **_: nullcontext(SimpleNamespace(update=lambda done: None))
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm: pip install ".[progress]" in a clone of polars-neb'
        ) from error
    return tqdm
