"""Forecasts shrunk toward what a unit usually does (Bates and Granger, 1969).

The filter's parameters are learned one step ahead, so nothing in it knows that a burst will pass or
that a promotion will come again. Its forecast is therefore mixed with plain averages:

    mean rate = (1 - Σ w) × the filter's + Σ w × an average

`averages` gives those from the sums in `faded`, `replay` forecasts the history from earlier
origins, `weights` learns w from the errors, and `mixing` puts them together.
"""
