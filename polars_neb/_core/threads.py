"""Running NumPy work on as many threads as Polars may use.

All of Polars' own threads may be waiting for this work, so it must never call Polars. The import
contracts see to that: only layers that cannot import Polars may import this module.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
from polars import thread_pool_size

from polars_neb._core.blas import one_blas_thread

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
