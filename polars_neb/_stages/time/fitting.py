"""Learning time models: the common component's layers, the units about it, and then the blend."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from polars_neb._core.arrays import Ints
from polars_neb._families.interface import BorrowingFamily
from polars_neb._stages.rows import Levels, Rows, distinct_numbers
from polars_neb._stages.time.blend.mixing import Blend
from polars_neb._stages.time.blend.replay import replay
from polars_neb._stages.time.calendar import Calendar
from polars_neb._stages.time.common import EVERYONE, GROUPS, LEAST_UNITS
from polars_neb._stages.time.common_fitting import MOST_STREAMS, FittedLayer, Streams, fit_layers
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.interruptions import Interruptions
from polars_neb._stages.time.model import TimeModel
from polars_neb._stages.time.own import fit_own
from polars_neb._stages.time.series import Series


def fit_models(family: BorrowingFamily, rows: Sequence[Rows]) -> list[TimeModel]:
    """A model for each scope's informative rows."""
    scopes = [_Scope(family, each) for each in rows]
    while waiting := {scope: streams for scope in scopes if (streams := next(scope.sources, None))}:
        for scope, fit in zip(waiting, fit_layers(family, list(waiting.values())), strict=True):
            if fit:
                scope.add(fit)
    own = fit_own(family, [each.left for each in scopes], [each.calendar for each in scopes])
    return [scope.model(family, dynamics) for scope, dynamics in zip(scopes, own, strict=True)]


class _Scope:
    """A fit in progress. Each layer is fitted to what those before it leave."""

    def __init__(self, family: BorrowingFamily, rows: Rows) -> None:
        self.series, _, example = Series.of(family, rows, None)
        self.calendar = Calendar.of(self.series.times, self.series.number)
        if self.calendar.has_periods:
            self.series, _, example = Series.of(family, rows, self.calendar)
        self.interruptions = Interruptions.of(family, self.series, self.calendar)
        if self.interruptions:
            self.series = self.series.with_more_offset(self.interruptions.at(self.series.times))
        self.fits = list[FittedLayer]()
        #: With the layers so far in its offsets.
        self.left = self.series
        self.sources = self._sources(rows, example)

    def add(self, fit: FittedLayer) -> None:
        self.fits.append(fit)
        self.left = self.left.with_more_offset(fit.realised)

    def _sources(self, rows: Rows, example: Ints) -> Iterator[Streams]:
        """What units may share, in turn: everyone, text from the coarsest, and groups."""
        shown = self.series.without_truncated()
        if shown.n_series < LEAST_UNITS or not shown.size.any():
            return
        yield Streams(shown, self.calendar, EVERYONE, np.zeros_like(example), [])

        covariates = enumerate(rows.covariates)
        texts = [(index, each) for index, each in covariates if isinstance(each, Levels)]
        texts.sort(key=lambda each: len(np.unique(each[1].code[example])))
        for source, (code, names, _) in [*texts, (GROUPS, Levels(rows.group, []))]:
            distinct, stream = distinct_numbers(code[example])
            if 1 < len(distinct) <= min(shown.n_series / 2, MOST_STREAMS):
                levels = [] if source == GROUPS else [names[each] for each in distinct]
                left = replace(shown, offset=self.left.offset)
                yield Streams(left, self.calendar, source, stream, levels)

    def model(self, family: BorrowingFamily, own: Dynamics) -> TimeModel:
        usual_rate = np.array(own.parameters.prior_mean)
        information = float(self.series.size.mean() * family.variance_function(usual_rate))
        model = TimeModel(own, [each.layer for each in self.fits], information, self.interruptions)
        if replayed := replay(family, own, self.fits, self.series):
            return replace(model, blend=Blend.fit(family, own, model.cycles, self.series, replayed))
        return model
