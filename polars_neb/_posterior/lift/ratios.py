"""The posterior of each comparison's ratio of two Poisson rates."""

from dataclasses import dataclass

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, offsets_of, rounded, runs, spans, sums_by
from polars_neb._core.constants import HALF_AN_EVENT, WIDE_ROWS_AT_A_TIME
from polars_neb._core.threads import arithmetic, in_parallel
from polars_neb._posterior.lift.likelihood import Shares, describe
from polars_neb._posterior.lift.prior import GRID_POINTS, fit_priors
from polars_neb._posterior.lift.strata import Comparisons

FIELDS = ("ratio", "lower", "upper", "above")
# A prior is fitted on about this many of its comparisons, evenly spread.
_MOST_FITTED = 6000
# An arm with no event does not bound an end at which it would expect fewer than this.
_NO_EVENT = 0.25
# Nor do the other units, if they leave the log ratio this posterior sd.
_UNBOUNDED_SD = 1.5
# The mean, the sd, the two ends and the tail.
_SUMMARIES = 5


@dataclass(frozen=True)
class Lifts:
    shares: Shares
    #: By comparison: whether the arm, and the control, were there and had no event.
    lacks_events: tuple[np.typing.NDArray[np.bool_], ...]
    #: A grid for each prior, which is NaN if none of its comparisons has an event.
    grids: Floats
    prior: Ints
    #: Densities on those grids, and each comparison's row among them.
    densities: Floats
    density: Ints

    @staticmethod
    @arithmetic()
    def fit(comparisons: Comparisons) -> "Lifts":
        prior, arm, control, doubt = comparisons
        is_compared = (arm.size > 0) & (control.size > 0)
        count = arm.count * is_compared
        events = (arm.count + control.count) * is_compared
        offset = np.where(is_compared, np.log(arm.size / control.size), 0)
        # A group's comparisons share Jeffreys' half events, without which a lone 0 has no mean.
        granted = HALF_AN_EVENT * events / (sums_by(prior, events)[prior] + TINY)
        shares = Shares(count + granted, events + 2 * granted, offset, doubt)

        fitted = _evenly_spread(prior, shares)
        n_priors = int(prior.max()) + 1
        offsets = offsets_of(np.bincount(prior[fitted], minlength=n_priors))
        of_fitted = Shares(*(each[fitted] for each in shares))
        grids = np.full((n_priors, GRID_POINTS), np.nan)
        densities = np.full((len(fitted) + n_priors, GRID_POINTS), np.nan)

        def fit_some(priors: Ints) -> None:
            first, stop = priors[0], priors[-1] + 1
            own = Shares(*(each[offsets[first] : offsets[stop]] for each in of_fitted))
            rows = slice(offsets[first] + first, offsets[stop] + stop)
            own_offsets = offsets[first : stop + 1] - offsets[first]
            fit_priors(own, own_offsets, grids[first:stop], densities[rows])

        in_parallel(fit_some, runs(offsets[:-1] // WIDE_ROWS_AT_A_TIME))
        density = offsets[prior] + prior
        density[fitted] = np.arange(len(fitted)) + prior[fitted] + 1
        return Lifts(shares, (count == 0, count == events), grids, prior, densities, density)

    def _described(self, level: float, log_threshold: Floats, at: Ints) -> Floats:
        found = np.empty((len(at), _SUMMARIES))
        priors = (self.grids, self.prior, self.densities, self.density)

        def fill(some: slice) -> None:
            describe(
                self.shares, at[some], *priors, (1 - level) / 2, log_threshold[some], found[some]
            )

        in_parallel(fill, list(spans(len(at), WIDE_ROWS_AT_A_TIME)))
        return found.T

    @arithmetic()
    def read(self, level: float, threshold: Floats) -> Floats:
        """`FIELDS` by comparisons."""
        at = np.arange(len(self.prior))
        mean, sd, lower, upper, above = self._described(level, np.log(threshold.clip(min=0)), at)
        _, events, offset, _ = self.shares
        # At an end, these are the events that the arm, and the control, would have expected.
        is_flat = (
            events / (1 + np.exp(-lower - offset)) < _NO_EVENT,
            events / (1 + np.exp(upper + offset)) < _NO_EVENT,
        )
        is_vague = sd > _UNBOUNDED_SD
        lower = np.where(
            is_vague & self.lacks_events[0] & is_flat[0], -np.inf, np.minimum(lower, mean)
        )
        upper = np.where(
            is_vague & self.lacks_events[1] & is_flat[1], np.inf, np.maximum(upper, mean)
        )
        return np.array([*np.exp([mean, lower, upper]), above.clip(0, 1)])

    def above(self, threshold: Floats, at: Ints) -> Floats:
        """The probability that the ratio exceeds its threshold, for these comparisons."""
        with arithmetic():
            return np.asarray(
                self._described(0.5, np.log(threshold.clip(min=0)), at)[-1].clip(0, 1)
            )


def _evenly_spread(prior: Ints, shares: Shares) -> Ints:
    """The comparisons to fit on, by prior. Their content decides, and not their order."""
    at = np.flatnonzero(shares.events > 0)
    n_fitted = np.bincount(prior[at], minlength=1)
    if n_fitted.max() <= _MOST_FITTED:
        return at[np.argsort(prior[at], kind="stable")]
    count, events, offset, _ = (each[at] for each in shares)
    residual = count - events / (1 + np.exp(-offset))
    at = at[np.lexsort((events, rounded(residual / np.sqrt(events)), prior[at]))]
    stride = -(-n_fitted // _MOST_FITTED)[prior[at]]
    place = np.arange(len(at)) - offsets_of(n_fitted)[prior[at]]
    return np.asarray(at[place % stride == stride // 2])
