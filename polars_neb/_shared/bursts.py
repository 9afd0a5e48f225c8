"""Repeated rows: how bursty they are, and what a unit's rows are then worth.

A row's own rate varies about its unit's, as a conjugate component with 1 / concentration =
φ₁ / depth + φ₂. For the Poisson, a row's variance about its mean m is (1 + φ₁) m + φ₂ m².
A unit is then replaced by the one count and size whose likelihood is nearest to that of its rows,
so that everything after this stage sees ordinary rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_neb._arrays import TINY, Floats, Ints, Mask, fingerprint, spans
from polars_neb._families.interface import BorrowingFamily

# The sample that a group's burstiness is fitted on.
_MOST_CELLS = 40_000
# Bursts are believed not at all, and fully, at these many standard errors of excess variance.
_DOUBTED, _BELIEVED = 1.5, 3.0
_STEPS = 10
# From the two nodes of Gauss's rule to its three, where what a match misses moves no mean.
_STRETCH = 3**0.5
_BLOCK = 16_384


@dataclass(frozen=True)
class UnitCells:
    """Units' informative rows, in any order. A cell stands for `rows` alike."""

    n_units: int
    unit: Ints
    count: Floats
    size: Floats
    rows: Floats

    def sum(self, values: Floats) -> Floats:
        """Add up one value per row within each unit."""
        return np.asarray(np.bincount(self.unit, values * self.rows, self.n_units), np.float64)

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        return self.sum(self.count), self.sum(self.size)

    @cached_property
    def looks(self) -> Floats:
        """Rows per unit."""
        return np.asarray(np.bincount(self.unit, self.rows, self.n_units), np.float64)

    def of(self, units: Mask) -> "UnitCells":
        if units.all():
            return self
        kept, number = np.flatnonzero(units[self.unit]), np.cumsum(units) - 1
        columns = (values[kept] for values in (self.count, self.size, self.rows))
        return UnitCells(int(units.sum()), number[self.unit[kept]], *columns)


def fit_bursts(family: BorrowingFamily, cells: UnitCells, group: Ints, n_groups: int) -> Floats:
    """Groups by φ₁, φ₂, a usual row's excess variance, and a rough prior's mean and concentration.

    `group` gives each unit's group.
    """
    bursts = np.zeros((n_groups, 5))
    with np.errstate(all="ignore"):
        sampled = _sample(cells, group, n_groups)
        cells, group = cells.of(sampled), group[sampled]
        excess, errors = _excess_variance(family, cells, group, n_groups)
        trust = np.clip((errors - _DOUBTED) / (_BELIEVED - _DOUBTED), 0, 1)
        bursty = np.flatnonzero(trust > 0)
        if len(bursty):
            chosen = (trust > 0)[group] & (cells.totals[1] > 0)
            among = np.searchsorted(bursty, group[chosen])
            bursts[bursty] = _climb(family, cells.of(chosen), among, excess[bursty])
            bursts[bursty, :3] *= trust[bursty, None]
    return np.where(np.isfinite(bursts).all(axis=1, keepdims=True), bursts, 0.0)


def lasting(family: BorrowingFamily, cells: UnitCells, bursts: Floats) -> tuple[Floats, Floats]:
    """Each unit's count and size: its totals, unless its row of `bursts` says otherwise."""
    count, size = (total.copy() for total in cells.totals)
    if family.sizing.rescales:
        size = np.where(cells.looks > 1, _rounded(size, 36), size)
    bursty = bursts[:, :2].any(axis=1) & (size > 0)
    if bursty.any():
        cells, bursts = cells.of(bursty), bursts[bursty]
        with np.errstate(all="ignore"):
            rough = _discounted(family, cells, bursts)
            matched = _match(family, cells, bursts, *rough, scores=False)[:2]
        count[bursty], size[bursty] = _rounded(np.array(matched), 30)
    return count, size


def _rounded(values: Floats, bits: int) -> Floats:
    """So that like units are equal, in whatever order their rows were added up."""
    digits, power = np.frexp(values)
    return np.asarray(np.ldexp(np.round(digits * 2.0**bits), power - bits))


def _sample(cells: UnitCells, group: Ints, n_groups: int) -> Mask:
    """Every so many of a large group's units, in an order that their content decides."""
    load = np.bincount(group, np.minimum(cells.looks, 50), n_groups)
    step = np.maximum(np.ceil(load / _MOST_CELLS), 1).astype(np.int64)
    if (step == 1).all():
        return np.ones(cells.n_units, dtype=bool)
    content = (cells.sum(cells.count**2), *cells.totals, cells.looks)
    tie_break = cells.sum(fingerprint(cells.count, cells.size / cells.totals[1][cells.unit]))
    order = np.lexsort(np.vstack([tie_break, np.array(content, np.float32), group]))
    owner = group[order]
    rank = np.arange(len(order)) - np.searchsorted(owner, np.arange(n_groups))[owner]
    sampled = np.zeros(cells.n_units, dtype=bool)
    sampled[order] = rank % step[owner] == step[owner] // 2
    return sampled


def _excess_variance(
    family: BorrowingFamily, cells: UnitCells, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """Pearson's statistic within units: its excess over 1, and that in standard errors."""
    events, exposure = (total[cells.unit] for total in cells.totals)
    mean = events / exposure
    noise = cells.size * family.noise(mean)
    expected = 1 - cells.size / exposure
    if family.sizing.caps_count:  # given its total, a unit's trials are drawn without replacement
        expected *= exposure / np.maximum(exposure - 1, 1e-9)
    # A row that expects no event would have all the say when it sees one.
    say = np.clip(noise, 0, 1) * (cells.looks > 1)[cells.unit]
    surplus = say * ((cells.count - cells.size * mean) ** 2 / (noise + TINY) - expected)
    total, freedom = (
        np.bincount(group, cells.sum(np.where(say > 0, values, 0)), n_groups)
        for values in (surplus, say * expected)
    )
    return total / (freedom + TINY), total / np.sqrt(2 * freedom + 1e-6)


def _concentration(family: BorrowingFamily, size: Floats, mean: Floats, phi: Floats) -> Floats:
    return np.asarray(1 / (phi[0] / family.depth(size * mean, size) + phi[1] + 1e-18))


def _reference(family: BorrowingFamily, bursts: Floats, count: Floats, size: Floats) -> Floats:
    """The rough prior's a and b, weakened for a unit that contradicts it."""
    mean, concentration = bursts[:, 3:].T
    a, b = family.shapes(family.location(mean), concentration)
    strength = 1 / (1 + (family.log_marginal(count, size, a, b) / 10) ** 4)
    return np.asarray(np.array([a, b]) * np.maximum(strength, 1e-9))


def _discounted(family: BorrowingFamily, cells: UnitCells, bursts: Floats) -> tuple[Floats, Floats]:
    """Totals with each row divided by its excess variance, at about its unit's mean."""
    count, size = cells.totals
    typical, phi = size / np.maximum(cells.looks, 1), bursts[:, :2].T
    mean = (count + 0.5) / (size + 0.5 / bursts[:, 3])
    worth = 1 / family.inflation(typical, mean, _concentration(family, typical, mean, phi))
    count, size = count * worth, size * worth
    mean = family.mean(count, size, *_reference(family, bursts, count, size))[cells.unit]
    concentration = _concentration(family, cells.size, mean, phi[:, cells.unit])
    worth = 1 / family.inflation(cells.size, mean, concentration)
    return cells.sum(cells.count * worth), cells.sum(cells.size * worth)


def _match(
    family: BorrowingFamily,
    cells: UnitCells,
    bursts: Floats,
    count: Floats,
    size: Floats,
    scores: bool,
) -> tuple[Floats, Floats, Floats]:
    """The count and size that agree with a unit's likelihood at three likely means, and φ's score.

    They follow Gauss's rule for the posterior that `count` and `size` give: its two nodes for
    the score, and about its three for the final match.
    """
    prior = _reference(family, bursts, count, size)
    a, b = family.posterior_shapes(count, size, *prior)
    a = np.maximum(a, 0.3)
    b = np.maximum(b, 0.3) if family.sizing.caps_count else b
    nothing, half_skew = np.zeros(1), family.skewness(a, b) / 2
    reach = np.sqrt(1 + half_skew**2)
    steps = half_skew + reach * np.array([[-1], [0], [1]])
    sd = np.sqrt(family.variance(nothing, nothing, a, b))
    nodes = family.mean(nothing, nothing, a, b) + sd * steps
    if not scores:
        near = family.location(nodes)
        nodes = family.inverse_link(near[1] + _STRETCH * (near - near[1]))
    logs, by_phi = _likelihoods(family, cells, bursts[:, :2].T, nodes, scores)
    upper = (1 - half_skew / reach) / 2
    score = (1 - upper) * by_phi[:, 0] + upper * by_phi[:, 2]

    rise = logs[::2] - logs[1]
    per_a, per_b = family.exponents(nodes[::2], nodes[1])
    solved = (rise[0] * per_b[1] - rise[1] * per_b[0]) / (per_a[0] * per_b[1] - per_a[1] * per_b[0])
    slope, along_a, along_b = (pair[1] - pair[0] for pair in (rise, per_a, per_b))
    # However bursty, an outcome that was seen counts as one at least, and an unseen one as none.
    all_a, all_b = family.posterior_shapes(*cells.totals, nothing, nothing)
    new_a = np.clip(solved, np.minimum(all_a, 1), all_a)
    new_b = (slope - new_a * along_a) / along_b
    if family.sizing.caps_count:
        kept = np.clip(new_b, np.minimum(all_b, 1), all_b)
        new_a = np.clip((slope - kept * along_b) / along_a, np.minimum(all_a, 1), all_a)
        new_b = new_a + kept
    # Beyond so many events the nodes are too close to tell apart, and discounting is exact enough.
    sound = (new_b > 0) & np.isfinite(new_b) & (sd > 3e-4 * family.noise(nodes[1]))
    return np.where(sound, new_a, count), np.where(sound, new_b, size), score


def _likelihoods(
    family: BorrowingFamily, cells: UnitCells, phi: Floats, nodes: Floats, scores: bool
) -> tuple[Floats, Floats]:
    """Log likelihoods as nodes by units, and their derivatives by each φ."""
    found = np.empty((3 if scores else 1, len(nodes), len(cells.unit)))
    locations = family.location(nodes)
    for at in spans(len(cells.unit), _BLOCK // 3):
        unit, size = cells.unit[at], cells.size[at]
        mean = nodes[:, unit]
        concentration = _concentration(family, size, mean, phi[:, unit])
        shapes = family.shapes(locations[:, unit], concentration)
        found[0, :, at], *slopes = family.likelihood(cells.count[at], size, *shapes, scores)
        if scores:
            found[2, :, at] = -slopes[1] * concentration
            found[1, :, at] = found[2, :, at] / family.depth(size * mean, size)
    sums = np.array([[cells.sum(values) for values in kind] for kind in found])
    return sums[0], sums[1:] if scores else np.zeros((2, *nodes.shape))


def _rough_prior(
    family: BorrowingFamily, count: Floats, size: Floats, group: Ints, n_groups: int
) -> Floats:
    """Each group's mean and concentration by moments, without units far above the rest."""

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(group, values, n_groups), np.float64)

    rate, seen = count / size, np.where(count > 0, 1.0, 0.0)
    logs = np.log(rate + (1 - seen))
    weight = seen
    for _ in range(3):
        usual = logs < (total(weight * logs) / total(weight))[group] + 3.5
        weight = seen * usual
    weight = usual = np.maximum(usual, 1 - seen)
    for _ in range(3):
        mean = (total(weight * count) / total(weight * size))[group]
        surplus = (count - size * mean) ** 2 / (size * family.noise(mean)) - 1
        depth = family.depth(size * mean, size)
        say = weight**2 * depth
        least = np.sqrt(total(say * depth)) + TINY  # a standard error keeps the prior from a point
        concentration = total(say * depth) / np.maximum(total(say * surplus), least)
        weight = usual / family.inflation(size, mean, np.maximum(concentration, 0.3)[group])
    return np.column_stack([total(mean) / total(0 * mean + 1), np.maximum(concentration, 0.3)])


def _climb(family: BorrowingFamily, cells: UnitCells, group: Ints, excess: Floats) -> Floats:
    """Fisher scoring for every group's φ at once, with the rough prior refitted as it goes."""
    n_groups = len(excess)

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(group, values, n_groups), np.float64)

    count, size = cells.totals
    rows = np.maximum(cells.looks, 1)
    depth = family.depth(count + 0.5, size) / rows
    usual_depth = np.exp(total(np.log(depth)) / total(np.ones_like(depth)))
    phi = np.minimum(excess, 4) / 2 * np.array([np.ones(n_groups), 1 / np.maximum(usual_depth, 1)])
    bursts = np.column_stack([*phi, excess, _rough_prior(family, count, size, group, n_groups)])
    count, size = _discounted(family, cells, bursts[group])
    for _ in range(_STEPS):
        bursts[:, 3:] = _rough_prior(family, count, size, group, n_groups)
        count, size, score = _match(family, cells, bursts[group], count, size, scores=True)
        # How each φ moves a row's log variance. No one unit may have much more say than the rest.
        lever = np.array([np.ones_like(depth), depth]) / (1 + phi[0, group] + phi[1, group] * depth)
        usual = usual_depth / (1 + phi[0] + phi[1] * usual_depth)
        say = np.minimum(8 * usual[group] / lever[1], 1) ** 2
        limit = 8 * lever * np.sqrt(rows)
        score = np.clip(np.nan_to_num(score), -limit - lever * rows, limit + lever * rows) * say
        pull = np.array([total(each) for each in score])
        centred = score - (pull / total(np.ones_like(depth)))[:, group]
        floor = lever * say**0.5 * np.sqrt(np.minimum(count / rows, 1) * (rows - 1) / 8)
        first, cross, second = (
            total(centred[i] * centred[j] + floor[i] * floor[j]) * (1 + 0.01 * (i == j)) + TINY
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        phi = _step(phi, pull, first, cross, second, usual_depth)
        bursts[:, :2] = phi.T
    typical, mean = total(cells.totals[1]) / total(rows), bursts[:, 3]
    bursts[:, 2] = family.inflation(typical, mean, _concentration(family, typical, mean, phi)) - 1
    return bursts


def _step(
    phi: Floats, pull: Floats, first: Floats, cross: Floats, second: Floats, depth: Floats
) -> Floats:
    """Newton's step within φ ≥ 0, which at most triples a usual row's variance."""
    aim = pull + np.array([first * phi[0] + cross * phi[1], cross * phi[0] + second * phi[1]])
    both = np.array([second * aim[0] - cross * aim[1], first * aim[1] - cross * aim[0]])
    both /= first * second - cross**2
    alone = np.maximum(aim, 0) / np.array([first, second])
    gain = alone * aim
    target = np.where((both >= 0).all(axis=0), both, alone * (gain == gain.max(axis=0)))
    old, new = (1 + each[0] + each[1] * depth for each in (phi, target))
    length = np.minimum(np.where(new > old, 2, 0.6) * old / (np.abs(new - old) + TINY), 0.9)
    return np.asarray(np.maximum(phi + length * (target - phi), 1e-7 / np.array([depth**0, depth])))
