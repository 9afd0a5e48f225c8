"""Maximum likelihood weights on a fixed grid of atoms, by sequential quadratic programming."""

import numpy as np
from scipy import linalg, optimize

from polars_neb._core.arrays import Floats

KKT_TOLERANCE = 1e-6
_MOST_ATOMS = 400


def best_weights(likelihood: Floats, units: Floats) -> tuple[Floats, float]:
    """The weights, and their KKT gap, which bounds the log likelihood lost per unit.

    `likelihood` is cells by atoms. Maximising Σ share log(L w) - Σ w over w ≥ 0 gives weights
    that sum to 1 unforced, so each step is a non-negative least squares problem.
    """
    share = units / units.sum()
    weight = np.full(likelihood.shape[1], 1 / likelihood.shape[1])

    def objective(trial: Floats) -> float:
        return float(share @ np.log(likelihood @ trial) - trial.sum())

    for step in range(200):
        for _ in range(3 if step else 20):  # EM revives cells that a long step left unexplained
            weight = weight * ((share / (likelihood @ weight)) @ likelihood)
        fitted = likelihood @ weight
        gradient = (share / fitted) @ likelihood
        gap = float(gradient.max() - 1)
        if not gap > KKT_TOLERANCE:  # NaN too: SciPy's nnls crashes on the empty problem it gives
            break
        active = (weight * gradient > 1e-9 * share.min()) | (gradient > 1)
        design = likelihood[:, active] * (np.sqrt(share) / fitted)[:, None]
        norms = np.sqrt((design**2).sum(axis=0))
        design /= norms
        # The proximal term keeps the factorisation possible without moving the optimum.
        root = linalg.cholesky(design.T @ design + 1e-11 * np.eye(len(norms)))
        linear = (2 * gradient[active] - 1) / norms + 1e-11 * weight[active] * norms
        target = linalg.solve_triangular(root, linear, trans="T")
        direction = -weight
        try:
            direction[active] += optimize.nnls(root, target, maxiter=30 * len(norms))[0] / norms
        except RuntimeError:  # out of iterations; the EM steps above still make progress
            continue
        length, reached = 0.99, objective(weight)
        while length > 1e-8 and objective(weight + length * direction) < reached:
            length /= 2
        weight = np.maximum(weight + length * direction, 1e-60)
    return weight / weight.sum(), gap


def lay_atoms(z: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Atoms among the values z, whose noise is sd, and the width that each should have.

    Atoms are a tenth of the least sd apart and have no width. Where there would be too many,
    some are left out, and the rest widen if that leaves them more than that sd apart.
    """
    step = sd.min() / 10
    near = z[:, None] + sd[:, None] * np.linspace(-1, 1, 21)
    points = np.unique(np.clip(np.round(near / step + 0.01) * step, z.min(), z.max()))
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
