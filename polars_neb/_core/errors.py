"""The package's own error and warning."""


class InvalidCountError(ValueError):
    """A count, exposure, number of trials or weight that the family cannot have produced."""


class FallbackWarning(UserWarning):
    """Some groups were not fitted the way that was asked, and got a safe rule instead."""
