"""Seasons as states of the filter: harmonics of each cycle, and effects for a long one's slots."""

from functools import cache
from typing import NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, Ints, offsets_of
from polars_neb._stages.time.filter import SeasonalDesign, state_width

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
