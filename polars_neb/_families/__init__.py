"""The named families. A new one is a file here, a line below and a name in `FamilyName`."""

from polars_neb._families.base import ConjugateFamily
from polars_neb._families.binomial import Binomial
from polars_neb._families.negative_binomial import Geometric, NegativeBinomial
from polars_neb._families.poisson import Poisson

FAMILIES: dict[str, type[ConjugateFamily]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "geometric": Geometric,
}
