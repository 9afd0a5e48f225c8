"""How covariates act on the prior. Each way is judged under a mixture that is fitted for it.

shift   every component moves along the link scale by the linear predictor
spread  the same, and the prior widens as `spread.py` found
tilt    the components stay, and their weights change until the mean has moved as far. This suits
        units that come in clusters, where covariates say which cluster is likely

A spread was found under one conjugate prior, and there a long tail can be mistaken for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polars_neb._core.arrays import Floats, Mask, as_floats, dot
from polars_neb._core.softmax import shares_of
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves, smooth
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import Prior
from polars_neb._stages.effects.predictor import PlacedRows
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.effects.scores import Stack

# The log likelihood that a spread or a tilt must gain over a shift, and the most from one row.
_PENALTY = 10.0
_MOST_ROW_GAIN = 2
# Linear predictors with a smaller sd cannot show a tilt.
_LEAST_TO_TILT = 0.1
# A prior of one component, and the trace of a wide one, has no clusters.
_COMPONENTS_OF_ONE_CLUSTER = 2


def best_shapes(
    plain: Sequence[Regression], varied: Sequence[Regression], stack: Stack, location: Floats
) -> list[Regression]:
    """For each fit: its plain regression, the one with a varying spread, or a tilted one."""
    family = stack.family
    placed = PlacedRows(plain, stack.rows.covariates, stack.starts)
    base = np.array([each.base for each in plain])[:, None]
    shift = stack.by_fit(placed.offset)
    # What each row's group adds, on the link scale.
    level = stack.by_fit(location) - family.location(base) - shift
    units = _Units.of(stack, base)
    unknown = stack.by_fit(placed.unknown_spread())
    spread = np.maximum(stack.by_fit(placed.learned_spread(varied)), unknown)

    may_vary = np.array([bool(each.spreads) for each in varied])
    may_tilt = np.std(shift, axis=1, where=units.weight > 0) > _LEAST_TO_TILT
    if may_tilt.any():
        free = units.only(may_tilt).fitted(level[may_tilt], 0 * level[may_tilt])
        has_clusters = np.count_nonzero(free.weight[:, :, 0], axis=1) > _COMPONENTS_OF_ONE_CLUSTER
        may_tilt[may_tilt] = has_clusters
    tried = may_vary | may_tilt
    if not tried.any():
        return list(plain)

    def under_a_shift(fits: Mask, spread: Floats) -> Floats:
        some = units.only(fits)
        moves_by = (level + shift)[fits], spread[fits]
        return some.log_likelihood(some.moved(some.fitted(*moves_by), *moves_by))

    shifted = np.zeros_like(shift)
    shifted[tried] = under_a_shift(tried, unknown)

    def gain(fits: Mask, log_likelihood: Floats) -> Floats:
        """Over a plain shift. No one row decides it."""
        gains = np.clip(log_likelihood - shifted[fits], -_MOST_ROW_GAIN, _MOST_ROW_GAIN)
        return dot(gains, units.weight[fits]) - _PENALTY

    mean = np.average(family.shifted(units.base, shift), axis=1, weights=units.weight)
    untilted = family.location(mean) - family.location(units.base[:, 0])
    gains = np.zeros((3, len(plain)))
    if may_vary.any():
        gains[1, may_vary] = gain(may_vary, under_a_shift(may_vary, spread))
    if may_tilt.any():
        some = units.only(may_tilt)
        prior = some.moved(free[has_clusters], level[may_tilt], 0 * level[may_tilt])
        prior = moves.tilted(family, prior, (shift - untilted[:, None])[may_tilt].ravel())
        gains[2, may_tilt] = gain(may_tilt, some.log_likelihood(prior))

    found = list(plain)
    for fit, best in enumerate(np.nan_to_num(gains).argmax(axis=0)):
        if best == 1:
            found[fit] = varied[fit]
        elif best == 2:
            found[fit] = replace(plain[fit], shift=0.0, tilt=1.0, tilt_origin=float(untilted[fit]))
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

    def only(self, fits: Mask) -> "_Units":
        arrays = (self.count, self.size, self.weight, self.base)
        return _Units(self.family, *(each[fits] for each in arrays))

    def fitted(self, shift: Floats, spread: Floats) -> Prior:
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
