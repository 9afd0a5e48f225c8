"""The package's own error and warnings."""

import sys
import warnings

# An expression's work is called from within Polars.
_LIBRARIES = ("polars_neb.", "polars.")


class InvalidCountError(ValueError):
    """A count, exposure, number of trials or weight that the family cannot have produced."""


class FallbackWarning(UserWarning):
    """Some groups were not fitted the way that was asked, and got a safe rule instead."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however deep in the package the cause was found."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
