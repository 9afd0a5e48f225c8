"""Running NumPy work on as many threads as Polars may use.

All of Polars' own threads may be waiting for this work, so it must never call Polars. The import
contracts see to that: only layers that cannot import Polars may import this module.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from polars import thread_pool_size

# --------------------------------------------------------------------------------------------------
# Holding BLAS to one thread while our own threads work, and leaving the host's limit alone.
#
# Some libraries have a limit for each thread, and the others one for the whole process.


class _Libraries(NamedTuple):
    per_thread: Any
    per_process: Any
    none: Any


class _ProcessLimit:
    """The first of any overlapping users lowers the limit, and the last puts it back."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._lowered: list[tuple[Any, int]] = []

    def enter(self, libraries: _Libraries) -> None:
        with self._lock, _briefly(libraries):
            self._users += 1
            for library in libraries.per_process.lib_controllers:
                threads = library.num_threads
                if threads == 1:
                    continue
                library.set_num_threads(1)
                if library.num_threads == 1:  # or else another of the host's threads is in control
                    self._lowered.append((library, threads))

    def leave(self, libraries: _Libraries) -> None:
        with self._lock, _briefly(libraries):
            self._users -= 1
            while self._lowered and not self._users:
                library, threads = self._lowered.pop()
                if library.num_threads == 1:  # or else the host has set another limit since
                    library.set_num_threads(threads)


_process_limit = _ProcessLimit()
if hasattr(os, "register_at_fork"):  # a child has none of the threads that held the lock
    os.register_at_fork(after_in_child=_process_limit.reset)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    libraries = _libraries("scipy.linalg" in sys.modules, "scipy.special" in sys.modules)
    _process_limit.enter(libraries)
    try:
        with libraries.per_thread.limit(limits=1):
            yield
    finally:
        _process_limit.leave(libraries)


def _briefly(libraries: _Libraries) -> Any:
    """A thread that sets OpenBLAS's limit controls it until it leaves one of these blocks."""
    return libraries.none.limit(limits=1)


@cache
def _libraries(*loaded: bool) -> _Libraries:
    """Looking for libraries is slow, so it is repeated only when SciPy has brought its own."""
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    per_thread = list[str]()
    per_process = list[str]()
    for library in blas.info():
        local = library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"
        (per_thread if local else per_process).append(library["filepath"])
    return _Libraries(*(blas.select(filepath=paths) for paths in (per_thread, per_process, [])))


# --------------------------------------------------------------------------------------------------
# Running NumPy work on as many threads as Polars may use.

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 8  # more would only queue for the GIL
_within = threading.local()
_LARGE_BLOCK = 30 << 20


def free_threads() -> int:
    """How many threads `in_parallel` could use, if it were called from here."""
    return 1 if getattr(_within, "work", False) else min(thread_pool_size(), MOST_THREADS)


def threads_for(rows: int, items: int, short: int) -> int:
    """One if a usual item has at most `short` rows, so that its work is all short calls."""
    return MOST_THREADS if rows > short * items else 1


def in_parallel(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    on_done: Callable[[Item], object] = lambda item: None,
    threads: int = MOST_THREADS,
) -> list[Result]:
    """Results in order. Work that is itself in parallel stays on its own thread.

    The caller works too, and helpers are plain threads: an executor takes no work once the main
    thread has ended. Work that is many short calls should ask for one thread: NumPy hands over the
    GIL in each, which takes longer than the call.
    """
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))
    errors = list[BaseException]()
    nested = getattr(_within, "work", False)

    def serve() -> None:
        _within.work = nested or len(items) > 1
        try:
            with arithmetic():
                while not errors and (index := next(waiting, None)) is not None:
                    results[index] = work(items[index])
                    on_done(items[index])
        except BaseException as error:
            errors.append(error)
        finally:
            _within.work = nested

    helpers = []
    with arithmetic():
        for _ in range(min(free_threads(), len(items), threads) - 1):
            with suppress(RuntimeError):  # no thread can start, so the caller does it all
                (helper := threading.Thread(target=serve)).start()
                helpers.append(helper)
        serve()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
    return results


@contextmanager
def arithmetic() -> Iterator[None]:
    """One BLAS thread for each of ours, and no `np.seterr`: results are checked instead."""
    if getattr(_within, "arithmetic", False):
        yield
        return
    # glibc keeps freed memory only up to the size of the largest block it has seen freed. This
    # block is never touched, so it costs nothing, and spares every later temporary a page fault.
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
    _within.arithmetic = True
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            yield
    finally:
        _within.arithmetic = False
