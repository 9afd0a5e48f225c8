"""The smooth prior around each row's own centre, and how its spread varies with the covariates."""

from dataclasses import dataclass, replace

import numpy as np

from polars_neb._arrays import TINY, Floats, normalise_logs
from polars_neb._families.interface import BorrowingFamily
from polars_neb._histograms import Batch
from polars_neb._priors import smooth
from polars_neb._priors.ascent import assess
from polars_neb._priors.prior import Posterior, Prior
from polars_neb._shared.axes import Axis, Values
from polars_neb._shared.regression import POINT_MASS, Centre, single_trials, tightness
from polars_neb._shared.ridge import Ridge

# The log likelihood, beyond its degrees of freedom, that a varying spread must earn.
_SPREAD_PRICE = 3.0
# On each component. Errors in the centres can look like structure.
_SURCHARGE = 2.5
_SPREAD_STEPS, _MOST_LOG_SPREAD = 10, 5.0


@dataclass(frozen=True)
class RowPrior:
    """Components for a row whose centre is `intercept`. The first, a vague one, never moves."""

    intercept: float
    weight: Floats
    #: Best and cautious, by a and b, by components.
    shapes: Floats
    #: Per axis, the effect on log concentration; no tables if the spread does not vary.
    spread: list[Floats]

    def tightness(
        self, family: BorrowingFamily, axes: list[Axis], values: list[Values], centre: Floats
    ) -> Floats:
        logs = np.zeros(len(centre))
        for axis, table, column in zip(axes, self.spread, values, strict=False):
            logs += axis.read(table, column)
        factor = np.exp(np.clip(logs, -_MOST_LOG_SPREAD, _MOST_LOG_SPREAD))
        return tightness(family, self.intercept, centre) * factor

    def around(
        self, family: BorrowingFamily, centre: Centre, tight: Floats, cautious: bool = False
    ) -> Prior:
        a, b = self.shapes[int(cautious), :, :, None]
        location = np.log(a / b) + centre.location - self.intercept
        concentration = family.concentration(a, b) * tight
        concentration /= 1 + np.expm1(np.minimum(centre.unknown, 3)) * family.curvature(
            location, concentration
        )
        moved = np.array(family.shapes(location, concentration))
        moved[:, 0] = a[0], b[0]
        return Prior(np.broadcast_to(self.weight[:, None], location.shape)[None], *moved[:, None])

    def posterior(
        self, family: BorrowingFamily, centre: Centre, tight: Floats, count: Floats, size: Floats
    ) -> Posterior:
        """Under the cautious prior, and wider by what the doubt about the centre passes on."""
        prior = self.around(family, centre, tight, cautious=True)
        shares = Posterior(family, prior, count[None], size[None]).shares
        mean = family.inverse_link(np.log(prior.a / prior.b))
        supplied = 1 / family.inflation(size, mean, family.concentration(prior.a, prior.b))
        a, b = family.posterior_shapes(count, size, prior.a, prior.b)
        curvature = family.curvature(np.log(a / b), family.concentration(a, b))
        wider = 1 + supplied**2 * centre.doubt * curvature
        nothing = np.zeros((1, len(count)))
        return Posterior(family, Prior(shares, a / wider, b / wider), nothing, nothing, shares)


def fit_prior(family: BorrowingFamily, batch: Batch, intercept: float) -> RowPrior:
    parts = smooth.fit_components(family, batch, _SURCHARGE)
    best, wide = (kind(family, batch, parts) for kind in (smooth.best_prior, smooth.cautious_prior))
    shapes = np.array([[prior.a.ravel(), prior.b.ravel()] for prior in (best, wide)])
    if single_trials(family, batch.size):
        shapes[0] *= POINT_MASS
    return RowPrior(intercept, best.weight.ravel(), shapes, [])


def log_likelihood(family: BorrowingFamily, prior: RowPrior, batch: Batch, centre: Centre) -> float:
    tight = tightness(family, prior.intercept, centre.location)
    laid = prior.around(family, centre, tight)
    logs = family.log_marginal(batch.count, batch.size, laid.a[0], laid.b[0])
    return float(normalise_logs(logs + np.log(laid.weight[0]), axis=0)[1] @ batch.units[0])


def fit_spread(
    family: BorrowingFamily,
    batch: Batch,
    tamed: Floats,
    axes: list[Axis],
    values: list[Values],
    intercept: float,
) -> RowPrior | None:
    """The prior with a regression for its concentration, if that explains enough."""
    if single_trials(family, batch.size) or batch.offset is None or batch.tightness is None:
        return None
    calm, units, usual = replace(batch, count=tamed[None]), batch.units[0], batch.tightness
    one = trial = smooth.fit_one(family, calm)
    mean = family.inverse_link(one.location[0] + batch.offset[0])
    depth = family.depth(batch.size[0] * mean, batch.size[0])
    # Near a point mass the concentration has no gradient, so the search starts a little wider.
    concentration = np.minimum(one.concentration, 10 * np.average(depth, weights=units))
    ridge = Ridge(axes, values, units, 0.0)
    for step in range(_SPREAD_STEPS + 1):
        tight = usual * np.exp(np.clip(ridge.predict(), -_MOST_LOG_SPREAD, _MOST_LOG_SPREAD))
        trial = assess(
            family, replace(calm, tightness=tight), one.weight, one.location, concentration
        )
        gain = trial.log_likelihood[0] - one.log_likelihood[0] - 1.5 * (ridge.freedom.sum() - 1)
        if step == _SPREAD_STEPS or (step > 2 and gain < 0):
            break
        score = trial.by_concentration[0, 0]
        reliability = 1 - 1 / family.inflation(batch.size[0], mean, concentration[0] * tight[0])
        information = reliability**2 / 2 + TINY
        information *= np.clip(units @ score**2 / (units @ information), 1, 4)
        ridge.step(units * information, units * score)
    if not gain > _SPREAD_PRICE:
        return None
    trust = -np.expm1((_SPREAD_PRICE - gain) / 4)
    varied = RowPrior(
        intercept, np.empty(0), np.empty(0), [trust * table for table in ridge.tables[:-1]]
    )
    tight = varied.tightness(family, axes, values, intercept + batch.offset[0])
    return replace(
        fit_prior(family, replace(batch, tightness=tight[None]), intercept), spread=varied.spread
    )
