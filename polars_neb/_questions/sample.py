"""`sample`: joint draws of the rows' rates or counts."""

from typing import Literal, TypeAlias

import numpy as np

from polars_neb._core.arrays import Ints, Mask, spans
from polars_neb._core.threads import arithmetic
from polars_neb._posterior.posterior import Posterior

Drawn: TypeAlias = Literal["count", "rate"]
# Values that are drawn at a time, which bounds the temporary arrays.
_VALUES_AT_A_TIME = 1 << 22
# Each block filters the rows again, which costs as much as several draws.
_LEAST_DRAWS = 10


@arithmetic()
def fill(
    draws: np.ndarray,
    at: Ints,
    posterior: Posterior,
    group: Ints,
    of: Drawn,
    generator: np.random.Generator,
) -> Mask:
    """Put the posterior's draws into rows `at` of `draws`. Gives which rows have an answer."""
    draw = posterior.draw_counts if of == "count" else posterior.draw_rates
    parts = posterior.parts(group)
    for block in spans(draws.shape[1], max(_VALUES_AT_A_TIME // len(at), _LEAST_DRAWS)):
        draws[at, block] = draw(parts, block.stop - block.start, generator)
    return ~np.isnan(parts.rate)
