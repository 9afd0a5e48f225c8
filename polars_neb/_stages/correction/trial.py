"""The units that a correction is judged on, with their starting estimates at y and at y - 1."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, Mask, offsets_of, spans
from polars_neb._core.threads import in_parallel
from polars_neb._families.interface import BorrowingFamily
from polars_neb._mixtures import moves
from polars_neb._mixtures.prior import bayes_rule
from polars_neb._stages.correction.choice import LEAST_EXPECTED, Start, Trial
from polars_neb._stages.correction.features import Features
from polars_neb._stages.effects.regression import Regression
from polars_neb._stages.prior.by_row import priors_and_data
from polars_neb._stages.prior.state import Priors
from polars_neb._stages.rows import Rows
from polars_neb._stages.subsampling import choose_within

_MOST_ROWS = 20_000
_ROWS_AT_A_TIME = 32_768
# A far outlier would decide the correction alone. In squared z scores: a unit has half its weight
# at the first, and is left out from the second.
_HALF_WEIGHT = 16
_LEFT_OUT = 400
# Larger counts lose their digits in the risk estimate.
_LARGEST_COUNT = 1e10
# A point mass would leave a correction no room, so the prior is taken to have at least this share
# of a usual unit's sampling variance. It has at most the second figure, on the link scale.
_LEAST_VARIANCE_SHARE = 0.05
_MOST_VARIANCE = 3


class Starts(NamedTuple):
    """By unit, in the user's units."""

    count: Floats  # type: ignore[assignment]  # hides tuple.count
    size: Floats
    #: The prior's variance on the link scale.
    variance: Floats
    #: The prior's mean and the estimate: at the count, and with one event fewer.
    mean: Floats
    estimate: Floats
    mean_below: Floats
    estimate_below: Floats

    def at(self, units: Mask | slice) -> "Starts":
        return Starts._make(each[units] for each in self)


def samples(priors: Priors, units: Rows, scopes: list[Ints]) -> tuple[Rows, list[slice]]:
    """A bounded sample of each scope's units, scope after scope, and where each scope's is."""
    family = priors.spec.family.borrowing.on_means
    limits = ((at, _MOST_ROWS) for at in scopes)
    is_kept, weight = choose_within(family, replace(units, membership=None), limits)
    kept = [at[is_kept[at]] for at in scopes]
    edges = offsets_of(np.array([len(at) for at in kept])).tolist()
    rows = replace(units, weight=weight).at(np.concatenate(kept))
    return rows, [slice(*ends) for ends in pairwise(edges)]


def trial_of(
    family: BorrowingFamily, regression: Regression | None, rows: Rows, units: Starts
) -> Trial | None:
    """From one scope's sample. None if too few of its units can be used."""
    expected = units.size * units.mean
    information = units.size * family.variance_function(units.mean)
    count_variance = information / moves.retained_share(
        family, units.size, units.mean, units.variance
    )
    residuals = np.array([units.count - expected, units.count - 1 - expected])
    z_squared = residuals**2 / (count_variance + 1)
    sound = (z_squared[0] < _LEFT_OUT) & (units.count < _LARGEST_COUNT)
    sound &= expected > LEAST_EXPECTED
    if sound.sum() < 2:
        return None
    risk_weights = 1 / (1 + (z_squared[:, sound] / _HALF_WEIGHT) ** 3)
    if not sound.all():
        rows = rows.at(sound)
        units = units.at(sound)

    spread = rows.predictor.spread if rows.predictor else np.zeros(len(rows))
    least = _LEAST_VARIANCE_SHARE / max(np.average(information[sound], weights=rows.weight), 1)
    usual = np.average(np.minimum(units.variance - spread, _MOST_VARIANCE), weights=rows.weight)
    variance = float(np.clip(usual, least, _MOST_VARIANCE))

    def start(estimate: Floats, mean: Floats) -> Start:
        return Start(estimate, mean, family.concentration_at(mean, variance + spread))

    starts = [start(units.estimate, units.mean), start(units.estimate_below, units.mean_below)]
    features = Features.of(regression, rows)
    importance = np.array([effect.std() for effect in regression.effects] if regression else [])
    blocks = features.blocks(importance)
    return Trial(
        units.count, units.size, rows.weight, variance, starts, risk_weights, features, blocks
    )


def starts_of(priors: Priors, rows: Rows) -> Starts:
    found = Starts(*np.full((len(Starts._fields), len(rows)), np.nan))
    blocks = list(spans(len(rows), _ROWS_AT_A_TIME))
    in_parallel(lambda at: _fill(priors, rows.at(at), found.at(at)), blocks)
    return found


def _fill(priors: Priors, rows: Rows, found: Starts) -> None:
    family = priors.spec.family.borrowing.on_means
    fit_variance = rows.predictor.fit_variance if rows.predictor else np.zeros(len(rows))
    for at, prior, count, size, scale in priors_and_data(priors, rows, "estimates"):
        mean, variance = moves.moments(family, prior)
        variance = variance / family.variance_function(mean) ** 2
        found.count[at] = count
        found.size[at] = size * scale
        found.variance[at] = variance
        found.mean[at] = mean / scale

        # The fitted linear predictor follows the count, so that a count cannot vouch for itself.
        leverage = fit_variance[at] * moves.retained_share(family, size, mean, variance)
        found.mean_below[at] = family.shifted(mean, -leverage * (count > 0)) / scale
        estimates = (found.estimate, found.estimate_below)
        for estimate, (y, s) in zip(estimates, family.stein_rows(count, size), strict=True):
            change = (y - s * mean) - (count - size * mean)
            moved = moves.shifted(family, prior, leverage * change)
            estimate[at] = bayes_rule(family, moved, y[None], s[None], False)[0] / scale
