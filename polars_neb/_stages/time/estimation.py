"""Learning state-space models: their parameters, and then which seasons they have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._core.inclusion import inclusion_weight
from polars_neb._stages.time.calendar import Season
from polars_neb._stages.time.dynamics import Dynamics
from polars_neb._stages.time.search import Point, Problem, best_of, maximise
from polars_neb._stages.time.seasons import SeasonVariances

_FAINT = SeasonVariances(0.002, 0.002, 0.01)
_MILD = SeasonVariances(0.012, 0.012, 0.01)
_CLEAR = SeasonVariances(0.08, 0.08, 0.01)
_DEEP = SeasonVariances(0.05, 1.0, 0.01)
_JAGGED = SeasonVariances(2.0, 0.05, 0.01)
_PEAKED = SeasonVariances(1.5, 0.002, 0.0005)
# A season is first tried with these variances. The other parameters stay as fitted for a season
# that is faint to clear, or one sharp peak. They have had to stand in for one that is clear, deep
# or jagged, so for those they are tried afresh.
_AS_FITTED = (_FAINT, _MILD, _CLEAR, _PEAKED)
_AFRESH = (_CLEAR, _DEEP, _JAGGED)
_FIRST_LOGS = np.log([*_AS_FITTED, *_AFRESH])
# A season is fitted if its first gain in log likelihood, plus a standard error, is this much. It
# is half included if it then gains the penalty, and so many standard errors.
_PROMISING = 3.0
_SEASON_PENALTY = 6.0
_SEASON_ERRORS = 2.0
# From no weight to full weight, as a share of that gain.
_RAMP = 0.5
_MOST_SEASONS = 3
# The most promising seasons are fitted, since a day's may look as good as a week's until then.
_FITTED_AT_ONCE = 2


class _Gain(NamedTuple):
    """With its standard error, as in Vuong's test (1989)."""

    value: float
    error: float

    @property
    def is_promising(self) -> bool:
        return self.value + self.error > _PROMISING

    @property
    def weight(self) -> float:
        needed = max(_SEASON_PENALTY, _SEASON_ERRORS * self.error)
        return float(inclusion_weight(self.value / needed, 1, _RAMP))


@dataclass
class _Choice:
    """The best model of one problem so far, and the seasons that it may still be given."""

    problem: Problem
    best: Point
    waiting: list[Season]
    #: Of the seasons that it has been given.
    weights: list[float] = field(default_factory=list)
    #: The model before the last of those.
    smaller: Dynamics | None = None

    @property
    def model(self) -> Dynamics:
        fitted = self.problem.model(self.best)
        return fitted.shrunk_toward(self.smaller, self.weights[-1]) if self.smaller else fitted

    def take(self, trial: "_Trial") -> None:
        self.smaller = self.model
        self.problem = trial.problem
        self.best = trial.point
        self.weights.append(trial.gain.weight)
        self.waiting.remove(trial.problem.template.seasons[-1])

    def with_season(self, season: Season) -> Problem:
        template = self.problem.template
        template = replace(template, seasons=(*template.seasons, season))
        return Problem(template, self.problem.free, self.problem.series)

    def first_tries(self) -> Floats:
        """Tries by parameters, for the problem with one more season."""
        n_free = len(self.problem.free)
        others = np.full((len(_FIRST_LOGS), len(self.best.logs)), self.best.logs)
        others[len(_AS_FITTED) :, :n_free] = self.problem.log_medians[:n_free]
        return np.concatenate([others, _FIRST_LOGS], axis=1)

    def gain(self, larger: Problem, point: Point) -> _Gain:
        """In log posterior, on the observations that the larger problem counts."""
        not_counted = float(self.best.log_likelihoods @ (1 - larger.counted))
        differences = point.log_likelihoods - self.best.log_likelihoods * larger.counted
        return _Gain(
            point.log_posterior - (self.best.log_posterior - not_counted),
            float(differences @ differences) ** 0.5,
        )


class Estimate(NamedTuple):
    model: Dynamics
    #: Of each season that was added. One that is in doubt has less than 1.
    weights: list[float]


class _Trial(NamedTuple):
    """A choice's problem with one more season."""

    problem: Problem
    point: Point
    gain: _Gain


def fit_dynamics(
    problems: Sequence[Problem], candidates: Sequence[Sequence[Season]]
) -> list[Estimate]:
    """Fit each one's free parameters. Then add seasons, best first, while each forecasts better."""
    points = maximise(problems, [each.log_medians for each in problems])
    choices = list(map(_Choice, problems, points, map(list, candidates)))
    undecided = choices
    while undecided := [each for each in undecided if _may_grow(each)]:
        undecided = _add_a_season(undecided)
    return [Estimate(each.model, each.weights) for each in choices]


def _may_grow(choice: _Choice) -> bool:
    return bool(choice.waiting) and len(choice.problem.template.seasons) < _MOST_SEASONS


def _add_a_season(choices: Sequence[_Choice]) -> list[_Choice]:
    """Give each the season that gains most, if any has a weight. Gives those that took one."""
    larger = [list(map(each.with_season, each.waiting)) for each in choices]
    starts = [[each.first_tries()] * len(each.waiting) for each in choices]
    promising = [
        [each for each in trials[:_FITTED_AT_ONCE] if each.gain.is_promising]
        for trials in _ranked(best_of, choices, larger, starts)
    ]
    larger = [[each.problem for each in trials] for trials in promising]
    starts = [[each.point.logs for each in trials] for trials in promising]
    grown = []
    for choice, trials in zip(choices, _ranked(maximise, choices, larger, starts), strict=True):
        if weighty := [each for each in trials if each.gain.weight]:
            choice.take(weighty[0])
            grown.append(choice)
    return grown


def _ranked(
    search: Callable[[Sequence[Problem], Sequence[Floats]], list[Point]],
    choices: Sequence[_Choice],
    larger: Sequence[Sequence[Problem]],
    starts: Sequence[Sequence[Floats]],
) -> list[list[_Trial]]:
    """Search each choice's larger problems from their starts. The greatest gain comes first."""
    points = iter(search(list(chain(*larger)), list(chain(*starts))))
    ranked = []
    for choice, problems in zip(choices, larger, strict=True):
        found = zip(problems, islice(points, len(problems)), strict=True)
        trials = [_Trial(each, point, choice.gain(each, point)) for each, point in found]
        ranked.append(sorted(trials, key=lambda each: -each.gain.value))
    return ranked
