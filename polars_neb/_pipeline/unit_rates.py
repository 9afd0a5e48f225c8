"""What remembered units' states say, with no further rows: their rates now, and their forecasts."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_neb._core.arrays import Floats
from polars_neb._input.reader import Reader
from polars_neb._input.records import to_rows
from polars_neb._pipeline.remembering import Recall, recalled
from polars_neb._posterior.estimates import Estimator
from polars_neb._posterior.posterior import Posterior
from polars_neb._questions.units import TOTALS, UnitRates, ends_of
from polars_neb._stages.defaults import by_default
from polars_neb._stages.fitted import Fitted
from polars_neb._stages.rows import Conditioning, Rows


def _last_rows(
    fitted: Fitted, reader: Reader, units: pl.DataFrame, conditioning: Conditioning
) -> Rows:
    """A row with no count for each unit, at its last time and covariates.

    Format 3 kept no covariates, so there they are null.
    """
    names = [*reader.options.covariate_names, *reader.options.prior_inputs]
    absent = {
        name: pl.lit(None, pl.String if reader.kinds[name] == "level" else pl.Float64)
        for name in names
        if name not in units.columns
    }
    frame = units.with_columns(**absent).select("group", *names, *reader.options.sloped_keys)
    frame = frame.with_columns(y=-1, s=1.0, remembered=pl.int_range(pl.len()))
    if fitted.time:
        frame = frame.hstack(reader.times(units["last_time"]))
    rows = to_rows(frame, reader, fitted.priors.n_groups, conditioning)
    return recalled(rows, frame, Recall.memory_of(units, fitted))


def with_present_rates(fitted: Fitted, reader: Reader, units: pl.DataFrame) -> pl.DataFrame:
    """An update leaves its units' rates and ratios null, since most nights no one reads them."""
    stale = units["rate"].is_null().arg_true()
    if stale.is_empty():
        return units
    conditioning: Conditioning = "filtered" if fitted.time else "forecast"
    moved = units[stale]
    estimator = Estimator(by_default(fitted, reader.options.spec.family))
    posterior = Posterior.of(estimator, _last_rows(fitted, reader, moved, conditioning))
    totals = {name: moved[name].to_numpy() for name in TOTALS if name in moved.columns}
    for name, values in UnitRates.of_totals(posterior, totals).columns().items():
        fresh = pl.Series(values, nan_to_null=True)
        units = units.with_columns(units[name].clone().scatter(stale, fresh))
    return units


def forecast(fitted: Fitted, reader: Reader, unit: pl.DataFrame, steps: int) -> Floats:
    """For one unit's next steps: the time, and the rate with its 90% interval."""
    assert fitted.time
    model = fitted.time.of(unit["group"].item())
    assert model
    rows = _last_rows(fitted, reader, unit, "forecast").at(np.zeros(steps, dtype=np.intp))
    rows = replace(rows, when=model.own.calendar.after(rows.times.at([0]), steps))
    estimator = Estimator(by_default(fitted, reader.options.spec.family))
    return np.vstack([rows.times.instant, ends_of(Posterior.of(estimator, rows))])
