"""The latent classes' shapes and weights, by expectation maximisation (EM).

Priors are weights on a grid of narrow conjugate components, evenly spaced on the link scale. A
class c is a shape h moved to a level l, and the likelihood is that of a mixture over groups g:

    prior(point | c) = shape_h(point - l)
    p(count | c)     = Σ over points of prior(point | c) × p(count | point)
    log likelihood   = Σ_g log Σ_c class_weight(c) × Π over g's units of p(count | c)

Shapes: a pair is a distinct count and size. Widths and levels are in steps of the grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from polars_neb._core.arrays import TINY, Floats, Ints, as_floats
from polars_neb._core.softmax import normalise_logs
from polars_neb._stages.pooling.sample import GroupSample

POINTS = 80
_MOST_SHAPES = 3
# The log likelihood that pays for another shape, and for leaving the normal start.
_SHAPE_PENALTY = 12.0
_NONNORMAL_PENALTY = 4.0
# EM stops when a step gains less. Stopping early is what keeps the shapes smooth.
_LEAST_GAIN = 0.1
_MOST_STEPS = 80
_LEAST_CLASS_WEIGHT = 1e-6
# EM clumps the levels of this many groups or fewer, so they are blurred by a few steps.
_FEW_GROUPS = 60
_BLUR = 2.0
# The standard deviations that the normal start tries first.
_SPREADS = POINTS * np.geomspace(0.008, 0.3, 9)
_SHIFTS = np.arange(1 - POINTS, POINTS)
#: The grid point of each level and shift. What falls off the grid piles up at its ends.
_PLACE = np.clip(np.arange(POINTS)[:, None] + _SHIFTS, 0, POINTS - 1)
# The normal start: the groups that it is judged on, and the weight of the wide tail it is given.
_GROUPS_FOR_THE_START = 600
_TAIL_SHARE = 0.01
# After a split: the least share of each point that either half keeps, and the levels' blur.
_LEAST_SHARE = 0.02
_BLUR_AFTER_SPLIT = 3.0
# Momentum is half built up after so many steps, and acts on changes within these factors.
_MOMENTUM_LAG = 2.5
_STEP_FACTORS = (0.2, 5)
# After its first steps, a climb is given up if this many more like the last would not be enough.
_LEAST_STEPS = 5
_HOPEFUL_STEPS = 15
# The normal start's second round: its grids, and their margin in steps of the first.
_FINE_WIDTHS = 7
_FINE_CENTRES = 13
_FINE_SPREADS = 25
_MARGIN = 0.7
_LEAST_VARIANCE = 0.1
_LEAST_WEIGHT = 1e-12


class _Guess(NamedTuple):
    #: Shapes by shifts.
    shapes: Floats
    #: Shapes by levels.
    class_weight: Floats


class _Assessed(NamedTuple):
    guess: _Guess
    log_likelihood: float
    #: Where one step of EM leads.
    better: _Guess


def class_priors(guess: _Guess) -> tuple[Floats, Ints, Ints]:
    """Grid points by the classes that have a chance, and those classes' shapes and levels."""
    shape, level = np.nonzero(guess.class_weight > _LEAST_CLASS_WEIGHT)
    place = _PLACE[level] * len(level) + np.arange(len(level))[:, None]
    priors = np.bincount(place.ravel(), guess.shapes[shape].ravel(), POINTS * len(level))
    return priors.reshape(POINTS, -1).astype(np.float64), shape, level


def _bell(points: Ints, centre: float, sd: Floats) -> Floats:
    """Normal weights on the points, a row for each sd."""
    return normalise_logs(-(((points - centre) / sd[:, None]) ** 2) / 2, axis=1)[0]


def _around(values: Floats, responsibility: Floats, points: int) -> Floats:
    """A finer grid over the likely part of an even one."""
    mean = responsibility @ values
    sd = np.sqrt(responsibility @ (values - mean) ** 2)
    reach = 2 * sd + _MARGIN * (values[1] - values[0])
    return np.linspace(max(mean - reach, values[0]), min(mean + reach, values[-1]), points)


def _blurred(class_weight: Floats, sd: float) -> Floats:
    points = np.arange(POINTS)
    bells = np.vstack([_bell(points, at, np.array([sd])) for at in range(POINTS)])
    return np.asarray(class_weight @ bells)


@dataclass(frozen=True)
class Search:
    sample: GroupSample
    #: Pairs of count and size by grid points.
    likelihood: Floats
    #: How much the units count toward shapes.
    tempering: float

    def best(self) -> _Guess:
        normal = self._normal_start()
        # The wide tails leave EM room to move mass where the normal has none.
        wide = normal.shapes * (1 - _TAIL_SHARE) + _TAIL_SHARE * _bell(_SHIFTS, 0, _SPREADS[-1:])
        start = self.assess(normal._replace(shapes=wide))
        one = best = self._climb(start)
        penalty = _SHAPE_PENALTY / self.tempering
        while len(best.guess.shapes) < _MOST_SHAPES:
            trial = self._climb(self.assess(self._split(best.guess)), best.log_likelihood + penalty)
            if trial.log_likelihood < best.log_likelihood + penalty:
                break
            best = trial
        shapes, class_weight = best.guess
        clumped = min(_FEW_GROUPS / len(self.sample.weight), 1) ** 2
        blur = clumped * (_blurred(class_weight, _BLUR) - class_weight)
        free = _Guess(shapes, class_weight + blur)
        if best is not one:
            return free
        gain = one.log_likelihood - self.assess(normal).log_likelihood
        inclusion_weight = special.expit(self.tempering * gain - _NONNORMAL_PENALTY)
        pairs = zip(free, normal, strict=True)
        return _Guess(*(old + inclusion_weight * (new - old) for new, old in pairs))

    def _normal_start(self) -> _Guess:
        """Normal shapes and levels of many widths, averaged by their evidence."""
        points = np.arange(POINTS)
        sample = self.sample
        some = slice(None, None, -(-len(sample.weight) // _GROUPS_FOR_THE_START))
        units = sample.units[some]
        weight = sample.weight[some]
        widths = _SPREADS
        centres = as_floats(points[2::3])
        spreads = _SPREADS
        for _ in range(2):  # many groups place the levels far more finely than the first grid does
            shapes = _bell(_SHIFTS, 0, widths)
            levels = np.vstack([_bell(points, centre, spreads) for centre in centres])
            evidence = np.empty((len(shapes), len(levels)))
            for row, shape in enumerate(shapes):
                priors = class_priors(_Guess(shape[None], np.ones((1, POINTS))))[0]
                by_level, scale = normalise_logs(units @ np.log(self.likelihood @ priors), axis=1)
                evidence[row] = weight @ (np.log(by_level @ levels.T + TINY) + scale[:, None])
            responsibility = normalise_logs(evidence.ravel(), axis=0)[0]
            # Widths by centres by spreads.
            responsibility = responsibility.reshape(len(shapes), len(centres), -1)
            of_width = responsibility.sum(axis=(1, 2))
            of_levels = responsibility.sum(axis=0)
            start = _Guess((of_width @ shapes)[None], (of_levels.ravel() @ levels)[None])
            widths = np.exp(_around(np.log(widths), of_width, _FINE_WIDTHS))
            centres = _around(centres, of_levels.sum(axis=1), _FINE_CENTRES)
            spreads = np.geomspace(_SPREADS[0], _SPREADS[-1], _FINE_SPREADS)
        return start

    def _split(self, guess: _Guess) -> _Guess:
        """The commonest shape as a narrower and a wider one."""
        common = int(guess.class_weight.sum(axis=1).argmax())
        shape = guess.shapes[common]
        centre = shape @ _SHIFTS
        squares = (_SHIFTS - centre) ** 2
        core = np.exp(-squares / (shape @ squares + _LEAST_VARIANCE))
        halves = np.array([shape * (core + _LEAST_SHARE), shape * (1 + _LEAST_SHARE - core)])
        halves /= halves.sum(axis=1, keepdims=True)
        # Changing a shape moves its mean, so the levels need room again.
        blurred = _blurred(guess.class_weight[common], _BLUR_AFTER_SPLIT)
        shapes, class_weight = (np.delete(part, common, axis=0) for part in guess)
        class_weight = np.vstack([class_weight, blurred / 2, blurred / 2])
        return _Guess(np.vstack([shapes, halves]), class_weight)

    def assess(self, guess: _Guess) -> _Assessed:
        """The log likelihood, and one step of EM."""
        sample = self.sample
        priors, shape, level = class_priors(guess)
        by_class = self.likelihood @ priors
        logs = sample.units @ np.log(by_class)
        logs += np.log(guess.class_weight[shape, level])
        responsibilities, evidence = normalise_logs(logs, axis=1)
        responsibilities *= sample.weight[:, None]
        score = self.likelihood.T @ ((sample.units.T @ responsibilities) / by_class)
        by_shift = np.take_along_axis(score.T, _PLACE[level], axis=1)
        has_shape = np.arange(len(guess.shapes))[:, None] == shape
        shapes = guess.shapes * (has_shape @ by_shift) + TINY
        class_weight = np.zeros_like(guess.class_weight)
        class_weight[shape, level] = responsibilities.sum(axis=0)
        return _Assessed(guess, float(sample.weight @ evidence), _normalised(shapes, class_weight))

    def _climb(self, current: _Assessed, needed: float = -np.inf) -> _Assessed:
        """EM with momentum, given up once it cannot reach the `needed` log likelihood."""
        previous, run = current.better, 0
        for step in range(_MOST_STEPS):
            momentum = run / (run + _MOMENTUM_LAG)
            ahead = [
                new * np.clip((new + TINY) / (old + TINY), *_STEP_FACTORS) ** momentum
                for new, old in zip(current.better, previous, strict=True)
            ]
            trial = self.assess(_normalised(*ahead))
            gain = trial.log_likelihood - current.log_likelihood
            if gain < 0 and run:
                run = 0
                continue
            previous = current.better
            current = trial
            run = run + 1
            hopeless = needed - current.log_likelihood > _HOPEFUL_STEPS * gain
            if step > _LEAST_STEPS and (gain < _LEAST_GAIN or hopeless):
                break
        return current


def _normalised(shapes: Floats, class_weight: Floats) -> _Guess:
    shapes = np.maximum(shapes / shapes.sum(axis=1, keepdims=True), _LEAST_WEIGHT)
    return _Guess(shapes, class_weight / class_weight.sum())
