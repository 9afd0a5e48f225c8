"""Holding BLAS to one thread while our own threads work, and leaving the host's limit alone.

Some libraries have a limit for each thread, and the others one for the whole process.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple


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
