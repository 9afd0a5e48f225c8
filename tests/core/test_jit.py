"""Compilation stays out of the way: at import, after a fork and among threads."""

from tests.core.test_threads import run

QUERY = 'frame.select(neb.shrink("y", exposure="days")).sum().item()'


def test_importing_loads_no_numba():
    assert run('import sys; print("numba" in sys.modules)', 2) == ["False"]


def test_several_threads_may_be_the_first_to_call():
    code = f"""
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    print(len(set(pool.map(lambda _: round({QUERY}, 6), range(4)))))
"""
    assert run(code, 2) == ["1"]


def test_kernels_and_our_threads_work_after_a_fork():
    code = """
import os, warnings, numpy as np
from polars_neb._core.threads import in_parallel
from polars_neb._families.likelihoods import gamma_poisson
def work():
    return in_parallel(lambda y: gamma_poisson(np.array([y]), *np.ones((3, 1)))[0, 0], [0.0, 1.0])
before = work()
warnings.simplefilter("ignore")
if not (child := os.fork()):
    os._exit(int(work() != before))
print(os.waitpid(child, 0)[1])
"""
    assert run(code, 2) == ["0"]


def test_compiling_leaves_garbage_collection_as_it_was():
    for switch, state in (("enable", "True"), ("disable", "False")):
        assert run(f"import gc; gc.{switch}(); {QUERY}; print(gc.isenabled())", 2) == [state]
