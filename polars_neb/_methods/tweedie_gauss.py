"""The paper's TF Gauss: treat stabilised counts as normal, and shrink them by the normal NPMLE."""

import numpy as np

from polars_neb._core.arrays import Floats, normalise_logs, spans
from polars_neb._core.constants import MATRIX_ROWS_AT_A_TIME
from polars_neb._methods.base import BatchEstimates, BatchToFit
from polars_neb._mixtures.npmle import KKT_TOLERANCE, best_weights, lay_atoms


def fit(given: BatchToFit) -> BatchEstimates:
    family = given.family.conjugate
    batch = given.batch
    scaled = given.spec.scaled
    result = BatchEstimates(np.zeros_like(batch.count))
    # The paper's transforms: 2 √(y + 1/4), and 2 √m arcsin √((y + 1/4) / (m + 1/2)).
    stretch = np.sqrt(batch.size / (batch.size + 0.5)) if family.sizing.caps_count else 1.0

    def transform(count: Floats) -> Floats:
        return family.stabilise(count + 1 / 4, batch.size + 0.5) * stretch

    observed = transform(batch.count)
    wanted = transform(np.maximum(batch.count - scaled, 0))
    shrunk = np.empty_like(observed)
    for row in range(len(batch)):
        real = batch.units[row] > 0
        atoms, width = lay_atoms(observed[row, real], np.ones(real.sum()))
        variance = 1 + width**2
        weight, gap = best_weights(
            _shares(observed[row, real], atoms, variance, 1.0), batch.units[row, real]
        )
        if not gap <= KKT_TOLERANCE:
            result.failures[row] = f"KKT gap {gap:.0e}"
        for cells in spans(wanted.shape[1], MATRIX_ROWS_AT_A_TIME):
            z = wanted[row, cells]
            score = (atoms - z[:, None]) / variance
            shrunk[row, cells] = z + (_shares(z, atoms, variance, weight) * score).sum(axis=1)
    estimate = family.raw(family.unstabilise(shrunk, batch.size), batch.size)
    result.estimate = np.where(scaled & (batch.count == 0), 0.0, estimate)
    return result


def _shares(z: Floats, atoms: Floats, variance: Floats, weight: Floats | float) -> Floats:
    shares = np.empty((len(z), len(atoms)))
    for cells in spans(len(z), MATRIX_ROWS_AT_A_TIME):
        logs = np.log(weight / np.sqrt(variance)) - (z[cells, None] - atoms) ** 2 / (2 * variance)
        shares[cells] = normalise_logs(logs, axis=1)[0]
    return shares
