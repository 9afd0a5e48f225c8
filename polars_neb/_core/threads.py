"""Running NumPy work on as many threads as Polars may use.

All of Polars' own threads may be waiting for this work, so it must never call Polars. The import
contracts see to that: only layers that cannot import Polars may import this module.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np
from polars import thread_pool_size

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # more would only queue for the GIL
_lock, _within = threading.Lock(), threading.local()
_users, _limits = 0, list[Any]()


def in_parallel(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    on_done: Callable[[Item], object] = lambda item: None,
) -> list[Result]:
    """Results in order. Work that is itself in parallel stays on its own thread.

    The caller works too, and helpers are plain threads: an executor takes no work once the main
    thread has ended.
    """
    results: list[Any] = [None] * len(items)
    waiting, errors = iter(range(len(items))), list[BaseException]()
    nested = getattr(_within, "work", False)

    def serve() -> None:
        _within.work = nested or len(items) > 1
        try:
            with np.errstate(all="ignore"):
                while not errors and (index := next(waiting, None)) is not None:
                    results[index] = work(items[index])
                    on_done(items[index])
        except BaseException as error:
            errors.append(error)
        finally:
            _within.work = nested

    helpers = []
    with arithmetic():
        for _ in range(0 if nested else min(thread_pool_size(), len(items), _MOST_THREADS) - 1):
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
    """One BLAS thread for each of ours, and no `np.seterr`: results are checked instead.

    BLAS's setting belongs to the process, so the last of any overlapping users puts it back.
    """
    global _users
    # glibc keeps freed memory only up to the size of the largest block it has seen freed. This
    # block is never touched, so it costs nothing, and spares every later temporary a page fault.
    np.empty(30 << 20, dtype=np.uint8)
    libraries = _blas("scipy.linalg" in sys.modules, "scipy.special" in sys.modules)
    with _lock:
        _users += 1
        if _users == 1:
            _limits.append(libraries.limit(limits=1))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.pop().restore_original_limits()


@cache
def _blas(*loaded: bool) -> Any:
    """Looking for libraries is slow, so it is repeated only when SciPy has brought its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
