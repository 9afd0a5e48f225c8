"""Splitting counts into a part to fit and a part to score, from a fixed seed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import Floats, Ints, offsets_of

FOLDS = 5
# NumPy draws without replacement from fewer than this many.
_MOST_TO_DRAW_FROM = 1e9


@dataclass(frozen=True)
class Fold:
    #: What each row shows the fit; NaN for a row that it does not see.
    count: Floats
    size: Floats
    #: What is held out of each row; nothing where the size is 0.
    held_count: Floats
    held_size: Floats
    #: The row whose estimate predicts it.
    source: Ints

    def shown(self) -> Floats:
        """Counts and sizes, with 0 for a row that the fit does not see."""
        return np.where(np.isnan(self.count), 0, (self.count, self.size))


def thinned(count: Floats, size: Floats) -> Iterator[Fold]:
    """Each event goes to one fold, which leaves independent Poisson counts."""
    generator = np.random.default_rng(0)
    left = count.astype(np.int64)
    rows = np.arange(len(count))
    for remaining in range(FOLDS, 0, -1):
        held = generator.binomial(left, 1 / remaining)
        left -= held
        yield Fold(count - held, size * (1 - 1 / FOLDS), held.astype(float), size / FOLDS, rows)


def drawn_trials(count: Floats, size: Floats) -> Iterator[Fold]:
    """Every fold draws as many of a row's trials, so that equal sizes stay equal.

    A row with too few trials starts again when they run out. A lone trial goes to one fold.
    """
    generator = np.random.default_rng(0)
    rows = np.arange(len(count))
    turn = generator.integers(FOLDS, size=len(count))
    successes, trials = count, size
    for fold in range(FOLDS):
        drawn = np.where(size > 1, np.maximum(size // FOLDS, 1), size * (turn == fold))
        successes, trials = np.where(trials < drawn, (count, size), (successes, trials))
        held = _draw(generator, successes, trials, drawn)
        successes = successes - held
        trials = trials - drawn
        yield Fold(count - held, size - drawn, held, drawn, rows)


def _draw(
    generator: np.random.Generator, successes: Floats, trials: Floats, drawn: Floats
) -> Floats:
    """The successes among trials drawn without replacement."""
    few = trials < _MOST_TO_DRAW_FROM
    good, bad, taken = (np.array([successes, trials - successes, drawn]) * few).astype(np.int64)
    held = generator.hypergeometric(good, bad, taken) * 1.0
    # Among so many trials, the rarer outcome's are as good as independent.
    rarer = np.minimum(successes, trials - successes)[~few]
    some = generator.binomial(rarer.astype(np.int64), drawn[~few] / trials[~few])
    held[~few] = np.where(rarer == successes[~few], some, drawn[~few] - some)
    return np.asarray(np.clip(held, drawn - (trials - successes), np.minimum(successes, drawn)))


def whole_rows(count: Floats, size: Floats, unit: Ints) -> Iterator[Fold]:
    """A unit's rows are dealt out to the folds. Another row of the unit predicts each."""
    generator = np.random.default_rng(0)
    lengths = np.bincount(unit)
    order = np.lexsort([generator.random(len(unit)), unit])
    place = np.argsort(order)
    is_last = place + 1 == offsets_of(lengths)[unit + 1]
    source = order[np.where(is_last, place - 1, place + 1)]
    for fold in range(FOLDS):
        held = (place % FOLDS == fold) & (lengths[unit] > 1)
        shown = np.where(held, np.nan, (count, size))
        yield Fold(shown[0], shown[1], count * held, size * held, source)


def last_periods(count: Floats, size: Floats, unit: Ints, time: Floats) -> list[Fold]:
    """The last fifth of the times, in turn, each from those before. A unit's last row predicts."""
    times = np.unique(time[~np.isnan(time)])
    order = np.argsort(time, kind="stable")
    held_times = times[len(times) - min(max(len(times) // FOLDS, 3), len(times) // 2) :]
    folds = []
    for block in filter(len, np.array_split(held_times, FOLDS)):
        hidden = time >= block[0]
        latest = np.full(unit.max() + 1, -1)
        earlier = order[time[order] < block[0]]
        latest[unit[earlier]] = earlier
        held = hidden & (time <= block[-1]) & (latest[unit] >= 0)
        shown = np.where(hidden, np.nan, (count, size))
        folds.append(Fold(shown[0], shown[1], count * held, size * held, latest[unit]))
    return folds
