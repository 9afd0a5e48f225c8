"""Failures before the r-th success: a_y = C(y + r - 1, y), with mean r θ / (1 - θ).

θ is the chance of a failure. The geometric is the case r = 1.
"""

import numpy as np

from polars_neb._core.arrays import Floats
from polars_neb._families.base import NaturalRule, Sizing
from polars_neb._families.beta import BetaFamily, odds
from polars_neb._families.likelihoods import (
    FARTHEST_LOCATION,
    FEW_EVENTS,
    LEAST_COMPLEMENT,
    LEAST_NOISE,
    LEAST_SHAPE,
)

# Of b over 1: at least, and in a very wide component.
_LEAST_EXCESS = 1e-12
_VAGUE_EXCESS = 0.05
# Of a component, for each unit of its concentration.
_HIGHEST_ODDS = 100


class NegativeBinomial(BetaFamily):
    name = "negative_binomial"
    sizing = Sizing("size", default=None)
    # A prior mean of the count exists only for b > 1.
    least_b = 1.0
    heavy_tailed = True

    def __init__(self, natural: bool = False) -> None:
        super().__init__(natural)
        self.ceiling = 1.0 if natural else np.inf

    def partner(self, count: Floats, size: Floats) -> Floats:
        return size

    def ratio(self, count: Floats, size: Floats) -> Floats:
        return np.where(count < 0, 0.0, (count + 1) / (np.maximum(count, 0) + size))

    def raw(self, count: Floats, size: Floats) -> Floats:
        return count / (count + size) if self.natural else count

    def stabilise(self, count: Floats, size: Floats) -> Floats:
        return np.asarray(2 * np.sqrt(size) * np.arcsinh(np.sqrt(count / size)))

    def unstabilise(self, z: Floats, size: Floats) -> Floats:
        return np.asarray(size * np.sinh(z / (2 * np.sqrt(size))) ** 2)

    @property
    def on_odds(self) -> bool:
        return not self.natural

    def mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return super().mean(count, size, a, b) * (1 if self.natural else size)

    def inverse_mean(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return super().inverse_mean(count, size, a, b) / (1 if self.natural else size)

    def variance(self, count: Floats, size: Floats, a: Floats, b: Floats) -> Floats:
        return super().variance(count, size, a, b) * (1 if self.natural else size**2)

    def prior_mean(self, size: Floats, a: Floats, b: Floats) -> Floats:
        return a / (a + b) if self.natural else size * a / np.maximum(b - 1, _LEAST_EXCESS)

    def natural_limit(self, largest: float, size: float) -> float:
        return (largest + 1) / (largest + 1 + size / 2)

    def from_natural(self, theta: Floats, size: Floats) -> Floats:
        return theta if self.natural else size * odds(theta)

    def to_natural(self, target: Floats, size: Floats) -> Floats:
        return target if self.natural else target / (target + size)

    def from_log_odds(self, log_odds: Floats, size: Floats) -> Floats:
        ratio = np.exp(log_odds)
        return ratio / (1 + ratio) if self.natural else size * ratio

    def to_log_odds(self, target: Floats, size: Floats) -> Floats:
        return np.log(odds(target) if self.natural else target / size)

    def from_natural_rule(self, count: Floats, size: Floats, rule: NaturalRule) -> Floats:
        if self.natural:
            return rule(count)
        # T(y) = E[θ / (1 - θ) | y] satisfies T(y) = δ(y) (1 + T(y + 1)).
        theta = np.minimum(rule(count), self.natural_limit(count[-1], size[0]))
        return size * _look_ahead(count, theta, odds(theta))

    def stein_component(
        self, count: Floats, size: Floats, a: Floats, b: Floats
    ) -> tuple[Floats, Floats]:
        return self.log_marginal(count, size, a, b), (a + count) / (a + b + count + size)

    def stein_variance(self, count: Floats, size: Floats, rule: Floats) -> Floats:
        return np.asarray(
            (rule + LEAST_NOISE / size) * np.maximum(1 - rule, LEAST_COMPLEMENT) ** 2 / size
        )

    def stein_effect(
        self, count: Floats, size: Floats, start: Floats, at: Floats, below: Floats, scaled: bool
    ) -> Floats:
        if self.natural:
            return below if scaled else at
        slope = (size + start) ** 2 / size
        return slope * below if scaled else _look_ahead(count, start / (size + start), slope * at)

    def link(self, events: Floats, size: Floats, least: float = FEW_EVENTS) -> Floats:
        return np.log(np.maximum(events, least) / size)

    def confine(self, location: Floats, concentration: Floats) -> Floats:
        # Past this, b is so near `least_b` that the location no longer changes anything.
        return np.clip(location, -FARTHEST_LOCATION, np.log(_HIGHEST_ODDS * (1 + concentration)))

    def variance_function(self, mean: Floats) -> Floats:
        return mean * (1 + mean)

    def vague(self, mean: Floats, size: Floats) -> tuple[Floats, Floats]:
        return np.maximum(_VAGUE_EXCESS * mean, LEAST_SHAPE), np.full_like(mean, 1 + _VAGUE_EXCESS)

    def after(self, shape: float, size: Floats, outcome: int) -> tuple[Floats, Floats]:
        return np.full_like(size, shape), size + self.least_b + 0.5


class Geometric(NegativeBinomial):
    name = "geometric"
    sizing = Sizing()


def _look_ahead(count: Floats, theta: Floats, values: Floats) -> Floats:
    """Solve x(y) = (1 - θ(y)) values(y) + θ(y) x(y + 1), holding both constant across gaps."""
    gaps = np.diff(count, append=count[..., -1:])
    carried = np.where(gaps > 0, theta**gaps, 0.0)
    result: Floats = (1 - carried) * values
    reach = 1
    while reach < count.shape[-1]:  # a scan by doubling: log(cells) array operations
        result[..., :-reach] += carried[..., :-reach] * result[..., reach:]
        carried[..., :-reach] = carried[..., :-reach] * carried[..., reach:]
        reach *= 2
    return result
