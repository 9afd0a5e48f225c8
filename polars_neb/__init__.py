"""Empirical Bayes estimates of the rates behind noisy counts, group by group, in Polars.

Importing the package registers the `neb` expression namespace.
"""

from polars_neb._errors import FallbackWarning, InvalidCountError
from polars_neb._expr.compare import compare
from polars_neb._expr.doors import posterior, shrink
from polars_neb._families.power_series import PowerSeries
from polars_neb._model.doors import Model, fit, load

__all__ = [
    "FallbackWarning",
    "InvalidCountError",
    "Model",
    "PowerSeries",
    "compare",
    "fit",
    "load",
    "posterior",
    "shrink",
]
