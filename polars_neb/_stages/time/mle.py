"""Fitting the filter: its parameters' hyperpriors, the BHHH search, and the choice of seasons."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise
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
from polars_neb._core.caching import cached_property
from polars_neb._core.inclusion import inclusion_weight
from polars_neb._core.threads import free_threads, in_parallel
from polars_neb._stages.time.calendar import Season
from polars_neb._stages.time.dynamics import Dynamics, log_probabilities
from polars_neb._stages.time.filter import ParameterSets
from polars_neb._stages.time.series import Series
from polars_neb._stages.time.state import Observed, Parameters, SeasonVariances

# --------------------------------------------------------------------------------------------------
# The weak priors of the filter's parameters. Each is normal on the scale of its log.


class Hyperprior(NamedTuple):
    """A parameter to learn: its prior's median and the sd of its log, and its bounds."""

    median: float
    sd: float = 3.0
    least: float = 1e-14
    most: float = 10.0
    #: If given, the prior is of its ratio to this other parameter. The bounds are still its own.
    per: str | None = None


LAYER_SPIKES = Hyperprior(0.005, sd=2, least=1e-4, most=0.1)
LAYER_BREAKS = Hyperprior(0.0005, sd=1, least=1e-5, most=0.02)
#: Of units that do not drift. A history with no far count shows that spikes and breaks are both
#: rare, but not which is the rarer. The prior is on their ratio, so that it still decides that.
STEADY = {
    "linear": Hyperprior(0.03, most=1e4),
    "quadratic": Hyperprior(0.003),
    "spike_chance": Hyperprior(1e-3, sd=2, least=1e-6, most=0.02),
    # Spikes may be commoner than breaks, or two high counts would always make a new level.
    "break_chance": Hyperprior(0.02, sd=3, least=1e-8, most=0.005, per="spike_chance"),
}
#: The same, for single trials. They can be neither overdispersed nor spikes.
STEADY_TRIALS = {"break_chance": Hyperprior(1e-4, sd=2, least=1e-8, most=0.03)}
#: In the order of `SeasonVariances`.
SEASON_HYPERPRIORS = (Hyperprior(0.02), Hyperprior(0.02), Hyperprior(0.01, most=1))
# Before any evidence: a link variance that a unit's drift might have over its whole history.
_MODEST_VARIANCE = 0.03
# A half-life of one step. A quicker departure is overdispersion, and no change in the rate.
_FASTEST_REVERSION = 0.7


def layer_hyperpriors(change: float) -> dict[str, Hyperprior]:
    """`change` is the variance of a usual step, which the parts share out between them."""
    return {
        "level_variance": Hyperprior(change / 3),
        "slope_variance": Hyperprior(change / 20),
        "damping_rate": Hyperprior(0.15, sd=1, least=0.05, most=1),
        "departure_variance": Hyperprior(change / 3),
        "reversion_rate": Hyperprior(0.5, sd=1.5, least=1e-4),
        "quadratic": Hyperprior(change / 6),
        "spike_chance": LAYER_SPIKES,
        "break_chance": LAYER_BREAKS,
    }


def drift_hyperpriors(length: float) -> dict[str, Hyperprior]:
    """For units with about so many observations. Each part is modest over that length."""
    return {
        "level_variance": Hyperprior(_MODEST_VARIANCE / length),
        "slope_variance": Hyperprior(_MODEST_VARIANCE / length**2),
        "damping_rate": Hyperprior(min(2 / length, 0.2), sd=1.5, least=1e-6),
        "departure_variance": Hyperprior(_MODEST_VARIANCE),
        "reversion_rate": Hyperprior(length**-0.5, sd=1.5, least=1e-6, most=_FASTEST_REVERSION),
        "taylor_power": Hyperprior(0.2, sd=1.5, least=1e-3, most=0.4),
    }


def starting_rate_hyperpriors(start: Parameters, is_binomial: bool) -> dict[str, Hyperprior]:
    """Near its estimate by moments. A chance stays well short of 1."""
    mean = start.prior_mean
    highest = (1 + mean) / 2 if is_binomial else np.inf
    return {
        "prior_variance": Hyperprior(start.prior_variance, sd=1, most=20),
        "prior_mean": Hyperprior(mean, sd=0.5, least=mean / 100, most=highest),
    }


def lateness_hyperpriors(steps: float) -> dict[str, Hyperprior]:
    """For a log of so many steps. A unit that enters at its end may have half the usual rate."""
    return {"lateness": Hyperprior(1 / (1 + steps), sd=2)}


# --------------------------------------------------------------------------------------------------
# The parameters that maximise the likelihood of each count given those before it.
#
# They have weak normal priors, on the scale of their logs. The search is Berndt, Hall, Hall and
# Hausman's: Newton's method, with the outer product of the observations' scores as the curvature.
#
# Breaks make the likelihood rough, so that a difference in the last bit can lead to another
# maximum. Tries are therefore rounded, and so must a problem's figures be if they are sums in no
# fixed order.
#
# Problems of one form take their steps together, since a small one's step is all overhead.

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


class Evaluation(NamedTuple):
    logs: Floats
    #: By observation; 0 for one that is not counted.
    log_likelihoods: Floats
    log_posterior: float
    converged: bool = True


@dataclass(frozen=True)
class Problem:
    #: With the fixed parameters, and the seasons.
    template: Dynamics
    free: Mapping[str, Hyperprior]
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
        """Parameters by the numbers of `Hyperprior`. The seasons' come last."""
        every = [*self.free.values(), *SEASON_HYPERPRIORS * len(self.template.seasons)]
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

    def model(self, point: Evaluation) -> Dynamics:
        values = np.exp(point.logs)
        of_free = dict(zip(self.free, values.tolist(), strict=False))
        of_seasons = values[len(self.free) :].reshape(-1, _PER_SEASON).tolist()
        return replace(
            self.template,
            parameters=self.template.parameters._replace(**of_free),
            season_variances=tuple(map(SeasonVariances._make, of_seasons)),
            converged=point.converged,
        )


def evaluate(problems: Sequence[Problem], tries: Sequence[Floats]) -> list[Evaluation]:
    """Each problem has as many tries, by parameters."""
    return _by_form(lambda batch, logs: batch.evaluate(logs.swapaxes(0, 1)), problems, tries)


def maximise(problems: Sequence[Problem], starts: Sequence[Floats]) -> list[Evaluation]:
    return _by_form(bhhh, problems, starts)


def _by_form(
    search: Callable[["_ProblemBatch", Floats], list[Evaluation]],
    problems: Sequence[Problem],
    logs: Sequence[Floats],
) -> list[Evaluation]:
    places = defaultdict(list)
    for place, problem in enumerate(problems):
        places[problem.form].append(place)
    found = dict[int, Evaluation]()
    for at in places.values():
        points = search(_ProblemBatch([problems[i] for i in at]), np.array([logs[i] for i in at]))
        found.update(zip(at, points, strict=True))
    return [found[place] for place in range(len(problems))]


def bhhh(batch: "_ProblemBatch", starts: Floats) -> list[Evaluation]:
    problems = batch.problems
    best = batch.evaluate(starts[None])
    gains = np.full(len(best), np.inf)
    for done in range(_MOST_STEPS):
        climbing = np.flatnonzero(gains > _LEAST_GAIN).tolist()
        if not climbing:
            break
        if len(climbing) < len(batch.problems):
            batch = _ProblemBatch([problems[i] for i in climbing])
        # The first steps are far from the top, and are held back most.
        reached = batch.step([best[i] for i in climbing], damping=1 / 2**done)
        for i, point in zip(climbing, reached, strict=True):
            gains[i] = point.log_posterior - best[i].log_posterior
            if gains[i] > 0:
                best[i] = point
    return [
        point._replace(converged=False) if gain >= _STILL_CLIMBING else point
        for point, gain in zip(best, gains, strict=True)
    ]


class _ProblemBatch:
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
            tries = ParameterSets(self.first_series, parameters[at], *seasonal)
            return log_probabilities(template.is_binomial, tries, template.layout, self.data)

        n_observations = len(self.counted)
        a_call = np.clip(len(logs) * n_observations / free_threads(), _LEAST_A_CALL, _MOST_A_CALL)
        at_a_time = max(round(a_call / n_observations), 1)
        found = in_parallel(some, list(spans(len(logs), at_a_time)))
        return as_floats(joined(found) * self.counted)

    def evaluate(self, tries: Floats) -> list[Evaluation]:
        """Of tries by problems by parameters, which are first brought within their bounds."""
        logs = np.clip(on_a_grid(tries), self.least, self.most)
        each = self.log_likelihoods(logs)
        log_prior = np.sum((logs - self.centre) * self._prior_gradient(logs), axis=-1) / 2
        total = segment_sums(each, self.lengths) + log_prior
        total[~np.isfinite(total)] = -np.inf
        return [
            Evaluation(logs[best, problem], each[best, own], float(total[best, problem]))
            for problem, (best, own) in enumerate(zip(total.argmax(axis=0), self.own, strict=True))
        ]

    def step(self, points: Sequence[Evaluation], damping: float) -> list[Evaluation]:
        """The best of Newton's step, a short one in the same direction, and a long one."""
        logs = np.array([each.logs for each in points])
        log_likelihoods = joined(each.log_likelihoods for each in points)
        gradient, curvature = self._derivatives(logs, log_likelihoods)
        damped = curvature + damping * np.eye(logs.shape[1])
        low = np.maximum(self.least - logs, -_LONGEST_STEP)
        high = np.minimum(self.most - logs, _LONGEST_STEP)
        step = bounded_newton_step(gradient, damped, low, high)
        tries = np.array([step / _STRETCH, step, step * _STRETCH])
        return self.evaluate(logs + np.clip(tries, low, high))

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


# --------------------------------------------------------------------------------------------------
# Learning state-space models: their parameters, and then which seasons they have.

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
    best: Evaluation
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

    def gain(self, larger: Problem, point: Evaluation) -> _Gain:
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
    point: Evaluation
    gain: _Gain


def select_seasons(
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
        for trials in _ranked(evaluate, choices, larger, starts)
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
    search: Callable[[Sequence[Problem], Sequence[Floats]], list[Evaluation]],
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
