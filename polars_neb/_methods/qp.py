"""The one quadratic program that every method reduces its own to, and the only use of Clarabel."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from polars_neb._core.arrays import Floats, dot

# Huge bounds stall the solver. One this many times beyond the worst violation cannot bind.
_FARTHEST = 1e5
_MOST_VIOLATION = 1e-6
# The default stalls on constraints that are nearly parallel.
_REGULARISATION = 1e-11
_SHAPES_KEPT = 512


class SolverError(Exception):
    """The solver ended other than solved; the message is its status."""


def shortest_step(constraints: Floats, slack: Floats, reach: float = _FARTHEST) -> Floats:
    """The shortest z with `constraints @ z <= slack`.

    Callers centre their program on its unconstrained optimum and whiten it, so the Hessian is
    the identity however ill-conditioned the kernel. Constraints that are `reach` times further
    than the worst violation are left out, and brought back if the step breaks one.
    """
    norms = np.sqrt(dot(constraints, constraints))
    distance = np.divide(slack, norms, out=np.full(len(slack), np.inf), where=norms > 0)
    scale = -distance.min(initial=0.0)
    if scale == 0:
        return np.zeros(constraints.shape[1])
    near = distance < reach * scale
    step = scale * _solve(constraints[near] / norms[near, None], distance[near] / scale)
    if reach < _FARTHEST and ((constraints @ step > slack) & ~near).any():
        return shortest_step(constraints, slack)
    return np.asarray(step)


def _solve(constraints: Floats, slack: Floats) -> Floats:
    import clarabel  # loads SciPy

    unknowns = constraints.shape[1]
    cones = [clarabel.NonnegativeConeT(len(slack))]
    program = _identity(unknowns), [0.0] * unknowns, _by_columns(constraints), slack.tolist()
    solution = clarabel.DefaultSolver(*program, cones, _settings()).solve()
    step: Floats = np.array(solution.x)
    solved = solution.status == clarabel.SolverStatus.Solved
    if solution.status == clarabel.SolverStatus.AlmostSolved:  # optimal to 5e-5, if it is feasible
        solved = (constraints @ step - slack).max() < _MOST_VIOLATION * max(np.abs(step).max(), 1)
    if not solved or not np.isfinite(step).all():
        raise SolverError(str(solution.status))
    return step


@cache
def _settings() -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"  # choosing takes longer than so small a solve
    settings.equilibrate_enable = False  # the problem is already scaled
    settings.iterative_refinement_enable = False  # nor does it need a second pass at each step
    settings.static_regularization_constant = _REGULARISATION
    return settings


class _Sparse(NamedTuple):
    """The fields that Clarabel reads from SciPy's CSC matrix, which takes longer to build than a
    small program does to solve. It reads lists faster than arrays.
    """

    shape: tuple[int, ...]
    data: list[float]
    indices: list[int]
    indptr: list[int]
    has_canonical_format: bool = True


@lru_cache(_SHAPES_KEPT)
def _identity(size: int) -> _Sparse:
    return _by_columns(np.eye(size))


def _by_columns(dense: Floats) -> _Sparse:
    column, row = dense.T.nonzero()
    starts = column.searchsorted(np.arange(dense.shape[1] + 1))
    return _Sparse(dense.shape, dense[row, column].tolist(), row.tolist(), starts.tolist())
