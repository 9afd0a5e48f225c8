"""Compilation stays out of the way: at import, with no cache, after a fork and among threads."""

import os
import shutil

from tests.core.test_threads import run
from tests.test_docs import ROOT

QUERY = 'frame.select(neb.shrink("y", exposure="days")).sum().item()'


def test_importing_loads_no_numba():
    assert run('import sys; print("numba" in sys.modules)', 2) == ["False"]


def test_it_runs_where_no_folder_can_be_written(tmp_path, monkeypatch):
    package = tmp_path / "polars_neb"
    shutil.copytree(ROOT / "polars_neb", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *filter(os.path.isdir, package.rglob("*"))]:
        (folder / "__pycache__").touch()  # not even the superuser can make a folder there
    (blocked := tmp_path / "file").touch()
    for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.setenv(name, str(blocked / "folder"))
    first = f"import sys; sys.path.insert(0, {str(tmp_path)!r})"
    found = run(f"print(neb.__file__, round({QUERY}))", 2, first)
    assert found == [str(package / "__init__.py"), *run(f"print(round({QUERY}))", 2)]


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
from polars_neb._families.marginals import gamma_poisson
def work():
    return in_parallel(lambda y: gamma_poisson(np.array([y]), *np.ones((3, 1)))[0, 0], [0.0, 1.0])
before = work()
warnings.simplefilter("ignore")
if not (child := os.fork()):
    os._exit(int(work() != before))
print(os.waitpid(child, 0)[1])
"""
    assert run(code, 2) == ["0"]


def test_a_cached_kernel_notices_changes_in_other_files(tmp_path):
    head = "from polars_neb._core.kernels import kernel\n"
    outer = "from inner import STEP, scaled\n@kernel\ndef f(x):\n    return scaled(x) + STEP\n"
    (tmp_path / "outer.py").write_text(head + outer)
    first = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); sys.dont_write_bytecode = True"
    for factor, step in ((2, 1), (3, 1), (3, 5)):
        inner = f"STEP = {step}\n@kernel\ndef scaled(x):\n    return {factor} * x\n"
        (tmp_path / "inner.py").write_text(head + inner)
        assert run("import outer; print(outer.f(10))", 2, first) == [str(10 * factor + step)]
