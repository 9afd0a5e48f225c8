"""The Bayes rule of the nonparametric maximum likelihood prior: the paper's KM."""

import numpy as np

from polars_neb._core.arrays import Floats, normalise_logs, spans
from polars_neb._core.constants import MATRIX_ROWS_AT_A_TIME
from polars_neb._families.base import ConjugateFamily
from polars_neb._methods.base import BatchEstimates, BatchToFit
from polars_neb._mixtures.npmle import KKT_TOLERANCE, best_weights, lay_atoms
from polars_neb._mixtures.prior import MixturePrior

# An atom is dropped if it weighs less than this share of the rarest cell.
_NEGLIGIBLE = 1e-12
_LEAST_EVENTS = 1e-6
# Of an atom, over that of a count's noise.
_LEAST_VARIANCE = 1e-12


def fit(given: BatchToFit) -> BatchEstimates:
    family, batch = given.family.conjugate, given.batch
    priors = []
    failures = {}
    for row in range(len(batch)):
        count, size, units = batch.unpadded(row)
        a, b = atoms(family, count, size)
        likelihood = np.empty((len(count), len(a)))
        for cells in spans(len(count), MATRIX_ROWS_AT_A_TIME):
            logs = family.log_marginal(count[cells, None], size[cells, None], a, b)
            likelihood[cells] = normalise_logs(logs, axis=1)[0]
        weight, gap = best_weights(likelihood, units)
        if not gap <= KKT_TOLERANCE:
            failures[row] = f"KKT gap {gap:.0e}"
        used = weight > _NEGLIGIBLE * units.min() / units.sum()
        priors.append((weight[used], a[used], b[used]))
    result = given.under(MixturePrior.stack(priors))
    result.failures = failures
    return result


def atoms(family: ConjugateFamily, count: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Candidate atoms, as conjugate components too narrow to tell from points."""
    largest = size.max(keepdims=True)
    sd = np.sqrt(largest / size)
    z, width = lay_atoms(family.stabilise(count, size) * sd, sd)
    events = family.unstabilise(z, largest)
    unit_information = np.maximum(family.information(events, largest), _LEAST_EVENTS)
    # Not exactly 0: an atom there would make the scaled-loss rule 0 at a count of 1 by rounding.
    location = family.link(events, largest, least=_LEAST_EVENTS)
    return family.shapes(location, (1 + unit_information) / np.maximum(width**2, _LEAST_VARIANCE))
