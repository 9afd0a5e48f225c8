"""No state of numba's cache fails a call. Each case is a process with two tiny kernels."""

import os
import subprocess
import sys
import zipfile

import pytest

from polars_neb._core import jit

OUTER = """
from kernels import kernel
from inner import STEP, scaled
@kernel
def f(x):
    return scaled(x) + STEP
"""
INNER = """
from kernels import inlined
STEP = {step}
@inlined
def scaled(x):
    return {factor} * x
"""
CALL = """
import outer
print(outer.f(10), sum(outer.f._for_python.stats.cache_hits.values()))
"""
COMPILED, FROM_THE_CACHE = (21, 0), (21, 1)


def sources(factor=2, step=1):
    with open(jit.__file__, encoding="utf-8") as file:
        own = file.read()
    return {
        "kernels.py": own,
        "outer.py": OUTER,
        "inner.py": INNER.format(factor=factor, step=step),
    }


def install(folder, **constants):
    folder.mkdir(exist_ok=True)
    for name, text in sources(**constants).items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def call(path, first="", **variables):
    """The kernel's result, and how often it was read from the cache. No home can be written."""
    (blocked := path.parent / "file").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "folder"))
    environment = os.environ | nowhere | {"PYTHONPATH": str(path)} | variables
    command = [sys.executable, "-B", "-W", "error", "-c", first + CALL]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert (result.returncode, result.stderr) == (0, "")
    return tuple(map(int, result.stdout.split()))


def test_a_damaged_cache_is_replaced(tmp_path):
    folder = install(tmp_path / "site")
    assert call(folder) == COMPILED
    for pattern in ("*.nbi", "*.nbc"):
        [file] = folder.rglob(pattern)
        file.write_bytes(b"")
        assert call(folder) == COMPILED
    assert call(folder) == FROM_THE_CACHE


def test_a_full_disk_costs_only_the_cache(tmp_path):
    pytest.importorskip("resource")
    no_room = "import numba, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert call(install(tmp_path / "site"), no_room) == COMPILED


@pytest.mark.parametrize("name", ["site", "env.zip"])
def test_it_runs_where_no_folder_can_be_written(tmp_path, name):
    folder = install(tmp_path / name)
    (folder / "__pycache__").touch()  # not even the superuser can make a folder there
    assert call(folder) == COMPILED


def test_a_zip_runs_with_no_home_and_uses_the_folder_that_it_is_given(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "package.zip", "w") as archive:
        for name, text in sources().items():
            archive.writestr(name, text)
    assert call(path, NUMBA_CACHE_DIR="") == COMPILED
    given = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert [call(path, **given), call(path, **given)] == [COMPILED, FROM_THE_CACHE]


def test_it_runs_on_a_numba_without_the_undocumented_options(tmp_path):
    dropped = """
from numba.core.cpu import CPUTargetOptions
for name in ("_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"):
    for owner in CPUTargetOptions.__mro__:
        if name in vars(owner):
            delattr(owner, name)
"""
    assert call(install(tmp_path / "site"), dropped) == COMPILED


def test_a_cached_kernel_notices_changes_in_other_files(tmp_path):
    for factor, step in ((2, 1), (3, 1), (3, 5)):
        folder = install(tmp_path / "site", factor=factor, step=step)
        assert call(folder) == (10 * factor + step, 0)


def test_a_fault_of_the_kernel_itself_is_raised():
    from numba import TypingError

    with pytest.raises(TypingError):
        jit.kernel(lambda x: x.no_such_attribute)(1)
