"""The named families. A new one is a file here, a line below and a name in `FamilyName`."""

from typing import Any

import numpy as np

from polars_neb._families.base import ConjugateFamily, Family
from polars_neb._families.binomial import Binomial
from polars_neb._families.negative_binomial import Geometric, NegativeBinomial
from polars_neb._families.poisson import Poisson
from polars_neb._families.power_series import SeriesFamily
from polars_neb._families.truncated_poisson import TruncatedPoisson

FAMILIES: dict[str, type[ConjugateFamily]] = {
    "poisson": Poisson,
    "truncated_poisson": TruncatedPoisson,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "geometric": Geometric,
}


def restore_family(header: dict[str, Any]) -> Family:
    """From a model file's `family`, `target` and whatever `Family.saved` added."""
    if series := header.get(SeriesFamily.name):
        return SeriesFamily(
            np.array(series["log_a"]), series["lowest"], series["highest"] or np.inf
        )
    return FAMILIES[header["family"]](natural=header["target"] == "natural")


def check_predictable(family: object, question: str = "predict") -> None:
    valid = [name for name, each in FAMILIES.items() if "borrowing" in each.offers]
    if family not in valid:
        which = repr(family) if isinstance(family, str) else "a PowerSeries"
        raise ValueError(
            f"{question} cannot serve the family {which}; valid: {', '.join(map(repr, valid))}"
        )
