"""The filter's inputs, and how one series' state is laid out as a row of figures."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, joined, offsets_of
from polars_neb._core.jit import inlined, kernel
from polars_neb._families.likelihoods import mean_factor


class Parameters(NamedTuple):
    """Variances are on the link scale. Rates and chances are per step and per observation."""

    #: Of the level's change in a step.
    level_variance: float = 0.0
    #: The stationary variances of the slope and the departure, and how fast each reverts to 0.
    slope_variance: float = 0.0
    damping_rate: float = 1.0
    departure_variance: float = 0.0
    reversion_rate: float = 1.0
    #: Overdispersion: a count's variance is (1 + linear) × mean + quadratic × mean².
    linear: float = 0.0
    quadratic: float = 0.0
    #: Taylor's law: variances go as a series' recent events, over the usual, to minus this power.
    taylor_power: float = 0.0
    usual_events: float = 1.0
    spike_chance: float = 0.0
    break_chance: float = 0.0
    #: The working prior for θ, a gamma or a beta.
    prior_mean: float = 1.0
    prior_variance: float = 1.0
    #: In a log, a series that is first seen after d steps starts at θ / (1 + lateness × d).
    lateness: float = 0.0
    origin: float = 0.0
    #: The length of a step, in the units of the moments.
    step: float = 1.0


@inlined
def parameters_of(values: Floats) -> Parameters:
    """numba cannot unpack an array into arguments."""
    return Parameters(
        values[0],
        values[1],
        values[2],
        values[3],
        values[4],
        values[5],
        values[6],
        values[7],
        values[8],
        values[9],
        values[10],
        values[11],
        values[12],
        values[13],
        values[14],
        values[15],
    )


class SeasonalDesign(NamedTuple):
    """All seasons' slots are numbered together, and so are their harmonics."""

    #: Slots by harmonics.
    loadings: Floats
    #: By harmonic: its prior variance, and the variance that a step adds.
    harmonic_variances: Floats
    #: By slot: the place of its own effect, or -1 if the harmonics say all.
    effect: Ints
    #: By effect: its prior variance, and the variance that a cycle adds.
    effect_variances: Floats


class Observed(NamedTuple):
    starts: Ints
    moment: Floats
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    #: 0 where nothing was seen.
    size: Floats
    offset: Floats
    #: Observations by seasons.
    slots: Ints
    #: By series: 1 if its first observation is only there because it has an event.
    truncated: Ints

    @staticmethod
    def joined(parts: Sequence["Observed"]) -> "Observed":
        """One part's series after another's."""
        starts, *others = zip(*parts, strict=True)
        lengths = joined(each[1:] - each[:-1] for each in starts)
        return Observed(offsets_of(lengths), *map(joined, others))


# A state's first figures. The means, sensitivities, the covariance's lower triangle, and the slot
# effects' means and variances follow. A series that has not begun has NaN for its last moment.
LAST_MOMENT, COUNT, SIZE, SEEN, RECENT_EVENTS = range(5)
# A pending break's chance, size and variance.
PENDING, JUMP, JUMP_VARIANCE, HEAD = range(5, 9)
# The first entries of the state vector. The harmonics follow.
LEVEL, SLOPE, DEPARTURE, TRENDS = range(4)
#: The prior variance of a θ that is known.
KNOWN = 1e-12
# Fewer events than this say too little of a series' height for Taylor's law to follow.
_FEW_EVENTS = 3.0
# Taylor's law moves a variance by at most this factor, either way.
_MOST_SCALING = 1e3


def state_width(harmonics: int, effects: int) -> int:
    dimension = TRENDS + harmonics
    return HEAD + 2 * dimension + dimension * (dimension + 1) // 2 + 2 * effects


def effective_totals(is_binomial: bool, states: Floats) -> tuple[Floats, Floats]:
    """By series: the count and the size that its counts amount to, as evidence of θ."""
    count, size = np.nan_to_num(states[:, [COUNT, SIZE]].T)
    return np.clip(count, 0, size if is_binomial else np.inf), size


class Normal(NamedTuple):
    """One series' normal states, unpacked, with room for an observation's vectors."""

    mean: Floats
    sensitivity: Floats
    covariance: Floats
    #: What an observation loads on each state, and the covariance times that.
    loading: Floats
    gain: Floats


@kernel
def workspace(design: SeasonalDesign) -> Normal:
    dimension = TRENDS + design.loadings.shape[1]
    vectors = np.zeros((4, dimension))
    vectors[2, LEVEL], vectors[2, DEPARTURE] = 1, 1
    return Normal(vectors[0], vectors[1], np.zeros((dimension, dimension)), vectors[2], vectors[3])


@inlined
def unpack(state: Floats, normal: Normal) -> None:
    dimension = len(normal.mean)
    at = HEAD + 2 * dimension
    for i in range(dimension):
        normal.mean[i] = state[HEAD + i]
        normal.sensitivity[i] = state[HEAD + dimension + i]
        for j in range(i + 1):
            normal.covariance[i, j] = normal.covariance[j, i] = state[at + j]
        at += i + 1


@inlined
def pack(normal: Normal, state: Floats) -> None:
    dimension = len(normal.mean)
    at = HEAD + 2 * dimension
    for i in range(dimension):
        state[HEAD + i] = normal.mean[i]
        state[HEAD + dimension + i] = normal.sensitivity[i]
        for j in range(i + 1):
            state[at + j] = normal.covariance[i, j]
        at += i + 1


@inlined
def copy_into(source: Normal, copy: Normal) -> None:
    for i in range(len(source.mean)):
        copy.mean[i] = source.mean[i]
        copy.sensitivity[i] = source.sensitivity[i]
        for j in range(len(source.mean)):
            copy.covariance[i, j] = source.covariance[i, j]


@inlined
def taylor_scale(model: Parameters, recent_events: float) -> float:
    if model.taylor_power == 0:
        return 1.0
    height = (recent_events + _FEW_EVENTS) / (model.usual_events + _FEW_EVENTS)
    scale = math.exp(-model.taylor_power * math.log(height))
    return min(max(scale, 1 / _MOST_SCALING), _MOST_SCALING)


@inlined
def departure_centre(is_binomial: bool, model: Parameters, scale: float) -> float:
    """Departures revert to just below 0, so that θ is a series' mean rate and not its median."""
    return -math.log(mean_factor(is_binomial, model.prior_mean, scale * model.departure_variance))


@kernel
def begin(
    is_binomial: bool,
    model: Parameters,
    design: SeasonalDesign,
    events: float,
    moment: float,
    state: Floats,
    normal: Normal,
) -> None:
    """The state before any count, for a series of about so many events in an observation."""
    scale = taylor_scale(model, events)
    effects = design.effect_variances.shape[1]
    for i in range(COUNT, len(state)):
        state[i] = 0
    state[RECENT_EVENTS] = events
    unpack(state, normal)
    normal.mean[LEVEL] = -math.log1p(model.lateness * max(moment - model.origin, 0.0) / model.step)
    normal.mean[DEPARTURE] = departure_centre(is_binomial, model, scale)
    normal.covariance[SLOPE, SLOPE] = scale * model.slope_variance
    normal.covariance[DEPARTURE, DEPARTURE] = scale * model.departure_variance
    for i in range(TRENDS, len(normal.mean)):
        normal.covariance[i, i] = design.harmonic_variances[0, i - TRENDS]
    for i in range(effects):
        state[len(state) - effects + i] = design.effect_variances[0, i]


# --------------------------------------------------------------------------------------------------
# Seasons as states of the filter: harmonics of each cycle, and effects for a long one's slots.

# A cycle of up to this many slots is spanned by its harmonics. A longer one has only the first few,
# and an effect for each slot besides.
_MOST_SPANNED = 12
_LONG_HARMONICS = 4
# The prior variance of a smooth season's k-th harmonic falls as this power of k.
_SMOOTHNESS = 2
NO_SEASONS = SeasonalDesign(
    np.empty((0, 0)), np.empty((2, 0)), np.empty(0, dtype=np.int64), np.empty((2, 0))
)


class SeasonVariances(NamedTuple):
    """Of a season's effect at one slot, on the link scale."""

    #: The part that is the slot's own, and the part that it shares with its neighbours.
    rough: float
    smooth: float
    #: The share of both that is renewed in a cycle.
    renewal: float


class Layout(NamedTuple):
    loadings: Floats
    effect: Ints
    #: By harmonic: its season, and its shares of that season's rough and smooth variances.
    harmonic_season: Ints
    rough: Floats
    smooth: Floats
    #: By effect.
    effect_season: Ints

    @property
    def state_width(self) -> int:
        return state_width(len(self.harmonic_season), len(self.effect_season))

    def design(self, variances: Floats, steps: Floats) -> SeasonalDesign:
        """From seasons by the fields of `SeasonVariances`, and the steps in each season.

        Both may have axes before those, and the design's variances then have them too.
        """
        rough, smooth, renewal = np.moveaxis(variances, -1, 0)
        of_harmonic = self.harmonic_season
        of_effect = self.effect_season
        harmonics = rough[..., of_harmonic] * self.rough + smooth[..., of_harmonic] * self.smooth
        harmonics_renewed = harmonics * (renewal / steps)[..., of_harmonic]
        effects = rough[..., of_effect]
        effects_renewed = effects * renewal[..., of_effect]
        return SeasonalDesign(
            loadings=self.loadings,
            harmonic_variances=np.stack([harmonics, harmonics_renewed], axis=-2),
            effect=self.effect,
            effect_variances=np.stack([effects, effects_renewed], axis=-2),
        )


@cache
def layout_of(slots: tuple[int, ...]) -> Layout:
    """Cosines and sines of each cycle. Those that span one give its slots independent effects."""
    firsts = offsets_of(np.array(slots, dtype=np.int64))
    columns = []
    harmonics = list[tuple[int, float, float]]()
    effect = np.full(firsts[-1], -1)
    effect_season = list[int]()
    for season, length in enumerate(slots):
        own = slice(*firsts[season : season + 2])
        spanned = length <= _MOST_SPANNED
        for k in range(length // 2 + 1) if spanned else range(1, _LONG_HARMONICS + 1):
            # The constant and the fastest harmonic have no sine.
            waves = (np.cos,) if 2 * k % length == 0 else (np.cos, np.sin)
            for wave in waves:
                columns.append(np.zeros(firsts[-1]))
                columns[-1][own] = wave(2 * np.pi * k * np.arange(length) / length)
                harmonics.append((season, spanned * len(waves) / length, k and k**-_SMOOTHNESS))
        if not spanned:
            effect[own] = len(effect_season) + np.arange(length)
            effect_season += [season] * length
    loadings = np.ascontiguousarray(np.reshape(columns, (len(columns), firsts[-1])).T)
    of_harmonic, rough, smooth = np.reshape(harmonics, (-1, 3)).T
    return Layout(
        loadings,
        effect,
        of_harmonic.astype(np.intp),
        rough,
        smooth,
        np.array(effect_season, np.intp),
    )
