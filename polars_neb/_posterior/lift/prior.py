"""The prior of a group's log ratios, as each of its comparisons learns it from the others.

    θ ~ (1 - ε) Normal(μ, τ²) + ε × a tail, which is wide, or lies to one side

1. μ, τ, ε and the tail are averaged over a grid, by their posterior. So a few units, which leave
   them in doubt, get a wide prior, and one unit a flat one. No search can jump.
2. Some steps of EM then move that prior toward the other units' posteriors (Laird and Louis, 1991),
   which lets a large group have any shape.

A prior is held at the points of a grid that is finest at the group's centre.
"""

import math

import numpy as np

from polars_neb._core.arrays import TINY, Floats, Ints, inner, total_of
from polars_neb._core.jit import kernel, reordered
from polars_neb._posterior.lift.likelihood import Shares, likelihood_by_grid_point

GRID_POINTS = 65
# How far the grid reaches from the centre, and the centre from 0.
_REACH = 16.0
_FARTHEST_CENTRE = 40.0
_BISECTIONS = 44
# The centre is Huber's: residuals are cut at so many sds, and weights at so many usual ones.
_HUBER = 1.5
_MOST_WEIGHT = 3.0

# τ runs from this share of its own error. Its prior is τ / (scale² + τ²)^(3/2), which is 0 at 0,
# since a τ of 0 would give intervals that are too short.
_LEAST_SPREAD = 0.4
_MOST_SPREAD = 2.5
_USUAL_SPREAD = 0.12
# Each τ is above the last by this share over √units, within these bounds.
_SPREAD_STEP = 2.5
_LEAST_SPREAD_STEP = 0.25
_MOST_SPREAD_FACTOR = 2.0
# μ, in its standard errors from the centre. Its prior is flat.
_MEANS = 1.4 * np.sinh(np.linspace(-2.4, 2.4, 11))
_MEAN_STEPS = np.gradient(_MEANS)
# A normal's sd is at least this share of the step to its neighbours, so that sums are smooth.
_OVERLAP = 0.55
_FARTHEST_SCORE = 7.0

# The tails' means and sds, from the centre. One more is always there, for a lone outlier.
_TAIL_MEANS = np.array([0.0, 0.0, 0.0, 0.2, -0.2, 0.45, -0.45])
_TAIL_SDS = np.array([0.15, 0.45, 1.5, 0.08, 0.08, 0.15, 0.15])
_TAIL_SHARES = np.array([0.05, 0.2])
# That one is Student's t on 2 degrees of freedom, with the share of so many units, up to a bound.
_OUTLYING_UNITS = 0.4
_MOST_OUTLYING = 0.015
_OUTLIER_SCALE = 2.5
# The prior probability that there is no other tail.
_NO_TAIL = 0.5
# Less likely normals are left out of the average.
_LEAST_POSTERIOR = 1e-7
# So many likelihoods of at least this are multiplied without underflow, which saves their logs.
_FACTORS = 12
_LEAST_LIKELIHOOD = 1e-24
_LEAST_LOG = -200.0

# In the EM, the first prior is worth so many units.
_PRIOR_UNITS = 300.0
_EM_STEPS = 12


@kernel
def fit_priors(shares: Shares, offsets: Ints, grids: Floats, densities: Floats) -> None:
    """Fills a grid for each group, and its comparisons' densities, after one for any other unit.

    Group g has the comparisons from offsets[g] to offsets[g + 1], and all of those have events.
    """
    for group in range(len(offsets) - 1):
        first, stop = offsets[group], offsets[group + 1]
        if stop > first:
            _fit_group(
                shares, first, stop, grids[group], densities[first + group : stop + group + 1]
            )


@kernel
def _fit_group(shares: Shares, first: int, stop: int, grid: Floats, priors: Floats) -> None:
    information = np.empty(stop - first)
    centre = _centre(shares, first, information)
    error = _error_of_mean(information, 0.0)
    for point in range(GRID_POINTS):
        along = 2 * point / (GRID_POINTS - 1) - 1
        grid[point] = centre + error * math.sinh(along * math.asinh(_REACH / error))
    widths = np.empty(GRID_POINTS)
    for point in range(GRID_POINTS):
        widths[point] = (grid[min(point + 1, GRID_POINTS - 1)] - grid[max(point - 1, 0)]) / 2

    likelihoods = np.empty((stop - first, GRID_POINTS))
    likelihood_by_grid_point(shares, first, grid, likelihoods)
    normals, log_prior = _normals(grid, widths, centre, information)
    tails = _tails(grid, widths, centre)
    _average_over_models(
        normals, log_prior, tails, _share_of_others(information), likelihoods, priors
    )
    for row in range(len(priors)):
        _normalise(priors[row], widths)
    _roughen(likelihoods, widths, priors)


@kernel
def _centre(shares: Shares, first: int, information: Floats) -> float:
    """Huber's estimate, by bisection. Also fills each unit's information, within its bound."""
    own_odds, weight = np.empty(len(information)), np.empty(len(information))
    for row in range(len(information)):
        y, n = shares.count[first + row], shares.events[first + row]
        own_odds[row] = math.exp(shares.offset[first + row])
        information[row] = n * (y + 0.5) * (n - y + 0.5) / (n + 1) ** 2
    most = _MOST_WEIGHT * total_of(information) / len(information)
    for row in range(len(information)):
        weight[row] = 1 / (1 + information[row] / most)

    low, high = -_FARTHEST_CENTRE, _FARTHEST_CENTRE
    for _ in range(_BISECTIONS):
        ratio, score = math.exp((low + high) / 2), 0.0
        for row in range(len(information)):
            share = 1 - 1 / (1 + ratio * own_odds[row])
            residual = shares.count[first + row] - shares.events[first + row] * share
            bound = _HUBER * math.sqrt(information[row] / weight[row] + 1)
            score += weight[row] * min(max(residual, -bound), bound)
        low, high = ((low + high) / 2, high) if score > 0 else (low, (low + high) / 2)
    return (low + high) / 2


@kernel
def _error_of_mean(information: Floats, spread: float) -> float:
    precision = 0.0
    for each in information:
        precision += each / (1 + each * spread**2)
    return 1 / math.sqrt(precision)


@kernel
def _share_of_others(information: Floats) -> float:
    """1 - 1 / the effective number of units. A lone unit cannot lie in its own prior's tail."""
    total, squares = 0.0, 0.0
    for each in information:
        total += each / (1 + each)
        squares += (each / (1 + each)) ** 2
    return max(1 - squares / total**2, 0.0)


@kernel
def _normalise(density: Floats, widths: Floats) -> None:
    total = inner(density, widths) + TINY
    for point in range(len(density)):
        density[point] /= total


@kernel
def _fill_normal(grid: Floats, widths: Floats, mean: float, sd: float, density: Floats) -> None:
    """Where the grid is coarser than the normal, that is widened to it."""
    nearest = 0
    while nearest < len(grid) - 1 and grid[nearest] + widths[nearest] / 2 < mean:
        nearest += 1
    sd = max(sd, _OVERLAP * widths[nearest])
    for point in range(len(grid)):
        score = (grid[point] - mean) / sd
        is_near = abs(score) < _FARTHEST_SCORE or point == nearest
        density[point] = math.exp(-(min(abs(score), _FARTHEST_SCORE) ** 2) / 2) if is_near else 0.0
    _normalise(density, widths)


@kernel
def _normals(
    grid: Floats, widths: Floats, centre: float, information: Floats
) -> tuple[Floats, Floats]:
    """The density for each τ and μ, and the log of its prior probability."""
    least = _LEAST_SPREAD * min(_error_of_mean(information, 0.0), _USUAL_SPREAD)
    least *= len(information) ** 0.25  # as the error in a small τ goes
    factor = 1 + max(_SPREAD_STEP / math.sqrt(len(information)), _LEAST_SPREAD_STEP)
    factor = min(factor, _MOST_SPREAD_FACTOR)
    n_spreads = max(math.ceil(math.log(_MOST_SPREAD / least) / math.log(factor)), 1)
    densities = np.empty((n_spreads * len(_MEANS), len(grid)))
    log_prior = np.empty(len(densities))
    below = 0.0
    for index in range(n_spreads):
        spread = least * factor**index
        up_to = 1 - 1 / math.sqrt(1 + spread**2 * factor / _USUAL_SPREAD**2)
        error = _error_of_mean(information, spread)
        for place in range(len(_MEANS)):
            row, step = index * len(_MEANS) + place, error * _MEAN_STEPS[place]
            sd = max(spread, _OVERLAP * step)
            _fill_normal(grid, widths, centre + error * _MEANS[place], sd, densities[row])
            log_prior[row] = math.log((up_to - below) * step)
        below = up_to
    return densities, log_prior


@kernel
def _tails(grid: Floats, widths: Floats, centre: float) -> Floats:
    """Their densities, with the outliers' last."""
    densities = np.empty((len(_TAIL_MEANS) + 1, len(grid)))
    for tail in range(len(_TAIL_MEANS)):
        _fill_normal(grid, widths, centre + _TAIL_MEANS[tail], _TAIL_SDS[tail], densities[tail])
    for point in range(len(grid)):
        densities[-1, point] = (1 + ((grid[point] - centre) / _OUTLIER_SCALE) ** 2) ** -1.5
    _normalise(densities[-1], widths)
    return densities


@kernel
def _mixed_tails(tails: Floats, of_others: float, n_units: int) -> tuple[Floats, Floats, Floats]:
    """For each choice of tail and ε: ε × its density, 1 - ε, and its log prior probability."""
    n_choices = 1 + (len(tails) - 1) * len(_TAIL_SHARES)
    mixed, kept = np.empty((n_choices, tails.shape[1])), np.empty(n_choices)
    log_prior = np.full(n_choices, math.log((1 - _NO_TAIL) / (n_choices - 1)))
    log_prior[0] = math.log(_NO_TAIL)
    least = min(_OUTLYING_UNITS / n_units, _MOST_OUTLYING) * of_others + TINY
    for choice in range(n_choices):
        tail, size = divmod(max(choice - 1, 0), len(_TAIL_SHARES))
        share = _TAIL_SHARES[size] * of_others if choice else 0.0
        kept[choice] = 1 - share - least
        for point in range(tails.shape[1]):
            mixed[choice, point] = share * tails[tail, point] + least * tails[-1, point]
    return mixed, kept, log_prior


@kernel
def _average_over_models(
    normals: Floats,
    log_prior: Floats,
    tails: Floats,
    of_others: float,
    likelihoods: Floats,
    priors: Floats,
) -> None:
    """A model is a normal and a choice of tail. A unit's own evidence is left out of its prior."""
    mixed, kept, of_tail = _mixed_tails(tails, of_others, len(likelihoods))
    n_units, n_choices = len(likelihoods), len(kept)
    in_normal, in_tail = (
        np.full((n_units + 1, len(normals)), 1.0),
        np.zeros((n_units + 1, n_choices)),
    )
    for unit in range(n_units):
        for normal in range(len(normals)):
            in_normal[unit + 1, normal] = inner(likelihoods[unit], normals[normal])
        for choice in range(n_choices):
            in_tail[unit + 1, choice] = inner(likelihoods[unit], mixed[choice])

    weights = _model_weights(in_normal[1:], in_tail[1:], kept, log_prior, of_tail)
    normal_weights = np.empty(len(normals))
    for row in range(n_units + 1):
        priors[row] = 0
        normal_weights[:] = 0
        for choice in range(n_choices):
            # The first row is of no unit, so nothing is taken out of it.
            core, tail = (kept[choice], in_tail[row, choice]) if row else (1.0, 0.0)
            total = _share_out(
                weights[choice], in_normal[row], core, tail, kept[choice], normal_weights
            )
            _add(priors[row], total, mixed[choice])
        least = _LEAST_POSTERIOR * total_of(normal_weights)
        for normal in range(len(normals)):
            if normal_weights[normal] > least:
                _add(priors[row], normal_weights[normal], normals[normal])


@reordered
def _share_out(
    weights: Floats, in_normal: Floats, core: float, tail: float, kept: float, found: Floats
) -> float:
    """Adds each model's weight, over the unit's likelihood, to its normal's. Gives their sum."""
    total = 0.0
    for normal in range(len(weights)):
        weight = weights[normal] / (core * in_normal[normal] + tail + _LEAST_LIKELIHOOD)
        found[normal] += kept * weight
        total += weight
    return total


@reordered
def _add(found: Floats, weight: float, values: Floats) -> None:
    for point in range(len(found)):
        found[point] += weight * values[point]


@kernel
def _model_weights(
    in_normal: Floats, in_tail: Floats, kept: Floats, of_normal: Floats, of_tail: Floats
) -> Floats:
    """Choices of tail by normals: posterior probabilities, up to a factor."""
    logs = np.zeros((len(kept), len(of_normal)))
    product = np.full(len(of_normal), 1.0)
    for choice in range(len(kept)):
        for unit in range(len(in_normal)):
            for normal in range(len(of_normal)):
                mixture = kept[choice] * in_normal[unit, normal] + in_tail[unit, choice]
                product[normal] *= mixture + _LEAST_LIKELIHOOD
            if unit % _FACTORS == _FACTORS - 1 or unit == len(in_normal) - 1:
                for normal in range(len(of_normal)):
                    logs[choice, normal] += math.log(product[normal])
                    product[normal] = 1
        for normal in range(len(of_normal)):
            logs[choice, normal] += of_normal[normal] + of_tail[choice]
    highest = -np.inf
    for choice in range(len(kept)):
        for normal in range(len(of_normal)):
            highest = max(highest, logs[choice, normal])
    for choice in range(len(kept)):
        for normal in range(len(of_normal)):
            logs[choice, normal] = math.exp(max(logs[choice, normal] - highest, _LEAST_LOG))
    return logs


@kernel
def _roughen(likelihoods: Floats, widths: Floats, priors: Floats) -> None:
    """EM:  a unit's prior ∝ α × its first prior + Σ the other units' posteriors."""
    posteriors = np.zeros(likelihoods.shape)
    everyone, before = np.zeros(len(widths)), np.zeros(len(widths))
    for _ in range(_EM_STEPS):
        for point in range(len(widths)):
            before[point], everyone[point] = everyone[point], 0.0
        for unit in range(len(likelihoods)):
            _next_posterior(priors[unit + 1], before, likelihoods[unit], widths, posteriors[unit])
            _add(everyone, 1.0, posteriors[unit])
    for row in range(len(priors)):
        for point in range(len(widths)):
            others = everyone[point] - (posteriors[row - 1, point] if row else 0.0)
            priors[row, point] = _PRIOR_UNITS * priors[row, point] + max(others, 0.0)


@reordered
def _next_posterior(
    first_prior: Floats, everyone: Floats, likelihood: Floats, widths: Floats, posterior: Floats
) -> None:
    """All but the likelihood are densities. `everyone` holds the unit's own last posterior too."""
    total = 0.0
    for point in range(len(posterior)):
        others = max(everyone[point] - posterior[point], 0.0)
        mass = (_PRIOR_UNITS * first_prior[point] + others) * likelihood[point]
        posterior[point] = mass / widths[point]
        total += mass
    for point in range(len(posterior)):
        posterior[point] /= total + TINY
