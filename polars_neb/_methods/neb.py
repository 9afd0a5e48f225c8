"""The default: the smooth prior's rule, plus a kernel correction chosen by leave-one-out ARE."""

import numpy as np

from polars_neb._core.arrays import Floats, Ints, pick
from polars_neb._methods.interface import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.solver import SolverError, shortest_step
from polars_neb._methods.stein import SteinProblem
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import Prior

BANDWIDTHS = (1.5, 6.0, 24.0)
RIDGES = np.array([20.0, 200.0, 2000.0])
# In smaller groups a correction cannot be told from noise.
_LEAST_UNITS = 20
# Well under 1, since the promise is rough. Most groups fall short, which saves most of the work.
_LEAST_PROMISE = 0.6
# A correction leaves at least this share of the start's distance from each end of the range.
_MARGIN = 0.2
# A smaller gain in the risk estimate, and a smaller fall in a rule, are rounding.
_LEAST_GAIN = 1e-9
_ROUNDING = 1e-12


def fit(given: BatchToFit) -> BatchEstimates:
    spec = given.spec
    batch = given.batch
    prior = given.prior()
    result = given.under(prior)
    result.bandwidth = np.full(len(batch), np.nan)
    rows = np.flatnonzero((batch.total >= _LEAST_UNITS) | (spec.bandwidth is not None))
    if len(rows):
        _correct(spec, batch[rows], prior[rows], result, rows)
    if spec.monotone:  # removes what the solver's tolerance and rounding leave
        result.estimate = np.maximum.accumulate(result.estimate, axis=1)
    return result


def _correct(
    spec: RuleSpec, batch: Batch, prior: Prior, result: BatchEstimates, rows: Ints
) -> None:
    """Correct the given rows of `result` in place."""
    stein = SteinProblem(spec.family, batch, prior)
    bandwidths = np.array(spec.bandwidth or BANDWIDTHS)
    promise = np.maximum(*(stein.promise(bandwidths, ridge) for ridge in RIDGES[[0, -1]]))
    tried = np.flatnonzero((promise > _LEAST_PROMISE) | (spec.bandwidth is not None))
    options = [stein.candidates(bandwidth, RIDGES, tried) for bandwidth in bandwidths]
    scores = np.hstack([option.score for option in options])
    # The start alone scores 0, and is kept if nothing beats it and no bandwidth was given.
    chosen = np.flatnonzero((scores.min(axis=1) < -_LEAST_GAIN) | (spec.bandwidth is not None))
    if not len(chosen):
        return
    best = scores[chosen].argmin(axis=1)
    rotations = np.stack([each.rotation[chosen] for each in options], axis=1)
    rotation = pick(rotations, best // len(RIDGES))
    coefficients = pick(np.hstack([each.coefficients[chosen] for each in options]), best)
    stiffness = pick(np.hstack([each.stiffness[chosen] for each in options]), best)
    # Weights on the cosines: the correction, then directions in which its objective is a sphere.
    whitened = rotation / np.sqrt(stiffness)[:, None]
    columns = np.dstack([rotation @ coefficients[:, :, None], whitened])

    chosen = tried[chosen]
    rows = rows[chosen]
    batch = batch[chosen]
    start = result.estimate[rows]
    count = batch.count[:, None]
    size = batch.size[:, None]
    effects = spec.family.stein_effect(
        count, size, start[:, None], *stein.movement(chosen, columns), spec.scaled
    )
    if spec.scaled:
        effects = effects * (count > spec.family.lowest)
    estimate, failures = _constrain(spec, batch, start, effects)
    result.estimate[rows] = estimate
    result.failures = {int(rows[row]): status for row, status in failures.items()}
    if result.bandwidth is not None:
        result.bandwidth[rows] = bandwidths[best // len(RIDGES)]


def _constrain(
    spec: RuleSpec, batch: Batch, start: Floats, effects: Floats
) -> tuple[Floats, dict[int, str]]:
    """Add the first effect to the start, then as little of the others as keeps the rule valid.

    The start meets every constraint, so the program is always feasible.
    """
    estimate = start + effects[:, 0]
    directions = effects[:, 1:]
    low = _MARGIN * start
    high = start + (1 - _MARGIN) * (spec.family.ceiling - start)
    rise = np.diff(estimate) + np.maximum(-np.diff(start), 0)
    broken = ((estimate < low) | (estimate > high)).any(axis=1)
    if spec.monotone:
        broken |= (rise < -_ROUNDING * estimate[:, 1:]).any(axis=1)

    failures = {}
    for row in np.flatnonzero(broken):
        cells = np.count_nonzero(batch.units[row])
        move = directions[row, :, :cells].T
        constraints = [-move, move]
        slack = [(estimate[row] - low[row])[:cells], (high[row] - estimate[row])[:cells]]
        if spec.monotone:
            constraints.append(-np.diff(move, axis=0))
            slack.append(rise[row, : cells - 1] + _ROUNDING * estimate[row, 1:cells])
        try:
            step = shortest_step(np.vstack(constraints), np.hstack(slack))
            estimate[row] += step @ directions[row]
        except SolverError as error:
            failures[int(row)] = str(error)
    return np.clip(estimate, low, high), failures
