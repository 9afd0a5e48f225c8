"""The smooth prior: an average over mixtures of one, two, three... conjugate components.

    prior = Σ_k model_weight(k) × the maximum likelihood mixture of k components
    model_weight(k) ∝ exp((log likelihood - k × penalty) / temperature)

Maximum likelihood is too sure of itself in a small group, so each use tempers the components:
`best_prior` for estimates, `risk_prior` for risks, and `interval_prior` for intervals.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from polars_neb._core.arrays import TINY, Floats, dot, pick
from polars_neb._core.softmax import normalise_logs, shares_of
from polars_neb._families.interface import ConjugateFamily
from polars_neb._mixtures import tuning
from polars_neb._mixtures.ascent import Mixture, ascend, by_moments
from polars_neb._mixtures.histograms import Batch
from polars_neb._mixtures.prior import Prior
from polars_neb._mixtures.scoring import LEAST_CONCENTRATION, Point, reliability
from polars_neb._mixtures.splitting import split_one
from polars_neb._mixtures.winsorising import isolation_penalty, winsorised

_ROUNDING = 1e-9


class Components(NamedTuple):
    """Every mixture's components side by side, as groups by components."""

    weight: Floats
    location: Floats
    concentration: Floats
    units: Floats
    information: Floats
    #: How surely its units belong to it rather than to its neighbours, up to 1.
    purity: Floats
    #: The total size of its units.
    size: Floats
    #: Which of the family's scarce outcomes its units lack, or -1.
    lacks: Floats
    #: Its mixture's. See `Mixture`.
    shortfall: Floats


Tempering: TypeAlias = Callable[[ConjugateFamily, Batch, Components], Prior]


def fit_one(family: ConjugateFamily, batch: Batch) -> Mixture:
    """A single conjugate prior by maximum likelihood."""
    return ascend(family, batch, by_moments(family, batch, batch.units[:, None]), *tuning.CLIMB_ONE)


def fit_components(family: ConjugateFamily, batch: Batch) -> Components:
    """Grow each group's mixture while that gains enough, and weigh the sizes by their evidence."""
    growing = winsorised(family, batch)
    groups = np.arange(len(batch))
    mixture = fit_one(family, growing)
    gain = np.full(len(batch), np.inf)
    tables = []
    evidence = []
    for k in range(1, tuning.MOST_COMPONENTS + 1):
        penalty = 1 + tuning.PENALTY_PER_LOG_UNIT * np.log1p(growing.total)
        members = mixture.shares * growing.units[:, None]
        tables.append(np.ones((len(Components._fields), len(batch), k)))
        tables[-1][:, groups] = _described(family, growing, mixture, members)
        evidence.append(np.full(len(batch), -np.inf))
        evidence[-1][groups] = mixture.log_likelihood - k * penalty
        evidence[-1][groups] -= isolation_penalty(family, growing, members)
        if growing.misfit is not None:  # a further component may only be following the noise
            evidence[-1][groups] -= growing.misfit * _units_of_misfit(mixture.point)

        going = (gain > tuning.GAIN_TO_GO_ON * penalty) & (
            np.count_nonzero(growing.units, axis=1) > k
        )
        if k == tuning.MOST_COMPONENTS or not going.any():
            break
        groups = groups[going]
        growing = growing[going]
        smaller = mixture.at(np.flatnonzero(going))
        mixture = _with_one_more(family, growing, smaller)
        gain = mixture.log_likelihood - smaller.log_likelihood
    return _averaged(tables, np.array(evidence))


def _with_one_more(family: ConjugateFamily, batch: Batch, mixture: Mixture) -> Mixture:
    steps, tolerance = tuning.CLIMB_MIXTURE
    # Sizes that were moved to a baseline differ in their last digits, by the order of the rows.
    unequal = ~np.isclose(batch.size, batch.size[:, :1], rtol=_ROUNDING, atol=0).all(axis=1)
    least = np.where(unequal, tuning.UNEQUAL_TOLERANCE, tolerance)
    tolerances = np.clip(tuning.NEGLIGIBLE_GAIN * batch.total, least, 1)
    return ascend(family, batch, split_one(family, batch, mixture), steps, tolerances)


def _described(
    family: ConjugateFamily, batch: Batch, mixture: Mixture, members: Floats
) -> Components:
    """`members` is groups by components by cells: the units that each component holds."""
    point = mixture.point
    at_most_one = np.minimum(point.units, 1)
    lacks = np.full_like(point.units, -1)
    for outcome, seen in enumerate(family.scarce(batch.count, batch.size)):
        lacks[dot(members, seen[:, None]) < at_most_one / 2] = outcome
    return Components(
        weight=point.weight,
        location=_drawn_in(family, point),
        concentration=point.concentration,
        units=point.units,
        information=point.information,
        purity=dot(members, mixture.shares) / point.units,
        size=dot(members, batch.size[:, None]) / at_most_one,
        lacks=lacks,
        shortfall=np.broadcast_to(mixture.shortfall[:, None], lacks.shape),
    )


def _averaged(tables: list[Floats], evidence: Floats) -> Components:
    """One mixture of all the mixtures. `evidence` is their sizes by groups."""
    model_weight = normalise_logs(evidence / tuning.TEMPERATURE, axis=0)[0].T
    if np.isnan(model_weight).any():
        raise np.linalg.LinAlgError("a mixture has no likelihood")
    model_weight[model_weight < tuning.LEAST_MODEL_WEIGHT] = 0
    model_weight /= model_weight.sum(axis=1, keepdims=True)
    joined = np.concatenate(tables, axis=2)
    joined[0] *= np.repeat(model_weight, [table.shape[2] for table in tables], axis=1)
    used = joined[0] > 0
    used_first = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    return Components(*joined[:, np.arange(len(used))[:, None], used_first])


def _units_of_misfit(point: Point) -> Floats:
    """How many units may owe their component to noise of the wrong shape, not to their rates."""
    height = point.location - pick(point.location, point.units.argmax(axis=1))[:, None]
    below, above = (dot(point.units, 1.0 * side) for side in (height < 0, height > 0))
    above *= np.minimum(above / point.units.sum(axis=1) / tuning.NO_TAIL, 1)
    noise = (1 - reliability(point)) * (point.weight > tuning.LEAST_CLUSTER_WEIGHT)
    misfit_share = np.interp(noise.max(axis=1), tuning.CLUSTER, (tuning.LEAST_MISFIT_SHARE, 1))
    return np.asarray((below + above) * misfit_share)


def _drawn_in(family: ConjugateFamily, point: Point) -> Floats:
    """Locations moved toward the group's centre by at most a few events' worth of evidence.

    A component built on one outlying unit sits too far out. This is one step toward the mode under
    a prior on locations with power-law tails, so a true outlier hardly moves.
    """
    if family.heavy_tailed:
        return point.location
    per_unit = family.curvature(point.location, point.concentration) * reliability(point)
    precision = point.units * per_unit + TINY
    bulk = point.weight**3  # so that an outlier does not move the centre
    distance = point.location - (dot(bulk, point.location) / bulk.sum(axis=1))[:, None]
    prior_precision = tuning.DRAW / np.sqrt(1 + distance**2)
    prior_score = np.abs(distance) * prior_precision
    # A component with next to no events gains information as it moves, which the log allows for.
    newton_step = prior_score / (precision + prior_precision)
    step = np.minimum(newton_step, np.log1p(prior_score / precision))
    return np.asarray(point.location - np.sign(distance) * step)


def evidence(family: ConjugateFamily, batch: Batch, parts: Components) -> Floats:
    """Each group's log likelihood under its best prior, less one for each parameter."""
    prior = best_prior(family, batch, parts)
    logs = family.log_marginal(batch.count[:, None], batch.size[:, None], prior.a, prior.b)
    fit = dot(shares_of(logs, prior.weight)[1], batch.units)
    components = dot(parts.weight, 1 / (parts.units + TINY)) * batch.total
    return np.asarray(fit - 3 * np.minimum(components, tuning.MOST_COMPONENTS) + 1)


def best_prior(family: ConjugateFamily, batch: Batch, parts: Components) -> Prior:
    """The prior for point estimates."""
    signal = parts.information / parts.concentration
    signal = signal + (1 + signal) * tuning.LOST_UNITS / np.maximum(parts.units, 2)
    return _assemble(family, batch, parts, parts.information / signal, tuning.HALDANE)


def risk_prior(family: ConjugateFamily, batch: Batch, parts: Components) -> Prior:
    """The prior for risk estimates: wider, by about the error that fitting it adds."""
    signal = parts.information / parts.concentration
    signal = signal + tuning.FITTING_UNITS * (1 + signal) * _per_unit(parts)
    return _assemble(family, batch, parts, parts.information / signal, tuning.JEFFREYS)


def _per_unit(parts: Components) -> Floats:
    """One over a component's effective units; those shared with others tell less about it."""
    worth = np.maximum(parts.purity**tuning.PURITY_POWER, tuning.LEAST_WORTH)
    effective_units = parts.units * worth - 1
    return 1 / np.maximum(effective_units, tuning.LEAST_EFFECTIVE_UNITS)


def interval_prior(family: ConjugateFamily, batch: Batch, parts: Components) -> Prior:
    """The prior for intervals: wider, by what the data leave unknown about it.

    `signal` is a component's variance over a unit's noise. Its estimate often lands on zero
    when the truth is not there, so it is lifted by about its standard error near zero.
    """
    signal = parts.information / parts.concentration
    share = _per_unit(parts)
    error = (1 + signal) * np.sqrt(2 * share)
    lifted = (signal + np.sqrt(signal**2 + tuning.SPREAD_ERRORS * error**2)) / 2
    signal = lifted + tuning.INTERVAL_UNITS * (1 + signal) * share
    # A component that saw no event is still as wide as one that saw a single event.
    information = np.maximum(parts.information, share)
    return _assemble(family, batch, parts, information / signal, tuning.JEFFREYS)


def _assemble(
    family: ConjugateFamily, batch: Batch, parts: Components, concentration: Floats, shape: float
) -> Prior:
    """The components' prior, plus a trace of a very wide one for new counts far from any seen.

    A component whose units saw no event has no fitted level or spread. It gets `shape` events in
    the size of the other units, discounted because units may differ.
    """
    weight = parts.weight
    a, b = family.shapes(parts.location, np.maximum(concentration, LEAST_CONCENTRATION))
    largest = batch.size.max(axis=1, keepdims=True)
    others = np.maximum(parts.size / largest - 1, 0)
    discount = 1 + (tuning.MOST_DISCOUNT - 1) * others / (others + tuning.HALF_DISCOUNT_UNITS)
    of_its_own = tuning.LONE_SIZE_SHARE * np.minimum(parts.size, largest)
    known = np.maximum(largest * others / discount, of_its_own)
    for outcome in np.unique(parts.lacks[(parts.lacks >= 0) & (weight > 0)]):
        a, b = np.where(parts.lacks == outcome, family.after(shape, known, int(outcome)), (a, b))
    size = dot(batch.size, batch.units)
    mean = dot(batch.count, batch.units) / size
    wide_a, wide_b = family.vague(mean, size / batch.total)
    trace = tuning.TRACE / (1 + batch.total)
    if family.sizing.caps_count:
        trials = size / batch.total
        noise = 1 + trials * family.variance_function(mean)
        inflation = trials**2 * np.minimum(wide_a, wide_b) / noise
        trace /= np.maximum(inflation / tuning.TRACE_INFLATION, 1)
    weight = np.column_stack([trace, weight])
    weight /= weight.sum(axis=1, keepdims=True)
    return Prior.of(weight, np.column_stack([wide_a, a]), np.column_stack([wide_b, b]))
