"""Running NumPy work on as many threads as Polars may use."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import numpy as np
import polars as pl

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results in order. The caller's `np.seterr` does not apply: results are checked instead."""

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return work(item)

    # glibc keeps freed memory only up to the size of the largest block it has seen freed. This
    # block is never touched, so it costs nothing, and spares every later temporary a page fault.
    np.empty(30 << 20, dtype=np.uint8)

    threads = min(pl.thread_pool_size(), len(items), 8)  # more would only queue for the GIL
    if threads <= 1:
        yield from map(quietly, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(quietly, items)


def run_all(work: Callable[[Item], None], items: Sequence[Item]) -> None:
    """`in_parallel` for work that writes its own results."""
    for _ in in_parallel(work, items):
        pass


def run_streamed(work: Callable[[Item], None], items: Iterator[Item]) -> None:
    """`run_all` for items so large that only a few should exist at a time."""
    while some := list(islice(items, 16)):
        run_all(work, some)
