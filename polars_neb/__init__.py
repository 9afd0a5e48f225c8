"""Empirical Bayes estimates of the rates behind noisy counts, group by group, in Polars.

Importing the package registers the `neb` expression namespace.
"""

from polars_neb._api.backtest import backtest
from polars_neb._api.compare import compare
from polars_neb._api.expressions import lift, posterior, predict, shrink
from polars_neb._api.model import Model, fit, load
from polars_neb._core.errors import FallbackWarning, InvalidCountError
from polars_neb._families.power_series import PowerSeries
from polars_neb._input.options import Prior

__version__ = "0.6.0"

__all__ = [
    "FallbackWarning",
    "InvalidCountError",
    "Model",
    "PowerSeries",
    "Prior",
    "backtest",
    "compare",
    "fit",
    "lift",
    "load",
    "posterior",
    "predict",
    "shrink",
]
