"""Compiled loops, which numba compiles or reads from its cache when one is first called.

Kernels release the GIL, and run on the package's own threads. One may call another, and read
constants, by their plain names: `from module import name`, not `module.name`. It makes an array
only by `np.empty`, `np.zeros` or `np.full`, and compiles sooner if its caller does that for it.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WHOLE = np.dtype(np.int64)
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
        self._jitted: dict[bool, Callable[..., Any]] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._for(python=True)(*map(_plain, arguments))

    @property
    def _numba_type_(self) -> Any:
        """How numba sees this object when another kernel calls it."""
        return self._for(python=False)._numba_type_  # type: ignore[attr-defined]

    def _for(self, python: bool) -> Callable[..., Any]:
        if python not in self._jitted:
            with _wrapping:
                self._jitted[python] = self._jitted.get(python) or self._jit(python)
        return self._jitted[python]

    def _jit(self, python: bool) -> Callable[..., Any]:
        """For other kernels, it needs neither a wrapper for Python nor a place in the cache."""
        import numba

        # numba's cache notices changes only in a function's own file, but files it under its name.
        self.function.__qualname__ = f"{self.function.__name__}_{self.digest}"
        jit = partial(
            numba.njit,
            nogil=True,
            error_model="numpy",
            forceinline=self.inline,
            fastmath=set(self.fastmath) or False,
            no_cpython_wrapper=not python,
            no_cfunc_wrapper=True,
            # The runtime counts references to arrays, which slows a loop and its compilation.
            _nrt=self.allocates,
        )
        try:
            return cast(Callable[..., Any], jit(cache=python)(self.function))
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            return cast(Callable[..., Any], jit(cache=False)(self.function))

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


def _content(value: Any) -> Any:
    """What numba would build into a kernel that names this value."""
    if isinstance(value, _Kernel):
        return value.digest
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, int | float | tuple):
        return value
    return getattr(value, "_fields", None)


def _plain(argument: Any) -> Any:
    """Read-only, strided and narrow arrays would each be compiled for again."""
    if isinstance(argument, np.ndarray):
        dtype = _WHOLE if argument.dtype.kind in "iu" else argument.dtype
        is_plain = argument.flags.carray and argument.dtype == dtype
        return argument if is_plain else np.array(argument, dtype, order="C")
    if hasattr(argument, "_make") and isinstance(argument[0], np.ndarray):  # a named tuple
        return argument._make(map(_plain, argument))
    return argument
