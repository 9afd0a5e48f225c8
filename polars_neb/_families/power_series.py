"""Any member of the family p(y | θ) = a_y θ^y / g(θ), from its log a_y.

A prior component is an atom: a is its θ and b is its log g(θ).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polars_neb._core.arrays import Floats
from polars_neb._core.errors import InvalidCountError
from polars_neb._families.base import Family, SteinTerms

# g(θ) is found by summing over counts, so the prior is fitted to counts up to this one.
_REACH = 4096
# Far out, a step of log a_y is averaged over this share of the count.
_STEP_SHARE = 1e-6


class PowerSeries:
    """A count family of your own, with p(y | θ) proportional to a_y θ^y. Estimates are of θ.

    Parameters
    ----------
    log_a
        Takes an integer array of counts and returns log a_y for each. It may return -inf below
        and above the support, which must have no holes.
    max_count
        The greatest possible count. Needed only if it is above 4096, or if `log_a` cannot be
        called beyond it.

    Examples
    --------
    The logarithmic distribution, with a_y = 1 / y from y = 1:

    >>> import numpy as np
    >>> import polars as pl
    >>> import polars_neb as neb
    >>> logarithmic = neb.PowerSeries(lambda y: np.where(y > 0, -np.log(y), -np.inf))
    >>> table = pl.DataFrame({"y": [1, 2, 3, 4], "n": [700, 170, 60, 25]})
    >>> table.select(neb.shrink("y", logarithmic, weights="n").round(1))["y"].to_list()
    [0.5, 0.5, 0.5, 0.5]
    """

    def __init__(self, log_a: Callable[[Any], ArrayLike], *, max_count: int | None = None) -> None:
        if not callable(log_a):
            raise TypeError(f"log_a must be a function of the counts, not {type(log_a).__name__}")
        if max_count is not None and not (max_count >= 1 and float(max_count).is_integer()):
            raise ValueError(f"max_count must be a positive whole number, not {max_count!r}")
        last = _REACH + 1 if max_count is None else min(int(max_count), _REACH + 1)
        table = _call(log_a, np.arange(last + 1.0))
        support = np.flatnonzero(np.isfinite(table))
        if len(support) < 2 or (np.diff(support) > 1).any():
            raise ValueError("log_a must be finite on one unbroken run of two counts or more")
        highest = support[-1] if support[-1] < last else max_count or np.inf
        self._family = SeriesFamily(table[support], int(support[0]), float(highest), log_a)


def _call(log_a: Callable[[Any], ArrayLike], count: Floats) -> Floats:
    whole = count.astype(np.int64)
    with np.errstate(all="ignore"):
        try:
            values = log_a(whole)
        except (TypeError, ValueError):  # written for one count at a time
            values = np.array([log_a(y) for y in whole.tolist()])
    return np.broadcast_to(np.asarray(values, dtype=np.float64), count.shape)


class SeriesFamily(Family):
    """`table` holds log a_y from `lowest` on. A loaded model has no `log_a`, and needs none."""

    name = "power_series"
    reach = _REACH

    def __init__(
        self,
        table: Floats,
        lowest: int,
        highest: float,
        log_a: Callable[[Any], ArrayLike] | None = None,
    ) -> None:
        super().__init__(natural=True)
        self.table = table
        self.lowest = lowest
        self.highest = highest
        self._log_a = log_a
        self._ratios = np.exp(np.concatenate([[-np.inf], -np.diff(table), [-np.inf]]))

    def saved(self) -> dict[str, Any]:
        highest = self.highest if self.highest < np.inf else None
        series = {"log_a": self.table.tolist(), "lowest": self.lowest, "highest": highest}
        return {self.name: series}

    def ratio(self, count: Floats, size: Floats) -> Floats:
        place = np.clip(count - self.lowest + 1, 0, len(self.table)).astype(np.intp)
        ratio: Floats = self._ratios[place]
        far = (count > _REACH) & (count < self.highest)
        if far.any() and self._log_a is not None:
            # One step of a huge log a_y is lost to rounding, so average over a wider one.
            at = count[far]
            half = np.floor(np.minimum(at, self.highest - at) * _STEP_SHARE)
            fall = _call(self._log_a, at - half) - _call(self._log_a, at + 1 + half)
            if not np.isfinite(fall).all():
                raise InvalidCountError(
                    f"log_a is not finite around the count {at[~np.isfinite(fall)][0]:.0f}; "
                    "if the support ends, give PowerSeries its max_count"
                )
            ratio[far] = np.exp(fall / (1 + 2 * half))
        return ratio

    def raw(self, count: Floats, size: Floats) -> Floats:
        return self.ratio(count - 1, size)

    def outline(self, count: Floats, size: Floats) -> Floats:
        rising = np.maximum.accumulate(self._ratios[:-1])
        return rising[np.clip(count - self.lowest, 0, len(rising) - 1).astype(np.intp)]

    def stabilise(self, count: Floats, size: Floats) -> Floats:
        """The Poisson's scale, or the binomial's if the support ends: a guess that serves."""
        above = np.maximum(count - self.lowest, 0)
        if self.highest == np.inf:
            return 2 * np.sqrt(above)
        width = self.highest - self.lowest
        return np.asarray(2 * np.sqrt(width) * np.arcsin(np.sqrt(np.minimum(above / width, 1))))

    def log_marginal(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return np.asarray(np.minimum(count, self.reach) * np.log(a) - b)

    def mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return np.where(count > self.reach, self.raw(count, size), a)

    def inverse_mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return 1 / self.mean(count, size, a, b)

    def variance(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return np.zeros_like(a)

    def prior_mean(self, size: Floats, a: Floats, b: Floats) -> Floats:
        return a

    def stein_terms(self, count: Floats, size: Floats) -> SteinTerms:
        terms = super().stein_terms(count, size)
        return terms._replace(own=terms.own * (count < self.highest))

    def stein_variance(self, count: Floats, size: Floats, rule: Floats) -> Floats:
        from_an_end = np.maximum(np.minimum(count - self.lowest, self.highest - count), 0)
        return np.asarray(rule**2 / (1 + from_an_end))

    def stein_effect(
        self, count: Floats, size: Floats, start: Floats, at: Floats, below: Floats, scaled: bool
    ) -> Floats:
        return below if scaled else np.where(count < self.highest, at, below)
