"""The parameters that maximise the likelihood of each count given those before it.

They have weak normal priors, on the scale of their logs. The search is Berndt, Hall, Hall and
Hausman's: Newton's method, with the outer product of the observations' scores as the curvature.

Breaks make the likelihood rough, so that a difference in the last bit can lead to another maximum.
Tries are therefore rounded, and so must a problem's figures be if they are sums in no fixed order.

Problems of one form take their steps together, since a small one's step is all overhead.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import (
    Floats,
    as_floats,
    joined,
    offsets_of,
    on_a_grid,
    segment_sums,
    spans,
)
from polars_neb._core.threads import free_threads, in_parallel
from polars_neb._stages.time.dynamics import Dynamics, log_probabilities
from polars_neb._stages.time.filter import Observed, Parameters, Tries
from polars_neb._stages.time.hyperpriors import OF_A_SEASON, Free
from polars_neb._stages.time.seasons import SeasonVariances
from polars_neb._stages.time.series import Series

_MOST_STEPS = 50
_LEAST_GAIN = 0.1
# A search whose last allowed step gains this much has not converged.
_STILL_CLIMBING = 2.0
# Small, so that a break is seldom accepted on one side of a difference and not on the other.
_DIFFERENCE = 1e-6
# A larger score comes of such a break, or of rounding, and is left out.
_LARGEST_SCORE = 30.0
# Of any one log. Steps this many times shorter and longer are tried too.
_LONGEST_STEP = 1.5
_STRETCH = 4
_MOST_ACTIVE_SETS = 10
# Tries share a call of the filter, with between so many observations in all. Fewer are not worth a
# thread, and more take much memory.
_LEAST_A_CALL = 4000
_MOST_A_CALL = 40_000
_PER_SEASON = len(SeasonVariances._fields)


class Point(NamedTuple):
    logs: Floats
    #: By observation; 0 for one that is not counted.
    log_likelihoods: Floats
    log_posterior: float
    converged: bool = True


@dataclass(frozen=True)
class Problem:
    #: With the fixed parameters, and the seasons.
    template: Dynamics
    free: Mapping[str, Free]
    series: Series

    @cached_property
    def data(self) -> Observed:
        return self.template.observed(self.series)

    @cached_property
    def counted(self) -> Floats:
        """By observation: 1 once its series has been through every season, and 0 before.

        What it costs to meet a season for the first time has no bearing on later forecasts.
        """
        longest = max((each.length for each in self.template.seasons), default=0)
        age = self.data.moment - self.data.moment[self.data.starts[self.series.number]]
        return as_floats(age > longest - self.template.calendar.resolution / 2)

    @cached_property
    def priors(self) -> Floats:
        """Parameters by the numbers of `Free`. The seasons' come last."""
        every = [*self.free.values(), *OF_A_SEASON * len(self.template.seasons)]
        return np.array([(each.median, each.sd, each.least, each.most) for each in every])

    @cached_property
    def contrasts(self) -> Floats:
        """Turns the parameters' logs into those that the priors are of."""
        contrasts = np.eye(len(self.priors))
        for place, each in enumerate(self.free.values()):
            if each.per:
                contrasts[place, list(self.free).index(each.per)] = -1
        return contrasts

    @property
    def log_medians(self) -> Floats:
        return as_floats(np.linalg.solve(self.contrasts, np.log(self.priors[:, 0])))

    @property
    def form(self) -> Hashable:
        return tuple(self.free), tuple(each.slots for each in self.template.seasons)

    def model(self, point: Point) -> Dynamics:
        values = np.exp(point.logs)
        of_free = dict(zip(self.free, values.tolist(), strict=False))
        of_seasons = values[len(self.free) :].reshape(-1, _PER_SEASON).tolist()
        return replace(
            self.template,
            parameters=self.template.parameters._replace(**of_free),
            season_variances=tuple(map(SeasonVariances._make, of_seasons)),
            converged=point.converged,
        )


def best_of(problems: Sequence[Problem], tries: Sequence[Floats]) -> list[Point]:
    """Each problem has as many tries, by parameters."""
    return _by_form(lambda alike, logs: alike.best_of(logs.swapaxes(0, 1)), problems, tries)


def maximise(problems: Sequence[Problem], starts: Sequence[Floats]) -> list[Point]:
    return _by_form(_climb, problems, starts)


def _by_form(
    search: Callable[["_Alike", Floats], list[Point]],
    problems: Sequence[Problem],
    logs: Sequence[Floats],
) -> list[Point]:
    places = defaultdict(list)
    for place, problem in enumerate(problems):
        places[problem.form].append(place)
    found = dict[int, Point]()
    for at in places.values():
        points = search(_Alike([problems[i] for i in at]), np.array([logs[i] for i in at]))
        found.update(zip(at, points, strict=True))
    return [found[place] for place in range(len(problems))]


def _climb(alike: "_Alike", starts: Floats) -> list[Point]:
    problems = alike.problems
    best = alike.best_of(starts[None])
    gains = np.full(len(best), np.inf)
    for done in range(_MOST_STEPS):
        climbing = np.flatnonzero(gains > _LEAST_GAIN).tolist()
        if not climbing:
            break
        if len(climbing) < len(alike.problems):
            alike = _Alike([problems[i] for i in climbing])
        # The first steps are far from the top, and are held back most.
        reached = alike.step([best[i] for i in climbing], damping=1 / 2**done)
        for i, point in zip(climbing, reached, strict=True):
            gains[i] = point.log_posterior - best[i].log_posterior
            if gains[i] > 0:
                best[i] = point
    return [
        point._replace(converged=False) if gain >= _STILL_CLIMBING else point
        for point, gain in zip(best, gains, strict=True)
    ]


class _Alike:
    """Problems with the same free parameters and the same slots. Their observations are joined."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        templates = [each.template for each in problems]
        self.data = Observed.joined([each.data for each in problems])
        self.counted = joined(each.counted for each in problems)
        # By problem.
        self.lengths = np.array([len(each.series) for each in problems])
        self.own = [slice(*ends) for ends in pairwise(offsets_of(self.lengths).tolist())]
        self.first_series = offsets_of(np.array([each.series.n_series for each in problems]))
        self.fixed = np.array([each.parameters for each in templates])
        self.season_steps = np.array([each.season_steps for each in templates])
        # Problems by parameters.
        priors = np.array([each.priors for each in problems])
        self.least, self.most = np.log(np.moveaxis(priors[..., 2:], -1, 0))
        self.centre = np.array([each.log_medians for each in problems])
        # Problems by parameters by parameters.
        standardised = problems[0].contrasts / priors[..., 1, None]
        self.precision = standardised.swapaxes(1, 2) @ standardised

    def _prior_gradient(self, logs: Floats) -> Floats:
        return as_floats((self.precision @ (self.centre - logs)[..., None])[..., 0])

    def log_likelihoods(self, logs: Floats) -> Floats:
        """Tries by observations, from tries by problems by parameters."""
        template, free = self.problems[0].template, self.problems[0].free
        values = np.exp(logs)
        parameters = np.tile(self.fixed, (len(logs), 1, 1))
        parameters[..., list(map(Parameters._fields.index, free))] = values[..., : len(free)]
        variances = values[..., len(free) :].reshape(
            len(logs), *self.season_steps.shape, _PER_SEASON
        )
        design = template.layout.design(variances, self.season_steps)

        def some(at: slice) -> Floats:
            seasonal = design.harmonic_variances[at], design.effect_variances[at]
            tries = Tries(self.first_series, parameters[at], *seasonal)
            return log_probabilities(template.beta, tries, template.layout, self.data)

        n_observations = len(self.counted)
        a_call = np.clip(len(logs) * n_observations / free_threads(), _LEAST_A_CALL, _MOST_A_CALL)
        at_a_time = max(round(a_call / n_observations), 1)
        found = in_parallel(some, list(spans(len(logs), at_a_time)))
        return as_floats(joined(found) * self.counted)

    def best_of(self, tries: Floats) -> list[Point]:
        """Of tries by problems by parameters, which are first brought within their bounds."""
        logs = np.clip(on_a_grid(tries), self.least, self.most)
        each = self.log_likelihoods(logs)
        log_prior = np.sum((logs - self.centre) * self._prior_gradient(logs), axis=-1) / 2
        total = segment_sums(each, self.lengths) + log_prior
        total[~np.isfinite(total)] = -np.inf
        return [
            Point(logs[best, problem], each[best, own], float(total[best, problem]))
            for problem, (best, own) in enumerate(zip(total.argmax(axis=0), self.own, strict=True))
        ]

    def step(self, points: Sequence[Point], damping: float) -> list[Point]:
        """The best of Newton's step, a short one in the same direction, and a long one."""
        logs = np.array([each.logs for each in points])
        log_likelihoods = joined(each.log_likelihoods for each in points)
        gradient, curvature = self._derivatives(logs, log_likelihoods)
        damped = curvature + damping * np.eye(logs.shape[1])
        low = np.maximum(self.least - logs, -_LONGEST_STEP)
        high = np.minimum(self.most - logs, _LONGEST_STEP)
        step = bounded_newton_step(gradient, damped, low, high)
        tries = np.array([step / _STRETCH, step, step * _STRETCH])
        return self.best_of(logs + np.clip(tries, low, high))

    def _derivatives(self, logs: Floats, log_likelihoods: Floats) -> tuple[Floats, Floats]:
        """By problem: the log posterior's gradient by finite differences, and its curvature."""
        identity = np.eye(logs.shape[1])
        scores = self.log_likelihoods(logs + _DIFFERENCE * identity[:, None]) - log_likelihoods
        scores /= _DIFFERENCE
        scores[~(np.abs(scores) < _LARGEST_SCORE)] = 0
        gradient = segment_sums(scores, self.lengths).T + self._prior_gradient(logs)
        information = np.array([scores[:, own] @ scores[:, own].T for own in self.own])
        return gradient, information + self.precision


def bounded_newton_step(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """By problem: the s from `low` to `high` that maximises gradient · s - sᵀ curvature s / 2.

    To clip the free step would not do: the other parameters' moves count on the clipped one's, so
    the step may not climb at all. This is the primal-dual active set method.
    """
    identity = np.eye(gradient.shape[1])
    diagonal = np.diagonal(curvature, axis1=1, axis2=2)
    # -1 or 1 for a parameter that is held at its low or high bound.
    held = np.zeros(gradient.shape)
    for _ in range(_MOST_ACTIVE_SETS):
        matrix = np.where(held[..., None] == 0, curvature, identity)
        target = np.where(held == 0, gradient, np.where(held > 0, high, low))
        step = np.linalg.solve(matrix, target[..., None])[..., 0]
        wanted = step + (gradient - (curvature @ step[..., None])[..., 0]) / diagonal
        before, held = held, 1.0 * (wanted > high) - (wanted < low)
        if (held == before).all():
            break
    return as_floats(np.clip(step, low, high))
