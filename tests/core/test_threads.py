"""A query runs in a process of its own, since Polars reads its number of threads once."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from polars_neb._core.caching import cached_property
from tests.test_docs import ROOT

START = """
import polars as pl, polars_neb as neb
from tests.helpers import BORROWING, shops
frame = shops(700).with_columns(a="y", b=pl.col("y") // 2, c=pl.col("y") * 2, five=pl.col("g") % 5)
"""


def run(code, threads, first=""):
    environment = os.environ | {"POLARS_MAX_THREADS": str(threads)}
    command = [sys.executable, "-c", first + START + code]
    result = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=200
    )
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout.split()


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_no_way_in_waits_for_polars_own_threads(threads):
    code = """
apart = {"by": "five", "covariates": ["age", "kind"]}
for door in (neb.shrink, neb.posterior, neb.predict):
    frame.select(door(c, **apart) for c in "abc")
    frame.lazy().select(door(c, **BORROWING["all with time"]) for c in "ab").collect()
frame.select(neb.shrink(c, covariates="kind").over("five") for c in "abc")
model = neb.fit(frame.lazy(), "y", **apart)
doors = model.transform, model.posterior, model.predict
for engine in ("in-memory", "streaming"):
    pl.collect_all([door(frame.lazy()) for door in doors], engine=engine)
print(neb.compare(frame, "y", {"apart": apart}).height)
"""
    assert run(code, threads) == ["2"]


def test_a_fit_in_a_thread_that_outlives_the_main_one():
    code = """
import threading
def work():
    threading.main_thread().join()
    print(neb.fit(frame, "y", by="g", covariates="age").summary.height)
threading.Thread(target=work).start()
"""
    assert run(code, 2) == ["40"]


def test_linear_algebra_gets_one_thread_and_the_hosts_setting_comes_back():
    code = """
import numpy as np, scipy.linalg, scipy.special, threadpoolctl
threadpoolctl.threadpool_limits(2, "blas")
def threads():
    return max(x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas")
seen, invert = set(), np.linalg.inv
np.linalg.inv = lambda matrix: seen.add(threads()) or invert(matrix)
before = threads()
frame.select(neb.shrink("y", covariates="age"))
print(*seen, threads() == before)
"""
    assert run(code, 1) == ["1", "True"]


BLAS = """
import threading, numpy as np, scipy.linalg, scipy.special, threadpoolctl
def threads():
    return max(x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas")
before, query = threads(), frame.lazy().select(neb.shrink(c, covariates="age") for c in "ab")
"""


def test_the_host_can_still_set_its_limit_after_a_query_on_polars_threads():
    code = """
query.collect(engine="in-memory")
with threadpoolctl.threadpool_limits(before + 1, "blas"):
    print(threads() - before)
"""
    assert run(BLAS + code, 2) == ["1"]


def test_our_limit_holds_on_polars_threads_after_a_fit():
    code = """
neb.fit(frame, "y")
seen, invert = set(), np.linalg.inv
np.linalg.inv = lambda matrix: seen.add(threads()) or invert(matrix)
query.collect(engine="in-memory")
print(*seen, threads() == before)
"""
    assert run(BLAS + code, 2) == ["1", "True"]


def test_the_last_of_two_overlapping_users_puts_the_limit_back():
    code = """
from polars_neb._core.threads import arithmetic
entered, left = threading.Event(), threading.Event()
def second():
    with arithmetic():
        entered.set(), left.wait()
        print(threads())
with arithmetic():
    (other := threading.Thread(target=second)).start(), entered.wait()
left.set(), other.join()
print(threads() == before)
"""
    assert run(BLAS + code, 2) == ["1", "True"]


def test_two_threads_compute_their_own_objects_properties_at_once():
    both_inside = threading.Barrier(2, timeout=10)

    class Batch:
        @cached_property
        def place(self):
            return both_inside.wait()

    batches = [Batch(), Batch()]
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda batch: batch.place, batches)) == [0, 1]
    assert sorted(batch.place for batch in batches) == [0, 1]  # and neither waits again
