"""Compiled loops, which numba compiles or reads from its cache when one is first called.

Kernels release the GIL, and run on the package's own threads. One may call another, and read
constants, by their plain names: `from module import name`, not `module.name`.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WHOLE = np.dtype(np.int64)
_wrapping = threading.Lock()
# Without numba's runtime, since counting references to arrays would take a quarter of the time.
_INLINED = {"forceinline": True, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Mark a function of numbers and arrays. It writes only to fresh, contiguous arrays."""
    return cast(_Function, _Kernel(function, _nrt=True))


def inlined(function: _Function) -> _Function:
    """A kernel that is copied into its callers, so that their loops can be vectorised.

    A product and a sum may be fused, and rounded once. It may not allocate an array, or return one.
    """
    return cast(_Function, _Kernel(function, **_INLINED, fastmath={"contract"}))


def reordered(function: _Function) -> _Function:
    """An inlined kernel whose sums may be added up in any order, and so be vectorised too."""
    return cast(_Function, _Kernel(function, **_INLINED, fastmath={"contract", "reassoc"}))


class _Kernel:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function = function
        self.options = {"nogil": True, "error_model": "numpy", "fastmath": False, **options}
        self._compiled: Callable[..., Any] | None = None
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*map(_plain, arguments))

    @property
    def compiled(self) -> Callable[..., Any]:
        if self._compiled is None:
            with _wrapping:
                self._compiled = self._compiled or self._jitted()
        return self._compiled

    @property
    def _numba_type_(self) -> Any:
        """How numba sees this object when another kernel calls it."""
        return getattr(self.compiled, "_numba_type_", None)

    @cached_property
    def digest(self) -> str:
        """Of its code, and of every kernel, constant and named tuple that it rests on."""
        code = self.function.__code__
        named = [self.function.__globals__.get(name) for name in code.co_names]
        used = [*named, *self.function.__annotations__.values()]
        options = sorted(self.options["fastmath"] or ()), self.options["_nrt"]
        content: tuple[Any, ...] = (code.co_code, code.co_consts, code.co_names, options)
        content += tuple(map(_content, used))
        return hashlib.sha256(repr(content).encode()).hexdigest()[:12]

    def _jitted(self) -> Callable[..., Any]:
        import numba

        # numba's cache notices changes only in a function's own file, but files it under its name.
        self.function.__qualname__ = f"{self.function.__name__}_{self.digest}"
        try:
            return cast(Callable[..., Any], numba.njit(cache=True, **self.options)(self.function))
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            return cast(Callable[..., Any], numba.njit(**self.options)(self.function))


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
