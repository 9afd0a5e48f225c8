"""Whether covariates tilt the prior, in place of shifting it.

shift   every component moves along the link scale by the linear predictor
tilt    the components stay, and their weights change until the mean has moved as far. This suits
        units that come in clusters, where covariates say which cluster is likely

Each is judged by its likelihood, under a mixture prior that is fitted for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_neb._core.arrays import Floats, Ints, as_floats, dot
from polars_neb._core.softmax import shares_of
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves, smooth
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.effects.predictor import PlacedRows
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.scores import Stack

# The log likelihood that a tilt must gain over a plain shift, and the most from one row.
_PENALTY = 10.0
_MOST_ROW_GAIN = 2
# Linear predictors with a smaller sd cannot show a tilt.
_LEAST_TO_TILT = 0.1
# A prior of one component, and the trace of a wide one, has no clusters.
_COMPONENTS_OF_ONE_CLUSTER = 2


def with_tilts(
    plain: Sequence[Regression], varied: Sequence[Regression], stack: Stack, location: Floats
) -> list[Regression]:
    """For each fit: its `varied` regression, which may have a spread, or the plain one tilted."""
    family = stack.family
    placed = PlacedRows(plain, stack.rows.covariates, stack.starts)
    base = np.array([each.base for each in plain])[:, None]
    shift = stack.by_fit(placed.offset)
    # What each row's group adds, on the link scale.
    level = stack.by_fit(location) - family.location(base) - shift
    units = _Units.of(stack, base)
    found = list(varied)

    fits = np.flatnonzero(np.std(shift, axis=1, where=units.weight > 0) > _LEAST_TO_TILT)
    if not len(fits):
        return found
    without_effects = units.only(fits).fitted(level[fits], 0.0)
    components = np.count_nonzero(without_effects.weight[:, :, 0], axis=1)
    has_clusters = components > _COMPONENTS_OF_ONE_CLUSTER
    fits = fits[has_clusters]
    if not len(fits):
        return found

    spread = stack.by_fit(np.maximum(placed.learned_spread(varied), placed.unknown_spread()))[fits]
    units, shift, level = units.only(fits), shift[fits], level[fits]
    shifted = units.moved(units.fitted(level + shift, spread), level + shift, spread)

    mean = np.average(family.shifted(units.base, shift), axis=1, weights=units.weight)
    origin = family.location(mean) - family.location(units.base[:, 0])
    untilted = units.moved(without_effects[has_clusters], level, np.zeros(1))
    tilted = moves.tilted(family, untilted, (shift - origin[:, None]).ravel())

    by_row = units.log_likelihood(tilted) - units.log_likelihood(shifted)
    gains = dot(np.clip(by_row, -_MOST_ROW_GAIN, _MOST_ROW_GAIN), units.weight)
    for fit, gain, its_origin in zip(fits.tolist(), gains, origin.tolist(), strict=True):
        if gain > (0 if varied[fit].spreads else _PENALTY):
            found[fit] = replace(plain[fit], shift=0.0, tilt=1.0, tilt_origin=its_origin)
    return found


@dataclass(frozen=True)
class _Units:
    """Arrays are fits by rows. Exposures are in units of each fit's largest."""

    family: BorrowingFamily
    count: Floats
    size: Floats
    weight: Floats
    #: Fits by 1: the usual rate at baseline.
    base: Floats

    @staticmethod
    def of(stack: Stack, base: Floats) -> "_Units":
        rows = stack.rows
        count, size, weight = map(stack.by_fit, (as_floats(rows.count), rows.size, rows.weight))
        scale = size.max(axis=1, keepdims=True) if stack.family.sizing.rescales else 1.0
        return _Units(stack.family, count, size / scale, weight, base * scale)

    def only(self, fits: Ints) -> "_Units":
        arrays = (self.count, self.size, self.weight, self.base)
        return _Units(self.family, *(each[fits] for each in arrays))

    def fitted(self, shift: Floats, spread: Floats | float) -> Prior:
        """Each fit's prior at baseline, if its rows have these shifts and further variances."""
        family = self.family
        count, size = family.moved(self.count, self.size, -shift, family.shifted(self.base, shift))
        kept = moves.retained_share(family, size, self.base, spread)
        batch = Batch(count * kept, size * kept, self.weight)
        return smooth.best_prior(family, batch, smooth.fit_components(family, batch))

    def moved(self, prior: Prior, shift: Floats, spread: Floats) -> Prior:
        """From a prior for each fit, to one for each row."""
        tables = (prior.weight, prior.a, prior.b)
        by_row = Prior(*(np.repeat(each.T, shift.shape[1], axis=2) for each in tables))
        widened = moves.widened(self.family, by_row, spread.ravel())
        return moves.shifted(self.family, widened, shift.ravel())

    def log_likelihood(self, prior: Prior) -> Floats:
        """Under a prior for each row."""
        logs = self.family.log_marginal(self.count.ravel(), self.size.ravel(), prior.a, prior.b)
        return shares_of(logs, prior.weight)[1].reshape(self.count.shape)
