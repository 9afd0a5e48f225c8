"""Maximum likelihood weights on a fixed grid of atoms, by sequential quadratic programming."""

import numpy as np
from scipy import linalg, optimize

from polars_neb._core.arrays import Floats

KKT_TOLERANCE = 1e-6
_MOST_ATOMS = 400
_ATOMS_PER_SD = 10
# So that rounding cannot decide a value midway between two atoms.
_TIE_BREAK = 0.01
_MOST_STEPS = 200
_FIRST_EM_STEPS = 20
_EM_STEPS = 3
# An atom that explains less than this share of the rarest cell is left out of a step.
_NEGLIGIBLE = 1e-9
_PROXIMAL = 1e-11
_ITERATIONS_AN_ATOM = 30
# A full step would set weights to zero, from which EM cannot bring them back.
_LONGEST_STEP = 0.99
_SHORTEST_STEP = 1e-8
_LEAST_WEIGHT = 1e-60


def best_weights(likelihood: Floats, units: Floats) -> tuple[Floats, float]:
    """The weights, and their KKT gap, which bounds the log likelihood lost per unit.

    `likelihood` is cells by atoms. Maximising Σ share log(L w) - Σ w over w ≥ 0 gives weights
    that sum to 1 unforced, so each step is a non-negative least squares problem.
    """
    share = units / units.sum()
    weight = np.full(likelihood.shape[1], 1 / likelihood.shape[1])

    def objective(trial: Floats) -> float:
        return float(share @ np.log(likelihood @ trial) - trial.sum())

    for step in range(_MOST_STEPS):
        # EM revives cells that a long step left unexplained.
        for _ in range(_EM_STEPS if step else _FIRST_EM_STEPS):
            weight = weight * ((share / (likelihood @ weight)) @ likelihood)
        fitted = likelihood @ weight
        gradient = (share / fitted) @ likelihood
        gap = float(gradient.max() - 1)
        if not gap > KKT_TOLERANCE:  # NaN too: SciPy's nnls crashes on the empty problem it gives
            break
        active = (weight * gradient > _NEGLIGIBLE * share.min()) | (gradient > 1)
        design = likelihood[:, active] * (np.sqrt(share) / fitted)[:, None]
        norms = np.sqrt((design**2).sum(axis=0))
        design /= norms
        # The proximal term keeps the factorisation possible without moving the optimum.
        root = linalg.cholesky(design.T @ design + _PROXIMAL * np.eye(len(norms)))
        linear = (2 * gradient[active] - 1) / norms + _PROXIMAL * weight[active] * norms
        target = linalg.solve_triangular(root, linear, trans="T")
        direction = -weight
        try:
            direction[active] += (
                optimize.nnls(root, target, maxiter=_ITERATIONS_AN_ATOM * len(norms))[0] / norms
            )
        except RuntimeError:  # out of iterations; the EM steps above still make progress
            continue
        length = _LONGEST_STEP
        reached = objective(weight)
        while length > _SHORTEST_STEP and objective(weight + length * direction) < reached:
            length /= 2
        weight = np.maximum(weight + length * direction, _LEAST_WEIGHT)
    return weight / weight.sum(), gap


def lay_atoms(z: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Atoms among the values z, whose noise is sd, and the width that each should have.

    Atoms are a tenth of the least sd apart and have no width. Where there would be too many,
    some are left out, and the rest widen if that leaves them more than that sd apart.
    """
    step = sd.min() / _ATOMS_PER_SD
    near = z[:, None] + sd[:, None] * np.linspace(-1, 1, 2 * _ATOMS_PER_SD + 1)
    points = np.unique(np.clip(np.round(near / step + _TIE_BREAK) * step, z.min(), z.max()))
    if len(points) <= _MOST_ATOMS:
        return points, np.zeros_like(points)
    # The longest gaps keep both their ends, so that an outlier keeps an atom of its own.
    gaps = np.diff(points)
    longest = np.argsort(-np.round(gaps / step), kind="stable")[: _MOST_ATOMS // 4]
    evenly = np.linspace(0, len(points) - 1, _MOST_ATOMS // 2).astype(np.intp)
    kept = np.unique(np.concatenate([evenly, longest, longest + 1]))
    covered = np.where(np.diff(kept) > 1, np.diff(points[kept]), 0.0)
    reach = np.maximum(np.append(covered, 0), np.insert(covered, 0, 0))
    return points[kept], np.where(reach > np.median(sd), reach / 2, 0.0)
