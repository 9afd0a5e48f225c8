"""Learning a state-space model by the likelihood of each count given those before it.

Parameters have weak normal priors, on the scale of their logs. The search is Berndt, Hall, Hall and
Hausman's: Newton's method, with the outer product of the observations' scores as the curvature.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from polars_neb._core.arrays import Floats, as_floats, spans
from polars_neb._core.threads import in_parallel
from polars_neb._stages.time.clock import Season
from polars_neb._stages.time.dynamics import Dynamics, SeasonVariances
from polars_neb._stages.time.filter import Observed, Parameters
from polars_neb._stages.time.hyperpriors import Free
from polars_neb._stages.time.series import Series

_SEASON = SeasonVariances(0.02, 0.02, 0.01)
_SEASON_LIMITS = SeasonVariances(10.0, 10.0, 1.0)
# A season is first tried with these variances. The other parameters stay as fitted for a season
# that is faint, clear or one sharp peak. They have had to stand in for one that is clear, deep or
# jagged, so for those they are tried afresh.
_FAINT = SeasonVariances(0.002, 0.002, 0.01)
_CLEAR = SeasonVariances(0.08, 0.08, 0.01)
_DEEP = SeasonVariances(0.05, 1.0, 0.01)
_JAGGED = SeasonVariances(2.0, 0.05, 0.01)
_PEAKED = SeasonVariances(1.5, 0.002, 0.0005)
# A season is fitted if its first gain in log likelihood, plus a standard error, is this much. It
# is kept if it then gains the penalty, and so many standard errors.
_PROMISING = 3.0
_SEASON_PENALTY = 6.0
_SEASON_ERRORS = 2.0
_MOST_SEASONS = 3
# The most promising seasons are fitted, since a day's may look as good as a week's until then.
_FITTED_AT_ONCE = 2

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
# Tries share a call up to so many observations in all. Fewer are not worth a thread.
_OBSERVATIONS_A_CALL = 4000


class _Point(NamedTuple):
    logs: Floats
    #: By observation.
    log_likelihoods: Floats
    log_posterior: float
    converged: bool = True


class _Gain(NamedTuple):
    """With its standard error, as in Vuong's test (1989)."""

    value: float
    error: float

    @property
    def is_promising(self) -> bool:
        return self.value + self.error > _PROMISING

    @property
    def is_clear(self) -> bool:
        return self.value > max(_SEASON_PENALTY, _SEASON_ERRORS * self.error)


@dataclass(frozen=True)
class _Problem:
    #: With the fixed parameters, and the seasons.
    template: Dynamics
    free: Mapping[str, Free]
    data: Observed
    #: By observation: 1 once its series has been through every season, and 0 before. What it costs
    #: to meet a season for the first time has no bearing on later forecasts.
    counted: Floats

    @staticmethod
    def of(template: Dynamics, free: Mapping[str, Free], series: Series) -> "_Problem":
        data = template.observed(series)
        longest = max((each.length for each in template.seasons), default=0)
        age = data.moment - data.moment[data.starts[series.number]]
        is_counted = age > longest - template.clock.resolution / 2
        return _Problem(template, free, data, as_floats(is_counted))

    def gain(self, point: _Point, smaller: _Point) -> _Gain:
        """In log posterior over a fit with one season fewer, on the same observations."""
        not_counted = float(smaller.log_likelihoods @ (1 - self.counted))
        differences = point.log_likelihoods - smaller.log_likelihoods * self.counted
        return _Gain(
            point.log_posterior - (smaller.log_posterior - not_counted),
            float(np.linalg.norm(differences)),
        )

    @cached_property
    def priors(self) -> Floats:
        """The fields of `Free` by parameters. The seasons' come last."""
        seasonal = [
            Free(median, most=most) for median, most in zip(_SEASON, _SEASON_LIMITS, strict=True)
        ]
        return np.transpose([*self.free.values(), *seasonal * len(self.template.seasons)])

    @cached_property
    def _at_the_medians(self) -> Dynamics:
        return self.model(np.log(self.priors[0]))

    @cached_property
    def _places(self) -> list[int]:
        """Of the free parameters, among all."""
        return [Parameters._fields.index(name) for name in self.free]

    def model(self, logs: Floats) -> Dynamics:
        values = np.exp(logs).tolist()
        parameters = self.template.parameters._replace(**dict(zip(self.free, values, strict=False)))
        seasonal = values[len(self.free) :]
        variances = tuple(SeasonVariances(*seasonal[i : i + 3]) for i in range(0, len(seasonal), 3))
        return replace(self.template, parameters=parameters, season_variances=variances)

    def log_likelihoods(self, logs: Floats) -> Floats:
        """Tries by observations, from tries by parameters."""
        values = np.exp(logs)
        parameters = np.tile(self.template.parameters, (len(logs), 1))
        parameters[:, self._places] = values[:, : len(self.free)]
        variances = values[:, len(self.free) :].reshape(len(logs), len(self.template.seasons), 3)

        def some(at: slice) -> Floats:
            return self._at_the_medians.log_probabilities(self.data, parameters[at], variances[at])

        at_a_time = _OBSERVATIONS_A_CALL // (len(self.counted) + 1)
        if len(logs) <= at_a_time:
            return some(slice(None)) * self.counted
        found = in_parallel(some, list(spans(len(logs), max(at_a_time, 1))))
        return np.concatenate(found) * self.counted

    def best_of(self, tries: ArrayLike) -> _Point:
        """Of tries by parameters, which are first brought within their bounds."""
        median, sd, least, most = self.priors
        logs = np.clip(tries, np.log(least), np.log(most))
        each = self.log_likelihoods(logs)
        total = each.sum(axis=1) - np.sum(((logs - np.log(median)) / sd) ** 2, axis=1) / 2
        total[~np.isfinite(total)] = -np.inf
        best = int(total.argmax())
        return _Point(logs[best], each[best], float(total[best]))

    def maximise(self, start: Floats) -> _Point:
        best = self.best_of([start])
        for done in range(_MOST_STEPS):
            gradient, curvature = self._derivatives(best)
            # The first steps are far from the top, and are held back most.
            damping = np.eye(len(start)) / 2**done
            step = as_floats(np.linalg.solve(curvature + damping, gradient))
            before = best.log_posterior
            best = max(best, self._along(best, step), key=lambda each: each.log_posterior)
            if not best.log_posterior - before > _LEAST_GAIN:
                return best
        return best._replace(converged=best.log_posterior - before < _STILL_CLIMBING)

    def _derivatives(self, point: _Point) -> tuple[Floats, Floats]:
        """The log posterior's gradient by finite differences, and its curvature."""
        median, sd, least, most = self.priors
        nudges = _DIFFERENCE * np.eye(len(point.logs))
        scores = self.log_likelihoods(point.logs + nudges) - point.log_likelihoods
        scores /= _DIFFERENCE
        scores[~(np.abs(scores) < _LARGEST_SCORE)] = 0
        gradient = scores.sum(axis=1) - (point.logs - np.log(median)) / sd**2
        # A parameter that presses against its bound is held there.
        held = np.where(gradient > 0, point.logs >= np.log(most), point.logs <= np.log(least))
        scores[held] = 0
        gradient[held] = 0
        return gradient, scores @ scores.T + np.diag(sd**-2)

    def _along(self, point: _Point, step: Floats) -> _Point:
        """The best of a short step in the same direction, the step itself, and a long one."""
        short = step / _STRETCH / max(np.abs(step).max(), 1)
        others = np.clip([step, step * _STRETCH], -_LONGEST_STEP, _LONGEST_STEP)
        return self.best_of([point.logs + each for each in (short, *others)])


def fit_dynamics(
    template: Dynamics, free: Mapping[str, Free], series: Series, candidates: Sequence[Season]
) -> Dynamics:
    """Fit the `free` parameters. Then add seasons, best first, while each forecasts better."""
    problem = _Problem.of(template, free, series)
    best = problem.maximise(np.log(problem.priors[0]))
    waiting = list(candidates)
    while waiting and len(problem.template.seasons) < _MOST_SEASONS:
        tried = [_with_season(problem, season, series, best) for season in waiting]
        tried.sort(key=lambda each: -each[0].gain(each[1], best).value)
        fits = [
            (larger, larger.maximise(start.logs))
            for larger, start in tried[:_FITTED_AT_ONCE]
            if larger.gain(start, best).is_promising
        ]
        clear = [(larger, point) for larger, point in fits if larger.gain(point, best).is_clear]
        if not clear:
            break
        gains = [larger.gain(point, best).value for larger, point in clear]
        problem, best = clear[int(np.argmax(gains))]
        waiting.remove(problem.template.seasons[-1])
    return replace(problem.model(best.logs), converged=best.converged)


def _with_season(
    problem: _Problem, season: Season, series: Series, best: _Point
) -> tuple[_Problem, _Point]:
    template = replace(problem.template, seasons=(*problem.template.seasons, season))
    larger = _Problem.of(template, problem.free, series)
    n_free = len(problem.free)
    afresh = np.append(np.log(problem.priors[0, :n_free]), best.logs[n_free:])
    starts = [np.append(best.logs, np.log(tried)) for tried in (_FAINT, _CLEAR, _PEAKED)]
    starts += [np.append(afresh, np.log(tried)) for tried in (_CLEAR, _DEEP, _JAGGED)]
    return larger, larger.best_of(starts)
