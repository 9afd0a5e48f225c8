"""The filter's likelihood under several sets of parameters, as one step of their search needs."""

from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.kernels import inlined, kernel
from polars_neb._stages.time.filter.kalman import transition_over
from polars_neb._stages.time.filter.recursion import take_in
from polars_neb._stages.time.filter.state import (
    LAST_MOMENT,
    Observed,
    Parameters,
    SeasonalDesign,
    workspace,
)


class Tries(NamedTuple):
    """Each has a first axis of tries, and then the fields of `Parameters` or the design's own."""

    parameters: Floats
    harmonic_variances: Floats
    effect_variances: Floats


@kernel
def log_probabilities(
    beta: bool, tries: Tries, design: SeasonalDesign, data: Observed, state: Floats, found: Floats
) -> None:
    """Fill in tries by observations, for series that begin with them. `state` is scratch space."""
    normal = workspace(design)
    for number in range(len(found)):
        model = _parameters(tries.parameters[number])
        seasons = SeasonalDesign(
            design.loadings,
            tries.harmonic_variances[number],
            design.effect,
            tries.effect_variances[number],
        )
        one_step = transition_over(model, 1.0)
        for series in range(len(data.truncated)):
            state[LAST_MOMENT] = np.nan
            is_truncated = data.truncated[series] > 0
            for at in range(data.starts[series], data.starts[series + 1]):
                if data.size[at] > 0:
                    verdict = take_in(
                        beta, model, seasons, one_step, data, at, is_truncated, state, normal
                    )
                    found[number, at] = verdict.log_probability


@inlined
def _parameters(values: Floats) -> Parameters:
    """numba cannot unpack an array into arguments."""
    return Parameters(
        values[0],
        values[1],
        values[2],
        values[3],
        values[4],
        values[5],
        values[6],
        values[7],
        values[8],
        values[9],
        values[10],
        values[11],
        values[12],
        values[13],
        values[14],
        values[15],
    )
