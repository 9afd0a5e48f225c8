"""The one quadratic program that every method reduces its own to, and the only use of Clarabel."""

from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polars_neb._core.arrays import Floats, Ints, Mask, dot, offsets_of, reciprocal_or_zero

# Huge bounds stall the solver. One this many times beyond the worst violation cannot bind.
_FARTHEST = 1e5
_MOST_VIOLATION = 1e-6
# The default stalls on constraints that are nearly parallel.
_REGULARISATION = 1e-11
_SHAPES_KEPT = 512


SOLVED = "Solved"
# Such a step is optimal to 5e-5, and is taken if it is feasible.
_ALMOST_SOLVED = "AlmostSolved"


class Steps(NamedTuple):
    """By program."""

    step: Floats
    #: `SOLVED`, or how the solver ended.
    status: NDArray[np.object_]


def shortest_steps(
    constraints: Floats, slack: Floats, owner: Ints, reach: float = _FARTHEST
) -> Steps:
    """For each of a stack of programs, the shortest z with `constraints @ z <= slack`.

    Callers centre a program on its unconstrained optimum and whiten it, so the Hessian is the
    identity however ill-conditioned the kernel. Constraints that are `reach` times further than
    the worst violation are left out, and brought back when a step breaks or nears them.

    Programs are in order of `owner`. One owner's go to the solver together, as one program.
    """
    n_programs, _, n_unknowns = constraints.shape
    norms = np.sqrt(dot(constraints, constraints))
    distance = np.divide(slack, norms, out=np.full(slack.shape, np.inf), where=norms > 0)
    scale = -distance.min(axis=1, initial=0.0, keepdims=True)
    normals = constraints * reciprocal_or_zero(norms)[:, :, None]
    found = Steps(np.zeros((n_programs, n_unknowns)), np.full(n_programs, SOLVED, dtype=object))
    is_held = np.zeros(slack.shape, dtype=bool)
    while True:
        room = np.where(is_held, np.inf, distance - dot(normals, found.step[:, None]))
        worst = -room.min(axis=1, initial=0.0, keepdims=True)
        is_open = (worst[:, 0] > 0) & (found.status == SOLVED)
        if not is_open.any():
            return found
        is_held |= room < reach * worst
        at = np.flatnonzero(is_open)
        steps, status = _solve(normals[at], distance[at] / scale[at], is_held[at], owner[at])
        found.step[at] = scale[at] * steps
        found.status[at] = status


def _solve(normals: Floats, distance: Floats, is_held: Mask, owner: Ints) -> Steps:
    """Under the constraints that are held. Where an owner's programs fail, each is tried alone."""
    found = Steps(np.zeros(normals.shape[::2]), np.full(len(owner), SOLVED, dtype=object))
    is_entry = (normals.swapaxes(1, 2) != 0) & is_held[:, None]
    is_used = is_entry.any(axis=2)  # the other unknowns stay at 0
    for programs, matrix, bounds in _block_diagonals(normals, distance, is_held, is_entry, owner):
        step = found.step[programs]
        step[is_used[programs]], status = _by_clarabel(matrix, bounds)
        if status == SOLVED:
            continue
        own = normals[programs], distance[programs], is_held[programs]
        if status == _ALMOST_SOLVED and _is_feasible(*own, step):
            continue
        if len(step) > 1:
            step[:], found.status[programs] = _solve(*own, np.arange(len(step)))
        else:
            step[:], found.status[programs] = 0, status
    return found


def _is_feasible(normals: Floats, distance: Floats, is_held: Mask, step: Floats) -> bool:
    violation = (dot(normals, step[:, None]) - distance)[is_held]
    return bool(violation.max() < _MOST_VIOLATION * max(np.abs(step).max(), 1))


def _by_clarabel(matrix: "_Sparse", bounds: list[float]) -> tuple[Floats, str]:
    import clarabel  # loads SciPy

    unknowns = matrix.shape[1]
    cones = [clarabel.NonnegativeConeT(len(bounds))]
    program = _identity(unknowns), [0.0] * unknowns, matrix, bounds
    solution = clarabel.DefaultSolver(*program, cones, _settings()).solve()
    step: Floats = np.array(solution.x)
    status = str(solution.status)
    return step, "NumericalError" if status == SOLVED and not np.isfinite(step).all() else status


@cache
def _settings() -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"  # choosing takes longer than so small a solve
    settings.equilibrate_enable = False  # the problem is already scaled
    settings.iterative_refinement_enable = False  # nor does it need a second pass at each step
    settings.presolve_enable = False  # it has no infinite bounds to drop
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
    return _Sparse((size, size), [1.0] * size, list(range(size)), list(range(size + 1)))


def _block_diagonals(
    normals: Floats, distance: Floats, is_held: Mask, is_entry: Mask, owner: Ints
) -> Iterator[tuple[slice, _Sparse, list[float]]]:
    """For each owner: its programs, their held constraints as one matrix, and its bounds.

    `is_entry` is programs by unknowns by constraints. An unknown with no entry has no column.
    """
    edges = np.append(np.flatnonzero(np.diff(owner, prepend=-1)), len(owner))
    first_row = offsets_of(is_held.sum(axis=1))[edges]
    # Each held constraint's row in its owner's matrix.
    row = is_held.cumsum().reshape(is_held.shape) - 1
    row -= np.repeat(first_row[:-1], np.diff(edges))[:, None]

    entries = normals.swapaxes(1, 2)[is_entry].tolist()
    rows = np.broadcast_to(row[:, None], is_entry.shape)[is_entry].tolist()
    lengths = np.count_nonzero(is_entry, axis=2)
    column_starts = offsets_of(lengths[lengths > 0])
    first_column = offsets_of(np.count_nonzero(lengths, axis=1))[edges]
    bounds = distance[is_held].tolist()
    extents = (pairwise(each.tolist()) for each in (edges, first_row, first_column))
    for programs, (top, bottom), (left, right) in zip(*extents, strict=True):
        starts = column_starts[left : right + 1]
        own = slice(starts[0], starts[-1])
        shape = bottom - top, right - left
        matrix = _Sparse(shape, entries[own], rows[own], (starts - starts[0]).tolist())
        yield slice(*programs), matrix, bounds[top:bottom]
