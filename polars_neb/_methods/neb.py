"""The default: the smooth prior's rule, plus a kernel correction chosen by leave-one-out ARE."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, dot, pick
from polars_neb._core.constants import ROUNDING
from polars_neb._families.base import Family, SteinTerms
from polars_neb._methods.base import BatchEstimates, BatchToFit, RuleSpec
from polars_neb._methods.qp import SOLVED, shortest_steps
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import MixturePrior, average

# --------------------------------------------------------------------------------------------------
# Kernel corrections to a starting rule, and their leave-one-out risk estimates.
#
# A correction g minimises the ARE of start + g plus ρ times g's kernel norm. That is the same as
# minimising the kernelised Stein discrepancy with a ridge; docs/method.md has the formula.
# Arrays named `at` and `below` hold values at each cell's count y and at y - 1.

BASIS_SIZE = 10
# Counts further apart than this many standard deviations say nothing about each other. Closing
# such gaps keeps a far outlier from stretching the basis.
_WIDEST_GAP = 4.0
# A cosine with less of the kernel's spectrum than this leaves is as good as absent.
_LARGEST_EXPONENT = 40
# A correction has faded by half at this sharpness, and at half of the family's reach.
_SHARPEST = 1000
_STEEPNESS = 12


@dataclass(frozen=True)
class Candidates:
    """The corrections for one λ, as groups by ridges by coefficients."""

    #: Columns that turn coefficients into weights on the cosine basis.
    rotation: Floats
    #: The objective's Hessian, which the rotation makes diagonal.
    stiffness: Floats
    coefficients: Floats
    #: The change in the leave-one-out ARE, in units of one observation's noise.
    score: Floats


class RiskTerms(NamedTuple):
    """Each unit's ARE, as a quadratic in a correction's values at y and at y - 1."""

    own: Floats
    lower: Floats
    residual_at: Floats
    residual_below: Floats

    def change(self, at: Floats, below: Floats) -> Floats:
        first = at * (self.own * at - 2 * self.residual_at)
        return first + below * (self.lower * below - 2 * self.residual_below)

    def left_out(
        self, removed: Floats, at: Floats, below: Floats, *hats: Floats
    ) -> tuple[Floats, Floats]:
        """The fitted correction `at` and `below`, refitted without `removed` units of each cell.

        Removing a unit changes the objective by a matrix of rank two at most, so Woodbury's
        identity leaves a 2 by 2 system per cell. `hats` are its three entries.
        """
        own, lower, residual_at, residual_below = (removed * term for term in self)
        hat_at, hat_cross, hat_below = hats
        first = at - hat_at * residual_at - hat_cross * residual_below
        second = below - hat_cross * residual_at - hat_below * residual_below
        keep_at = 1 - hat_at * own
        keep_below = 1 - hat_below * lower
        determinant = keep_at * keep_below - hat_cross**2 * own * lower
        return (
            (keep_below * first + hat_cross * lower * second) / determinant,
            (keep_at * second + hat_cross * own * first) / determinant,
        )


class SteinProblem:
    """A batch's ARE as a quadratic in the weights on a cosine basis.

    Everything is measured in standard deviations of noise, so ρ means the same for any counts.
    """

    def __init__(self, family: Family, batch: Batch, start: MixturePrior) -> None:
        count, size = batch.count, batch.size
        self.units = batch.units
        self.terms: SteinTerms = family.stein_terms(count, size)
        # Every count y is followed, along the cells, by every y - 1.
        both = np.concatenate([count, np.maximum(count - 1, 0)], axis=1)
        sizes = np.concatenate([size, size], axis=1)
        at, below = np.s_[..., : count.shape[1]], np.s_[..., count.shape[1] :]
        rule = start.evaluate(partial(_stein_rule, family), both, sizes)
        sd = np.sqrt(family.stein_variance(both, sizes, rule))
        self.sd_at, self.sd_below = sd[at], sd[below]
        self.residual_at = -self.terms.own * rule[at] / self.sd_at
        self.residual_below = (self.terms.cross - self.terms.below * rule[below]) / self.sd_below

        z = family.stein_position(both, sizes)
        gaps = np.minimum(np.diff(z[at], prepend=z[:, :1]), _WIDEST_GAP)
        position = 2 + np.cumsum(gaps, axis=1)
        self.length = position[:, -1:] + 1
        self.frequency = np.pi * np.arange(BASIS_SIZE) / self.length
        positions = np.concatenate([position, position - (z[at] - z[below])], axis=1)
        basis = _waves(np.pi * positions / self.length, _taper(family, both, rule / sd))
        self.basis_at, self.basis_below = basis[at], basis[below]
        self.gram = _gram(self.basis_at, self.units * self.terms.own)
        if self.terms.below.any():
            self.gram += _gram(self.basis_below, self.units * self.terms.below)
        scores = self.basis_at * self.residual_at[:, None]
        scores += self.basis_below * self.residual_below[:, None]
        self.score = dot(scores, self.units[:, None])
        self.noise = dot(scores * scores, (self.units * np.minimum(self.units, 1))[:, None])

    def promise(self, bandwidths: Floats, ridges: Floats) -> Floats:
        """Roughly the best correction's fit over what noise alone would fit. Below 1 it loses."""
        penalty = ridges[:, None, None, None] / self._spectrum(bandwidths[:, None, None])
        flexibility = 1 / (np.einsum("gii->gi", self.gram) + penalty)
        fit = dot(flexibility, self.score**2)
        by_chance = dot(flexibility, self.noise) + TINY
        return np.asarray((fit / by_chance).max(axis=(0, 1)))

    def _spectrum(self, bandwidth: Floats | float) -> Floats:
        # The kernel exp(-d² / 2λ), reflected at both ends, has this spectrum on the basis.
        exponent = np.minimum(bandwidth * self.frequency**2 / 2, _LARGEST_EXPONENT)
        spectrum = np.exp(-exponent) * np.where(np.arange(BASIS_SIZE) == 0, 1, 2)
        return np.asarray(spectrum * np.sqrt(2 * np.pi * bandwidth) / self.length)

    def candidates(self, bandwidth: float, ridges: Floats, rows: Ints) -> Candidates:
        root = np.sqrt(self._spectrum(bandwidth)[rows])
        eigenvalues, vectors = np.linalg.eigh(self.gram[rows] * root[:, :, None] * root[:, None])
        rotation = root[:, :, None] * vectors
        stiffness = np.maximum(eigenvalues, 0)[:, None] + ridges[:, None]
        flexibility = 1 / stiffness
        coefficients = flexibility * (self.score[rows, None] @ rotation)
        at, below = (
            rotation.swapaxes(1, 2) @ base[rows] for base in (self.basis_at, self.basis_below)
        )
        hats = (flexibility @ square for square in (at**2, at * below, below**2))
        terms = (self.terms.own, self.terms.below, self.residual_at, self.residual_below)
        risk = RiskTerms(*(term[rows, None] for term in terms))
        units = self.units[rows, None]
        left = risk.left_out(np.minimum(units, 1), coefficients @ at, coefficients @ below, *hats)
        return Candidates(rotation, stiffness, coefficients, dot(risk.change(*left), units))

    def movement(self, rows: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """The change in the rule, at y and y - 1, for each column of basis weights."""
        weights = weights.transpose(0, 2, 1)
        return (
            weights @ self.basis_at[rows] * self.sd_at[rows, None],
            weights @ self.basis_below[rows] * self.sd_below[rows, None],
        )


def _stein_rule(family: Family, prior: MixturePrior, count: Floats, size: Floats) -> Floats:
    logs, means = family.stein_component(count[:, None], size[:, None], prior.a, prior.b)
    return average(prior.shares(logs), means)


def _taper(family: Family, count: Floats, sharpness: Floats) -> Floats:
    """Fades the correction out where it cannot be trusted; a sharp cut would bias the ARE.

    The ARE's terms at y and y - 1 cancel, and lose digits as the square of `sharpness`, the rule
    in standard deviations.
    """
    fade = 1 + (sharpness / _SHARPEST) ** 4 + (2 * count / family.reach) ** _STEEPNESS
    return np.asarray((count <= family.reach) / fade)


def _waves(angle: Floats, height: Floats) -> Floats:
    """Groups by multiples of the angle by cells. Chebyshev's recurrence spares the cosines."""
    waves = np.empty((BASIS_SIZE, *angle.shape))
    twice = 2 * np.cos(angle)
    waves[0] = height
    waves[1] = height * twice / 2
    for multiple in range(2, BASIS_SIZE):
        waves[multiple] = twice * waves[multiple - 1] - waves[multiple - 2]
    return waves.transpose(1, 0, 2)


def _gram(basis: Floats, weights: Floats) -> Floats:
    return (basis * weights[:, None]) @ basis.transpose(0, 2, 1)


# --------------------------------------------------------------------------------------------------
# The default: the smooth prior's rule, plus a kernel correction chosen by leave-one-out ARE.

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
    spec: RuleSpec, batch: Batch, prior: MixturePrior, result: BatchEstimates, rows: Ints
) -> None:
    """Correct the given rows of `result` in place."""
    stein = SteinProblem(spec.family, batch, prior)
    bandwidths = np.array(spec.bandwidth or BANDWIDTHS)
    promise = stein.promise(bandwidths, RIDGES[[0, -1]])
    tried = np.flatnonzero((promise > _LEAST_PROMISE) | (spec.bandwidth is not None))
    if not len(tried):
        return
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
        broken |= (rise < -ROUNDING * estimate[:, 1:]).any(axis=1)

    failures = {}
    for row in np.flatnonzero(broken):
        cells = np.count_nonzero(batch.units[row])
        move = directions[row, :, :cells].T
        constraints = [-move, move]
        slack = [(estimate[row] - low[row])[:cells], (high[row] - estimate[row])[:cells]]
        if spec.monotone:
            constraints.append(-np.diff(move, axis=0))
            slack.append(rise[row, : cells - 1] + ROUNDING * estimate[row, 1:cells])
        program = np.vstack(constraints)[None], np.hstack(slack)[None]
        [step], [status] = shortest_steps(*program, np.array([row]))
        estimate[row] += step @ directions[row]
        if status != SOLVED:
            failures[int(row)] = status
    return np.clip(estimate, low, high), failures
