"""Compiled loops, which numba compiles or reads from its cache when one is first called.

Kernels release the GIL, and run on the package's own threads. One may call another, and read
constants, by their plain names: `from module import name`, not `module.name`. It makes an array
only by `np.empty`, `np.zeros` or `np.full`, and compiles sooner if its caller does that for it.
"""

import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

from polars_neb._core.caching import cached_property

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WHOLE = np.dtype(np.int64)
_REAL = np.dtype(np.float64)
_DIGEST_LENGTH = 12
_wrapping = threading.Lock()
_ALLOCATORS = {"empty", "zeros", "full"}


def kernel(function: _Function) -> _Function:
    """Mark a function of numbers and arrays. It writes only to fresh, contiguous arrays."""
    return cast(_Function, _Kernel(function, inline=False, fastmath=()))


def inlined(function: _Function) -> _Function:
    """A kernel that is copied into its callers, so that their loops can be vectorised.

    A product and a sum may be fused, and rounded once.
    """
    return cast(_Function, _Kernel(function, inline=True, fastmath=("contract",)))


def reordered(function: _Function) -> _Function:
    """An inlined kernel whose sums may be added up in any order, and so be vectorised too."""
    return cast(_Function, _Kernel(function, inline=True, fastmath=("contract", "reassoc")))


class _Kernel:
    def __init__(
        self, function: Callable[..., Any], inline: bool, fastmath: tuple[str, ...]
    ) -> None:
        self.function = function
        self.inline = inline
        self.fastmath = fastmath
        self._for_python: Any = None
        self._for_kernels: Any = None
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self._for_python is not None:
            return self._run(arguments)
        with _without_garbage_collection():
            return self._run(arguments)

    def _run(self, arguments: tuple[Any, ...]) -> Any:
        """numba reads and writes its cache inside the first call with each kind of arguments.

        A damaged or unwritable cache raises errors of many types, before the kernel starts. Each
        is met by the next remedy. The last uses no cache, so a fault of the kernel's own is raised.
        """
        arguments = _plain(arguments)
        for compiled in (self._cached, self._cached, self._cached_afresh):
            try:
                return compiled()(*arguments)
            except MemoryError:  # the kernel may have started
                raise
            except Exception:
                continue
        self._for_python = self._jit(python=True, cache=False)
        return self._for_python(*arguments)

    def _cached(self) -> Any:
        """Worth a second call: what numba compiled and could not save, it still holds."""
        if self._for_python is None:
            with _wrapping:
                self._for_python = self._for_python or self._jit(python=True, cache=True)
        return self._for_python

    def _cached_afresh(self) -> Any:
        compiled = self._jit(python=True, cache=True)
        compiled.recompile()  # empties its index on disk, so that later processes find a sound one
        self._for_python = compiled
        return compiled

    def for_kernels(self) -> Any:
        """What another kernel calls. It needs no wrapper for Python, and no place in the cache."""
        with _wrapping:
            self._for_kernels = self._for_kernels or self._jit(python=False, cache=False)
        return self._for_kernels

    def _jit(self, python: bool, cache: bool) -> Any:
        numba = _numba()
        # numba's cache notices changes only in a function's own file, but files it under its name.
        self.function.__qualname__ = f"{self.function.__name__}_{self.digest}"
        archive = getattr(self.function.__globals__.get("__loader__"), "archive", None)
        if archive and numba.config.CACHE_DIR:  # which numba uses only for a file that exists
            self.function.__code__ = self.function.__code__.replace(co_filename=archive)
        quicker = {
            "forceinline": self.inline,
            "no_cpython_wrapper": not python,
            "no_cfunc_wrapper": True,
            # The runtime counts references to arrays, which slows a loop and its compilation.
            "_nrt": self.allocates,
        }
        return numba.njit(
            self.function,
            cache=cache,
            nogil=True,
            error_model="numpy",
            fastmath=set(self.fastmath) or False,
            **{name: value for name, value in quicker.items() if _is_offered(name)},
        )

    def _named(self) -> list[Any]:
        return [self.function.__globals__.get(name) for name in self.function.__code__.co_names]

    @cached_property
    def allocates(self) -> bool:
        """Whether it makes an array, or calls a kernel that does."""
        callees = (each for each in self._named() if isinstance(each, _Kernel))
        by_itself = not _ALLOCATORS.isdisjoint(self.function.__code__.co_names)
        return by_itself or any(each.allocates for each in callees)

    @cached_property
    def digest(self) -> str:
        """Of its code, and of every kernel, constant and named tuple that it rests on."""
        code = self.function.__code__
        used = map(_content, [*self._named(), *self.function.__annotations__.values()])
        content = (code.co_code, code.co_consts, code.co_names, self.inline, self.fastmath, *used)
        return hashlib.sha256(repr(content).encode()).hexdigest()[:_DIGEST_LENGTH]


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes many lasting objects, and searching them would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _numba() -> Any:
    """numba, told what a kernel is when another names it."""
    import numba
    from numba.extending import typeof_impl

    typeof_impl.register(_Kernel)(lambda callee, _: numba.typeof(callee.for_kernels()))
    return numba


def _is_offered(option: str) -> bool:
    """Options that numba does not document may go in any release. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


def _content(value: Any) -> Any:
    """What numba would build into a kernel that names this value."""
    if isinstance(value, _Kernel):
        return value.digest
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, int | float | tuple):
        return value
    return getattr(value, "_fields", None)


def _plain(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Read-only, strided and narrow arrays would each be compiled for again."""
    found = None
    for place, given in enumerate(arguments):
        plain: Any
        if isinstance(given, np.ndarray):
            if given.dtype is _REAL and given.flags.carray:  # as nearly all are
                continue
            dtype = _WHOLE if given.dtype.kind in "iu" else given.dtype
            if given.dtype == dtype and given.flags.carray:
                continue
            plain = np.array(given, dtype, order="C")
        elif isinstance(given, tuple) and given and isinstance(given[0], np.ndarray):
            plain = _plain(given)
        else:
            continue
        if plain is not given:
            found = found or list(arguments)
            found[place] = plain
    return getattr(arguments, "_make", tuple)(found) if found else arguments
